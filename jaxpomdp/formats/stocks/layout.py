"""Where a stock table is, and the options that say how it is laid out."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from jaxpomdp.errors import InputError

File = str | os.PathLike[str] | pd.DataFrame


@dataclasses.dataclass(frozen=True)
class TableSource:
    """A file or DataFrame, with the options that settle how to read it. `jp.read_stocks` documents the fields."""

    source: File
    year: str | None = None
    biomass: str | None = None
    catch: str | None = None
    decimal: str | None = None
    catch_factor: float | None = None
    sheet: str | None = None
    encoding: str | None = None
    index: str | Sequence[str] | None = None
    index_file: File | None = None
    se_file: File | None = None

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
        if not isinstance(self.index, Iterable | None) or not all(
            isinstance(heading, str) and heading.strip() for heading in self.index_headings
        ):
            raise InputError(f"--index is {self.index!r}; it must be a column's heading, or a list of them")
        if self.se_file is not None and self.index_file is None:
            raise InputError("--se-file holds the errors of the indices in --index-file; give that too")

    @property
    def index_headings(self) -> tuple[str, ...]:
        """The columns that the user wants read as relative indices."""
        if self.index is None:
            return ()
        return (self.index,) if isinstance(self.index, str) else tuple(self.index)

    @property
    def default_stock_name(self) -> str:
        """For the one stock of a table that names none."""
        return "stock" if isinstance(self.source, pd.DataFrame) else Path(self.source).stem
