"""JABBA's three tables: catches, indices, and the indices' standard errors on the log scale.

Each has the years in its first column, and then a column for each fleet or index, under any heading.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import cells, headers, indices, roles
from jaxpomdp.formats.stocks.layout import File, TableSource
from jaxpomdp.formats.stocks.layouts import grid
from jaxpomdp.formats.stocks.records import Column, Index, Record, Records
from jaxpomdp.formats.stocks.values import ValueReader, Values, placed_text, read_years

_TOTALS = ("catch", "catches", "total", "total catch", "sum", "all")  # Beside fleets, such a column is their sum.


class _Table(NamedTuple):
    """One of the three."""

    columns: list[Column]
    decimal_mark: str
    notes: list[str]


def score(row: list[Any]) -> int:
    """Complete for a row that starts with a heading for the years. Failing that, any row of headings will do."""
    filled = [cell for cell in row if cells.as_text(cell)]
    if len(filled) < 2 or cells.is_number(cells.clean(filled[0])):
        return 0
    return grid.COMPLETE if headers.has_usual_name(filled[0], "year") else 1


def has_only_fleets(headings: Sequence[Any], table: TableSource) -> bool:
    """Whether the main table is JABBA's table of catches, rather than an ordinary one that gains more indices."""
    if table.catch or table.biomass or headers.candidate_columns(headings, "stock"):
        return False
    return not (roles.biomass_candidates(headings, table) or indices.usual_columns(headings))


def _read_table(header: grid.Header, table: TableSource, prefix: str = "") -> _Table:
    """`prefix` names the file in each place."""
    headed = [column for column, heading in enumerate(header.headings) if cells.as_text(heading)]
    chosen = headers.candidate_columns(header.headings, "year", table.year) if table.year else []
    if header.score < 1:
        raise InputError("the table needs a row of headings: the year's, and then one for each fleet or index")
    year = chosen[0] if chosen else headed[0]  # R writes row names before it, with no heading.
    positions = [column for column in headed if column != year]
    body = grid.read_body(header, year, positions)
    grid.check_widths(body.rows, headed[-1] + 1)
    for column in set(range(year, headed[-1])) - set(headed):
        if any(not cells.is_blank(grid.cell_at(row, column)) for _, row in body.rows):
            raise InputError(f"column {column + 1} has values but no heading; give it one")
    rows = [(prefix + place, row) for place, row in body.rows]
    columns = [grid.column_down(header.sheet, rows, header.headings[at], year, at) for at in positions]
    if table.decimal:
        return _Table(columns, table.decimal, [prefix + note for note in body.notes])
    mark, note = cells.infer_decimal_mark(placed_text(columns), header.sheet.delimiter)
    return _Table(columns, mark, [*(prefix + note for note in body.notes), *filter(None, [note])])


def _as_column(like: Column, heading: str, values: Values) -> Column:
    """Numbers that are already read, and so no longer depend on their own file's decimal mark."""
    return like._replace(heading=heading, cells=["" if math.isnan(value) else value for value in values.values()])


def _spans(years: Sequence[int]) -> str:
    """As in "1950–1955, 1960"."""
    firsts = [year for year in sorted(years) if year - 1 not in years]
    lasts = [year for year in sorted(years) if year + 1 not in years]
    return ", ".join(str(a) if a == b else f"{a}–{b}" for a, b in zip(firsts, lasts, strict=True))


def _sum_fleets(fleets: Sequence[Column], reader: ValueReader) -> Column:
    """A fleet catches nothing before its first record or after its last. A gap between them leaves the sum unknown."""
    if len({fleet.unit for fleet in fleets} - {None}) > 1:
        listed = headers.quote_all([fleet.heading for fleet in fleets])
        raise InputError(f"the fleets {listed} are in different units; put them in one, or choose one with --catch")
    reader.notes.append(f"The catch is the sum of {headers.quote_all([fleet.heading for fleet in fleets])}.")
    totals = dict.fromkeys(read_years(fleets[0]), 0.0)
    for fleet in fleets:
        values = reader.amounts(fleet, fleet.heading)
        known = [year for year, value in values.items() if not math.isnan(value)]
        idle = [year for year in values if not known or not min(known) <= year <= max(known)]
        gaps = [year for year in values if year not in known and year not in idle]
        if idle:
            reader.notes.append(f"{fleet.heading!r} is blank in {_spans(idle)}, and is taken to have caught nothing.")
        if gaps:
            reader.notes.append(
                f"{fleet.heading!r} has a gap in {_spans(gaps)}, so the catch is unknown; write 0 if it did not fish."
            )
        totals = {year: total + (0.0 if year in idle else values[year]) for year, total in totals.items()}
    return _as_column(fleets[0], "catch", totals)


