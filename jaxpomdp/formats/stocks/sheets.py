"""Rows of raw cells, from delimited text, a workbook or a DataFrame."""

import csv
import functools
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pandas as pd

from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import decode
from jaxpomdp.formats.stocks import workbook_errors

# The limits in `docs/formats.md`. They decide only what is refused.
MAX_BYTES = 200 * 10**6
_MAX_UNPACKED_BYTES = 2 * 10**9
_MAX_ROWS = 10**6

_DELIMITERS = ",;\t|"
_SNIFFED_CHARACTERS = 100_000  # A delimiter is tried only if it occurs among these.
_ZIP_SIGNATURE = b"PK\x03\x04"  # As of .xlsx and .ods.
_OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"  # As of .xls.
# In a worksheet's XML, r="7" is the number of a row and r="B7" the address of a cell.
_FAR_ROW = re.compile(rb' r="[1-9]\d{5,}"')
_FAR_COLUMN = re.compile(rb' r="([A-Z]{3}|[D-Z][A-Z])\d')

Row = tuple[str, list[Any]]  # Its place for a message, such as "line 7", and its cells.


class Sheet(NamedTuple):
    """A source of rows that can be read more than once: for its header, and then for its data."""

    rows: Callable[[], Iterator[Row]]  # Each call yields the rows that are not blank, from the top.
    delimiter: str = ""  # Empty unless the source is text.
    guessed_encoding: bool = False  # Whether text that is not Unicode was taken for Windows-1252.
    name: str = ""  # Empty unless the source is a workbook, as are the next two.
    column_letters: Callable[[int], str] | None = None
    hides_errors: Callable[[], bool] = lambda: False  # Whether a cell such as #DIV/0! comes as a blank.

    def locate(self, place: str, column: int, names_column: bool = False) -> str:
        """Where a cell is, given its row's place. Outside a workbook, its heading usually shows the column."""
        if self.column_letters is not None:
            return f"{place} (cell {self.column_letters(column)}{place.rpartition(' ')[2]})"
        return f"{place}, column {column + 1}" if names_column else place


def _without_blanks(rows: Iterator[Row]) -> Iterator[Row]:
    for place, cells in rows:
        if any(not isinstance(cell, str) or cell.strip() for cell in cells):
            yield place, cells


def _check_row_count(count: int) -> None:
    if count > _MAX_ROWS:
        raise InputError(f"the table has {count:,} rows; the limit is {_MAX_ROWS:,}")


def from_frame(frame: pd.DataFrame) -> Sheet:
    """A DataFrame's headings and rows. Named levels of its index count as columns, and missing values are blank."""
    _check_row_count(len(frame))
    places = ["the header", *(f"row {label}" for label in frame.index)]
    named_levels = [name for name in frame.index.names if name is not None and name not in frame]
    if named_levels:
        frame = frame.reset_index(named_levels)
    cells = [list(frame.columns), *frame.astype(object).where(frame.notna(), "").to_numpy().tolist()]
    return Sheet(lambda: _without_blanks(zip(places, cells, strict=True)))


def _has_unclosed_quote(cells: list[str]) -> bool:
    """The csv module takes all that follows an unclosed quotation mark for one cell, with its lines and delimiters."""
    return len(cells) == 1 and "\n" in cells[0] and any(delimiter in cells[0] for delimiter in _DELIMITERS)


def _split_lines(text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        for cells in reader:
            if _has_unclosed_quote(cells):
                raise csv.Error("a quotation mark is never closed")
            yield f"line {reader.line_num}", cells
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num} cannot be read as CSV ({error}); check its quotation marks"
        ) from error


def _text_rows(text: str, delimiter: str) -> Iterator[Row]:
    return _without_blanks(_split_lines(text, delimiter))


