"""Numbers and years, as people write them.

A cell is text, or whatever a workbook or a DataFrame holds. The parsers take it once it has been through `clean`.
"""

import datetime
import functools
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxpomdp.errors import InputError

_DECIMAL_MARKS = ".,"
# No number or date is as long as these. They bound the time that the patterns below can take.
MAX_CELL_LENGTH = 200
_MAX_NUMBER_LENGTH = 100
_MAX_DATE_LENGTH = 60

# The first alternative is the empty string.
_MISSING = re.compile(r"(?i)|n\.?/?a\.?|#n/a|<na>|nan|null|none|n\.?d\.?|missing|\.+|\?|[-‐‑‒–—―−]+")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z][A-Z/0]+[!?]|=.+")  # #DIV/0!, or a formula in place of its value.
_FOOTNOTE_MARK = re.compile(r"\s*[*†‡⁰¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜ]+\)?$")
_YEAR_DECORATION = re.compile(r"(?i)^FY ?|(?<=\d{4}) ?[a-z]$")  # FY2019, 2019a.
_YEAR_REMARK = re.compile(r"(?<=\d) ?[(\[](.*)[)\]]$")  # 2019 (provisional).
_SEASON = re.compile(r"(\d{4}) ?[-/–—] ?(\d{2}|\d{4})")  # 2019/20, 2019-2020.
_DATE = re.compile(  # Each alternative captures only the year.
    r"(\d{4})(?:[-/]\d\d?|[-/.]\d\d?[-/.]\d\d?(?:[ T].*)?)"  # 2019-07, 2019-07-01 12:00.
    r"|(?:[A-Za-z]{3,9}[-/. ]+|\d\d?[-/]|\w{1,9}[-/. ]+\w{1,9}[-/., ]+)(\d{4})(?: \d\d?:.*)?"  # Jul 2019, 1/7/2019.
    r"|([12]\d{3})[01]\d[0-3]\d"  # 20190701.
)
CALENDAR_YEARS = range(1500, 2200)
_RECENT_YEAR = re.compile(r"(1[89]|20)\d\d")
_YEAR_AS_NUMBER = re.compile(r"([12][,. ']\d{3}|\d{1,4})(?:[.,]0+)?", re.ASCII)  # 2019, 2,019, 2019.0.


