"""SPiCT's tables, in which time is a decimal year.

The long one has the columns `time_start`, `time_end`, `fleet` and `obs`. Fleet 1 is the catch, fleet 999 is effort, and
every other is an index. The wide one has SPiCT's vectors as columns: `timeC` and `obsC`, and then `timeI` and `obsI`
for each index.
"""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import cells, headers
from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.layouts import grid
from jaxpomdp.formats.stocks.records import Column, Index, Record, Records
from jaxpomdp.formats.stocks.sheets import Row
from jaxpomdp.formats.stocks.values import ValueReader, placed_text

_LONG_HEADINGS = ("timestart", "timeend", "fleet", "obs")
_WIDE_HEADINGS = ("timec", "obsc")
_CATCH_FLEET, _EFFORT_FLEET = "1", "999"
_TOLERANCE = 0.01  # Of a year. Times are often rounded, as a twelfth is to 0.083.


class _Observation(NamedTuple):
    """A catch over an interval, or an index at its midpoint."""

    place: str
    start: float
    end: float
    cell: Any


def score(row: list[Any]) -> int:
    """Complete for the header of either table."""
    names = set(map(headers.compact, row))
    is_header = names.issuperset(_LONG_HEADINGS) or names.issuperset(_WIDE_HEADINGS)
    return grid.COMPLETE if is_header and not grid.is_comment(row) else 0


def _time(place: str, written: Any) -> float:
    cell = cells.clean(written)
    whole_year = cells.parse_year(cell) if cells.is_number(cell) else None
    time = whole_year or cells.parse_number(cell, "," if "," in str(cell) else ".")
    if time is None or not 0 <= time < 10_000:
        raise InputError(
            f"{place}: the time is {str(written)[: headers.QUOTED_LENGTH]!r}; it must be a year such as 2019.5"
        )
    return time


def _observations(rows: Sequence[Row], start: int, end: int, value: int) -> list[_Observation]:
    return [
        _Observation(place, _time(place, grid.cell_at(row, start)), _time(place, grid.cell_at(row, end)), row[value])
        for place, row in rows
        if not cells.is_blank(grid.cell_at(row, value))
    ]


def _column(heading: str, observations: Sequence[_Observation], years: Sequence[int], written: Sequence[Any]) -> Column:
    return Column(heading, years, written, lambda position: observations[position].place)


def _index(name: str, heading: str, observations: Sequence[_Observation]) -> Index:
    times = [(each.start + each.end) / 2 for each in observations]
    years = [math.floor(time) for time in times]
    for position, year in enumerate(years):
        if year in years[:position]:
            raise InputError(
                f"{observations[position].place}: {heading} has a second value in {year}; "
                "make each season's survey an index of its own"
            )
    timing = _column("timing", observations, years, [round(time % 1, 9) for time in times])
    return Index(name, _column(heading, observations, years, [each.cell for each in observations]), {"timing": timing})


def with_decimal_years(record: Record) -> Record:
    """For an ordinary table whose years are headed `time`: 2019.5 is the year 2019, with its indices at mid-year."""
    if record.biomass or not record.indices:
        return record
    times = [cells.parse_number(cells.clean(cell), ".") for cell in record.indices[0].values.years]
    known = [time for time in times if time is not None and math.isfinite(time)]
    if len(known) < len(times) or all(time.is_integer() for time in known):
        return record
    years, timing = [math.floor(time) for time in known], [round(time % 1, 9) for time in known]

    def dated(index: Index) -> Index:
        companions = {"timing": index.values._replace(heading="timing", cells=timing), **index.companions}
        redated = {kind: column._replace(years=years) for kind, column in companions.items()}
        return index._replace(values=index.values._replace(years=years), companions=redated)

    return record._replace(
        catch=[column._replace(years=years) for column in record.catch],
        others=[column._replace(years=years) for column in record.others],
        indices=list(map(dated, record.indices)),
        notes=[
            *record.notes,
            "A time's fraction says when in the year the index was observed; the catch is the year's.",
        ],
    )


