"""Simulated devices and feeders, the demo, the test rig and capacity assessment."""
