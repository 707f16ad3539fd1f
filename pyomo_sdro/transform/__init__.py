"""From a Pyomo model to a policy graph, and values back."""