def _annual_catch(observations: Sequence[_Observation], mark: str) -> tuple[Column, list[str]]:
    """Catches summed within each year. That of a year which they only partly cover is unknown."""
    by_year: dict[int, list[_Observation]] = {}
    for each in observations:
        year = math.floor(each.start + _TOLERANCE)
        if not each.start < each.end <= year + 1 + _TOLERANCE:
            raise InputError(
                f"{each.place}: the catch runs from {each.start:g} to {each.end:g}; "
                "it must cover a calendar year or a part of one"
            )
        if any(min(each.end, other.end) - max(each.start, other.start) > _TOLERANCE for other in by_year.get(year, [])):
            raise InputError(f"{each.place}: the catch overlaps another in {year}; give each period once")
        by_year.setdefault(year, []).append(each)

    def amount(each: _Observation) -> float:
        return ValueReader(mark).catch(_column("catch", [each], [0], [each.cell]))[0]

    totals = {year: sum(map(amount, parts)) for year, parts in by_year.items()}
    partial = [year for year, parts in by_year.items() if sum(p.end - p.start for p in parts) < 1 - 2 * _TOLERANCE]
    notes = ["Catches within a year are summed."] if len(by_year) < len(observations) else []
    if partial:
        notes.append(f"The catch covers only part of {', '.join(map(str, partial))}, so is read as unknown there.")
    firsts = [parts[0] for parts in by_year.values()]
    return _column("catch", firsts, list(totals), ["" if year in partial else totals[year] for year in totals]), notes


_Series = tuple[list[_Observation], dict[str, list[_Observation]], list[str]]  # Catches, indices by name, and notes.


def _read_long(names: list[str], rows: Sequence[Row]) -> _Series:
    start, end, fleet, value = map(names.index, _LONG_HEADINGS)
    by_fleet: dict[str, list[Row]] = {}
    for place, row in rows:
        name = re.sub(r"[.,]0+$", "", cells.label(grid.cell_at(row, fleet)))  # Fleet 1 may be written 1.0.
        by_fleet.setdefault(name, []).append((place, row))
    if "" in by_fleet:
        raise InputError(f"{by_fleet[''][0][0]}: the fleet is blank; give 1 for a catch, or 2 or more for an index")
    notes = ["The table is read in SPiCT's layout: fleet 1 is the catch, and each other fleet a relative index."]
    if by_fleet.pop(_EFFORT_FLEET, None):
        notes.append(f"Effort, which is fleet {_EFFORT_FLEET}, is not used.")
    found = {name: _observations(fleet_rows, start, end, value) for name, fleet_rows in by_fleet.items()}
    return found.pop(_CATCH_FLEET, []), found, notes


def _read_wide(names: list[str], headings: Sequence[Any], rows: Sequence[Row]) -> _Series:
    time, value = map(names.index, _WIDE_HEADINGS)
    catches = _observations(rows, time, time, value)
    # As in SPiCT, each catch lasts for the shortest step between two, or for a year.
    starts = sorted({each.start for each in catches})
    step = min([1.0, *(after - before for before, after in itertools.pairwise(starts))])
    catches = [each._replace(end=each.start + step) for each in catches]
    found = {}
    for column, name in enumerate(names):
        if name.startswith("obsi"):
            times = [names.index(heading) for heading in ("timei" + name[4:], "timei", "timec") if heading in names]
            label = re.sub(r"(?i)^obs[\W_]*i[\W_]*", "", cells.as_text(headings[column]))
            found[label] = _observations(rows, times[0], times[0], column)
    return catches, found, ["The table is read in SPiCT's layout: obsC is the catch, and each obsI a relative index."]


def read(header: grid.Header, table: TableSource) -> Records:
    """The one stock under this header."""
    names = [headers.compact(heading) for heading in header.headings]
    is_long = set(names).issuperset(_LONG_HEADINGS)
    numeric = [(place, row) for place, row in header.rows_below() if any(map(cells.is_number, map(cells.clean, row)))]
    rows = [(place, row) for place, row in numeric if not grid.is_comment(row)]
    grid.check_widths(rows, len(names))
    catches, found, notes = _read_long(names, rows) if is_long else _read_wide(names, header.headings, rows)
    if any(name.startswith("stdevfac") for name in names):
        notes.append("stdevfac is not used, since it scales an error that SPiCT estimates and is not one itself.")
    own = ("time", "obsc", "obsi", "stdevfac")
    used = [at for at, name in enumerate(names) if name in _LONG_HEADINGS or (name.startswith(own) and name != "timee")]
    notes += grid.unused_notes(header, rows, used)
    notes += [f"{place.capitalize()} is a comment, so is left out." for place, row in numeric if grid.is_comment(row)]

    indices = [
        _index(name if len(found) > 1 else "", f"fleet {name}" if is_long else f"obsI{name}", observations)
        for name, observations in found.items()
    ]
    written = _column("catch", catches, [0] * len(catches), [each.cell for each in catches])
    text = placed_text([written, *(index.values for index in indices)])
    mark, note = (table.decimal, None) if table.decimal else cells.infer_decimal_mark(text, header.sheet.delimiter)
    catch, catch_notes = _annual_catch(catches, mark)
    record = Record({}, catch=[catch], indices=indices, notes=[*notes, *filter(None, [note]), *catch_notes])
    return Records({table.default_stock_name: [record]}, decimal_mark=mark)
