"""Solving a stream of problems in lockstep on one device, with each that stops making room for one that waits.

The solvers sit in three *batches* of the same width: those that have been set up and wait, those that are taking steps,
and those that have stopped. So each of the three programs nearly always runs on a full batch.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxpomdp.numerics.compiling import jit
from jaxpomdp.solvers.stepwise import Stepwise

_EMPTY = -1


class Programs(NamedTuple):
    """Each works on a whole batch."""

    begin: Callable[[Sequence[int]], Stepwise]  # For these members.
    advance: Callable[[Stepwise], Stepwise]
    finish: Callable[[Stepwise], Any]


@jit(work="brief")
def _with_copies(target: Stepwise, source: Stepwise, origins: Int[Array, " slot"]) -> Stepwise:
    """The target, with each slot that has an origin replaced by that slot of the source."""

    def merge(kept: Array, offered: Array) -> Array:
        return jnp.where(jnp.expand_dims(origins == _EMPTY, range(1, kept.ndim)), kept, offered[origins])

    return jax.tree.map(merge, target, source)


@dataclasses.dataclass
class _Batch:
    solvers: Stepwise  # Stacked. An empty slot holds some other member's, which is ignored.
    members: Int[np.ndarray, " slot"]

    @property
    def occupied(self) -> Int[np.ndarray, " taken"]:
        return np.flatnonzero(self.members != _EMPTY)

    @property
    def free(self) -> Int[np.ndarray, " left"]:
        return np.flatnonzero(self.members == _EMPTY)

    def take_from(self, source: "_Batch", slots: Int[np.ndarray, " offered"]) -> Int[np.ndarray, " left"]:
        """Move as many of the source's solvers here as there is room for. Return the slots of the rest."""
        moved, places = slots[: self.free.size], self.free[: slots.size]
        origins: Any = np.full(self.members.size, _EMPTY, np.int32)
        origins[places] = moved
        self.solvers = _with_copies(self.solvers, source.solvers, origins)
        self.members[places], source.members[moved] = source.members[moved], _EMPTY
        return slots[moved.size :]


def take_padded(members: Iterator[int], width: int) -> tuple[list[int], list[int]]:
    """The next members, if there are any; and the same with the last repeated to fill a batch."""
    taken = list(itertools.islice(members, width))
    return taken, taken + taken[-1:] * (width - len(taken))


def _begun(programs: Programs, members: Iterator[int], width: int) -> _Batch | None:
    taken, padded = take_padded(members, width)
    return _Batch(programs.begin(padded), np.array(taken + [_EMPTY] * (width - len(taken)))) if taken else None


def _finished(programs: Programs, stopped: _Batch) -> Iterator[tuple[int, Any]]:
    """Each member and its results, which leaves the batch empty."""
    results = jax.device_get(programs.finish(stopped.solvers))
    for slot in stopped.occupied:
        yield int(stopped.members[slot]), jax.tree.map(lambda array, slot=slot: array[slot], results)
    stopped.members[:] = _EMPTY


def solve_all(programs: Programs, members: Iterator[int], width: int) -> Iterator[tuple[int, Any]]:
    """Each member and its results, in about the order that they stop. Members are taken only when there is room."""
    running = _begun(programs, members, width)
    if running is None:
        return
    stopped = _Batch(running.solvers, np.full(width, _EMPTY))
    waiting, has_more = None, True
    while running.occupied.size:
        running.solvers = programs.advance(running.solvers)
        leaving = running.occupied[~np.asarray(running.solvers.is_running)[running.occupied]]
        while leaving.size:
            leaving = stopped.take_from(running, leaving)
            if not stopped.free.size:
                yield from _finished(programs, stopped)
        while running.free.size and has_more:
            if waiting is not None and waiting.occupied.size:
                running.take_from(waiting, waiting.occupied)
            else:
                waiting = _begun(programs, members, width)
                has_more = waiting is not None
    if stopped.occupied.size:
        yield from _finished(programs, stopped)
