"""Fitting a stock with relative indices: its parameters, its catchabilities and its trajectory, in the data's units."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import biject_to

from jaxpomdp.assessment.diagnostics.convergence import Diagnostics
from jaxpomdp.assessment.models.index_draws import IndexDraws, IndexModel
from jaxpomdp.assessment.models.likelihood import Parameters
from jaxpomdp.assessment.models.observation import ObservationModel, ObservedSeries, observed_series
from jaxpomdp.assessment.models.state_space import Path, StateSpace, Trajectories
from jaxpomdp.assessment.models.survey_fit import find_best_fit
from jaxpomdp.assessment.posterior import Draws, Posterior
from jaxpomdp.assessment.priors import FISHING_PRESSURE, Priors, index_priors
from jaxpomdp.assessment.samplers import independence
from jaxpomdp.assessment.samplers.mixture import Points
from jaxpomdp.assessment.samplers.optimise import constrain, prior_points, unconstrain
from jaxpomdp.assessment.samplers.proposal import Minor
from jaxpomdp.assessment.series import Series, TooShortError
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.errors import InputError
from jaxpomdp.numerics import schedule
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.loops import for_each
from jaxpomdp.numerics.threads import serial_lapack

_MIN_COMPARISONS = 3  # Observations after each series' first. As many as the simplest curves have parameters.
_BLOCK = 64  # Draws whose trajectories are worked on together. So few stay in the processor's cache.
_WANTED_EFFICIENCY = 0.5  # Effective draws over draws. Sampling starts again with more effort until it reaches this.
_FEW_INDICES = 8
_UPDATE_DRAWS = 400
_LEAST_UPDATE_SIZE = 50  # An update with fewer effective draws has not converged.


class _Effort(NamedTuple):
    learning: int  # Multiplies the points that the proposal is learned from.
    thinning: int  # Iterations for each draw that is kept.


_ATTEMPTS = (_Effort(1, 20), _Effort(2, 50), _Effort(4, 160))


class _Estimate(NamedTuple):
    """A sampler's draws, or a best fit as one draw."""

    parameters: Draws
    log_biomass: Float[np.ndarray, "chain draw year"]
    log_q: Float[np.ndarray, "chain draw series"]
    diagnostics: Diagnostics  # With a "q_" for each diffuse catchability.


@jit(work="scalars")
def _weigh(
    model: IndexModel,
    priors: Priors,
    points: Float[Array, "block draw parameter"],
    state_noise: Float[Array, "block year draw"],
    catchability_noise: Float[Array, "block series draw"],
) -> tuple[Parameters, Trajectories]:
    """The parameters at unconstrained points, and trajectories whose weights estimate the posterior density there."""

    def weigh_block(points: Array, state_noise: Path, catchability_noise: Array) -> tuple[Parameters, Trajectories]:
        parameters = constrain(priors, points)
        trajectories, derived = model.draw(parameters, state_noise, catchability_noise)
        log_weight = trajectories.log_weight
        for (name, prior), point in zip(priors.items(), points.T, strict=True):
            log_jacobian = biject_to(prior.support).log_abs_det_jacobian(point, parameters[name])
            log_weight += prior.log_prob(parameters[name]) + log_jacobian
        return parameters | derived, trajectories._replace(log_weight=log_weight)

    return for_each(weigh_block, points, state_noise, catchability_noise)


def _density(model: IndexModel, priors: Priors, names: list[str]) -> independence.Density:
    """The posterior, whose extras are the named values, the log biomass in each year and the log catchabilities."""
    years = int(model.state_space.years) + 1
    series = model.state_space.observation.diffuse.size
    dtype = working_dtype()

    def density(points: Points, rng: np.random.Generator) -> independence.Evaluated:
        blocks: Any = points.reshape(-1, _BLOCK, len(priors)).astype(dtype)
        state_noise: Any = np.zeros((len(blocks), model.state_space.catch.size, _BLOCK), dtype)
        state_noise[:, :years] = rng.standard_normal((len(blocks), years, _BLOCK))
        catchability_noise: Any = rng.standard_normal((len(blocks), series, _BLOCK)).astype(dtype)
        parameters, drawn = jax.device_get(_weigh(model, priors, blocks, state_noise, catchability_noise))
        values = np.stack([parameters[name] for name in names], axis=1)
        extras = np.concatenate([values, drawn.log_biomass[:, :years], drawn.log_q], axis=1)
        return independence.Evaluated(drawn.log_weight.ravel().astype(float), extras.mT.reshape(len(points), -1))

    return density


