"""Stochastic and distributionally robust optimisation for Pyomo models."""
