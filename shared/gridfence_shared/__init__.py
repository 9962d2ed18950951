"""What central, edge and the simulators have in common: geometry, messages, files and transport."""
