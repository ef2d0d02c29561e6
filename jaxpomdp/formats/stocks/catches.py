"""A stock's whole catch, where several columns may hold it or parts of it.

The numbers speak first: a column that is the sum of others stands for them. Whatever they leave in doubt would change
the quota, so it goes to the user.
"""

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import cells, headers, indices, roles, years
from jaxpomdp.formats.stocks.records import Column, Record
from jaxpomdp.formats.stocks.values import ValueReader, Values, known

_CATCH = re.compile(r"\b(catch(es)?|landings?|landed|harvest(ed)?|removals?|yield)\b")
_DISCARDS = re.compile(r"\b(discard(s|ed)?|by ?catch)\b")
_SECTOR = re.compile(
    r"\b(commercial|recreational|sport|subsistence|artisanal|customary|unreported|unallocated|illegal|iuu|poach\w+"
    r"|cull(s|ed)?|kill(s|ed)?)\b"
)
_GEAR = re.compile(r"trawl|line|seine|net\b|\b(ll|ps|bb|gn|pots?|traps?|dredge|troll|hook|fleet|gears?|others?)\d*\b")
_TOTAL = re.compile(r"\b(totals?|tot|sum|all|combined|overall)\b")
_WHOLE_CATCH = ("catch", "catches", "total", "total catch", "total catches", "total removals", "sum", "all")

_SUM_TOLERANCE = 0.02  # Of a total, for the rounding of its parts.
_MIN_AGREEMENT = 0.9  # The share of years in which a total must be its parts' sum, since tables have slips.
_MIN_YEARS = 3  # Fewer may add up by chance, unless the heading says "total".


class _Amounts(NamedTuple):
    """A column that may hold catches, with its numbers."""

    column: Column
    values: Values

    @property
    def name(self) -> str:
        return headers.parse_heading(self.column.heading).name

    def says(self, *patterns: re.Pattern[str]) -> bool:
        return any(pattern.search(cells.normalise(self.column.heading)) for pattern in patterns)

    def is_within(self, whole: "_Amounts") -> bool:
        """Whether it is hardly ever the larger."""
        shared = self.values.keys() & whole.values.keys()
        within = sum(self.values[year] <= (1 + _SUM_TOLERANCE) * whole.values[year] for year in shared)
        return within >= _MIN_AGREEMENT * len(shared)


def names_a_fleet(heading: str) -> bool:
    """Whether a heading names a gear or a sector, and so cannot be a stock's name."""
    return any(pattern.search(cells.normalise(heading)) for pattern in (_GEAR, _SECTOR))


def may_be_total(heading: str) -> bool:
    """Whether a heading that does not name the catch may yet be that of its sum."""
    return headers.parse_heading(heading).name in _WHOLE_CATCH


def _add_up(parts: Sequence[Column], reader: ValueReader) -> Column:
    """A part is nothing before its first record or after its last. A gap between them leaves the sum unknown."""
    listed = headers.quote_all([part.heading for part in parts], most=None)
    if len({part.unit for part in parts} - {None}) > 1:
        raise InputError(f"the catches {listed} are in different units; put them in one, or choose one with --catch")
    reader.notes.append(f"The catch is the sum of {listed}.")
    amounts = [known(reader.catch(part, part.heading)) for part in parts]
    totals = dict.fromkeys(sorted(set().union(*amounts)), 0.0)
    for part, values in zip(parts, amounts, strict=True):
        active = range(min(values), max(values) + 1) if values else range(0)
        if idle := {year for year in totals if year not in active}:
            reader.notes.append(
                f"{part.heading!r} is blank in {years.spans(idle)}, and is taken to have caught nothing."
            )
        if gaps := {year for year in totals if year in active and year not in values}:
            reader.notes.append(
                f"{part.heading!r} has a gap in {years.spans(gaps)}, so the catch is unknown; "
                "write 0 if it did not fish."
            )
        totals = {year: total + values.get(year, 0.0 if year in idle else math.nan) for year, total in totals.items()}
    heading = " + ".join(part.heading for part in parts)
    written = ["" if math.isnan(total) else total for total in totals.values()]
    return Column(heading, list(totals), written, lambda _: f"the sum of {listed}", parts[0].stated_unit)


