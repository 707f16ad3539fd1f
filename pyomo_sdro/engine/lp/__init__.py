"""Solvers for batches of similar linear programs."""