def _minor(priors: Priors) -> Minor:
    """Among a few indices, the errors trade off against each other and the process noise. Among many they do not."""
    is_error = np.array([name.startswith("tau_") for name in sorted(priors)])
    return is_error & (is_error.sum() > _FEW_INDICES) & ~is_error.all()


def _sample(model: IndexModel, priors: Priors, prior_draws: Points, settings: FitSettings) -> _Estimate:
    """Sample, with more effort each time that the chains fall short. The last attempt stands even if it does too."""
    coordinates = sorted(priors)  # Of a point, in this order since `jit` sorts a dictionary's keys.
    derived = [] if model.pressure_prior is None else [FISHING_PRESSURE]
    names = coordinates + derived
    years = int(model.state_space.years) + 1
    diffuse = np.asarray(model.state_space.observation.informed)
    density = _density(model, priors, names)
    rng = np.random.default_rng(settings.seed)
    proposal = independence.first_proposal(prior_draws, _minor(priors))
    for effort in _ATTEMPTS:
        proposal = independence.learn_proposal(density, proposal, rng, effort.learning)
        points, extras = independence.run_chains(
            density, proposal, rng, settings.chains, settings.warmup, settings.draws, effort.thinning
        )
        values, log_biomass, log_q = np.split(extras, [len(names), len(names) + years], axis=-1)
        judged = [*names, *(f"q_{i}" for i in np.flatnonzero(diffuse))]
        diagnostics = Diagnostics.of_chains(
            judged, np.concatenate([points, np.log(values[..., len(coordinates) :]), log_q[..., diffuse]], axis=-1)
        )
        efficiency = np.min(list(diagnostics.ess.values())) / (settings.chains * settings.draws)
        if diagnostics.converged and efficiency >= _WANTED_EFFICIENCY:
            break
    return _Estimate(dict(zip(names, np.moveaxis(values, -1, 0), strict=True)), log_biomass, log_q, diagnostics)