def _parts_of(total: _Amounts, pool: Sequence[_Amounts], removals: Sequence[_Amounts]) -> list[_Amounts]:
    """The most neighbouring columns, one of them a removal, that add up to this one; empty if none do."""
    positive = [year for year, value in total.values.items() if value > 0]
    if len(positive) < (1 if total.says(_TOTAL) else _MIN_YEARS):
        return []
    target = np.array([total.values[year] for year in positive])
    smaller = [each for each in pool if each is not total and each.values and each.is_within(total)]
    for columns in ([each for each in smaller if each in removals], smaller):
        rows = [[0.0] * len(positive), *([each.values.get(year, 0.0) for year in positive] for each in columns)]
        running = np.cumsum(rows, axis=0)
        for start, stop in sorted(itertools.combinations(range(len(rows)), 2), key=lambda run: run[0] - run[1]):
            parts, sums = columns[start:stop], running[stop] - running[start]
            agrees = np.mean(np.abs(sums - target) <= _SUM_TOLERANCE * target) >= _MIN_AGREEMENT
            if agrees and (len(parts) > 1 or total.says(_TOTAL)) and any(each in removals for each in parts):
                return parts
    return []


def _doubt(found: Sequence[_Amounts], suspect: _Amounts | None = None, cause: str = "") -> InputError:
    """For columns of which the user must say which make the catch. The example leaves out totals and any suspect."""
    parts = [each.column.heading for each in found if each is not suspect and not each.says(_TOTAL)]
    example = f", as in {headers.repeated_option('--catch', parts)}" if len(parts) > 1 else ""
    reason = f", and {suspect.column.heading!r} {cause}" if suspect else ""
    return InputError(
        f"the table has {len(found)} catch columns, {headers.quote_all([each.column.heading for each in found])}"
        f"{reason}; choose one with --catch, or repeat that to add them up{example}"
    )


def _without_parts(removals: list[_Amounts], pool: list[_Amounts], notes: list[str]) -> list[_Amounts]:
    """The removals, with each total in place of its parts."""
    for total in sorted(pool, key=lambda each: -sum(each.values.values())):
        if total not in pool or not (parts := _parts_of(total, pool, removals)):
            continue
        listed = headers.quote_all([part.column.heading for part in parts])
        if total not in removals and not all(part in removals for part in parts):  # Such as catch plus escapement.
            raise InputError(
                f"{total.column.heading!r} is the sum of {listed}, and may be the whole catch; choose it, or "
                f"{next(part for part in parts if part in removals).column.heading!r}, with --catch"
            )
        notes.append(f"{total.column.heading!r} is the sum of {listed}, so stands for them.")
        removals = [each for each in removals if each not in parts and each is not total] + [total]
        pool = [each for each in pool if each not in parts]
    return removals


def _looks_like_a_limit(fleet: _Amounts, fleets: Sequence[_Amounts]) -> bool:
    """A quota under any heading stays the same for years on end, and is seldom exceeded."""
    values = list(fleet.values.values())
    repeats = sum(before == after > 0 for before, after in itertools.pairwise(values))
    rest = {year: sum(each.values.get(year, 0) for each in fleets if each is not fleet) for year in fleet.values}
    return repeats >= max(_MIN_YEARS, len(values) / 2) and fleet._replace(values=rest).is_within(fleet)


