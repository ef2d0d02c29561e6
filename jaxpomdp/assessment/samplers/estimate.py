"""Draws of a model's parameters, by the method that the settings name."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpomdp.assessment.diagnostics.convergence import NO_LIKELIHOOD, Diagnostics
from jaxpomdp.assessment.models.model import Model, Points
from jaxpomdp.assessment.priors import Parameters
from jaxpomdp.assessment.samplers import importance, nuts
from jaxpomdp.assessment.samplers.optimise import STARTS, maximise
from jaxpomdp.assessment.samplers.proposal import Proposal
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.errors import InputError
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.loops import in_blocks

# These decide how soon and how surely the fast sampler converges, and not what it samples.
EFFORT = importance.Effort(points=4096, kept_rounds=48, most_rounds=64)
_COMPONENTS, _MANY_PARAMETERS = 7, 24  # With so many parameters, there are points enough for only one component.
_WANTED_PER_DRAW = 1.25  # Effective points. After an earlier fit, as in a closed loop, half as many will do.
_LEAST_WANTED = 1000
_GROWTHS = (1, 2, 4)  # Of that number, in each attempt.
_BLOCKS = {9: 64, 14: 32, 22: 16, np.inf: 8}  # For `in_blocks`, by the most parameters that each suits.
_VAGUE_SPREAD = 3.0  # The first proposal is no wider than this in any unconstrained parameter.
_NORMAL_IQR = 1.349

# NUTS tries these in turn until the chains converge, so that only a hard posterior pays for small steps and long runs.
ATTEMPTS = (
    nuts.Effort(target_acceptance=0.85, thinning=1),
    nuts.Effort(target_acceptance=0.97, thinning=3),
    nuts.Effort(target_acceptance=0.995, thinning=6),
)


class Estimate(NamedTuple):
    """A sampler's draws, or a best fit as one draw."""

    parameters: dict[str, Float[np.ndarray, "chain draw"]]
    diagnostics: Diagnostics
    proposal: Proposal | None = None  # The fast sampler's, for a later fit to start from.


@jit(work="brief")
def _unconstrained(model: Model, parameters: Parameters) -> Points:
    return model.unconstrained(parameters)


@jit(work="brief")
def _constrained(model: Model, points: Points) -> Parameters:
    return model.constrained(points)


def first_proposal(prior_points: Float[np.ndarray, "parameter draw"]) -> Proposal:
    """About as wide as the priors. A vague one, whose draws may even be infinite, is searched from zero."""
    with np.errstate(invalid="ignore"):
        low, median, high = np.quantile(prior_points, [0.25, 0.5, 0.75], axis=1).astype(prior_points.dtype)
        spread = (high - low) / _NORMAL_IQR
    centre = np.where(spread < 10 * _VAGUE_SPREAD, median, 0)
    components = _COMPONENTS if len(prior_points) < _MANY_PARAMETERS else 1
    return Proposal.independent(centre, np.fmin(spread, _VAGUE_SPREAD), components)


def block_size(parameters: int) -> int:
    """How many points a CPU filters at once."""
    return next(size for most, size in _BLOCKS.items() if parameters <= most)


@jit("count", work="scalars")
def draw_points(
    model: Model, proposal: Proposal, seed: ArrayLike, wanted: ArrayLike, count: int
) -> tuple[Points, Proposal, Array]:
    """By the fast sampler, with its last proposal and its effective points. It can be mapped over stocks."""
    sampling_key, choosing_key = jax.random.split(jax.random.key(seed))

    def log_density(points: Points) -> tuple[Array, None]:
        return in_blocks(model.log_density, points, block_size(len(points))), None

    weighted = importance.sample(log_density, proposal, sampling_key, wanted, EFFORT)
    return importance.resampled(weighted, choosing_key, count), weighted.proposal, weighted.effective_size


def _from_chains(model: Model, points: Float[np.ndarray, "chain draw parameter"], *divergences: int) -> Estimate:
    if not 0 < np.ptp(points, axis=1).max() < np.inf:  # No chain ever moved, or one is not finite.
        raise InputError(NO_LIKELIHOOD)
    flat: Any = points.reshape(-1, points.shape[2]).T
    parameters = jax.device_get(_constrained(_without_data(model), flat))
    by_chain = {name: values.reshape(points.shape[:2]) for name, values in parameters.items()}
    return Estimate(by_chain, Diagnostics.of_chains(model.names, points, *divergences))


def _without_data(model: Model) -> Model:
    """So that small programs serve every stock."""
    likelihood: Any = None
    return Model(likelihood, model.priors, {})


def _by_importance(model: Model, proposal: Proposal, settings: FitSettings, thrift: float) -> Estimate:
    """One point far out in a tail can spoil a sample. The sampler then goes on from its proposal, for a larger one."""
    count = settings.chains * settings.draws
    for growth in _GROWTHS:
        wanted = np.float32(growth * max(_WANTED_PER_DRAW * count * thrift, _LEAST_WANTED))
        points, proposal, size = jax.device_get(draw_points(model, proposal, np.int32(settings.seed), wanted, count))
        if size == 0:
            raise InputError(NO_LIKELIHOOD)
        parameters, diagnostics, _ = _from_chains(model, points.T.reshape(settings.chains, settings.draws, -1))
        diagnostics = diagnostics.with_at_most(float(size))
        if diagnostics.converged and min(diagnostics.ess.values()) >= thrift * count / 2:
            break
    return Estimate(parameters, diagnostics, proposal)


def _by_nuts(model: Model, starts: Any, settings: FitSettings) -> Estimate:
    """With more effort each time that the chains fail. The last attempt stands even if it fails too."""
    lengths = settings.chains, settings.warmup, settings.draws
    for effort in ATTEMPTS:
        chains = jax.device_get(nuts.sample(model, starts, np.int32(settings.seed), effort, *lengths))
        iterations = settings.chains * settings.draws * effort.thinning
        found = _from_chains(model, chains.points, int(chains.divergences), iterations)
        if found.diagnostics.converged:
            break
    return found


def _by_search(model: Model, starts: Any, settings: FitSettings) -> Estimate:
    best = maximise(model, starts, settings.method == "map")
    point: Any = best.point[:, None]
    found = jax.device_get(_constrained(_without_data(model), point))
    if not np.isfinite(list(found.values())).all():
        raise InputError(NO_LIKELIHOOD)
    parameters = {name: values[None] for name, values in found.items()}
    return Estimate(parameters, Diagnostics.of_best_fit(model.names, best.converged))


def estimate(model: Model, prior_draws: dict[str, Any], settings: FitSettings, earlier: Proposal | None) -> Estimate:
    """A Gaussian process is always sampled by NUTS, since each of its likelihoods costs a factorisation."""
    prior_points = np.asarray(_unconstrained(_without_data(model), {name: prior_draws[name] for name in model.names}))
    if settings.method == "fast" and not settings.is_gp:
        return _by_importance(model, earlier or first_proposal(prior_points), settings, 0.5 if earlier else 1.0)
    return (_by_nuts if settings.is_sampled else _by_search)(model, prior_points[:, :STARTS].T, settings)
