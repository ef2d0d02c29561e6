"""JABBA's three tables: catches, indices, and the indices' standard errors on the log scale.

Each has the years in its first column, and then a column for each fleet or index, under any heading.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import cells, headers, indices, roles
from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.layouts import grid
from jaxpomdp.formats.stocks.records import CatchKind, Column, Record, Records


class Table(NamedTuple):
    """One of the three."""

    columns: list[Column]
    notes: list[str]
    delimiter: str

    @property
    def headings(self) -> list[str]:
        return [column.heading for column in self.columns]


def score(row: list[Any]) -> int:
    """Complete for a row that starts with a heading for the years. Failing that, any row of headings will do."""
    filled = [cell for cell in row if cells.as_text(cell)]
    if len(filled) < 2 or cells.is_number(cells.clean(filled[0])):
        return 0
    return grid.COMPLETE if headers.has_usual_name(filled[0], "year") else 1


def has_only_fleets(headings: Sequence[Any], table: TableSource) -> bool:
    """Whether the main table is JABBA's table of catches, rather than an ordinary one that gains more indices."""
    if table.biomass or table.stock_column or headers.candidate_columns(headings, "stock"):
        return False
    return not (
        table.effort or table.companions or roles.biomass_candidates(headings, table) or indices.usual_columns(headings)
    )


def read_table(header: grid.Header, table: TableSource, prefix: str = "") -> Table:
    """The columns beside the years. `prefix` names the file in each place."""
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
    return Table(columns, [prefix + note for note in body.notes], header.sheet.delimiter)


def read_catches(header: grid.Header, table: TableSource) -> Records:
    """The one stock of a table of fleets, as yet without indices."""
    found = read_table(header, table)
    if missing := roles.missing_choices(found.headings, table):
        raise headers.no_column_error(header.headings, missing)
    columns = [column for column in found.columns if not headers.is_text_heading(column.heading)]
    if table.catch:
        catch = [found.columns[at] for at in roles.catch_candidates(found.headings, table)]
    elif not (catch := [column for column in columns if not headers.is_no_catch(column.heading)]):
        raise headers.no_column_error(header.headings, [("catch", None)])
    others = [column for column in found.columns if column not in catch and cells.has_numbers(column.cells)]
    kind: CatchKind = "fleets" if not table.catch else "parts" if len(catch) > 1 else "alternatives"
    record = Record({}, catch=catch, catch_kind=kind, others=others)
    return Records({table.default_stock_name: [record]}, found.notes)
