"""The options that say how to read a stock table."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

STOCKS_HELP = (
    "A CSV, TSV or Excel table with columns year, catch, and biomass or index; optionally stock, and cv or se."
)


class _ReadingOption(NamedTuple):
    """An optional argument of `read_stocks`, as the command line offers it."""

    value_type: Any
    metavar: str
    help: str


_READING_OPTIONS = {
    "year": _ReadingOption(str, "COLUMN", "The column of years."),
    "biomass": _ReadingOption(str, "COLUMN", "The column of absolute biomass."),
    "catch": _ReadingOption(list[str], "COLUMN", "The column of catches. Repeat it to add up several."),
    "decimal": _ReadingOption(str, "MARK", "The decimal mark, . or ,"),
    "catch_factor": _ReadingOption(float, "X", "Multiply the catch, to put it in the biomass's units."),
    "sheet": _ReadingOption(str, "NAME", "The workbook's sheet."),
    "encoding": _ReadingOption(str, "NAME", "The text's encoding, such as cp1251."),
    "index": _ReadingOption(list[str], "COLUMN", "A column to read as a relative index. Repeat it for several."),
    "index_file": _ReadingOption(Path, "FILE", "A separate table of indices, as for JABBA."),
    "se_file": _ReadingOption(Path, "FILE", "A table of those indices' standard errors, on the log scale."),
    "stock_column": _ReadingOption(
        list[str], "COLUMN", "The column that names each row's stock. Repeat it if several do."
    ),
    "effort": _ReadingOption(str, "COLUMN", "A column of fishing effort. The catch divided by it is an index."),
    "se": _ReadingOption(list[str], "[SERIES=]COLUMN", "A series' standard errors, on the log scale."),
    "sd": _ReadingOption(list[str], "[SERIES=]COLUMN", "A series' standard errors, in its own units."),
    "cv": _ReadingOption(list[str], "[SERIES=]COLUMN", "A series' coefficients of variation."),
    "timing_column": _ReadingOption(
        list[str], "[INDEX=]COLUMN", "When an index was observed: a share or a decimal year."
    ),
    "series_column": _ReadingOption(str, "COLUMN", "Beside one column of values, the column that says what each is."),
    "value_column": _ReadingOption(str, "COLUMN", "That column of values."),
}


def _as_parameter(name: str, option: _ReadingOption) -> inspect.Parameter:
    flag = typer.Option(f"--{name.replace('_', '-')}", metavar=option.metavar, help=option.help)
    annotation: Any = Annotated[option.value_type | None, flag]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def reads_stocks(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `read_stocks`.

    The command's first parameter, `file`, is declared as a path for Typer's sake. What it receives is a `TableSource`
    that holds the path with those options, or None if no file was given.
    """

    @functools.wraps(command)
    def wrapper(file: Path | None, **arguments: Any) -> None:
        from jaxpomdp.formats.stocks.layout import TableSource

        reading_options = {name: arguments.pop(name) for name in _READING_OPTIONS}
        source = None if file is None else TableSource(file, **reading_options)
        command(source, **arguments)

    # Typer finds a command's options in its signature and its annotations, so both are extended.
    added = [_as_parameter(name, option) for name, option in _READING_OPTIONS.items()]
    signature = inspect.signature(command)
    extended = signature.replace(parameters=[*signature.parameters.values(), *added])
    wrapper.__signature__ = extended  # type: ignore[attr-defined]
    wrapper.__annotations__ = command.__annotations__ | {parameter.name: parameter.annotation for parameter in added}
    return wrapper
