"""The SolverFactory plug-ins, their options and their results."""
