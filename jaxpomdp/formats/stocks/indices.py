"""Which columns are relative abundance indices, and what each is called."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from jaxpomdp.formats.stocks import cells, headers
from jaxpomdp.formats.stocks.cells import normalise

_EXPLICIT = re.compile(r"(?is)index(?:_(.+))?")
_NAME_AFTER_INDEX = re.compile(r"(?is)index(?:[_ .-]+(.+))?")
_STATISTIC = r"se|logse|sd|sdlog|cv|ci|timing|lo|hi|low|high|lower|upper|lwr|upr|min|max|error|var|variance"

_USUAL_NAME = re.compile(
    r"\b([cln]pue\d*|catch (per|rate)|[a-z]*b (over |div )?[a-z]*b ?(msy|0)|depletion)\b"
    r"|^(bt|obsi|survey|index ?\d+|index .*)$"
)
# Words that tell one survey from another, and so show that "Trawl index" or `index_spring` is one.
_SURVEY = re.compile(
    r"\b(survey|[cln]pue|abundance|biomass|ssb|stock|population|adults?|spawn\w+|fishery|commercial|standardi[sz]ed"
    r"|trawl|acoustic|(long)?line|seine|gillnet|trap|aerial|egg|larval|i?bi?ts|spring|summer|autumn|fall|winter|q[1-4])\b"
)
_STOCK_SIZE = re.compile(r"\b(abundance|biomass|ssb|survey|stock size|b)\b")
_RELATIVE = re.compile(r"\b(index|indices|relative|per)\b")
# An index of something else, or something about an index.
_NOT_AN_INDEX = re.compile(rf"\b({_STATISTIC}|log|ln|recruit\w*|vuln|reference|target|limit|trigger|year|type|name)\b")


def is_explicit(heading: Any) -> bool:
    """Whether a heading is `index` or `index_NAME`."""
    return _EXPLICIT.fullmatch(str(heading).strip()) is not None


def is_reserved(heading: Any) -> bool:
    """Whether a heading can play no other role, even if its NAME is "SSB" or "catch"."""
    return re.match(r"(?i)\s*(index|timing)_", str(heading)) is not None


def sounds_relative(heading: Any) -> bool:
    """Whether a heading names a relative measure of the stock, such as "CPUE" or "Biomass (kg/tow)"."""
    words, unit = normalise(heading), headers.parse_heading(heading).unit
    if is_explicit(heading) or _USUAL_NAME.search(words) or _USUAL_NAME.search(headers.parse_heading(heading).name):
        return True
    if headers.compact(heading) in ("abundanceindex", "biomassindex", "surveyindex"):
        return True
    has_relative_unit = unit is not None and unit.dimension == "relative"
    return _STOCK_SIZE.search(words) is not None and (has_relative_unit or _RELATIVE.search(words) is not None)


def names_a_survey(words: str) -> bool:
    """Whether normalised words name a kind of survey, or are only a number or a letter that tells two apart."""
    return _SURVEY.search(words) is not None or re.fullmatch(r"[a-z]|\d+", words) is not None


def explicit_columns(headings: Sequence[Any]) -> list[int]:
    """Those headed `index` or `index_NAME`."""
    return [column for column, text in enumerate(headings) if is_explicit(text) and not headers.is_effort(text)]


def usual_columns(headings: Sequence[Any]) -> list[int]:
    """Those with a usual name for an index; failing that, a survey's name with the word "index"."""
    words = {
        column: normalise(heading)
        for column, heading in enumerate(headings)
        if not (_NOT_AN_INDEX.search(normalise(heading)) or headers.is_unit_heading(heading))
        and not headers.is_effort(heading)
    }
    usual = [column for column in words if sounds_relative(headings[column])]
    return usual or [column for column, text in words.items() if "index" in text.split() and _SURVEY.search(text)]


def name_of(heading: Any, is_alone: bool = False) -> str:
    """The NAME in `index_NAME`. It is empty for `index`, and for a table's one index if that has another heading."""
    text = cells.as_text(heading)
    if is_alone and not is_explicit(text):
        return ""
    match = _EXPLICIT.fullmatch(text) or _NAME_AFTER_INDEX.fullmatch(text)
    return (match[1] or "") if match else text


def numbers_the_rows(column: Sequence[Any], is_first: bool, has_other_series: bool) -> bool:
    """Whether a column headed `index` holds row numbers, as pandas's `reset_index` leaves them.

    That puts them first, and they may have been filtered or sorted since. Elsewhere they must plainly count.
    """
    values = [cells.parse_number(cells.clean(cell), ".") for cell in column]
    numbers = [int(value) for value in values if value is not None and value.is_integer()]
    if not numbers or len(numbers) < len(values):
        return False
    are_distinct = len(set(numbers)) == len(numbers)
    steps_of_one = sum(after - before == 1 for before, after in itertools.pairwise(numbers))
    they_count = 2 * steps_of_one > len(numbers) or (are_distinct and max(numbers) - min(numbers) < len(numbers))
    if is_first:
        return they_count or (has_other_series and are_distinct)
    return they_count and len(numbers) > 2 and min(numbers) in ((0, 1) if has_other_series else (0,))
