"""Stages with integers: their mixed-integer programs, and the binary digits of their states."""
