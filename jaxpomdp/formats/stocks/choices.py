"""Choosing among a stock's assessments, and among its series of biomass and catch."""

import itertools
import re
from collections.abc import Sequence

from jaxpomdp.formats.stocks import cells, scale
from jaxpomdp.formats.stocks.records import ASSESSMENT_LABELS, Column, Record

# NOAA files some series of recruits under "Abundance".
_RECRUITS = re.compile(r"(?i)^recruit|\brecruits$")


def _is_recruitment(column: Column) -> bool:
    return any(_RECRUITS.search(text or "") for text in (column.description, column.stated_unit))


def without_blanks(record: Record) -> Record:
    """Without the series in which nothing is known. If that leaves too little, its `fault` says so."""
    if record.fault:
        return record
    filled = [column for column in record.biomass if not column.is_blank]
    biomass = [column for column in filled if not _is_recruitment(column)]
    catch = [column for column in record.catch if not column.is_blank]
    indices = [index for index in record.indices if not index.values.is_blank]
    lacking = [*([] if catch else ["catch"]), *([] if biomass or indices else ["biomass or index"])]
    fault = f"the table has no {' and no '.join(lacking)} for this stock" if lacking else None
    if filled and not (biomass or indices):
        fault = f"{fault}, only recruits, in {filled[0].title}"
    others = [*record.others, *filter(_is_recruitment, filled)]
    return record._replace(biomass=biomass, catch=catch, indices=indices, others=others, fault=fault)


def _precedence(record: Record) -> tuple[bool, list[list[int]]]:
    """Assessments made for advice come before drafts, benchmarks and replaced ones; and then the later ones."""
    is_advice = record.labels.get("purpose", "").casefold() in ("advice", "")
    return is_advice, [list(map(int, re.findall(r"\d+", record.labels.get(key, "")))) for key in ASSESSMENT_LABELS]


def _describe(record: Record) -> str:
    return ", ".join(f"{key} {record.labels[key]}" for key in ASSESSMENT_LABELS if record.labels.get(key))


def choose_assessment(records: Sequence[Record]) -> tuple[Record, list[str]]:
    """The first by precedence that has the series needed, with notes. An older one never hides a faulty one."""
    ranked = sorted(records, key=_precedence, reverse=True)
    chosen = next((record for record in ranked if record.fault or not without_blanks(record).fault), ranked[0])
    usable = without_blanks(chosen)
    notes = []
    if len(ranked) > 1 and not usable.fault:
        notes.append(f"The table has several assessments of the stock; the one read has {_describe(chosen)}.")
    if chosen is not ranked[0]:
        notes.append(f"The one with {_describe(ranked[0])} is passed over: {without_blanks(ranked[0]).fault} there.")
    if len(ranked) == 1 and not _precedence(chosen)[0]:
        notes.append(f"The stock's only assessment has the purpose {chosen.labels['purpose']!r}, not 'Advice'.")
    return usable, notes


def usable_years(sizes: Sequence[Column], catch: Column) -> int:
    """How many years have both a catch and some measure of the stock."""
    return len(catch.filled_years() & set().union(*(size.filled_years() for size in sizes)))


def _is_all_zero(column: Column) -> bool:
    return all(cells.is_blank(cell) or cells.parse_number(cells.clean(cell), ".") == 0 for cell in column.cells)


def choose_series(record: Record) -> tuple[Column | None, Column, list[str]]:
    """The stock size, if there is one, and the catch; with notes.

    The pair with the most usable years wins, and the preferred pair wins a tie. But an absolute biomass comes before a
    relative one, and a column of zeros, which some exports write for "unknown", comes last.
    """
    index_values = [index.values for index in record.indices]

    def years(size: Column | None, catch: Column) -> int:
        return usable_years(index_values if size is None else [size, *index_values], catch)

    def merit(pair: tuple[Column | None, Column]) -> tuple[bool, bool, int]:
        size, catch = pair
        return not _is_all_zero(catch), size is not None and scale.seems_absolute(size, catch), years(size, catch)

    sizes: list[Column | None] = [*record.biomass] or [None]
    pairs = list(itertools.product(sizes, record.catch))
    size, catch = max(pairs, key=merit) if len(pairs) > 1 else pairs[0]
    notes = []
    if catch is not (preferred := record.catch[0]) and catch.heading != preferred.heading:
        reason = "holds only zeros" if _is_all_zero(preferred) else "has fewer years in common with the stock size"
        notes.append(
            f"{preferred.heading!r} {reason}, so {catch.heading!r} is used, which may leave out discards; "
            "--catch chooses."
        )
    for chosen, alternatives in ((size, record.biomass), (catch, record.catch)):
        if chosen is not None and sum(other.heading == chosen.heading for other in alternatives) > 1:
            notes.append(f"Of several series headed {chosen.heading!r}, that at {chosen.place(0)} is used.")
    return size, catch, notes
