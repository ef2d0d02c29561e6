"""The RAM Legacy Stock Assessment Database's views, where each stock has its own choice of columns.

TB is total biomass, SSB spawning stock biomass, TC total catch and TL total landings. Each stock fills only some of
these columns, in units that a second sheet gives.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from jaxpomdp.formats.stocks import cells, choices, units
from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.layouts.grid import cell_at
from jaxpomdp.formats.stocks.records import Column, Record
from jaxpomdp.formats.stocks.sheets import Row, Sheet

VALUES_SHEET = "timeseries_values_views"
_UNITS_SHEET = "timeseries_units_views"
_PREFERRED_HEADINGS = {"biomass": ("TBbest", "TB", "SSB"), "catch": ("TCbest", "TC", "TL")}  # The best first.

Units = dict[str, dict[str, str]]  # By stock, and then by heading in lower case.


def _columns_by_heading(headings: Sequence[Any]) -> dict[str, int]:
    return {str(heading).strip().casefold(): column for column, heading in enumerate(headings)}


def _preferred_columns(headings: Sequence[Any], role: str) -> list[int]:
    """The columns for "biomass" or "catch", the best first."""
    columns = _columns_by_heading(headings)
    return [columns[name.casefold()] for name in _PREFERRED_HEADINGS[role] if name.casefold() in columns]


def given_roles(headings: Sequence[Any], table: TableSource) -> dict[str, list[int]]:
    """The alternatives for each role that the user has not chosen."""
    return {role: _preferred_columns(headings, role) for role in _PREFERRED_HEADINGS if not getattr(table, role)}


def split_series(identifier: str) -> tuple[str, str]:
    """The database's table `timeseries` names each series with its unit, as in `TB-MT`."""
    name, _, unit = identifier.partition("-")
    return name, unit


def is_values_view(headings: Sequence[Any]) -> bool:
    """Whether these are the headings of the database's table of values."""
    has_amounts = all(_preferred_columns(headings, role) for role in _PREFERRED_HEADINGS)
    return has_amounts and "stockid" in _columns_by_heading(headings)


def long_names(headings: Sequence[Any], rows_by_stock: Mapping[str, list[Row]]) -> dict[str, str]:
    """Each stock's identifier, by its full name."""
    column = _columns_by_heading(headings).get("stocklong")
    if column is None:
        return {}
    names = {cells.as_text(cell_at(rows[0][1], column)): name for name, rows in rows_by_stock.items()}
    return {long_name: name for long_name, name in names.items() if long_name}


def read_units(workbook: Sequence[Sheet]) -> Units:
    """The table of units, if there is one. Its first row is its header."""
    found = (row for sheet in workbook if sheet.name == _UNITS_SHEET for _, row in sheet.rows())
    rows = ([str(cell).strip() for cell in row] for row in found)
    headings = [heading.casefold() for heading in next(rows, [])]
    by_heading = (dict(zip(headings, row, strict=False)) for row in rows)
    return {stated["stockid"]: stated for stated in by_heading if "stockid" in stated}


def choose_columns(record: Record, stated_units: Mapping[str, str], has_catch_factor: bool) -> Record:
    """Of the pairs of columns whose units are not known to differ, keep the one with the most usable years.

    Args:
        record: One stock, with its alternatives in order of preference, which settles a tie.
        stated_units: The stock's unit for each heading in lower case, where the file gives one.
        has_catch_factor: Whether the user converts the catch, so that any units will do.
    """
    sizes, catches = ([each for each in columns if not each.is_blank] for columns in (record.biomass, record.catch))
    lacking = [role for role, columns in (("biomass", sizes), ("catch", catches)) if not columns]
    if lacking:
        return record._replace(fault=f"the database has no {' or '.join(lacking)} for this stock")

    def unit(column: Column) -> str:
        return cells.label(stated_units.get(column.heading.casefold(), ""))

    def describe(column: Column) -> str:
        return f"{column.heading} ({unit(column)})" if unit(column) not in column.heading else column.heading

    pairs = [
        (biomass, catch)
        for biomass, catch in itertools.product(sizes, catches)
        if has_catch_factor or not (unit(biomass) and unit(catch)) or unit(biomass).casefold() == unit(catch).casefold()
    ]
    if not pairs:
        biomass, catch = sizes[0], catches[0]
        source, target = units.parse(unit(catch)), units.parse(unit(biomass))
        factor = source and target and units.conversion(source, target)
        return record._replace(
            fault=f"biomass and catch are in different units, {describe(biomass)} and {describe(catch)}; "
            f"give --catch-factor {f'{factor:g}' if factor else 'X'} to put the catch in the biomass's units, "
            f"or --index {biomass.heading} to read a relative index"
        )
    biomass, catch = max(pairs, key=lambda pair: choices.usable_years(pair[:1], pair[1]))
    note = f"Biomass is from the column {describe(biomass)}, and catch from {describe(catch)}."
    if not (unit(biomass) and unit(catch)):
        note += " The file does not give their units; check that they agree."
    kept = catches if record.catch_kind == "parts" else [catch]
    others = [*(each for each in (*sizes, *catches) if each is not biomass and each not in kept), *record.others]
    return record._replace(biomass=[biomass], catch=kept, others=others, notes=[*record.notes, note], from_ram=True)
