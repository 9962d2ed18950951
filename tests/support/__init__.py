"""Real servers, processes and reference data for tests and benchmarks."""