def from_text(content: bytes, encoding: str | None) -> list[Sheet]:
    """One reading of the text for each delimiter that it may have. The last is always by spaces."""
    try:
        text = decode(content) if encoding is None else content.decode(encoding).removeprefix("\ufeff")
    except (LookupError, UnicodeError) as error:
        raise InputError(f"the file cannot be read as {encoding!r} ({error}); choose another --encoding") from error
    text = text.rstrip("\0\x1a")  # Padding, and DOS's end-of-file mark.
    if "\0" in text:
        raise InputError("the file is neither text nor a workbook; save it as CSV or Excel")
    _check_row_count(max(text.count("\n"), text.count("\r")) - 1)

    # UTF-16 shows by its zero bytes, and UTF-8 by encoding back to what the file holds.
    guessed_encoding = encoding is None and b"\0" not in content and not text.isascii() and text.encode() not in content
    delimiters = [delimiter for delimiter in _DELIMITERS if delimiter in text[:_SNIFFED_CHARACTERS]]
    return [
        Sheet(functools.partial(_text_rows, text, delimiter), delimiter, guessed_encoding)
        for delimiter in (*delimiters, " ")
    ]


def is_workbook(content: bytes) -> bool:
    """Whether the file begins as a zip archive or an old Office document does."""
    return content.startswith((_ZIP_SIGNATURE, _OLD_OFFICE_SIGNATURE))


def _check_extent(content: bytes) -> None:
    """A sheet is read into one rectangle, so a single far-off cell could take all the memory."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise InputError(f"the workbook unpacks to more than the limit of {_MAX_UNPACKED_BYTES // 10**6:,} MB")
        for name in archive.namelist():
            if "worksheets/" in name:
                xml = archive.read(name)
                if _FAR_ROW.search(xml) and _FAR_COLUMN.search(xml):
                    raise InputError("a sheet has cells beyond both row 100,000 and column CZ; delete the stray ones")


def _with_errors(rows: Iterator[list[Any]], errors: workbook_errors.ErrorCells, first_column: int) -> Iterator[Row]:
    """A sheet's rows, with each error written into its cell as a CSV export would have it."""
    number = -1
    for number, cells in enumerate(rows):
        yield f"row {number + 1}", _fill(cells, errors[number], first_column) if number in errors else cells
    for later in sorted(row for row in errors if row > number):
        yield f"row {later + 1}", _fill([], errors[later], first_column)


def _fill(cells: list[Any], errors: dict[int, str], first_column: int) -> list[Any]:
    width = max(len(cells), max(errors) + 1 - first_column)
    return [errors.get(first_column + at, cells[at] if at < len(cells) else "") for at in range(width)]


def from_workbook(content: bytes) -> list[Sheet]:
    """Every sheet. Each is loaded when it is first used."""
    from python_calamine import CalamineError, CalamineWorkbook

    damage_errors = (CalamineError, zipfile.BadZipFile, OSError, EOFError)
    try:
        if content.startswith(_ZIP_SIGNATURE):
            _check_extent(content)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
    except damage_errors as error:
        raise InputError(
            f"the workbook is damaged, protected or of an unknown kind ({error}); save it again"
        ) from error
    load_sheet = functools.cache(workbook.get_sheet_by_name)
    find_errors = functools.cache(functools.partial(workbook_errors.find, content))

    def first_column(name: str) -> int:
        """Rows come without the blank columns on their left."""
        return (load_sheet(name).start or (0, 0))[1]

    def sheet_rows(name: str) -> Iterator[Row]:
        try:
            sheet = load_sheet(name)
        except damage_errors as error:
            raise InputError(f"the sheet {name!r} is damaged ({error}); save the workbook again") from error
        _check_row_count(sheet.height)
        rows = sheet.iter_rows() if sheet.height else iter(())
        return _without_blanks(_with_errors(rows, find_errors(name) or {}, first_column(name)))

    def as_sheet(name: str) -> Sheet:
        return Sheet(
            lambda: sheet_rows(name),
            name=name,
            column_letters=lambda column: workbook_errors.column_letters(first_column(name) + column),
            hides_errors=lambda: find_errors(name) is None,
        )

    return [as_sheet(name) for name in workbook.sheet_names]
