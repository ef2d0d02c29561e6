"""From one stock's records to its rows of numbers."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import catches, cells, choices, companions, headers, scale, surveys, years
from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.records import Column, Index, Record
from jaxpomdp.formats.stocks.values import ValueReader, Values, known

_MEAN_LENGTH = re.compile(r"(mean|average) ?(catch )?length( (of|in) (the )?catch)?( [cm]m)?|l ?mean|length mean")


class Stock(NamedTuple):
    """What a table holds for one stock.

    Its rows are in order of year. They always have the columns `year`, `biomass` and `catch`, and may have the
    biomass's `cv`, a `catch_cv` and the catch's `mean_length`. Each relative index follows as `index` or `index_NAME`,
    with any `se` or `se_NAME` (on the log scale) and `timing` or `timing_NAME` (the share of the year gone). What is
    unknown is NaN.
    """

    rows: pd.DataFrame | str  # A string says why the stock cannot be read.
    notes: list[str]  # How the rows were read.


def _source_notes(size: Column | None, catch: Column) -> list[str]:
    """Which columns are used, unless their headings make it obvious."""

    def is_obvious(column: Column, role: str) -> bool:
        return headers.parse_heading(column.heading).name == role and not column.description

    if size is None:
        return [] if is_obvious(catch, "catch") else [f"Catch is from the column {catch.title}."]
    if is_obvious(size, "biomass") and is_obvious(catch, "catch"):
        return []
    return [f"Biomass is from the column {size.title}, and catch from {catch.title}."]


def _catch_errors(record: Record, catch: Column) -> dict[str, Column]:
    """Columns headed as the catch's cv or its standard error on the log scale, as "Catch CV" is, by kind."""
    names = ("catch", headers.parse_heading(catch.heading).name)
    statistics = ((companions.split_statistic(column.heading), column) for column in record.others)
    return {kind: column for (kind, rest), column in statistics if kind in ("cv", "se") and rest in names}


def _mean_length(record: Record, reader: ValueReader) -> Values:
    """Of several such columns none is read, and all are named as unused. A length of zero is none."""
    found = [column for column in record.others if _MEAN_LENGTH.fullmatch(headers.parse_heading(column.heading).name)]
    return {year: value for year, value in reader.index(found[0]).items() if value > 0} if len(found) == 1 else {}


def _as_frame(series: dict[str, Values], keeps_blank_years: bool) -> pd.DataFrame:
    amounts = [values for name, values in series.items() if name in ("biomass", "catch") or name.startswith("index")]
    span = sorted({year for values in amounts for year in (values if keeps_blank_years else known(values))})
    years.check_centuries(span)
    columns = {name: [values.get(year, math.nan) for year in span] for name, values in series.items()}
    return pd.DataFrame({"year": span, **columns})


def _read_rows(record: Record, table: TableSource, reader: ValueReader, has_many_stocks: bool) -> pd.DataFrame:
    """Notes go to the reader's list."""
    size, catch_column, notes = choices.choose_series(catches.settle(record, reader))
    biomass = {} if size is None else reader.biomass(size)
    catch = catches.without_unfished(reader.catch(catch_column), record, reader)
    if not known(catch):
        raise InputError("the table has no catch for this stock")
    indices, errors = list(record.indices), record.biomass_errors

    settled = scale.Scale(True, table.catch_factor or 1.0, [])
    if size is not None and not record.from_ram:
        settled = scale.settle(size, catch_column, scale.typical_share(biomass, catch), table, has_many_stocks)
    is_told = size is None and catch_column not in record.catch  # How it was made up has a note of its own.
    if settled.is_absolute and not (record.from_ram or is_told):
        notes = _source_notes(size, catch_column) + notes
    if size is not None and not settled.is_absolute:
        indices.insert(0, Index(size.heading if any(not index.name for index in indices) else "", size, errors))
        biomass = {}
    elif size is None:  # The table's `cv` is then that of this stock's only index, or of its unnamed one.
        indices = [
            index._replace(companions={**errors, **index.companions}) if len(indices) == 1 or not index.name else index
            for index in indices
        ]
    reader.notes += notes + settled.notes

    series = {"biomass": biomass, "catch": {year: value * settled.catch_factor for year, value in catch.items()}}
    if size is not None and biomass and errors:
        series["cv"] = surveys.read_errors(errors, size, biomass, reader, as_cv=True)
    if catch_cv := surveys.read_errors(_catch_errors(record, catch_column), catch_column, catch, reader, as_cv=True):
        series["catch_cv"] = catch_cv
    if lengths := _mean_length(record, reader):
        series["mean_length"] = lengths
    index_series = surveys.read_indices(indices, series["catch"], reader)
    if not (any(name.startswith("index") for name in index_series) or known(biomass)):
        raise InputError("the table has no biomass or index for this stock")
    return _as_frame(series | index_series, keeps_blank_years=record.from_ram)


def _unused_notes(record: Record, reader: ValueReader) -> list[str]:
    """On every column of numbers that the reader did not take, whatever the reason."""
    passed_over = [column for column in record.columns() if not reader.has_read(column)]
    unused = [column for column in passed_over if cells.has_numbers(column.cells)]
    unused += [column for column in record.others if not reader.has_read(column)]
    if not unused:
        return []
    headings = list(dict.fromkeys(column.heading for column in unused))
    note = f"Not used: {headers.quote_all(headings, most=None)}. --index, --catch and --biomass choose columns"
    has_errors = any(companions.split_statistic(heading)[0] not in (None, "other", "timing") for heading in headings)
    return [note + ("; errors need a heading such as cv_NAME, or --se, --sd or --cv." if has_errors else ".")]


def read_stock(records: Sequence[Record], table: TableSource, decimal_mark: str, has_many_stocks: bool) -> Stock:
    """Choose one of a stock's assessments and read it. A fault is returned, not raised."""
    record, notes = choices.choose_assessment(records)
    if record.fault:
        return Stock(record.fault, notes)
    reader = ValueReader(decimal_mark)
    rows: pd.DataFrame | str
    try:
        rows = _read_rows(record, table, reader, has_many_stocks)
        reader.notes += _unused_notes(record, reader)
    except InputError as error:
        rows = str(error)
    return Stock(rows, list(dict.fromkeys([*notes, *record.notes, *reader.notes])))
