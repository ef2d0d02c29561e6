"""The plots of advice: first those of a survey's POMDP, then those of its futures. The templates call them by name."""

from typing import Literal

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter, PercentFormatter

from jaxpomdp.advice.evidence import futures
from jaxpomdp.advice.result import Advice
from jaxpomdp.reporting.figures import GREY, PALETTE, series_style, short_number, single_panel, with_legend
from jaxpomdp.reporting.futures_wording import OPTION_NAMES, is_shown

_BLUE = PALETTE[0]  # The fit, and the POMDP's policy.
_VERMILION = PALETTE[1]  # The year of the advice.
_DRAWN = (futures.RULE, futures.POMDP, futures.LAST_CATCH, futures.NO_FISHING)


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
    if "grid_widening" not in advice.options or advice.observed_range is None:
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
    assert advice.observed_range is not None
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


def options_ahead(advice: Advice, quantity: str) -> Figure:
    """Each option's median of "b_ratio" or "catch", and the band of the rule's runs."""
    figure, axes = single_panel("Year", "B/Bmsy" if quantity == "b_ratio" else "Catch")
    by_option = advice.tables["projections"].groupby("option")
    for index, option in enumerate(_DRAWN):
        rows = by_option.get_group(option)
        if is_shown(advice, option):
            axes.plot(rows["year"], rows[f"{quantity}_median"], label=OPTION_NAMES[option], **series_style(index))
    rule = by_option.get_group(futures.RULE)
    band = rule[f"{quantity}_q05"], rule[f"{quantity}_q95"]
    axes.fill_between(rule["year"], *band, color=PALETTE[0], alpha=0.15, linewidth=0)
    assert advice.msy is not None
    level, label = (advice.options["limit"], "Limit") if quantity == "b_ratio" else (advice.msy, "MSY")
    axes.axhline(level, color=GREY, linewidth=1, label=label)
    axes.set_ylim(bottom=0)
    return with_legend(figure)


def frontier(advice: Advice) -> Figure:
    """Bounds on the best value at each limit on risk, and where the rule stands."""
    figure, axes = single_panel("Added risk, discounted", "Value, of the most within the limits")
    met, most = advice.tables["frontier"].query("feasible"), advice.upper or 1
    axes.plot(met["limit"], met["upper"] / most, marker="v", label="Upper bound", color=GREY, linestyle=":")
    axes.plot(met["limit"], met["lower"] / most, marker="o", label="POMDP", **series_style(1))
    assert advice.lower is not None
    axes.plot(
        advice.options["bound_risk"],
        advice.lower / most,
        "D",
        color=PALETTE[0],
        label=OPTION_NAMES[futures.RULE],
        clip_on=False,
    )
    axes.axvline(advice.options["risk"], color=GREY, linewidth=1)
    axes.set_xlim(left=0)
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    return with_legend(figure)
