"""Loops that take their block size and their style from the schedule. Their results do not, but for rounding."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxpomdp.numerics import schedule

State = TypeVar("State")


def for_each(function: Callable[..., Any], *arrays: Any, elements: int = 1) -> Any:
    """Map a function over first axes, in lockstep within each block. One call holds about this many `elements`."""
    items = len(jax.tree.leaves(arrays)[0])
    block = schedule.current().block_size(items, elements)
    if block == items > 1:
        return jax.vmap(function)(*arrays)
    return jax.lax.map(lambda slices: function(*slices), arrays, batch_size=block if block > 1 else None)


def in_blocks(function: Callable[[Array], Any], points: Array, on_cpu: int) -> Any:
    """Apply a function to points along the last axis, which gives vectors by point. A CPU takes `on_cpu` at a time.

    XLA compiles a loop over few enough numbers as one kernel, which is several times as fast as a kernel for each step.
    """
    count = points.shape[-1]
    if schedule.current().block_elements >= count:
        return function(points)
    blocks = jnp.moveaxis(points.reshape(*points.shape[:-1], -1, math.gcd(count, on_cpu)), -2, 0)
    return jax.tree.map(jnp.ravel, jax.lax.map(function, blocks))


def sum_over(term: Callable[..., Array], *arrays: Any, unroll: int = 1) -> Array:
    """Σᵢ term(arrays[0][i], arrays[1][i], ...), holding only one block of terms at a time."""
    items = len(jax.tree.leaves(arrays)[0])
    one_item = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), arrays)
    one_term = jax.eval_shape(term, *one_item)
    block = schedule.current().block_size(items, one_term.size)
    total = jnp.zeros(one_term.shape, one_term.dtype)
    if block == 1:
        return jax.lax.scan(lambda total, item: (total + term(*item), None), total, arrays, unroll=unroll)[0]

    def add_block(total: Array, slices: Any) -> tuple[Array, None]:
        return total + jax.vmap(term)(*slices).sum(0), None

    first = items % block or block  # The first block takes what does not fill a whole one.
    total, _ = add_block(total, jax.tree.map(lambda array: array[:first], arrays))
    if first == items:
        return total
    whole_blocks = jax.tree.map(lambda array: array[first:].reshape(-1, block, *array.shape[1:]), arrays)
    return jax.lax.scan(add_block, total, whole_blocks)[0]


def repeat_while(
    unfinished: Callable[[State], Bool[Array, ""]], advance: Callable[[State], State], state: State
) -> State:
    """`while_loop`, for cheap steps. Several may be taken between two tests, and any too many are discarded."""
    steps = schedule.current().steps_per_test
    if steps == 1:
        return jax.lax.while_loop(unfinished, advance, state)

    def advance_if_unfinished(_: int, state: State) -> State:
        is_needed = unfinished(state)
        return jax.tree.map(lambda new, old: jnp.where(is_needed, new, old), advance(state), state)

    return jax.lax.while_loop(
        unfinished, lambda state: jax.lax.fori_loop(0, steps, advance_if_unfinished, state), state
    )


def repeat(count: Int[Array, ""], advance: Callable[[State], State], state: State) -> State:
    """Take this many cheap steps, where the count depends on data."""

    def counted(loop: tuple[Array, State]) -> tuple[Array, State]:
        done, state = loop
        return done + 1, advance(state)

    return repeat_while(lambda loop: loop[0] < count, counted, (jnp.int32(0), state))[1]
