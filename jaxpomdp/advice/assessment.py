"""One stock's assessment as it is reported: its fit, its past, its tables and the warnings about them."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxpomdp.advice.cautions import FEW_TRANSITIONS, list_years, pressed_priors
from jaxpomdp.advice.fit import Fit
from jaxpomdp.advice.result import Advice
from jaxpomdp.assessment.api import StockFit, reconstruct
from jaxpomdp.assessment.diagnostics.adequacy import Check
from jaxpomdp.assessment.diagnostics.review import PEELS, Review, review
from jaxpomdp.assessment.history import History, summarised

# These decide only what is said. docs/assessment.md quotes them.
_SERIOUS_CHECKS = ("convergence", "scale")  # Their failure is told in full.
_STALE_YEARS = 3
_WIDEST_RATIO_INTERVAL = 10  # ICES accepts no fit whose intervals span more than an order of magnitude.
_MOST_DRAWS_WITHOUT_SURPLUS = 0.05
_HEAVY_HARVEST_RATE = 0.7
_FIRST_YEARS, _SMALL_CATCH = 5, 0.1  # A fishery seems new if its first catches are below this share of its largest.


def _about_checks(checks: list[Check]) -> Iterator[str]:
    failed = [check for check in checks if check.result == "fail"]
    yield from (check.finding for check in failed if check.check in _SERIOUS_CHECKS)
    subjects: dict[str, list[str]] = {}
    for check in failed:
        if check.check not in _SERIOUS_CHECKS:
            subjects.setdefault(check.check, []).append(check.subject)
    if subjects:
        listed = "; ".join(f"{name} ({', '.join(names)})" for name, names in subjects.items())
        yield f"The fit fails these diagnostics: {listed}."


def _about_data(history: History) -> Iterator[str]:
    observed_years = history.observed_years
    if observed_years.size <= FEW_TRANSITIONS:
        yield f"There are few years of data: only {observed_years.size} have an observation, so the priors matter."
    if history.year[-1] - observed_years[-1] > _STALE_YEARS:
        yield f"The last observation is from {observed_years[-1]}, so the stock since then rests on the model alone."
    if (unknown := np.isnan(history.catch[:-1])).any():
        yield (
            f"The catch is unknown in {list_years(history.year[:-1][unknown])}. The fit learns nothing about growth "
            "from such a year."
        )


def _about_model(posterior: StockFit) -> Iterator[str]:
    if posterior.settings.method != "nuts":
        yield "This is a single best fit, so its intervals have no width and say nothing of its uncertainty."
    if posterior.settings.is_gp:
        yield (
            "A Gaussian process's reference points are those of its mean curve, and it takes the surveys as exact. "
            "The intervals leave out both doubts, so are too narrow."
        )
    series = posterior.series
    begins_small = np.nanmax(series.catch[:_FIRST_YEARS], initial=0) < _SMALL_CATCH * np.nanmax(series.catch)
    if series.indices and begins_small and "depletion" not in (posterior.settings.priors or {}):
        yield (
            "The first catches are small, but the default prior allows a stock that was depleted already. If the "
            "fishery began with these data, say so, as with --prior 'depletion=lognormal(1,0.1)'."
        )


def _about_estimates(history: History) -> Iterator[str]:
    if (share := (history.reference.msy == 0).mean()) > _MOST_DRAWS_WITHOUT_SURPLUS:
        yield f"The stock has no surplus in {share:.0%} of the draws. Bmsy and the ratios describe only the others."
    draws = history.reference_draws()
    for quantity, name in (("b_ratio", "B/Bmsy"), ("u_ratio", "the harvest rate over u_msy")):
        low, _, high = summarised(draws[quantity]).values()
        if high > _WIDEST_RATIO_INTERVAL * low > 0:
            yield f"The status is very uncertain: the 90% interval of {name} runs from {low:.2g} to {high:.2g}."
    if (heavy := summarised(history.harvest_rate)["median"] > _HEAVY_HARVEST_RATE).any():
        yield (
            f"The catch is over 70% of the estimated biomass in {list_years(history.year[heavy])}. A yearly step is "
            "too coarse for such a stock, and the fit may overstate how fast it grows back."
        )


def _warnings(reviewed: Review) -> list[str]:
    posterior, history, _, checks = reviewed
    return [
        *_about_checks(checks),
        *_about_data(history),
        *_about_model(posterior),
        *_about_estimates(history),
        *pressed_priors(posterior),
    ]


class Assessment(NamedTuple):
    """What the report of an assessment shows."""

    name: str
    posterior: StockFit
    history: History
    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    notes: list[str]  # On how the table was read.

    @classmethod
    def of_fit(cls, fit: Fit, peels: int = PEELS) -> Self:
        """Check a fit of one stock, with so many retrospective refits."""
        reviewed = review(fit._single_posterior(), peels)
        (name,) = fit.stocks
        tables = {"posterior": fit.to_frame().drop(columns=["stock", "status", "reason"]), **reviewed.tables()}
        tables["reference_points"].insert(0, "stock", name)
        return cls(name, reviewed.posterior, reviewed.history, tables, _warnings(reviewed), fit._notes.get(name, []))

    @classmethod
    def of_advice(cls, advice: Advice) -> Self:
        """The assessment behind advice from a rule, which has been checked already."""
        posterior = advice.fit._single_posterior()
        return cls(advice.stock, posterior, reconstruct(posterior), advice.tables, advice.warnings, advice.notes)
