"""Cuts for many stages with integers, after Zou, Ahmed and Sun, "Stochastic dual dynamic integer programming"."""
