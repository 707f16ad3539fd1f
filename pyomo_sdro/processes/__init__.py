"""Fit processes that depend on their past to a history."""
