"""Finding a stock table in a file: its sheet or delimiter, its header, and its rows of data."""

import dataclasses
import itertools
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.formats.files import read_limited
from jaxpomdp.formats.stocks import cells, headers, ram, sheets
from jaxpomdp.formats.stocks.sheets import Row, Sheet

_MAX_HEADER_ROWS = 200  # The header is sought among the first this many rows that are not blank.
_ALL_ROLES = len(headers.REQUIRED_ROLES)
_SUMMARY_LABEL = re.compile(r"(?i)(grand )?(totals?|sum|mean|average|avg|median|min|max)\b")


@dataclasses.dataclass(frozen=True)
class TableSource:
    """A file or DataFrame, with the options that settle how to read it. `jp.read_stocks` documents the fields."""

    source: str | os.PathLike[str] | pd.DataFrame
    year: str | None = None
    biomass: str | None = None
    catch: str | None = None
    decimal: str | None = None
    catch_factor: float | None = None
    sheet: str | None = None
    encoding: str | None = None
    index: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.source, str | os.PathLike | pd.DataFrame):
            raise InputError(f"the table must be a path or a DataFrame, not {type(self.source).__name__}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {self.decimal!r}; it must be . or ,")
        if self.catch_factor is not None and not 0 < self.catch_factor < float("inf"):
            raise InputError(f"--catch-factor is {self.catch_factor:g}; it must be a number above zero")

    @property
    def chosen_headings(self) -> dict[str, str | None]:
        """The heading that the user gave for each role, if any."""
        return {"year": self.year, "biomass": self.biomass, "catch": self.catch, "index": self.index}

    @property
    def default_stock_name(self) -> str:
        """For the one stock of a table that names none."""
        return "stock" if isinstance(self.source, pd.DataFrame) else Path(self.source).stem


class Header(NamedTuple):
    """The row of a sheet that looks most like its header."""

    sheet: Sheet
    position: int  # Among the rows that the sheet yields.
    headings: list[Any]
    roles: int  # For how many of year, biomass and catch it has a column; −1 if the sheet has no rows at all.


_NO_HEADER = Header(Sheet(lambda: iter(())), position=0, headings=[], roles=-1)


def _header_in_sheet(sheet: Sheet, table: TableSource) -> Header:
    """The first row with the most roles."""
    best = _NO_HEADER
    try:
        for position, (_, row) in enumerate(itertools.islice(sheet.rows(), _MAX_HEADER_ROWS)):
            roles = headers.count_roles(row, table.chosen_headings)
            if roles > best.roles:
                best = Header(sheet, position, row, roles)
            if roles == _ALL_ROLES:
                break
    except InputError:
        if not sheet.delimiter:  # Text need not make sense under another delimiter than its own.
            raise
    return best


def _header_in_workbook(workbook: dict[str, Sheet], table: TableSource) -> Header:
    """In the sheet that the user chose, else in the RAM Legacy database's, else in the one with the most roles."""
    if table.sheet is not None:
        check_choice("sheet", table.sheet, workbook)
    if table.sheet:
        return _header_in_sheet(workbook[table.sheet], table)
    if ram.VALUES_SHEET in workbook:
        return _header_in_sheet(workbook[ram.VALUES_SHEET], table)
    by_sheet = {name: _header_in_sheet(sheet, table) for name, sheet in workbook.items()}
    complete = [name for name, header in by_sheet.items() if header.roles == _ALL_ROLES]
    if len(complete) > 1:
        raise InputError(f"the sheets {headers.quote_all(complete)} all hold stock tables; choose one with --sheet")
    return max(by_sheet.values(), key=lambda header: header.roles, default=_NO_HEADER)


def _header_in_text(content: bytes, table: TableSource) -> Header:
    """Under the delimiter that gives the most roles, and then the most columns."""
    *delimited, spaced = [_header_in_sheet(sheet, table) for sheet in sheets.from_text(content, table.encoding)]
    best = max(delimited, key=lambda header: (header.roles, len(header.headings)), default=spaced)
    # Spaces also part the words of a title, so they count only where nothing else gives two columns.
    return spaced if best.roles < 2 and spaced.roles == _ALL_ROLES else best


def find_header(table: TableSource) -> tuple[Header, ram.Units]:
    """The likeliest header, and any units that the RAM Legacy database gives in another sheet."""
    units: ram.Units = {}
    if isinstance(table.source, pd.DataFrame):
        header = _header_in_sheet(sheets.from_frame(table.source), table)
    else:
        content = read_limited(Path(table.source), sheets.MAX_BYTES)
        if sheets.is_workbook(content):
            workbook = sheets.from_workbook(content)
            header = _header_in_workbook(workbook, table)
            if ram.UNITS_SHEET in workbook:
                units = ram.read_units(workbook[ram.UNITS_SHEET])
        else:
            header = _header_in_text(content, table)
    if header is _NO_HEADER:
        raise InputError("the table is empty; it needs columns for year, biomass and catch")
    return header, units


class Body(NamedTuple):
    """What lies under the header."""

    rows: list[Row]  # Those of data, each at least as long as the header.
    units_row: list[Any]  # The first row above the data with no year and no amounts, which may give units; or blanks.
    notes: list[str]  # On rows that hold numbers and were left out.


def _is_comment_or_total(row: list[Any], year_column: int) -> bool:
    if str(row[0]).lstrip().startswith("#"):
        return True
    return any(_SUMMARY_LABEL.match(str(cell).strip()) for cell in (row[year_column], row[0]))


def _check_width(place: str, row: list[Any], width: int) -> None:
    filled_width = max((column + 1 for column, cell in enumerate(row) if str(cell).strip()), default=0)
    if filled_width > width:
        raise InputError(
            f"{place} has {filled_width} cells, but the header has {width}; quote any number that holds a comma"
        )


def read_body(header: Header, year_column: int, amount_columns: list[int]) -> Body:
    """The rows of data, without comments, footnotes, totals and repeated headers.

    A row with amounts whose year cannot be read is kept, so that the reader reports it, unless it is plainly no data.
    """
    width = len(header.headings)
    rows: list[Row] = []
    notes = []
    units_row: list[Any] = [""] * width
    rows_to_last_year = 0  # How many of `rows` there are, up to the last that has a year or an attempt at one.

    for place, row in itertools.islice(header.sheet.rows(), header.position + 1, None):
        row = row + [""] * (width - len(row))
        year_cell = cells.clean(row[year_column])
        amounts = [cells.clean(row[column]) for column in amount_columns]
        if cells.parse_year(year_cell) is not None:
            if any(amount is not None for amount in amounts):
                rows.append((place, row))
                rows_to_last_year = len(rows)
        elif not any(map(cells.is_number, amounts)):
            if not rows and len(row) == width and not any(units_row):
                units_row = row
        elif _is_comment_or_total(row, year_column):
            notes.append(f"{place.capitalize()} is a comment or a total, so is left out.")
        else:
            rows.append((place, row))
            if str(year_cell or "")[:1].isdigit():
                rows_to_last_year = len(rows)

    while 0 < rows_to_last_year < len(rows):
        place, _ = rows.pop()
        notes.append(f"{place.capitalize()} has no year, so is left out as a footnote.")
    for place, row in rows:
        _check_width(place, row, width)
    if not rows:
        raise InputError("the table has a header but no rows with a year and a number")
    return Body(rows, units_row, notes)
