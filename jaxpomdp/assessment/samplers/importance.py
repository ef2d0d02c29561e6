"""Adaptive importance sampling, wholly in JAX: it can be compiled, and mapped over stocks or replicates.

Each *round* proposes points, weighs them all at once, and refits the proposal to them. While few points carry the
weight, it is flattened for that fit, so the proposal moves from the priors to the posterior by degrees. That finds
separate modes, and needs no gradient. The result pools the latest rounds, from whichever gives most effective points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpomdp.assessment.samplers.proposal import ByPoint, Points, Proposal

LogDensity = Callable[[Points], tuple[ByPoint, Any]]  # With any arrays by point that are to be kept.

# Tuned choices. They change how soon there are enough effective points, but not the distribution that is sampled.
_EXPONENTS = 0.75 ** np.arange(40)
_FITTED_SHARE = 1 / 12  # Weights are flattened until this share of a round's points are effective.
_MEMORY = 0.7  # What is left of a proposal's evidence after a round.
_IMPOSSIBLE = -1e30


class Effort(NamedTuple):
    """The sizes of a sampler's arrays and loop."""

    points: int  # In a round.
    kept_rounds: int
    most_rounds: int


class Sample(NamedTuple):
    """Weighted points of the rounds that are kept. Arrays by point have a first axis of rounds."""

    points: Float[Array, "round parameter point"]
    log_weight: Float[Array, "round point"]
    extras: Any
    effective_size: Float[Array, ""]
    proposal: Proposal  # For a later fit to similar data.
    rounds: Int[Array, ""]


def _effective_size(log_weight: Float[Array, "*batch point"]) -> Float[Array, "*batch"]:
    """Kish's."""
    weight = jnp.exp(log_weight - log_weight.max(-1, keepdims=True))
    return weight.sum(-1) ** 2 / (weight**2).sum(-1)


def _adapted(proposal: Proposal, points: Points, log_weight: ByPoint) -> Proposal:
    """The more the weights must be flattened, the further the proposal is from the density, and the less it counts."""
    exponents = jnp.asarray(_EXPONENTS, log_weight.dtype)
    is_possible = log_weight > _IMPOSSIBLE
    enough = jnp.minimum(_FITTED_SHARE * log_weight.size, is_possible.sum() / 2)

    def is_too_sharp(step: Array) -> Array:
        return (step < len(exponents) - 1) & (_effective_size(exponents[step] * log_weight) < enough)

    exponent = exponents[jax.lax.while_loop(is_too_sharp, lambda step: step + 1, jnp.int32(0))]
    counts = jax.nn.softmax(exponent * log_weight) * _effective_size(exponent * log_weight) * is_possible
    return proposal.refitted(points, counts, _MEMORY * exponent * proposal.evidence + len(points))


def sample(log_density: LogDensity, proposal: Proposal, key: PRNGKeyArray, wanted: Any, effort: Effort) -> Sample:
    """Go on until there are `wanted` effective points, or the rounds run out."""
    kept = effort.kept_rounds

    def weighed(proposal: Proposal, number: Any) -> tuple[Points, ByPoint, Any]:
        points = proposal.sample(jax.random.fold_in(key, number), effort.points)
        log_weight, extras = log_density(points)
        log_weight -= proposal.log_density(points)
        return points, jnp.where(jnp.isfinite(log_weight), jnp.maximum(log_weight, _IMPOSSIBLE), _IMPOSSIBLE), extras

    def pooled(sums: Float[Array, "round 2"], rounds: Array) -> tuple[Array, Array]:
        """From the log sums of each round's weights and of their squares: which to pool, and their effective size."""
        age = (rounds - 1 - jnp.arange(kept)) % kept
        is_pooled = age[None] <= jnp.arange(kept)[:, None]
        first, second = (logsumexp(jnp.where(is_pooled, column[None], -jnp.inf), axis=1) for column in sums.T)
        sizes = jnp.where(first > _IMPOSSIBLE / 2, jnp.exp(2 * first - second), 0)
        return is_pooled[sizes.argmax()], sizes.max()

    def another(state: tuple[Sample, Array]) -> tuple[Sample, Array]:
        last, sums = state
        points, log_weight, _ = new = weighed(last.proposal, last.rounds)
        slot, rounds = last.rounds % kept, last.rounds + 1
        points_kept, weights_kept, extras = jax.tree.map(
            lambda old, values: old.at[slot].set(values), tuple(last[:3]), new
        )
        sums = sums.at[slot].set(jnp.stack([logsumexp(log_weight), logsumexp(2 * log_weight)]))
        adapted = _adapted(last.proposal, points, log_weight)
        return Sample(points_kept, weights_kept, extras, pooled(sums, rounds)[1], adapted, rounds), sums

    def falls_short(state: tuple[Sample, Array]) -> Array:
        return (state[0].effective_size < wanted) & (state[0].rounds < effort.most_rounds)

    dtype = proposal.centre.dtype
    shapes = jax.eval_shape(weighed, proposal, 0)
    points, log_weight, extras = jax.tree.map(lambda one: jnp.zeros((kept, *one.shape), one.dtype), shapes)
    empty = Sample(points, log_weight + _IMPOSSIBLE, extras, jnp.zeros((), dtype), proposal, jnp.int32(0))
    end, sums = jax.lax.while_loop(falls_short, another, (empty, jnp.full((kept, 2), -jnp.inf, dtype)))
    return end._replace(log_weight=jnp.where(pooled(sums, end.rounds)[0][:, None], end.log_weight, _IMPOSSIBLE))


def resampled(weighted: Sample, key: PRNGKeyArray, count: int) -> Points:
    """Points of equal weight, each chosen as often as its weight calls for, to within one.

    Repeats stand together, so the usual diagnostics of chains see them.
    """
    cumulative = jax.nn.softmax(weighted.log_weight.ravel()).cumsum()
    marks = (jax.random.uniform(key, (), jnp.float32) + jnp.arange(count, dtype=cumulative.dtype)) / count
    round_, point = jnp.unravel_index(jnp.searchsorted(cumulative, marks * cumulative[-1]), weighted.log_weight.shape)
    return weighted.points[round_, :, point].T
