"""What the POMDP solvers share: the gap they aim for, the search among vectors, and the choice of belief points."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics.arrays import argmax, dot, normalise
from jaxpomdp.numerics.compiling import is_staging
from jaxpomdp.numerics.threads import in_threads
from jaxpomdp.solvers.stopping import Limits

# For `rtol`, a value counts as at least this share of the largest possible; or a value of zero could never converge.
_LEAST_VALUE_SHARE = 1e-6


def target_gap(
    problem: Any, limits: Limits, lower: Float[Array, ""], upper: Float[Array, ""], horizon: int | None = None
) -> Float[Array, ""]:
    """The gap that counts as converged, for a POMDP or a view of one that has its `reward` and `discount`."""
    years = horizon or 1 / (1 - problem.discount)
    # Where the bounds have the same sign, this is the least that the optimum's magnitude can be.
    magnitude = jnp.maximum(lower, -upper)
    magnitude = jnp.maximum(magnitude, _LEAST_VALUE_SHARE * jnp.abs(problem.reward).max() * years)
    return jnp.maximum(limits.tolerance, limits.rtol * magnitude)


def run_concurrently(functions: Sequence[Callable[..., Any]], *arguments: Any) -> list[Any]:
    """Call each compiled function with the same arguments. Outside `jit` they compile and run at the same time."""
    if is_staging(arguments):
        return [function(*arguments) for function in functions]
    return list(in_threads(lambda function: jax.block_until_ready(function(*arguments)), functions))


class BestVector(NamedTuple):
    """The highest score among some vectors, and the first vector that has it."""

    score: Float[Array, "..."]
    vector: Int[Array, "..."]


def best_vectors(
    scores: Callable[[Int[Array, ""]], Float[Array, "... vector"]], batches: Int[Array, ""], batch_size: int
) -> BestVector:
    """Search vectors a batch at a time, so that the number of `batches` can be traced while shapes stay fixed.

    `scores(k)` has the scores of the k-th batch's vectors along its last axis.
    """

    def search_batch(batch: Array, best: BestVector) -> BestVector:
        batch_scores = scores(batch)
        highest = batch_scores.max(-1)
        return BestVector(
            score=jnp.maximum(highest, best.score),
            vector=jnp.where(highest > best.score, batch * batch_size + argmax(batch_scores), best.vector),
        )

    one_batch = jax.eval_shape(scores, jnp.int32(0))
    shape = one_batch.shape[:-1]
    none_yet = BestVector(jnp.full(shape, -jnp.inf, one_batch.dtype), jnp.zeros(shape, jnp.int32))
    return jax.lax.fori_loop(jnp.int32(0), batches, search_batch, none_yet)


def squared_distances(
    rows: Float[Array, "row feature"], columns: Float[Array, "column feature"]
) -> Float[Array, "row column"]:
    """|x − y|² = |x|² + |y|² − 2·x·y for each pair, which rounding can make slightly negative."""
    return jnp.maximum((rows**2).sum(1)[:, None] + (columns**2).sum(1)[None, :] - 2 * dot(rows, columns.T), 0)


def select_belief_points(
    features: Float[Array, "belief feature"],
    weights: Float[Array, " belief"],
    distances: Float[Array, " belief"],
    count: int,
    group: Int[Array, " belief"] | None = None,
) -> Int[Array, " count"]:
    """Choose `count` of these beliefs to be belief points, greedily.

    Each choice is the one that most lowers the weighted sum of squared distances to the nearest belief point.
    `distances` are the squared distances to the nearest of the points that there already are. Any choice gives
    true bounds, so float32 will do. If beliefs have a `group`, a point serves only those of its own.
    """
    features = features.astype(jnp.float32)
    weights = normalise(weights).astype(jnp.float32)
    pairwise = squared_distances(features, features)
    if group is not None:
        pairwise = jnp.where(group[:, None] == group[None, :], pairwise, jnp.inf)

    def choose(distances: Array, _: None) -> tuple[Array, Array]:
        reduction = dot(jnp.maximum(distances[None, :] - pairwise, 0), weights)
        choice = reduction.argmax()
        return jnp.minimum(distances, pairwise[choice]), choice.astype(jnp.int32)

    _, choices = jax.lax.scan(choose, distances.astype(jnp.float32), length=count)
    return choices


def systematic_resample(weights: Float[Array, " belief"], count: int) -> Int[Array, " count"]:
    """Indices in proportion to their weights, at evenly spaced quantiles rather than random ones."""
    cumulative = weights.cumsum()
    quantiles = (jnp.arange(count, dtype=weights.dtype) + 0.5) / count
    index = jnp.searchsorted(cumulative, quantiles * cumulative[-1])
    return jnp.minimum(index, weights.size - 1).astype(jnp.int32)
