"""`read_stocks`: a row for each stock and year, with its catch and its biomass or relative indices."""

import os
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.formats.stocks import cells
from jaxpomdp.formats.stocks.layout import SETTLED_INDICES, TableSource
from jaxpomdp.formats.stocks.layouts.detect import find_records
from jaxpomdp.formats.stocks.records import Record, Records
from jaxpomdp.formats.stocks.sheets import Sheet
from jaxpomdp.formats.stocks.stock import Stock, read_stock
from jaxpomdp.formats.stocks.values import placed_text

Source = str | os.PathLike[str] | pd.DataFrame | TableSource

_MAX_REASONS = 10  # The error for a table with no readable stock gives at most this many.


def _infer_decimal_mark(records: Iterable[Record], sheet: Sheet) -> tuple[str, str | None]:
    columns = (column for record in records for column in record.columns())
    return cells.infer_decimal_mark(placed_text(columns), sheet.delimiter)


def _shared_decimal_mark(found: Records, table: TableSource, sheet: Sheet) -> tuple[str, str | None] | None:
    """The whole table's, with any note. None if its numbers disagree, so that each stock must settle its own."""
    if mark := table.decimal or found.decimal_mark:
        return mark, None
    try:
        return _infer_decimal_mark((record for records in found.by_stock.values() for record in records), sheet)
    except cells.MixedMarksError:
        return None


def _resolve_name(requested: str, found: Records) -> str:
    """The stock that the user means, by its name or by another that the table gives it."""
    names_by_alias = {**found.aliases, **{name: name for name in found.by_stock}}
    requested = unicodedata.normalize("NFC", requested)
    check_choice("stock", requested, names_by_alias)
    return names_by_alias[requested]


def _file_notes(name: str, stock: Stock, table: TableSource, sheet: Sheet) -> list[str]:
    """On what the kind of file leaves in doubt."""
    notes = []
    if sheet.guessed_encoding and not name.isascii() and name != cells.as_text(table.default_stock_name):
        notes.append(
            "The file is not in Unicode, so names are read as Windows-1252; --encoding chooses another code page."
        )
    if not isinstance(stock.rows, str) and sheet.hides_errors():
        known = stock.rows.notna()
        if (known.any() & ~known.all()).any():
            notes.append(
                "In this kind of workbook an error such as #DIV/0! reads as a missing value; "
                "save it as .xlsx or CSV to have any named."
            )
    return notes


def read_each_stock(source: Source, only: str | None = None) -> dict[str, Stock]:
    """Every stock by name, or `only` one. A fault of the table raises an error; one of a stock's rows does not."""
    table = source if isinstance(source, TableSource) else TableSource(source)
    found, sheet = find_records(table)
    shared_mark = _shared_decimal_mark(found, table, sheet)

    def read(name: str) -> Stock:
        records = found.by_stock[name]
        try:
            mark, mark_note = shared_mark or _infer_decimal_mark(records, sheet)
        except InputError as error:
            return Stock(str(error), list(found.notes))
        stock = read_stock(records, table, mark, has_many_stocks=len(found.by_stock) > 1)
        notes = [*found.notes, mark_note, *_file_notes(name, stock, table, sheet), *stock.notes]
        return stock._replace(notes=list(dict.fromkeys(filter(None, notes))))

    return {name: read(name) for name in (found.by_stock if only is None else [_resolve_name(only, found)])}


def merged_notes(notes_by_stock: Mapping[str, Sequence[str]]) -> list[str]:
    """Each note once, followed by the stocks that it is about unless it is about all."""
    names_by_note: dict[str, list[str]] = {}
    for name, notes in notes_by_stock.items():
        for note in notes:
            names_by_note.setdefault(note, []).append(name)
    return [
        note if len(names) == len(notes_by_stock) else f"{note} ({', '.join(map(repr, names))})"
        for note, names in names_by_note.items()
    ]


def _none_readable_error(stocks: dict[str, Stock]) -> InputError:
    if len(stocks) == 1:
        return InputError(str(next(iter(stocks.values())).rows))
    reasons = [f"{name}: {stock.rows}" for name, stock in stocks.items()]
    more = [f"and {len(reasons) - _MAX_REASONS} more"] if len(reasons) > _MAX_REASONS else []
    return InputError("\n".join([f"none of the {len(stocks)} stocks can be read", *reasons[:_MAX_REASONS], *more]))


