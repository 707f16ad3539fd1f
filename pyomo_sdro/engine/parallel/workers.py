"""Worker processes that keep an object warm between calls: joblib's, or those of a Dask cluster."""

import signal
import time
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, Protocol

from pyomo_sdro.common.checks import is_count
from pyomo_sdro.errors import OptionError

_ATTEMPTS = 3  # on workers that die, before a task is done in this process
_MOST_HELD = 16
_held: dict[str, Any] = {}  # in a worker: the replicas of recent runs


class _Absent:
    """A worker's answer when it is new and has yet to be sent the object."""


def _serve(token: str, parcel: bytes) -> Any:
    import pickle

    recipe, function, task = pickle.loads(parcel)
    if recipe is not None:
        while len(_held) >= _MOST_HELD:
            del _held[next(iter(_held))]
        _held[token] = recipe[0](*recipe[1:])
    # Taken out while in use, so that a task that fails half-way, or runs twice, never meets a half-changed object.
    if (held := _held.pop(token, None)) is None:
        return _Absent()
    with one_thread():
        result = function(held, task)
    _held[token] = held
    return result


def _forget(token: str) -> None:
    _held.pop(token, None)


_threads: Any = None


def one_thread() -> Any:
    """Small matrix products are faster on one thread, and then give the same digits in every process."""
    global _threads
    if _threads is None:
        from threadpoolctl import ThreadpoolController

        _threads = ThreadpoolController()
    return _threads.limit(limits=1, user_api="blas")


class WorkerPool(Protocol):
    size: int
    deaths: tuple[type[BaseException], ...]  # what a future raises when its worker has died

    def submit(self, lane: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return a future. One lane is one process for as long as that lives."""

    def abandon(self, lane: int, future: Any) -> None:
        """Give up a task, and clear the lane for the next."""


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


class ProcessPool:
    """The processes stay for five idle minutes, so that the next solve need not start them."""

    _executors: dict[int, Any] = {}

    def __init__(self, size: int) -> None:
        from joblib.externals import loky

        self.size, self._loky = size, loky
        self.deaths: tuple[type[BaseException], ...] = (loky.BrokenProcessPool,)

    def submit(self, lane: int, function: Callable[..., Any], *arguments: Any) -> Any:
        if lane in self._executors:
            try:
                return self._executors[lane].submit(function, *arguments)
            except self.deaths:
                self.abandon(lane, None)
        self._executors[lane] = self._loky.ProcessPoolExecutor(1, timeout=300, initializer=_ignore_interrupts)
        return self._executors[lane].submit(function, *arguments)

    def abandon(self, lane: int, future: Any) -> None:
        if (executor := self._executors.pop(lane, None)) is not None:
            executor.shutdown(wait=False, kill_workers=True)


class DaskPool:
    """A lane prefers its own worker. The scheduler moves a task whose worker dies."""

    def __init__(self, client: Any) -> None:
        from distributed import KilledWorker

        self._client = client
        self._addresses = sorted(client.nthreads())
        if not self._addresses:
            raise OptionError("The Dask client has no workers. Start some with 'dask worker', or pass a number.")
        self.size = len(self._addresses)
        self.deaths: tuple[type[BaseException], ...] = (KilledWorker,)

    def submit(self, lane: int, function: Callable[..., Any], *arguments: Any) -> Any:
        placement = {"workers": [self._addresses[lane]], "allow_other_workers": True}
        return self._client.submit(function, *arguments, pure=False, **placement)

    def abandon(self, lane: int, future: Any) -> None:
        future.cancel()

    def deserted(self) -> bool:
        return not self._client.nthreads()


def start_workers(workers: Any) -> WorkerPool | None:
    if hasattr(workers, "submit") and hasattr(workers, "nthreads"):
        return DaskPool(workers)
    if not is_count(workers) or workers > 1024:
        raise OptionError(f"workers must be a whole number from 1 to 1024, or a Dask client, not {workers!r}.")
    return ProcessPool(int(workers)) if workers > 1 else None


class Replicas:
    """A copy of one object in each lane. `recipe` gives (factory, *arguments) for a copy that is up to date."""

    def __init__(self, worker_pool: WorkerPool, recipe: Callable[[], tuple], check: Callable[[], None]) -> None:
        self._worker_pool, self._recipe, self._check = worker_pool, recipe, check
        self._tokens = [uuid.uuid4().hex for _ in range(worker_pool.size)]
        self._served: set[int] = set()

    def __enter__(self) -> "Replicas":
        return self

    def __exit__(self, *raised: object) -> None:
        for lane in self._served:
            self._worker_pool.submit(lane, _forget, self._tokens[lane]).add_done_callback(lambda future: None)

    def is_new(self, lane: int) -> bool:
        return lane not in self._served

    def map(self, function: Callable[[Any, Any], Any], tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """Yield (number, function(object, task)) as tasks end. The first tasks go to the lanes in order."""
        import cloudpickle

        worker_pool, waiting = self._worker_pool, list(range(len(tasks)))[::-1]
        running: dict[int, tuple[int, int, Any]] = {}

        def send(lane: int, number: int, attempt: int) -> None:
            recipe = self._recipe() if self.is_new(lane) else None
            parcel = cloudpickle.dumps((recipe, function, tasks[number]))
            running[lane] = number, attempt, worker_pool.submit(lane, _serve, self._tokens[lane], parcel)
            self._served.add(lane)

        try:
            for lane in range(min(worker_pool.size, len(tasks))):
                send(lane, waiting.pop(), 1)
            pause, last_news = 1e-4, time.monotonic()
            while running:
                self._check()
                ended = [lane for lane, (_, _, future) in running.items() if future.done()]
                if not ended and time.monotonic() > last_news + 5:
                    last_news = time.monotonic()
                    ended = list(running) if isinstance(worker_pool, DaskPool) and worker_pool.deserted() else []
                time.sleep(0.0 if ended else pause)
                pause = 1e-4 if ended else min(1.2 * pause, 0.02)
                for lane in ended:
                    number, attempt, future = running.pop(lane)
                    try:
                        result, attempt = (future.result(), attempt) if future.done() else (_Absent(), _ATTEMPTS)
                    except worker_pool.deaths:
                        result = _Absent()
                    if isinstance(result, _Absent):
                        self._served.discard(lane)
                        if attempt < _ATTEMPTS:
                            send(lane, number, attempt + 1)
                            continue
                        factory, *arguments = self._recipe()
                        result = function(factory(*arguments), tasks[number])
                    if waiting:
                        send(lane, waiting.pop(), 1)
                    yield number, result
        finally:
            for lane, (_, _, future) in running.items():
                self._served.discard(lane)
                worker_pool.abandon(lane, future)

    def each(self, function: Callable[[Any, Any], Any], tasks: Sequence[Any]) -> list[Any]:
        """Give task i to lane i, and return the results in that order."""
        return [result for _, result in sorted(self.map(function, tasks), key=lambda pair: pair[0])]


def spread(
    worker_pool: WorkerPool | None,
    shared: Any,
    function: Callable[[Any, Any], Any],
    tasks: Sequence[Any],
    check: Callable[[], None],
) -> Generator[tuple[int, Any], None, None]:
    """Yield (number, function(shared, task)) for independent tasks, in this process if there is no pool."""
    if worker_pool is None or len(tasks) < 2:
        for number, task in enumerate(tasks):
            check()
            yield number, function(shared, task)
    else:
        with Replicas(worker_pool, lambda: (_same, shared), check) as replicas:
            yield from replicas.map(function, tasks)


def _same(shared: Any) -> Any:
    return shared
