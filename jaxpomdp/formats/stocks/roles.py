"""Which of a table's series are the biomass, the catch and the indices, by their headings and the user's options."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import cells, headers, indices
from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.records import Column, Index, Record

_LANDINGS = ("landings", "landing", "total landings", "tl")


class IndexColumns(NamedTuple):
    """Where an index and its companions are."""

    name: str
    values: int
    companions: dict[str, int]


class Roles(NamedTuple):
    """Positions among the headings. A role that no heading plays is empty."""

    biomass: list[int]  # Alternatives, the preferred first.
    catch: list[int]  # Likewise.
    cv: int | None
    indices: list[IndexColumns]
    notes: list[str]

    @property
    def amounts(self) -> list[int]:
        """The columns in which a number makes a row one of data."""
        return [*self.biomass, *self.catch, *(index.values for index in self.indices)]

    def record(self, labels: Mapping[str, str], column_at: Callable[[int], Column]) -> Record:
        """One assessment of one stock, given its series at each position."""
        found = [
            Index(name, column_at(values), {kind: column_at(column) for kind, column in companions.items()})
            for name, values, companions in self.indices
        ]
        biomass, catch = list(map(column_at, self.biomass)), list(map(column_at, self.catch))
        return Record(labels, biomass, catch, None if self.cv is None else column_at(self.cv), found, self.notes)


def _without(headings: Sequence[Any], columns: Sequence[int]) -> list[Any]:
    """Blanks in place of some headings, so that the others keep their positions."""
    return ["" if column in columns else heading for column, heading in enumerate(headings)]


def _unreserved(headings: Sequence[Any]) -> list[Any]:
    return ["" if indices.is_reserved(heading) else heading for heading in headings]


def catch_candidates(headings: Sequence[Any], table: TableSource) -> list[int]:
    """Every column that may be the catch."""
    return headers.candidate_columns(headings if table.catch else _unreserved(headings), "catch", table.catch)


def biomass_candidates(headings: Sequence[Any], table: TableSource) -> list[int]:
    """Every column that may be the biomass. Unless the user chose it, that leaves out what sounds relative."""
    if table.biomass:
        return headers.candidate_columns(headings, "biomass", table.biomass)
    # A density is as good as a biomass if the catch is one too, as in t/km².
    catch_units = [headers.parse_heading(headings[column]).unit for column in catch_candidates(headings, table)]
    densities = [unit for unit in catch_units if unit is not None and unit.dimension == "relative"]
    absolute = [
        "" if indices.sounds_relative(heading) and headers.parse_heading(heading).unit not in densities else heading
        for heading in _unreserved(headings)
    ]
    return headers.candidate_columns(absolute, "biomass")


def _one_kind(headings: Sequence[Any], columns: list[int], role: str, repeats: bool) -> list[int]:
    """Refuse to guess among a role's columns, unless `repeats` allows one heading to come several times."""
    distinct = {headers.compact(headings[column]) for column in columns}
    if len(distinct if repeats else columns) > 1:
        raise headers.several_columns_error([headings[column] for column in columns], role)
    return columns


def _catch_columns(headings: Sequence[Any], table: TableSource, repeats: bool) -> list[int]:
    """The catch, and the landings as an alternative to it."""
    columns = catch_candidates(headings, table)
    landings = [column for column in columns if headers.parse_heading(headings[column]).name in _LANDINGS]
    catches = [column for column in columns if column not in landings]
    if len(landings) == len(catches) == 1:
        return catches + landings
    return _one_kind(headings, columns, "catch", repeats)


def _false_indices(headings: Sequence[Any], cells_at: Callable[[int], Sequence[Any]], has_biomass: bool) -> list[int]:
    """Columns headed as indices that only number the rows or, beside a biomass, hold no numbers."""
    explicit = indices.explicit_columns(headings)
    has_other_series = has_biomass or len(explicit) > 1 or bool(indices.usual_columns(_without(headings, explicit)))
    false = []
    for column in explicit:
        written = cells_at(column)
        has_numbers = any(cells.is_number(cell) or cells.is_error(cell) for cell in map(cells.clean, written))
        is_text = not has_numbers and (has_biomass or headers.is_unit_heading(headings[column]))
        is_bare = not indices.name_of(headings[column])
        if is_text or (is_bare and indices.numbers_the_rows(written, column == 0, has_other_series)):
            false.append(column)
    return false


