"""The least value in a sliding window whose length depends on data, in about log₂ steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics import schedule

Rows = Float[Array, "row column"]


class _Window(NamedTuple):
    """A sliding minimum whose window is still growing."""

    minimum: Rows  # Over the window that ends at each column.
    length: Int[Array, ""]


def _by_widening(values: Rows, length: Int[Array, ""]) -> Rows:
    """Join each window to one before it, which at most doubles its length, until it is long enough."""
    columns = values.shape[1]

    def widen(window: _Window) -> _Window:
        step = jnp.minimum(window.length, length - window.length)
        padded = jnp.pad(window.minimum, ((0, 0), (columns, 0)), constant_values=jnp.inf)
        before = jax.lax.dynamic_slice_in_dim(padded, columns - step, columns, 1)
        return _Window(jnp.minimum(window.minimum, before), window.length + step)

    return jax.lax.while_loop(lambda window: window.length < length, widen, _Window(values, jnp.int32(1))).minimum


def _by_binary_digits(values: Rows, length: Int[Array, ""]) -> Rows:
    """Join a window of 2ᵏ columns for each binary digit of the length. No shift depends on data, so they can fuse."""
    columns = values.shape[1]

    def before(minima: Rows, distance: int) -> Rows:
        return jnp.pad(minima[:, : columns - distance], ((0, 0), (distance, 0)), constant_values=jnp.inf)

    over_span, over_window = values, jnp.full_like(values, jnp.inf)
    for span in (2**digit for digit in range(columns.bit_length())):
        over_window = jnp.where(length & span, jnp.minimum(over_span, before(over_window, span)), over_window)
        over_span = jnp.minimum(over_span, before(over_span, span))
    return over_window


def sliding_minimum(values: Rows, length: Int[Array, ""]) -> Rows:
    """In each row, the least of the `length` values that end at each column. It is from 1 to the number of columns."""
    return (_by_widening if schedule.current().prunes else _by_binary_digits)(values, length)
