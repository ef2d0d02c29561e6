"""Array functions that every layer shares: products, searches, interpolation and random draws.

The functions that draw take uniform numbers on [0, 1), not keys, and invert a cumulative distribution. Simulations that
share their uniforms then meet the same good and bad years, whatever their policies (common random numbers).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics import schedule

# Up to this many points, a traced search compares with them all, which needs no loop. It affects only speed.
_LARGEST_GRID_TO_COMPARE = 512


def dot(left: Array, right: Array) -> Array:
    """Multiply matrices at full precision; GPUs and TPUs otherwise round the factors to fewer bits."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def contract(subscripts: str, *operands: Array) -> Array:
    """`einsum` at full precision."""
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def working_dtype() -> np.dtype[Any]:
    """The working precision: float64 if JAX has it switched on, otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def in_float32(tree: Any) -> Any:
    """The same pytree, with its floating-point arrays in float32."""
    return jax.tree.map(
        lambda leaf: leaf.astype(jnp.float32) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree
    )


def is_traced(tree: object) -> bool:
    """Whether any leaf belongs to a running `jit`, `vmap` or `grad`, so has no value yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def indices(size: int) -> Int[Array, " size"]:
    """0 to size − 1, in the integer type that all indices use."""
    return jnp.arange(size, dtype=jnp.int32)


def take(values: Array, index: Int[Array, "..."]) -> Array:
    """`values[index]`, without the checks of range. Every index must be from 0 to len(values) − 1."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def normalise(weights: Float[Array, "*batch column"]) -> Float[Array, "*batch column"]:
    """Scale each row to sum to one; a row of zeros stays zero."""
    total = weights.sum(-1, keepdims=True)
    return weights / jnp.where(total > 0, total, 1)


def first_true(mask: Bool[Array, "*batch column"]) -> Int[Array, "*batch"]:
    """The first true index along the last axis, or the last index if none is true."""
    size = mask.shape[-1]
    # A float minimum vectorises on CPUs, where `argmax` does not. float32 holds every index up to 2²⁴ exactly.
    position = jnp.broadcast_to(jnp.arange(size, dtype=jnp.float32), mask.shape)
    return jnp.where(mask, position, size - 1).min(-1).astype(jnp.int32)


def argmax(scores: Float[Array, "*batch column"]) -> Int[Array, "*batch"]:
    """The lowest index of the largest score along the last axis, as an int32."""
    return jax.lax.argmax(scores, scores.ndim - 1, jnp.int32)


def argmax_of_product(product: Float[Array, "*batch column"]) -> Int[Array, "*batch"]:
    """`argmax` for the result of `dot`; several times quicker on a CPU.

    It reads the scores twice, so is right only for those that XLA stores, as it does a matrix product. Elementwise
    arithmetic is done afresh for each reading, and may round differently, so that no score equals the maximum.
    """
    return first_true(product >= product.max(-1, keepdims=True))


def largest(priority: Float[np.ndarray, " item"], most: int, threshold: float = 0) -> Int[np.ndarray, " chosen"]:
    """On the host, the items of highest priority among those above the threshold, highest first."""
    above = np.flatnonzero(priority > threshold)
    if above.size > most:
        above = np.sort(above[np.argpartition(-priority[above], most)[:most]])
    return above[np.argsort(-priority[above], kind="stable")]


def with_zero_rows(array: np.ndarray, count: int) -> np.ndarray:
    """On the host, the array with this many rows of zeros after its own."""
    return np.concatenate([array, np.zeros((count, *array.shape[1:]), array.dtype)])


def nearest(grid: Float[Array, " point"], values: Float[Array, "*batch"]) -> Int[Array, "*batch"]:
    """The index of the grid point nearest to each value; the smaller point on a tie. The grid need not be sorted."""
    if grid.size == 1:
        return jnp.zeros(jnp.shape(values), jnp.int32)
    if not is_traced((grid, values)):
        return _nearest_on_host(np.asarray(grid), np.asarray(values))
    order = jnp.argsort(grid).astype(jnp.int32)
    midpoints = (grid[order[1:]] + grid[order[:-1]]) / 2
    method = "compare_all" if grid.size <= _LARGEST_GRID_TO_COMPARE else "scan"
    return order[jnp.searchsorted(midpoints, values, method=method)]


def _can_compare_with_all(comparisons: int) -> bool:
    """Whether the schedule would rather make this many comparisons at once than bisect."""
    return comparisons <= schedule.current().block_elements


def search_sorted(points: Float[Array, " point"], values: Float[Array, "*batch"]) -> Int[Array, "*batch"]:
    """How many of these increasing points lie below each value."""
    method = "compare_all" if _can_compare_with_all(points.size * values.size) else "scan"
    return jnp.searchsorted(points, values, method=method)


def _nearest_on_host(grid: Float[np.ndarray, " point"], values: Float[np.ndarray, "*batch"]) -> Int[Array, "*batch"]:
    """`nearest` with NumPy, which has nothing to compile."""
    order = np.argsort(grid, kind="stable").astype(np.int32)
    midpoints = (grid[order[1:]] + grid[order[:-1]]) / 2
    return jax.device_put(order[np.searchsorted(midpoints, values)])


def widening_grid(knee: Float[Array, ""] | float, top: Float[Array, ""] | float, size: int) -> Float[Array, " point"]:
    """Points from zero to `top`, evenly spaced in log(x + knee): even below the knee, and geometric above it."""
    return knee * jnp.expm1(jnp.linspace(0, 1, size) * jnp.log1p(top / knee))


def interpolation_weights(grid: Float[Array, " point"], values: Float[Array, "*batch"]) -> Float[Array, "*batch point"]:
    """Share each value between its two neighbours on an increasing grid, so as to keep its mean.

    A value x between the points gᵢ and gᵢ₊₁ gives (x − gᵢ)/(gᵢ₊₁ − gᵢ) to the upper and the rest to the lower. One
    beyond the grid goes wholly to the nearer end.
    """
    fractional_index = jnp.interp(values, grid, jnp.arange(grid.size, dtype=grid.dtype))
    lower_index = jnp.clip(jnp.floor(fractional_index), 0, max(grid.size - 2, 0))
    at_lower = jax.nn.one_hot(lower_index.astype(jnp.int32), grid.size, dtype=grid.dtype)
    at_upper = jax.nn.one_hot((lower_index + 1).astype(jnp.int32), grid.size, dtype=grid.dtype)
    return at_lower + (fractional_index - lower_index)[..., None] * (at_upper - at_lower)


def draw(cumulative: Float[Array, "*batch outcome"], uniform: Float[Array, "*batch"]) -> Int[Array, "*batch"]:
    """The first outcome whose cumulative weight exceeds `uniform` times the total, which need not be one."""
    return first_true(cumulative > uniform[..., None] * cumulative[..., -1:])


class _Bracket(NamedTuple):
    """The range, with both ends included, in which a bisection's answer lies."""

    low: Int[Array, "*batch"]
    high: Int[Array, "*batch"]


