"""From a stock's series to precautionary advice."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxpomdp.advice.assessment import Assessment
from jaxpomdp.advice.cautions import about_emptying, about_units
from jaxpomdp.advice.evidence.curves import compare_curves
from jaxpomdp.advice.evidence.futures import weigh
from jaxpomdp.advice.fit import Fit
from jaxpomdp.advice.precaution.cautions import cautions, reason
from jaxpomdp.advice.result import PrecautionaryAdvice
from jaxpomdp.assessment.api import fit_any
from jaxpomdp.assessment.diagnostics.review import PEELS
from jaxpomdp.assessment.history import summarised
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.errors import InputError
from jaxpomdp.management.closed_loop.conditioning import check_conditionable
from jaxpomdp.management.forecasts import constant_catch
from jaxpomdp.management.limits import SetBy, decide
from jaxpomdp.management.mandate import Precaution
from jaxpomdp.management.outlook import Outlook
from jaxpomdp.management.planning.limited import RESOLUTION, bounds, plan


def _about_biomass(series: Series) -> list[str]:
    return [*about_emptying(series), *about_units(series.normalised())] if series.scale else []


def advise_with_precaution(
    name: str,
    series: Series,
    notes: list[str],
    settings: FitSettings,
    discount: float,
    precaution: Precaution,
    evidence: bool = True,
    compare: bool = False,
    begin_stage: Callable[[str], object] = lambda _: None,
) -> PrecautionaryAdvice:
    """Fit the stock, apply the rule within its limits, and bound how far from optimal that is."""
    check_conditionable(settings)
    begin_stage("Fitting the growth model")
    posterior = fit_any(series, settings)
    fit = Fit({name: posterior}, {name: notes})

    begin_stage("Applying the rule, and bounding its value")
    outlook = Outlook.of(posterior, precaution, discount)
    decision, unfished = decide(outlook), constant_catch(outlook, 0)
    planned = plan(outlook, **outlook.quota_rules(decision.waived))
    proven = bounds(outlook, decision, planned)
    if not np.isfinite([decision.quota, proven.lower, proven.upper]).all():
        raise InputError("the fitted model gives values that are not finite; try another growth curve")

    begin_stage("Weighing the evidence")
    stock = Assessment.of_fit(fit, PEELS if evidence else 0)
    low, estimate, high = map(float, summarised(np.asarray(outlook.truth.draws.biomass)).values())
    values = decision.projection.values
    escapement = summarised(stock.history.biomass)["median"] - np.nan_to_num(stock.history.catch)
    options = {"growth": settings.name, "sigma_m": settings.sigma_m, "discount": discount, "seed": settings.seed}
    advice = PrecautionaryAdvice(
        stock=name,
        year=outlook.truth.first_year,
        quota=decision.quota,
        estimate=estimate,
        interval=(low, high),
        lower=proven.lower,
        upper=proven.upper,
        status="rebuilding" if decision.set_by is SetBy.REBUILDING else "precautionary",
        msy=float(np.median(outlook.truth.draws.msy)),
        capacity=float(np.median(outlook.truth.draws.capacity)),
        observed_range=(float(np.nanmin(escapement)), float(np.nanmax(escapement))),
        warnings=[*cautions(outlook, decision, unfished), *_about_biomass(series), *stock.warnings],
        notes=notes,
        options=options
        | precaution.limits
        | {"survey": outlook.truth.index_name, "survey_lag": outlook.lag, "bound_draws": RESOLUTION.draws},
        fit=fit,
        tables=stock.tables,
        last_quota=outlook.last_quota,
        set_by=str(decision.set_by),
        reason=reason(outlook, decision, unfished),
        b_ratio=float(np.median(outlook.b_ratio)),
        below_limit=float(unfished.yearly_risk[0]),
        risk=decision.projection.risk,
        unfished_risk=unfished.risk,
        value=float(values.mean()),
        value_range=(float(np.quantile(values, 0.05)), float(np.quantile(values, 0.95))),
    )
    if evidence:
        tables, cost_of_limits = weigh(outlook, decision, planned, proven)
        advice = dataclasses.replace(advice, tables=tables | advice.tables, cost_of_limits=cost_of_limits)
    if compare:
        begin_stage("Comparing models")
        curves, left_out = compare_curves(
            series, posterior, lambda rival: decide(Outlook.of(rival, precaution, discount)).quota
        )
        tables = advice.tables | {"curves": curves}
        advice = dataclasses.replace(advice, tables=tables, warnings=advice.warnings + left_out)
    return advice
