"""Whether a stock size is an absolute biomass or only a relative index, and how the catch gets into its units."""

import math
import re
import statistics
from typing import NamedTuple

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import cells, indices, units
from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.records import Column
from jaxpomdp.formats.stocks.values import Values

# A description overrules a unit: ICES lists many a B/Bmsy in "tonnes". NOAA's "relative reproductive output" is a
# spawning biomass whenever it is a weight.
_RELATIVE_DESCRIPTION = re.compile(
    r"\b(index|indices|relative(?! reproductive)|ratio|[cl]pue|depletion|\w*b \w*b ?(msy|0))\b"
    r"|\b(gonad|eggs?|larvae|fecundity)\b"
)
# A short-lived stock can yield two or three times its spawning biomass in a year. Beyond this, a stated unit is wrong.
_MAX_CATCH_SHARE = 5
# Few fisheries take less, whereas a unit that is wrong by a thousand often gives it.
_MIN_CONVERTED_SHARE = 1e-3


class Scale(NamedTuple):
    """How a stock size stands to the catch."""

    is_absolute: bool
    catch_factor: float  # The user's, or else the conversion between the units; never both.
    notes: list[str]


def _conversion(size: Column, catch: Column) -> float | None:
    """What puts the catch in the stock size's units: 1 if that is not known, and None if nothing can."""
    if size.unit is None:
        return 1.0
    if catch.unit is not None:
        return units.conversion(catch.unit, size.unit)
    # A catch without a unit shares that of a heading such as "Abundance (thousands)". In a database it is a weight.
    shared = ("mass",) if size.stated_unit else ("mass", "count", "any")
    return 1.0 if size.unit.dimension in shared else None


def is_described_as_relative(size: Column) -> bool:
    """Whether the table's own description of a stock size makes it an index."""
    return _RELATIVE_DESCRIPTION.search(cells.normalise(size.description)) is not None


def seems_absolute(size: Column, catch: Column) -> bool:
    """By the units and the description alone."""
    return _conversion(size, catch) is not None and not is_described_as_relative(size)


def typical_share(size: Values, catch: Values) -> float:
    """The median of catch over stock size, as written, in years with both; NaN if there are none."""
    shares = [catch[year] / value for year, value in size.items() if value > 0 and catch.get(year, 0) > 0]
    return statistics.median(shares) if shares else math.nan


def _unit_doubts(size: Column, catch: Column) -> list[str]:
    notes = []
    for column in (size, catch):
        if column.stated_unit is not None and column.unit is None:
            notes.append(f"The file gives no unit for {column.heading!r}; check that biomass and catch agree.")
    if size.unit and catch.unit and size.unit.basis != catch.unit.basis:
        notes.append(f"{size.title} and {catch.title} may weigh different parts of the fish, which is not corrected.")
    return notes


def settle(size: Column, catch: Column, share: float, table: TableSource, has_many_stocks: bool) -> Scale:
    """Decide by the units, the description and the amounts. `share` is from `typical_share`."""

    def as_index(reason: str) -> Scale:
        note = f"{size.title} is read as a relative index, beside the catch in {catch.title}, because {reason}."
        return Scale(False, table.catch_factor or 1.0, [note])

    notes = []
    factor = _conversion(size, catch)
    is_chosen = table.biomass is not None
    is_chosen_index = is_chosen and indices.sounds_relative(size.heading)
    if factor is None and not is_chosen_index:
        if size.unit is not None and size.unit.dimension == "relative":
            return as_index("its unit is not a weight")
        if table.catch_factor is None:
            return as_index("their units differ in kind; if --catch-factor converts the catch, it is read as biomass")
    if is_described_as_relative(size) and not is_chosen:
        return as_index("it is described as one; --biomass overrules that")
    if is_chosen_index or is_described_as_relative(size):
        notes.append(
            f"{size.title} is read as absolute biomass, as --biomass asks, but looks like a relative index. "
            f"If it is one, the stock's size and its quota will be wrong; give --index {size.heading!r} instead."
        )

    if table.catch_factor is not None:
        if size.unit and catch.unit and factor and not math.isclose(factor, table.catch_factor, rel_tol=0.01):
            notes.append(
                f"The catch is multiplied by --catch-factor {table.catch_factor:g}, "
                f"though the units of {size.title} and {catch.title} imply {factor:g}."
            )
        return Scale(True, table.catch_factor, notes)

    factor = factor or 1.0
    has_stated_units = size.stated_unit is not None or catch.stated_unit is not None
    if has_stated_units and share * factor > _MAX_CATCH_SHARE:
        doubt = f"the catch would be about {share * factor:,.0f} times the stock, so a unit is probably misstated"
        if not is_chosen:
            return as_index(f"{doubt}; --catch-factor gives the true conversion")
        notes.append(f"As written, {doubt}.")
    if factor != 1:
        if not (has_many_stocks or has_stated_units):  # One option settles the whole table.
            raise InputError(
                f"biomass and catch are in different units, {size.title}, {catch.title}; "
                f"give --catch-factor {factor:g} to put the catch in the biomass's units"
            )
        notes.append(f"The catch in {catch.title} is multiplied by {factor:g}, to put it in the units of {size.title}.")
        if share * factor < _MIN_CONVERTED_SHARE:
            notes.append(f"That leaves it under {_MIN_CONVERTED_SHARE:.1%} of the stock; check the stated units.")
    return Scale(True, factor, notes + _unit_doubts(size, catch))