def read_catches(header: grid.Header, table: TableSource) -> Records:
    """The one stock of a table of fleets, as yet without indices."""
    fleets, mark, notes = _read_table(header, table)
    reader = ValueReader(mark)
    totals = [fleet for fleet in fleets if headers.parse_heading(fleet.heading).name in _TOTALS]
    if len(totals) > 1:
        raise headers.several_columns_error([total.heading for total in totals], "catch")
    if totals and len(fleets) > 1:
        notes.append(f"{totals[0].heading!r} is taken as the whole catch, so the other columns are not added to it.")
    catch = (totals or fleets)[0] if totals or len(fleets) == 1 else _sum_fleets(fleets, reader)
    return Records({table.default_stock_name: [Record({}, catch=[catch])]}, notes + reader.notes, decimal_mark=mark)


def _open(file: File, option: str, table: TableSource) -> _Table:
    name = option if isinstance(file, pd.DataFrame) else Path(file).name
    try:
        header = grid.find_header(grid.open_sheets(file, table.encoding), score)
        return _read_table(header, table, prefix=f"{name}, ")
    except InputError as error:
        raise InputError(f"{option}: {error}") from error


def _read_errors(file: File, series: Sequence[Column], table: TableSource) -> tuple[list[Column], list[str]]:
    """A column of errors for each index, by position."""
    errors, mark, notes = _open(file, "--se-file", table)
    listed = [headers.quote_all([column.heading for column in columns]) for columns in (errors, series)]
    if len(errors) != len(series):
        raise InputError(
            f"--se-file has the columns {listed[0]}, but --index-file has {listed[1]}; "
            "they are matched by position, so give one for each index"
        )
    if any(index.heading.casefold() not in se.heading.casefold() for index, se in zip(series, errors, strict=True)):
        notes.append(f"The errors {listed[0]} are matched by position, not by name, to the indices {listed[1]}.")
    if lacking := set(read_years(series[0])) - set(read_years(errors[0])):
        notes.append(f"--se-file has no errors for {_spans(list(lacking))}.")
    reader = ValueReader(mark)
    return [_as_column(se, se.heading, reader.log_se(se)) for se in errors], notes + reader.notes


def add_indices(found: Records, file: File, table: TableSource) -> Records:
    """Give a table's one stock the indices of `--index-file`, with the errors of any `--se-file`."""
    if len(found.by_stock) > 1:
        raise InputError(
            f"--index-file holds one stock's indices, but the table has {headers.quote_all(list(found.by_stock))}; "
            "put the indices in the table, as columns headed index_NAME"
        )
    series, mark, notes = _open(file, "--index-file", table)
    companions: list[dict[str, Column]] = [{} for _ in series]
    if table.se_file is not None:
        errors, error_notes = _read_errors(table.se_file, series, table)
        companions, notes = [{"se": se} for se in errors], notes + error_notes
    headings = [column.heading for column in series]
    if inline := [heading for heading in headings if indices.is_companion(heading)]:
        raise InputError(f"--index-file has {headers.quote_all(inline)} among its indices; give errors in --se-file")

    wanted = set(range(len(series)) if not table.index_headings else [])
    for heading in table.index_headings:
        if not (columns := indices.chosen_columns(headings, heading)):
            raise headers.no_column_error(headings, "index", heading)
        wanted.update(columns)
    reader = ValueReader(mark)
    added = [
        Index(indices.name_of(column.heading), _as_column(column, column.heading, reader.index(column)), companions[at])
        for at, column in enumerate(series)
        if at in wanted
    ]

    ((name, records),) = found.by_stock.items()
    catch_years = {year for record in records for catch in record.catch for year in catch.filled_years()}
    if catch_years and catch_years.isdisjoint(read_years(series[0])):
        raise InputError("--index-file has no year in common with the catches; put the years in its first column")
    extended = [record._replace(indices=[*record.indices, *added]) for record in records]
    return found._replace(by_stock={name: extended}, notes=[*found.notes, *notes, *reader.notes])
