"""The house style of plots, and how they leave as files or parts of a page."""

import base64
import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, MaxNLocator

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_DASHES = ("-", "--", "-.", ":")
GREY = "#555555"
FIGURE_SIZE = (4.8, 3.4)  # Inches. Text stays legible when this is shown at a phone's width.
# Fonts whose names start like this cover scripts that matplotlib's own DejaVu Sans lacks.
_FALLBACK_FONTS = ("Noto Sans", "Arial Unicode", "PingFang", "Hiragino Sans", "Microsoft YaHei", "Malgun", "Nirmala")


def series_style(index: int) -> dict[str, Any]:
    """The colour and dashes of a plot's n-th line."""
    return {"color": PALETTE[index % len(PALETTE)], "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.8}


def short_number(value: float, _position: object) -> str:
    """A tick's label, such as 25k for 25,000."""
    for size, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:.4g}{suffix}"
    return f"{value:.4g}"


def style_axes(axes: Axes, xlabel: str, ylabel: str) -> Axes:
    """Label a panel. A horizontal axis whose label starts with "Year" gets whole years, and others short numbers."""
    axes.set_xlabel(xlabel, parse_math=False)
    axes.set_ylabel(ylabel, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e5e5e5", linewidth=0.8)
    axes.set_axisbelow(True)
    axes.yaxis.set_major_formatter(FuncFormatter(short_number))
    x_is_years = xlabel.startswith("Year")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=x_is_years, steps=[1, 2, 5, 10]))
    if not x_is_years:
        axes.xaxis.set_major_formatter(FuncFormatter(short_number))
    return axes


def single_panel(xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    """A figure with one labelled panel."""
    figure = Figure(figsize=FIGURE_SIZE, layout="constrained")
    return figure, style_axes(figure.subplots(), xlabel, ylabel)


def with_legend(figure: Figure, columns: int = 3) -> Figure:
    """Add the first panel's legend above the figure, where it hides nothing."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False, fontsize=9)
    return figure


def with_literal_text(figure: Figure) -> Figure:
    """Show the figure's text as it was typed, never as mathematics, in whichever installed font has its letters."""
    installed = sorted({font.name for font in fontManager.ttflist if font.name.startswith(_FALLBACK_FONTS)})
    for text in figure.findobj(Text):
        text.set_parse_math(False)
        if not text.get_text().isascii():
            text.set_fontfamily(["DejaVu Sans", *installed])
    return figure


def render(figure: Figure, kind: str) -> bytes:
    """A figure as "png" or "svg"."""
    buffer = io.BytesIO()
    metadata = {"Date": None} if kind == "svg" else None  # An SVG would otherwise record when it was made.
    figure.savefig(buffer, format=kind, dpi=160, metadata=metadata)
    return buffer.getvalue()


def data_uri(figure: Figure) -> str:
    """A figure as the source of an image, so that its page needs no other file."""
    return "data:image/svg+xml;base64," + base64.b64encode(render(figure, "svg")).decode()
