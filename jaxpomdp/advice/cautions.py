"""Warnings about an assessment, in plain words.

The thresholds decide only what is said, never the quota. The messages and docs/commands.md quote them.
MSY is the maximum sustainable yield, and K the carrying capacity.
"""

import math
from collections.abc import Iterator

import numpy as np

from jaxpomdp.assessment.api import StockFit
from jaxpomdp.assessment.diagnostics.convergence import MAX_R_HAT, MIN_ESS
from jaxpomdp.assessment.series import Series
from jaxpomdp.management.mandate import Precaution
from jaxpomdp.management.planning.surveyed import PROJECTION_YEARS, SolvedStock, SurveyedStock, proven_share
from jaxpomdp.problems.two_stage import OneKernel

FEW_TRANSITIONS = 15
_HEAVY_HARVEST_RATE = 0.7
_NEGLIGIBLE_CATCH = 0.002  # Of the largest biomass. Catches in a unit a thousand times too large fall below it.
_PRIOR_TAIL = 0.025
_MAX_UNFISHED_RISK = 0.1
_MAX_RELATIVE_GAP = 0.02  # Ten times the gap that the solver aims at.
_MAX_YEARS_LISTED = 5

PROCESS_ONLY = (
    "The Gaussian process is fitted with process error only: its fit takes the surveys as exact, so their error "
    "counts as noise in growth."
)
_PARAMETER_NAMES = {
    "r": "growth rate r",
    "K": "parameter K",
    "C": "tipping point C",
    "depletion": "starting depletion",
    "mean_u_ratio": "fishing pressure mean_u_ratio",
    "sigma_g": "process noise sigma_g",
}


def amount(value: float, digits: int = 3) -> str:
    """A number to a few significant digits, written out in full unless it is tiny or huge."""
    if value == 0 or not 1e-6 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    decimals = digits - 1 - int(np.floor(np.log10(abs(value))))
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def list_years(years: np.ndarray) -> str:
    """A few years in full, or many by their count and range."""
    if years.size <= _MAX_YEARS_LISTED:
        return ", ".join(map(str, years))
    return f"{years.size} years from {years[0]} to {years[-1]}"


def _about_data(fitted: SurveyedStock) -> Iterator[str]:
    series = fitted.series
    transitions = fitted.posterior.likelihood.transitions
    if transitions < FEW_TRANSITIONS:
        yield f"There are few years of data: the fit rests on {transitions} year-to-year changes, so the priors matter."
    yield from about_emptying(series)
    heavily_fished = ~series.emptied & (series.catch > _HEAVY_HARVEST_RATE * series.biomass)
    if heavily_fished.any():
        yield (
            f"The catch approaches the biomass (over 70% of it) in {list_years(series.year[heavily_fished])}. "
            "If biomass counts only spawners, the model overstates how fast a small stock grows back, "
            "and the advice is too bold."
        )
    yield from about_units(series)


def about_emptying(series: Series) -> Iterator[str]:
    """Of catches that leave nothing of a surveyed biomass."""
    if series.emptied.any():
        yield (
            f"The catch is at least the biomass in {list_years(series.year[series.emptied])}. The model cannot follow "
            "that, so the fit skips the step to the next year. Check that both are in the same units."
        )
    if series.emptied[-1]:
        yield "The last catch is at least the last biomass, so the model expects almost no stock. Survey it again."


def about_units(series: Series) -> Iterator[str]:
    """Of figures that are surely wrong, in a series whose largest biomass is 1."""
    if np.nan_to_num(series.catch).max() < _NEGLIGIBLE_CATCH:
        yield "Catches never reach 0.2% of the largest biomass. Check that both are in the same units."
    if (series.biomass == 0).any():
        yield f"The biomass is zero in {list_years(series.year[series.biomass == 0])}, which the fit cannot use."


def _about_fit(fitted: SurveyedStock) -> Iterator[str]:
    posterior = fitted.posterior
    diagnostics = posterior.diagnostics
    if posterior.settings.is_gp:
        yield PROCESS_ONLY
    if not posterior.converged:
        yield (
            f"The chains did not converge: R-hat is {max(diagnostics.r_hat.values()):.3f} (it should be below "
            f"{MAX_R_HAT}), there are {min(diagnostics.ess.values()):.0f} effective draws (at least {MIN_ESS} are "
            f"needed) and {diagnostics.divergences} divergences. Do not rely on this advice."
        )
    yield from pressed_priors(posterior)


def pressed_priors(posterior: StockFit) -> Iterator[str]:
    """A warning for each parameter whose posterior median lies in a tail of its prior."""
    for name, prior_draws in posterior.prior_draws.items():
        rank = (prior_draws < np.median(posterior.draws[name])).mean()
        too_high = rank > 1 - _PRIOR_TAIL
        # Low noise is no cause for alarm: the other errors hide any that is much smaller than themselves.
        too_low = rank < _PRIOR_TAIL and not name.startswith(("sigma_g", "tau"))
        if too_high or too_low:
            yield (
                f"The posterior of the {_PARAMETER_NAMES.get(name, name)} presses on the "
                f"{'upper' if too_high else 'lower'} end of its prior. The growth model may not suit this stock."
            )


