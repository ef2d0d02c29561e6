"""Spreading independent jobs over the CPU's cores, and keeping LAPACK's own threads out of their way."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed, wait
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import jax
import numpy as np

from jaxpomdp.numerics import devices, processes, schedule
from jaxpomdp.numerics.arrays import working_dtype

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Neither of these affects a result.
_MOST_WORKERS = 16  # By default. Each holds a job's memory, and all share Python's lock outside compiled code.
_PENDING_PER_WORKER = 8  # More keeps the workers busy behind one slow job, but holds more results in memory.

_BACKGROUND: set[Future[Any]] = set()
_worker = threading.local()  # In a thread of `in_threads`, its `pool`.


def cores() -> int:
    """The number of cores that this process may use.

    Slurm does not always bind a task to those that it asked for. Processes that are not bound divide the machine's.
    """
    machine = os.cpu_count() or 1
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else machine
    asked = os.environ.get("SLURM_CPUS_PER_TASK", "")
    share = int(asked) if asked.isdigit() else machine // processes.on_this_host()
    return max(1, min(available, share))


class Once:
    """A value that the first thread to ask for it makes, while any others wait."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._made: list[Any] = []

    def get(self, make: Callable[[], Any]) -> Any:
        """The value, from `make` if there is none yet."""
        with self._lock:
            if not self._made:
                self._made.append(make())
            return self._made[0]


class lazy(functools.cached_property[Result]):
    """Without the lock that Python 3.11 shares among all instances, for which threads would queue."""

    if not TYPE_CHECKING:

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))


def _with_callers_settings(function: Callable[..., Result]) -> Callable[..., Result]:
    """A precision, device or schedule that was chosen in a `with` block holds for one thread only, so is passed on."""
    uses_float64 = working_dtype() == np.float64
    device = devices.chosen_device()
    in_use = schedule.chosen()

    def call(*arguments: object) -> Result:
        with jax.enable_x64(uses_float64), jax.default_device(device), schedule.use(in_use):
            return function(*arguments)

    return call


def in_background(function: Callable[[], Result]) -> Future[Result]:
    """Start the function in a thread of its own. Python waits for that before it exits."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_with_callers_settings(function))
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


def workers_by_default() -> int:
    """How many jobs run at once, unless a caller says."""
    return min(cores(), _MOST_WORKERS)


@contextlib.contextmanager
def _pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """The pool that this thread belongs to, or else a new one."""
    if hasattr(_worker, "pool"):
        yield _worker.pool
        return
    pool: ThreadPoolExecutor = ThreadPoolExecutor(workers, initializer=lambda: setattr(_worker, "pool", pool))
    with pool:
        yield pool


@dataclasses.dataclass
class _Job(Generic[Result]):
    """A call that has been offered to a pool."""

    call: Callable[[], Result]
    future: Future[Result]

    def take_back(self) -> None:
        """Make the call in this thread, unless another has begun it."""
        if self.future.cancel():
            self.future = Future()
            try:
                self.future.set_result(self.call())
            except Exception as error:
                self.future.set_exception(error)


def _first_result(pending: collections.deque[_Job[Result]]) -> Result:
    """A worker takes its own jobs back while it waits, since every other worker may be waiting too."""
    if hasattr(_worker, "pool"):
        for job in pending:
            if pending[0].future.done():
                break
            job.take_back()
    result = pending[0].future.result()
    pending.popleft()
    return result


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int | None = None
) -> Iterator[Result]:
    """Like `map`, with several calls running at once, which pays because compiled code releases Python's lock.

    Results come in the items' order. If a call raises, or the iterator is closed, calls not yet begun are cancelled.
    Called from one of its own jobs, it starts no more threads, but shares the work with any that are idle.
    A job's program must not give LAPACK a batch of matrices, which can deadlock: see `small_matrices`.
    """
    workers = workers or workers_by_default()
    call = _with_callers_settings(function)
    pending: collections.deque[_Job[Result]] = collections.deque()
    with _pool(workers) as pool:
        try:
            for item in items:
                pending.append(_Job(functools.partial(call, item), pool.submit(call, item)))
                if len(pending) > _PENDING_PER_WORKER * workers:
                    yield _first_result(pending)
            while pending:
                yield _first_result(pending)
        finally:
            # Those that have begun may still need the pool.
            wait([job.future for job in pending if not job.future.cancel()])


def merged(streams: Sequence[Iterator[Result]]) -> Iterator[Result]:
    """The items of all the streams as they come. Each stream is advanced in a thread, one item at a time."""
    if hasattr(_worker, "pool"):  # Its other threads may all be busy.
        yield from itertools.chain(*streams)
        return
    advance = _with_callers_settings(lambda stream: list(itertools.islice(stream, 1)))
    with _pool(max(len(streams), workers_by_default())) as pool:
        running = {pool.submit(advance, stream): stream for stream in streams}
        try:
            while running:
                finished = next(as_completed(running))
                stream = running.pop(finished)
                for item in finished.result():
                    running[pool.submit(advance, stream)] = stream
                    yield item
        finally:
            wait(running)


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
