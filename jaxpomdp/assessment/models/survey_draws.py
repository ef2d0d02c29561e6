"""The reconstruction of a stock with a survey of biomass and no index."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxpomdp.assessment.history import History, SeriesFit
from jaxpomdp.assessment.models.likelihood import CurveLikelihood, Filtered, Parameters
from jaxpomdp.assessment.models.observation import SURVEY
from jaxpomdp.assessment.posterior import MIXTURE_DRAWS, Posterior
from jaxpomdp.ecology.reference_points import ESCAPEMENTS, MaximumYield
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.compiling import jit

_CURVE_DRAWS = 2000  # At most. A Gaussian process, each of whose draws costs far more, has `MIXTURE_DRAWS`.


@jit(work="brief")
def _filter_each(likelihood: CurveLikelihood, draws: Parameters) -> Filtered:
    return jax.vmap(likelihood.filtered, out_axes=-1)(draws)


def _smoothed(filtered: Any, predictable: np.ndarray, years: int, seed: int) -> Float[np.ndarray, "draw year"]:
    """A trajectory for each draw, on the link scale, sampled backwards from a `Filtered` on the host."""
    before, prediction, _ = filtered
    noise = np.random.default_rng(seed).standard_normal(before.mean[:years].shape)
    stock = np.zeros_like(noise)
    for t in reversed(range(years)):
        mean, variance = before.mean[t], before.variance[t]
        if t + 1 < years and predictable[t + 1]:
            # Given next year's stock x′:   x ~ N(m + A·(x′ − m⁻), P − A·cov),    A = cov/P⁻.
            gain = prediction.covariance[t] / prediction.variance[t]
            mean = mean + gain * (stock[t + 1] - prediction.mean[t])
            variance = np.maximum(variance - gain * prediction.covariance[t], 0)
        stock[t] = mean + np.sqrt(variance) * noise[t]
    return stock.T


def reconstruct_surveyed(posterior: Posterior) -> History:
    """A Gaussian process takes the surveys as exact, so its biomass is theirs, and is unknown between them."""
    series, settings, likelihood = posterior.series, posterior.settings, posterior.likelihood
    years = series.year.size
    count = MIXTURE_DRAWS if settings.is_gp else _CURVE_DRAWS
    size = ESCAPEMENTS * posterior.scale
    grown = np.asarray(posterior.outcomes(checks.finite("escapement", size), count)[0], float)
    observed = np.where(series.biomass > 0, series.biomass, np.nan)
    error, one_step = np.zeros(years), np.full(years, np.nan)
    biomass = fitted = np.tile(observed, (len(grown), 1))

    if isinstance(likelihood, CurveLikelihood):
        filtered = jax.device_get(_filter_each(likelihood, posterior.spaced_draws(count)))
        predictable, surveyed = np.asarray(likelihood.predictable)[:years], np.asarray(likelihood.surveyed)[:years]
        linked = _smoothed(filtered, predictable, years, settings.seed)
        error = np.asarray(likelihood.survey_sd, float)[:years]
        biomass = posterior.scale * (linked if settings.is_additive else np.exp(linked))
        biomass = np.where((predictable | surveyed) & (biomass > 0), biomass, np.nan)
        fitted = biomass * np.exp(-(error**2) / 2 if settings.noise == "lognormal" else 0)
        one_step[1:] = np.where((predictable & surveyed)[1:], np.median(filtered.residual[: years - 1], 1), np.nan)
        if settings.is_additive:
            error = error * posterior.scale / observed

    survey = SeriesFit(SURVEY, observed, fitted, error, np.zeros(years), one_step)
    return History(
        series.year, series.catch, biomass, MaximumYield.of_curves(size[None], grown, settings.order), [survey]
    )