def _in_order(columns: Sequence[str]) -> list[str]:
    """The usual columns, and then each index with its error and timing."""
    suffixes = [column.removeprefix("index") for column in columns if column.startswith("index")]
    of_indices = [kind + suffix for suffix in suffixes for kind in ("index", "se", "timing")]
    usual = ("stock", "year", "biomass", "catch", "cv", "catch_cv", "mean_length")
    return [column for column in (*usual, *of_indices) if column in columns]


def read_stocks(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    year: str | None = None,
    biomass: str | None = None,
    catch: str | Sequence[str] | None = None,
    decimal: str | None = None,
    catch_factor: float | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    index: str | Sequence[str] | None = None,
    index_file: str | os.PathLike[str] | pd.DataFrame | None = None,
    se_file: str | os.PathLike[str] | pd.DataFrame | None = None,
    stock_column: str | Sequence[str] | None = None,
    effort: str | None = None,
    se: str | Sequence[str] | Mapping[str, str] | None = None,
    sd: str | Sequence[str] | Mapping[str, str] | None = None,
    cv: str | Sequence[str] | Mapping[str, str] | None = None,
    timing_column: str | Sequence[str] | Mapping[str, str] | None = None,
    series_column: str | None = None,
    value_column: str | None = None,
) -> pd.DataFrame:
    """Read a stock table as people save them, or as ICES, NOAA and the RAM Legacy database publish them.

    The layout, the columns, the units and the decimal mark are found from the table itself. A warning tells how it was
    read, and names every row and column of numbers that is not used. Of several stocks, one that cannot be read is left
    out, with its reason.

    Args:
        source: A CSV, TSV or Excel file, or a DataFrame.
        year: The heading of the column of years.
        biomass: The heading of the column of absolute biomass.
        catch: The heading of the column of catches, or a list of columns to add up.
        decimal: The decimal mark, "." or ",".
        catch_factor: Multiplies the catch, to put it in the biomass's units, in place of any conversion.
        sheet: The name of the workbook's sheet.
        encoding: The text's encoding, such as "cp1251".
        index: The heading of a column to read as a relative index, or a list of them.
        index_file: A separate table of relative indices, as JABBA takes them: years, then a column for each index.
        se_file: A table like `index_file`, with those indices' standard errors on the log scale.
        stock_column: The heading of the column that names each row's stock, or a list of columns that do so together.
        effort: The heading of a column of fishing effort. The catch divided by it is a relative index.
        se: The heading of a column of standard errors on the log scale. If the table has several series, say whose,
            as in `{"CPUE": "error"}` or `["CPUE=error"]`.
        sd: Likewise, for standard errors in the series' own units.
        cv: Likewise, for coefficients of variation.
        timing_column: Likewise, for when an index was observed, as a share of the year or a decimal year.
        series_column: In a table with one column of values, the heading of the column that says what each is.
        value_column: The heading of that column of values.

    Returns:
        A table with columns `stock`, `year`, `biomass` and `catch`, and any `cv`, `catch_cv` and `mean_length` that the
            source has, in order of year within each stock. Each relative index follows as `index` or `index_NAME`, with
            any `se` or `se_NAME` (on the log scale) and `timing` or `timing_NAME`. `biomass` is left out if no stock
            has any. What is not known is NaN.

    Raises:
        InputError: If no stock can be read, or the meaning is in doubt. Then the message names the command's option
            that settles it, which is the argument of the same name here.

    Examples:
        >>> import pathlib
        >>> import jaxpomdp as jp
        >>> path = pathlib.Path("cod.csv")
        >>> _ = path.write_text('''Northern cod
        ... Season;Biomass (t);Catch (t)
        ... 2019/20;1.250,5;300
        ... 2020/21;NA;280,5
        ... ''')
        >>> jp.read_stocks(path)
          stock  year  biomass  catch
        0   cod  2019   1250.5  300.0
        1   cod  2020      NaN  280.5
    """
    stocks = read_each_stock(TableSource(**locals()))  # Its fields are this function's arguments.
    tables = [stock.rows.assign(stock=name) for name, stock in stocks.items() if not isinstance(stock.rows, str)]
    if not tables:
        raise _none_readable_error(stocks)
    reasons = {name: [f"Left out: {rows}."] if isinstance(rows, str) else [] for name, (rows, _) in stocks.items()}
    notes = {name: stock.notes for name, stock in stocks.items() if not reasons[name]}
    for note in merged_notes(notes) + merged_notes(reasons):
        warnings.warn(note, stacklevel=2)
    table = pd.concat(tables, ignore_index=True)
    if table["biomass"].isna().all():
        table = table.drop(columns="biomass")
    table = table[_in_order(list(table.columns))]
    table.attrs[SETTLED_INDICES] = [column for column in table.columns if column.startswith("index")]
    return table
