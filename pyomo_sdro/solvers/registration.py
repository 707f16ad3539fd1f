"""Make drivers known to Pyomo."""

import warnings
from importlib import metadata

from pyomo.opt import SolverFactory

from pyomo_sdro.algorithms.builtin import BUILT_IN
from pyomo_sdro.drivers import registry
from pyomo_sdro.drivers.driver import Driver
from pyomo_sdro.errors import OptionError, SdroWarning
from pyomo_sdro.solvers.options import COMMON
from pyomo_sdro.solvers.plugin import Solver

AUTOMATIC_DESCRIPTION = "Picks one of the pyomo-sdro solvers, and says which and why."


def register_driver(driver: Driver) -> Driver:
    """Make a driver known to `SolverFactory`, to the choice of `sdro`, to the command line and to advice. Return it.

    A driver replaces an earlier one of its name, but never a built-in one, nor another of Pyomo's solvers. A package
    can instead name its driver in an entry point of the group `pyomo_sdro.drivers`.
    """
    if not isinstance(driver, Driver):
        raise OptionError(f"register_driver takes a Driver, not {type(driver).__name__}.")
    _require_free(driver.name)
    if taken := sorted(driver.options.keys() & COMMON.keys()):
        raise OptionError(f"Every solver has the option {taken[0]!r}. Rename that of the driver '{driver.name}'.")
    registry.add(driver)
    _tell_pyomo(driver.name, driver.description)
    return driver


def _require_free(name: str) -> None:
    replaceable = name in registry.names() and all(name != driver.name for driver in BUILT_IN)
    if name in SolverFactory and not replaceable:
        raise OptionError(f"There is already a solver called '{name}'. Give the driver another name.")


def _tell_pyomo(name: str, description: str) -> None:
    SolverFactory.register(name, description)(type("Solver", (Solver,), {"name": name}))


def _register_all() -> None:
    _tell_pyomo(registry.AUTOMATIC, AUTOMATIC_DESCRIPTION)
    for driver in BUILT_IN:
        SolverFactory.unregister(driver.name)  # left by an earlier import, if this is a reload
        register_driver(driver)
    for entry in metadata.entry_points(group=registry.ENTRY_POINTS):
        try:
            _require_free(entry.name)
        except OptionError as error:
            warnings.warn(f"The entry point {entry.value} is left out. {error}", SdroWarning, stacklevel=2)
        else:
            registry.announce(entry)
            _tell_pyomo(entry.name, f"A driver for pyomo-sdro, from {entry.module}.")


_register_all()
