"""Pictures. Importing the package registers them, and Matplotlib is loaded when the first is drawn."""

from pyomo_sdro.plots import fitted, future_cost, results, simulation, tree

__all__ = ["fitted", "future_cost", "results", "simulation", "tree"]
