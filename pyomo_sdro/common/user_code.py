"""Tell the code that a user may edit from that of libraries."""

import os
import sys

_PYTHON = os.path.dirname(os.__file__)
# Known by name as well, since they may be run from a checkout.
_FOUNDATIONS = {"pyomo_sdro", "pyomo", "numpy", "scipy", "pandas", "cvxpy", "numba", "highspy", "cloudpickle", "joblib"}


def is_foundation(module: str | None) -> bool:
    """Whether the module of this name is part of Python, of this package, or of a library that it rests on."""
    package = (module or "").partition(".")[0]
    if package in sys.stdlib_module_names and package != "__main__":
        file = _file_of(package)  # a user's own `profile.py` or `code.py` hides Python's
        return file is None or file.startswith(_PYTHON)
    return package in _FOUNDATIONS


def is_users(module: str | None) -> bool:
    """Whether the module of this name is a script, a notebook, or a file that no installer has put in place."""
    file = _file_of(module or "") or ""
    return "site-packages" not in file and "dist-packages" not in file and not is_foundation(module)


def users_files() -> dict[str, str]:
    """The Python files of the user's modules that have been imported, by module."""
    files = {name: _file_of(name) or "" for name in list(sys.modules) if name not in ("__main__", "__mp_main__")}
    return {name: file for name, file in files.items() if file and is_users(name)}


def _file_of(module: str) -> str | None:
    try:  # not by getattr, which would wake a module that is imported lazily
        file = object.__getattribute__(sys.modules[module], "__dict__").get("__file__")
    except (KeyError, AttributeError):
        return None
    return file if isinstance(file, str) and file.endswith(".py") else None
