"""Writing small stock tables, and reading them back."""

import openpyxl

from jaxpomdp.formats.stocks.layout import TableSource
from jaxpomdp.formats.stocks.reader import read_each_stock


def saved(tmp_path, content, name="cod.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def read(source, **options):
    return read_each_stock(TableSource(source, **options))


def read_one(source, **options):
    (stock,) = read(source, **options).values()
    return stock


def known(stock):
    """Each column in which anything is known, to six figures, with None for the rest."""
    assert not isinstance(stock.rows, str), stock.rows
    columns = stock.rows.dropna(axis="columns", how="all").to_dict("list")
    return {name: [float(f"{v:.6g}") if v == v else None for v in values] for name, values in columns.items()}


def said(stock):
    return " ".join(stock.notes)
