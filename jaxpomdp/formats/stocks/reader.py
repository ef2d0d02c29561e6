"""`read_stocks`: a row for each stock and year, with its biomass and catch."""

import math
import os
import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.formats.stocks import cells, headers, layout, ram
from jaxpomdp.formats.stocks.headers import QUOTED_LENGTH
from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.sheets import Row

Source = str | os.PathLike[str] | pd.DataFrame | TableSource

_MAX_YEARS = 2500  # Fitting pads a series to at most 2,560 years.
_MAX_CV = 2  # A larger coefficient of variation is more likely a percentage without its sign.


class Stock(NamedTuple):
    """What a table holds for one stock."""

    rows: pd.DataFrame | str  # Columns year, biomass, catch and perhaps cv, in order of year; or what is wrong.
    notes: list[str]  # How the rows were read.
    absent: bool = False  # The database has nothing usable for it, which is no fault of the file.


class _Columns(NamedTuple):
    """Which columns of a table play each role."""

    year: int
    biomass: list[int]  # Just one, except in the RAM Legacy database, where each stock takes its best.
    catch: list[int]  # Likewise.
    cv: int | None
    stock: int | None
    indices: dict[str, int]  # By their names in the result.


def _find_columns(headings: Sequence[Any], table: TableSource, is_ram: bool) -> _Columns:
    def amount_columns(role: str) -> list[int]:
        chosen = table.chosen_headings[role]
        if is_ram and not chosen:
            return ram.preferred_columns(headings, role)
        return [headers.find_column(headings, role, chosen)]

    year = headers.find_column(headings, "year", table.year)
    pattern = r"(index|se|cv|timing)(_.+)?"
    indices = {str(text): column for column, text in enumerate(headings) if re.fullmatch(pattern, str(text))}
    indices.pop("cv", None)
    has_biomass = is_ram or table.biomass or headers.candidate_columns(headings, "biomass", None)
    if table.index or not (has_biomass or any(name.startswith("index") for name in indices)):
        indices["index"] = headers.find_column(headings, "index", table.index)
    if not any(name.startswith("index") for name in indices):
        indices = {}
    biomass = [column for column in amount_columns("biomass") if column not in indices.values()] if has_biomass else []
    catch = amount_columns("catch")
    taken = [year, *biomass, *catch]
    if len(set(taken)) < len(taken):
        raise InputError(
            f"one column would serve twice among {headers.quote_all(headings)}; "
            "name them with --year, --biomass and --catch"
        )

    cv = [column for column in headers.candidate_columns(headings, "cv", None) if column not in taken]
    stock = [column for column in headers.candidate_columns(headings, "stock", None) if column not in taken]
    if len(cv) > 1:
        cv_headings = headers.quote_all([headings[column] for column in cv])
        raise InputError(f"the table has several cv columns, {cv_headings}; keep one")
    return _Columns(year, biomass, catch, cv[0] if cv else None, stock[0] if stock else None, indices)


