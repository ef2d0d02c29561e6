"""Spreading independent jobs over the CPU's cores, and keeping LAPACK's own threads out of their way."""

import collections
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

from jaxpomdp.numerics.arrays import working_dtype

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Neither of these affects a result.
_MOST_WORKERS = 16  # By default. Each holds a job's memory, and all share Python's lock outside compiled code.
_PENDING_PER_WORKER = 8  # More keeps the workers busy behind one slow job, but holds more results in memory.

_BACKGROUND: set[Future[Any]] = set()


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _in_callers_precision(function: Callable[..., Result]) -> Callable[..., Result]:
    """A precision that was chosen in a `with` block holds for one thread only, so is passed on."""
    uses_float64 = working_dtype() == np.float64

    def call(*arguments: object) -> Result:
        with jax.enable_x64(uses_float64):
            return function(*arguments)

    return call


def in_background(function: Callable[[], Result]) -> Future[Result]:
    """Start the function in a thread of its own. Python waits for that before it exits."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_in_callers_precision(function))
    pool.shutdown(wait=False)
    _BACKGROUND.add(future)
    future.add_done_callback(_BACKGROUND.discard)
    return future


def has_background_work() -> bool:
    """Whether any such function is still running."""
    return bool(_BACKGROUND)


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    """The jobs' results, in order. Each compiles its own programs, which threads do at the same time."""
    return list(in_threads(lambda job: job(), jobs))


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int | None = None
) -> Iterator[Result]:
    """Like `map`, with several calls running at once, which pays because compiled code releases Python's lock.

    Results come in the items' order. If a call raises, or the iterator is closed, calls not yet begun are cancelled.
    """
    workers = workers or min(cores(), _MOST_WORKERS)
    call = _in_callers_precision(function)
    pool = ThreadPoolExecutor(workers)
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in items:
            pending.append(pool.submit(call, item))
            if len(pending) > _PENDING_PER_WORKER * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@functools.cache
def _thread_pools() -> "ThreadpoolController":
    """A handle on the thread pools of the native libraries that are loaded."""
    import scipy.linalg  # noqa: F401  # JAX uses SciPy's LAPACK, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _SerialLapack(contextlib.AbstractContextManager[None]):
    """Keeps BLAS, and so LAPACK, to one thread while any caller is inside.

    Its threads gain nothing on small matrices, and slow them tenfold once the cores are busy. The limit holds for the
    whole process, a user's other threads included. So the first caller to enter sets it, and the last to leave restores
    what was there before.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._limits = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._callers == 0:
                self._limits.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                self._limits.close()


serial_lapack = _SerialLapack()
