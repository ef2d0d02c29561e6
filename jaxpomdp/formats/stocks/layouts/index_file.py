"""A separate table of indices, with any table of their errors, and how they join the main table's stock."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import catches, cells, headers, roles, years
from jaxpomdp.formats.stocks.layout import File, TableSource
from jaxpomdp.formats.stocks.layouts import grid, jabba, side_by_side
from jaxpomdp.formats.stocks.records import Column, Index, Record, Records
from jaxpomdp.formats.stocks.values import placed_text


def _open(file: File, option: str, table: TableSource) -> jabba.Table:
    """Its columns carry their own decimal mark, which need not be the main table's."""
    name = option if isinstance(file, pd.DataFrame) else Path(file).name
    try:
        header = grid.find_header(grid.open_sheets(file, table.encoding), jabba.score)
        columns, notes, delimiter = jabba.read_table(header, table, prefix=f"{name}, ")
        mark, note = (
            (table.decimal, None) if table.decimal else cells.infer_decimal_mark(placed_text(columns), delimiter)
        )
    except InputError as error:
        raise InputError(f"{option}: {error}") from error
    return jabba.Table(
        [column._replace(decimal_mark=mark) for column in columns], [*notes, *filter(None, [note])], delimiter
    )


def _read_errors(file: File, series: Sequence[Column], table: TableSource) -> tuple[list[Column], list[str]]:
    """A column of errors for each index, by position."""
    errors, notes, _ = _open(file, "--se-file", table)
    listed = [headers.quote_all([column.heading for column in columns]) for columns in (errors, series)]
    if len(errors) != len(series):
        raise InputError(
            f"--se-file has the columns {listed[0]}, but --index-file has {listed[1]}; "
            "they are matched by position, so give one for each index"
        )
    if any(index.heading.casefold() not in se.heading.casefold() for index, se in zip(series, errors, strict=True)):
        notes.append(f"The errors {listed[0]} are matched by position, not by name, to the indices {listed[1]}.")
    if lacking := years.read_years(series[0])[0].keys() - years.read_years(errors[0])[0].keys():
        notes.append(f"--se-file has no errors for {years.spans(lacking)}.")
    return errors, notes


def _owner(column: Column) -> str:
    """Whose series a column may be, if that is not a fleet's: "Cod catch (t)" and `cod_cpue` are both the cod's."""
    name = side_by_side.split_heading(column.heading)[0]
    return "" if catches.names_a_fleet(name) else re.sub(r"\W", "", headers.parse_heading(name).name)


def _split_options(table: TableSource, headings: Sequence[str]) -> tuple[TableSource, TableSource]:
    """The options for the index file, which has these headings, and those for the main table."""
    here: dict[str, Any] = {"catch": None, "index_file": None, "se_file": None}
    there: dict[str, Any] = {"index": None}
    for option in ("biomass", "effort"):
        is_here = bool(headers.all_chosen(headings, option, table.headings(option)))
        (there if is_here else here)[option] = None
    for option in ("se", "sd", "cv", "timing_column"):
        texts = table.headings(option)
        here[option] = [text for text in texts if headers.chosen_columns(headings, option, text.split("=")[-1].strip())]
        there[option] = [text for text in texts if text not in here[option]]
    own = dataclasses.replace(table, **here)
    if table.se_file is not None and not table.index:  # A column of errors for each shows that each is a series.
        biomass = headers.all_chosen(headings, "biomass", own.headings("biomass"))
        own = dataclasses.replace(own, index=[text for at, text in enumerate(headings) if at not in biomass])
    return own, dataclasses.replace(table, **there)


