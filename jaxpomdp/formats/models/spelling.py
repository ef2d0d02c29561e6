"""How numbers and names are spelt in model and policy files."""

import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxpomdp.problems.grids import Labels

QUOTED_LENGTH = 40  # An error quotes at most this much of a word.
_MAX_DIGITS = 18  # The most that always fit in an int64.
_CELLS_AT_ONCE = 100_000  # Of a table that is being written.
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_KEYWORDS = {
    *("discount", "values", "states", "actions", "observations", "start", "include", "exclude", "reset"),
    *("T", "O", "R", "uniform", "identity", "reward", "cost", "null"),
}


def parse_whole_number(word: str) -> int | None:
    """A count or an index, or None if the word is not one. A number of absurd length is cut short."""
    return int(word[:_MAX_DIGITS]) if word.isascii() and word.isdigit() else None


def parse_numbers(words: Sequence[str]) -> tuple[Float[np.ndarray, " word"], int | None]:
    """The words as numbers, and the position of the first that is not a finite number, if there is one."""
    try:
        values = np.array(words, float)
    except ValueError:  # NumPy does not say which word it refused, so take them one at a time.
        values = np.array([float(word) if _DECIMAL.fullmatch(word) else np.nan for word in words])
    invalid = np.flatnonzero(~np.isfinite(values))
    return values, int(invalid[0]) if invalid.size else None


def format_rows(table: Float[np.ndarray, "row column"]) -> Iterator[str]:
    """A line for each row, of numbers between spaces, each in the shortest spelling that reads back as itself."""
    rows_at_once = max(_CELLS_AT_ONCE // max(table.shape[1], 1), 1)
    for first in range(0, len(table), rows_at_once):
        # Most tables repeat a few values, so each distinct one is formatted only once.
        block = table[first : first + rows_at_once]
        distinct, position = np.unique(block.ravel(), return_inverse=True)
        spellings = np.array([repr(value) for value in distinct.tolist()], object)
        yield from map(" ".join, spellings[position].reshape(block.shape).tolist())


def format_numbers(values: ArrayLike) -> str:
    """All on one line, as float64."""
    return next(format_rows(np.asarray(values, float).reshape(1, -1)))


def legal_names(kind: str, names: Labels) -> Labels:
    """The names of the "states", "actions" or "observations" in a form that every reader takes.

    A legal name begins with a letter, holds only ASCII letters, digits, `_` and `-`, and is no keyword of either
    format. A warning shows the first name that had to change.
    """
    if names is None:
        return None
    legal = [re.sub(r"[^A-Za-z0-9_-]", "_", name) for name in names]
    legal = [name if name[:1].isalpha() and name not in _KEYWORDS else f"{kind[0]}_{name}" for name in legal]
    if len(set(legal)) < len(legal):
        legal = [f"{name}_{index}" for index, name in enumerate(legal)]
    for given, written in zip(names, legal, strict=True):
        if given != written:
            warnings.warn(
                f"some {kind} have names that the format cannot hold: {given!r} is written as {written!r}", stacklevel=2
            )
            break
    return tuple(legal)
