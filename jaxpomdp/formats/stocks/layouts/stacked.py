"""One column of values, and another that says which series each belongs to, as R's stocksmart package has them."""

from typing import Any

from jaxpomdp.formats.stocks import cells, headers
from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.layouts import grid, labelled
from jaxpomdp.formats.stocks.records import Records
from jaxpomdp.formats.stocks.sheets import Row


def score(row: list[Any]) -> int:
    """Complete for a header with a variable, a value and a year."""
    is_header = {"variable", "value"} <= headers.label_columns(row).keys() and headers.candidate_columns(row, "year")
    return grid.COMPLETE if is_header else 0


def read(header: grid.Header, table: TableSource) -> Records:
    """The stocks under this header. Rows with the same labels make a series."""
    year = headers.find_column(header.headings, "year", table.year)
    label_columns = headers.label_columns(header.headings)
    value = label_columns.pop("value")
    body = grid.read_body(header, year, [value])
    grid.check_widths(body.rows, len(header.headings))

    groups: dict[tuple[Any, ...], list[Row]] = {}
    for place, row in body.rows:
        groups.setdefault(tuple(grid.cell_at(row, at) for at in label_columns.values()), []).append((place, row))
    for _, row in body.blanks:  # So that a stock without values is listed.
        if cells.parse_year(cells.clean(grid.cell_at(row, year))) is not None:
            groups.setdefault(tuple(grid.cell_at(row, at) for at in label_columns.values()), [])
    series = []
    for written, rows in groups.items():
        labels = dict(zip(label_columns, map(cells.label, written), strict=True))
        series.append(labelled.Labelled(labels, grid.column_down(header.sheet, rows, labels["variable"], year, value)))
    return labelled.gather(series, table, body.notes)
