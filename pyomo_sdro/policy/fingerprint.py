"""A digest of what a user's function computes with: its code, and all the values that the code can reach.

Equal digests are taken as proof that nothing has changed. So what cannot be looked into has no digest at all.
"""

import builtins
import dis
import functools
import hashlib
import importlib
import inspect
import logging
import types
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdro.common.user_code import is_foundation, is_users
from pyomo_sdro.policy.signature import without_addresses

UNKNOWN = ""
_MOST_OBJECTS = 100_000
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range, np.generic)
_IRRELEVANT = (logging.Logger, np.random.Generator, np.random.RandomState)
_LOOK_UPS = ("LOAD_GLOBAL", "LOAD_NAME")
_CODE = (types.FunctionType, types.ModuleType, type)
# Code that uses one of these, or a method such as read_csv, may depend on what lies outside the program.
_OUTSIDE = {"open", "input", "environ", "getenv", "eval", "exec", "globals", "import_module", "argv", "connect"}
_OUTSIDE |= {"load", "loadtxt", "genfromtxt", "fromfile", "urlopen"}
# What defines one of SciPy's distributions. The rest of it is caches.
_OF_SCIPY = ["dist", "name", "args", "kwds", "xk", "pk", "_histogram", "dataset", "weights", "factor", "components"]
_OF_SCIPY += ["mean", "cov", "loc", "shape", "df", "alpha", "n", "p"]


def fingerprint(value: Any) -> str:
    """Return a digest that is the same in any process with the same code and data, or else UNKNOWN."""
    try:
        return _Walk().digest(value)
    except Exception:  # whatever a foreign object raises when it is looked into
        return UNKNOWN


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _reads_outside(code: types.CodeType, namespace: dict[str, Any], holds_module: bool) -> bool:
    """A user's own `load` or `input` is data like any other. Only a library's is a way out."""
    # A module that is imported within a function has no global name, so there any library's name counts.
    imports = any(step.opname == "IMPORT_NAME" for step in dis.get_instructions(code))
    if (imports or holds_module) and any(map(_is_a_way_out, code.co_names)):
        return True
    module = None
    for step in dis.get_instructions(code):
        if step.opname in _LOOK_UPS:
            found = namespace.get(step.argval, getattr(builtins, step.argval, None))
            name = getattr(found, "__name__", "") if inspect.isroutine(found) else ""
            if _is_a_way_out(name) and is_foundation(found.__module__):
                return True
            module = found if isinstance(found, types.ModuleType) and is_foundation(found.__name__) else None
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            if step.argval.startswith("read_") or (module is not None and _is_a_way_out(step.argval)):
                return True
        else:
            module = None
    return False


def _is_a_way_out(name: str) -> bool:
    return name in _OUTSIDE or name.startswith("read_")


