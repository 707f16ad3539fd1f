"""Pack objects for a worker, with the user's own code as it is now."""

import sys
import threading
from types import ModuleType
from typing import Any

from pyomo_sdro.common.user_code import users_files

_registry = threading.Lock()  # cloudpickle has one for the process


def packed(contents: Any) -> bytes:
    """Sent by name, a function would be the worker's own: older than a reload, and blind to changed globals."""
    import cloudpickle

    with _registry:
        names = users_files().keys() - cloudpickle.list_registry_pickle_by_value()
        # An alias of a module, or an object that stands in for one, cannot be registered.
        modules = [
            module for name in names if isinstance(module := sys.modules[name], ModuleType) and module.__name__ == name
        ]
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            return cloudpickle.dumps(contents)
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
