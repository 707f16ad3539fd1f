"""The compiled parts of the LP kernel, whose entry is `engine.lp.kernel`."""
