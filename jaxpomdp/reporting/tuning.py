"""The report of `tune`: the procedure that was found, and its trade-offs beside the standard rules."""

import dataclasses

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxpomdp.advice.evaluation import NO_FISHING, Evaluation
from jaxpomdp.advice.tuning import NEIGHBOURS, TUNED, UNTUNED, Tuning
from jaxpomdp.formats.text import amount, percent
from jaxpomdp.management.procedures.empirical import HarvestRateRule
from jaxpomdp.management.procedures.precautionary import HeldRule
from jaxpomdp.management.procedures.tuned import TunedProcedure
from jaxpomdp.reporting.closed_loop_plots import STANDARD_ERRORS
from jaxpomdp.reporting.evaluation import described, evaluation_tables
from jaxpomdp.reporting.figures import GREY, PALETTE, single_panel, with_legend
from jaxpomdp.reporting.report import page_files, render_page
from jaxpomdp.reporting.wording import Table
from jaxpomdp.runs.folders import Files

_OWN = {
    TUNED: "The procedure in procedure.jaxpomdp.",
    NEIGHBOURS[0]: "The same kind, tuned to half the added risk, or to ten points more of Kobe green.",
    NEIGHBOURS[1]: "Likewise, to twice the added risk, or to ten points less.",
    UNTUNED: "The same kind, with its usual constants.",
}
_MEANS = ["prob1", "mean_catch_over_msy", "variability", "closures", "kobe_green"]


def _trade_offs(evaluation: Evaluation, summary: pd.DataFrame) -> pd.DataFrame:
    """Means over the cases. Those share their random numbers, so errors come from each replicate's own mean."""
    runs, names = list(evaluation.runs.values()), list(evaluation.procedures)
    below = np.mean([one.stock < one.b_lim[None, :, None] for one in runs], axis=0)  # Procedure, replicate, year.
    added = (below - below[names.index(NO_FISHING)]).mean(2)
    table = summary.groupby("procedure", sort=False, as_index=False)[_MEANS].mean()
    return table.assign(
        prob3=below.mean(1).max(1),
        added_risk=added.mean(1),
        added_risk_se=added.std(1, ddof=1) / np.sqrt(added.shape[1]),
        first_quota=np.asarray(runs[0].quota)[:, 0, 0],
    )


def _constants(tuned: TunedProcedure) -> pd.DataFrame:
    """All that is needed to work a rule's quota out by hand. A network has no such table."""
    own, values = tuned.procedure, {}
    if isinstance(own, HarvestRateRule):
        values = {"rate": own.rate, "trigger": own.trigger}
    elif isinstance(own, HeldRule):
        held = {"level": own.fit.level, "response": own.fit.response}
        values = dataclasses.asdict(own.formula) | own.fit.status._asdict() | held | own.past._asdict()  # type: ignore[call-overload]
    return pd.DataFrame({"constant": list(values), "value": list(map(float, values.values()))})


def tuning_tables(tuning: Tuning) -> dict[str, pd.DataFrame]:
    """Those of an evaluation, and three more."""
    tables, tuned = evaluation_tables(tuning.evaluation), tuning.tuned
    tested = {"year": tuned.first_year + np.arange(tuned.tested.shape[-1])}
    for name, (least, most) in zip(("catch", "index"), np.asarray(tuned.tested), strict=True):
        tested |= {f"{name}_least": least, f"{name}_most": most}
    own = {"trade_offs": _trade_offs(tuning.evaluation, tables["summary"]), "constants": _constants(tuned)}
    return own | {"tested_range": pd.DataFrame(tested)} | tables


def is_met(tuning: Tuning) -> bool:
    """Whether the procedure keeps the limit that it was tuned to, within the error of simulation."""
    green = tuning.goal.kobe_green
    limit = tuning.unfished_cost + tuning.evaluation.mandate.risk if green is None else 1 - green
    return tuning.cost <= limit + STANDARD_ERRORS * tuning.cost_se


