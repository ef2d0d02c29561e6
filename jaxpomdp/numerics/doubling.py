"""Sums of the powers of a small linear map, by repeated squaring where the schedule has room for its matrix.

If x = c + Mc + ... + Mⁿ⁻¹c, then x + Mⁿx is the sum of 2n terms, and squaring Mⁿ gives the next power that is needed.
So n terms take log₂ n products of matrices, in place of n products with a vector. That is far more arithmetic, in far
fewer steps. As in `linear`, M is given as a function, `step`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics import schedule
from jaxpomdp.numerics.arrays import dot
from jaxpomdp.numerics.linear import LinearMap, fixed_point
from jaxpomdp.numerics.loops import repeat_while

_MATRICES_HELD = 4  # A power, its square, and the copies that a loop makes of them.
_MOST_DOUBLINGS = 24  # 2²⁴ years are many times any effective horizon that float32 can hold.


class _Series(NamedTuple):
    """The first n = 2^doublings terms."""

    doublings: Int[Array, ""]
    total: Float[Array, " row"]
    power: Float[Array, "row column"]  # Mⁿ.


def _has_room(vector: Float[Array, " row"]) -> bool:
    return _MATRICES_HELD * vector.size**2 <= schedule.current().block_elements


def _first_term(step: LinearMap, constant: Float[Array, " row"]) -> _Series:
    return _Series(jnp.int32(0), constant, jax.vmap(step, out_axes=1)(jnp.eye(constant.size, dtype=constant.dtype)))


def _doubled(series: _Series) -> _Series:
    doublings, total, power = series
    return _Series(doublings + 1, total + dot(power, total), dot(power, power))


def power_sum(step: LinearMap, start: Float[Array, " row"], years: int) -> Float[Array, " row"]:
    """start + M·start + M²·start + ..., for at least this many years."""
    if not _has_room(start):
        return jax.lax.fori_loop(0, years, lambda _, total: start + step(total), start)
    return jax.lax.fori_loop(0, years.bit_length(), lambda _, series: _doubled(series), _first_term(step, start)).total


def solve_discounted(
    step: LinearMap, constant: Float[Array, " row"], guess: Float[Array, " row"], tolerance: Float[Array, ""]
) -> Float[Array, " row"]:
    """The x of `fixed_point`, where M is a discounted chain. A bound must measure its residual afresh.

    The correction to the guess is the sum of Mᵗr, where r is the guess's residual. After n terms the residual is Mⁿr.
    """
    if not _has_room(guess):
        return fixed_point(step, constant, guess, tolerance)[0]
    residual = constant + step(guess) - guess
    tolerance = jnp.maximum(tolerance, jnp.finfo(guess.dtype).eps * jnp.abs(guess).max())

    def unfinished(series: _Series) -> Bool[Array, ""]:
        return (series.doublings < _MOST_DOUBLINGS) & (jnp.abs(dot(series.power, residual)).max() > tolerance)

    correction = repeat_while(unfinished, _doubled, _first_term(step, residual)).total
    return jnp.where(jnp.abs(residual).max() > tolerance, guess + correction, guess)
