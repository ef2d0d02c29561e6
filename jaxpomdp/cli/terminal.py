"""What commands show: results on standard output, progress on standard error."""

import contextlib
import json
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from jaxpomdp.runtime import mend_cache

_PIPED_WIDTH = 200  # Of a table that goes to a file or a pipe, where Rich would otherwise fold it into 80 columns.


def plain(text: str) -> Text:
    """Text that is safe to show, whoever wrote it: markup is not interpreted, and control codes become spaces."""
    return Text("".join(" " if unicodedata.category(character) == "Cc" else character for character in text))


def say(text: str = "", style: str = "") -> None:
    """Print a paragraph, wrapped only on a terminal."""
    console = Console()
    console.print(plain(text), style=style, soft_wrap=not console.is_terminal)


def say_what_was_reused(reused: int, set_aside: int) -> None:
    """What a run that can resume made of the results that it found."""
    if reused:
        say(f"{reused} results were finished by an earlier run, and reused.")
    if set_aside:
        say(f"{set_aside} earlier results are for other data, options or code, so were not used.", "yellow")


def show_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a table whose first column names the row. Columns of phrases are set to the left too."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, title in enumerate(header):
        cells = [row[index] for row in rows if index < len(row)]
        is_text = index == 0 or any(cell[:1].isalpha() and " " in cell and "%" not in cell for cell in cells)
        table.add_column(plain(title), justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(plain, row))
    console = Console()
    if not console.is_terminal:
        console = Console(width=_PIPED_WIDTH)
    console.print(table)


@contextlib.contextmanager
def warnings_shown() -> Iterator[list[str]]:
    """Hold warnings back, and show each once on standard error if the block ends without an error.

    The list that this yields is empty until then, when it receives their messages.
    """
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield messages
    for warning in caught:
        message = str(warning.message)
        mend_cache(message)
        # JAX's warnings about its cache say nothing about the user's input or the result.
        if message not in messages and "compilation cache" not in message:
            messages.append(message)
            print(f"warning: {plain(message)}", file=sys.stderr)


def show_json(result: dict[str, Any]) -> None:
    """Print one JSON object."""
    print(json.dumps(result, indent=2, allow_nan=False))


@contextlib.contextmanager
def _progress_bar(description: str, total: int | None) -> Iterator[Callable[..., None]]:
    """Yields a function that updates the bar. Nothing is drawn unless standard error is a terminal."""
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(description, total=total)
        yield lambda **changes: bar.update(task, **changes)


@contextlib.contextmanager
def counter(description: str) -> Iterator[Callable[[int, int], None]]:
    """A progress bar on a terminal, moved by calling with (completed, total)."""
    with _progress_bar(description, None) as update:
        yield lambda completed, total: update(completed=completed, total=total)


@contextlib.contextmanager
def stages(total: int) -> Iterator[Callable[[str], None]]:
    """A progress bar on a terminal, moved by naming each stage as it begins."""
    with _progress_bar("Starting", total) as update:
        completed_counts = iter(range(total))
        yield lambda name: update(description=name, completed=next(completed_counts, total))
