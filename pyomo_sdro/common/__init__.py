"""What every layer may use: arrays, checks, files, and the doors to HiGHS, Numba and Matplotlib."""
