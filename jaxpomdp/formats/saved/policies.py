"""Saved policies and procedures: each number by its path in the pytree, and for our own classes a recipe too."""

import dataclasses
import importlib
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpomdp.errors import InputError
from jaxpomdp.formats.saved.archive import Arrays, Header
from jaxpomdp.numerics.parameters import count_parameters

# The only classes that a file can name. Their fields' names, and what their numbers mean, are part of the format.
_PUBLIC = (
    *("NeuralPolicy", "ConstantEscapement", "ConstantFraction", "HockeyStick"),
    *("NeuralProcedure", "ConstantCatch", "TwoOverThree", "RbRule", "ChrRule", "LimitedChange"),
    *("PrecautionaryRule", "HarvestRateRule", "TunedProcedure"),
)
_MODULES = {
    **dict.fromkeys(_PUBLIC, "jaxpomdp"),
    **dict.fromkeys(["Formula", "ChangeLimit", "HeldFit", "Past", "Status"], "jaxpomdp.management.formula"),
    "HeldRule": "jaxpomdp.management.procedures.precautionary",
}


def is_policy(item: Any) -> bool:
    """Whether it can be called, and has numbers to keep or is one of our own."""
    return callable(item) and (count_parameters(item) > 0 or _is_ours(item))


def _class(name: str) -> Any:
    return getattr(importlib.import_module(_MODULES[name]), name)


def _field_names(own: Any) -> list[str]:
    """Of a module or of a named tuple."""
    return [field.name for field in dataclasses.fields(own)] if dataclasses.is_dataclass(own) else list(own._fields)


def _is_ours(node: Any) -> bool:
    return type(node).__name__ in _MODULES and type(node) is _class(type(node).__name__)


def _is_number(leaf: Any) -> bool:
    is_key = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return isinstance(leaf, float) or (eqx.is_array(leaf) and not is_key)


def _numbers(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree) if _is_number(leaf)}


def _recipe(node: Any) -> Any:
    """An array is an empty dict."""
    if _is_ours(node):
        fields = {name: _recipe(getattr(node, name)) for name in _field_names(node)}
        return {"class": type(node).__name__, "fields": fields}
    if node is None or isinstance(node, str | int | np.integer):
        return node.item() if isinstance(node, np.integer) else node
    if not _is_number(node):
        raise TypeError(node)
    return {}


def _from_recipe(recipe: Any, path: str, numbers: dict[str, Any]) -> Any:
    if not isinstance(recipe, dict):
        return recipe
    if not recipe:
        return numbers[path]
    if recipe["class"] not in _MODULES:
        raise ValueError(f"unknown class {recipe['class']!r}")
    own = _class(recipe["class"])
    fields = {name: _from_recipe(recipe["fields"][name], f"{path}.{name}", numbers) for name in _field_names(own)}
    if issubclass(own, tuple):
        return own(**fields)
    node = object.__new__(own)
    for name, value in fields.items():
        object.__setattr__(node, name, value)
    return node


def record_policy(policy: Any) -> tuple[Header, Arrays]:
    """A policy that holds any class or function of the user's has no recipe."""
    try:
        recipe = _recipe(policy)
    except TypeError:
        recipe = None
    numbers = _numbers(policy)
    header = {"class": type(policy).__name__, "recipe": recipe, "paths": list(numbers)}
    return header, {f"number_{place}": values for place, values in enumerate(numbers.values())}


def restore_policy(header: Header, arrays: Arrays, like: Any, file: Path) -> Any:
    """From its recipe, or else by filling in a policy of the same structure."""
    numbers = {path: jnp.asarray(arrays[f"number_{place}"]) for place, path in enumerate(header["paths"])}
    if like is None:
        if header["recipe"] is None:
            raise InputError(f"{file} holds the numbers of a {header['class']}, but not its code; give one as like=")
        return _from_recipe(header["recipe"], "", numbers)
    saved, wanted = ({path: np.shape(values) for path, values in own.items()} for own in (numbers, _numbers(like)))
    for path in saved | wanted:
        if saved.get(path) != wanted.get(path):
            found, needed = (f"shape {own[path]}" if path in own else "nothing" for own in (saved, wanted))
            raise InputError(f"{file} has {found} for policy{path}, and `like` has {needed}; they must be alike")
    return jax.tree.map_with_path(lambda path, leaf: numbers.get(jax.tree_util.keystr(path), leaf), like)
