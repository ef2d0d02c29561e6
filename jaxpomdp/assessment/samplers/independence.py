"""Metropolis-Hastings chains whose proposals do not depend on their state, so are all evaluated in batches.

The proposal is learned first, by tempered importance sampling from the priors. That finds separate modes, and needs no
gradient, so a density may have cliffs. The density may also be random, provided that it is unbiased: a chain keeps its
state's estimate until it moves, as in pseudo-marginal sampling.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpomdp.assessment.diagnostics.convergence import NO_LIKELIHOOD
from jaxpomdp.assessment.samplers.mixture import Points, effective_size, systematic_choice
from jaxpomdp.assessment.samplers.proposal import Minor, Proposal
from jaxpomdp.errors import InputError
from jaxpomdp.numerics.threads import in_threads

BATCH = 1024  # Points in each call of the density.

# Tuned choices. They change how fast the chains mix, but not the distribution that they sample.
_ROUND_POINTS = 4096
_MAX_ROUNDS = 30
_TEMPERED_SIZE = 500  # Weights are flattened until there are this many effective points to fit a proposal to.
_TEMPERING_STEP = 0.9
_NEARLY_UNTEMPERED = 0.6  # Rounds with at least this exponent on their weights are pooled.
_POOL_PER_PARAMETER = 500  # Learning ends when the pool has this many effective points for each parameter.
_POOL_PER_MINOR_PARAMETER = 100
_VAGUE_SPREAD = 3.0  # The first proposal is no wider than this in any unconstrained parameter.
_NORMAL_IQR = 1.349
_UPDATE_POINTS, _UPDATE_ROUNDS = 1024, 5
_ENOUGH_TO_UPDATE = 150  # Effective points.


class Evaluated(NamedTuple):
    """What a density returns for a batch of points."""

    log_density: Float[np.ndarray, " point"]
    extras: Float[np.ndarray, "point extra"]  # Whatever is to be kept with each point.


Density = Callable[[Points, np.random.Generator], Evaluated]


class _Proposals(NamedTuple):
    points: Points
    log_weight: Float[np.ndarray, " point"]  # The density over the proposal's.
    extras: Float[np.ndarray, "point extra"]


class Chains(NamedTuple):
    """The draws that are kept."""

    points: Float[np.ndarray, "chain draw parameter"]
    extras: Float[np.ndarray, "chain draw extra"]


def first_proposal(prior_draws: Points, is_minor: Minor) -> Proposal:
    """About as wide as the priors. A vague one, whose draws may even be infinite, is searched from zero."""
    with np.errstate(invalid="ignore"):
        low, median, high = np.quantile(prior_draws, [0.25, 0.5, 0.75], axis=0)
        spread = (high - low) / _NORMAL_IQR
    vague = ~(spread < 10 * _VAGUE_SPREAD)
    return Proposal.independent(np.where(vague, 0, median), np.fmin(spread, _VAGUE_SPREAD), is_minor)


def _propose(density: Density, proposal: Proposal, count: int, rng: np.random.Generator) -> _Proposals:
    """At least `count` proposals, in whole batches."""
    points = proposal.sample(-(-count // BATCH) * BATCH, rng)
    # Each batch has its own random numbers, so the draws do not depend on the number of threads.
    jobs = zip(np.split(points, len(points) // BATCH), rng.spawn(len(points) // BATCH), strict=True)
    batches = list(in_threads(lambda job: density(*job), jobs))
    log_density, extras = (np.concatenate(parts) for parts in zip(*batches, strict=True))
    log_weight = np.where(np.isfinite(log_density), log_density - proposal.log_density(points), -np.inf)
    return _Proposals(points, log_weight, extras)


def _tempering(log_weights: Float[np.ndarray, " point"], size: int = _TEMPERED_SIZE) -> float:
    """About the largest exponent, up to one, that leaves enough effective points."""
    wanted = min(size, log_weights.size / 2)
    exponent = 1.0
    while effective_size(np.exp(exponent * log_weights)) < wanted:
        exponent *= _TEMPERING_STEP
    return exponent


def learn_proposal(density: Density, proposal: Proposal, rng: np.random.Generator, effort: int = 1) -> Proposal:
    """Move a proposal towards the density. `effort` multiplies the points to learn from."""
    is_minor = proposal.is_minor
    parameters = is_minor.size
    wanted = effort * np.where(is_minor, _POOL_PER_MINOR_PARAMETER, _POOL_PER_PARAMETER).sum()
    pool, pool_weights = np.zeros((0, parameters)), np.zeros(0)  # The weights of each round sum to its effective size.
    for _ in range(_MAX_ROUNDS):
        points, log_weights, _ = _propose(density, proposal, _ROUND_POINTS * effort, rng)
        possible = log_weights > -np.inf
        if possible.sum() <= 2 * parameters:  # Too few to fit a covariance to.
            raise InputError(NO_LIKELIHOOD)
        points, log_weights = points[possible], log_weights[possible] - log_weights.max()
        exponent = _tempering(log_weights)
        weights = np.exp(exponent * log_weights)
        weights *= effective_size(weights) / weights.sum()
        if exponent >= _NEARLY_UNTEMPERED:
            points = pool = np.concatenate([pool, points])
            weights = pool_weights = np.concatenate([pool_weights, weights])
        proposal = Proposal.fitted(points, weights, is_minor, rng)
        if pool_weights.sum() >= wanted:
            break
    return proposal


class Resampled(NamedTuple):
    """Draws of equal weight, of which some are repeats."""

    extras: Float[np.ndarray, "draw extra"]
    effective_size: float


def resample_from(
    density: Density, earlier: Points, is_minor: Minor, rng: np.random.Generator, draws: int
) -> Resampled:
    """Importance sampling, from the draws of a like density. The proposal is moved only if too few points count."""
    points, weights = earlier, np.ones(len(earlier))
    for _ in range(_UPDATE_ROUNDS):
        proposal = Proposal.fitted(points, weights, is_minor, rng)
        points, log_weights, extras = _propose(density, proposal, _UPDATE_POINTS, rng)
        possible = log_weights > -np.inf
        if possible.sum() <= 2 * points.shape[1]:
            raise InputError(NO_LIKELIHOOD)
        points, log_weights, extras = points[possible], log_weights[possible] - log_weights.max(), extras[possible]
        if (size := effective_size(np.exp(log_weights))) >= _ENOUGH_TO_UPDATE:
            break
        weights = np.exp(_tempering(log_weights, _ENOUGH_TO_UPDATE) * log_weights)
    return Resampled(extras[systematic_choice(np.exp(log_weights), draws, rng)], size)


def _states(log_weights: Float[np.ndarray, " point"], rng: np.random.Generator) -> Int[np.ndarray, " point"]:
    """Which point a chain is at after each is proposed. It moves with probability min(1, new weight/its own)."""
    thresholds = (log_weights + rng.standard_exponential(log_weights.size)).tolist()
    weights = log_weights.tolist()
    states, state = [], 0
    for proposed, threshold in enumerate(thresholds):
        if threshold > weights[state]:
            state = proposed
        states.append(state)
    return np.array(states)


def run_chains(
    density: Density, proposal: Proposal, rng: np.random.Generator, chains: int, warmup: int, draws: int, thinning: int
) -> Chains:
    """Each chain discards `warmup` iterations, and then keeps one in every `thinning`."""
    iterations = warmup + thinning * np.arange(1, draws + 1) - 1
    points, extras = [], []
    for _ in range(chains):
        proposals = _propose(density, proposal, warmup + thinning * draws, rng)
        kept = _states(proposals.log_weight, rng)[iterations]
        if (proposals.log_weight[kept] == -np.inf).any():
            raise InputError(NO_LIKELIHOOD)
        points.append(proposals.points[kept])
        extras.append(proposals.extras[kept])
    return Chains(np.stack(points), np.stack(extras))
