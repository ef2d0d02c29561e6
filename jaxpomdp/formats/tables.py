"""Result tables as JSON values, and as CSV that spreadsheets open safely."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

_FORMULA_PREFIXES = ("=", "+", "-", "@")


def records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """A table's rows as plain values that JSON can hold, with None for what is missing or infinite."""
    is_representable = table.notna() & ~table.isin([float("inf"), -float("inf")])
    return table.astype(object).where(is_representable, None).to_dict("records")


def stacked(tables: Mapping[Any, pd.DataFrame], *keys: str) -> pd.DataFrame:
    """As one, with first columns for their keys."""
    return pd.concat(tables, names=list(keys)).reset_index(list(keys)).reset_index(drop=True)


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
