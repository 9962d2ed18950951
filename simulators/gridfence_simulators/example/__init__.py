"""The example that ships with Gridfence: a synthetic street, its profiles, and starter files for it."""

from gridfence_simulators.example.starter import write_example

__all__ = ["write_example"]
