"""Which columns are relative abundance indices, what each is called, and which columns give its errors and timing."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from jaxpomdp.formats.stocks import cells, headers
from jaxpomdp.formats.stocks.cells import normalise

_EXPLICIT = re.compile(r"(?is)index(?:_(.+))?")
_NAME_AFTER_INDEX = re.compile(r"(?is)index(?:[_ .-]+(.+))?")
# What may accompany an index, with the words for it. An index's error is its "se" if it has both that and a "cv".
_COMPANIONS = {"se": ("se", "log se", "se log", "logse", "log sd", "sdlog"), "cv": ("cv",), "timing": ("timing",)}
_STATISTIC = r"se|logse|sd|sdlog|cv|ci|timing|lo|hi|low|high|lower|upper|lwr|upr|min|max|error|var|variance"

_USUAL_NAME = re.compile(
    r"\b([cln]pue\d*|catch (per|rate)|[a-z]*b (over |div )?[a-z]*b ?(msy|0)|depletion)\b"
    r"|^(bt|obsi|survey|index ?\d+|index .*)$"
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


def explicit_columns(headings: Sequence[Any]) -> list[int]:
    """Those headed `index` or `index_NAME`, but for a statistic of another, such as `index_upper` beside `index`."""
    words = {column: normalise(heading) for column, heading in enumerate(headings) if is_explicit(heading)}
    stems = {column: re.sub(rf"( (log|{_STATISTIC}))+$", "", text) for column, text in words.items()}
    return [column for column, stem in stems.items() if stem == words[column] or stem not in words.values()]


def usual_columns(headings: Sequence[Any]) -> list[int]:
    """Those with a usual name for an index; failing that, any with the word "index"."""
    possible = [
        column
        for column, heading in enumerate(headings)
        if not _NOT_AN_INDEX.search(normalise(heading)) and not headers.is_unit_heading(heading)
    ]
    usual = [column for column in possible if sounds_relative(headings[column])]
    return usual or [column for column in possible if "index" in normalise(headings[column]).split()]


def chosen_columns(headings: Sequence[Any], chosen: str) -> list[int]:
    """The columns that one `--index` means: a heading, the NAME of an `index_NAME`, or several between commas."""
    for heading in (chosen, f"index_{chosen}"):
        if columns := headers.candidate_columns(headings, "index", heading):
            return columns
    parts = [chosen_columns(headings, part.strip()) for part in chosen.split(",")] if "," in chosen else []
    return [column for columns in parts for column in columns] if all(parts) else []


def name_of(heading: Any, is_alone: bool = False) -> str:
    """The NAME in `index_NAME`. It is empty for `index`, and for a table's one index if that has another heading."""
    text = cells.as_text(heading)
    if is_alone and not is_explicit(text):
        return ""
    match = _EXPLICIT.fullmatch(text) or _NAME_AFTER_INDEX.fullmatch(text)
    return (match[1] or "") if match else text


def companion_columns(headings: Sequence[Any], index_heading: Any, takes_bare: bool) -> dict[str, int]:
    """An index's "se", "cv" and "timing" columns, headed as in `se_NAME` or "CPUE CV".

    With `takes_bare`, a column headed only `se` or `timing` is its too. A bare `cv` is settled for each stock.
    """
    owners = [
        text for text in (name_of(index_heading), index_heading, headers.parse_heading(index_heading).name) if text
    ]
    texts = [str(heading).strip() for heading in headings]
    words = [normalise(heading) for heading in headings]
    found = {}
    for kind, spellings in _COMPANIONS.items():
        pairs = itertools.product(map(normalise, owners), spellings)
        accepted = [text for owner, word in pairs for text in (f"{word} {owner}", f"{owner} {word}")]
        accepted += spellings if takes_bare and kind != "cv" else ()
        # The exact spelling comes first, since two names may differ only in case or punctuation.
        exact = f"{kind}_{name_of(index_heading)}"
        columns = [texts.index(exact)] if exact in texts else [words.index(text) for text in accepted if text in words]
        if columns:
            found[kind] = columns[0]
    return found


def is_companion(heading: Any) -> bool:
    """Whether a heading starts as an index's error or timing does."""
    return re.match(r"(?i)\s*(se|cv|timing)(_|\s*$)", str(heading)) is not None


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