class IndexFile:
    """The series of `--index-file`, with the errors of any `--se-file`."""

    def __init__(self, file: File, table: TableSource) -> None:
        found = _open(file, "--index-file", table)
        columns, headings = found.columns, found.headings
        own, self.other_options = _split_options(table, headings)
        if missing := roles.missing_choices(headings, own):
            raise InputError(f"--index-file: {headers.no_column_error(headings, missing)}")
        given = {"catch": [], "biomass": roles.biomass_candidates(headings, own) if own.biomass else []}
        positions = roles.find_roles(headings, own, lambda at: columns[at].cells, given=given, are_all_indices=True)
        series = positions.record({}, columns.__getitem__)
        if not (series.indices or series.biomass):
            raise InputError(f"--index-file: {headers.no_column_error(headings, [('index', None)])}")
        self.notes = list(found.notes)
        if table.se_file is not None:
            errors, notes = _read_errors(table.se_file, columns, table)
            self.notes += notes
            series = series._replace(
                biomass_errors={"se": errors[positions.biomass[0]]} if series.biomass else {},
                indices=[
                    index._replace(companions={**index.companions, "se": errors[columns.index(index.values)]})
                    for index in series.indices
                ],
            )
        self.series, self.are_chosen = series, bool(table.index)
        self.years = years.read_years(columns[0])[0].keys()

    def _extended(self, record: Record, found: Sequence[Index]) -> Record:
        """A record with these indices, and with the file's biomass if it has one."""
        if not record.fault and self.years.isdisjoint(year for catch in record.catch for year in catch.filled_years()):
            return record._replace(
                fault="--index-file has no year in common with the catches; put the years in its first column"
            )
        record = record._replace(indices=[*record.indices, *found], others=[*record.others, *self.series.others])
        if len(found) == len(self.series.indices):
            record = record._replace(notes=[*record.notes, *self.series.notes])
        if not self.series.biomass:
            return record
        others = [*record.others, *record.biomass, *record.biomass_errors.values()]
        return record._replace(biomass=self.series.biomass, biomass_errors=self.series.biomass_errors, others=others)

    def _for_chosen_catch(self, record: Record) -> Record:
        """If the chosen catch has an index of its name, those named for the table's other columns are not its."""
        found, (catch, *_) = self.series.indices, record.catch
        is_paired = not self.are_chosen and _owner(catch) in {_owner(index.values) for index in found} - {""}
        foreign = set(map(_owner, record.others)) - {_owner(catch), ""} if is_paired else set()
        others = [*record.others, *(index.values for index in found if _owner(index.values) in foreign)]
        own = [index for index in found if _owner(index.values) not in foreign]
        return self._extended(record._replace(others=others), own)

    def _are_stocks(self, columns: Sequence[Column]) -> bool:
        """Whether a table's catches pair off with the indices, under names that are not those of fleets."""
        owners, index_owners = set(map(_owner, columns)), {_owner(index.values) for index in self.series.indices}
        has_total = any(catches.may_be_total(column.heading) for column in columns)
        if len(owners) < 2 or has_total or not (owners & index_owners) - {""}:
            return False
        listed = [column.heading for column in columns]
        as_fleets = f"if they are one stock's fleets, give {headers.repeated_option('--catch', listed)}"
        if owners != index_owners or "" in owners:
            raise InputError(
                f"the catches {headers.quote_all(listed)} share some names with the indices, so may be of several "
                f"stocks; choose one stock's with --catch, or {as_fleets}"
            )
        self.notes.append(
            f"{headers.quote_all(listed)} have indices of the same names, so are read as separate stocks; {as_fleets}."
        )
        return True

    def _by_stock(self, name: str, record: Record) -> dict[str, Record]:
        if record.catch_kind == "alternatives" and record.catch:
            return {name: self._for_chosen_catch(record)}
        if record.catch_kind != "fleets" or not self._are_stocks(record.catch):
            return {name: self._extended(record, self.series.indices)}
        stocks = {}
        for owner in dict.fromkeys(map(_owner, record.catch)):
            catch = [column for column in record.catch if _owner(column) == owner]
            own = [index for index in self.series.indices if _owner(index.values) == owner]
            own = [own[0]._replace(name="")] if len(own) == 1 else own
            stock = re.sub(r"\s*[(\[].*", "", side_by_side.split_heading(catch[0].heading)[0])
            stocks[stock] = self._extended(record._replace(catch=catch), own)
        return stocks

    def add_to(self, found: Records) -> Records:
        """The main table's stock with these series."""
        if len(found.by_stock) > 1:
            raise InputError(
                f"--index-file holds one stock's indices, but the table has {headers.quote_all(list(found.by_stock))}; "
                "put the indices in the table, as columns headed index_NAME"
            )
        ((name, records),) = found.by_stock.items()
        by_stock: dict[str, list[Record]] = {}
        for record in records:
            for stock, extended in self._by_stock(name, record).items():
                by_stock.setdefault(stock, []).append(extended)
        return found._replace(by_stock=by_stock, notes=[*found.notes, *self.notes])
