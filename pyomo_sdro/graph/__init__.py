"""The policy graph: stages as sparse arrays, nodes, transitions and outcomes."""
