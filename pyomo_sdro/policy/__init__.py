"""Deciding, simulating and saving."""
