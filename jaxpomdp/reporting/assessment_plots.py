"""The plots of an assessment. The template calls these by name."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from jaxpomdp.advice.assessment import Assessment
from jaxpomdp.assessment.alternatives import AS_FITTED
from jaxpomdp.assessment.history import QUANTILES, summarised
from jaxpomdp.reporting.assessment_wording import chance, kobe_shares, series_name
from jaxpomdp.reporting.figures import (
    FIGURE_SIZE,
    GREY,
    PALETTE,
    series_style,
    short_number,
    single_panel,
    style_axes,
    with_legend,
    with_literal_text,
)

_BLUE, _VERMILION = PALETTE[:2]
_RATIO_NAMES = {"b_ratio": "B/Bmsy", "u_ratio": "u/u_msy"}
_KOBE_COLOURS = {"green": "#cde9d0", "orange": "#fbd9ae", "yellow": "#fdf5c0", "red": "#f5c6c2"}
_KOBE_DRAWS = 500
_NORMAL_90 = 1.645


def band(axes: Axes, rows: pd.DataFrame, label: str) -> None:
    """The median and the 90% interval. They break at years that are missing."""
    rows = rows.set_index("year").reindex(range(rows["year"].min(), rows["year"].max() + 1)) if len(rows) else rows
    axes.plot(rows.index, rows["median"], color=_BLUE, label=label, zorder=3)
    axes.fill_between(rows.index, rows["q05"], rows["q95"], color=_BLUE, alpha=0.2, linewidth=0)


def _trajectory(stock: Assessment, quantity: str) -> pd.DataFrame:
    table = stock.tables["trajectories"]
    return table[table["quantity"] == quantity]


def ratio(stock: Assessment, quantity: str) -> Figure:
    """B/Bmsy or u/u_msy through the years."""
    figure, axes = single_panel("Year", _RATIO_NAMES[quantity])
    band(axes, _trajectory(stock, quantity), "Median, 90%")
    axes.axhline(1, color=GREY, linestyle="--", linewidth=1)
    axes.set_ylim(bottom=0)
    return figure


def biomass(stock: Assessment) -> Figure:
    """The stock in the data's units."""
    figure, axes = single_panel("Year", "Biomass")
    band(axes, _trajectory(stock, "biomass"), "Median, 90%")
    axes.axhline(
        float(summarised(stock.history.reference.b_msy)["median"]),
        color=GREY,
        linestyle="--",
        linewidth=1,
        label="Bmsy",
    )
    axes.set_ylim(bottom=0)
    return with_legend(figure)


def catches(stock: Assessment) -> Figure:
    """The catches beside the MSY."""
    history = stock.history
    figure, axes = single_panel("Year", "Catch")
    axes.bar(history.year, history.catch, color="#b8b8b8", label="Catch")
    low, median, high = map(float, summarised(history.reference.msy).values())
    axes.axhline(median, color=_BLUE, label="MSY, 90%")
    axes.axhspan(low, high, color=_BLUE, alpha=0.15, linewidth=0)
    return with_legend(figure)


def kobe(stock: Assessment) -> Figure:
    """The path of the two ratios' medians, and draws of where it ends."""
    history = stock.history
    figure, axes = single_panel(_RATIO_NAMES["b_ratio"], _RATIO_NAMES["u_ratio"])
    axes.grid(False)
    path = pd.concat([_trajectory(stock, name).set_index("year")["median"] for name in _RATIO_NAMES], axis=1).dropna()
    cloud = np.column_stack([history.reference_draws()[name] for name in _RATIO_NAMES])
    right, top = 1.2 * np.nanmax(np.vstack([path, summarised(cloud)["q95"], [1.7, 1.7]]), axis=0)

    for colour, share in kobe_shares(history).items():
        is_right, is_top = colour in ("green", "orange"), colour in ("orange", "red")
        corner = (right * is_right, top * is_top)
        axes.add_patch(
            Rectangle((1, 1), corner[0] - 1, corner[1] - 1, color=_KOBE_COLOURS[colour], linewidth=0, zorder=0)
        )
        axes.annotate(
            chance(share) if len(cloud) > 1 else "",
            corner,
            (-4 if is_right else 4, -4 if is_top else 4),
            textcoords="offset points",
            ha="right" if is_right else "left",
            va="top" if is_top else "bottom",
            fontweight="bold",
            bbox={"color": "white", "alpha": 0.8, "pad": 1},
            zorder=6,
        )
    axes.plot(
        *cloud[:: math.ceil(len(cloud) / _KOBE_DRAWS)].T, ".", color=GREY, alpha=0.3, markersize=3, markeredgewidth=0
    )
    axes.plot(*path.to_numpy().T, ".-", color="black", linewidth=0.9, markersize=3, label="Median")
    for (year, point), marker in zip(path.iloc[[0, -1] if len(path) else []].iterrows(), "so", strict=False):
        axes.plot(*point, marker, color=_BLUE, markeredgecolor="white", markersize=8, label=str(year), zorder=5)
    axes.set(xlim=(0, right), ylim=(0, top))
    return with_legend(figure)


