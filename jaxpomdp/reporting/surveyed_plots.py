"""The plots of a survey's POMDP. The templates call these by name."""

from typing import Literal

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from jaxpomdp.advice.result import Advice
from jaxpomdp.reporting.figures import GREY, PALETTE, series_style, short_number, single_panel, with_legend

_BLUE = PALETTE[0]  # The fit, and the POMDP's policy.
_VERMILION = PALETTE[1]  # The year of the advice.


def _line_per_policy(axes: Axes, table: pd.DataFrame, x: str, y: str, years: pd.Series | None = None) -> None:
    """A line for each policy. The first is drawn on top. Given every year, lines break at the missing ones."""
    for index, (name, rows) in enumerate(table.groupby("policy", sort=False)):
        line = rows.set_index(x)[y]
        marker = ""
        if years is not None:
            line = line.reindex(years)
            if line.isna().any():
                marker = "."  # A year between two gaps has no line, and would not show.
        axes.plot(line.index, line, label=name, marker=marker, zorder=9 - index, **series_style(index))
    axes.set_ylim(bottom=0)


def _log_floor(advice: Advice) -> float | None:
    """Where logarithmic axes start, for a stock that is too small to see on linear ones; otherwise None."""
    if "grid_widening" not in advice.options:
        return None
    return advice.observed_range[0] / 2


def _logarithmic(axes: Axes, name: Literal["x", "y"], floor: float) -> None:
    axes.set(**{f"{name}scale": "log"})
    axes.autoscale(axis=name)
    axes.set(**{f"{name}lim": (floor, None)})
    axis = axes.xaxis if name == "x" else axes.yaxis
    axis.set_major_formatter(FuncFormatter(short_number))
    axis.set_minor_formatter(NullFormatter())
    axis.set_label_text(f"{axis.get_label_text()} (log scale)")


def history(advice: Advice) -> Figure:
    """The data, the filter's estimate, and the prediction for the quota's year."""
    table = advice.tables["history"]
    figure, axes = single_panel("Year", "Biomass and catch")
    axes.plot(table["year"], table["biomass"], ".", color="black", label="Survey", zorder=4)
    axes.plot(table["year"], table["estimate"], color=_BLUE, label="Estimate, 90%")
    axes.fill_between(table["year"], table["estimate_q05"], table["estimate_q95"], color=_BLUE, alpha=0.2, linewidth=0)
    axes.bar(table["year"], table["catch"], color="#b8b8b8", label="Catch")
    assert advice.estimate is not None and advice.interval is not None
    low, high = advice.interval
    bar_lengths = [[advice.estimate - low], [high - advice.estimate]]
    axes.errorbar(
        [advice.year], [advice.estimate], bar_lengths, fmt="o", color=_VERMILION, label=f"In {advice.year}", zorder=5
    )
    if floor := _log_floor(advice):
        _logarithmic(axes, "y", floor)
    return with_legend(figure, columns=2)


def growth(advice: Advice) -> Figure:
    """Each year's escapement against the next survey, under the fitted curve."""
    curve = advice.tables["growth"]
    data = advice.tables["history"]
    figure, axes = single_panel("Escapement", "Next year's stock")
    escapement = data["biomass"] - data["catch"]
    next_biomass = data["biomass"].shift(-1)
    axes.plot(escapement.where(escapement > 0), next_biomass, ".", color="black", label="Surveys", zorder=4)
    axes.plot(curve["escapement"], curve["next_median"], color=_BLUE, label="Fit, 90%")
    axes.fill_between(curve["escapement"], curve["next_q05"], curve["next_q95"], color=_BLUE, alpha=0.2, linewidth=0)
    axes.plot(curve["escapement"], curve["escapement"], ":", color=GREY, label="No growth")
    top = curve["escapement"].max()
    least, greatest = advice.observed_range
    for span_without_data in ((0, least), (greatest, top)):
        axes.axvspan(*span_without_data, color="#f0f0f0", linewidth=0, zorder=0)
    if advice.quota is not None and advice.estimate is not None:
        advised_escapement = max(advice.estimate - advice.quota, 0)
        axes.axvline(advised_escapement, color=_VERMILION, label=f"Advised for {advice.year}")
    if floor := _log_floor(advice):
        _logarithmic(axes, "x", floor)
        _logarithmic(axes, "y", floor)
        axes.set_xlim(right=top)
    else:
        axes.set(xlim=(0, top), ylim=(0, None))
    return with_legend(figure, columns=2)


def next_survey(advice: Advice) -> Figure:
    """The quota as a function of the next survey."""
    table = advice.tables["next_survey"]
    figure, axes = single_panel(f"Survey in {table['year'].iloc[0]}", "Quota")
    _line_per_policy(axes, table, "survey", "quota")
    return with_legend(figure, columns=4)


def hindcast(advice: Advice) -> Figure:
    """Past catches, and the quotas that each policy would have set."""
    data = advice.tables["history"]
    figure, axes = single_panel("Year", "Quota")
    axes.bar(data["year"], data["catch"], color="#cfcfcf", label="Real catch")
    _line_per_policy(axes, advice.tables["hindcast"], "year", "quota", data["year"])
    return with_legend(figure)


def projections(advice: Advice) -> Figure:
    """The stock's median under each policy, with the POMDP's band."""
    table = advice.tables["projections"]
    figure, axes = single_panel("Year", "Stock")
    pomdp = table[table["policy"] == "POMDP"]
    axes.fill_between(pomdp["year"], pomdp["stock_q05"], pomdp["stock_q95"], color=_BLUE, alpha=0.15, linewidth=0)
    _line_per_policy(axes, table, "year", "stock_median")
    assert advice.capacity is not None
    axes.axhline(advice.capacity / 10, color=GREY, linewidth=1, label="Collapse (K/10)")
    if floor := _log_floor(advice):
        _logarithmic(axes, "y", floor)
    return with_legend(figure)
