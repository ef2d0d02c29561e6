"""The years of a series: each once, each a whole year that has happened, and all in their own centuries."""

import collections
import itertools
import re
from collections.abc import Collection, Sequence

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import cells, headers
from jaxpomdp.formats.stocks.records import Column

_MAX_YEARS = 2500  # Fitting pads a series to at most 2,560 years.
_CENTURY = 100
# Remarks that leave a year what it is: a footnote's mark, or a figure that may yet be revised.
_HARMLESS = re.compile(
    r"\b(prov(isional)?|prel(im(inary)?)?|est(imated?)?|revised|final|updated|corrected|data)\b|^([a-z]|\d\d?)$"
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_PART_OF_A_YEAR = re.compile(
    rf"\b(partial|incomplete|part year|to date|ytd|first half|jan\w* (to |through )?(?!dec){_MONTH}"
    rf"|(to|through|until) (\d+ )?(?!dec){_MONTH}( \d+)*( only)?$)\b"
)


def qualifies_a_year(remark: str) -> bool:
    """Whether a footnote or a comment says that its row is part of a year, or says only that it is a quota."""
    words = cells.normalise(remark)
    return _PART_OF_A_YEAR.search(words) is not None or (bool(words) and not headers.LIMIT.sub("", words).strip())


def spans(years: Collection[int]) -> str:
    """As in "1950–1955, 1960"."""
    firsts = [year for year in sorted(years) if year - 1 not in years]
    lasts = [year for year in sorted(years) if year + 1 not in years]
    return ", ".join(str(a) if a == b else f"{a}–{b}" for a, b in zip(firsts, lasts, strict=True))


def _form(text: str) -> cells.YearForm:
    """Without what does not set a year apart from others: a harmless remark, or a remark's figures."""
    remark, is_date = cells.year_form(text)
    return cells.YearForm(re.sub(r"\d+", "0", _HARMLESS.sub("", remark).strip()), is_date)


def _is_set_apart(text: str, usual: cells.YearForm, is_last: bool) -> bool:
    """Whether a year is marked as the others are not, as "2023 (Jan-Jun)" is, or a last "2023-06" below plain years."""
    form = _form(text)
    is_odd_date = form.is_date and not usual.is_date and (is_last or any(map(str.isalpha, text)))
    return is_odd_date or form.remark not in ("", usual.remark)


def read_years(column: Column, is_catch: bool = False) -> tuple[dict[int, int], list[str]]:
    """The position of each year's cell, and notes on any row that is left out."""
    place = column.year_place or column.place
    written = list(map(cells.clean, column.years))
    years = list(map(cells.parse_year, written))
    for position, year in enumerate(years):
        if year is None:
            raise InputError(
                f"{place(position)}: year is {str(column.years[position])[: headers.QUOTED_LENGTH]!r}; "
                "it must be a year such as 2019 or 2019/20, or a date with all four digits"
            )
    known = [year for year in years if year is not None]
    texts = list(map(str, written))
    usual = next(iter(collections.Counter(map(_form, texts)).most_common(1)), (cells.YearForm("", False), 0))[0]
    last = max(known, default=None)

    positions: dict[int, int] = {}
    notes = []
    for position, (year, text) in enumerate(zip(known, texts, strict=True)):
        words, is_blank = cells.normalise(text), cells.is_blank(column.cells[position])
        if headers.FORECAST.search(words) or (headers.LIMIT.search(words) and (is_catch or is_blank)):
            if not is_blank:
                notes.append(f"{column.heading!r} in {text!r} is no record of what happened, so is left out.")
            continue
        if is_catch and not is_blank and _is_set_apart(text, usual, year == last):
            raise InputError(
                f"{place(position)}: the year is {text[: headers.QUOTED_LENGTH]!r}, so its catch may not be a whole "
                f"year's; leave that catch blank, or write {year} alone with the catch of the full year"
            )
        if year in positions:
            raise InputError(
                f"{place(positions[year])} and {place(position)}: duplicate year {year}; "
                "keep one row for each stock and year, or name the column of stocks with --stock-column"
            )
        positions[year] = position
    return positions, notes


def check_centuries(years: Sequence[int]) -> None:
    """Refuse years, given in order, that have lost their century. They may count from 1, as a simulation's do."""
    if years[-1] - years[0] > _MAX_YEARS:
        raise InputError(f"the years run from {years[0]} to {years[-1]}; a series may span at most {_MAX_YEARS}")
    before, after = max(itertools.pairwise(years), key=lambda pair: pair[1] - pair[0], default=(0, 0))
    # In 94, …, 99, 00, …, 23 the step from 99 round to 0 is shorter than that from 23 to 94.
    wraps = years[-1] < _CENTURY and after - before > years[0] + _CENTURY - years[-1]
    if wraps or (after - before > _CENTURY and (before < cells.CALENDAR_YEARS[0] or after not in cells.CALENDAR_YEARS)):
        raise InputError(
            f"the years jump from {before} to {after}, so some seem to have two digits or to be mistyped; "
            "write every year with all four digits"
        )
