"""Which of a pytree's numbers an optimiser may move, how far, and in what units.

By default every floating-point leaf is a parameter, without bounds. A module that gives any field the metadata
`parameter()` has only those as its parameters.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.numerics.arrays import working_dtype

_SCALE_OF_ZERO = 0.1


class _Mark(NamedTuple):
    low: float = -math.inf
    high: float = math.inf
    scale: float | None = None


def parameter(low: float = -math.inf, high: float = math.inf, scale: float | None = None) -> dict[str, _Mark]:
    """The metadata of a field that may move within bounds, in units of `scale` or else of its size at the start."""
    return {"parameter": _Mark(low, high, scale)}


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def _marks(node: Any, mark: _Mark | None) -> list[_Mark | None]:
    """For each leaf, in order, its mark if it is a parameter."""
    if jax.tree_util.all_leaves([node]):
        return [mark if _is_float(node) else None]
    fields = dataclasses.fields(node) if isinstance(node, eqx.Module) else ()
    own = {field.name: field.metadata["parameter"] for field in fields if "parameter" in field.metadata}
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return [
        leaf_mark
        for (key,), child in children
        for leaf_mark in _marks(child, own.get(key.name) if own and mark else mark)
    ]


def _scale(values: Array, mark: _Mark) -> Array:
    """A matrix moves as a whole. Each number of a list moves by its own size, since they may differ in their units."""
    if mark.scale is not None:
        return jnp.full_like(values, mark.scale)
    size = jnp.abs(values) if values.ndim < 2 else jnp.full_like(values, jnp.sqrt((values**2).mean()))
    return jnp.where(size > 0, size, _SCALE_OF_ZERO)


class Parameters(eqx.Module):
    """A pytree, with its parameters as one vector: the *point*. That is zero at the start, and has no units."""

    start: Any
    scale: Float[Array, " parameter"]
    low: Float[Array, " parameter"]  # Of the point.
    high: Float[Array, " parameter"]
    marks: tuple[_Mark | None, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, tree: Any) -> Self:
        """Python's floats become arrays."""
        leaves, structure = jax.tree.flatten(tree)
        marks = tuple(_marks(tree, _Mark()))
        leaves = [jnp.asarray(leaf) if mark else leaf for leaf, mark in zip(leaves, marks, strict=True)]
        rows = [jnp.zeros((3, 0), working_dtype())]
        for leaf, mark in zip(leaves, marks, strict=True):
            if mark:
                scale = _scale(leaf, mark)
                rows.append(jnp.stack([scale, (mark.low - leaf) / scale, (mark.high - leaf) / scale]).reshape(3, -1))
        scale, low, high = jnp.concatenate(rows, axis=1)
        return cls(jax.tree.unflatten(structure, leaves), scale, low, high, marks)

    def at(self, point: Float[Array, " parameter"]) -> Any:
        """The pytree with these parameters, or the nearest within their bounds."""
        leaves, structure = jax.tree.flatten(self.start)
        sizes = [np.size(leaf) if mark else 0 for leaf, mark in zip(leaves, self.marks, strict=True)]
        moves = jnp.split(point * self.scale, np.cumsum(sizes)[:-1])

        def moved(leaf: Any, mark: _Mark | None, move: Array) -> Any:
            if mark is None:
                return leaf
            value = leaf + move.reshape(leaf.shape).astype(leaf.dtype)
            # Unlike `clip`, this keeps the whole gradient at a bound.
            value = value if mark.low == -math.inf else jnp.where(value < mark.low, mark.low, value)
            return value if mark.high == math.inf else jnp.where(value > mark.high, mark.high, value)

        return jax.tree.unflatten(structure, map(moved, leaves, self.marks, moves))


def count_parameters(tree: Any) -> int:
    """How many numbers may move."""
    return sum(np.size(leaf) for leaf, mark in zip(jax.tree.leaves(tree), _marks(tree, _Mark()), strict=True) if mark)
