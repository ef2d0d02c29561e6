"""Columns that are about another: a series' errors, its timing, and other statistics of it.

Such a column is known by how its heading is built. It is the series' own heading with a statistic's name added, as in
`se_trawl`, "CPUE (CV)" or `Spring_sd_kg`. The *kinds* of companion are:

    "se"      standard errors on the log scale
    "sd"      standard errors in the series' own units
    "our se"  headed `se` or `se_NAME`, which is on the log scale unless the numbers belie it
    "se?"     headed as a standard error, which is usually on the log scale
    "sd?"     headed as some other error, on a scale that the heading does not give
    "cv"      coefficients of variation
    "timing"  shares of the year, or decimal years
    "other"   bounds, variances and sample sizes, which are not used
"""

import itertools
import re
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import cells, headers, indices, units
from jaxpomdp.formats.stocks.layout import TableSource, flag
from jaxpomdp.formats.stocks.records import CellsAt

_NAMES = {
    "se": r"(log|ln) ?(se|sd|stderr|sigma)|(se|sd|stderr|sigma) ?(log|ln)",
    "cv": r"cv|[pr]se|coefficient of variation",
    "se?": r"se",
    "sd?": r"sd|sem|sigma|(st|std|standard) ?(err|error|dev|deviation)|stdev|err|error|uncertainty",
    "timing": r"timing|time|year|yr",
    "other": r"var|variance|[lu]?c[il](\d\d)?|lo|low|lower|lwr|min|hi|high|upper|upr|max"
    r"|n|nobs|n? ?(samples?|tows|hauls|sets|stations)",
}
# These name a statistic only beside the series' own heading. `CPUE_std` alone is a standardised index.
_WEAK_NAMES = {
    "sd?": r"std",
    "other": r"log|ln|count|number|num|size|weights?|obs|month|date|day|flag|[pq]\d\d+",
}
_FILLERS = re.compile(r"\b(of|the|no|num|number|size|bound|limit|scale|percent|pct|decimal|\d+)\b")
_ESTIMATE = ("mean", "median", "est", "estimate", "value", "index")  # `Spring_sd` is about `Spring_mean`.
_GENERIC = ("index", "survey", "cpue")  # What a heading may call the only index.
_RUN_TOGETHER = ("se", "sd", "cv", "std")  # As in `secpue`.
_MIN_ABBREVIATION = 3


class Relation(NamedTuple):
    """How one column's heading stands to another's."""

    owner: int
    kind: str | None  # None if the words that it adds are no statistic's name.
    added: str


def _words(heading: Any) -> list[str]:
    """`seCPUE` is two words. What follows "per" is part of a unit, as in "n per tow"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z])", " ", str(heading)[: cells.MAX_CELL_LENGTH])
    return re.sub(r"(\w+) per (\w+)", r"\1_per_\2", cells.normalise(spaced.replace("/", " per "))).split()


def _kind(words: str, has_owner: bool = True) -> str | None:
    """Of the statistic that these words name, with or without a unit."""
    names = [*_NAMES.items(), *(_WEAK_NAMES.items() if has_owner else ())]
    unit_free = re.sub(r"\w+_per_\w+", "", units.split_trailing(words)[0] or words)
    for text in (words, " ".join(_FILLERS.sub("", unit_free).split())):
        for kind, pattern in names:
            if re.fullmatch(pattern, text):
                return kind
    any_name = "|".join(pattern for _, pattern in names)
    return "other" if re.fullmatch(rf"({any_name})( ({any_name}))+", text) else None


def _added_words(words: list[str], stem: list[str]) -> str | None:
    """What a heading has beyond a stem; None unless it has all of the stem."""
    rest = list(words)
    for word in stem:
        if word not in rest:
            joined, whole = "".join(stem), "".join(words)
            return next((name for name in _RUN_TOGETHER if whole in (name + joined, joined + name)), None)
        rest.remove(word)
    return " ".join(rest)


def _stems(heading: Any) -> list[list[str]]:
    """What another heading may call a series: its whole heading first, and then shorter forms of it."""
    name = headers.parse_heading(heading).name.split()
    without_brackets = re.sub(r"[(\[].*[)\]]", "", str(heading))
    forms = [*map(_words, (heading, indices.name_of(heading), without_brackets)), name]
    forms.append([word for word in name if word not in _ESTIMATE])
    return [list(form) for form in dict.fromkeys(map(tuple, forms)) if form]


def _relation(words: list[str], owner: int, stems: list[list[str]]) -> Relation | None:
    additions = [_added_words(words, stem) for stem in stems]
    for added in additions:
        if added and (kind := _kind(added)):
            return Relation(owner, kind, added)
    return Relation(owner, None, additions[0]) if additions and additions[0] else None


def _with_scale(kind: str, heading: Any, index_name: str) -> str:
    """Whatever more a heading says of an error's scale. One with a unit is in that unit."""
    if kind == "se?" and str(heading).strip().casefold() in ("se", f"se_{index_name}".casefold()):
        return "our se"
    return "sd" if kind in ("se?", "sd?") and headers.parse_heading(heading).unit else kind


