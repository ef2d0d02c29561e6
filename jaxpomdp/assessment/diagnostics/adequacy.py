"""Whether a fit is fit for use: the checks that assessments customarily report, each with its finding in plain words.

The limits are the field's customs. docs/assessment.md quotes them.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxpomdp.assessment.diagnostics import residual_tests
from jaxpomdp.assessment.diagnostics.convergence import MAX_R_HAT, MIN_ESS
from jaxpomdp.assessment.diagnostics.retrospective import Refit, forecast_skill, mohns_rho, refits
from jaxpomdp.assessment.history import History, SeriesFit
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.assessment.priors import FISHING_PRESSURE

_SIGNIFICANCE = 0.05
_FEWEST_RESIDUALS = 7  # With fewer, the tests could hardly fail.
_FEWEST_FORECASTS = 2
_RHO_RANGE = (-0.15, 0.20)  # The range for long-lived stocks, which is the stricter.
_MAX_PRIOR_INFLUENCE = 0.3
_RATIO_NAMES = {"b_ratio": "B/Bmsy", "u_ratio": "u/u_msy"}
_FAILED = "The fit did not converge, so it gives no status, and no quota may rest on it."


class Check(NamedTuple):
    """One diagnostic."""

    check: str
    subject: str  # The series or the ratio that it is about, if any.
    value: float
    result: str  # "pass", "fail" or "not tested".
    finding: str


def _verdict(check: str, subject: str, value: float, passed: bool, finding: str) -> Check:
    return Check(check, subject, float(value), "pass" if passed else "fail", finding)


def _untested(check: str, subject: str, why: str) -> Check:
    return Check(check, subject, np.nan, "not tested", why)


def convergence_check(posterior: Posterior) -> Check:
    """Its value is the largest R-hat."""
    converged, r_hat, ess, divergences = posterior.diagnostics
    settings, worst, fewest = posterior.settings, np.max(list(r_hat.values())), np.min(list(ess.values()))
    if converged and settings.is_sampled:
        finding = f"The draws agree with each other (R-hat {worst:.3f}), and at least {fewest:,.0f} are effective."
    elif converged:
        finding = "The search found a maximum."
    elif settings.is_sampled:
        finding = (
            f"{_FAILED} R-hat is {worst:.3f} (it should be below {MAX_R_HAT}), there are {fewest:.0f} effective draws "
            f"(at least {MIN_ESS} are needed) and {divergences} divergences. Try more --draws, narrower priors or "
            "another curve."
        )
    else:
        finding = f"{_FAILED} The search stopped short of a maximum. Try sampling the posterior, which is the default."
    return _verdict("convergence", "", worst, converged, finding)


def scale_check(posterior: Posterior) -> Check:
    """How far the last biomass B follows the priors' guess at the stock's size, from 0 (not at all) to 1 (in full).

    Moving the log median μ of a lognormal prior for θ changes the posterior by cov(log B, log θ)/var_prior(log θ) for
    each unit of μ. A larger stock means a larger K and a lighter fishing pressure, so both priors move.
    """
    assert posterior.trajectories is not None
    log_biomass = posterior.trajectories.opening[:, -1]
    if "K" not in posterior.draws:
        return _untested("scale", "", "K is fixed, so the stock's size rests on that value.")
    if len(log_biomass) == 1:
        return _untested("scale", "", "A single best fit cannot show how much the stock's size rests on the prior.")
    influence = 0.0
    for name, direction in (("K", 1), (FISHING_PRESSURE, -1)):
        if (prior := posterior.prior_draws.get(name)) is not None:
            covariance = np.cov(log_biomass, np.log(posterior.draws[name]).ravel())[0, 1]
            influence += direction * covariance / np.log(prior[prior > 0]).var()
    effect = f"doubling the priors' guess of its size would change the last biomass by about {2**influence - 1:+.0%}"
    if influence <= _MAX_PRIOR_INFLUENCE:
        return _verdict("scale", "", influence, True, f"The data inform the stock's scale: {effect}.")
    finding = (
        f"The data do not inform the stock's scale: {effect}. Biomass, harvest rates and any quota from this fit "
        "rest on the priors. Give one for K or for a catchability, or add a survey of absolute biomass."
    )
    return _verdict("scale", "", influence, False, finding)


def _runs_check(series: SeriesFit) -> Check:
    if not (series.error > 0).any():
        return _untested("runs test", series.label, "The series is taken as exact, so it has no residuals.")
    residuals = series.residual[np.isfinite(series.residual)]
    if residuals.size < _FEWEST_RESIDUALS:
        return _untested("runs test", series.label, f"There are only {residuals.size} residuals.")
    p = residual_tests.runs_test(residuals)
    passed = p >= _SIGNIFICANCE
    pattern = "change sign as noise would" if passed else "keep one sign for too long, so the fit misses a trend"
    return _verdict("runs test", series.label, p, passed, f"The residuals {pattern} (p = {p:.2g}).")


def _one_step_check(series: SeriesFit) -> Check:
    """Its value is the smallest of three p-values."""
    from scipy import stats  # Slow to import, so only those who test residuals wait for it.

    name = "one-step-ahead residuals"
    residuals = series.one_step[np.isfinite(series.one_step)]
    if residuals.size < _FEWEST_RESIDUALS or np.ptp(residuals) == 0:
        return _untested(name, series.label, "Too few of its values are predicted from earlier ones.")
    p_values = {
        "biased": stats.ttest_1samp(residuals, 0).pvalue,
        "autocorrelated": residual_tests.autocorrelation_test(residuals),
        "not normal": stats.shapiro(residuals).pvalue,
    }
    faults = [f"{fault} (p = {p:.2g})" for fault, p in p_values.items() if p <= _SIGNIFICANCE]
    pattern = " and ".join(faults) or "unbiased, uncorrelated and normal"
    finding = f"The errors in predicting each value from earlier ones look {pattern}."
    return _verdict(name, series.label, min(p_values.values()), not faults, finding)


def checks_of_fit(posterior: Posterior) -> Iterator[Check]:
    """Those that need no refit."""
    yield convergence_check(posterior)
    if posterior.series.indices:
        yield scale_check(posterior)
    yield from map(_runs_check, posterior.history.series)
    yield from map(_one_step_check, posterior.history.series)


def _rho_check(history: History, peeled: list[Refit], quantity: str) -> Check:
    name = _RATIO_NAMES[quantity]
    rho = mohns_rho(history, peeled, quantity)
    if not np.isfinite(rho):
        return _untested("Mohn's rho", name, "There are too few data to refit without the last years.")
    low, high = _RHO_RANGE
    passed = low <= rho <= high
    finding = (
        f"In {len(peeled)} refits without the last years, the final {name} was on average {abs(rho):.0%} "
        f"{'above' if rho > 0 else 'below'} today's estimate for that year, which is "
        f"{'within' if passed else 'beyond'} the usual {low:+.0%} to {high:+.0%}."
    )
    return _verdict("Mohn's rho", name, rho, passed, finding)


def _hindcast_check(history: History, peeled: list[Refit], series: SeriesFit) -> Check:
    forecasts, mase, adjusted = forecast_skill(history, peeled, series)
    if forecasts < _FEWEST_FORECASTS:
        return _untested("hindcast MASE", series.label, "The refits forecast too few of its values.")
    finding = (
        f"The refits' {forecasts} forecasts were {'better' if mase < 1 else 'no better'} than assuming no change: "
        f"their error was {mase:.2f} times as large ({adjusted:.2f} if no change counts as at least 10% wrong)."
    )
    return _verdict("hindcast MASE", series.label, mase, mase < 1, finding)


def _unfounded(checks: Iterable[Check], why: str) -> list[Check]:
    return [_untested(check.check, check.subject, why) for check in checks]


def checks_of_refits(history: History, peeled: list[Refit]) -> list[Check]:
    """Mohn's rho for both ratios, and the skill of each series' forecasts."""
    checks = [_rho_check(history, peeled, quantity) for quantity in _RATIO_NAMES]
    checks += [_hindcast_check(history, peeled, series) for series in history.series]
    unconverged = sum(not one.converged for one in peeled)
    return _unfounded(checks, f"{unconverged} of the {len(peeled)} refits did not converge.") if unconverged else checks


def diagnose(posterior: Posterior, peels: int) -> tuple[list[Check], list[Refit]]:
    """All the checks, with so many retrospective refits; and those refits that converged."""
    peeled = refits(posterior, peels) if posterior.converged else []
    convergence, *checks = *checks_of_fit(posterior), *(checks_of_refits(posterior.history, peeled) if peels else [])
    if not posterior.converged:
        checks = _unfounded(checks, "The fit did not converge.")
    return [convergence, *checks], [one for one in peeled if one.converged]
