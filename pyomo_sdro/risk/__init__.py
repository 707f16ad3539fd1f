"""Risk measures, one a module."""
