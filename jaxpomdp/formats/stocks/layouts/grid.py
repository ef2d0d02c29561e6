"""Finding a table in a file: its sheet or delimiter, its header, and its rows of data."""

import itertools
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.formats.files import read_limited
from jaxpomdp.formats.stocks import cells, headers, sheets, years
from jaxpomdp.formats.stocks.layout import File, TableSource
from jaxpomdp.formats.stocks.records import Column
from jaxpomdp.formats.stocks.sheets import Row, Sheet

MAX_HEADER_ROWS = 200  # The header is sought among the first this many rows that are not blank.
_SUMMARY_LABEL = re.compile(r"(?i)(grand )?(totals?|sum|mean|average|avg|median|min|max)\b")

COMPLETE = 3  # The score of a row that has all that a header needs: a year, a stock size and a catch.
Score = Callable[[list[Any]], int]


class Header(NamedTuple):
    """The row of a sheet that looks most like its header."""

    sheet: Sheet
    position: int  # Among the rows that the sheet yields.
    headings: list[Any]
    score: int  # −1 if the sheet has no rows at all.

    def rows_above(self) -> list[Row]:
        """Titles, and any labels of the columns."""
        return list(itertools.islice(self.sheet.rows(), self.position))

    def rows_below(self) -> Iterator[Row]:
        """As written, so they may be shorter or longer than the header."""
        return itertools.islice(self.sheet.rows(), self.position + 1, None)


_NO_HEADER = Header(Sheet(lambda: iter(())), position=0, headings=[], score=-1)


def open_sheets(source: File, encoding: str | None) -> list[Sheet]:
    """A workbook's sheets, a text under each delimiter that it may have, or a DataFrame."""
    if isinstance(source, pd.DataFrame):
        return [sheets.from_frame(source)]
    content = read_limited(Path(source), sheets.MAX_BYTES)
    if not sheets.is_workbook(content):
        return sheets.from_text(content, encoding)
    from jaxpomdp.formats.stocks import workbooks  # Its libraries are slow to import.

    return workbooks.open_sheets(content)


def only_sheet(candidates: list[Sheet], name: str | None) -> list[Sheet]:
    """The workbook's sheet of this name, if one is given. Other sources have none to choose."""
    by_name = {sheet.name: sheet for sheet in candidates if sheet.name}
    if name is None or not by_name:
        return candidates
    check_choice("sheet", name, by_name)
    return [by_name[name]]


def _count_headings(row: Sequence[Any]) -> int:
    return sum(isinstance(cell, str) and not (cells.is_blank(cell) or cells.is_number(cell)) for cell in row)


def _header_in_sheet(sheet: Sheet, score: Score) -> Header:
    """The first row with the best score."""
    best = _NO_HEADER
    try:
        for position, (_, row) in enumerate(itertools.islice(sheet.rows(), MAX_HEADER_ROWS)):
            row_score = score(row)
            # Of rows that score alike and are no complete header, one with more headings beats a title.
            if (row_score, _count_headings(row)) > (best.score, _count_headings(best.headings)):
                best = Header(sheet, position, row, row_score)
            if row_score >= COMPLETE:
                break
    except InputError:
        if not sheet.delimiter:  # Text need not make sense under another delimiter than its own.
            raise
    return best


def find_header(candidates: Sequence[Sheet], score: Score) -> Header:
    """In the sheet, or under the delimiter, that gives the best score; for text, then the most columns."""
    found = [_header_in_sheet(sheet, score) for sheet in candidates]
    if candidates and candidates[-1].delimiter:
        *delimited, spaced = found
        best = max(delimited, key=lambda header: (header.score, len(header.headings)), default=spaced)
        # Spaces also part the words of a title, so they count only where nothing else gives two columns.
        best = spaced if best.score < 2 and spaced.score >= COMPLETE else best
    else:
        best = max(found, key=lambda header: header.score, default=_NO_HEADER)
        rivals = [header.sheet.name for header in found if header.score == best.score >= COMPLETE]
        if len(rivals) > 1:
            raise InputError(f"the sheets {headers.quote_all(rivals)} all hold stock tables; choose one with --sheet")
    return best


def check_found(header: Header) -> Header:
    """Refuse a source without rows."""
    if header.score < 0:
        raise InputError("the table is empty; it needs columns for year, catch, and biomass or an index")
    return header


def stock_columns(headings: Sequence[Any], table: TableSource) -> list[int]:
    """The columns that the user says name the stock."""
    for heading in table.headings("stock_column"):
        if not headers.chosen_columns(headings, "stock", heading):
            raise headers.no_column_error(headings, [("stock-column", heading)])
    return headers.all_chosen(headings, "stock", table.headings("stock_column"))


def joined(row: Sequence[Any], columns: Sequence[int]) -> str:
    """A name that is spread over these columns."""
    return " ".join(filter(None, (cells.as_text(cell_at(row, column)) for column in columns)))


def unused_notes(header: Header, rows: Sequence[Row], used: Collection[int]) -> list[str]:
    """On the columns of numbers that a layout has no place for."""
    columns = (
        column_down(header.sheet, rows, text, 0, at) for at, text in enumerate(header.headings) if at not in used
    )
    unused = [column.heading for column in columns if cells.has_numbers(column.cells)]
    return [f"Not used: {headers.quote_all(unused, most=None)}."] if unused else []


