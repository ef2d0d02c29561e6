"""Rows of raw cells, from delimited text or a DataFrame. `workbooks` gives a workbook's."""

import csv
import functools
import io
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pandas as pd

from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import encoding_of
from jaxpomdp.formats.stocks.cells import holds_a_row, is_several_numbers

# The limits in `docs/formats.md`. They decide only what is refused.
MAX_BYTES = 200 * 10**6
_MAX_ROWS = 10**6

_DELIMITERS = ",;\t|"
_SNIFFED_CHARACTERS = 100_000  # A delimiter is tried only if it occurs among these.
_WORD = re.compile(r'"[^"]*"|[^ \t\n]+')
ZIP_SIGNATURE = b"PK\x03\x04"  # As of .xlsx and .ods.
_OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"  # As of .xls.

Row = tuple[str, list[Any]]  # Its place for a message, such as "line 7", and its cells.


class SpacedCells(list[str]):
    """The cells of a line that was split at its spaces, where a blank one leaves no trace."""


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


def without_blanks(rows: Iterator[Row]) -> Iterator[Row]:
    """The rows in which anything is written."""
    for place, cells in rows:
        if any(not isinstance(cell, str) or cell.strip() for cell in cells):
            yield place, cells


def check_row_count(count: int) -> None:
    """Refuse a table that is over the limit."""
    if count > _MAX_ROWS:
        raise InputError(f"the table has {count:,} rows; the limit is {_MAX_ROWS:,}")


def from_frame(frame: pd.DataFrame) -> Sheet:
    """A DataFrame's headings and rows. Named levels of its index count as columns, and missing values are blank."""
    check_row_count(len(frame))
    places = ["the header", *(f"row {label}" for label in frame.index)]
    named_levels = [name for name in frame.index.names if name is not None and name not in frame]
    if named_levels:
        frame = frame.reset_index(named_levels)
    cells = [list(frame.columns), *frame.astype(object).where(frame.notna(), "").to_numpy().tolist()]
    return Sheet(lambda: without_blanks(zip(places, cells, strict=True)))


def _has_unclosed_quote(cells: list[str]) -> bool:
    """The csv module takes all that follows an unclosed quotation mark for one cell, with its lines and delimiters."""
    return len(cells) == 1 and "\n" in cells[0] and any(delimiter in cells[0] for delimiter in _DELIMITERS)


def _is_spaced(line: str, delimiter: str) -> bool:
    """Whether a line's cells lie between spaces. A table typed by hand may have tabs on some lines and not others."""
    if " " not in line or delimiter not in (" ", "\t"):
        return False
    if "\t" in line.strip():
        return any(map(is_several_numbers, line.split("\t")))
    return delimiter == " " or holds_a_row(line)


def _split_lines(text: str, delimiter: str) -> Iterator[Row]:
    spaced: set[int] = set()

    def lines() -> Iterator[str]:
        for number, line in enumerate(io.StringIO(text, newline=None), 1):
            if _is_spaced(line, delimiter):
                spaced.add(number)
                line = "\t".join(_WORD.findall(line))
            yield line

    reader = csv.reader(lines(), delimiter=delimiter.replace(" ", "\t"), skipinitialspace=delimiter not in " \t")
    try:
        for cells in reader:
            if _has_unclosed_quote(cells):
                raise csv.Error("a quotation mark is never closed")
            yield f"line {reader.line_num}", SpacedCells(cells) if reader.line_num in spaced else cells
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num} cannot be read as CSV ({error}); check its quotation marks"
        ) from error


def _text_rows(text: str, delimiter: str) -> Iterator[Row]:
    return without_blanks(_split_lines(text, delimiter))


def from_text(content: bytes, encoding: str | None) -> list[Sheet]:
    """One reading of the text for each delimiter that it may have. The last is always by spaces."""
    content = content.removesuffix(b"\x1a")  # DOS's end-of-file mark.
    guessed = None if encoding else encoding_of(content)
    try:
        text = content.decode(encoding or str(guessed)).removeprefix("\ufeff").rstrip("\0")
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"the file cannot be read as {encoding or guessed!r} ({error}); choose another --encoding"
        ) from error
    if "\0" in text:
        raise InputError("the file is neither text nor a workbook; save it as CSV or Excel")
    check_row_count(max(text.count("\n"), text.count("\r")) - 1)

    delimiters = [delimiter for delimiter in _DELIMITERS if delimiter in text[:_SNIFFED_CHARACTERS]]
    return [
        Sheet(functools.partial(_text_rows, text, delimiter), delimiter, guessed == "cp1252")
        for delimiter in (*delimiters, " ")
    ]


def is_workbook(content: bytes) -> bool:
    """Whether the file begins as a zip archive or an old Office document does."""
    return content.startswith((ZIP_SIGNATURE, _OLD_OFFICE_SIGNATURE))
