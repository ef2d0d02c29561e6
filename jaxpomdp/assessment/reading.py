"""From a table to each stock's `Series`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpomdp.assessment.priors import index_parameter_names, is_of_indices
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.formats.stocks.reader import Source, merged_notes, read_each_stock
from jaxpomdp.formats.text import list_years


class StockSeries(NamedTuple):
    """One stock of a table."""

    series: Series | str  # A string says what is wrong with the stock's rows.
    notes: list[str]  # On how they were read.


def _as_series(rows: pd.DataFrame, notes: list[str]) -> StockSeries:
    """From the reader's columns. It notes what a fit to indices cannot use."""
    series, notes = Series.from_frame(rows), list(notes)
    indices, headings = series.indices, list(rows.columns[rows.columns.str.match("index($|_)")])
    for heading in headings:
        if (zeros := rows["year"][rows[heading] == 0].to_numpy()).size:
            notes.append(f"{heading} is zero in {list_years(zeros)}, which the fit takes as missing.")
    if headings and not indices and not series.surveyed.any():
        return StockSeries("no value of its index is above zero", notes)
    first_catch = np.isnan(series.catch).argmin()
    if indices and first_catch > 0:
        notes.append(f"The catches begin in {series.year[first_catch]}, so the fit leaves out the years before.")
    return StockSeries(series, notes)


def read_series(data: Source, stock: str | None = None) -> dict[str, StockSeries]:
    """Each stock by name, or only the named one. Alone, a bad one raises an error."""
    records = read_each_stock(data, stock)
    stocks = {}
    for name, record in records.items():
        read = (
            StockSeries(record.rows, record.notes)
            if isinstance(record.rows, str)
            else _as_series(record.rows, record.notes)
        )
        if isinstance(read.series, str) and len(records) == 1:
            raise InputError(read.series)
        stocks[name] = read
    return stocks


def read_one_stock(data: Source, stock: str | None, settings: FitSettings) -> tuple[str, Series, list[str]]:
    """The name, series and notes of the table's only stock, or of the named one."""
    stocks = read_series(data, stock)
    name, (series, notes) = next(iter(stocks.items()))
    if len(stocks) > 1:
        raise InputError(f"the table has {len(stocks)} stocks; choose one with --stock, such as {name!r}")
    assert not isinstance(series, str)  # `read_series` raises for a bad stock that is alone.
    check_names(stocks, settings)
    return name, series, notes


def distinct_notes(stocks: Mapping[str, StockSeries]) -> list[str]:
    """Every note on how a table was read, once each, with the stocks that it is about."""
    return merged_notes({name: notes for name, (series, notes) in stocks.items() if isinstance(series, Series)})


def check_names(stocks: Mapping[str, StockSeries], settings: FitSettings) -> None:
    """Refuse a prior or a timing that is for no stock's index. Each stock takes those that it has a use for."""
    readable = [series for series, _ in stocks.values() if isinstance(series, Series)]
    indices = [index for series in readable for index in series.indices]
    known = dict.fromkeys(name for series in readable for name in index_parameter_names(series))
    priors = [name for name in settings.priors or {} if is_of_indices(name)]
    if not indices:
        if settings.timing is not None or (priors and settings.name != "custom"):
            given = "timing" if settings.timing is not None else f"the prior for {priors[0]}"
            raise InputError(f"{given} is for a stock with a relative index, and the table has none")
        return
    for name in priors:
        check_choice("parameter in priors", name, known)
    if isinstance(settings.timing, Mapping):
        for name in settings.timing.keys() - {"*"}:
            check_choice("index in timing", name, dict.fromkeys(index.name or "index" for index in indices))
