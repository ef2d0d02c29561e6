"""Units of stock size and catch, as tables state them."""

import functools
import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Literal, NamedTuple

from jaxpomdp.formats.stocks import cells


class Unit(NamedTuple):
    """What a series is measured in.

    The dimension "any" is for a bare multiple, such as "thousands". "relative" is for what only follows the stock up
    and down, such as kg/tow, B/Bmsy or eggs.
    """

    dimension: Literal["mass", "count", "any", "relative", "unknown"]
    size: float = 1.0  # In tonnes for a mass, and otherwise the multiple itself.
    basis: str = ""  # For a mass, what is weighed if not the whole fish. If relative or unknown, the unit's words.


_POUND = 0.00045359237
_MASS_PATTERNS = {  # By size in tonnes. A bare "ton" is taken as metric.
    2000 * _POUND: "(?:short|us) tons?",
    2240 * _POUND: "(?:long|imperial) tons?",
    1.0: "metric (?:tons?|tonnes?|t)|mt|tonnes?|tons?|t",
    1e-6: "grams?",
    1e-3: "kgs?|kilos?|kilogram(?:me)?s?",
    1e3: "kt|kmt|kilotonnes?|kilotons?",
    _POUND: "lbs?|pounds?",
}
_COUNT_PATTERN = "numbers?|individuals|fish|animals|n"
_MULTIPLE_PATTERNS = {1e3: "x? ?1? ?000 ?s?|thousands?|k", 1e6: "millions?|mio", 1e9: "billions?", 1e12: "trillions?"}
_ANY_MASS = "|".join(_MASS_PATTERNS.values())

_TRAILING_UNIT = re.compile(  # Such as "kg", "000 t" or "in millions of fish".
    r"(?:^| )(?:in )?"
    rf"(?:(?P<multiple>{'|'.join(_MULTIPLE_PATTERNS.values())}) ?(?:of )?)?"
    rf"(?P<base>{_ANY_MASS}|{_COUNT_PATTERN})?$"
)
_UNSTATED = re.compile(r"|(select )?units?|unknown|not (available|applicable|specified)")
_PER_YEAR = re.compile(r"(/|\bper )\s*(year|yr|y|annum)\b")
_RELATIVE = re.compile(
    rf"\b({_ANY_MASS}|{_COUNT_PATTERN}|g|no|nos|spawners)( per \w| [a-z]+\d? 1$)"  # kg per tow; kg h-1.
    r"|\b(relative|ratio|rate|index|cpue|unitless|dimensionless|proportion|percent|eggs?|larvae|\w*msy)\b"
)
_POWER_OF_TEN = re.compile(r"(?:10 ?(?:\^|\*\*)|(?<![a-z])1?e\+?)(\d\d?)")  # 10^3, 1e3, E03.
_ZEROS = re.compile(r"(?<![\d.])(?:1?(?:[, '’]?000)+|10+)(?:'?s\b)?(?![\d.])")  # 1,000, '000s, 100.
_BASES = {"gutted", "dressed", "meat", "meats", "tails", "net", "dry"}
_FILLERS = {"x", "in", "of", "weight", "wt", "whole", "round", "live", "wet", "adult", "fisheries", "total"}


def _size_of(words: str | None, patterns: Mapping[float, str]) -> float | None:
    return next((size for size, pattern in patterns.items() if re.fullmatch(pattern, words or "")), None)


def split_trailing(words: str) -> tuple[str, Unit | None]:
    """Take any unit off the end of normalised words, as in "total catch 000 t"."""
    match = _TRAILING_UNIT.search(words)
    if match is None or not (match["multiple"] or match["base"]):
        return words, None
    multiple = _size_of(match["multiple"], _MULTIPLE_PATTERNS) or 1.0
    if tonnes := _size_of(match["base"], _MASS_PATTERNS):
        return words[: match.start()], Unit("mass", multiple * tonnes)
    return words[: match.start()], Unit("count" if match["base"] else "any", multiple)


def _take_multiples(text: str) -> tuple[float, list[str]]:
    """The product of a unit's multiples, whether figures or words, and its other words."""
    multiple = math.prod(10.0 ** int(power) for power in _POWER_OF_TEN.findall(text))
    text = _POWER_OF_TEN.sub(" ", text)
    multiple *= math.prod(10.0 ** figure.count("0") for figure in _ZEROS.findall(text))
    others = []
    for word in cells.normalise(_ZEROS.sub(" ", text)).split():
        if size := _size_of(word, _MULTIPLE_PATTERNS):
            multiple *= size
        else:
            others.append(word)
    return multiple, others


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Unit | None:
    """The unit in a cell that holds nothing else, such as "Thousand Pounds Gutted Weight"; None if it states none.

    One word that is not understood makes the whole unit unknown, since that word might be a multiple.
    """
    text = re.sub("10([³⁶⁹])", r"10^\1", text[: cells.MAX_CELL_LENGTH])
    text = _PER_YEAR.sub(" ", unicodedata.normalize("NFKC", text).casefold())
    if cells.clean(text) is None:
        return None
    words = cells.normalise(text.replace("/", " per ").replace("%", " percent "))
    if _UNSTATED.fullmatch(words):
        return None
    if _RELATIVE.search(words):
        return Unit("relative", basis=words)

    multiple, others = _take_multiples(text)
    basis = " ".join(word for word in others if word in _BASES)
    base = " ".join(word for word in others if word not in _BASES | _FILLERS)
    if tonnes := _size_of(base, _MASS_PATTERNS):
        return Unit("mass", multiple * tonnes, basis)
    if base and all(re.fullmatch(_COUNT_PATTERN, word) for word in base.split()):
        return Unit("count", multiple)
    if not base and (multiple > 1 or any(map(str.isdigit, words))):
        return Unit("any", multiple)
    return Unit("unknown", basis=words)


def conversion(source: Unit, target: Unit) -> float | None:
    """What to multiply an amount by to put it in the target's units; None if they measure different things."""
    dimensions = {source.dimension, target.dimension}
    if dimensions & {"relative", "unknown"}:
        return 1.0 if source == target else None
    same_size = math.isclose(source.size, target.size)
    if len(dimensions) == 1 or dimensions == {"any", "count"}:
        return 1.0 if same_size else source.size / target.size
    return 1.0 if same_size and "any" in dimensions else None
