"""Convex terms whose slopes span many orders of magnitude, as those of utilities do."""
