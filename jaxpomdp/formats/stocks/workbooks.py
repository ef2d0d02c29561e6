"""A workbook's sheets.

Calamine reads the values, since it is fast and takes every kind of workbook. But it gives an error such as #DIV/0!, or
a formula that was never worked out, as a blank, which would pass for a missing value. openpyxl finds those in an .xlsx.
"""

import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import openpyxl
from openpyxl.utils import get_column_letter
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks.sheets import ZIP_SIGNATURE, Row, Sheet, check_row_count, without_blanks

_MAX_UNPACKED_BYTES = 2 * 10**9  # The limit in `docs/formats.md`.
# In a worksheet's XML, r="7" is the number of a row and r="B7" the address of a cell.
_FAR_ROW = re.compile(rb' r="[1-9]\d{5,}"')
_FAR_COLUMN = re.compile(rb' r="([A-Z]{3}|[D-Z][A-Z])\d')
_DAMAGE = (CalamineError, zipfile.BadZipFile, OSError, EOFError)

Errors = dict[int, str]  # What a row's faulty cells show, by their columns counted from zero.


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


class _Workbook:
    """Loads each sheet when it is first used, and looks for errors only as far down as it is read."""

    def __init__(self, content: bytes) -> None:
        self.content = content
        self.values = CalamineWorkbook.from_filelike(io.BytesIO(content))
        self.load_sheet = functools.cache(self._load_sheet)
        self.load_cells = functools.cache(self._load_cells)
        self.errors = {name: self._find_errors(name) for name in self.values.sheet_names}
        self.unchecked: set[str] = set()  # The sheets whose errors cannot be found.

    def _load_sheet(self, name: str) -> CalamineSheet:
        try:
            sheet = self.values.get_sheet_by_name(name)
        except _DAMAGE as error:
            raise InputError(f"the sheet {name!r} is damaged ({error}); save the workbook again") from error
        check_row_count(sheet.height)
        return sheet

    def _load_cells(self, shows_formulas: bool) -> openpyxl.Workbook:
        return openpyxl.load_workbook(
            io.BytesIO(self.content), read_only=True, data_only=not shows_formulas, keep_links=False
        )

    def _cell_rows(self, name: str, shows_formulas: bool) -> Iterator[Any]:
        sheet: Any = self.load_cells(shows_formulas)[name]
        sheet.reset_dimensions()  # Some programs misstate a sheet's size.
        yield from sheet.iter_rows()

    def _find_errors(self, name: str) -> Iterator[Errors]:
        """For each row from the first. The formulas' stored values take a second pass, so are read only if needed."""
        stored_rows = enumerate(self._cell_rows(name, shows_formulas=False))
        try:
            for number, row in enumerate(self._cell_rows(name, shows_formulas=True)):
                errors = {at: cell.value or "#VALUE!" for at, cell in enumerate(row) if cell.data_type == "e"}
                if formulas := [at for at, cell in enumerate(row) if cell.data_type == "f"]:
                    stored = next(cells for stored_number, cells in stored_rows if stored_number == number)
                    for at in formulas:
                        if stored[at].data_type == "e":
                            errors[at] = stored[at].value or "#VALUE!"
                        elif stored[at].value is None and stored[at].data_type == "n":  # Empty text is a value.
                            errors[at] = getattr(row[at].value, "text", None) or str(row[at].value)
                yield errors
        except Exception:  # openpyxl has no one exception for a workbook that is not its kind.
            self.unchecked.add(name)

    def first_column(self, name: str) -> int:
        """Rows come without the blank columns on their left."""
        return (self.load_sheet(name).start or (0, 0))[1]

    def rows(self, name: str) -> Iterator[Row]:
        """A sheet's rows, with each error written into its cell as a CSV export would have it."""
        sheet, first = self.load_sheet(name), self.first_column(name)
        self.errors[name], error_rows = itertools.tee(self.errors[name])  # Later passes reuse what this one finds.
        value_rows = sheet.iter_rows() if sheet.height else ()
        for number, (values, errors) in enumerate(itertools.zip_longest(value_rows, _quietly(error_rows)), 1):
            cells = values or []
            if errors:
                padded = cells + [""] * (max(errors) + 1 - first - len(cells))
                cells = [errors.get(first + at, cell) for at, cell in enumerate(padded)]
            yield f"row {number}", cells

    def sheet(self, name: str) -> Sheet:
        """The sheet of this name."""
        return Sheet(
            lambda: without_blanks(self.rows(name)),
            name=name,
            column_letters=lambda column: get_column_letter(self.first_column(name) + column + 1),
            hides_errors=lambda: name in self.unchecked,
        )


def _quietly(rows: Iterator[Errors]) -> Iterator[Errors]:
    """openpyxl warns of styles and extensions that it would lose in saving, which is nothing to a reader."""
    while True:
        with warnings.catch_warnings(action="ignore"):
            row = next(rows, None)
        if row is None:
            return
        yield row


def open_sheets(content: bytes) -> list[Sheet]:
    """Every sheet of a workbook."""
    try:
        if content.startswith(ZIP_SIGNATURE):
            _check_extent(content)
        workbook = _Workbook(content)
    except _DAMAGE as error:
        raise InputError(
            f"the workbook is damaged, protected or of an unknown kind ({error}); save it again"
        ) from error
    return [workbook.sheet(name) for name in workbook.values.sheet_names]
