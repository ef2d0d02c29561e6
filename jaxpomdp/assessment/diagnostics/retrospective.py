"""Refits without the last years' observations: how much the estimates get revised, and how well they forecast.

As in JABBA, a refit keeps every catch, so it also predicts the observations that it was not shown.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpomdp.assessment.api import fit_stock
from jaxpomdp.assessment.history import History, SeriesFit, summarised
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.errors import InputError
from jaxpomdp.numerics.threads import in_threads

PEELS = 5  # Refits, by custom.
RATIOS = ("b_ratio", "u_ratio")
_LEAST_NAIVE_ERROR = 0.1  # The adjusted MASE raises each error of "no change" to this.


class Refit(NamedTuple):
    """A fit to the observations up to some year."""

    last_year: int
    history: History
    converged: bool


class ForecastSkill(NamedTuple):
    """The mean absolute scaled error (MASE) of one series' forecasts; NaN if there are none."""

    forecasts: int
    mase: float
    adjusted: float


def refits(posterior: Posterior, peels: int) -> list[Refit]:
    """Without the last 1, 2, … `peels` years that have an observation, for as long as enough data remain."""

    def refit(last_year: int) -> Refit | None:
        try:
            fitted = fit_stock(posterior.series.observed_until(last_year), posterior.settings)
        except InputError:
            return None
        return Refit(last_year, fitted.history, fitted.converged)

    last_years = posterior.history.observed_years[::-1][1 : peels + 1].tolist()
    return [one for one in in_threads(refit, last_years) if one is not None]


def _median(history: History, quantity: str) -> pd.Series:
    return pd.Series(summarised(getattr(history, quantity))["median"], history.year)


def mohns_rho(history: History, peeled: list[Refit], quantity: str) -> float:
    """The mean of (refit − full fit)/full fit, each in the refit's last year; NaN if there is none to compare."""
    full = _median(history, quantity)
    own = pd.Series({one.last_year: _median(one.history, quantity)[one.last_year] for one in peeled}, dtype=float)
    return float(((own - full) / full).mean())


def forecast_skill(history: History, peeled: list[Refit], series: SeriesFit) -> ForecastSkill:
    """Each refit's log error for the first year that it was not shown, over that of the last value that it was."""
    observed = pd.Series(np.log(series.observed), history.year).dropna()
    observed_years = history.observed_years
    errors = []
    for last_year, refit, _ in peeled:
        year = observed_years[observed_years > last_year][0]
        same = [one for one in refit.series if one.label == series.label]
        if year in observed.index and observed.index[0] <= last_year and same:
            forecast = np.log(summarised(same[0].fitted)["median"][year - refit.year[0]])
            errors.append(np.abs(observed[year] - np.array([forecast, observed.loc[:last_year].iloc[-1]])))
    errors = [pair for pair in errors if np.isfinite(pair).all()]
    if not errors:
        return ForecastSkill(0, np.nan, np.nan)
    model, naive = np.transpose(errors)
    mase = model.mean() / naive.mean() if naive.any() else np.inf
    return ForecastSkill(len(errors), float(mase), float(model.mean() / np.maximum(naive, _LEAST_NAIVE_ERROR).mean()))


def retrospective_table(peeled: list[Refit]) -> pd.DataFrame:
    """Each refit's median ratios, up to its last year."""
    rows = [
        (one.last_year, quantity, year, median)
        for one in peeled
        for quantity in RATIOS
        for year, median in _median(one.history, quantity).loc[: one.last_year].dropna().items()
    ]
    return pd.DataFrame(rows, columns=["last_year", "quantity", "year", "median"])
