"""Telling which layout a table has."""

import functools
import itertools
from typing import Any

from jaxpomdp.formats.stocks import cells, headers, indices, roles
from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.layouts import across, grid, jabba, long, ram, side_by_side, spict, stacked
from jaxpomdp.formats.stocks.layouts.index_file import IndexFile
from jaxpomdp.formats.stocks.records import Records
from jaxpomdp.formats.stocks.sheets import Sheet

_MAX_SCORED_COLUMNS = 500  # This bounds the time spent on rows that turn out not to be the header.


def _score(row: list[Any], table: TableSource) -> int:
    """For how many of year, stock size and catch a row has a column; and one more if all, with a biomass."""
    named = (table.year, table.biomass, *table.headings("catch"), *table.headings("index"))
    texts = [str(cell).strip() for cell in row[:_MAX_SCORED_COLUMNS]]
    headings = [text if text in named or not cells.is_number(text) else "" for text in texts]
    biomass = roles.biomass_candidates(headings, table)
    chosen = headers.all_chosen(headings, "index", table.headings("index"))
    effort = roles.effort_candidates(headings, table) if table.index_file is None else []
    is_labelled = side_by_side.is_labelled_header(headings)  # Then the years need no heading.
    by_role = [
        headers.candidate_columns(headings, "year", table.year) or ([0] if is_labelled else []),
        biomass or chosen or indices.explicit_columns(headings) or indices.usual_columns(headings) or effort,
        roles.catch_candidates(headings, table),
    ]
    # A title that mentions all three in one cell counts once.
    count = min(sum(map(bool, by_role)), len({column for columns in by_role for column in columns}))
    return count + (count == grid.COMPLETE and bool(biomass))


def _other_sheets_notes(sheets: list[Sheet], chosen: Sheet) -> list[str]:
    """On a workbook's sheets that hold rows of numbers and are not read."""

    def has_data(sheet: Sheet) -> bool:
        rows = itertools.islice(sheet.rows(), grid.MAX_HEADER_ROWS)
        return any(sum(map(cells.is_number, row)) > 1 for _, row in rows)

    unread = [sheet.name for sheet in sheets if sheet.name != chosen.name and has_data(sheet)]
    listed = headers.quote_all(unread, most=None)
    return [f"The sheet {chosen.name!r} is read, and not {listed}; --sheet chooses."] if unread else []


def _read_layout(sheets: list[Sheet], table: TableSource, ram_units: ram.Units) -> tuple[Records, Sheet]:
    header = grid.check_found(grid.find_header(sheets, functools.partial(_score, table=table)))
    is_stacked = bool(table.series_column or table.value_column)

    # Split at its spaces, a sentence can pass for a header, so there too the other layouts are tried first.
    if header.score < grid.COMPLETE or header.sheet.delimiter == " " or is_stacked:
        stacked_score = functools.partial(stacked.score, table=table)
        for score, read in ((spict.score, spict.read), (stacked_score, stacked.read), (across.score, across.read)):
            other = grid.find_header(sheets, score)
            if other.score >= grid.COMPLETE and (found := read(other, table)) is not None:
                return found, other.sheet
    if is_stacked:
        return stacked.read(header, table), header.sheet  # It names what is missing.
    if table.index_file is not None and header.score < grid.COMPLETE:
        fleets = grid.find_header(sheets, jabba.score)
        if jabba.has_only_fleets(fleets.headings, table):
            return jabba.read_catches(fleets, table), fleets.sheet
    return side_by_side.read(header, table) or long.read(header, table, ram_units), header.sheet


def _read_main(table: TableSource) -> tuple[Records, Sheet]:
    workbook = grid.open_sheets(table.source, table.encoding)
    has_ram_view = any(sheet.name == ram.VALUES_SHEET for sheet in workbook)
    sheets = grid.only_sheet(workbook, ram.VALUES_SHEET if table.sheet is None and has_ram_view else table.sheet)
    found, sheet = _read_layout(sheets, table, ram.read_units(workbook))
    return found._replace(notes=[*found.notes, *_other_sheets_notes(sheets, sheet)]), sheet


def find_records(table: TableSource) -> tuple[Records, Sheet]:
    """Every stock of a table, and the sheet that they are in."""
    if table.index_file is None:
        return _read_main(table)
    index_file = IndexFile(table.index_file, table)
    found, sheet = _read_main(index_file.other_options)
    return index_file.add_to(found), sheet
