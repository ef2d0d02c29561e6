"""Blocks of closed-loop runs as entries of a journal, and the descriptions that they are filed under."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np

from jaxpomdp.errors import InputError
from jaxpomdp.formats.saved import journal


def description(item: object) -> object:
    """All that a model or a procedure holds, static fields included, as plain values that are the same in every run."""
    if isinstance(item, np.ndarray | np.generic | jax.Array):
        array = np.asarray(item)
        return [array.dtype.name, array.shape, hashlib.sha256(array.tobytes()).hexdigest()]
    if item is None or isinstance(item, str | int | float):
        return item
    if isinstance(item, Mapping):
        return {str(key): description(value) for key, value in item.items()}
    if isinstance(item, tuple | list):
        return [description(value) for value in item]
    kind = item if isinstance(item, type) else type(item)
    # The version of jaxpomdp stands for its own code. Nothing would tell that anyone else's had changed.
    if not (dataclasses.is_dataclass(kind) and kind.__module__.startswith("jaxpomdp.")):
        name = getattr(item, "__name__", kind.__name__)
        raise InputError(f"runs with {name} cannot be resumed, since it is not built in; use jp.closed_loop")
    if isinstance(item, type):
        return kind.__name__
    return [kind.__name__, {field.name: description(getattr(item, field.name)) for field in dataclasses.fields(kind)}]


def write_block(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """File arrays `[year, replicate]` bit for bit, atomically."""
    journal.write_entry(path, {name: journal.encoded(np.asarray(array)) for name, array in arrays.items()})


def read_block(path: Path, names: Sequence[str], shape: tuple[int, int]) -> dict[str, np.ndarray] | None:
    """The named arrays; None if the file is absent or damaged, so that they are computed again."""
    entry = journal.read_entry(path)
    if entry is None:
        return None
    try:
        return {name: journal.decoded(entry[name], shape) for name in names}
    except (KeyError, ValueError):
        return None