def relations(headings: Sequence[Any], owners: Sequence[int]) -> dict[int, Relation]:
    """For each column whose heading builds on one of these columns', the closest."""
    stems = {owner: _stems(headings[owner]) for owner in owners}
    names = {owner: indices.name_of(headings[owner]) for owner in owners}
    found = {}
    for column, heading in enumerate(headings):
        words = _words(heading)
        possible = [relation for at in stems if at != column and (relation := _relation(words, at, stems[at]))]
        # Two indices' names may differ only in case or punctuation.
        exact = [each for each in possible if each.kind and str(heading).strip().endswith(f"_{names[each.owner]}")]
        if possible:
            owner, kind, added = min(exact or possible, key=lambda each: (each.kind is None, len(each.added)))
            found[column] = Relation(owner, kind and _with_scale(kind, heading, names[owner]), added)
    return found


def split_statistic(heading: Any) -> tuple[str | None, str]:
    """The kind of statistic that a heading names, and its other words: `cv_cpue` gives "cv" and "cpue"."""
    words = _words(heading)
    for count in range(len(words), 0, -1):
        for start in range(len(words) - count + 1):
            if kind := _kind(" ".join(words[start : start + count]), has_owner=False):
                return _with_scale(kind, heading, ""), " ".join(words[:start] + words[start + count :])
    return None, ""


def loose_owner(rest: str, headings: Sequence[Any], index_columns: Sequence[int], has_biomass: bool) -> int | None:
    """The one index that a statistic's other words can mean, as those of `cv_cpue` mean `cpuestd`."""
    if rest:
        owners = list(index_columns) if rest in _GENERIC else []
    else:
        unnamed = [at for at in index_columns if not indices.name_of(headings[at])]
        owners = unnamed if unnamed or has_biomass else list(index_columns)
    if len(owners) != 1 and len(rest) >= _MIN_ABBREVIATION:
        owners = [at for at in index_columns if any(word.startswith(rest) for word in _words(headings[at]))]
    return owners[0] if len(owners) == 1 else None


def _holds_times(written: Sequence[Any], is_headed_so: bool) -> bool:
    """Whether cells are decimal years, such as 2019.75. Without a heading to say so, they must advance as years do."""
    filled = [cell for cell in map(cells.clean, written) if cell is not None]
    times = [cells.parse_number(cell, "," if "," in str(cell) else ".") or 0.0 for cell in filled]
    if not times or not all(cells.CALENDAR_YEARS.start <= time < cells.CALENDAR_YEARS.stop for time in times):
        return False
    steps = [abs(after - before) for before, after in itertools.pairwise(times)]
    advances = len(steps) > 1 and round(statistics.median(steps)) in (1, 2)
    return any(time % 1 for time in times) and (is_headed_so or advances)


def guessed(
    headings: Sequence[Any], cells_at: CellsAt, index_columns: list[int], numeric: list[int], has_biomass: bool
) -> dict[int, dict[str, int]]:
    """Each index's companions among the `numeric` columns, by kind."""
    found: dict[int, dict[str, int]] = {column: {} for column in index_columns}
    if not index_columns:
        return found
    related = relations(headings, [*index_columns, *numeric])
    for column in numeric:
        owner: int | None
        if column in related and (kind := related[column].kind):
            owner = related[column].owner
        else:
            kind, rest = split_statistic(headings[column])
            owner = loose_owner(rest, headings, index_columns, has_biomass)
            if kind == "timing" and "timing" not in _words(headings[column]):
                kind = None  # "Survey year" may be anything.
        if kind is None and _holds_times(cells_at(column), is_headed_so=owner is not None):
            neighbours = [at for at in (column + 1, column - 1) if at in found and "timing" not in found[at]]
            only = index_columns if len(index_columns) == 1 else []
            kind, owner = "timing", owner if owner is not None else next(iter(only + neighbours), None)
        if owner in found and kind not in (None, "other"):
            found[owner].setdefault(str(kind), column)
    return found


def chosen(
    headings: Sequence[Any], table: TableSource, biomass: list[int], index_columns: list[int]
) -> dict[int, dict[str, int]]:
    """Those that the user named, by each series' column and then by kind."""
    found: dict[int, dict[str, int]] = {}
    for option, kind, series, heading in table.companions:
        possible = index_columns if kind == "timing" else [*biomass[:1], *index_columns]
        owners = headers.candidate_columns(headings, "index", series) if series else possible
        owners = [column for column in owners if column in possible]
        columns = headers.candidate_columns(headings, option, heading)
        if columns and possible and len(owners) != 1:
            raise InputError(
                f"{flag(option)} must say which of {headers.quote_all([headings[at] for at in possible])} it is for, "
                f"as in {flag(option)} {f'{headings[possible[0]]}={heading}'!r}"
            )
        if columns and owners:
            found.setdefault(owners[0], {})[kind] = columns[0]
    return found


def overruled(by_guess: Mapping[str, int], by_user: Mapping[str, int]) -> dict[str, int]:
    """A chosen error replaces every guessed one."""
    has_error = any(kind != "timing" for kind in by_user)
    return {kind: column for kind, column in by_guess.items() if kind == "timing" or not has_error} | dict(by_user)
