"""Ambiguity sets, one a module."""
