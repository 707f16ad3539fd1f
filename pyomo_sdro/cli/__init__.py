"""The command line."""

from pyomo_sdro.cli.commands import main

__all__ = ["main"]
