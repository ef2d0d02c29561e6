"""The usual layout: a row for each stock and year, and a column for each series.

ICES Stock Assessment Graphs, CMSY and the RAM Legacy database all have it. Further columns may give each row's units
and its assessment.
"""

import collections
import functools
import itertools
from collections.abc import Iterable, Sequence

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import catches, cells, headers, roles, scale, units
from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.layouts import grid, ram, spict
from jaxpomdp.formats.stocks.layouts.grid import cell_at
from jaxpomdp.formats.stocks.records import ASSESSMENT_LABELS, CellsAt, Column, Record, Records, stock_name
from jaxpomdp.formats.stocks.sheets import Row

_UNNAMED = "(no name)"  # Stands for the rows that name no stock.
# What a column of units or descriptions may call the series, besides by its own heading. "Ladings" is ICES's spelling.
_SERIES_NAMES = {
    "biomass": ("stocksize", "biomass", "ssb", "abundance"),
    "catch": ("catcheslandings", "catchesladings", "catch", "catches", "landings"),
    "total biomass": ("totalbiomass",),
}
_ROW_LABELS = (*ASSESSMENT_LABELS, "component")
_AGENCY_HEADINGS = {"fishstock", "stockkeylabel", "assessmentkey", "assessmentyear", "stocksizeunits"}
_TOTAL_BIOMASS = "tbiomass"  # ICES's column for it, which serves if a stock's own size is blank.


