"""Result tables as JSON values, and as CSV that spreadsheets open safely."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from jaxpomdp.formats.files import write_atomically

_FORMULA_PREFIXES = ("=", "+", "-", "@")


def records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """A table's rows as plain values that JSON can hold, with None for what is missing or infinite."""
    is_representable = table.notna() & ~table.isin([float("inf"), -float("inf")])
    return table.astype(object).where(is_representable, None).to_dict("records")


def _escape_formula(cell: object) -> object:
    """A spreadsheet would run text that begins like a formula; a leading apostrophe stops it."""
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_PREFIXES):
        return f"'{cell}"
    return cell


def _escape_column(column: pd.Series) -> pd.Series:
    return column if pd.api.types.is_numeric_dtype(column) else column.map(_escape_formula)


def as_csv(table: pd.DataFrame) -> bytes:
    """A table without its index."""
    escaped = table.apply(_escape_column).rename(columns=_escape_formula)
    text = escaped.to_csv(index=False, lineterminator="\n")
    # Excel takes a file for UTF-8 only if it begins with a byte-order mark.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def write_csv(path: str | os.PathLike[str], table: pd.DataFrame) -> Path:
    """Write that atomically."""
    return write_atomically(path, as_csv(table))
