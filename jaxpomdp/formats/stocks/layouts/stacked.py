"""One column of values, and another that says which series each belongs to.

R's stocksmart package has this layout, and so has the RAM Legacy database's table `timeseries`.
"""

from typing import Any

from jaxpomdp.formats.stocks import cells, headers
from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.layouts import grid, labelled, ram
from jaxpomdp.formats.stocks.records import Records
from jaxpomdp.formats.stocks.sheets import Row


def _columns(headings: list[Any], table: TableSource) -> dict[str, int]:
    """By label, with the year's."""
    found = headers.label_columns(headings)
    for label, chosen in (("variable", table.series_column), ("value", table.value_column), ("year", table.year)):
        if chosen or label == "year":
            found.pop(label, None)
            found |= dict(zip([label], headers.candidate_columns(headings, label, chosen), strict=False))
    return found


def score(row: list[Any], table: TableSource) -> int:
    """Complete for a header with a variable, a value and a year."""
    return grid.COMPLETE if {"variable", "value", "year"} <= _columns(row, table).keys() else 0


def read(header: grid.Header, table: TableSource) -> Records:
    """The stocks under this header. Rows with the same labels make a series."""
    headings, label_columns = header.headings, _columns(header.headings, table)
    options = {"year": table.year, "series-column": table.series_column, "value-column": table.value_column}
    wanted = zip(("year", "variable", "value"), options.items(), strict=True)
    if missing := [option for label, option in wanted if label not in label_columns]:
        raise headers.no_column_error(headings, missing)
    del label_columns["year"]
    year, value = headers.find_column(headings, "year", table.year), label_columns.pop("value")
    is_ram = headers.compact(headings[label_columns["variable"]]) == "tsid"
    stock = grid.stock_columns(headings, table) or (headers.candidate_columns(headings, "stock") if is_ram else [])
    body = grid.read_body(header, year, [value])
    grid.check_widths(body.rows, len(headings))

    def labels_of(row: list[Any]) -> tuple[tuple[str, str], ...]:
        labels = {label: cells.label(grid.cell_at(row, at)) for label, at in label_columns.items()}
        return tuple((labels | {"stock": grid.joined(row, stock)} if stock else labels).items())

    groups: dict[tuple[tuple[str, str], ...], list[Row]] = {}
    for place, row in body.rows:
        groups.setdefault(labels_of(row), []).append((place, row))
    for _, row in body.blanks:  # So that a stock without values is listed.
        if cells.parse_year(cells.clean(grid.cell_at(row, year))) is not None:
            groups.setdefault(labels_of(row), [])
    series = [
        labelled.Labelled(dict(labels), grid.column_down(header.sheet, rows, dict(labels)["variable"], year, value))
        for labels, rows in groups.items()
    ]
    notes = body.notes + grid.unused_notes(header, body.rows, [year, value, *stock, *label_columns.values()])
    found = labelled.gather(series, table, notes, is_ram)
    if is_ram:
        named_rows = {dict(labels).get("stock", ""): rows for labels, rows in groups.items() if rows}
        return found._replace(aliases=ram.long_names(headings, named_rows))
    return found
