"""Procedures on simulated stocks that the search never saw."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import jaxpomdp as jp
from experiments.default_rule.search import INTERVAL, YEARS, ForEitherKind

RULE = "rule"
FRESH_SEED = 1000  # The searches have the first few.
_SHARES = {"rule, share × 0.8": 0.8, RULE: 1.0, "rule, share × 1.25": 1.25}  # These trace the frontier.


def rules(constants: Mapping[str, float], for_surveys_too: bool = False) -> dict[str, Any]:
    """Each refits at every decision."""
    own = {
        name: jp.PrecautionaryRule({**constants, "share": factor * constants["share"]}, interval=INTERVAL)
        for name, factor in _SHARES.items()
    }
    return {RULE: ForEitherKind(constants)} if for_surveys_too else own


def tried(truth: Any, procedures: Mapping[str, Any], replicates: int, seed: int, years: int = YEARS) -> pd.DataFrame:
    """A row for each procedure, with its first quota over the last catch where the stock began above 1.5 Bmsy."""
    runs = jp.closed_loop(truth, procedures, years=years, replicates=replicates, seed=seed)
    is_healthy = runs.stock[0, :, 0] > 1.5 * runs.b_msy
    first = (runs.quota[:, :, 0] / runs._past["catch"][None, :, -1])[:, is_healthy]
    figures = ["prob1", "prob1_se", "mean_catch_over_msy", "mean_catch_over_msy_se", "catch_over_msy", "median_change"]
    table = runs.summary()[["procedure", *figures, "unconverged"]]
    return table.assign(first_if_healthy=np.median(first, axis=1) if is_healthy.any() else np.nan)


def over_cases(cases: pd.DataFrame) -> pd.DataFrame:
    """Each procedure's means over the cases, which are independent; and its worst risk."""
    by_procedure = cases.groupby("procedure", sort=False)
    means = by_procedure[["prob1", "catch_over_msy", "mean_catch_over_msy", "median_change"]].mean()
    error = by_procedure["prob1_se"].agg(lambda errors: np.linalg.norm(errors) / len(errors))
    middle = by_procedure["catch_over_msy"].median()
    return means.assign(prob1_se=error, worst_prob1=by_procedure["prob1"].max(), middle_catch=middle).reset_index()
