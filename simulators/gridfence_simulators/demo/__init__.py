"""The whole system on loopback: a broker, central, an edge in each home, their devices and the feeder."""
