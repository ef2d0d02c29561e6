"""Sharing independent jobs among processes that were started with `jax.distributed`.

Each process takes the next job when it has room for one, so all finish at about the same time. They talk through the
coordinator's store of keys and values, not through a collective operation, which would give up after half an hour. The
coordinator still ends the run if a process dies.

Every process runs the same program, and must make the calls that wait for the others in the same order. A program that
runs alone needs no special case.
"""

import collections
import contextlib
import hashlib
import itertools
import socket
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxpomdp.errors import InputError

_PATIENCE_MS = 5000  # A wait is renewed this often, which lets Python see an interrupt.
_PART_BYTES = 2**21  # A message is sent in parts that any gRPC channel accepts.
_SUCCEEDED, _FAILED = b"+", b"-"

_topics = itertools.count()
_on_this_host = 1


def _joined() -> Any:
    """JAX has no public way to the store, nor to a process's number before its devices are chosen."""
    from jax._src.distributed import global_state

    return global_state


def count() -> int:
    """How many processes there are."""
    return int(_joined().num_processes) if jax.distributed.is_initialized() else 1


def index() -> int:
    """This one's number, from 0."""
    return int(_joined().process_id) if jax.distributed.is_initialized() else 0


def on_this_host() -> int:
    """How many share this machine, as found by `exchange_with_neighbours`."""
    return _on_this_host


def _store() -> Any:
    return _joined().client


def _wait_for(key: str) -> bytes:
    while True:
        try:
            return bytes(_store().blocking_key_value_get_bytes(key, _PATIENCE_MS))
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise


def _send(key: str, message: bytes) -> None:
    starts = range(0, len(message), _PART_BYTES)
    for part, start in enumerate(starts):
        _store().key_value_set_bytes(f"{key}/{part}", message[start : start + _PART_BYTES])
    _store().key_value_set_bytes(f"{key}/parts", str(len(starts)).encode())


def _receive(key: str) -> bytes:
    return b"".join(_wait_for(f"{key}/{part}") for part in range(int(_wait_for(f"{key}/parts"))))


def exchange(message: bytes) -> list[bytes]:
    """Every process's message, however long it takes to come."""
    if count() == 1:
        return [message]
    topic = f"jaxpomdp/{next(_topics)}"
    _send(f"{topic}/{index()}", message)
    messages = [message if sender == index() else _receive(f"{topic}/{sender}") for sender in range(count())]
    if _store().key_value_increment(f"{topic}/readers", 1) == count():
        _store().key_value_delete(topic)
    return messages


def exchange_with_neighbours(message: str) -> dict[int, str]:
    """The message of each process on this machine, by its number."""
    global _on_this_host
    host = socket.gethostname()
    received = [text.decode().split("\n", 1) for text in exchange(f"{host}\n{message}".encode())]
    neighbours = {sender: text for sender, (its_host, text) in enumerate(received) if its_host == host}
    _on_this_host = len(neighbours)
    return neighbours


def check_agreement(description: str) -> None:
    """Raise in every process, unless all give the same description of their run."""
    if len(set(exchange(hashlib.sha256(description.encode()).digest()))) > 1:
        raise InputError("the processes were given different data or options; start them all with the same")


class Jobs:
    """The numbers of the jobs that no process has begun. Any thread may take the next."""

    def __init__(self, total: int) -> None:
        self.total = total
        self._topic = f"jaxpomdp/{next(_topics)}"
        self._counters: collections.Counter[str] = collections.Counter()  # Those of a process that runs alone.
        self._lock = threading.Lock()

    def _add(self, counter: str, amount: int) -> int:
        if count() > 1:
            return int(_store().key_value_increment(f"{self._topic}/{counter}", amount))
        with self._lock:
            self._counters[counter] += amount
            return self._counters[counter]

    def __iter__(self) -> Iterator[int]:
        return self

    def __next__(self) -> int:
        if (taken := self._add("taken", 1)) > self.total:
            raise StopIteration
        return taken - 1

    def cancel(self) -> None:
        """Leave no job for any process to take."""
        self._add("taken", self.total)

    def count_one_done(self) -> int:
        """Return how many are now done, by all the processes."""
        return self._add("done", 1)


def share_out(total: int, description: str, work: Callable[[Jobs], bytes]) -> list[bytes]:
    """What each process's `work` made of the jobs that it took. All must give the same `description` of the whole run.

    If one process fails, the others finish the jobs that they have begun, and then all raise.
    """
    check_agreement(description)
    jobs = Jobs(total)
    try:
        results = work(jobs)
    except BaseException as error:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # Losing the coordinator must not hide the cause.
            jobs.cancel()
            exchange(_FAILED + (str(error) or type(error).__name__).encode(errors="replace"))
        raise
    outcomes = exchange(_SUCCEEDED + results)
    for process, outcome in enumerate(outcomes):
        if outcome.startswith(_FAILED):
            raise InputError(f"process {process} stopped: {outcome[1:].decode()}")
    return [outcome[1:] for outcome in outcomes]
