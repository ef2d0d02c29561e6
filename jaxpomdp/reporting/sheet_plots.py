"""The plots of the advice sheet. They are low, so that four fit on its first page. The template calls them by name."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpomdp.advice.result import Advice
from jaxpomdp.management.closed_loop.conditioning import followed_series
from jaxpomdp.reporting.assessment_plots import band
from jaxpomdp.reporting.assessment_wording import series_name
from jaxpomdp.reporting.figures import GREY, PALETTE, single_panel, with_legend, with_literal_text

_BLUE, _VERMILION, _GREEN = PALETTE[:3]
_HEIGHT = 2.3  # Inches.
_HEADROOM = 2.0  # Over the largest median. A vague fit's band would otherwise flatten all else.


def _panel(label: str) -> tuple[Figure, Axes]:
    figure, axes = single_panel("Year", label)
    figure.set_figheight(_HEIGHT)
    axes.set_xlabel("")
    return figure, axes


def _finished(figure: Figure, top: float | None = None) -> Figure:
    figure.axes[0].set_ylim(0, None if top is None else min(top, figure.axes[0].get_ylim()[1]))
    return with_literal_text(with_legend(figure, columns=3))


def catches(advice: Advice) -> Figure:
    """With the advice, past and present, and any catch that is assumed."""
    figure, axes = _panel("Catch")
    history = advice.tables["advice_history"]
    axes.bar(history["year"], history["catch"], color="#b8b8b8", label="Catch")
    if not (assumed := advice.tables.get("assumptions", pd.DataFrame()).iloc[:-1]).empty:
        axes.bar(assumed["year"], assumed["catch"], color="white", edgecolor=GREY, linewidth=0.7, label="Assumed")
    if not (advised := history.dropna(subset="advice")).empty:
        axes.plot(
            advised["year"], advised["advice"], "o", color=_VERMILION, markersize=4, label="Advice", clip_on=False
        )
    return _finished(figure)


def index(advice: Advice) -> Figure:
    """The series that a rule reads, with any trigger and the means of its trend."""
    data = advice.fit._result.data
    label = followed_series(data).label
    values = data.to_frame().set_index("year")[label]
    figure, axes = _panel(series_name(label))
    axes.plot(values.index, values, ".-", color="black", linewidth=1, label="Observed")
    working = advice.tables.get("working", pd.DataFrame())
    terms = dict(zip(working.get("symbol", ()), working.get("value", ()), strict=False))
    if "I1" in terms:
        end = values.dropna().index[-1]
        starts, ends = np.array([[end - 4, end - 1], [end - 2, end]]) + np.array([[-0.3], [0.3]])
        axes.hlines([terms["I2"], terms["I1"]], starts, ends, _BLUE, linewidth=2.5, label="Means of the trend")
    if "Itrigger" in terms:
        axes.axhline(terms["Itrigger"], color=_VERMILION, linestyle="--", linewidth=1, label="Trigger")
    return _finished(figure)


def lengths(advice: Advice) -> Figure:
    """Beside their reference."""
    figure, axes = _panel("Mean length")
    data = advice.fit._result.data.to_frame()
    axes.plot(data["year"], data["mean_length"], ".-", color="black", linewidth=1, label="Observed")
    axes.axhline(
        advice._mandate.reference_length or 0, color=_VERMILION, linestyle="--", linewidth=1, label="Reference"
    )
    return with_legend(figure)


def ratio(advice: Advice, quantity: str) -> Figure:
    """B/Bmsy or F/Fmsy, with any previous assessment's. The stock goes on to the quota's year."""
    figure, axes = _panel("B/Bmsy" if quantity == "b_ratio" else "F/Fmsy")
    rows = advice.tables["trajectories"].query("quantity == @quantity")
    band(axes, rows, "Median, 90%")
    axes.axhline(1, color=GREY, linestyle="--", linewidth=1)
    if "previous_assessment" in advice.tables:
        earlier = advice.tables["previous_assessment"].query("quantity == @quantity")
        label = "Previous assessment" if len(earlier) else None
        axes.plot(earlier["year"], earlier["median"], color=_GREEN, linestyle="-.", label=label, zorder=4)
    if quantity == "b_ratio":
        axes.axhline(advice._mandate.limit, color=_VERMILION, linestyle=":", linewidth=1.5, label="Blim")
        if "assumptions" in advice.tables:
            ahead = advice.tables["assumptions"]
            axes.plot(
                ahead["year"], ahead["b_ratio"], "o", color=_BLUE, markersize=3, markerfacecolor="white", zorder=5
            )
    return _finished(figure, _HEADROOM * max(rows["median"].max(), 1))
