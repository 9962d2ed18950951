"""What stops a demo that began well."""


class StalledError(Exception):
    """Something that the next cycle waits for has not come."""
