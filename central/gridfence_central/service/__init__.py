"""The service that an operator leaves running."""
