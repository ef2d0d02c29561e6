"""Sorting series into stocks and assessments, in the layouts where each series carries its own labels."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks import roles
from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.layouts import ram
from jaxpomdp.formats.stocks.records import ASSESSMENT_LABELS, Column, Record, Records, stock_name


class Labelled(NamedTuple):
    """A series, with what the table says of it under the labels of `headers.label_of`."""

    labels: Mapping[str, str]
    column: Column


def _find_roles(columns: Sequence[Column], labels: Mapping[str, str], table: TableSource, is_ram: bool) -> roles.Roles:
    """A heading may repeat only where descriptions show that these are not different stocks' series."""
    headings = [column.heading for column in columns]
    repeats = all(column.description for column in columns)
    return roles.find_roles(
        headings,
        table,
        lambda position: columns[position].cells,
        is_published=repeats or any(labels.values()),
        repeats=repeats,
        given=ram.given_roles([ram.split_series(heading)[0] for heading in headings], table) if is_ram else None,
    )


def _name_apart(record: Record) -> Record:
    """Indices with one heading go by their descriptions."""
    names = [index.name for index in record.indices]
    return record._replace(
        indices=[
            index._replace(name=index.values.description) if names.count(index.name) > 1 else index
            for index in record.indices
        ]
    )


def gather(series: Sequence[Labelled], table: TableSource, notes: Sequence[str] = (), is_ram: bool = False) -> Records:
    """Group the series, and give each its role within its group."""
    groups: dict[tuple[str, tuple[str, ...]], list[Column]] = {}
    for labels, column in series:
        name = stock_name(labels.get("stock") or labels.get("species") or table.default_stock_name, labels)
        assessment = tuple(labels.get(label, "") for label in ASSESSMENT_LABELS)
        described = column._replace(stated_unit=labels.get("unit"), description=labels.get("description", ""))
        groups.setdefault((name, assessment), []).append(described)

    by_stock: dict[str, list[Record]] = {}
    found = []
    for (name, assessment), columns in groups.items():
        labels = dict(zip(ASSESSMENT_LABELS, assessment, strict=True))
        try:
            found.append(_find_roles(columns, labels, table, is_ram))
            record = _name_apart(found[-1].record(labels, columns.__getitem__))
            if is_ram and (record.biomass or not record.indices):
                units = {column.heading.casefold(): ram.split_series(column.heading)[1] for column in columns}
                record = ram.choose_columns(record, units, table.catch_factor is not None)
        except InputError as error:
            record = Record(labels, fault=str(error))
        by_stock.setdefault(name, []).append(record)
    if len(found) == len(groups):
        roles.check_complete(list(dict.fromkeys(column.heading for _, column in series)), table, found)
    return Records(by_stock, notes)
