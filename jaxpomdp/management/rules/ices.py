"""A quota for a stock with relative indices, by the ICES hockey stick, for a user who turns precaution off.

The rule is applied to each draw whole, and takes a percentile. It has no limits on change or on risk.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpomdp.advice.assessment import Assessment
from jaxpomdp.advice.evidence.curves import compare_curves
from jaxpomdp.advice.fit import Fit
from jaxpomdp.advice.result import HOCKEY_STICK, Advice
from jaxpomdp.assessment.api import reconstruct
from jaxpomdp.assessment.diagnostics.review import PEELS
from jaxpomdp.assessment.history import History, summarised
from jaxpomdp.assessment.models.index_fit import fit_indices
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings

# ICES's figures for stocks that are assessed with a surplus-production model.
PERCENTILE = 35
_TRIGGER = 0.5  # Of Bmsy.
_LIMIT = 0.3

RULE = (
    "The quota comes from the ICES hockey stick, not from a POMDP, so it has no proof of optimality. It is the 35th "
    "percentile of the catch at the harvest rate u_msy, cut in proportion where the stock is below half of Bmsy."
)
_FORECAST_PERCENTILES = (5, 15, 25, PERCENTILE, 50)


def catch_forecast(history: History) -> Float[np.ndarray, " draw"]:
    """The catch u_msy·min(1, B/Btrigger)·B, for the stock B in the year of the advice; none if there is no surplus."""
    harvest_rate = history.reference.u_msy * np.minimum(1, history.b_ratio[:, -1] / _TRIGGER)
    return np.where(history.reference.msy > 0, harvest_rate * history.biomass[:, -1], 0)


def hockey_stick_quota(history: History) -> float:
    """The percentile of that forecast which ICES advises."""
    return float(np.percentile(catch_forecast(history), PERCENTILE))


def _about_quota(history: History, quota: float) -> list[str]:
    warnings = [RULE]
    if (b_ratio := summarised(history.b_ratio[:, -1])["median"]) < _LIMIT:
        warnings.append(
            f"The stock is at {b_ratio:.2f} of Bmsy in {history.year[-1]}. Below {_LIMIT}, the 2025 form of "
            "the rule in SPiCT would close the fishery."
        )
    if quota > (largest := np.nanmax(history.catch)):
        warnings.append(f"The quota is above any catch on record, of which the largest is {largest:,.6g}.")
    return warnings


def advise_from_indices(
    name: str,
    series: Series,
    notes: list[str],
    settings: FitSettings,
    compare: bool = False,
    begin_stage: Callable[[str], object] = lambda _: None,
    peels: int = PEELS,
) -> Advice:
    """Fit the stock, check the fit, and apply the rule to its first year without a catch."""
    begin_stage("Fitting the growth model")
    posterior = fit_indices(series, settings)
    fit = Fit({name: posterior}, {name: notes})
    begin_stage("Checking the fit")
    stock = Assessment.of_fit(fit, peels)
    history = stock.history

    begin_stage("Applying the rule")
    forecast = catch_forecast(history)
    quota = hockey_stick_quota(history)
    warnings = _about_quota(history, quota) + stock.warnings
    percentiles = {"percentile": _FORECAST_PERCENTILES, "catch": np.percentile(forecast, _FORECAST_PERCENTILES)}
    tables = stock.tables | {"catch_forecast": pd.DataFrame(percentiles)}
    if compare:
        begin_stage("Comparing models")
        tables["curves"], left_out = compare_curves(series, posterior, lambda one: hockey_stick_quota(reconstruct(one)))
        warnings += left_out

    low, estimate, high = map(float, summarised(history.biomass[:, -1]).values())
    escapement = np.median(history.biomass, 0) - np.nan_to_num(history.catch)
    return Advice(
        stock=name,
        year=int(history.year[-1]),
        quota=quota,
        estimate=estimate,
        interval=(low, high),
        status=HOCKEY_STICK,
        msy=float(np.median(history.reference.msy)),
        capacity=float(np.median((posterior.model.fixed | posterior.parameters)["K"])),
        observed_range=(float(escapement.min()), float(escapement.max())),
        warnings=warnings,
        notes=notes,
        options={"growth": settings.name, "sigma_m": settings.sigma_m, "seed": settings.seed, "percentile": PERCENTILE},
        fit=fit,
        tables=tables,
    )