def series_fit(stock: Assessment, label: str) -> Figure:
    """One series and the fit to it, above its residuals."""
    table = stock.tables["series"]
    rows = table[table["series"] == label]
    years = rows["year"][rows["observed"].notna()]
    rows = rows[rows["year"].between(years.min(), years.max())]
    figure = Figure(figsize=(FIGURE_SIZE[0], 1.25 * FIGURE_SIZE[1]), layout="constrained")
    fit, plain, one_step = figure.subplots(3, sharex=True, height_ratios=(3, 1, 1))

    spread = np.exp(_NORMAL_90 * rows["error"])
    bars = [rows["observed"] * (1 - 1 / spread), rows["observed"] * (spread - 1)]
    fit.errorbar(
        rows["year"],
        rows["observed"],
        bars,
        fmt=".",
        color="black",
        ecolor="#aaaaaa",
        elinewidth=1,
        label="Observed, 90%",
    )
    band(fit, rows, "Fit, 90%")
    (history,) = (one for one in stock.history.series if one.label == label)
    if history.is_wild.any():
        wild = stock.history.year[history.is_wild], history.observed[history.is_wild]
        fit.plot(*wild, "o", color=_VERMILION, markerfacecolor="none", markersize=8, label="Wild")
    style_axes(fit, "Year", series_name(label)).set(xlabel="", ylim=(0, None))
    for axes, column, name in ((plain, "residual", "Log\nresidual"), (one_step, "one_step", "One step\nahead")):
        axes.bar(rows["year"], rows[column], color=np.where(rows[column] > 0, _BLUE, _VERMILION))
        style_axes(axes, "Year", name).axhline(0, color=GREY, linewidth=0.8)
    plain.set_xlabel("")
    return with_literal_text(with_legend(figure))


def retrospective(stock: Assessment, quantity: str) -> Figure:
    """Each refit's median over the full fit's interval, with a dot where its data end."""
    figure, axes = single_panel("Year", _RATIO_NAMES[quantity])
    table = stock.tables["retrospective"]
    first_shown = table["last_year"].min() - 20  # Earlier years would squeeze the differences that matter.
    band(axes, _trajectory(stock, quantity).query("year >= @first_shown"), "All data")
    refits = table[(table["quantity"] == quantity) & (table["year"] >= first_shown)].groupby("last_year", sort=False)
    for index, (last_year, rows) in enumerate(refits, start=1):
        style: dict[str, Any] = series_style(index) | {"linewidth": 1.2}
        axes.plot(
            rows["year"], rows["median"], marker="o", markevery=[-1], markersize=4, label=f"To {last_year}", **style
        )
    axes.set_ylim(bottom=0)
    return with_legend(figure)


def sensitivity(stock: Assessment) -> Figure:
    """The median and the 90% interval of both ratios, in each run that has them. The first is the fit itself."""
    runs = stock.tables["sensitivity"].dropna(subset="b_ratio_median")
    figure = Figure(figsize=(FIGURE_SIZE[0], 0.8 + 0.28 * len(runs)), layout="constrained")
    colours = np.where(runs["run"] == AS_FITTED, _VERMILION, _BLUE).tolist()
    for axes, (quantity, name) in zip(figure.subplots(1, 2, sharey=True), _RATIO_NAMES.items(), strict=True):
        low, median, high = (runs[f"{quantity}_{level}"] for level in QUANTILES)
        axes.hlines(range(len(runs)), low, high, colours)
        axes.scatter(median, range(len(runs)), 20, colours, zorder=3)
        axes.axvline(1, color=GREY, linestyle="--", linewidth=1)
        style_axes(axes, name, "").set(xlim=(0, None), ylim=(len(runs) - 0.5, -0.5))
    figure.axes[0].set_yticks(range(len(runs)), runs["run"])
    return with_literal_text(figure)


def _prior_and_posterior(axes: Axes, prior: np.ndarray, posterior: np.ndarray) -> None:
    """Densities of the logarithm for a prior that spans orders of magnitude, and otherwise of the parameter."""
    with np.errstate(invalid="ignore"):
        low, median, high = np.quantile(prior, [0.01, 0.5, 0.99])
    if not 0 < high < 1e6 * median:  # A vague prior has no range to show.
        low = high = np.median(posterior)
    low, high = min(low, np.quantile(posterior, 0.002)), max(high, np.quantile(posterior, 0.998))
    is_skewed = 0 < 10 * low < high and high - median > 2 * (median - low)
    if is_skewed:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 300 * low else (1,), numticks=6))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.xaxis.set_major_formatter(FuncFormatter(short_number))
    spaced = np.geomspace if is_skewed else np.linspace
    for draws, bins, style in (
        (prior, 30, {"color": "#d0d0d0", "label": "Prior"}),
        (posterior, 60, {"color": _BLUE, "alpha": 0.7, "label": "Posterior"}),
    ):
        edges = spaced(low, high, bins + 1)
        axes.stairs(np.histogram(draws, edges)[0] * bins / draws.size, edges, fill=True, **style)


def priors(stock: Assessment) -> Figure:
    """A panel for each parameter that has a prior."""
    posterior = stock.posterior.draws
    prior = stock.posterior.prior_draws
    rows = math.ceil(len(prior) / 2)
    figure = Figure(figsize=(FIGURE_SIZE[0], 0.4 + 1.15 * rows), layout="constrained")
    for position, (name, draws) in enumerate(prior.items(), start=1):
        axes = style_axes(figure.add_subplot(rows, 2, position), name, "")
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.set_yticks([])
        _prior_and_posterior(axes, draws, posterior[name].ravel())
    return with_literal_text(with_legend(figure))