def unfished_collapse_risk(assessment: SolvedStock) -> float:
    """The exact probability that a stock at K, left alone, collapses within `PROJECTION_YEARS` years."""
    stocks = assessment.grid.stocks
    reference = assessment.reference
    transition = assessment.problem.transition
    assert isinstance(transition, OneKernel)
    growth = np.asarray(transition.kernel)  # From escapement to next stock, which with no catch is the whole year.
    # The probability of being at each stock without ever having collapsed.
    surviving = np.eye(stocks.size)[np.abs(stocks - reference.capacity).argmin()]
    for _ in range(PROJECTION_YEARS):
        surviving = np.where(stocks >= reference.collapsed, surviving @ growth, 0)
    return float(1 - surviving.sum())


def _about_policy(assessment: SolvedStock) -> Iterator[str]:
    reference = assessment.reference
    scale = assessment.scale
    if (risk := unfished_collapse_risk(assessment)) > _MAX_UNFISHED_RISK:
        yield (
            f"The fitted stock collapses even unfished: it has a {risk:.0%} chance of falling below a tenth of K "
            f"within {PROJECTION_YEARS} years. Such a model favours taking the stock early; try another growth curve."
        )
    if (escapement := assessment.escapement_beyond_data) is not None:
        least, greatest = assessment.observed_range
        yield (
            "The advice takes the stock outside the observed range: to an escapement of about "
            f"{amount(escapement * scale)}, where the data run from {amount(least * scale)} to "
            f"{amount(greatest * scale)}. Growth there rests on the model's shape, not on evidence."
        )
    if reference.optimal_escapement < reference.collapsed:
        discount = float(assessment.problem.discount)
        yield (
            f"Discounting favours depletion: at a discount rate of {1 / discount - 1:.1%} a year, it pays to fish this "
            "stock to below a tenth of K. The quota maximises discounted catch, not the stock's survival; try a "
            "discount nearer to 1."
        )
    if assessment.quota > assessment.estimate.high:
        yield (
            "The quota is above any likely size of the stock. It means taking the whole stock, and is not an amount "
            "that could be landed."
        )
    if assessment.quota > 2 * reference.msy:
        yield (
            f"The quota is {assessment.quota / reference.msy:.1f} times the maximum sustainable yield (MSY, "
            f"{amount(reference.msy * scale)}), more than twice. The policy cuts a stock above its target down in one "
            "year; this is not a catch that can be repeated."
        )


def _about_change(assessment: SolvedStock) -> Iterator[str]:
    series, scale = assessment.series, assessment.scale
    last = np.flatnonzero(~np.isnan(series.catch))[-1]
    last_catch = series.catch[last]
    if not (1 - Precaution.max_decrease) * last_catch <= assessment.quota <= (1 + Precaution.max_increase) * last_catch:
        yield (
            f"The quota of {amount(assessment.quota * scale)} is not within −{Precaution.max_decrease:.0%} and "
            f"+{Precaution.max_increase:.0%} of the catch of {series.year[last]}, {amount(last_catch * scale)}. It "
            "maximises discounted catch with no limit on change or on risk; --precautionary keeps to both."
        )


def _about_accuracy(assessment: SolvedStock) -> Iterator[str]:
    grid = assessment.grid
    scale = assessment.scale
    reference = assessment.reference
    if grid.coarse_quota:
        yield (
            f"The grid is at its size limit of {grid.stocks.size} points, so a quota step "
            f"({amount(grid.quota_step(reference.msy) * scale)}) is more than a fifth of the MSY "
            f"({amount(reference.msy * scale)})."
        )
    share = proven_share(assessment.lower, float(assessment.solution.upper), reference.capacity)
    if share is None or share >= 1 - _MAX_RELATIVE_GAP:
        return
    percent = math.floor(share * 1000) / 10
    if grid.is_even:
        yield f"The solver could only prove that the policy earns {percent}% of the best possible value."
    else:
        yield (
            f"The policy is proven to earn at least {percent}% of the best possible value, and "
            "may earn more. So small a stock needs an uneven grid, on which the solver's upper bound is looser."
        )


def _no_surplus(fitted: SurveyedStock) -> str:
    if fitted.posterior.settings.name == "gp":
        remedy = (
            "The default prior suits an unfished stock near equilibrium. Try --growth gp-bold, a bolder prior, or "
            "--growth gp-curve, which takes a fitted curve as the mean."
        )
    else:
        remedy = "Try another --growth."
    return (
        "The fitted model predicts no surplus at any stock size, so it gives no quota: its best policy would be to "
        f"take the whole stock at once. {remedy}"
    )


def cautions(fitted: SurveyedStock) -> list[str]:
    """Every warning that applies. A model that was fitted but not solved has no surplus."""
    if isinstance(fitted, SolvedStock):
        about_quota = [*_about_policy(fitted), *_about_change(fitted), *_about_accuracy(fitted)]
        return [*_about_data(fitted), *_about_fit(fitted), *about_quota]
    return [_no_surplus(fitted), *_about_data(fitted), *_about_fit(fitted)]
