"""Which of a table's series are the biomass, the catch and the indices, by their headings and the user's options.

A column gets a role only if the user names it, its heading says so, or it is in a file of nothing else. Every other
column of numbers is kept among the `others`, so that the reader can name it as unused.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import cells, companions, headers, indices
from jaxpomdp.formats.stocks.layout import TableSource, flag
from jaxpomdp.formats.stocks.records import CatchKind, CellsAt, Column, Index, Record

LANDINGS = ("landings", "landing", "total landings", "tl")
_NO_STOCK_SIZE = re.compile(r"\b(temp|temperature|sst|depth|length|price)\b")


class IndexColumns(NamedTuple):
    """Where an index and its companions are. The fields are those of an `Index`."""

    name: str
    values: int
    companions: dict[str, int]
    is_effort: bool = False
    extends: str | None = None
    is_settled: bool = False


class Roles(NamedTuple):
    """Positions among the headings. A role that no heading plays is empty."""

    biomass: list[int]  # Alternatives, the preferred first.
    catch: list[int]
    catch_kind: CatchKind
    biomass_errors: dict[str, int]
    indices: list[IndexColumns]
    others: list[int]
    notes: list[str]

    @property
    def amounts(self) -> list[int]:
        """The columns in which a number makes a row one of data."""
        return [*self.biomass, *self.catch, *(index.values for index in self.indices)]

    def record(self, labels: Mapping[str, str], column_at: Callable[[int], Column]) -> Record:
        """One assessment of one stock, given its series at each position."""

        def by_kind(positions: Mapping[str, int]) -> dict[str, Column]:
            return {kind: column_at(column) for kind, column in positions.items()}

        return Record(
            labels,
            biomass=list(map(column_at, self.biomass)),
            catch=list(map(column_at, self.catch)),
            catch_kind=self.catch_kind,
            biomass_errors=by_kind(self.biomass_errors),
            indices=[
                Index(name, column_at(values), by_kind(positions), is_effort, extends, is_settled)
                for name, values, positions, is_effort, extends, is_settled in self.indices
            ],
            others=list(map(column_at, self.others)),
            notes=self.notes,
        )


def without(headings: Sequence[Any], columns: Sequence[int]) -> list[Any]:
    """Blanks in place of some headings, so that the others keep their positions."""
    return ["" if column in columns else heading for column, heading in enumerate(headings)]


def _unreserved(headings: Sequence[Any]) -> list[Any]:
    return ["" if indices.is_reserved(heading) else heading for heading in headings]


def catch_candidates(headings: Sequence[Any], table: TableSource) -> list[int]:
    """Every column that may be the catch, or that the user wants added up for it."""
    if table.catch:
        return headers.all_chosen(headings, "catch", table.headings("catch"))
    return headers.candidate_columns(_unreserved(headings), "catch")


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


def effort_candidates(headings: Sequence[Any], table: TableSource) -> list[int]:
    """Every column that may be the fishing effort."""
    if table.effort:
        return headers.candidate_columns(headings, "effort", table.effort)
    return [column for column, heading in enumerate(headings) if headers.is_effort(heading)]


def _one_kind(headings: Sequence[Any], columns: list[int], role: str, repeats: bool) -> list[int]:
    """Refuse to guess among a role's columns, unless `repeats` allows one heading to come several times."""
    distinct = {headers.compact(headings[column]) for column in columns}
    if len(distinct if repeats else columns) > 1:
        raise headers.several_columns_error([headings[column] for column in columns], role)
    return columns


def _catch_columns(
    headings: Sequence[Any], table: TableSource, is_published: bool, repeats: bool
) -> tuple[list[int], CatchKind]:
    """In an agency's table the landings are an alternative to the catch. In any other, the numbers have a say."""
    columns = catch_candidates(headings, table)
    if table.catch:
        if len({headers.compact(headings[column]) for column in columns}) > 1:
            return columns, "parts"
        return _one_kind(headings, columns, "catch", repeats), "alternatives"
    if not is_published:
        return columns, "suggested"
    landings = [column for column in columns if headers.parse_heading(headings[column]).name in LANDINGS]
    catches = [column for column in columns if column not in landings]
    if len(landings) == len(catches) == 1:
        return catches + landings, "alternatives"
    return _one_kind(headings, columns, "catch", repeats), "alternatives"


