"""Masters, level search and stochastic decomposition, for two stages."""
