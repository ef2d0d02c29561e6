"""The members of a sweep as entries of a journal. Each holds a list of arrays, whose meaning the sweep knows."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxpomdp.formats.saved import journal

_NAME = "member"


def member_path(folder: Path, program: str, parameters: Mapping[str, float]) -> Path:
    """Where the results belong of running the program that has this digest, on these parameters."""
    return journal.entry_path(folder, _NAME, [program, parameters])


def all_paths(folder: Path) -> set[Path]:
    """The entries of any sweep in the folder."""
    return set(folder.glob(f"{_NAME}-*.json"))


def write_member(path: Path, parameters: Mapping[str, float], arrays: Sequence[np.ndarray]) -> None:
    """File a member's results atomically. The parameters are only for a person to read."""
    journal.write_entry(path, {"parameters": parameters, "arrays": [journal.encoded(array) for array in arrays]})


def read_member(path: Path, shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray] | None:
    """A member's results; None if the file is absent or damaged, so that they are computed again."""
    entry = journal.read_entry(path)
    if entry is None:
        return None
    try:
        return [journal.decoded(stored, shape) for stored, shape in zip(entry["arrays"], shapes, strict=True)]
    except (KeyError, TypeError, ValueError):
        return None
