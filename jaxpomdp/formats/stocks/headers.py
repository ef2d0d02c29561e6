"""What a stock table's column headings mean, and the units that they name.

A column's *role* is "year", "biomass", "catch", "cv" (the survey's coefficient of variation) or "stock".
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from jaxpomdp.errors import InputError

REQUIRED_ROLES = ("year", "biomass", "catch")

# In the form that `_normalise` gives. Those for the stock are in order of preference.
_USUAL_NAMES = {
    "year": ("year", "yr", "years", "season", "date", "fishing year", "survey year", "calendar year", "tsyear"),
    "index": ("index", "cpue", "bt", "survey index", "abundance index"),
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
    "stock": ("stock", "stockid", "stock id", "stock name", "stock code", "stocklong", "fishstock", "species", "name"),
}
# Failing a usual name, a heading that holds one of these words will do.
_KEYWORDS = {
    "year": {"year", "yr"},
    "biomass": {"biomass", "ssb"},
    "catch": {"catch", "catches", "landings", "harvest"},
    "index": {"index", "cpue"},
}
# Words that make a heading something derived from an amount, as in "Harvest rate" or "SSB (lower)".
_DERIVED = re.compile(
    r"\b(cv|sd|se|ci|lo|hi|low|high|lower|upper|min|max|rate|ratio|per|log|ln|limit|target|msy|error|class)\b"
)

_MASS_PATTERNS = {  # By size in tonnes.
    1e-3: "kg|kgs|kilograms?",
    1.0: "t|mt|tonnes?|tons?|metric (?:tons?|tonnes?|t)",
    1e3: "kt|kilotonnes?|kilotons?",
    0.00045359237: "lbs?|pounds",
}
_COUNT_PATTERN = "numbers?|individuals|fish|animals|n"
_MULTIPLE_PATTERNS = {1e3: "x? ?1? ?000 ?s?|thousands?|k", 1e6: "millions?|mio"}
_TRAILING_UNIT = re.compile(  # Such as "kg", "000 t" or "in millions of fish".
    r"(?:^| )(?:in )?"
    rf"(?:(?P<multiple>{'|'.join(_MULTIPLE_PATTERNS.values())}) ?(?:of )?)?"
    rf"(?P<base>{'|'.join([*_MASS_PATTERNS.values(), _COUNT_PATTERN])})?$"
)
_BRACKETED = re.compile(r"[(\[](.*?)[)\]]")

# These bound the time spent on rows that turn out not to be the header.
_MAX_HEADING_LENGTH = 200
_MAX_SCORED_COLUMNS = 500

QUOTED_LENGTH = 40  # A message quotes at most this much of a cell.
_MAX_QUOTED_HEADINGS = 15


class Unit(NamedTuple):
    """The unit that a heading names."""

    dimension: Literal["mass", "count", "any"]  # "any" is for a bare multiple, such as "thousands".
    size: float  # In tonnes for a mass, and otherwise the multiple itself.


class Heading(NamedTuple):
    """A heading taken apart: "Total_Catch ('000 t)" has the name "total catch", and a unit of 1,000 tonnes."""

    name: str
    unit: Unit | None


def _normalise(text: Any) -> str:
    """Lower-case words between single spaces, without punctuation or footnote marks."""
    folded = unicodedata.normalize("NFKC", re.sub("[¹²³]", "", str(text))).casefold()
    folded = re.sub(r"(?<=[a-z])\.(?=[a-z]\b)", "", folded)  # So that "s.s.b." is one word.
    return " ".join(re.findall(r"[^\W_]+", folded))


def _size_of(words: str | None, patterns: Mapping[float, str]) -> float | None:
    return next((size for size, pattern in patterns.items() if re.fullmatch(pattern, words or "")), None)


def _split_unit(words: str) -> Heading:
    """Take any unit off the end of normalised words."""
    match = _TRAILING_UNIT.search(words)
    if match is None or not (match["multiple"] or match["base"]):
        return Heading(words, None)
    multiple = _size_of(match["multiple"], _MULTIPLE_PATTERNS) or 1.0
    if tonnes := _size_of(match["base"], _MASS_PATTERNS):
        unit = Unit("mass", multiple * tonnes)
    else:
        unit = Unit("count" if match["base"] else "any", multiple)
    return Heading(words[: match.start()], unit)


def parse_heading(heading: Any) -> Heading:
    """A heading's name, without what is in brackets; and its unit, from the end of the name or else the brackets."""
    text = str(heading)[:_MAX_HEADING_LENGTH]
    name, unit = _split_unit(_normalise(_BRACKETED.sub(" ", text)))
    if unit is None:
        unit = _split_unit(_normalise(" ".join(_BRACKETED.findall(text)))).unit
    return Heading(name, unit)