def _describe_indices(headings: Sequence[Any], columns: list[int], has_biomass: bool) -> list[IndexColumns]:
    others = _without(headings, columns)
    described = []
    for column in columns:
        name = indices.name_of(headings[column], is_alone=len(columns) == 1)
        takes_bare = not name or (len(columns) == 1 and not has_biomass)
        described.append(IndexColumns(name, column, indices.companion_columns(others, headings[column], takes_bare)))
    return described


def _index_notes(headings: Sequence[Any], found: list[IndexColumns], table: TableSource, taken: list[int]) -> list[str]:
    """On what is read as an index without being called one, and on what might have been and is not."""
    notes = []
    guessed = [index for index in found if not indices.is_explicit(headings[index.values])]
    if guessed and not table.index_headings:
        listed = headers.quote_all([headings[index.values] for index in guessed])
        verb = "is read as a relative index" if len(guessed) == 1 else "are read as relative indices"
        notes.append(f"{listed} {verb}; for an absolute biomass in the catch's units, give --biomass.")
    if errors := [headings[index.companions["se"]] for index in guessed if "se" in index.companions]:
        notes.append(f"Standard errors, from {headers.quote_all(errors)}, are taken to be on the log scale.")
    if table.index_headings:
        return notes

    used = [column for index in found for column in (index.values, *index.companions.values())]
    others = _without(headings, taken + used)
    if unused := [
        others[column] for column in indices.usual_columns(others) if indices.sounds_relative(others[column])
    ]:
        notes.append(f"Not used: {headers.quote_all(unused)}. To read a column as a relative index, give --index.")
    if found and (orphans := list(filter(indices.is_companion, others))):
        notes.append(f"Not used, for want of an index of the same name: {headers.quote_all(orphans)}.")
    return notes


def find_roles(
    headings: Sequence[Any],
    table: TableSource,
    cells_at: Callable[[int], Sequence[Any]] | None = None,
    *,
    repeats: bool = False,
    given: Mapping[str, list[int]] | None = None,
) -> Roles:
    """Give each series its role.

    Args:
        headings: One for each series, and blank for any that is spoken for, such as the year's.
        table: The user's options.
        cells_at: The cells at a position, in a layout where a column headed `index` may hold something else.
        repeats: Whether series with one heading are alternatives, rather than a fault.
        given: Alternatives for "biomass" or "catch" that the layout knows already.
    """
    given = given or {}
    chosen = [column for heading in table.index_headings for column in indices.chosen_columns(headings, heading)]
    biomass = given.get("biomass") or biomass_candidates(headings, table)
    if not table.biomass and not set(chosen).isdisjoint(biomass):
        biomass = []  # The user says that the stock size is only relative.
    if "biomass" not in given:
        biomass = _one_kind(headings, biomass, "biomass", repeats)
    catch = given.get("catch") or _catch_columns(headings, table, repeats)
    index_columns = list(dict.fromkeys(chosen))
    taken = biomass + catch
    if len(set(taken + index_columns)) < len(taken + index_columns):
        raise serves_twice_error(headings)

    free = _without(headings, taken)
    if not table.index_headings:
        if cells_at is not None:
            free = _without(free, _false_indices(free, cells_at, bool(biomass)))
        index_columns = indices.explicit_columns(free) or ([] if biomass else indices.usual_columns(free))
    found = _describe_indices(free, index_columns, bool(biomass))

    companions = [column for index in found for column in index.companions.values()]
    cv = headers.candidate_columns(free, "cv")
    cv = [column for column in cv if biomass or column not in companions]
    if len(cv) > 1:
        raise InputError(f"the table has several cv columns, {headers.quote_all([free[at] for at in cv])}; keep one")
    return Roles(biomass, catch, cv[0] if cv else None, found, _index_notes(free, found, table, cv))


def serves_twice_error(headings: Sequence[Any]) -> InputError:
    """For a column that two roles claim."""
    return InputError(
        f"one column would serve twice among {headers.quote_all(headings)}; "
        "name them with --year, --biomass, --catch and --index"
    )


def check_complete(headings: Sequence[Any], table: TableSource, found: Sequence[Roles]) -> None:
    """Refuse a table that lacks a role altogether, or a column that the user named."""
    for heading in table.index_headings:
        if not indices.chosen_columns(headings, heading):
            raise headers.no_column_error(headings, "index", heading)
    has_index = table.index_file is not None or any(roles.indices for roles in found)
    if not any(roles.biomass for roles in found) and (table.biomass or not has_index):
        raise headers.no_column_error(headings, "biomass", table.biomass)
    if not any(roles.catch for roles in found):
        raise headers.no_column_error(headings, "catch", table.catch)
