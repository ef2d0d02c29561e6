"""Warnings about a stock's data and its fit, in plain words.

The thresholds decide only what is said, never the quota. The messages and the manual quote them.
"""

from collections.abc import Iterator

import numpy as np

from jaxpomdp.assessment.diagnostics.adequacy import Check, convergence_check
from jaxpomdp.assessment.history import History, summarised
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.formats.text import amount, list_years

_FEW_YEARS = 15
_STALE_YEARS = 3
_HEAVY_HARVEST_RATE = 0.7
_NEGLIGIBLE_CATCH = 0.002  # Of the largest biomass. Catches in a unit a thousand times too large fall below it.
_FIRST_YEARS, _SMALL_CATCH = 5, 0.1  # A fishery seems new if its first catches are below this share of its largest.
_PRIOR_TAIL = 0.025
_WIDEST_RATIO_INTERVAL = 10  # ICES accepts no fit whose intervals span more than an order of magnitude.
_MOST_DRAWS_WITHOUT_SURPLUS = 0.05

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
    "sigma_p": "change in productivity sigma_p",
    "sigma_u": "change in the harvest rate sigma_u",
    "density_power": "curve's shape density_power",
    "index_power": "index's power index_power",
}


def _about_data(posterior: Posterior) -> Iterator[str]:
    series = posterior.series
    observed_years = series.year[np.any([series.biomass > 0, *(index.observed for index in series.indices)], axis=0)]
    if observed_years.size <= _FEW_YEARS:
        yield f"There are few years of data: only {observed_years.size} have an observation, so the priors matter."
    if series.quota_year - observed_years[-1] > _STALE_YEARS:
        yield f"The last observation is from {observed_years[-1]}, so the stock since then rests on the model alone."
    if (unknown := np.isnan(series.catch[:-1])).any():
        yield (
            f"The catch is unknown in {list_years(series.year[:-1][unknown])}. The fit learns nothing about growth "
            "from such a year."
        )
    biomass = np.median(posterior.history.biomass, 0)[: series.year.size] if series.indices else series.biomass
    if (heavy := ~series.emptied & (series.catch > _HEAVY_HARVEST_RATE * biomass)).any():
        yield (
            f"The catch approaches the biomass (over 70% of it) in {list_years(series.year[heavy])}. A yearly step is "
            "too coarse for such a stock, and the fit may overstate how fast it grows back, above all if the biomass "
            "counts only spawners."
        )
    if series.emptied.any():
        yield (
            f"The catch is at least the biomass in {list_years(series.year[series.emptied])}. The model cannot follow "
            "that, so the fit skips the step to the next year. Check that both are in the same units."
        )
    if series.emptied[-1]:
        yield "The last catch is at least the last biomass, so the model expects almost no stock. Survey it again."
    if np.nan_to_num(series.catch).max() < _NEGLIGIBLE_CATCH * series.scale:
        yield "Catches never reach 0.2% of the largest biomass. Check that both are in the same units."
    if (series.biomass == 0).any():
        yield f"The biomass is zero in {list_years(series.year[series.biomass == 0])}, which the fit cannot use."


def _about_model(posterior: Posterior) -> Iterator[str]:
    series, settings = posterior.series, posterior.settings
    if settings.is_gp:
        yield PROCESS_ONLY
    if not settings.is_sampled:
        yield "This is a single best fit, so its intervals have no width and say nothing of its uncertainty."
    begins_small = np.nanmax(series.catch[:_FIRST_YEARS], initial=0) < _SMALL_CATCH * np.nanmax(series.catch)
    if series.indices and begins_small and "depletion" not in (settings.priors or {}):
        yield (
            "The first catches are small, but the default prior allows a stock that was depleted already. If the "
            "fishery began with these data, say so, as with --prior 'depletion=lognormal(1,0.1)'."
        )


def _wild_values(history: History) -> Iterator[str]:
    for one in history.series:
        if one.is_wild.any():
            yield (
                f"{one.label} has a wild value in {list_years(history.year[one.is_wild])}: the other data cannot "
                "explain it, so the fit gives it little weight. Check it for an error."
            )


def _pressed_priors(posterior: Posterior) -> Iterator[str]:
    """A warning for each parameter whose posterior median lies in a tail of its prior."""
    for name, prior_draws in posterior.prior_draws.items():
        rank = (prior_draws < np.median(posterior.draws[name])).mean()
        too_high = rank > 1 - _PRIOR_TAIL
        # Low noise is no cause for alarm: the other errors hide any that is much smaller than themselves.
        too_low = rank < _PRIOR_TAIL and not name.startswith(("sigma_", "tau"))
        if too_high or too_low:
            yield (
                f"The posterior of the {_PARAMETER_NAMES.get(name, name)} presses on the "
                f"{'upper' if too_high else 'lower'} end of its prior. The growth model may not suit this stock."
            )


def about_fit(posterior: Posterior) -> list[str]:
    """Those that need no diagnostics but the sampler's own."""
    if not posterior.converged:  # What the draws say then means nothing.
        return [convergence_check(posterior).finding, *_about_data(posterior)]
    return [
        *_about_data(posterior),
        *_wild_values(posterior.history),
        *_about_model(posterior),
        *_pressed_priors(posterior),
    ]


def about_checks(checks: list[Check]) -> Iterator[str]:
    """A failure to find the stock's scale is told in full, and `about_fit` tells one to converge."""
    subjects: dict[str, list[str]] = {}
    for check in checks:
        if check.result == "fail" and check.check == "scale":
            yield check.finding
        elif check.result == "fail" and check.check != "convergence":
            subjects.setdefault(check.check, []).append(check.subject)
    if subjects:
        listed = "; ".join(f"{name} ({', '.join(names)})" for name, names in subjects.items())
        yield f"The fit fails these diagnostics: {listed}."


def about_status(history: History) -> Iterator[str]:
    """Of reference points that are undefined, or too vague to use."""
    if (share := (history.reference.msy == 0).mean()) > _MOST_DRAWS_WITHOUT_SURPLUS:
        yield f"The stock has no surplus in {share:.0%} of the draws. Bmsy and the ratios describe only the others."
    draws, vague = history.reference_draws(), []
    for quantity, name in (("b_ratio", "B/Bmsy"), ("u_ratio", "F/Fmsy")):
        low, _, high = map(float, summarised(draws[quantity]).values())
        if high > _WIDEST_RATIO_INTERVAL * low > 0:
            vague.append(f"of {name} runs from {amount(low, 2)} to {amount(high, 2)}")
    if vague:
        year = history.year[history.status_year]
        yield f"The status is very uncertain: in {year}, the 90% interval {', and that '.join(vague)}."
