"""A column's numbers by year, checked."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import cells
from jaxpomdp.formats.stocks.headers import QUOTED_LENGTH
from jaxpomdp.formats.stocks.records import Column
from jaxpomdp.formats.stocks.years import read_years

Values = dict[int, float]  # By year, with NaN for what is unknown.

MAX_CV = 2  # A larger coefficient of variation is more likely a percentage without its sign.
MAX_LOG_SE = 3  # A larger standard error, a factor of 20, is more likely in the index's own units.
_MISSING_CODES = (-9, -99, -999, -9999, -99999)  # As survey databases and assessment programs mark a gap.


def known(values: Values) -> Values:
    """Without the years in which nothing is."""
    return {year: value for year, value in values.items() if not math.isnan(value)}


def placed_text(columns: Iterable[Column]) -> Iterable[tuple[str, Any]]:
    """The cells from which a decimal mark can be inferred, each after its place."""
    for column in columns:
        for position, cell in enumerate(() if column.decimal_mark else column.cells):
            if isinstance(cell, str) and cell:
                yield column.place(position), cells.clean(cell)


class ValueReader:
    """Reads columns that share a decimal mark, and keeps notes and a record of which it has read."""

    def __init__(self, decimal_mark: str) -> None:
        self.decimal_mark = decimal_mark
        self.notes: list[str] = []
        self._places_read: set[Callable[[int], str]] = set()  # A column keeps its `place` when it is renamed.

    def has_read(self, column: Column) -> bool:
        """Whether a column's values have been taken."""
        return column.place in self._places_read

    def set_aside(self, column: Column) -> None:
        """Count a column as read, since another has taken over its values."""
        self._places_read.add(column.place)

    def glance(self, column: Column) -> Values:
        """Whatever numbers a column holds, unchecked. That does not count as reading it."""
        years = (cells.parse_year(cells.clean(year)) for year in column.years)
        numbers = (cells.parse_number(cells.clean(cell), self._mark(column)) for cell in column.cells)
        pairs = zip(years, numbers, strict=True)
        return {year: value for year, value in pairs if year is not None and value is not None and math.isfinite(value)}

    def biomass(self, column: Column) -> Values:
        """A stock's size."""
        return self._read(column, "biomass", "a number, zero or more", self._amount)

    def catch(self, column: Column, name: str = "catch") -> Values:
        """A catch, or a part of one, in each whole year."""
        return self._read(column, name, "a number, zero or more", self._amount, is_catch=True)

    def index(self, column: Column) -> Values:
        """A relative index, which may be a percentage."""
        return self._read(column, column.heading, "a number, zero or more", self._up_to(math.inf), has_codes=True)

    def cv(self, column: Column, of_index: bool = False) -> Values:
        """Coefficients of variation, as shares."""

        def share(cell: Any, value: float) -> float | None:
            in_percent = "%" in column.heading and not str(cell).endswith("%")
            return self._up_to(MAX_CV)(cell, value / 100 if in_percent else value)

        expected = f"a share from 0 to {MAX_CV}, such as 0.2 or 20%"
        return self._read(column, column.heading, expected, share, has_codes=of_index)

    def log_se(self, column: Column) -> Values:
        """Standard errors of a log index."""
        expected = f"a standard error on the log scale, from 0 to {MAX_LOG_SE}, such as 0.2"
        expected += " (--sd takes one in the series' own units)"
        return self._read(column, column.heading, expected, self._up_to(MAX_LOG_SE), has_codes=True)

    def timing(self, column: Column) -> Values:
        """Shares of the year."""
        expected = "the share of the year gone at the survey, from 0 to 1, such as 0.5 for 1 July"
        return self._read(column, column.heading, expected, self._up_to(1), has_codes=True)

    def _mark(self, column: Column) -> str:
        return column.decimal_mark or self.decimal_mark

    @staticmethod
    def _amount(cell: Any, value: float) -> float | None:
        return None if value < 0 or str(cell).endswith("%") else value

    @staticmethod
    def _up_to(largest: float) -> Callable[[Any, float], float | None]:
        return lambda _, value: None if value < 0 or value > largest else value

    def _read(
        self,
        column: Column,
        name: str,
        expected: str,
        accept: Callable[[Any, float], float | None],
        has_codes: bool = False,
        is_catch: bool = False,
    ) -> Values:
        """`accept` takes a cell and its number, and gives the value, or None if it is not what is `expected`."""
        self._places_read.add(column.place)
        positions, notes = read_years(column, is_catch)
        self.notes += notes
        values = {}
        for year, position in positions.items():
            written = column.cells[position]
            cell = cells.clean(written)
            number = cells.parse_number(cell, self._mark(column))
            if has_codes and number in _MISSING_CODES:
                self.notes.append(f"{number:g} in {column.heading!r} is read as a code for a missing value.")
                number = math.nan
            value = None if number is None or math.isinf(number) else accept(cell, number)
            if value is None:
                remedy = f"it must be {expected}, or blank if unknown"
                if str(written).startswith("="):
                    remedy = "the formula has no stored value, so open the file in a spreadsheet and save it again"
                raise InputError(f"{column.place(position)}: {name} is {str(written)[:QUOTED_LENGTH]!r}; {remedy}")
            values[year] = value
        return values