def _update(model: IndexModel, priors: Priors, prior_draws: Points, earlier: Posterior) -> _Estimate:
    """The same posterior, from far fewer points, since a fit to most of the same data tells where to look."""
    names = sorted(priors) + ([] if model.pressure_prior is None else [FISHING_PRESSURE])
    assert isinstance(earlier.model, IndexDraws)
    parameters: Any = earlier.model.parameters
    points = np.asarray(unconstrain(priors, parameters), float)
    if not earlier.converged:  # Its draws may all be in one place.
        points = np.vstack([points, prior_draws[: len(points) // 4]])
    points = points[np.isfinite(points).all(1)]  # Rounding can put a draw on the edge of its prior.
    rng = np.random.default_rng([earlier.settings.seed, int(model.state_space.years)])
    extras, size = independence.resample_from(
        _density(model, priors, names), points, _minor(priors), rng, _UPDATE_DRAWS
    )
    values, log_biomass, log_q = np.split(extras[None], [len(names), -earlier.model.log_q.shape[1]], axis=-1)
    judged = [*names, *(f"q_{i}" for i in np.flatnonzero(model.state_space.observation.informed))]
    diagnostics = Diagnostics(size >= _LEAST_UPDATE_SIZE, dict.fromkeys(judged, np.nan), dict.fromkeys(judged, size), 0)
    return _Estimate(dict(zip(names, np.moveaxis(values, -1, 0), strict=True)), log_biomass, log_q, diagnostics)


@jit(work="brief")
def _most_probable(model: IndexModel, parameters: Parameters) -> Trajectories:
    return model.most_probable(parameters)[0]


def _maximise(model: IndexModel, priors: Priors, starts: Any, settings: FitSettings) -> _Estimate:
    parameters, search = find_best_fit(model, priors, starts, settings)
    best = jax.device_get(_most_probable(model, {name: value[0] for name, value in parameters.items()}))
    diffuse = np.flatnonzero(model.state_space.observation.diffuse)
    diagnostics = Diagnostics.of_best_fit([*priors, *(f"q_{i}" for i in diffuse)], search.converged)
    log_biomass = best.log_biomass[: int(model.state_space.years) + 1]
    return _Estimate(parameters, np.asarray(log_biomass).T[None], np.asarray(best.log_q).T[None], diagnostics)


def _check(series: Series, observed: list[ObservedSeries], settings: FitSettings) -> None:
    if settings.is_gp or settings.name == "myers":
        raise InputError(
            f"growth is {settings.name}, which has no carrying capacity K to measure a starting depletion against; "
            "for a stock with an index, choose another curve, such as logistic, fox or beverton-holt"
        )
    if settings.name == "custom" and "K" not in (settings.priors or {}):
        raise InputError("for a stock with an index, a curve of your own needs a parameter K, its carrying capacity")
    if settings.noise == "normal":
        raise InputError("noise is 'normal'; for a stock with an index it must be lognormal or lognormal-median")
    if np.isnan(series.catch).all():
        raise InputError("no catch is known; a fit needs the catches of the years that the index covers")
    if series.rough_capacity == 0:
        raise InputError("no catch is above zero, so nothing tells the size of the stock that the index follows")
    comparisons = sum(max(int((one.value > 0).sum()) - 1, 0) for one in observed)
    if comparisons < _MIN_COMPARISONS:
        raise TooShortError(
            f"the series is too short: only {comparisons} of its index values follow an earlier one, "
            f"and a fit needs at least {_MIN_COMPARISONS}"
        )


@schedule.on_host()
def fit_indices(series: Series, settings: FitSettings, earlier: Posterior | None = None) -> Posterior:
    """Sample the posterior of a stock with indices, or find its best single fit.

    `earlier` is a fit with the same settings to the same stock, with a few years less. It makes sampling much quicker.
    """
    if not np.isnan(series.catch).all():  # The stock's history begins with its first known catch.
        series = series.in_years(slice(np.isnan(series.catch).argmin(), None))
    if settings.timing is not None:
        series = series.with_timing(settings.timing)
    observed = observed_series(series, settings.sigma_m)
    _check(series, observed, settings)
    free, fixed = index_priors(settings.name, settings.priors or {}, series)

    by_position = {index.own(stem): f"{stem}_{i}" for stem in ("tau", "q") for i, index in enumerate(series.indices)}
    positional = {name: by_position.get(name, name) for name in [*free, *fixed, *by_position]}
    observation = ObservationModel.of(observed, free | fixed, series.rough_capacity, settings.noise == "lognormal")
    state_space = StateSpace.of(series, settings.model, settings.order, observation)  # type: ignore[arg-type]
    priors = {positional[name]: prior for name, prior in free.items()}
    prior_draws = jax.device_get(prior_points(priors).draws)
    pressure_prior = priors.pop(FISHING_PRESSURE, None)
    fixed_values = {positional[name]: working_dtype().type(value) for name, value in fixed.items()}
    model = IndexModel(state_space, fixed_values, None if settings.method == "mle" else pressure_prior)

    if np.max(prior_draws.get("K", fixed.get("K", np.inf))) < np.nanmax(series.catch) / 2:
        raise InputError(
            f"the prior for K lies far below the largest catch, {np.nanmax(series.catch):g}; "
            "for a stock with an index, priors are in the data's units"
        )
    with serial_lapack:
        if settings.method != "nuts":
            estimate = _maximise(model, priors, prior_points(priors).starts, settings)
        else:
            points = np.asarray(unconstrain(priors, prior_draws))
            estimate = _update(model, priors, points, earlier) if earlier else _sample(model, priors, points, settings)

    drawn = {
        f"q_{i}": np.exp(log_q) for i, log_q in enumerate(np.moveaxis(estimate.log_q, -1, 0))
    } | estimate.parameters
    converged, r_hat, ess, _ = estimate.diagnostics
    reported = {name: inner for name, inner in positional.items() if inner in r_hat}
    parameters = {name: values.ravel() for name, values in estimate.parameters.items() if name in priors}
    return Posterior(
        settings=settings,
        series=series,
        draws={name: drawn[inner] for name, inner in reported.items()},
        prior_draws={name: prior_draws[positional[name]] for name in free if name in reported},
        diagnostics=Diagnostics(
            converged,
            r_hat={name: r_hat[inner] for name, inner in reported.items()},
            ess={name: ess[inner] for name, inner in reported.items()},
            divergences=0,
        ),
        model=IndexDraws(model, parameters, np.concatenate(estimate.log_biomass), np.concatenate(estimate.log_q)),
    )