def _false_indices(headings: Sequence[Any], cells_at: CellsAt, has_biomass: bool) -> list[int]:
    """Columns headed as indices that only number the rows or, beside a biomass, hold no numbers."""
    explicit = indices.explicit_columns(headings)
    has_other_series = has_biomass or len(explicit) > 1 or bool(indices.usual_columns(without(headings, explicit)))
    false = []
    for column in explicit:
        written = cells_at(column)
        is_text = not cells.has_numbers(written) and (has_biomass or headers.is_unit_heading(headings[column]))
        is_bare = not indices.name_of(headings[column])
        if is_text or (is_bare and indices.numbers_the_rows(written, column == 0, has_other_series)):
            false.append(column)
    return false


def _whole_file_indices(headings: Sequence[Any]) -> list[int]:
    """In a file of indices, every column that is not headed as something else."""
    columns = [
        column
        for column, heading in enumerate(headings)
        if cells.as_text(heading)
        and not (headers.is_effort(heading) or headers.LIMIT.search(cells.normalise(heading)))
        and not _NO_STOCK_SIZE.search(cells.normalise(heading))
        and not (headers.has_usual_name(heading, "catch") or headers.is_text_heading(heading))
    ]
    related = companions.relations(headings, columns)
    columns = [column for column in columns if column not in related or related[column].kind is None]
    statistics = {column: companions.split_statistic(headings[column]) for column in columns}
    plain = [column for column, (kind, _) in statistics.items() if kind is None]
    doubtful = [
        headings[column]
        for column, (kind, rest) in statistics.items()
        if kind and len(columns) > 1 and companions.loose_owner(rest, headings, plain, has_biomass=False) is None
    ]
    if doubtful:
        raise InputError(
            f"{headers.quote_all(doubtful)} may be about an index, and not one itself; name each index with --index, "
            "and its errors with --se, --sd or --cv INDEX=COLUMN"
        )
    return plain or columns


def _guess_indices(
    headings: Sequence[Any], table: TableSource, cells_at: CellsAt, has_biomass: bool, are_all_indices: bool
) -> tuple[list[int], dict[int, int]]:
    """The indices; and for each that may only be about another, that other."""
    if are_all_indices:
        columns = _whole_file_indices(headings)
    else:
        possible = without(headings, _false_indices(headings, cells_at, has_biomass))
        columns = indices.explicit_columns(possible) or ([] if has_biomass else indices.usual_columns(possible))
    settled = [column for column, heading in enumerate(headings) if heading in table.settled_indices]
    related = {at: found for at, found in companions.relations(headings, columns).items() if at not in settled}
    columns = sorted({*settled, *(at for at in columns if at not in related or related[at].kind is None)})
    extended = {
        column: relation.owner
        for column, relation in related.items()
        if column in columns and relation.owner in columns and not indices.names_a_survey(relation.added)
    }
    return columns, extended


def _find_indices(
    headings: Sequence[Any], table: TableSource, cells_at: CellsAt, has_biomass: bool, are_all_indices: bool
) -> list[IndexColumns]:
    """As yet without companions. Failing any other measure of the stock, the catch over the effort is one."""
    columns, extended = headers.all_chosen(headings, "index", table.headings("index")), dict[int, int]()
    if not (table.index or table.effort):
        columns, extended = _guess_indices(headings, table, cells_at, has_biomass, are_all_indices)
    has_size = has_biomass or columns or table.index or table.index_file is not None
    effort = effort_candidates(headings, table) if table.effort or not has_size else []
    columns = list(dict.fromkeys(columns + _one_kind(headings, effort, "effort", repeats=False)))
    names = {at: indices.name_of(headings[at], is_alone=len(columns) == 1 and not are_all_indices) for at in columns}
    found = []
    for column in columns:
        is_settled = headings[column] in table.settled_indices
        is_effort = column in effort or (headers.is_effort(headings[column]) and not is_settled)
        base = names[extended[column]] if column in extended else None
        found.append(IndexColumns(names[column], column, {}, is_effort, base, is_settled))
    return found


def _guess_notes(headings: Sequence[Any], found: Sequence[IndexColumns]) -> list[str]:
    """On what is read as an index without being headed as one."""
    listed = [headings[index.values] for index in found if not index.is_effort]
    listed = [heading for heading in listed if not indices.is_explicit(heading)]
    verb = "is read as a relative index" if len(listed) == 1 else "are read as relative indices"
    note = f"{headers.quote_all(listed)} {verb}; for an absolute biomass in the catch's units, give --biomass."
    return [note] if listed else []


