"""Let a run with a time limit stop waiting for the compiler, which cannot be interrupted."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextvars import ContextVar
from typing import Any, TypeVar

Result = TypeVar("Result")

_check: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


@contextlib.contextmanager
def impatient(check: Callable[[], None] | None) -> Iterator[None]:
    """Within this, `check` is called during such waits, and may raise."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def awaited(work: Callable[..., Result], *arguments: Any, slow: Callable[[], bool]) -> Result:
    """Do the work. It may be left while `slow` holds, and then goes on in a thread that the process waits for."""
    if (check := _check.get()) is None:
        return work(*arguments)
    future: Future[Result] = Future()

    def do() -> None:
        try:
            with impatient(None):
                future.set_result(work(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=do, name="pyomo-sdro compiler").start()
    while not wait([future], 0.05).done:
        if slow():
            check()
    return future.result()
