"""What every layout is reduced to: each stock's series, with their cells still as written."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxpomdp.formats.stocks import cells, headers, units


class Column(NamedTuple):
    """One series of one stock, whichever way it runs in the file."""

    heading: str
    years: Sequence[Any]
    cells: Sequence[Any]  # One for each of `years`.
    place: Callable[[int], str]  # Where the cell at a position is, for a message.
    stated_unit: str | None = None  # From a column or a row of units; None if the table has none.
    description: str = ""
    year_place: Callable[[int], str] | None = None  # Where its year is, if `place` would mislead.

    @property
    def unit(self) -> units.Unit | None:
        """As the table states it, or else as the heading does."""
        return units.parse(self.stated_unit or "") or headers.parse_heading(self.heading).unit

    @property
    def title(self) -> str:
        """For a message, as in 'StockSize' (SSB, tonnes)."""
        details = ", ".join(text for text in (self.description, self.stated_unit) if text)
        return f"{self.heading!r} ({details})" if details else repr(self.heading)

    @property
    def is_blank(self) -> bool:
        """Whether nothing is known in any year."""
        return all(map(cells.is_blank, self.cells))

    def filled_years(self) -> set[int | None]:
        """The years in which something is written."""
        pairs = zip(self.years, self.cells, strict=True)
        return {cells.parse_year(cells.clean(year)) for year, cell in pairs if not cells.is_blank(cell)}


class Index(NamedTuple):
    """A relative abundance index."""

    name: str  # Empty for the one that the result calls `index`.
    values: Column
    companions: Mapping[str, Column]  # Any of "se", "cv" and "timing".


class Record(NamedTuple):
    """One assessment of one stock."""

    labels: Mapping[str, str]  # Such as "assessment year" and "purpose", if the table gives them.
    biomass: Sequence[Column] = ()  # Alternatives, the preferred first. The chosen one may prove only relative.
    catch: Sequence[Column] = ()  # Likewise alternatives.
    cv: Column | None = None
    indices: Sequence[Index] = ()
    notes: Sequence[str] = ()
    fault: str | None = None  # Why it cannot be read, if the layout shows that already.
    from_ram: bool = False  # The RAM Legacy database's layout chooses and names the columns itself.

    def columns(self) -> Iterator[Column]:
        """All that hold numbers."""
        yield from (*self.biomass, *self.catch)
        if self.cv is not None:
            yield self.cv
        for index in self.indices:
            yield from (index.values, *index.companions.values())


class Records(NamedTuple):
    """What a layout finds in a table."""

    by_stock: dict[str, list[Record]]
    notes: Sequence[str] = ()  # Those that apply to every stock.
    aliases: Mapping[str, str] = {}  # Other names that `--stock` takes, each with the stock's own.
    decimal_mark: str | None = None  # If the layout had to settle it.


ASSESSMENT_LABELS = ("assessment year", "assessment month", "assessment key", "purpose")


def stock_name(name: str, labels: Mapping[str, str]) -> str:
    """ICES assesses some stocks in components, each of which is a stock here."""
    return f"{name} ({labels['component']})" if labels.get("component") else name
