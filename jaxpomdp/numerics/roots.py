"""Roots of functions of one variable."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_HALVINGS = 60  # More than a float64 has bits.


class _Bracket(NamedTuple):
    low: Float[Array, "*batch"]
    high: Float[Array, "*batch"]


def bisect(function: Callable[[Array], Array], low: Float[Array, "*batch"], high: Float[Array, "*batch"]) -> Array:
    """Where an elementwise function falls through zero between the ends; `high` if it stays positive.

    The result can be differentiated with respect to whatever the function closes over.
    """

    def solve(function: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: int, bracket: _Bracket) -> _Bracket:
            middle = (bracket.low + bracket.high) / 2
            is_below = function(middle) > 0
            return _Bracket(jnp.where(is_below, middle, bracket.low), jnp.where(is_below, bracket.high, middle))

        return jax.lax.fori_loop(0, _HALVINGS, halve, _Bracket(low, high)).high

    return jax.lax.custom_root(function, low, solve, lambda linear, value: value / linear(jnp.ones_like(value)))
