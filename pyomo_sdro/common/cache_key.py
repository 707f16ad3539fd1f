"""A digest of everything that is compiled into a function, so that no edit leaves stale machine code in a cache."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_COMPILER_FILES = ("records.py", "lanes.py", "numba_internals.py")  # which decide how any function is translated


def cache_key(function: Callable[..., Any]) -> str:
    """It covers the code of the function and of all that it calls, and the constants and records that they use."""
    digest = hashlib.sha256()
    for name in _COMPILER_FILES:
        digest.update(Path(__file__).with_name(name).read_bytes())
    package = function.__module__.partition(".")[0]
    for text in _describe(function, package, set()):
        digest.update(text.encode())
    return digest.hexdigest()[:12]


def _describe(value: Any, package: str, seen: set[int]) -> Iterator[str]:
    if isinstance(value, int | float | str | tuple):
        yield repr(value)
        return
    if id(value) in seen or not callable(value) or getattr(value, "__module__", "").partition(".")[0] != package:
        return
    seen.add(id(value))
    value = inspect.unwrap(value)
    if isinstance(value, type):  # a record or a named tuple
        yield repr(value.__annotations__)
    elif isinstance(value, FunctionType):
        yield from _describe_code(value.__code__)
        for used in _values_used_by(value):
            yield from _describe(used, package, seen)


def _describe_code(code: CodeType) -> Iterator[str]:
    yield f"{code.co_code.hex()} {code.co_names}"
    for constant in code.co_consts:
        yield from _describe_code(constant) if isinstance(constant, CodeType) else [repr(constant)]


def _values_used_by(function: FunctionType) -> Iterator[Any]:
    """The globals that a function names, also through a module, and the variables that it closes over."""
    names = function.__code__.co_names
    for name in names:
        value = function.__globals__.get(name)
        if isinstance(value, ModuleType):
            yield from (vars(value).get(attribute) for attribute in names)
        else:
            yield value
    for cell in function.__closure__ or ():
        yield cell.cell_contents
