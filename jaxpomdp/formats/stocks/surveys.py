"""A stock's relative indices as numbers, with their errors on the log scale and their timing."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import cells, headers
from jaxpomdp.formats.stocks.records import Column, Index
from jaxpomdp.formats.stocks.values import MAX_CV, MAX_LOG_SE, ValueReader, Values, known

_MIN_YEARS = 6  # Fewer show nothing of how two columns move together.
# An error in the series' units rises and falls with it, so dividing by the series takes out much of its spread. With
# less than this share of the spread left, the case is proven.
_PROPORTIONAL = 0.25
# With at least this share left, a heading that suggests the log scale is believed.
_UNRELATED = {"our se": 0.5, "se?": 0.75, "sd?": math.inf}
_PLAUSIBLE_CV = (0.02, 0.7)
_MIN_CORRELATION = 0.5  # Of the logarithms of two indices, for one to be evidence that the other follows the stock too.


def _paired_logs(first: Values, second: Values) -> np.ndarray:
    """[2, year], over the years in which both are above zero."""
    pairs = [(value, second[year]) for year, value in first.items() if value > 0 and second.get(year, 0) > 0]
    return np.log(np.reshape(pairs, (-1, 2))).T


def _error_scale(kind: str, column: Column, series: Column, values: Values, reader: ValueReader) -> str:
    """The true kind, "se" or "sd", of errors whose heading does not settle their scale."""
    logs, series_logs = _paired_logs(reader.glance(column), values)
    if not logs.size:
        return "se"
    is_varied = len(set(logs)) >= max(_MIN_YEARS, logs.size / 2)
    spread_left = np.std(logs - series_logs) / np.std(logs) if is_varied else 1.0
    could_be_log = np.exp(np.median(logs)) <= MAX_LOG_SE
    could_be_own = _PLAUSIBLE_CV[0] / 2 <= np.exp(np.median(logs - series_logs)) <= MAX_CV
    seems_log = spread_left >= _UNRELATED[kind] or (not could_be_own and kind != "sd?")
    if kind == "our se":  # The manual gives its scale, so it is never converted unasked.
        if seems_log:
            return "se"
    elif could_be_own and (spread_left < _PROPORTIONAL or not could_be_log):
        return "sd"
    elif could_be_log and seems_log:
        reader.notes.append(f"The errors in {column.heading!r} are taken to be on the log scale; otherwise give --sd.")
        return "se"
    assignment = repr(f"{series.heading}={column.heading}")
    raise InputError(
        f"{column.heading!r} holds the errors of {series.heading!r}, on a scale that is in doubt; give "
        f"--sd {assignment} if they are in its own units, or --se {assignment} if they are on the log scale"
    )


def _cv_from_sd(column: Column, series: Column, values: Values, reader: ValueReader) -> Values:
    reader.notes.append(
        f"The errors in {column.heading!r} are in the units of {series.heading!r}, and are divided by it to give a cv."
    )
    cv = {year: sd / values[year] for year, sd in reader.index(column).items() if values.get(year, 0) > 0}
    if wild := [year for year, value in cv.items() if value > MAX_CV]:
        raise InputError(
            f"{column.heading!r} is over {MAX_CV} times {series.heading!r} in {wild[0]}; "
            "if it is not a standard error in the same units, name the errors with --se or --cv"
        )
    return cv


def read_errors(
    companions: Mapping[str, Column], series: Column, values: Values, reader: ValueReader, as_cv: bool = False
) -> Values:
    """A series' standard errors on the log scale, or else its cv, from the most explicit column that is not blank."""
    for kind in ("se", "our se", "cv", "sd", "se?", "sd?"):
        column = companions.get(kind)
        if column is None or column.is_blank:
            continue
        if kind in _UNRELATED:
            kind = _error_scale(kind, column, series, values, reader)
        if kind == "se":
            se = reader.log_se(column)
            return {year: math.sqrt(math.expm1(value**2)) for year, value in se.items()} if as_cv else se
        cv = reader.cv(column, of_index=not as_cv) if kind == "cv" else _cv_from_sd(column, series, values, reader)
        return cv if as_cv else {year: math.sqrt(math.log1p(value**2)) for year, value in cv.items()}
    return {}