def _number_pattern(decimal_mark: str) -> re.Pattern[str]:
    """Numbers with this decimal mark. The other mark may separate groups of digits."""
    separator = "," if decimal_mark == "." else r"\."
    in_thousands = rf"[1-9]\d{{0,2}}(?:[{separator} '’]\d{{3}})+"  # 1,234,567, 1 234 567, 1'234'567.
    in_lakhs = rf"[1-9]\d?(?:[{separator}]\d\d)+[{separator}]\d{{3}}"  # 12,34,567.
    mantissa = rf"(?:{in_thousands}|{in_lakhs}|\d+)(?:[{decimal_mark}]\d*)?|[{decimal_mark}]\d+"
    return re.compile(rf"[-+]?(?:{mantissa})(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER_PATTERNS = {mark: _number_pattern(mark) for mark in _DECIMAL_MARKS}


def clean(cell: Any) -> Any:
    """Text without padding and footnote marks, or None if it says that nothing is known. Other cells are unchanged."""
    if not isinstance(cell, str):
        return cell
    text = cell.strip()
    if not cell.isascii() or "*" in cell:
        # Footnote marks go first, since normalising would turn a superscript into a digit.
        text = unicodedata.normalize("NFKC", _FOOTNOTE_MARK.sub("", text[:MAX_CELL_LENGTH]))
    text = text.strip("\u200b\ufeff ")  # Zero-width spaces and byte-order marks.
    text = text.removeprefix("'")  # A spreadsheet's sign that a cell is text.
    return None if _MISSING.fullmatch(text) else text.replace("−", "-")


def footnote_mark(cell: Any) -> str:
    """The mark at a cell's end, as in "2023*"; empty if there is none."""
    mark = _FOOTNOTE_MARK.search(cell[:MAX_CELL_LENGTH]) if isinstance(cell, str) else None
    return mark[0].strip() if mark else ""


def is_blank(cell: Any) -> bool:
    """Whether a cell, as written, says that nothing is known."""
    return clean(cell) is None


def is_error(cell: Any) -> bool:
    """Whether a cell shows that a spreadsheet could not work it out."""
    return isinstance(cell, str) and _SPREADSHEET_ERROR.fullmatch(cell) is not None


def as_text(cell: Any) -> str:
    """A name or a heading, as written but for its spacing. A workbook holds the code 27 as the float 27.0."""
    return f"{cell:.15g}" if isinstance(cell, float) else unicodedata.normalize("NFC", " ".join(str(cell).split()))


def label(cell: Any) -> str:
    """Like `as_text`, but empty for "NA" and the like."""
    return "" if is_blank(cell) else as_text(cell)


def normalise(cell: Any) -> str:
    """Lower-case words between single spaces, without punctuation or footnote marks."""
    return _normalise(str(cell)[:MAX_CELL_LENGTH])


@functools.lru_cache(maxsize=4096)
def _normalise(text: str) -> str:
    folded = unicodedata.normalize("NFKC", re.sub("[¹²³]", "", text)).casefold()
    folded = re.sub(r"(?<=[a-z])\.(?=[a-z]\b)", "", folded)  # So that "s.s.b." is one word.
    return " ".join(re.findall(r"[^\W_]+", folded))


def _parse_text(text: str, decimal_mark: str) -> float | None:
    if len(text) > _MAX_NUMBER_LENGTH or not _NUMBER_PATTERNS[decimal_mark].fullmatch(text):
        return None
    ungrouped = re.sub(rf"[^-+\deE{decimal_mark}]", "", text)
    return float(ungrouped.replace(",", "."))


def parse_number(cell: Any, decimal_mark: str) -> float | None:
    """A cell's number, with 20% as 0.2; NaN if it is missing, and None if it is something else."""
    if cell is None:
        return math.nan
    if isinstance(cell, str):
        value = _parse_text(cell.removesuffix("%").strip(), decimal_mark)
        return value / 100 if value is not None and cell.endswith("%") else value
    if isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex):
        return float(cell)  # type: ignore[arg-type]
    return None


def is_number(cell: Any) -> bool:
    """Whether a cell holds a number, with either decimal mark."""
    return cell is not None and any(parse_number(cell, mark) is not None for mark in _DECIMAL_MARKS)


def is_several_numbers(text: str) -> bool:
    """Whether a text is numbers between spaces, and not one number with spaces between its thousands."""
    words = text[:MAX_CELL_LENGTH].split()
    return len(words) > 1 and all(map(is_number, words)) and not is_number(text.strip())


def holds_a_row(text: str) -> bool:
    """Whether a text is a row of data that was never split: a year and other numbers, with at most a name."""
    words = [word for word in map(clean, re.split(r"[\s,;|]+", text[:MAX_CELL_LENGTH])) if word is not None]
    first = next((position for position, word in enumerate(words) if is_number(word)), len(words))
    values = words[first:]
    has_year = any(_RECENT_YEAR.fullmatch(word) for word in values[:2])
    is_list_of_years = all(map(_RECENT_YEAR.fullmatch, values)) and first > 0  # As in "Revised in 2019, 2020".
    is_one_value = is_number(text.strip()) or (first > 0 and len(values) < 3)
    return has_year and len(values) > 1 and all(map(is_number, values)) and not (is_list_of_years or is_one_value)


def has_numbers(column: Iterable[Any]) -> bool:
    """Whether any of these cells, as written, holds a number or a spreadsheet's error."""
    return any(is_number(cell) or is_error(cell) for cell in map(clean, set(map(str, column))))


class MixedMarksError(InputError):
    """Some numbers have decimal points, and others decimal commas."""


class _MarkEvidence(NamedTuple):
    """What a table's numbers say about its decimal mark. Each mark has its first example, with the place."""

    decisive: dict[str, str]  # Numbers that can be read only with this decimal mark, such as 1.5 or 1,234,567.
    ambiguous: dict[str, str]  # Numbers that hold this mark and can be read both ways, such as 1,234.
    has_ungrouped: bool  # Whether a number such as 12345 shows that thousands are not marked.