class _Walk:
    def __init__(self) -> None:
        self._hash = hashlib.blake2b(digest_size=8)
        self._seen: dict[int, tuple[int, Any]] = {}  # holds each object, so that its id stays its own
        self._names: set[str] = set()  # that the code mentions
        # Modules and models hold much else, such as the last solution. Only what the code mentions is followed.
        self._namespaces: list[tuple[Mapping[str, Any], set[str]]] = []

    def digest(self, value: Any) -> str:
        self._add(value)
        while waiting := [
            (namespace, followed, name)
            for namespace, followed in self._namespaces
            for name in sorted((self._names & namespace.keys()) - followed)
        ]:
            for namespace, followed, name in waiting:
                followed.add(name)
                self._add((name, namespace[name]))
        return self._hash.hexdigest()

    def _add(self, value: Any) -> None:
        if isinstance(value, _PLAIN):
            self._hash.update(repr(value.item() if isinstance(value, np.generic) else value).encode() + b"|")
        elif type(value) in (tuple, list):
            self._add(len(value))
            for part in value:
                self._add(part)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self._add((value.dtype.str, value.shape))
            self._hash.update(value.tobytes())
        elif id(value) in self._seen:
            self._add(f"object {self._seen[id(value)][0]}")
        elif len(self._seen) >= _MOST_OBJECTS:
            raise LookupError("There is too much to look into.")
        else:
            self._seen[id(value)] = len(self._seen), value
            self._add(self._parts(value))

    def _parts(self, value: Any) -> Any:
        if isinstance(value, types.ModuleType):
            if not is_foundation(value.__name__):
                self._namespaces.append((vars(value), set()))
            return value.__name__
        if isinstance(value, type):
            return self._of_class(value)
        if isinstance(value, types.FunctionType):
            return self._of_function(value)
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_varnames
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if isinstance(value, property):
            return value.fget
        if isinstance(value, functools.cached_property):
            return value.func
        if isinstance(value, weakref.ref):
            return value()
        if isinstance(value, _IRRELEVANT):
            return None
        if isinstance(value, np.ufunc):
            return value.__name__ if "vectorized" not in value.__name__ else value.__reduce__()
        if type(value) in (dict, types.MappingProxyType):
            return list(value.items())
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.axes, value.to_numpy()
        if isinstance(value, pd.Index):
            return list(value.names), value.to_numpy()
        return self._of_object(value)

    def _of_class(self, kind: type) -> Any:
        if is_foundation(kind.__module__):
            return kind.__qualname__
        members = [
            (name, member)
            for name, member in vars(kind).items()
            if isinstance(member, types.FunctionType)
            or not (name.startswith(("__", "_abc_")) or isinstance(member, types.MemberDescriptorType))
        ]
        return kind.__bases__, members

    def _of_function(self, function: types.FunctionType) -> Any:
        module, closure = function.__globals__.get("__name__"), function.__closure__ or ()
        held = [cell.cell_contents for cell in closure]
        if is_foundation(module):
            return module, function.__qualname__, held
        own, reached = is_users(module), {}
        for code in _nested(function.__code__):
            if own:
                if _reads_outside(code, function.__globals__, any(map(inspect.ismodule, held))):
                    raise LookupError("The code reads from outside the program.")
                self._names.update(code.co_names, (text for text in code.co_consts if isinstance(text, str)))
            for step in dis.get_instructions(code):
                if step.opname in _LOOK_UPS and step.argval in function.__globals__:
                    reached[step.argval] = function.__globals__[step.argval]
                elif step.opname == "IMPORT_NAME" and own and not is_foundation(step.argval):
                    reached[step.argval] = importlib.import_module(step.argval)
        # Of an installed library, the settings are followed and the further code is not.
        followed = [(name, value) for name, value in reached.items() if own or not isinstance(value, _CODE)]
        return function.__code__, function.__defaults__, function.__kwdefaults__, vars(function), held, followed

    def _of_object(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, staticmethod | classmethod) or "__wrapped__" in getattr(value, "__dict__", ()):
            return value.__wrapped__  # cached or compiled
        if kind.__module__.startswith("pyomo."):
            return self._of_component(value)
        if kind.__module__.startswith("cvxpy.") and hasattr(value, "value"):
            return kind, value.value, getattr(value, "args", None)
        if kind.__module__.startswith("scipy.stats."):
            parts = [(name, getattr(value, name)) for name in _OF_SCIPY if hasattr(value, name)]
            defining = [(name, part) for name, part in parts if not isinstance(part, types.MethodType)]
            return kind, without_addresses(repr(value)), defining
        if hasattr(kind, "is_component_type") or kind.__module__.startswith("pyomo_sdro."):
            # A law, or a measure or set without the model that it belongs to.
            return kind, {name: part for name, part in vars(value).items() if name != "_parent"}
        recipe = value.__reduce_ex__(4)  # what a copy of it would be made from
        if isinstance(recipe, str):
            return recipe
        return [list(part) if isinstance(part, Iterator) else part for part in recipe]

    def _of_component(self, value: Any) -> Any:
        """Pyomo's objects are known by their methods, since this layer does not import it."""
        if hasattr(value, "is_indexed") and value.is_indexed():
            return list(value.items())
        if hasattr(value, "component_objects"):
            self._namespaces.append((vars(value), set()))
            return None
        if hasattr(value, "ordered_data"):
            return value.ordered_data()
        return value(exception=False) if hasattr(value, "is_fixed") else vars(value)
