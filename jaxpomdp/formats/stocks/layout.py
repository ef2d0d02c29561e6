"""Where a stock table is, and the options that say how it is laid out."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxpomdp.errors import InputError

File = str | os.PathLike[str] | pd.DataFrame
Headings = str | Sequence[str]
Assignments = Headings | Mapping[str, str]  # Each is "COLUMN" or "SERIES=COLUMN"; or else the columns by series.

# In the `attrs` of what `read_stocks` returns, the indices that it settled. They raise no doubts when read again.
SETTLED_INDICES = "jaxpomdp indices"
_COMPANION_OPTIONS = {"se": "se", "sd": "sd", "cv": "cv", "timing_column": "timing"}  # With the kind that each names.


def flag(option: str) -> str:
    """An option as the command line spells it."""
    return "--" + option.replace("_", "-")


class ChosenCompanion(NamedTuple):
    """A column that the user says is about a series."""

    option: str
    kind: str  # One of the kinds in `companions`.
    series: str  # Empty for the table's only one.
    heading: str


@dataclasses.dataclass(frozen=True)
class TableSource:
    """A file or DataFrame, with the options that settle how to read it. `jp.read_stocks` documents the fields."""

    source: File
    year: str | None = None
    biomass: str | None = None
    catch: Headings | None = None
    decimal: str | None = None
    catch_factor: float | None = None
    sheet: str | None = None
    encoding: str | None = None
    index: Headings | None = None
    index_file: File | None = None
    se_file: File | None = None
    stock_column: Headings | None = None
    effort: str | None = None
    se: Assignments | None = None
    sd: Assignments | None = None
    cv: Assignments | None = None
    timing_column: Assignments | None = None
    series_column: str | None = None
    value_column: str | None = None

    def __post_init__(self) -> None:
        optional_files = {"--index-file": self.index_file, "--se-file": self.se_file}
        files = {"the table": self.source} | {name: file for name, file in optional_files.items() if file is not None}
        for name, file in files.items():
            if not isinstance(file, str | os.PathLike | pd.DataFrame):
                raise InputError(f"{name} must be a path or a DataFrame, not {type(file).__name__}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {self.decimal!r}; it must be . or ,")
        if self.catch_factor is not None and not 0 < self.catch_factor < float("inf"):
            raise InputError(f"--catch-factor is {self.catch_factor:g}; it must be a number above zero")
        for option in ("catch", "index", "stock_column", *_COMPANION_OPTIONS):
            value = getattr(self, option)
            if not isinstance(value, Iterable | None) or not all(
                isinstance(heading, str) and heading.strip() for heading in self.headings(option)
            ):
                raise InputError(f"{flag(option)} is {value!r}; it must be a column's heading, or a list of them")
        if self.se_file is not None and self.index_file is None:
            raise InputError("--se-file holds the errors of the indices in --index-file; give that too")

    def headings(self, option: str) -> tuple[str, ...]:
        """The columns that the user named with an option."""
        value = getattr(self, option)
        if isinstance(value, Mapping):
            return tuple(f"{series}={heading}" for series, heading in value.items())
        return () if value is None else (value,) if isinstance(value, str) else tuple(value)

    @property
    def companions(self) -> list[ChosenCompanion]:
        """The errors and timings that the user named."""
        return [
            ChosenCompanion(option, kind, *(part.strip() for part in text.rpartition("=")[::2]))
            for option, kind in _COMPANION_OPTIONS.items()
            for text in self.headings(option)
        ]

    @property
    def settled_indices(self) -> Sequence[str]:
        """The headings of the indices that an earlier reading settled."""
        return self.source.attrs.get(SETTLED_INDICES, ()) if isinstance(self.source, pd.DataFrame) else ()

    @property
    def default_stock_name(self) -> str:
        """For the one stock of a table that names none."""
        return "stock" if isinstance(self.source, pd.DataFrame) else Path(self.source).stem