class _TableReader:
    """Settles what holds for a whole table when it is made, and then reads the table's stocks."""

    def __init__(self, table: TableSource) -> None:
        self.table = table
        self.header, self.ram_units = layout.find_header(table)
        self.headings = self.header.headings
        self.is_ram = ram.is_values_view(self.headings)
        self.columns = _find_columns(self.headings, table, self.is_ram)
        self.amounts = [*self.columns.biomass, *self.columns.catch, *self.columns.indices.values()]
        self.body = layout.read_body(self.header, self.columns.year, self.amounts)
        self.notes = list(self.body.notes)  # Those that apply to every stock.
        self.decimal_mark = table.decimal or self._infer_decimal_mark()
        if self.columns.biomass and not self.is_ram:
            self._check_amount_headings(self.columns.biomass[0], self.columns.catch[0])

    def read(self, only: str | None) -> dict[str, Stock]:
        """Every stock by name, or `only` one."""
        rows_by_stock = self._rows_by_stock()
        names = list(rows_by_stock) if only is None else [self._resolve_name(only, rows_by_stock)]
        return {name: self._read_stock(name, rows_by_stock[name]) for name in names}

    def _infer_decimal_mark(self) -> str:
        columns = list(self.amounts)
        if self.columns.cv is not None:
            columns.append(self.columns.cv)
        numeric_cells = ((place, cells.clean(row[column])) for place, row in self.body.rows for column in columns)
        mark, note = cells.infer_decimal_mark(numeric_cells, self.header.sheet.delimiter)
        if note:
            self.notes.append(note)
        return mark

    def _check_amount_headings(self, biomass_column: int, catch_column: int) -> None:
        """Refuse units that differ, and note which columns are used unless their headings make it obvious."""
        biomass, biomass_label = self._heading_with_unit(biomass_column)
        catch, catch_label = self._heading_with_unit(catch_column)
        remedy = headers.unit_remedy(biomass.unit, catch.unit)
        if remedy and self.table.catch_factor is None:
            labels = headers.quote_all([biomass_label, catch_label])
            raise InputError(f"biomass and catch are in different units, {labels}; {remedy}")
        if biomass.name != "biomass" or catch.name != "catch":
            self.notes.append(f"Biomass is from the column {biomass_label!r}, and catch from {catch_label!r}.")

    def _heading_with_unit(self, column: int) -> tuple[headers.Heading, str]:
        """A column's heading, with the unit from the row below if it has none itself; and both cells as written."""
        heading_cell, unit_cell = self.headings[column], self.body.units_row[column]
        name, unit = headers.parse_heading(heading_cell)
        heading = headers.Heading(name, unit or headers.parse_heading(unit_cell).unit)
        return heading, f"{heading_cell} {unit_cell}".strip()

    def _rows_by_stock(self) -> dict[str, list[Row]]:
        rows_by_stock: dict[str, list[Row]] = {}
        for place, row in self.body.rows:
            cell = self.table.default_stock_name if self.columns.stock is None else row[self.columns.stock]
            # A workbook holds the code 27 as the float 27.0.
            name = f"{cell:.15g}" if isinstance(cell, float) else " ".join(str(cell).split())
            if not name:
                raise InputError(f"{place}: the stock has no name; name it on every row")
            rows_by_stock.setdefault(unicodedata.normalize("NFC", name), []).append((place, row))
        return rows_by_stock

    def _resolve_name(self, requested: str, rows_by_stock: dict[str, list[Row]]) -> str:
        """The stock that the user means, by its name or by the RAM Legacy database's long name for it."""
        names_by_alias = {}
        long_name_column = ram.long_name_column(self.headings) if self.is_ram else None
        if long_name_column is not None:
            for name, rows in rows_by_stock.items():
                _, first_row = rows[0]
                if long_name := str(first_row[long_name_column]).strip():
                    names_by_alias[long_name] = name
        names_by_alias |= {name: name for name in rows_by_stock}
        requested = unicodedata.normalize("NFC", requested)
        check_choice("stock", requested, names_by_alias)
        return names_by_alias[requested]

    def _read_stock(self, name: str, rows: list[Row]) -> Stock:
        notes = list(self.notes)
        if self.header.sheet.guessed_encoding and not name.isascii() and self.columns.stock is not None:
            notes.append(
                "The file is not in Unicode, so names are read as Windows-1252; --encoding chooses another code page."
            )
        biomass_column, catch_column = next(iter(self.columns.biomass), None), self.columns.catch[0]
        if self.is_ram:
            choice = self._choose_ram_columns(name, rows)
            if choice.columns is None:
                return Stock(choice.explanation, [], absent=True)
            biomass_column, catch_column = choice.columns
            notes.append(choice.explanation)
        try:
            return Stock(self._read_series(rows, biomass_column, catch_column), notes)
        except InputError as error:
            return Stock(str(error), notes)

    def _choose_ram_columns(self, name: str, rows: list[Row]) -> ram.ColumnChoice:
        def filled(columns: list[int]) -> list[int]:
            return [column for column in columns if any(cells.clean(row[column]) is not None for _, row in rows)]

        return ram.choose_columns(
            {"biomass": filled(self.columns.biomass), "catch": filled(self.columns.catch)},
            self.headings,
            self.ram_units.get(name, {}),
            has_catch_factor=self.table.catch_factor is not None,
        )

    def _read_series(self, rows: list[Row], biomass_column: int | None, catch_column: int) -> pd.DataFrame:
        series: dict[str, Any] = {"year": self._read_years(rows)}
        for role, column in (("biomass", biomass_column), ("catch", catch_column)):
            series[role] = np.array(
                [math.nan if column is None else self._read_amount(role, place, row[column]) for place, row in rows]
            )
        if (cv_column := self.columns.cv) is not None:
            in_percent = "%" in str(self.headings[cv_column])
            series["cv"] = np.array([self._read_cv(place, row[cv_column], in_percent) for place, row in rows])
        for name, column in self.columns.indices.items():
            values = np.array([self._read_amount(name, place, row[column]) for place, row in rows])
            if name.startswith("cv"):
                name, values = "se" + name[2:], np.sqrt(np.log1p(values**2))
            series[name] = values
        if biomass_column is None and "index" in series and "cv" in series:
            series["se"] = np.sqrt(np.log1p(series.pop("cv") ** 2))
        series["catch"] *= self.table.catch_factor or 1
        return pd.DataFrame(series).sort_values("year", ignore_index=True)

    def _read_years(self, rows: list[Row]) -> list[int]:
        places_by_year: dict[int, str] = {}
        for place, row in rows:
            cell = row[self.columns.year]
            year = cells.parse_year(cells.clean(cell))
            if year is None:
                raise InputError(
                    f"{place}: year is {str(cell)[:QUOTED_LENGTH]!r}; "
                    "it must be a year such as 2019 or 2019/20, or a date with all four digits"
                )
            if year in places_by_year:
                raise InputError(
                    f"{places_by_year[year]} and {place}: duplicate year {year}; keep one row for each stock and year"
                )
            places_by_year[year] = place
        first, last = min(places_by_year), max(places_by_year)
        if last - first > _MAX_YEARS:
            raise InputError(f"the years run from {first} to {last}; a series may span at most {_MAX_YEARS}")
        return list(places_by_year)

    def _read_amount(self, role: str, place: str, raw_cell: Any) -> float:
        """A biomass or a catch; NaN if it is unknown."""
        cell = cells.clean(raw_cell)
        value = cells.parse_number(cell, self.decimal_mark)
        if value is None or value < 0 or math.isinf(value) or str(cell).endswith("%"):
            raise _cell_error(place, role, raw_cell, "a number, zero or more")
        return value

    def _read_cv(self, place: str, raw_cell: Any, in_percent: bool) -> float:
        """A coefficient of variation as a share; NaN if it is unknown. `in_percent` is what the heading says."""
        cell = cells.clean(raw_cell)
        value = cells.parse_number(cell, self.decimal_mark)
        if value is not None and in_percent and not str(cell).endswith("%"):
            value /= 100
        if value is None or value < 0 or value > _MAX_CV:
            raise _cell_error(place, "cv", raw_cell, f"a share from 0 to {_MAX_CV}, such as 0.2 or 20%")
        return value


