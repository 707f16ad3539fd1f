"""The drivers that are known, by name."""

import warnings
from importlib import metadata

from pyomo_sdro.drivers.driver import Driver
from pyomo_sdro.errors import OptionError, SdroWarning

AUTOMATIC = "sdro"  # the solver that picks one of the drivers
ENTRY_POINTS = "pyomo_sdro.drivers"

_drivers: dict[str, Driver] = {}
_announced: dict[str, metadata.EntryPoint] = {}


def add(driver: Driver) -> None:
    _announced.pop(driver.name, None)
    _drivers[driver.name] = driver


def announce(entry: metadata.EntryPoint) -> None:
    """Another package's driver is imported only when it is needed, since that package in turn imports this one."""
    _announced[entry.name] = entry


def names() -> list[str]:
    return [*_drivers, *_announced]


def driver_named(name: str) -> Driver:
    if name in _announced:
        add(_load(_announced[name]))
    if name not in _drivers:
        raise OptionError(f"{name!r} is no solver of pyomo-sdro. Choose from {', '.join([AUTOMATIC, *names()])}.")
    return _drivers[name]


def drivers() -> list[Driver]:
    """All drivers. One that another package fails to provide is left out, with a warning."""
    found = []
    for name in names():
        try:
            found.append(driver_named(name))
        except OptionError as error:
            warnings.warn(str(error), SdroWarning, stacklevel=2)
    return found


def _load(entry: metadata.EntryPoint) -> Driver:
    try:
        driver = entry.load()
    except Exception as error:  # whatever the other package's import runs into
        raise OptionError(f"The driver '{entry.name}' cannot be imported from {entry.value}: {error!r}.") from error
    if not isinstance(driver, Driver) or driver.name != entry.name:
        raise OptionError(f"The entry point {entry.value} must be a Driver with the name '{entry.name}'.")
    return driver