class _LongTable:
    """Settles what holds for the whole table when it is made, and then gives each stock's records."""

    def __init__(self, header: grid.Header, table: TableSource, ram_units: ram.Units) -> None:
        self.header, self.table, self.ram_units = header, table, ram_units
        self.headings = header.headings
        self.compact = [headers.compact(heading) for heading in self.headings]
        self.is_ram = ram.is_values_view(self.headings)
        if not headers.candidate_columns(self.headings, "year", table.year):
            roles.check_complete(self.headings, table, [self._find_roles(lambda _: [], [])], has_year=False)
        self.year = headers.find_column(self.headings, "year", table.year)
        chosen_stock = grid.stock_columns(self.headings, table)
        self.stock = chosen_stock or headers.candidate_columns(self.headings, "stock")[:1]
        self.labels = headers.label_columns(self.headings)

        dated = [
            row for _, row in header.rows_below() if cells.parse_year(cells.clean(cell_at(row, self.year))) is not None
        ]
        naming = [self.year, *self.stock, *(at for label, at in self.labels.items() if label in _ROW_LABELS)]
        self.roles = self._find_roles(
            lambda column: [] if column in naming else [cell_at(row, column) for row in dated], chosen_stock
        )
        roles.check_complete(self.headings, table, [self.roles])
        if self.year in self.roles.amounts:
            raise roles.serves_twice_error(self.headings)
        self.spare_biomass = self._find_spare_biomass()
        self.body = grid.read_body(header, self.year, self.roles.amounts + self.spare_biomass + self._totals())

        taken = [self.year, *self.roles.amounts]
        self.stock = [column for column in self.stock if column not in taken]
        self.labels = {label: at for label, at in self.labels.items() if at not in taken}
        self.unit_columns = self._find_unit_columns()
        self.unit_row = self._find_unit_row()
        # A database writes every row to the same length, so there even a blank cell too many shows a stray comma.
        is_export = "assessment year" in self.labels or "assessment key" in self.labels
        self.counts_blanks = is_export and any(len(row) == len(self.headings) for _, row in self.body.rows)

    def _find_roles(self, cells_at: CellsAt, chosen_stock: list[int]) -> roles.Roles:
        table = self.table
        is_published = self.is_ram or not _AGENCY_HEADINGS.isdisjoint(self.compact)
        given = ram.given_roles(self.headings, table) if self.is_ram else {}
        headings = roles.without(self.headings, chosen_stock)
        found = roles.find_roles(headings, table, cells_at, is_published=is_published, given=given)
        return found._replace(notes=[]) if self.is_ram and found.biomass else found

    def _totals(self) -> list[int]:
        """Other columns that may prove to be the catch, so that a year which has only one of them is kept."""
        if self.roles.catch_kind != "suggested":
            return []
        return [column for column in self.roles.others if catches.may_be_total(self.headings[column])]

    def _find_spare_biomass(self) -> list[int]:
        if self.table.biomass or not self.roles.biomass:
            return []
        return [column for column, name in enumerate(self.compact) if name == _TOTAL_BIOMASS]

    def _column_about(self, column: int, words: Sequence[str]) -> int | None:
        """The column that gives a series' units or description, with a heading such as "StockSizeUnits"."""
        role = "catch" if column in self.roles.catch else "biomass"
        own_name = headers.compact(headers.parse_heading(self.headings[column]).name)
        # ICES gives the total biomass other units than the stock size.
        names = _SERIES_NAMES["total biomass" if own_name == _TOTAL_BIOMASS else role]
        for name, word in itertools.product((own_name, *names), words):
            for heading in (name + word, word + name, f"{word}of{name}"):
                if heading in self.compact:
                    return self.compact.index(heading)
        return None

    def _find_unit_columns(self) -> dict[int, int]:
        """For each biomass and catch, its own column of units, or else one headed only "Units"."""
        shared = self.labels.get("unit")
        if shared is not None:
            stated = map(units.parse, self._texts(self.body.rows, shared))
            if all(unit is None or unit.dimension == "unknown" for unit in stated):
                shared = None  # A management unit, perhaps.
        found = {}
        for column in (*self.roles.biomass, *self.spare_biomass, *self.roles.catch):
            own = self._column_about(column, ("units", "unit"))
            if (unit_column := shared if own is None else own) is not None:
                found[column] = unit_column
        return found

    def _find_unit_row(self) -> list[object] | None:
        """A row above or below the header that is labelled "Units", and gives them for both biomass and catch."""
        series = self.roles.biomass + self.roles.catch
        for _, row in (*self.header.rows_above(), *self.body.labels):
            is_labelled = "unit" in (headers.label_of(cell_at(row, column)) for column in (0, self.year))
            if is_labelled and 0 not in series and all(cells.label(cell_at(row, column)) for column in series):
                return row
        return None

    @staticmethod
    def _texts(rows: Iterable[Row], column: int) -> list[str]:
        """A column's distinct texts, without blanks."""
        distinct = dict.fromkeys(str(cell_at(row, column)) for _, row in rows)
        return list(dict.fromkeys(filter(None, map(cells.label, distinct))))

    def _stated_unit(self, rows: list[Row], column: int) -> str | None:
        if column not in self.unit_columns:
            return None if self.unit_row is None else cells.label(cell_at(self.unit_row, column))
        filled = [(place, row) for place, row in rows if not cells.is_blank(cell_at(row, column))]
        unit_column = self.unit_columns[column]
        texts = self._texts(filled, unit_column)
        stated = {unit: text for text in texts if (unit := units.parse(text))}
        if len(stated) > 1:
            raise InputError(
                f"{self.headings[column]!r} is in several units, {headers.quote_all(texts)}; put every year in one"
            )
        if column in self.roles.catch and unit_column == self.labels.get("unit"):
            stated = {unit: text for unit, text in stated.items() if unit.dimension != "relative"}
        return next(iter(stated.values()), "")

    def _column(self, rows: list[Row], column: int) -> Column:
        series = grid.column_down(self.header.sheet, rows, self.headings[column], self.year, column)
        if column not in (*self.roles.biomass, *self.spare_biomass, *self.roles.catch) or self.is_ram:
            return series
        # The first row under the header may give units without saying so. It counts as part of the heading.
        below = [row for _, row in self.body.labels if len(row) <= len(self.headings) and row is not self.unit_row]
        if below and (subheading := cells.label(cell_at(below[0], column)).strip("()[]")):
            series = series._replace(heading=f"{series.heading} ({subheading})")
        described_at = self._column_about(column, ("description",))
        descriptions = [] if described_at is None else self._texts(rows, described_at)
        return series._replace(stated_unit=self._stated_unit(rows, column), description=", ".join(descriptions[:1]))

    def _labels_of(self, row: Sequence[object], wanted: Sequence[str]) -> dict[str, str]:
        written = {label: cells.clean(cell_at(row, self.labels[label])) for label in wanted if label in self.labels}
        return {label: cells.label(cell) for label, cell in written.items()}

    def _record(self, name: str, rows: list[Row]) -> Record:
        labels = self._labels_of(rows[0][1], ASSESSMENT_LABELS)
        if fault := self._width_fault(rows) or self._duplicates_fault(rows):
            return Record(labels, fault=fault)
        try:
            record = self.roles.record(labels, functools.partial(self._column, rows))
            if self.spare_biomass and all(column.is_blank for column in record.biomass):
                # A stock that is assessed only in relative terms has no absolute total biomass either.
                relative = [size.description for size in record.biomass if scale.is_described_as_relative(size)]
                spare = [self._column(rows, column) for column in self.spare_biomass]
                record = record._replace(
                    biomass=[size._replace(description="".join(relative)) for size in spare],
                    others=[other for other in record.others if headers.compact(other.heading) != _TOTAL_BIOMASS],
                )
        except InputError as error:
            return Record(labels, fault=str(error))
        if self.is_ram and not (record.indices and all(size.is_blank for size in record.biomass)):
            return ram.choose_columns(record, self.ram_units.get(name, {}), self.table.catch_factor is not None)
        return spict.with_decimal_years(record) if self.compact[self.year] == "time" else record

    def _width_fault(self, rows: list[Row]) -> str | None:
        faults = (grid.width_fault(place, row, len(self.headings), self.counts_blanks) for place, row in rows)
        return next(filter(None, faults), None)

    def _duplicates_fault(self, rows: list[Row]) -> str | None:
        """If years come twice and another column tells those rows apart, it may name stocks, or parts of one."""
        years = [cells.as_text(cell_at(row, self.year)) for _, row in rows]
        year, count = collections.Counter(years).most_common(1)[0]
        for column, heading in enumerate(map(cells.as_text, self.headings) if count > 1 else ()):
            texts = [cells.as_text(cell_at(row, column)) for _, row in rows]
            has_few_values = len(set(texts)) <= max(count, len(rows) / 2)
            separates = len(set(zip(years, texts, strict=True))) == len(rows)
            if heading and separates and has_few_values and column not in self.roles.amounts:
                first, second, *_ = (place for (place, _), each in zip(rows, years, strict=True) if each == year)
                option = headers.repeated_option("--stock-column", [self.headings[at] for at in (*self.stock, column)])
                return (
                    f"{first} and {second}: duplicate year {year}, in rows that differ by {heading!r}; "
                    f"if each is a stock of its own, give {option}, and otherwise add up each year's rows"
                )
        return None

    def _assessments(self, name: str, rows: list[Row]) -> list[Record]:
        """A stock's rows, split by assessment if any year comes twice. Otherwise they make one series."""
        years = [cells.parse_year(cells.clean(cell_at(row, self.year))) for _, row in rows]
        if len(set(years)) == len(years):
            return [self._record(name, rows)]
        groups: dict[tuple[str, ...], list[Row]] = {}
        for place, row in rows:
            groups.setdefault(tuple(self._labels_of(row, ASSESSMENT_LABELS).values()), []).append((place, row))
        records = [self._record(name, group) for group in groups.values()]
        # A row whose assessment is mistyped would pass for an assessment of its own, and be lost to the true one.
        written = [record.labels.get("assessment year", "") for record in records]
        undated = [at for at, text in enumerate(written) if cells.parse_year(text) is None]
        if 0 < len(undated) < len(records):
            place, _ = list(groups.values())[undated[0]][0]
            return [Record({}, fault=f"{place}: the assessment year is {written[undated[0]]!r}; it must be a year")]
        return records

    def _name(self, row: Sequence[object]) -> str:
        name = grid.joined(row, self.stock) if self.stock else cells.as_text(self.table.default_stock_name)
        return name and stock_name(name, self._labels_of(row, ["component"]))

    def _stocks_without_data(self) -> dict[str, list[Row]]:
        """Stocks named in rows that have a year, or an assessment's year, but no amounts."""
        year_columns = [self.year, self.labels.get("assessment year", self.year)]
        found: dict[str, list[Row]] = {}
        for place, row in (*self.body.labels, *self.body.blanks) if self.stock else ():
            has_year = any(cells.parse_year(cells.clean(cell_at(row, at))) is not None for at in year_columns)
            if has_year and not grid.is_comment(row) and (name := self._name(row)):
                found.setdefault(name, []).append((place, row))
        return found

    def records(self) -> Records:
        """Every stock that the table names."""
        rows_by_stock: dict[str, list[Row]] = {}
        for place, row in self.body.rows:
            rows_by_stock.setdefault(self._name(row), []).append((place, row))
        unnamed = rows_by_stock.pop("", [])
        by_stock = {name: self._assessments(name, rows) for name, rows in rows_by_stock.items()}
        if unnamed:
            fault = f"{unnamed[0][0]}: the stock has no name; name it on every row"
            if len(by_stock) < 2 or len(unnamed) >= len(self.body.rows) / 2:  # The named stocks' own rows, surely.
                raise InputError(fault)
            by_stock[_UNNAMED] = [Record({}, fault=fault)]
        for name, rows in self._stocks_without_data().items():
            by_stock.setdefault(name, [Record({}, fault=self._width_fault(rows))])
        aliases = ram.long_names(self.headings, rows_by_stock) if self.is_ram else {}
        return Records(by_stock, self.body.notes, aliases)


def read(header: grid.Header, table: TableSource, ram_units: ram.Units) -> Records:
    """The stocks under this header."""
    return _LongTable(header, table, ram_units).records()