def draw_from_rows(
    probabilities: Float[Array, "row outcome"], row: Int[Array, "*batch"], uniform: Float[Array, "*batch"]
) -> Int[Array, "*batch"]:
    """`draw` from the given rows of a matrix, if need be by bisection, which fetches few of their entries."""
    outcomes = probabilities.shape[1]
    cumulative = probabilities.cumsum(-1)
    if _can_compare_with_all(uniform.size * outcomes):
        return draw(cumulative[row], uniform)
    threshold = uniform * cumulative[row, -1]

    def bisect(_: int, bracket: _Bracket) -> _Bracket:
        middle = (bracket.low + bracket.high) // 2
        exceeds = cumulative[row, middle] > threshold
        return _Bracket(
            low=jnp.where(exceeds, bracket.low, jnp.minimum(middle + 1, bracket.high)),
            high=jnp.where(exceeds, middle, bracket.high),
        )

    first = jnp.zeros(threshold.shape, jnp.int32)
    bisections = (outcomes - 1).bit_length()  # ⌈log₂ outcomes⌉, which closes every bracket.
    return jax.lax.fori_loop(0, bisections, bisect, _Bracket(first, first + outcomes - 1)).high


def draw_and_recycle(
    weights: Float[Array, "*batch outcome"], uniform: Float[Array, "*batch"]
) -> tuple[Int[Array, "*batch"], Float[Array, "*batch"]]:
    """Draw an outcome by weight, and return it with a new uniform number for a further draw.

    Given the outcome, the threshold is uniform over that outcome's interval of the cumulative weights. So its
    relative position there is uniform on [0, 1), and independent of the outcome.
    """
    cumulative = weights.cumsum(-1)
    threshold = (uniform * cumulative[..., -1])[..., None]
    # A sum taken in parallel can rise by rounding where the weight is zero, and such an outcome must not be drawn.
    outcome = first_true((cumulative > threshold) & (weights > 0))

    def at_outcome(values: Float[Array, "*batch outcome"]) -> Float[Array, "*batch"]:
        return jnp.take_along_axis(values, outcome[..., None], -1)[..., 0]

    position = 1 - at_outcome(cumulative - threshold) / at_outcome(weights)
    return outcome, jnp.clip(position, 0, 1 - jnp.finfo(weights.dtype).eps)
