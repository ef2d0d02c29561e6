"""Arrays in any structure: their shapes, types and names."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpomdp.errors import InputError
from jaxpomdp.numerics.arrays import working_dtype


class ShapeError(InputError):
    """Arrays have the wrong structure or shape. A rollout adds where that happened."""


def shaped(name: str, tree: Any, like: Any) -> Any:
    """The tree's leaves as arrays with the shapes of those in `like`. Only axes of length one may come or go."""
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(like)) and isinstance(tree, list | tuple):
        tree = jnp.asarray(tree)
    if not operator.eq(jax.tree.structure(tree), jax.tree.structure(like)):
        found, wanted = (jax.tree.map(lambda leaf: f"array{np.shape(leaf)}", one) for one in (tree, like))
        raise ShapeError(f"{name} is {found}; it must be {wanted}")

    def reshaped(path: Any, leaf: Any, model: Any) -> Array:
        found, wanted = np.shape(leaf), np.shape(model)
        if [size for size in found if size != 1] != [size for size in wanted if size != 1]:
            raise ShapeError(f"{name}{jax.tree_util.keystr(path)} has shape {found}; it must have shape {wanted}")
        return jnp.asarray(leaf).reshape(wanted)

    return jax.tree.map_with_path(reshaped, tree, like)


def cast_like(tree: Any, like: Any) -> Any:
    """With the types of the leaves in `like`."""
    arrays = jax.tree.map(jnp.asarray, tree)
    return jax.tree.map(lambda leaf, own: leaf if leaf.dtype == own.dtype else leaf.astype(own.dtype), arrays, like)


def choose(condition: Bool[Array, ""], if_true: Any, if_false: Any) -> Any:
    """One tree or the other."""
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), if_true, if_false)


def by_replicate(condition: Any, if_true: Any, if_false: Any) -> Any:
    """The same for each entry of the first axis."""
    return jax.vmap(choose)(condition, if_true, if_false)


def as_vector(tree: Any) -> Float[Array, " part"]:
    """All the numbers in a row. A dict's come in the order of its sorted keys, and a list's in its own."""
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, working_dtype())) for leaf in jax.tree.leaves(tree)])


def columns(name: str, tree: Any, batch_axes: int) -> dict[str, np.ndarray]:
    """Each number of a batch of trees, by a name such as "state_adults" or "action_0"."""
    named = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            continue
        stem = "_".join([name, *(jax.tree_util.keystr((key,), simple=True) for key in path)])
        parts = np.asarray(leaf).reshape(*leaf.shape[:batch_axes], -1)
        for part in range(parts.shape[-1]):
            named[stem if parts.shape[-1] == 1 else f"{stem}_{part}"] = parts[..., part]
    return named
