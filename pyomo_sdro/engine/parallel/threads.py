"""How many threads the linear algebra of one process uses."""

import functools
from typing import Any


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> Any:
    """Small matrix products are faster on one thread, and then give the same digits in every process."""
    return _controller().limit(limits=1, user_api="blas")
