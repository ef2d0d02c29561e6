"""Fitting a stock with a survey of biomass and no index: build its likelihood, then sample or maximise."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.assessment.diagnostics.convergence import NO_LIKELIHOOD, Diagnostics
from jaxpomdp.assessment.models.gaussian_process import GaussianProcess, GPLikelihood
from jaxpomdp.assessment.models.likelihood import CurveLikelihood, Likelihood, Parameters
from jaxpomdp.assessment.models.survey_draws import SurveyDraws
from jaxpomdp.assessment.posterior import Draws, Posterior
from jaxpomdp.assessment.priors import Priors
from jaxpomdp.assessment.samplers.nuts import Chains, Effort, sample
from jaxpomdp.assessment.samplers.optimise import maximise, prior_points
from jaxpomdp.assessment.series import Series, TooShortError
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.ecology.growth import CURVES
from jaxpomdp.errors import InputError
from jaxpomdp.numerics import schedule
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.numerics.threads import serial_lapack

_MIN_TRANSITIONS = 3  # As many as the simplest curves have parameters: r, K and sigma_g.
# Tried in turn until the chains converge, so that only a hard posterior pays for small steps and long runs.
ATTEMPTS = (
    Effort(target_acceptance=0.85, thinning=1),
    Effort(target_acceptance=0.97, thinning=3),
    Effort(target_acceptance=0.995, thinning=6),
)


class _PartialLikelihood(eqx.Module):
    """A likelihood with some of its parameters fixed. As a pytree, it takes new values without compiling again."""

    likelihood: Likelihood
    fixed: dict[str, np.floating]

    def __call__(self, parameters: Parameters) -> Float[Array, ""]:
        all_parameters: dict[str, Any] = parameters | self.fixed
        return self.likelihood(all_parameters)


class Target(NamedTuple):
    """What a sampler or a search is given."""

    likelihood: _PartialLikelihood
    priors: Priors
    starts: Float[Array, "start parameter"]


class SurveyModel(NamedTuple):
    """One stock, ready to be fitted."""

    target: Target
    likelihood: CurveLikelihood | GPLikelihood  # Of all the parameters.
    mean_function: Callable[[Array], Array] | None
    fixed: dict[str, float]
    prior_draws: dict[str, Float[Array, " draw"]]


def _mean_function(process: GaussianProcess, series: Series, order: str) -> Callable[[Array], Array] | None:
    """A Gaussian process's mean, in units of the largest biomass; None if it is zero."""
    mean = process.mean
    if mean is None:
        return None
    if callable(mean):
        scale = series.scale
        return lambda escapement: cast(Array, mean(escapement * scale)) / scale
    curve = fit_survey(series.normalised(), FitSettings(mean, sigma_m=0, order=order, method="map"))

    def fitted_curve(escapement: Array) -> Array:
        by_draw, _ = curve.outcomes(escapement)
        return by_draw[0]  # The mode is the only draw.

    return fitted_curve


def _sample_posterior(target: Target, settings: FitSettings, first_attempt: Chains | None) -> tuple[Draws, Diagnostics]:
    """Sample, with more effort each time that the chains fail. The last attempt stands even if it fails too."""
    seed = np.int32(settings.seed)
    on_host: Any
    for effort in ATTEMPTS:
        if effort is ATTEMPTS[0] and first_attempt is not None:
            on_host = first_attempt
        else:
            on_host = jax.device_get(sample(*target, seed, effort, settings.chains, settings.warmup, settings.draws))
        if not 0 < np.ptp(on_host.unconstrained, axis=1).max() < np.inf:  # No chain ever moved, or one is not finite.
            raise InputError(NO_LIKELIHOOD)
        iterations = settings.chains * settings.draws * effort.thinning
        diagnostics = Diagnostics.of_chains(on_host.draws, on_host.unconstrained, int(on_host.divergences), iterations)
        if diagnostics.converged:
            break
    return on_host.draws, diagnostics


def find_best_fit(
    likelihood: Likelihood, priors: Priors, starts: Float[Array, "start parameter"], settings: FitSettings
) -> tuple[Draws, Diagnostics]:
    """The posterior's mode or the likelihood's maximum, as one chain of one draw."""
    best = jax.device_get(maximise(likelihood, priors, starts, settings.method == "map"))
    if not np.isfinite(list(best.parameters.values())).all():
        raise InputError(NO_LIKELIHOOD)
    draws = {name: np.reshape(value, (1, 1)) for name, value in best.parameters.items()}
    return draws, Diagnostics.of_best_fit(priors, bool(best.converged))


def _check_length(likelihood: CurveLikelihood | GPLikelihood) -> None:
    if likelihood.transitions < _MIN_TRANSITIONS:
        raise TooShortError(
            f"the series is too short: only {likelihood.transitions} of its surveys follow a year with a known catch "
            f"below the biomass, and a fit needs at least {_MIN_TRANSITIONS}"
        )


@schedule.on_host()
def survey_model(series: Series, settings: FitSettings) -> SurveyModel:
    """Check a series, and give it its likelihood and priors."""
    model = settings.model
    likelihood: CurveLikelihood | GPLikelihood
    if isinstance(model, GaussianProcess):
        mean_function = _mean_function(model, series, settings.order)
        likelihood = GPLikelihood.of(series.normalised(), model.kernel, mean_function, settings.order)
    else:
        mean_function = None
        likelihood = CurveLikelihood.of(series.normalised(), model, settings.noise, settings.order, settings.sigma_m)
    _check_length(likelihood)

    priors, fixed = settings.survey_priors(series.scale)
    prior_draws, starts = prior_points(priors)
    of_free = _PartialLikelihood(likelihood, {name: working_dtype().type(value) for name, value in fixed.items()})
    return SurveyModel(Target(of_free, priors, starts), likelihood, mean_function, fixed, prior_draws)


def _in_data_units(values: dict[str, Any], settings: FitSettings, scale: float) -> dict[str, Any]:
    """The parameters of a user's own curve stay as they are."""
    if settings.name in CURVES:
        values = CURVES[settings.name]._rescale(values, scale)
    amounts = ["sigma_g"] * settings.is_additive + ["length", "amplitude"] * settings.is_gp
    return {name: value * (scale if name in amounts else 1) for name, value in values.items()}


@schedule.on_host()
def fit_survey(series: Series, settings: FitSettings, first_attempt: Chains | None = None) -> Posterior:
    """Sample one stock's posterior, or find its best single fit. A batch may have made the `first_attempt` already."""
    target, likelihood, mean_function, fixed, prior_draws = survey_model(series, settings)
    priors = target.priors
    with serial_lapack:
        if settings.method == "nuts":
            draws, diagnostics = _sample_posterior(target, settings, first_attempt)
        else:
            draws, diagnostics = find_best_fit(*target, settings)

    def reported(values: dict[str, Any]) -> dict[str, np.ndarray]:
        """In the priors' order, which `jit` replaces by the alphabet's."""
        converted = _in_data_units(jax.device_get(values) | fixed, settings, series.scale)
        return {name: converted[name] for name in priors}

    count = next(iter(draws.values())).size
    parameters = {name: np.resize(values, count) for name, values in (draws | fixed).items()}
    noise = "normal" if settings.is_additive else settings.noise
    model = SurveyDraws(likelihood, parameters, series.scale, mean_function, noise)
    return Posterior(settings, series, reported(draws), reported(prior_draws), diagnostics, model)
