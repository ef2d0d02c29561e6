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
# Each label's names, normalised and without spaces.
_LABELS = {
    "stock": "stock|stockname|stockcode|stocklong|fishstock|stockkeylabel",
    "species": "species|name|stockid",  # These name the stock if nothing else does.
    "component": "assessmentcomponent",
    "assessment year": "assessmentyear|assessyear|asmtyear|assessment",
    "assessment month": "assessmentmonth",
    "assessment key": "assessmentkey|assessmentid|assessid",
    "purpose": "purpose",
    "variable": "parameter|variable|metric|series|quantity|measure|indicator",
    "value": "value",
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
            [normalise(heading) == normalised for heading in headings],
            [name == normalised for name in names],
        ]
    usual_names = _USUAL_NAMES[role]
    if role == "stock":
        return [[name == usual_name for name in names] for usual_name in usual_names]
    if role == "cv":
        return [[name in usual_names for name in names]]

    plain = ["" if _DERIVED.search(normalise(text)) else name for text, name in zip(headings, names, strict=True)]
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


def candidate_columns(headings: Sequence[Any], role: str, chosen: str | None = None) -> list[int]:
    """The columns that may play a role: by the heading that the user chose, else by a usual name, else by a keyword."""
    for matches in _matches_by_preference(headings, role, chosen):
        if any(matches):
            return [column for column, is_match in enumerate(matches) if is_match]
    return []


def quote_all(headings: Sequence[Any]) -> str:
    """Headings or names, as a list for a message."""
    texts = [str(heading).strip() for heading in headings]
    quoted = [repr(text[:QUOTED_LENGTH]) for text in texts if text]
    ellipsis = ", …" if len(quoted) > _MAX_QUOTED_HEADINGS else ""
    return ", ".join(quoted[:_MAX_QUOTED_HEADINGS]) + ellipsis


def several_columns_error(candidates: Sequence[Any], role: str) -> InputError:
    """For a role that any of these headings might play."""
    listed = quote_all(candidates)
    return InputError(f"the table has {len(candidates)} {role} columns, {listed}; choose one with --{role}")


def no_column_error(headings: Sequence[Any], role: str, chosen: str | None) -> InputError:
    """For a role that none of these headings plays."""
    wanted = f"named {chosen!r}" if chosen else f"for {role!r}"
    other_way = ", or a relative index with --index or --index-file" if role == "biomass" and not chosen else ""
    return InputError(
        f"the table has no column {wanted} among {quote_all(headings)}; name one with --{role}{other_way}"
    )


def find_column(headings: Sequence[Any], role: str, chosen: str | None) -> int:
    """The one column for a role. If there is none, or several, the error names the option that settles it."""
    columns = candidate_columns(headings, role, chosen)
    if len(columns) > 1:
        raise several_columns_error([headings[column] for column in columns], role)
    if not columns:
        raise no_column_error(headings, role, chosen)
    return columns[0]
