"""What a stock table's headings mean.

A column's *role* is "year", "biomass", "catch", "cv" (the survey's coefficient of variation) or "stock". Relative
indices have `indices` to themselves. A *label* says whose series it is and what it measures.
"""

import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import cells, units
from jaxpomdp.formats.stocks.cells import normalise

# In the form that `normalise` gives. Those for the stock are in order of preference.
_USUAL_NAMES = {
    "year": ("year", "yr", "years", "season", "date", "fishing year", "survey year", "calendar year", "tsyear"),
    "biomass": (
        *("biomass", "ssb", "tb", "tsb", "tbbest", "total biomass", "stock biomass", "total stock biomass"),
        *("spawning biomass", "spawning stock biomass", "survey biomass", "biomass estimate", "estimated biomass"),
        *("abundance", "stock size"),
    ),
    "catch": (
        *("catch", "catches", "landings", "landing", "harvest", "yield", "removals", "tc", "tl", "tcbest"),
        *("total catch", "total landings"),
    ),
    "cv": ("cv", "survey cv", "biomass cv", "cv biomass", "ssb cv"),
    "stock": (
        *("stock", "stockid", "stock id", "stock name", "stock code", "stocklong", "fishstock"),
        *("stockkeylabel", "stock key label", "species", "name", "fish stock", "stockname", "stockcode"),
    ),
}
# Failing a usual name, a heading that holds one of these words will do.
_KEYWORDS = {
    "year": {"year", "yr"},
    "biomass": {"biomass", "ssb"},
    "catch": {"catch", "catches", "landings", "harvest"},
}
# Failing that, a usual name written without spaces, as in "StockSize", or one of these.
_RARE_NAMES = {"year": ("time",), "biomass": (), "catch": ("ct",)}
# Words that make a heading something derived from an amount, as in "Harvest rate" or "SSB (lower)".
_DERIVED = re.compile(
    r"\b(cv|sd|se|ci|lo|hi|low|high|lower|upper|min|max|rate|ratio|per|log|ln|limit|target|msy|error|class)\b"
)
# What managers allow, and what is expected to happen. Neither is a record of what did.
LIMIT = re.compile(r"\b(ta[cl]s?|tacc|quotas?|acl|abc|ofl|allowable|allocation|advi[cs]ed?|agreed|limit|target)\b")
FORECAST = re.compile(r"\b(forecast|project(ed|ion)|predict(ed|ion)|expected|assumed|planned|proposed)\b")
_EFFORT = re.compile(r"\b(effort|hooks|hours|days|trips)\b")
_NOT_AN_AMOUNT = re.compile(
    r"\b(value|price|revenue|length|depth|age|share|percent|pct|proportion|cumulative|mean|average|index|[cln]pue"
    r"|vessels|boats|permits|licen[cs]es|tags|hunters|year|date)\b"
)
# Each label's names, normalised and without spaces.
_LABELS = {
    "stock": "stock|stockname|stockcode|stocklong|fishstock|stockkeylabel",
    "species": "species|name|stockid",  # These name the stock if nothing else does.
    "component": "assessmentcomponent",
    "assessment year": "assessmentyear|assessyear|asmtyear|assessment",
    "assessment month": "assessmentmonth",
    "assessment key": "assessmentkey|assessmentid|assessid",
    "purpose": "purpose",
    "variable": "parameter|variable|metric|series|quantity|measure|indicator|tsid",
    "value": "value|tsvalue",
    "description": "description",
    "unit": "units?",
}
_BRACKETED = re.compile(r"[(\[](.*?)[)\]]")

QUOTED_LENGTH = 40  # A message quotes at most this much of a cell.
_MAX_QUOTED_HEADINGS = 15


class Heading(NamedTuple):
    """A heading taken apart: "Total_Catch ('000 t)" has the name "total catch", and a unit of 1,000 tonnes."""

    name: str
    unit: units.Unit | None


def _unit_in_brackets(text: str) -> units.Unit | None:
    """Brackets hold other things too, so what is not understood is no unit."""
    unit = units.parse(text)
    if unit is not None and unit.dimension != "unknown":
        return unit
    return units.split_trailing(normalise(text))[1]


@functools.lru_cache(maxsize=4096)
def _parse_heading(text: str) -> Heading:
    name, unit = units.split_trailing(normalise(_BRACKETED.sub(" ", text)))
    return Heading(name, unit or next(filter(None, map(_unit_in_brackets, _BRACKETED.findall(text))), None))


def parse_heading(heading: Any) -> Heading:
    """A heading's name, without what is in brackets; and its unit, from the end of the name or else the brackets."""
    return _parse_heading(str(heading)[: cells.MAX_CELL_LENGTH])


def compact(heading: Any) -> str:
    """So that "StockSize", "stock_size" and "Stock size" are one heading."""
    return normalise(heading).replace(" ", "")


def label_of(heading: Any) -> str | None:
    """The label that a heading stands for, such as "assessment year"."""
    name = compact(heading)
    return next((label for label, pattern in _LABELS.items() if re.fullmatch(pattern, name)), None)


def label_columns(headings: Sequence[Any]) -> dict[str, int]:
    """The first column for each label that the headings have."""
    labels = [label_of(heading) for heading in headings]
    return {label: labels.index(label) for label in labels if label}


def is_effort(heading: Any) -> bool:
    """Whether a heading names fishing effort, as "Effort index" does and "kg per 1000 hooks" does not."""
    numerator = re.split(r"\bper\b", normalise(str(heading).replace("/", " per ")))[0]
    is_rate = re.search(r"\b([cln]pue|catch|landings|kg|lbs?|t|tonnes)\b", numerator)
    return _EFFORT.search(numerator) is not None and not is_rate