def _cell_error(place: str, role: str, cell: Any, expected: str) -> InputError:
    return InputError(f"{place}: {role} is {str(cell)[:QUOTED_LENGTH]!r}; it must be {expected}, or blank if unknown")


def read_each_stock(source: Source, only: str | None = None) -> dict[str, Stock]:
    """Every stock by name, or `only` one. A fault of the table raises an error; one of a stock's rows does not."""
    table = source if isinstance(source, TableSource) else TableSource(source)
    return _TableReader(table).read(only)


def _merged_notes(stocks: dict[str, Stock]) -> list[str]:
    """Each note once, followed by the stocks that it is about unless it is about all."""
    names_by_note: dict[str, list[str]] = {}
    for name, stock in stocks.items():
        notes = [f"Left out: {stock.rows}."] if isinstance(stock.rows, str) else stock.notes
        for note in notes:
            names_by_note.setdefault(note, []).append(name)
    return [
        note if len(names) == len(stocks) else f"{note} ({headers.quote_all(names)})"
        for note, names in names_by_note.items()
    ]


def read_stocks(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    year: str | None = None,
    biomass: str | None = None,
    catch: str | None = None,
    decimal: str | None = None,
    catch_factor: float | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    index: str | None = None,
) -> pd.DataFrame:
    """Read a stock table as people save them, or the RAM Legacy database.

    The delimiter, the header, the columns and the decimal mark are found from the table itself. A warning tells how it
    was read, if there is anything to tell.

    Args:
        source: A CSV, TSV or Excel file, or a DataFrame.
        year: The heading of the column of years.
        biomass: The heading of the column of biomass.
        catch: The heading of the column of catches.
        decimal: The decimal mark, "." or ",".
        catch_factor: Multiplies the catch, to put it in the biomass's units.
        sheet: The name of the workbook's sheet.
        encoding: The text's encoding, such as "cp1251".
        index: The heading of a column to read as a relative index.

    Returns:
        A table with columns `stock`, `year`, `biomass` and `catch`, and `cv` if the source has one, in order of year
            within each stock. What is not known is NaN.

    Raises:
        InputError: If a cell cannot be read, or the meaning is in doubt. Then the message names the command's option
            that settles it, which is the argument of the same name here.

    Examples:
        >>> import pathlib
        >>> import jaxpomdp as jp
        >>> path = pathlib.Path("cod.csv")
        >>> _ = path.write_text('''Northern cod
        ... Season;Biomass (t);Catch (t)
        ... 2019/20;1.250,5;300
        ... 2020/21;NA;280,5
        ... ''')
        >>> jp.read_stocks(path)
          stock  year  biomass  catch
        0   cod  2019   1250.5  300.0
        1   cod  2020      NaN  280.5
    """
    stocks = read_each_stock(TableSource(source, year, biomass, catch, decimal, catch_factor, sheet, encoding, index))
    tables = [stock.rows.assign(stock=name) for name, stock in stocks.items() if not isinstance(stock.rows, str)]
    for name, stock in stocks.items():
        # A stock that is only absent from the database is left out, provided that some other stock remains.
        if isinstance(stock.rows, str) and not (stock.absent and tables):
            raise InputError(f"{name}: {stock.rows}" if len(stocks) > 1 else stock.rows)
    for note in _merged_notes(stocks):
        warnings.warn(note, stacklevel=2)
    table = pd.concat(tables, ignore_index=True)
    return table[["stock", *table.columns.drop("stock")]]