def _gather_evidence(cells: Iterable[tuple[str, Any]]) -> _MarkEvidence:
    decisive: dict[str, str] = {}
    ambiguous: dict[str, str] = {}
    has_ungrouped = False
    for place, cell in cells:
        if not isinstance(cell, str):
            continue
        if "." not in cell and "," not in cell:
            has_ungrouped |= cell.isdigit() and len(cell) > 4  # Four digits often go without a separator anyway.
            continue
        possible_marks = [mark for mark in _DECIMAL_MARKS if parse_number(cell, mark) is not None]
        if len(possible_marks) == 1:
            decisive.setdefault(possible_marks[0], f"{cell!r} on {place}")
        elif possible_marks:
            ambiguous.setdefault("," if "," in cell else ".", f"{cell!r} on {place}")
    return _MarkEvidence(decisive, ambiguous, has_ungrouped)


def infer_decimal_mark(cells: Iterable[tuple[str, Any]], delimiter: str) -> tuple[str, str | None]:
    """The decimal mark of these cells, each given after its place; and a note if it rests on the delimiter alone."""
    decisive, ambiguous, has_ungrouped = _gather_evidence(cells)
    if len(decisive) == 2:
        raise MixedMarksError(
            f"the numbers have decimal points, as in {decisive['.']}, "
            f"and decimal commas, as in {decisive[',']}; use one"
        )
    if decisive:
        return next(iter(decisive)), None
    if not ambiguous:
        return ".", None

    mark, example = next(iter(ambiguous.items()))
    # A lone point is taken as decimal, except between semicolons, which go with decimal commas.
    if len(ambiguous) == 1 and (has_ungrouped or (mark == "." and delimiter != ";")):
        return mark, None
    if delimiter == ",":
        return ".", f"The comma in {ambiguous[',']} is read as marking thousands; otherwise give --decimal ,"
    raise InputError(
        f"{example} may have thousands or decimals, and nothing else settles it; "
        "give --decimal . or --decimal , to say which mark is the decimal one"
    )


@functools.lru_cache(maxsize=4096)
def _year_in_text(text: str) -> int | None:
    text = _YEAR_DECORATION.sub("", _YEAR_REMARK.sub("", text[:_MAX_DATE_LENGTH]))
    if season := _SEASON.fullmatch(text):
        first, second = int(season[1]), int(season[2])
        if second in (first + 1, (first + 1) % 100):
            return first
        if second > 12:  # Neither the next year nor a month.
            return None
    if date := _DATE.fullmatch(text):
        return int(date[1] or date[2] or date[3])
    if number := _YEAR_AS_NUMBER.fullmatch(text):
        return int(re.sub(r"\D", "", number[1]))
    return None


def parse_year(cell: Any) -> int | None:
    """A cell's year, from a number, a date, or a season such as 2019/20, which counts as its first year."""
    if isinstance(cell, datetime.date):
        return cell.year
    is_pandas_period = hasattr(cell, "freqstr")
    if isinstance(cell, str | numbers.Integral) or is_pandas_period:
        return _year_in_text(str(cell))
    value = parse_number(cell, ".")
    if value is not None and value.is_integer() and 0 <= value <= 9999:
        return int(value)
    return None


class YearForm(NamedTuple):
    """What a cell says besides its year."""

    remark: str  # What follows in brackets, in the form that `normalise` gives.
    is_date: bool  # Whether it names more than a year or a season, as 2019-06 and "Jan-Jun 2019" do.


@functools.lru_cache(maxsize=4096)
def year_form(text: str) -> YearForm:
    """Of a cell from which `parse_year` reads a year."""
    remark = _YEAR_REMARK.search(text[:_MAX_DATE_LENGTH])
    rest = _YEAR_DECORATION.sub("", text[: remark.start()] if remark else text)
    season = _SEASON.fullmatch(rest)
    is_season = season is not None and (int(season[2]) - int(season[1])) % 100 == 1
    return YearForm(normalise(remark[1]) if remark else "", not (is_season or _YEAR_AS_NUMBER.fullmatch(rest)))
