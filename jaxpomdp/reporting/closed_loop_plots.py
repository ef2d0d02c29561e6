"""Plots of a closed loop: each procedure's trajectories, and catch against risk."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator, PercentFormatter

from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.management.closed_loop.results import ClosedLoop
from jaxpomdp.reporting.figures import GREY, PALETTE, single_panel, style_axes, with_legend, with_literal_text

RISK_LIMIT = 0.05  # ICES's.
STANDARD_ERRORS = 2  # On each side of an estimate, for an interval of about 95%.
_RISK_LABELS = {
    "prob1": "Prob1: share of years below Blim",
    "prob2": "Prob2: share of runs ever below Blim",
    "prob3": "Prob3: risk in the worst year",
}
_RISK_TICKS = (0, 0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 1)
_MARKERS = "osD^vPX<>"  # One more than there are colours, so that the pairs do not repeat soon.
_REPLICATES_DRAWN = 3
_WIDTH, _ROW_HEIGHT, _MARGINS = 9.0, 1.55, 0.8  # Inches.


def _check_runs(runs: object) -> None:
    if not isinstance(runs, ClosedLoop):
        raise InputError(f"runs is a {type(runs).__name__}; it must be the result of closed_loop")


def _draw_spread(axes: Axes, spread: pd.DataFrame, singles: Float[np.ndarray, "replicate year"], first: int) -> None:
    """One quantity under one procedure. `singles` are of the managed years, of which `first` is the first."""
    colour = PALETTE[0]
    axes.plot(spread["year"], spread["median"], color=colour, linewidth=1.8, label="Median", zorder=3)
    axes.fill_between(
        spread["year"], spread["q05"], spread["q95"], color=colour, alpha=0.2, linewidth=0, label="90% of replicates"
    )
    lines = axes.plot(first + np.arange(singles.shape[1]), singles.T, color=GREY, linewidth=0.6, alpha=0.8)
    lines[0].set_label("Single replicates")
    axes.axvline(first - 0.5, color="black", linewidth=0.8, linestyle=":", label="Management begins")
    axes.axhline(1, color="black", linewidth=0.6)
    axes.margins(x=0)
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))


def plot_trajectories(runs: ClosedLoop) -> Figure:
    """Plot the stock over Bmsy and the catch over MSY, through the past and the managed years.

    Each procedure has a row, with the median, the band that holds 90% of the replicates, and the first three of them.
    Those three meet the same random numbers in every row.

    Args:
        runs: What `closed_loop` returned.

    Returns:
        A matplotlib figure, which `savefig` writes to a file.

    Raises:
        InputError: If `runs` is anything else.
    """
    _check_runs(runs)
    spreads = runs.trajectories()
    rows, shown = len(runs.procedures), slice(_REPLICATES_DRAWN)
    figure = Figure(figsize=(_WIDTH, _MARGINS + _ROW_HEIGHT * max(rows, 1.5)), layout="constrained")
    panels = figure.subplots(rows, 2, sharex=True, sharey="col", squeeze=False)
    columns = (
        ("b_ratio", "Stock / Bmsy", runs.stock, runs.b_msy),
        ("catch_over_msy", "Catch / MSY", runs.catch, runs.msy),
    )
    for column, (quantity, label, amounts, reference) in zip(panels.T, columns, strict=True):
        of_quantity = spreads[spreads["quantity"] == quantity]
        for axes, name, amount in zip(column, runs.procedures, amounts, strict=True):
            style_axes(axes, "Year", label).label_outer(remove_inner_ticks=False)
            axes.set_ylabel(label)
            axes.tick_params(labelleft=True)
            singles = np.asarray(amount[shown] / reference[shown, None])
            _draw_spread(axes, of_quantity[of_quantity["procedure"] == name], singles, runs.first_year)
        column[0].set_ylim(0, 1.08 * max(of_quantity["q95"].max(), 1))
    limit = float(np.median(runs.b_lim / runs.b_msy))
    for axes, name in zip(panels[:, 0], runs.procedures, strict=True):
        axes.axhline(limit, color=PALETTE[1], linestyle="--", linewidth=1.2, label="Blim")
        axes.set_title(name, loc="left", fontsize=10, fontweight="bold")
    return with_literal_text(with_legend(figure, columns=5))


def plot_trade_off(runs: ClosedLoop, *, risk: str = "prob1", years: tuple[int, int] | None = None) -> Figure:
    """Plot each procedure's median catch over MSY against its risk, beside the limit of 5%.

    The bars reach two Monte Carlo standard errors to each side. Risk is on a square-root scale, which spreads out the
    small risks that matter most.

    Args:
        runs: What `closed_loop` returned.
        risk: "prob1", "prob2" or "prob3", as `ClosedLoop.summary` defines them.
        years: The first and last year to judge; by default all that were managed.

    Returns:
        A matplotlib figure, which `savefig` writes to a file.

    Raises:
        InputError: If `runs` is anything else, or an option is not valid.
    """
    _check_runs(runs)
    check_choice("risk", risk, _RISK_LABELS)
    summary = runs.summary(years).fillna(0)  # A single replicate has no errors.
    figure, axes = single_panel(_RISK_LABELS[risk], "Median catch / MSY")
    points = []
    for i, (x, x_se, y, y_se) in enumerate(
        summary[[risk, f"{risk}_se", "catch_over_msy", "catch_over_msy_se"]].to_numpy()
    ):
        across, up = STANDARD_ERRORS * x_se, STANDARD_ERRORS * y_se
        style: dict[str, Any] = {"color": PALETTE[i % len(PALETTE)], "marker": _MARKERS[i % len(_MARKERS)], "ls": ""}
        x_error, y_error = [[min(across, x)], [min(across, 1 - x)]], [[min(up, y)], [up]]
        points.append(
            axes.errorbar([x], [y], y_error, x_error, elinewidth=1, clip_on=False, zorder=3, **style).lines[0]
        )
    axes.axvline(RISK_LIMIT, color=GREY, linestyle="--", linewidth=1)

    axes.set_xscale("function", functions=(lambda share: np.sqrt(np.maximum(share, 0)), np.square))
    greatest = (summary[risk] + STANDARD_ERRORS * summary[f"{risk}_se"]).max()
    axes.set_xlim(0, min(1, max(1.15 * greatest, 2 * RISK_LIMIT)))
    axes.set_ylim(0, max(axes.get_ylim()[1], 1.05))
    axes.xaxis.set_major_locator(FixedLocator(_RISK_TICKS))
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.legend(
        points,
        runs.procedures,
        loc="outside upper center",
        ncols=3,
        frameon=False,
        fontsize=9,
        handletextpad=0.2,
        columnspacing=1,
    )
    figure.set_figheight(figure.get_figheight() + 0.2 * (len(points) // 3))
    return with_literal_text(figure)
