"""Telling which layout a table has."""

import dataclasses
import functools
from typing import Any

from jaxpomdp.formats.stocks import cells, headers, indices, roles
from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.layouts import across, grid, jabba, long, ram, side_by_side, spict, stacked
from jaxpomdp.formats.stocks.records import Records
from jaxpomdp.formats.stocks.sheets import Sheet

_MAX_SCORED_COLUMNS = 500  # This bounds the time spent on rows that turn out not to be the header.


def _score(row: list[Any], table: TableSource) -> int:
    """For how many of year, stock size and catch a row has a column; and one more if all, with a biomass."""
    named = (table.year, table.biomass, table.catch, *table.index_headings)
    texts = [str(cell).strip() for cell in row[:_MAX_SCORED_COLUMNS]]
    headings = [text if text in named or not cells.is_number(text) else "" for text in texts]
    biomass = roles.biomass_candidates(headings, table)
    chosen = [column for heading in table.index_headings for column in indices.chosen_columns(headings, heading)]
    is_labelled = side_by_side.is_labelled_header(headings)  # Then the years need no heading.
    by_role = [
        headers.candidate_columns(headings, "year", table.year) or ([0] if is_labelled else []),
        biomass or chosen or indices.explicit_columns(headings) or indices.usual_columns(headings),
        roles.catch_candidates(headings, table),
    ]
    # A title that mentions all three in one cell counts once.
    count = min(sum(map(bool, by_role)), len({column for columns in by_role for column in columns}))
    return count + (count == grid.COMPLETE and bool(biomass))


def _read_main(table: TableSource) -> tuple[Records, Sheet]:
    workbook = grid.open_sheets(table.source, table.encoding)
    has_ram_view = any(sheet.name == ram.VALUES_SHEET for sheet in workbook)
    sheets = grid.only_sheet(workbook, ram.VALUES_SHEET if table.sheet is None and has_ram_view else table.sheet)
    header = grid.check_found(grid.find_header(sheets, functools.partial(_score, table=table)))

    # Split at its spaces, a sentence can pass for a header, so there too the other layouts are tried first.
    if header.score < grid.COMPLETE or header.sheet.delimiter == " ":
        for score, read in ((spict.score, spict.read), (stacked.score, stacked.read), (across.score, across.read)):
            other = grid.find_header(sheets, score)
            if other.score >= grid.COMPLETE and (found := read(other, table)) is not None:
                return found, other.sheet
    if table.index_file is not None and header.score < grid.COMPLETE:
        fleets = grid.find_header(sheets, jabba.score)
        if jabba.has_only_fleets(fleets.headings, table):
            return jabba.read_catches(fleets, table), fleets.sheet
    found = side_by_side.read(header, table) or long.read(header, table, ram.read_units(workbook))
    return found, header.sheet


def find_records(table: TableSource) -> tuple[Records, Sheet]:
    """Every stock of a table, and the sheet that they are in."""
    if table.index_file is None:
        return _read_main(table)
    found, sheet = _read_main(dataclasses.replace(table, index=None))  # `--index` then chooses in the other file.
    return jabba.add_indices(found, table.index_file, table), sheet