def cell_at(row: Sequence[Any], column: int) -> Any:
    """Blank beyond the row's end."""
    return row[column] if column < len(row) else ""


def column_down(sheet: Sheet, rows: Sequence[Row], heading: Any, year_column: int, column: int) -> Column:
    """A series that runs down these rows."""
    return Column(
        cells.as_text(heading) or f"column {sheet.column_letters(column) if sheet.column_letters else column + 1}",
        [cell_at(row, year_column) for _, row in rows],
        [cell_at(row, column) for _, row in rows],
        place=lambda position: sheet.locate(rows[position][0], column),
        year_place=lambda position: sheet.locate(rows[position][0], year_column),
    )


class Body(NamedTuple):
    """What lies under the header."""

    rows: list[Row]  # Those of data.
    labels: list[Row]  # Those above the data with no year and no amounts, which may give units.
    blanks: list[Row]  # The rest of those with no amounts.
    notes: list[str]  # On rows that hold numbers and were left out.


def is_comment(row: Sequence[Any]) -> bool:
    """Whether a row begins with #, other than as a spreadsheet's error does."""
    return str(row[0]).lstrip().startswith("#") and not cells.is_error(row[0])


def _is_comment_or_total(row: list[Any], year_column: int) -> bool:
    return is_comment(row) or any(_SUMMARY_LABEL.match(str(cell_at(row, at)).strip()) for at in (year_column, 0))


def width_fault(place: str, row: list[Any], width: int, counts_blanks: bool = False) -> str | None:
    """What is wrong with a row whose cells cannot be lined up with the header's, if they cannot."""
    if isinstance(row, sheets.SpacedCells) and len(row) < width:
        return f"{place} has {len(row)} values between spaces, but the header has {width}; write NA for any unknown one"
    if len(row) <= width:
        return None
    filled_width = max((column + 1 for column, cell in enumerate(row) if str(cell).strip()), default=0)
    count = len(row) if counts_blanks else filled_width
    if count <= width:
        return None
    return f"{place} has {count} cells, but the header has {width}; quote any number or text that holds a comma"


def check_widths(rows: Sequence[Row], width: int) -> None:
    """For layouts in which a row that is too long could harm any stock."""
    for place, row in rows:
        if fault := width_fault(place, row, width):
            raise InputError(fault)


def _check_split(place: str, row: list[Any]) -> None:
    """A row of data with other delimiters than the header's would pass for a remark."""
    if isinstance(row[0], str) and not is_comment(row) and cells.holds_a_row(row[0]):
        raise InputError(
            f"{place} has {row[0][: headers.QUOTED_LENGTH]!r} in one cell; separate its values as the header's are"
        )


def _with_remarks(header: Header, body: Body, year_column: int) -> Iterator[Row]:
    """The rows of data. A footnote or a comment that qualifies a row's year is written after it, in brackets."""
    comments = [column for column, heading in enumerate(header.headings) if headers.is_comment_heading(heading)]
    footnotes = [" ".join(map(cells.as_text, row)).strip() for _, row in body.blanks]
    footnotes = list(filter(years.qualifies_a_year, footnotes))
    for place, row in body.rows:
        marks = tuple(filter(None, map(cells.footnote_mark, row))) if footnotes else ()
        remarks = [*(cells.label(cell_at(row, at)) for at in comments), *(t for t in footnotes if t.startswith(marks))]
        remark = next(filter(years.qualifies_a_year, remarks), None)
        if remark and (year := cells.parse_year(cells.clean(cell_at(row, year_column)))):
            qualified = f"{year} ({cells.normalise(remark)[: headers.QUOTED_LENGTH]})"
            row = type(row)([*row[:year_column], qualified, *row[year_column + 1 :]])
        yield place, row


def read_body(header: Header, year_column: int, amount_columns: Sequence[int]) -> Body:
    """The rows of data, without comments, footnotes, totals and repeated headers.

    A row with amounts whose year cannot be read is kept, so that the reader reports it, unless it is plainly no data.
    """
    body = Body([], [], [], [])
    rows = body.rows
    rows_to_last_year = 0  # How many of `rows` there are, up to the last that has a year or an attempt at one.

    for place, row in header.rows_below():
        year_cell = cells.clean(cell_at(row, year_column))
        amounts = (cells.clean(cell_at(row, column)) for column in amount_columns)
        if cells.parse_year(year_cell) is not None:
            if any(amount is not None for amount in amounts):
                rows.append((place, row))
                rows_to_last_year = len(rows)
            else:
                body.blanks.append((place, row))
        elif not any(cells.is_number(amount) or cells.is_error(amount) for amount in amounts):
            _check_split(place, row)
            (body.blanks if rows else body.labels).append((place, row))
        elif _is_comment_or_total(row, year_column):
            body.notes.append(f"{place.capitalize()} is a comment or a total, so is left out.")
        else:
            rows.append((place, row))
            if str(year_cell or "")[:1].isdigit() or cells.is_error(year_cell):
                rows_to_last_year = len(rows)

    while 0 < rows_to_last_year < len(rows):
        place, row = rows.pop()
        body.notes.append(f"{place.capitalize()} has no year, so is left out as a footnote.")
        body.blanks.append((place, row))
    if not rows:
        raise InputError("the table has a header but no rows with a year and a number")
    return body._replace(rows=list(_with_remarks(header, body, year_column)))
