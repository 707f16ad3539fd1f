"""The drivers, one a module."""