def _on_its_own_years(index: Index, reader: ValueReader) -> Index:
    """An index whose timing is in decimal years is dated by them, and not by its rows' years."""
    timing = index.companions.get("timing")
    if timing is None or not any(int(time) in cells.CALENDAR_YEARS for time in reader.glance(timing).values()):
        return index
    times = reader.index(timing)

    def redated(column: Column) -> Column:
        filled = [at for at, cell in enumerate(column.cells) if not cells.is_blank(cell)]
        own_times = [times.get(cells.parse_year(cells.clean(column.years[at])) or 0, math.nan) for at in filled]
        for at, time in zip(filled, own_times, strict=True):
            if math.isnan(time):
                raise InputError(f"{column.place(at)}: {column.heading!r} has no year in {timing.heading!r}; give one")
        reader.set_aside(column)
        shares = [round(time % 1, 9) for time in own_times]
        return Column(
            column.heading,
            [math.floor(time) for time in own_times],
            shares if column is timing else [column.cells[at] for at in filled],
            lambda position: column.place(filled[position]),
            decimal_mark=column.decimal_mark,
        )

    reader.notes.append(f"{index.values.heading!r} is dated by {timing.heading!r}.")
    companions = {kind: redated(column) for kind, column in index.companions.items()}
    if not any(companions["timing"].cells):  # Whole years say nothing of the season.
        del companions["timing"]
    return index._replace(values=redated(index.values), companions=companions)


def _read_index(index: Index, catch: Values, reader: ValueReader) -> dict[str, Values]:
    """An index and its companions, by their kinds in the result."""
    index = _on_its_own_years(index, reader)
    values = reader.index(index.values)
    if not known(values):
        return {}
    errors = {"se" if index.is_settled and kind == "our se" else kind: at for kind, at in index.companions.items()}
    series = {"index": values, "se": read_errors(errors, index.values, values, reader)}
    if "timing" in index.companions:
        series["timing"] = reader.timing(index.companions["timing"])
    if index.is_effort:
        reader.notes.append(f"{index.values.heading!r} is fishing effort, so the index is the catch divided by it.")
        series["index"] = {year: catch.get(year, math.nan) / effort for year, effort in values.items() if effort > 0}
    return {kind: values for kind, values in series.items() if known(values)}


def _is_a_survey_itself(values: Values, other: Values) -> bool:
    """Whether a column cannot be a statistic of an index: it has years of its own, or follows it as a survey does."""
    if not known(values).keys() <= known(other).keys():
        return True
    logs, other_logs = _paired_logs(values, other)
    if logs.size < _MIN_YEARS or not (np.ptp(logs) and np.ptp(other_logs)):
        return False
    ratios = np.exp(logs - other_logs)
    is_like_an_error = ratios.max() < 1 and _PLAUSIBLE_CV[0] <= np.median(ratios) <= _PLAUSIBLE_CV[1]
    is_rescaled = np.std(logs - other_logs) < _PROPORTIONAL * np.std(logs)
    return not (is_like_an_error or is_rescaled) and bool(np.corrcoef(logs, other_logs)[0, 1] >= _MIN_CORRELATION)


def read_indices(indices: Sequence[Index], catch: Values, reader: ValueReader) -> dict[str, Values]:
    """Every index and its companions under their names in the result, but for any in which nothing is known."""
    names = [index.name for index in indices]
    if repeated := [index.values.heading for index in indices if names.count(index.name) > 1]:
        raise InputError(f"the indices {headers.quote_all(repeated)} have one name; give each its own heading")
    read = {index.name: _read_index(index, catch, reader) for index in indices}
    for index in indices:
        if index.extends is None or index.companions:
            continue
        values, other = read[index.name].get("index"), read.get(index.extends, {}).get("index")
        if values and other and not _is_a_survey_itself(values, other):
            heading, other_heading = index.values.heading, indices[names.index(index.extends)].values.heading
            raise InputError(
                f"{heading!r} may be another index, or only something about {other_heading!r}; name each index, as in "
                f"{headers.repeated_option('--index', [other_heading, heading])}, and errors with --se, --sd or --cv"
            )
    return {
        kind + (f"_{name}" if name else ""): values for name, series in read.items() for kind, values in series.items()
    }