def findings(tuning: Tuning, trade_offs: pd.DataFrame) -> list[str]:
    """The first sentence leads the report."""
    tuned, goal, risk = tuning.tuned, tuning.goal, tuning.evaluation.mandate.risk
    rows = trade_offs.set_index("procedure")
    own, rivals = rows.to_dict("index")[TUNED], rows.drop([*_OWN, NO_FISHING], errors="ignore")
    if goal.kobe_green is None:
        rivals = rivals[rivals["added_risk"] <= risk]
        outcome = (
            f"adds {tuning.cost - tuning.unfished_cost:.1%} to the risk of {tuning.unfished_cost:.1%} with no fishing, "
            f"where {percent(risk)} is allowed"
        )
    else:
        rivals = rivals[rivals["kobe_green"] >= goal.kobe_green]
        outcome = f"is in Kobe green in {1 - tuning.cost:.1%} of years, where {percent(goal.kobe_green)} is asked for"
    catches = rivals["mean_catch_over_msy"]
    return [
        f"The tuned {tuned.title} {outcome}." + ("" if is_met(tuning) else " It misses its aim, so do not adopt it."),
        f"Its mean catch is {own['mean_catch_over_msy']:.0%} of the MSY, and its quota for {tuned.first_year} is "
        f"{amount(own['first_quota'])}.",
        f"Of the standard rules that meet the same aim, {catches.idxmax()} catches most: {catches.max():.0%}."
        if len(rivals)
        else "None of the standard rules that fish meets the same aim.",
    ]


def trade_off_table(trade_offs: pd.DataFrame) -> Table:
    """For the terminal and the page."""
    rows = [
        [
            row["procedure"],
            amount(row["first_quota"]),
            f"{row['mean_catch_over_msy']:.2f}",
            f"{row['added_risk']:.1%} ±{100 * row['added_risk_se']:.1f}",
            *(f"{row[name]:.1%}" for name in ("prob1", "prob3")),
            *(f"{row[name]:.0%}" for name in ("kobe_green", "variability")),
        ]
        for _, row in trade_offs.iterrows()
    ]
    header = ["First quota", "Catch / MSY", "Added risk", "Prob1", "Prob3", "Kobe green", "Variability"]
    return Table(["Procedure", *header], rows)


def _plot(tuning: Tuning, trade_offs: pd.DataFrame) -> Figure:
    green = tuning.goal.kobe_green
    across, label = ("added_risk", "Added risk") if green is None else ("kobe_green", "Years in Kobe green")
    figure, axes = single_panel(label, "Mean catch over MSY")
    figure.set_size_inches(6.4, 4.4)
    rows = trade_offs.set_index("procedure")[[across, "mean_catch_over_msy"]]
    frontier = rows[rows.index.isin([TUNED, *NEIGHBOURS])].sort_values(across)
    axes.plot(*frontier.to_numpy().T, "o-", color=PALETTE[0], markerfacecolor="white", label="tuned to other aims")
    axes.plot(*rows.loc[TUNED], "o", color=PALETTE[0], markersize=9, label=TUNED)
    for (name, row), colour, marker in zip(rows.drop(frontier.index).iterrows(), PALETTE[1:], "s^vDP*X", strict=False):
        axes.plot(*row, marker, color=colour, label=name, clip_on=False)
    axes.axvline(tuning.evaluation.mandate.risk if green is None else green, color=GREY, linewidth=1, linestyle="--")
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set_ylim(bottom=0)
    return with_legend(figure)


def tuning_files(tuning: Tuning, tables: dict[str, pd.DataFrame]) -> Files:
    """The tables and the page."""
    trade_offs = tables["trade_offs"]
    page = render_page(
        "tuning.html",
        tuning=tuning,
        evaluation=tuning.evaluation,
        tables=tables,
        findings=findings(tuning, trade_offs),
        trade_offs=trade_off_table(trade_offs),
        plot=_plot(tuning, trade_offs),
        procedures=described(tuning.evaluation, _OWN),
    )
    return page_files(page, tables)