def _among_fleets(fleets: Sequence[_Amounts], reader: ValueReader) -> Column:
    """The catch of a table that holds nothing else."""
    whole = [each for each in fleets if each.name in _WHOLE_CATCH]
    if len(whole) == 1 and (whole[0].says(_TOTAL) or all(each.is_within(whole[0]) for each in fleets)):
        if not whole[0].says(_TOTAL) and any(each.says(_SECTOR, _DISCARDS) for each in fleets):
            raise _doubt(fleets)
        reader.notes.append(f"{whole[0].column.heading!r} is taken as the whole catch, so nothing is added to it.")
        return whole[0].column
    for each in fleets:
        if each in whole or (each.says(_TOTAL) and all(other.is_within(each) for other in fleets)):
            raise _doubt(fleets, each, "is not the sum of the other columns")
        if _looks_like_a_limit(each, fleets):
            raise _doubt(fleets, each, "may be a quota and not a catch")
        if not each.says(_CATCH, _DISCARDS, _SECTOR, _GEAR) and any(other.says(_CATCH) for other in fleets):
            raise _doubt(fleets, each, "is not headed as a catch")
    return _add_up([each.column for each in fleets], reader)


def _among_suggested(removals: Sequence[_Amounts]) -> _Amounts:
    """The catch of an ordinary table, if its heading shows that the other removals are only parts of it."""
    whole = [each for each in removals if each.name in _WHOLE_CATCH and each.says(_CATCH)]
    landings = [each for each in removals if each.name in roles.LANDINGS]
    if len(whole) == 1:
        # A catch is landings and discards; but "Catch" and "Discards" alone may be two parts.
        parts = [each for each in removals if whole[0].says(_TOTAL) or (landings and each.says(_DISCARDS))]
        if all(each in whole + landings or (each in parts and each.is_within(whole[0])) for each in removals):
            return whole[0]
    raise _doubt(removals)


def _whole_catch(record: Record, reader: ValueReader) -> list[Column]:
    if record.catch_kind == "alternatives":
        return list(record.catch)
    if record.catch_kind == "parts":
        return [_add_up(record.catch, reader)]
    possible = [
        other for other in record.others if not headers.is_no_catch(other.heading) and other.decimal_mark is None
    ]
    pool = [_Amounts(column, reader.glance(column)) for column in (*record.catch, *possible)]
    # Some exports write zeros for what is unknown. A catch with no numbers at all is kept, to be reported.
    pool = [each for each in pool if any(each.values.values()) or (each.column in record.catch and not each.values)]
    removals = [
        each
        for each in pool
        if each.column in record.catch
        or (each.says(_CATCH, _DISCARDS, _SECTOR) and not indices.sounds_relative(each.column.heading))
    ]
    if not any(each.column in record.catch for each in removals):
        return list(record.catch)
    removals = _without_parts(removals, pool, reader.notes)
    if record.catch_kind == "suggested":
        totals = [each for each in pool if each.name in _WHOLE_CATCH and each not in removals]
        removals += [total for total in totals if all(each.is_within(total) for each in removals)]
    if record.catch_kind == "fleets":
        return [removals[0].column if len(removals) == 1 else _among_fleets(removals, reader)]
    whole = removals[0] if len(removals) == 1 else _among_suggested(removals)
    # Catches are often known for fewer years than landings, which are then the alternative.
    is_paired = whole.column in record.catch and whole.name not in roles.LANDINGS
    landings = [column for column in record.catch if headers.parse_heading(column.heading).name in roles.LANDINGS]
    return [whole.column, *(landings if is_paired else ())]


def settle(record: Record, reader: ValueReader) -> Record:
    """The record with its catch as alternatives, the preferred first."""
    return record._replace(catch=_whole_catch(record, reader), catch_kind="alternatives")


def without_unfished(catch: Values, record: Record, reader: ValueReader) -> Values:
    """A last year with a quota and a catch of exactly zero, after a year of fishing, has not been fished yet."""
    amounts = known(catch)
    last = max(amounts, default=0)
    if amounts.get(last) == 0 and amounts.get(last - 1):
        for other in record.others:
            if headers.LIMIT.search(cells.normalise(other.heading)) and reader.glance(other).get(last, 0) > 0:
                reader.notes.append(
                    f"{last} has a catch of 0 beside {other.heading!r}, so is taken as yet to be fished; "
                    "if nothing was caught, leave that quota blank."
                )
                return catch | {last: math.nan}
    return catch
