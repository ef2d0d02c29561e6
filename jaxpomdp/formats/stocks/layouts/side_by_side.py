"""Stocks side by side, with years down the rows.

NOAA's StockSMART labels every column in rows about the header: the stock, the assessment, a description and the unit.
A table made by hand has a row of names above repeated headings, or headings such as `cod_catch` and `hake_catch`.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxpomdp.formats.stocks import cells, headers, indices, roles
from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.layouts import grid, labelled
from jaxpomdp.formats.stocks.layouts.grid import cell_at
from jaxpomdp.formats.stocks.records import Records
from jaxpomdp.formats.stocks.sheets import Row

_SERIES_WORD = re.compile(r"(?i)(?<![^\W_])(biomass|ssb|catch|catches|landings|index|cpue|cv|se)(?![^\W_])")
_UNIT_AT_END = re.compile(r"\s*[(\[].*[)\]]\s*$")

LabelRows = dict[str, list[str]]  # For each label, its text in every column.


def _spread(row: Sequence[Any], width: int) -> list[str]:
    """A merged cell's text stands only in its first column, so carry each text to the right."""
    texts = [cells.label(cell_at(row, column)) for column in range(width)]
    for column in range(1, width):
        texts[column] = texts[column] or texts[column - 1]
    return texts


def _label_rows(rows: Sequence[Row], width: int, first_series: int) -> LabelRows:
    """The rows that say what they hold, in a cell left of all the series."""
    found: LabelRows = {}
    for _, row in rows:
        label = next(filter(None, map(headers.label_of, row[:first_series])), None)
        if label is not None:
            texts = ["" if headers.label_of(cell) == label else cell for cell in row[:first_series]] + row[
                first_series:
            ]
            is_merged = label in ("stock", "species", "assessment year")
            plain = [cells.label(cell_at(texts, column)) for column in range(width)]
            found.setdefault(label, _spread(texts, width) if is_merged else plain)
    return found


def _names_above(header: grid.Header, catches: Sequence[int]) -> list[str] | None:
    """From the nearest row above the header that gives each catch column a different name."""
    for _, row in reversed(header.rows_above()):
        names = _spread(row, len(header.headings))
        if len({names[column] for column in catches} - {""}) == len(catches):
            return names
    return None


def split_heading(heading: Any) -> tuple[str, str]:
    """The stock and the series in a heading: "Cod catch (t)" gives "Cod" and "catch (t)"."""
    text = cells.as_text(heading)
    name = _UNIT_AT_END.sub("", text)
    series = " ".join(_SERIES_WORD.findall(name))
    return _SERIES_WORD.sub("", name).strip(" _.:-"), series + text[len(name) :]


def _names_in_headings(headings: Sequence[Any], sizes: Sequence[int], catches: Sequence[int]) -> list[str] | None:
    """Each column's stock, if the catches and the biomasses pair off by the rest of their headings."""
    names = [split_heading(heading)[0] for heading in headings]
    stocks = {names[column] for column in catches}
    are_names = all(headers.parse_heading(name).name for name in stocks)  # Not blank, and not units.
    if are_names and len(stocks) == len(catches) and stocks == {names[column] for column in sizes}:
        return [name if name in stocks else "" for name in names]
    return None


class _Stocks(NamedTuple):
    """Whose series each column is."""

    names: list[str]  # One for each column.
    headings: list[Any]  # Without any stock's name.
    is_inferred: bool  # Whether nothing in the table says that the names are those of stocks.


def is_labelled_header(row: Sequence[Any]) -> bool:
    """Whether a row is itself labelled as the one that names the series, as StockSMART's "Parameter" is."""
    return headers.label_of(row[0]) == "variable"


def _find_stocks(header: grid.Header, above: LabelRows, catches: list[int], table: TableSource) -> _Stocks | None:
    headings = header.headings
    repeats = len({headers.parse_heading(headings[column]).name for column in catches}) < len(catches)
    # Above an ordinary table, a line such as "Stock: cod" is only a title.
    is_labelled = is_labelled_header(headings) and len(above) > 1
    if (names := above.get("stock") or above.get("species")) and (repeats or is_labelled):
        return _Stocks(names, headings, is_inferred=False)
    biomass = roles.biomass_candidates(headings, table)
    if repeats and len(biomass or indices.usual_columns(headings)) > 1 and (names := _names_above(header, catches)):
        return _Stocks(names, headings, is_inferred=True)
    # Catches that pair off with indices are more likely one stock's fleets.
    if len(catches) > 1 and not table.catch and (names := _names_in_headings(headings, biomass, catches)):
        return _Stocks(names, [split_heading(heading)[1] for heading in headings], is_inferred=True)
    return None


def _columns_by_year(stocks: _Stocks, years: Sequence[int]) -> dict[int, list[int]]:
    """Each series takes the nearest column of years on its left, since each stock may have its own."""
    found: dict[int, list[int]] = {}
    for column, (name, heading) in enumerate(zip(stocks.names, stocks.headings, strict=True)):
        if name and column not in years and cells.as_text(heading) and not headers.label_of(heading):
            year = max((year for year in years if year < column), default=years[0])
            found.setdefault(year, []).append(column)
    return found


def read(header: grid.Header, table: TableSource) -> Records | None:
    """The stocks under this header, or None if they are not side by side."""
    headings, width = header.headings, len(header.headings)
    catches = roles.catch_candidates(headings, table)
    years = headers.candidate_columns(headings, "year", table.year)
    if not years and is_labelled_header(headings):
        years = [column for column, heading in enumerate(headings) if not cells.as_text(heading)][:1]
    if not (years and catches) or table.stock_column or headers.candidate_columns(headings, "stock"):
        return None
    first_series = min([*catches, *roles.biomass_candidates(headings, table), *indices.usual_columns(headings)])
    above = _label_rows(header.rows_above(), width, first_series)
    stocks = _find_stocks(header, above, catches, table)
    if stocks is None:
        return None

    series, notes = [], []
    if stocks.is_inferred:
        notes.append(f"{headers.quote_all([stocks.names[at] for at in catches])} are read as separate stocks.")
    columns_by_year = _columns_by_year(stocks, years)
    used = [*years, *(column for columns in columns_by_year.values() for column in columns)]
    for year, columns in columns_by_year.items():
        body = grid.read_body(header, year, columns)
        grid.check_widths(body.rows, width)
        notes += body.notes + grid.unused_notes(header, body.rows, used)
        below = _label_rows(body.labels, width, first_series)
        if body.labels and not below:  # The first row under the header may give units without saying so.
            below["unit"] = [cells.label(cell_at(body.labels[0][1], column)) for column in range(width)]
        label_rows = below | above | {"stock": stocks.names}
        for column in columns:
            rows = [(place, row) for place, row in body.rows if not cells.is_blank(cell_at(row, column))]
            found = grid.column_down(header.sheet, rows, stocks.headings[column], year, column)
            series.append(labelled.Labelled({label: texts[column] for label, texts in label_rows.items()}, found))
    return labelled.gather(series, table, list(dict.fromkeys(notes)))
