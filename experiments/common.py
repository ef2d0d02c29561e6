"""What the studies share: their command line, figures and tables."""

import argparse
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

import jaxpomdp as jp
from jaxpomdp.runs import journal

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def run(study: Callable[[argparse.Namespace], None], parser: argparse.ArgumentParser, argv: list[str] | None) -> None:
    """Run a study in float64. Bad input gives one line and status 2."""
    parser.add_argument("--out", type=Path, required=True, help="the folder for figures and tables")
    arguments = parser.parse_args(argv)
    jp.configure()
    matplotlib.rcParams["text.parse_math"] = False  # Stocks' names are text, whatever they hold.
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
        study(arguments)
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")


def case_path(out: Path, name: str, *inputs: object) -> Path:
    """Where a case's table is kept, so that a stopped study can resume. Other code or inputs give another place."""
    source = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    path = journal.entry_path(out / "cases", name, (source, repr(inputs)))
    assert path is not None  # Bytes and text always have a digest.
    return path.with_suffix(".csv")


def panels(rows: int, columns: int, title: str, share: Any = True) -> tuple[Figure, Any]:
    """A titled grid of panels."""
    figure = Figure(figsize=(max(3.4 * columns, 6), 2.7 * rows + 1), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(rows, columns, squeeze=False, sharex=share, sharey=share)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _write(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.write_bytes(content)
    partial.replace(path)


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG, with the first panel's legend beneath it."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=min(len(labels), int(figure.get_figwidth() / 1.7)),
            frameon=False,
        )
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    _write(path, buffer.getvalue())


def save_table(table: pd.DataFrame, path: Path, show: bool = True) -> None:
    """Write a CSV file, and print it too unless it is long."""
    safe = table.replace(r"^(\s*[=+@-])", r"'\1", regex=True)  # Spreadsheets would run such text as a formula.
    _write(path, safe.to_csv(index=False).encode())
    if show:
        print(f"\n{path.name}\n{table.to_string(index=False, float_format=lambda x: f'{x:.6g}', na_rep='')}")
