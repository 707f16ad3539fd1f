"""Distributions of random vectors."""
