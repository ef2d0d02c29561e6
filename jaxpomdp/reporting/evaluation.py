"""The report of an evaluation: the standard procedures on one stock, case by case."""

import pandas as pd

from jaxpomdp.advice.evaluation import NO_FISHING, Evaluation
from jaxpomdp.formats.tables import stacked
from jaxpomdp.formats.text import percent
from jaxpomdp.reporting import closed_loop_wording
from jaxpomdp.reporting.closed_loop_wording import holding, listed
from jaxpomdp.reporting.report import page_files, render_page
from jaxpomdp.runs.folders import Files

_PROCEDURES = {
    NO_FISHING: "The least risk that any procedure could have.",
    "last catch": "The last catch on record, every year.",
    "2 over 3": "ICES's older rule: the quota follows the index's trend within 20%, and then has a precautionary cut.",
    "rb": "ICES's rule for an index alone: the last quota times the trend, a safeguard for a low index, and 0.5.",
    "hockey stick": "The ICES hockey stick, from a quick Beverton-Holt fit at every decision.",
    "limited hockey stick": "The same, with each quota at most 30% below the last and 20% above it.",
    "percentile rule": "The 5th percentile of that fit's catches, with cuts from 1.5 Bmsy and rises of at most 20%.",
    "advise": "What jaxpomdp advise would give with the options in settings.toml, refitted at every decision.",
}


def evaluation_tables(evaluation: Evaluation) -> dict[str, pd.DataFrame]:
    """Those of a closed loop, with a first column for the case."""
    by_case = {case: closed_loop_wording.tables(runs) for case, runs in evaluation.runs.items()}
    names = next(iter(by_case.values()))
    return {name: stacked({case: tables[name] for case, tables in by_case.items()}, "case") for name in names}


def findings(summary: pd.DataFrame, risk: float) -> list[str]:
    """Which of the procedures that fish hold the risk to its limit. The first sentence leads the report."""
    is_fishing = summary["procedure"] != NO_FISHING
    fishing, unfished = summary[is_fishing], summary[~is_fishing]
    as_fitted = fishing[fishing["case"] == fishing["case"].iloc[0]]
    catch = as_fitted.set_index("procedure")["catch_over_msy"]
    # A procedure can be safe by hardly fishing, so the catch is told with it.
    robust = [
        f"{name} (catching {catch[name]:.0%} of the MSY)"
        for name in sorted(holding(fishing, limit=risk), key=lambda name: -catch[name])
    ]
    shown = "Each catch is a median, with the stock as fitted. " if robust else ""
    sentences = [
        f"Procedures that hold the risk to {percent(risk)} in every case: {listed(robust)}.",
        f"{shown}Those that hold it with the stock as fitted: {listed(holding(as_fitted, limit=risk))}.",
        "Those that hold it in each single year of every case, which is ICES's stricter test (Prob3): "
        f"{listed(holding(fishing, 'prob3', risk))}.",
    ]
    if not holding(unfished, "prob3", risk):
        sentences.append(
            f"Even with no fishing the risk reaches {unfished['prob3'].max():.1%} in some year, so compare each "
            "procedure with that, and look at the long term."
        )
    return sentences


def described(evaluation: Evaluation, more: dict[str, str] | None = None) -> list[tuple[str, str, int]]:
    """Each procedure's name, what it does, and the years that its quota holds."""
    return [(name, (_PROCEDURES | (more or {}))[name], years) for name, years in evaluation.procedures.items()]


def evaluation_files(evaluation: Evaluation, tables: dict[str, pd.DataFrame]) -> Files:
    """The tables and the page."""
    sentences, procedures = findings(tables["summary"], evaluation.mandate.risk), described(evaluation)
    page = render_page(
        "evaluation.html", evaluation=evaluation, tables=tables, findings=sentences, procedures=procedures
    )
    return page_files(page, tables)
