"""The loop for a procedure in JAX: one program, a scan over decisions, with all replicates in lockstep.

A procedure's data grow by some years at each call, and a scan's arrays cannot. So the *record* has room for all years
from the start, and each decision is cut its own part. For most procedures that means a branch for each decision. A
self-contained one is given NaN in place of the years still to come, ahead of its first, so needs only one.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxpomdp.management.closed_loop.manager import Manager, Place, Ruling
from jaxpomdp.management.closed_loop.operating.protocol import ByYear, OperatingModel
from jaxpomdp.management.closed_loop.world import Outcome, World, advance
from jaxpomdp.management.procedures.protocol import is_self_contained
from jaxpomdp.numerics.compiling import filter_jit


class _Loop(NamedTuple):
    """What is handed from one decision to the next."""

    state: Any
    record: dict[str, ByYear]  # Room for padding, then the past, then the managed years.
    decision: Ruling


def _loop(truth: OperatingModel, manager: Manager, world: World, place: Place | None) -> Outcome:
    years, replicates = world.conditions.catch_factor.shape
    interval, past_years = manager.interval, len(world.past.catch)
    decisions = math.ceil(years / interval)
    room = decisions * interval

    def by_decision(by_year: Array) -> Array:
        padding = [(0, room - years)] + [(0, 0)] * (by_year.ndim - 1)
        return jnp.pad(by_year, padding, mode="edge").reshape(decisions, interval, *by_year.shape[1:])

    def decide(elapsed: int, record: dict[str, ByYear], memory: Any) -> Ruling:
        with contextlib.nullcontext() if place is None else place.deciding(elapsed):
            return manager.decide(record, memory)

    def decide_on_own_part(elapsed: int, loop: _Loop) -> Ruling:
        if elapsed >= years:
            return loop.decision
        part = {name: values[room : room + past_years + elapsed] for name, values in loop.record.items()}
        return decide(elapsed, part, loop.decision.memory)

    def decide_next(done: Int[Array, ""], loop: _Loop) -> Ruling:
        if not is_self_contained(manager.procedure):
            branches = [functools.partial(decide_on_own_part, count * interval) for count in range(1, decisions + 1)]
            return jax.lax.switch(done - 1, branches, loop)
        width = room + past_years
        padded = {
            name: jax.lax.dynamic_slice_in_dim(values, done * interval, width) for name, values in loop.record.items()
        }
        return manager.decide(padded, loop.decision.memory)

    def one_period(loop: _Loop, given: tuple[Int[Array, ""], Any]) -> tuple[_Loop, Outcome]:
        number, conditions = given
        quota, unconverged = (
            jnp.broadcast_to(values, (interval, replicates))
            for values in (loop.decision.quota, loop.decision.unconverged)
        )
        state, happened = advance(truth, loop.state, quota, conditions)
        record = {
            name: jax.lax.dynamic_update_slice_in_dim(loop.record[name], new, room + past_years + number * interval, 0)
            for name, new in manager.series(happened).items()
        }
        loop = _Loop(state, record, loop.decision)
        return loop._replace(decision=decide_next(number + 1, loop)), Outcome.of(happened, quota, unconverged)

    past = manager.series(world.past)
    record = {name: jnp.pad(values, [(room, room), (0, 0)], constant_values=jnp.nan) for name, values in past.items()}
    first = _Loop(world.state, record, decide(0, past, None))
    _, outcome = jax.lax.scan(one_period, first, (jnp.arange(decisions), jax.tree.map(by_decision, world.conditions)))
    return jax.tree.map(lambda values: values.reshape(room, replicates)[:years], outcome)


_self_contained_loop = filter_jit(work="scalars")(_loop)


@filter_jit(work="scalars")
def _any_loop(loop: Callable[[OperatingModel, World], Outcome], truth: OperatingModel, world: World) -> Outcome:
    return loop(truth, world)


def run_compiled(truth: OperatingModel, manager: Manager, world: World, place: Place) -> Outcome:
    """All the managed years. The quotas are not checked, since they may have no values yet."""
    if is_self_contained(manager.procedure):  # Without a place for its errors, all its blocks share one program.
        return _self_contained_loop(truth, manager, world, None)
    # Any other is closed over, so it need not be a pytree, and its own arrays keep their values while it is traced.
    return _any_loop(lambda truth, world: _loop(truth, manager, world, place), truth, world)
