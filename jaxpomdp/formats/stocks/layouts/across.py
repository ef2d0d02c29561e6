"""Years across the columns, and a row for each series.

A DLMtool data file has one column of headings, with the stock's name and single values such as M in rows of their own.
Other tables have further columns before the years, for the stock or the unit.
"""

import itertools
from collections.abc import Sequence
from typing import Any

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import cells, headers, roles
from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.layouts import grid, labelled
from jaxpomdp.formats.stocks.layouts.grid import cell_at
from jaxpomdp.formats.stocks.records import Column, Records
from jaxpomdp.formats.stocks.sheets import Sheet

_MIN_YEARS = 3


def _without_prefix(cell: Any) -> Any:
    """R puts an X before a heading that is a number."""
    return cell.removeprefix("X") if isinstance(cell, str) else cell


def _parse_year(cell: Any) -> int | None:
    return cells.parse_year(cells.clean(_without_prefix(cell)))


def _year_columns(row: Sequence[Any]) -> range:
    """Where a row holds years in order, after its labels and before any total; empty if it does not."""
    start = next((column for column, cell in enumerate(row) if _parse_year(cell) is not None), 0)
    years = list(itertools.takewhile(lambda year: year is not None, map(_parse_year, row[start:])))
    if start == 0 or len(years) < _MIN_YEARS:
        return range(0)
    if not any(headers.has_usual_name(cell, "year") for cell in row[:start]):
        # Unless a row is headed "Year", other numbers are taken for data.
        is_series = any(headers.candidate_columns(row[:start], role) for role in ("catch", "biomass"))
        is_titled = all(not cells.as_text(cell) or headers.label_of(cell) for cell in row[:start])
        steps = {(after or 0) - (before or 0) for before, after in itertools.pairwise(years)}
        in_order = steps in ({1}, {-1}) or (is_titled and min(steps) > 0)
        if is_series or not in_order or not all(year in cells.CALENDAR_YEARS for year in years):
            return range(0)
    end = max(column for column, cell in enumerate(row) if _parse_year(cell) is not None) + 1
    return range(start, end)


def score(row: list[Any]) -> int:
    """Complete for a row of years."""
    return grid.COMPLETE if _year_columns(row) else 0


def _series(sheet: Sheet, place: str, row: list[Any], heading: str, year_row: Sequence[Any], span: range) -> Column:
    """Any cells past the years are kept, to be reported, unless they lie under a heading such as "Total"."""
    beyond = [column for column in range(span.stop, len(row)) if not cells.as_text(cell_at(year_row, column))]
    columns = [column for column in (*span, *beyond) if not cells.is_blank(cell_at(row, column))]
    written = [row[column] for column in columns]
    if columns == [span.start] and len(span) > 1:  # A single value: an error for every year, or else no series.
        columns = list(span) if headers.parse_heading(heading).name.partition(" ")[0] in ("cv", "se") else []
        written *= len(columns)
    years = [_without_prefix(cell_at(year_row, column)) for column in columns]
    return Column(heading, years, written, lambda position: sheet.locate(place, columns[position], names_column=True))


def read(header: grid.Header, table: TableSource) -> Records | None:
    """The stocks of a sheet whose header is a row of years, or None if it proves to be no such sheet."""
    year_row, span = header.headings, _year_columns(header.headings)
    rows = list(header.rows_below())
    label_columns = headers.label_columns(year_row[: span.start])
    texts = {column: [cell_at(row, column) for _, row in rows] for column in range(span.start)}
    with_catch = [column for column, headings in texts.items() if roles.catch_candidates(headings, table)]
    heading_column = label_columns.get("variable", with_catch[0] if with_catch else None)
    if heading_column is None:
        if not any(headers.has_usual_name(cell, "year") for cell in year_row[: span.start]):
            return None
        raise InputError(
            "the years run across the columns, but no row is headed as the catch among "
            f"{headers.quote_all(texts[span.start - 1])}; name one with --catch"
        )
    unlabelled = [column for column in range(heading_column) if column not in label_columns.values()]
    if unlabelled and not table.stock_column and not {"stock", "species"} & label_columns.keys():
        label_columns["stock"] = unlabelled[0]

    stock = grid.stock_columns(year_row[: span.start], table)

    series, unused = [], list(year_row[span.stop :])
    labels: dict[str, str] = {}
    for position, (place, row) in enumerate(header.sheet.rows()):
        heading = cells.as_text(cell_at(row, heading_column))
        is_name = span.start == 1 and headers.label_of(heading) in ("stock", "species")
        if position == header.position or (position > header.position and row[: span.start] == year_row[: span.start]):
            year_row, span = (row, years) if (years := _year_columns(row)) else (year_row, span)
        elif is_name and headers.compact(heading) != "species":  # It heads a stock's block of rows.
            labels["stock"] = cells.label(cell_at(row, 1))
        elif position > header.position and heading and not grid.is_comment(row):
            for label, column in label_columns.items():
                text = cells.label(cell_at(row, column))
                labels[label] = text or (labels.get(label, "") if label in ("stock", "species") else "")
            if name := grid.joined(row, stock):
                labels["stock"] = name
            found = _series(header.sheet, place, row, heading, year_row, span)
            if found.cells or span.start > 1 or roles.catch_candidates([heading], table):
                series.append(labelled.Labelled(dict(labels), found))
            if not found.cells and cells.has_numbers(row[span.start :]):
                unused.append(heading)
        elif position > header.position and cells.has_numbers(row[span.start :]):
            unused.append(place)
    listed = headers.quote_all(list(dict.fromkeys(unused)), most=None)
    return labelled.gather(series, table, [f"Not used: {listed}."] if listed else [])
