"""What every layout is reduced to: each stock's series, with their cells still as written."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from jaxpomdp.formats.stocks import cells, headers, units

CellsAt = Callable[[int], Sequence[Any]]  # A table's cells, as written, by their series' position among its headings.


class Column(NamedTuple):
    """One series of one stock, whichever way it runs in the file."""

    heading: str
    years: Sequence[Any]
    cells: Sequence[Any]  # One for each of `years`.
    place: Callable[[int], str]  # Where the cell at a position is, for a message.
    stated_unit: str | None = None  # From a column or a row of units; None if the table has none.
    description: str = ""
    year_place: Callable[[int], str] | None = None  # Where its year is, if `place` would mislead.
    decimal_mark: str | None = None  # If it is from another file than the stock's other columns.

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
    companions: Mapping[str, Column]  # By the kinds in `companions`.
    is_effort: bool = False  # Then the index is the catch over these values.
    extends: str | None = None  # The name of an index whose heading this one's only adds to. It may be about that one.
    is_settled: bool = False  # Whether an earlier reading gave it, so that its `se` is known to be on the log scale.


# What a record's `catch` holds: alternatives, the preferred first; parts that the user wants added; the columns whose
# headings suggest a catch; or all those of a table that holds only catches. `catches` settles the last three.
CatchKind = Literal["alternatives", "parts", "suggested", "fleets"]


class Record(NamedTuple):
    """One assessment of one stock."""

    labels: Mapping[str, str]  # Such as "assessment year" and "purpose", if the table gives them.
    biomass: Sequence[Column] = ()  # Alternatives, the preferred first. The chosen one may prove only relative.
    catch: Sequence[Column] = ()
    catch_kind: CatchKind = "alternatives"
    biomass_errors: Mapping[str, Column] = {}  # By the kinds in `companions`.
    indices: Sequence[Index] = ()
    others: Sequence[Column] = ()  # Every other column of numbers.
    notes: Sequence[str] = ()
    fault: str | None = None  # Why it cannot be read, if the layout shows that already.
    from_ram: bool = False  # The RAM Legacy database's layout chooses and names the columns itself.

    def columns(self) -> Iterator[Column]:
        """All that have a role."""
        yield from (*self.biomass, *self.catch, *self.biomass_errors.values())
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
