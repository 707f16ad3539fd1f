"""Decomposition with integer variables: stage MIPs, Lagrangian cuts, and search trees over the first stage."""
