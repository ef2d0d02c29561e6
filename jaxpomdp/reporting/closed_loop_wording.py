"""A closed loop in words and tables, shared by the terminal and the reports. The templates call these by name."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxpomdp.formats.tables import stacked
from jaxpomdp.management.closed_loop.results import ClosedLoop
from jaxpomdp.reporting.closed_loop_plots import RISK_LIMIT, STANDARD_ERRORS
from jaxpomdp.reporting.wording import Table

_TERMS = {"short": (1, 5), "medium": (6, 15), "long": (16, np.inf)}  # In managed years.
_SHARES = {"prob1": "Prob1", "prob2": "Prob2", "prob3": "Prob3"}
_RATIOS = {"catch_over_msy": "Catch / MSY", "stock_over_b_msy": "Stock / Bmsy"}
_OTHER_SHARES = {"variability": "Variability", "closures": "Closures", "kobe_green": "Kobe green"}


def terms(runs: ClosedLoop) -> dict[str, tuple[int, int]]:
    """The first and last year of the short, medium and long term, so far as the runs reach."""
    before, years = runs.first_year - 1, runs.stock.shape[-1]
    return {
        name: (before + first, before + int(min(last, years)))
        for name, (first, last) in _TERMS.items()
        if first <= years
    }


def by_term(runs: ClosedLoop) -> pd.DataFrame:
    """The summary of each term."""
    tables = {(name, *span): runs.summary(span) for name, span in terms(runs).items()}
    return stacked(tables, "term", "first_year", "last_year")


def tables(runs: ClosedLoop) -> dict[str, pd.DataFrame]:
    """What a report writes as CSV."""
    return {"summary": runs.summary(), "terms": by_term(runs), "trajectories": runs.trajectories()}


def _with_errors(summary: pd.DataFrame, name: str, is_share: bool = True) -> list[str]:
    """A column's cells, each with its standard error if there is one."""
    scale, digits, unit = (100, 1, "%") if is_share else (1, 2, "")
    return [
        f"{scale * value:.{digits}f}{unit}" + ("" if np.isnan(error) else f" ±{scale * error:.{digits}f}")
        for value, error in zip(summary[name], summary[f"{name}_se"], strict=True)
    ]


def _by_procedure(procedures: Iterable[str], columns: Mapping[str, list[str]]) -> Table:
    return Table(["Procedure", *columns], [list(row) for row in zip(procedures, *columns.values(), strict=True)])


def performance(summary: pd.DataFrame) -> Table:
    """The main statistics. The share of unconverged fits is shown if there were any."""
    names = _SHARES | _RATIOS | _OTHER_SHARES | ({"unconverged": "Unconverged"} if summary["unconverged"].any() else {})
    columns = {title: _with_errors(summary, name, name not in _RATIOS) for name, title in names.items()}
    return _by_procedure(summary["procedure"], columns)


def risk_by_term(table: pd.DataFrame) -> Table:
    """Prob3 and the catch in each term, from the rows of `by_term`."""
    risks, catches = {}, {}
    for _, rows in table.groupby("term", sort=False):
        span = "–".join(map(str, dict.fromkeys(rows[["first_year", "last_year"]].iloc[0])))
        risks[f"Prob3, {span}"] = _with_errors(rows, "prob3")
        catches[f"Catch / MSY, {span}"] = _with_errors(rows, "catch_over_msy", is_share=False)
    return _by_procedure(table["procedure"].unique(), risks | catches)


def risk_by_case(summary: pd.DataFrame, limit: float = RISK_LIMIT, over: str | None = None) -> Table:
    """Whether each procedure holds Prob1 to the limit in each case, and what it catches in the first.

    The limit is on what it adds to the risk of the procedure named by `over`, if there is one.
    """
    columns = {}
    cases = {str(case): rows for case, rows in summary.groupby("case", sort=False)}
    for case, rows in cases.items():
        most = limit + rows["prob1"][rows["procedure"] == over].sum()
        is_close = (rows["prob1"] - most).abs() < STANDARD_ERRORS * rows["prob1_se"]
        verdicts = np.where(rows["prob1"] <= most, "holds", "fails")
        columns[case.capitalize()] = [
            f"{verdict}{'?' if close else ''} {cell}"
            for verdict, close, cell in zip(verdicts, is_close, _with_errors(rows, "prob1"), strict=True)
        ]
    first, rows = next(iter(cases.items()))
    columns[f"Catch / MSY, {first}"] = _with_errors(rows, "catch_over_msy", is_share=False)
    return _by_procedure(rows["procedure"], columns)


def holding(summary: pd.DataFrame, risk: str = "prob1", limit: float = RISK_LIMIT) -> list[str]:
    """The procedures whose risk is within the limit in all of their rows."""
    worst = summary.groupby("procedure", sort=False)[risk].max()
    return list(worst.index[worst <= limit])


def listed(names: list[str]) -> str:
    """Names between commas."""
    return ", ".join(names) or "none"