def find_roles(
    headings: Sequence[Any],
    table: TableSource,
    cells_at: CellsAt,
    *,
    is_published: bool = False,
    repeats: bool = False,
    given: Mapping[str, list[int]] | None = None,
    are_all_indices: bool = False,
) -> Roles:
    """Give each series its role.

    Args:
        headings: One for each series.
        table: The user's options.
        cells_at: The cells at a position; none for a column that is spoken for, such as the year's.
        is_published: Whether the table is an agency's, whose headings have known meanings.
        repeats: Whether series with one heading are alternatives, rather than a fault.
        given: Alternatives for "biomass" or "catch" that the layout knows already.
        are_all_indices: Whether the file holds only indices, so that their headings need not say so.
    """
    given = given or {}
    named = [at for each in table.companions for at in headers.candidate_columns(headings, each.option, each.heading)]
    free = without(headings, named + (effort_candidates(headings, table) if table.effort else []))
    chosen = headers.all_chosen(headings, "index", table.headings("index"))
    biomass = given["biomass"] if "biomass" in given else biomass_candidates(free, table)
    if not table.biomass and not set(chosen).isdisjoint(biomass):
        biomass = []  # The user says that the stock size is only relative.
    if "biomass" not in given:
        biomass = _one_kind(headings, biomass, "biomass", repeats)
    catch_kind: CatchKind = "alternatives"
    if "catch" in given:
        catch = given["catch"]
    else:
        catch, catch_kind = _catch_columns(free if table.catch else without(free, chosen), table, is_published, repeats)
    if len({*biomass, *catch, *chosen}) < len(biomass + catch + chosen):
        raise serves_twice_error(headings)

    free = without(headings, named + biomass + catch)
    found = _find_indices(free, table, cells_at, bool(biomass), are_all_indices)
    index_columns = [index.values for index in found]
    taken = [*biomass, *catch, *index_columns, *named]
    numeric = [at for at in range(len(headings)) if at not in taken and cells.has_numbers(cells_at(at))]
    cv = headers.candidate_columns(without(free, index_columns), "cv") if biomass else []
    if len(cv) > 1 and not table.cv:
        raise headers.several_columns_error([headings[column] for column in cv], "cv")

    unclaimed = [column for column in numeric if column not in cv]
    by_guess = companions.guessed(headings, cells_at, index_columns, unclaimed, bool(biomass))
    by_user = companions.chosen(headings, table, biomass, index_columns)
    errors = companions.overruled({"cv": cv[0]} if cv else {}, by_user.get(biomass[0], {})) if biomass else {}
    found = [
        index._replace(companions=companions.overruled(by_guess[index.values], by_user.get(index.values, {})))
        for index in found
    ]
    used = {*errors.values(), *(column for index in found for column in index.companions.values())}
    others = [column for column in dict.fromkeys(numeric + named) if column not in used]
    notes = [] if table.index or (are_all_indices and len(found) < 2) else _guess_notes(headings, found)
    return Roles(biomass, catch, catch_kind, errors, found, others, notes)


def serves_twice_error(headings: Sequence[Any]) -> InputError:
    """For a column that two roles claim."""
    return InputError(
        f"one column would serve twice among {headers.quote_all(headings)}; "
        "name them with --year, --biomass, --catch and --index"
    )


def missing_choices(headings: Sequence[Any], table: TableSource) -> list[tuple[str, str | None]]:
    """The headings that the user gave and the table lacks, each after its option."""
    named = [(option, text) for option in ("biomass", "catch", "index", "effort") for text in table.headings(option)]
    named += [(each.option, each.heading) for each in table.companions]
    return [(flag(option)[2:], text) for option, text in named if not headers.chosen_columns(headings, option, text)]


def check_complete(headings: Sequence[Any], table: TableSource, found: Sequence[Roles], has_year: bool = True) -> None:
    """Refuse a table that lacks a role altogether, or a column that the user named. One message names them all."""
    missing = missing_choices(headings, table) + ([] if has_year else [("year", table.year)])
    if not table.catch and not any(roles.catch for roles in found):
        missing.append(("catch", None))
    has_size = table.index_file is not None or any(roles.biomass or roles.indices for roles in found)
    if not (has_size or table.index or table.effort) and not any(role == "biomass" for role, _ in missing):
        missing.append(("biomass", table.biomass))
    if missing:
        raise headers.no_column_error(headings, missing)