def _matches_by_preference(headings: Sequence[Any], role: str, chosen: str | None) -> list[list[bool]]:
    """Whether each column matches, under each of a series of tests from the most to the least preferred."""
    names = [parse_heading(heading).name for heading in headings]
    if chosen is not None:
        normalised = _normalise(chosen)
        return [
            [str(heading).strip() == chosen for heading in headings],
            [_normalise(heading) == normalised for heading in headings],
            [name == normalised for name in names],
        ]
    if role == "stock":
        return [[name == usual_name for name in names] for usual_name in _USUAL_NAMES[role]]
    if role == "cv":
        return [[name in _USUAL_NAMES[role] for name in names]]

    has_usual_name, has_keyword = [], []
    for heading, name in zip(headings, names, strict=True):
        is_derived = _DERIVED.search(_normalise(heading)) is not None
        has_usual_name.append(name in _USUAL_NAMES[role] and not is_derived)
        has_keyword.append(not _KEYWORDS[role].isdisjoint(name.split()) and not is_derived)
    if role == "year":  # "Year" itself wins over a "Date" or a "Season" beside it.
        return [[name == "year" for name in names], has_usual_name, has_keyword, [n == "time" for n in names]]
    return [has_usual_name, has_keyword]


def candidate_columns(headings: Sequence[Any], role: str, chosen: str | None) -> list[int]:
    """The columns that may play a role: by the heading that the user chose, else by a usual name, else by a keyword."""
    for matches in _matches_by_preference(headings, role, chosen):
        if any(matches):
            return [column for column, is_match in enumerate(matches) if is_match]
    return []


def count_roles(headings: Sequence[Any], chosen: Mapping[str, str | None]) -> int:
    """For how many of `REQUIRED_ROLES` a row has a column, and so how much it looks like the header."""
    by_role = [candidate_columns(headings[:_MAX_SCORED_COLUMNS], role, chosen[role]) for role in REQUIRED_ROLES]
    by_role[1] = by_role[1] or candidate_columns(headings[:_MAX_SCORED_COLUMNS], "index", chosen["index"])
    matched_roles = sum(1 for columns in by_role if columns)
    matched_columns = {column for columns in by_role for column in columns}
    return min(matched_roles, len(matched_columns))  # A title that mentions all three in one cell counts once.


def quote_all(headings: Sequence[Any]) -> str:
    """Headings or names, as a list for a message."""
    texts = [str(heading).strip() for heading in headings]
    quoted = [repr(text[:QUOTED_LENGTH]) for text in texts if text]
    ellipsis = ", …" if len(quoted) > _MAX_QUOTED_HEADINGS else ""
    return ", ".join(quoted[:_MAX_QUOTED_HEADINGS]) + ellipsis


def find_column(headings: Sequence[Any], role: str, chosen: str | None) -> int:
    """The one column for a role. If there is none, or several, the error names the option that settles it."""
    columns = candidate_columns(headings, role, chosen)
    if len(columns) > 1:
        candidates = quote_all([headings[column] for column in columns])
        raise InputError(f"the table has {len(columns)} {role} columns, {candidates}; choose one with --{role}")
    if not columns:
        wanted = f"named {chosen!r}" if chosen else f"for {role!r}"
        raise InputError(f"the table has no column {wanted} among {quote_all(headings)}; name one with --{role}")
    return columns[0]


def unit_remedy(biomass: Unit | None, catch: Unit | None) -> str | None:
    """What to tell the user to do if the units are known to differ; otherwise None."""
    if biomass is None or catch is None:
        return None
    same_dimension = biomass.dimension == catch.dimension
    if biomass.size == catch.size and (same_dimension or "any" in (biomass.dimension, catch.dimension)):
        return None
    factor = f"{catch.size / biomass.size:g}" if same_dimension else "X"
    return f"give --catch-factor {factor} to put the catch in the biomass's units"