def is_no_catch(heading: Any) -> bool:
    """Whether a heading rules out an amount that was caught, as "Catch limit" and "Landings value" do."""
    words = normalise(heading)
    is_other_measure = any(pattern.search(parse_heading(heading).name) for pattern in (_NOT_AN_AMOUNT, _EFFORT))
    return is_other_measure or any(pattern.search(words) for pattern in (_DERIVED, LIMIT, FORECAST))


def has_usual_name(heading: Any, role: str) -> bool:
    """Whether a heading is one of a role's own names, rather than a phrase that mentions it."""
    return parse_heading(heading).name in (*_USUAL_NAMES[role], *_RARE_NAMES[role])


def _matches_by_preference(headings: Sequence[Any], role: str, chosen: str | None) -> list[list[bool]]:
    """Whether each column matches, under each of a series of tests from the most to the least preferred."""
    names = [parse_heading(heading).name for heading in headings]
    if chosen is not None:
        normalised = normalise(chosen)
        return [
            [str(heading).strip() == chosen for heading in headings],
            [role == "index" and str(heading).strip() == f"index_{chosen}" for heading in headings],
            [normalise(heading) == normalised for heading in headings],
            [name == normalised for name in names],
            [role == "index" and normalise(heading) == f"index {normalised}" for heading in headings],
        ]
    usual_names = _USUAL_NAMES[role]
    if role == "stock":
        return [[name == usual_name for name in names] for usual_name in usual_names]
    if role == "cv":
        return [[name in usual_names for name in names]]

    is_excluded = is_no_catch if role == "catch" else lambda text: _DERIVED.search(normalise(text))
    plain = ["" if is_excluded(text) else name for text, name in zip(headings, names, strict=True)]
    rare_names = {*_RARE_NAMES[role], *(name.replace(" ", "") for name in usual_names)}
    return [
        [role == name == "year" for name in names],  # "Year" itself wins over a "Date" or a "Season" beside it.
        [name in usual_names for name in plain],
        [not _KEYWORDS[role].isdisjoint(name.split()) and not is_unit_heading(name) for name in plain],
        [name in rare_names for name in plain],
    ]


def is_unit_heading(heading: Any) -> bool:
    """Whether a column holds another's units or description, as "Catch units" does."""
    return re.search(r"^units? |(units?|description)$", parse_heading(heading).name) is not None


def is_comment_heading(heading: Any) -> bool:
    """Whether a column holds comments on its rows."""
    return re.fullmatch(r"(note|comment|remark|source|status)s?", normalise(heading)) is not None


def is_text_heading(heading: Any) -> bool:
    """Whether a column holds words, and no series."""
    return is_unit_heading(heading) or is_comment_heading(heading)


def candidate_columns(headings: Sequence[Any], role: str, chosen: str | None = None) -> list[int]:
    """The columns that may play a role: by the heading that the user chose, else by a usual name, else by a keyword."""
    for matches in _matches_by_preference(headings, role, chosen):
        if any(matches):
            return [column for column, is_match in enumerate(matches) if is_match]
    return []


def chosen_columns(headings: Sequence[Any], role: str, chosen: str) -> list[int]:
    """The columns that one use of an option means: a heading, or several between commas or plus signs."""
    if columns := candidate_columns(headings, role, chosen):
        return columns
    parts = [candidate_columns(headings, role, part.strip()) for part in re.split("[,+]", chosen) if part.strip()]
    return [column for columns in parts for column in columns] if all(parts) else []


def all_chosen(headings: Sequence[Any], role: str, chosen: Sequence[str]) -> list[int]:
    """The columns of an option that may be repeated."""
    return list(dict.fromkeys(column for text in chosen for column in chosen_columns(headings, role, text)))


def quote_all(headings: Sequence[Any], most: int | None = _MAX_QUOTED_HEADINGS) -> str:
    """Headings or names, as a list for a message."""
    texts = [str(heading).strip() for heading in headings]
    quoted = [repr(text[:QUOTED_LENGTH]) for text in texts if text]
    return ", ".join(quoted[:most]) + (", …" if len(quoted[:most]) < len(quoted) else "")


def repeated_option(option: str, headings: Sequence[Any]) -> str:
    """As in `--catch 'Trawl' --catch 'Line'`."""
    return " ".join(f"{option} {str(heading).strip()!r}" for heading in headings)


def several_columns_error(candidates: Sequence[Any], role: str) -> InputError:
    """For a role that any of these headings might play."""
    listed = quote_all(candidates)
    other_way = ", or repeat that to add them up" if role == "catch" else ""
    return InputError(f"the table has {len(candidates)} {role} columns, {listed}; choose one with --{role}{other_way}")


def no_column_error(headings: Sequence[Any], missing: Sequence[tuple[str, str | None]]) -> InputError:
    """For the roles that none of these headings plays, each with the heading that the user gave for it, if any."""
    wanted = [f"named {chosen!r}" if chosen else f"for {role!r}" for role, chosen in missing]
    options = list(dict.fromkeys(f"--{role}" for role, _ in missing))
    other_ways = ", or a relative index with --index or --index-file, or effort with --effort"
    return InputError(
        f"the table has no column {' or '.join(wanted)} among {quote_all(headings)}; "
        f"name {'one' if len(missing) == 1 else 'them'} with {' and '.join(options)}"
        f"{other_ways if ('biomass', None) in missing else ''}"
    )


def find_column(headings: Sequence[Any], role: str, chosen: str | None) -> int:
    """The one column for a role. If there is none, or several, the error names the option that settles it."""
    columns = candidate_columns(headings, role, chosen)
    if len(columns) > 1:
        raise several_columns_error([headings[column] for column in columns], role)
    if not columns:
        raise no_column_error(headings, [(role, chosen)])
    return columns[0]
