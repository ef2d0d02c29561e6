"""From one stock's records to its rows of numbers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import choices, headers, scale
from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.records import Column, Index, Record
from jaxpomdp.formats.stocks.values import ValueReader, Values

_MAX_YEARS = 2500  # Fitting pads a series to at most 2,560 years.


class Stock(NamedTuple):
    """What a table holds for one stock.

    Its rows are in order of year. They always have the columns `year`, `biomass` and `catch`, and may have the
    biomass's `cv`. Each relative index follows as `index` or `index_NAME`, with any `se` or `se_NAME` (on the log
    scale) and `timing` or `timing_NAME` (the share of the year gone). What is unknown is NaN.
    """

    rows: pd.DataFrame | str  # A string says why the stock cannot be read.
    notes: list[str]  # How the rows were read.


def _is_known(values: Values) -> bool:
    return not all(map(math.isnan, values.values()))


def _read_index(index: Index, reader: ValueReader) -> dict[str, Values]:
    """An index and its companions under their names in the result, but for any in which nothing is known."""
    series = {"index": reader.index(index.values), "se": {}, "timing": {}}
    if not _is_known(series["index"]):
        return {}
    if "se" in index.companions:
        series["se"] = reader.log_se(index.companions["se"])
    if "cv" in index.companions and not _is_known(series["se"]):
        cv = reader.cv(index.companions["cv"], of_index=True)
        series["se"] = {year: math.sqrt(math.log1p(value**2)) for year, value in cv.items()}
    if "timing" in index.companions:
        series["timing"] = reader.timing(index.companions["timing"])
    suffix = f"_{index.name}" if index.name else ""
    return {kind + suffix: values for kind, values in series.items() if _is_known(values)}


def _read_indices(indices: Sequence[Index], reader: ValueReader) -> dict[str, Values]:
    names = [index.name for index in indices]
    if repeated := [index.values.heading for index in indices if names.count(index.name) > 1]:
        raise InputError(f"the indices {headers.quote_all(repeated)} have one name; give each its own heading")
    return {name: values for index in indices for name, values in _read_index(index, reader).items()}


def _give_cv_to_index(indices: list[Index], cv: Column, notes: list[str]) -> list[Index]:
    """In a stock without a biomass, a bare `cv` is that of its only index, or else of its unnamed one."""
    owner = indices[0] if len(indices) == 1 else next((index for index in indices if not index.name), None)
    if owner is None:
        notes.append(f"{cv.heading!r} is not used, as there are several indices; head each one's column cv_NAME.")
    return [index._replace(companions={"cv": cv, **index.companions}) if index is owner else index for index in indices]


def _source_notes(size: Column | None, catch: Column) -> list[str]:
    """Which columns are used, unless their headings make it obvious."""

    def is_obvious(column: Column, role: str) -> bool:
        return headers.parse_heading(column.heading).name == role and not column.description

    if size is None:
        return [] if is_obvious(catch, "catch") else [f"Catch is from the column {catch.title}."]
    if is_obvious(size, "biomass") and is_obvious(catch, "catch"):
        return []
    return [f"Biomass is from the column {size.title}, and catch from {catch.title}."]


def _as_frame(series: dict[str, Values], keeps_blank_years: bool) -> pd.DataFrame:
    amounts = [values for name, values in series.items() if name.partition("_")[0] in ("biomass", "catch", "index")]
    years = sorted(
        {year for values in amounts for year, value in values.items() if keeps_blank_years or not math.isnan(value)}
    )
    if years[-1] - years[0] > _MAX_YEARS:
        raise InputError(f"the years run from {years[0]} to {years[-1]}; a series may span at most {_MAX_YEARS}")
    columns = {name: [values.get(year, math.nan) for year in years] for name, values in series.items()}
    return pd.DataFrame({"year": years, **columns})


def _read_rows(record: Record, table: TableSource, reader: ValueReader, has_many_stocks: bool) -> pd.DataFrame:
    """Notes go to the reader's list."""
    size, catch_column, notes = choices.choose_series(record)
    biomass = {} if size is None else reader.amounts(size, "biomass")
    catch = reader.amounts(catch_column, "catch")
    indices, cv = list(record.indices), record.cv

    settled = scale.Scale(True, table.catch_factor or 1.0, [])
    if size is not None and not record.from_ram:
        settled = scale.settle(size, catch_column, scale.typical_share(biomass, catch), table, has_many_stocks)
    if settled.is_absolute and not record.from_ram:
        notes = _source_notes(size, catch_column) + notes
    if size is not None and not settled.is_absolute:
        name = size.heading if any(not index.name for index in indices) else ""
        indices.insert(0, Index(name, size, {} if cv is None else {"cv": cv}))
        biomass, cv = {}, None
    elif size is None and cv is not None:
        indices, cv = indices if cv.is_blank else _give_cv_to_index(indices, cv, notes), None
    reader.notes += notes + settled.notes

    series = {"biomass": biomass, "catch": {year: value * settled.catch_factor for year, value in catch.items()}}
    if cv is not None:
        series["cv"] = reader.cv(cv)
    index_series = _read_indices(indices, reader)
    if not (index_series or _is_known(biomass)):
        raise InputError("the table has no biomass or index for this stock")
    return _as_frame(series | index_series, keeps_blank_years=record.from_ram)


def read_stock(records: Sequence[Record], table: TableSource, decimal_mark: str, has_many_stocks: bool) -> Stock:
    """Choose one of a stock's assessments and read it. A fault is returned, not raised."""
    record, notes = choices.choose_assessment(records)
    if record.fault:
        return Stock(record.fault, notes)
    reader = ValueReader(decimal_mark)
    rows: pd.DataFrame | str
    try:
        rows = _read_rows(record, table, reader, has_many_stocks)
    except InputError as error:
        rows = str(error)
    return Stock(rows, list(dict.fromkeys([*notes, *record.notes, *reader.notes])))
