"""What the POMDP solvers share: the gap they aim for, the search among vectors, and the choice of belief points."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics import schedule
from jaxpomdp.numerics.arrays import argmax, argmax_of_product, dot, indices, normalise, search_sorted
from jaxpomdp.numerics.compiling import is_staging
from jaxpomdp.numerics.loops import for_each
from jaxpomdp.numerics.threads import in_threads
from jaxpomdp.solvers.stopping import Limits

# For `rtol`, a value counts as at least this share of the largest possible; or a value of zero could never converge.
_LEAST_VALUE_SHARE = 1e-6


def target_gap(
    problem: Any, limits: Limits, lower: Float[Array, ""], upper: Float[Array, ""], horizon: int | None = None
) -> Float[Array, ""]:
    """The gap that counts as converged, for a POMDP or a view of one that has its `reward` and `discount`."""
    years = horizon or 1 / (1 - problem.discount)
    widening = 0 if limits.widening is None else limits.widening
    # Where the bounds have the same sign, this is the least that the optimum's magnitude can be.
    magnitude = jnp.maximum(lower, -upper) - widening
    magnitude = jnp.maximum(magnitude, _LEAST_VALUE_SHARE * jnp.abs(problem.reward).max() * years)
    return jnp.maximum(jnp.maximum(limits.tolerance, limits.rtol * magnitude) - 2 * widening, 0)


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
    scores: Callable[[Int[Array, ""]], Float[Array, "... vector"]],
    batches: Int[Array, ""],
    capacity: int,
    highest: Callable[[Array], Array] = argmax_of_product,
) -> BestVector:
    """Search the first `batches` of vectors, of `capacity` in all. That number can be traced, while shapes stay fixed.

    `scores(k)` has the scores of the k-th batch's vectors along its last axis. Unless they are a matrix product,
    `highest` must be `argmax`.
    """
    one_batch = jax.eval_shape(scores, jnp.int32(0))
    *shape, batch_size = one_batch.shape

    def best_in(batch: Int[Array, ""]) -> BestVector:
        batch_scores = scores(batch)
        return BestVector(batch_scores.max(-1), batch * batch_size + highest(batch_scores))

    if not schedule.current().prunes:
        by_batch = for_each(best_in, indices(capacity), elements=one_batch.size)
        score, vector = (jnp.moveaxis(field, 0, -1) for field in by_batch)
        score = jnp.where(jnp.broadcast_to(indices(capacity) < batches, score.shape), score, -jnp.inf)
        return BestVector(score.max(-1), jnp.take_along_axis(vector, argmax(score)[..., None], -1)[..., 0])

    def search_batch(batch: Array, best: BestVector) -> BestVector:
        score, vector = best_in(batch)
        return BestVector(jnp.maximum(score, best.score), jnp.where(score > best.score, vector, best.vector))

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

    together = min(schedule.current().points_per_pick, len(features))

    def choose(distances: Array, _: None) -> tuple[Array, Array]:
        shortening = jnp.maximum(distances[None, :] - pairwise, 0)  # Of each column's distance, by each row's belief.
        reduction = dot(shortening, weights)
        choices = (
            reduction.argmax()[None] if together == 1 else _least_overlapping(shortening, weights, reduction, together)
        )
        return jnp.minimum(distances, pairwise[choices].min(0)), choices.astype(jnp.int32)

    _, choices = jax.lax.scan(choose, distances.astype(jnp.float32), length=-(-count // together))
    return choices.ravel()[:count]


def _least_overlapping(
    shortening: Float[Array, "choice belief"],
    weights: Float[Array, " belief"],
    reduction: Float[Array, " choice"],
    count: int,
) -> Int[Array, " count"]:
    """Several choices at once. Each is credited only with the reduction that it does not share with a better one.

    Two choices share Σ w·min(x, y) of their shortenings x and y. That is at most Σ w·√(x·y), which is one product.
    """
    roots = jnp.sqrt(shortening * weights[None, :])
    choice = indices(reduction.size)
    is_tied_and_earlier = (reduction[None, :] == reduction[:, None]) & (choice[None, :] < choice[:, None])
    is_better = (reduction[None, :] > reduction[:, None]) | is_tied_and_earlier
    shared = jnp.where(is_better, dot(roots, roots.T), 0).max(1)
    return jax.lax.top_k(reduction - shared, count)[1]


def systematic_resample(weights: Float[Array, " belief"], count: int) -> Int[Array, " count"]:
    """Indices in proportion to their weights, at evenly spaced quantiles rather than random ones."""
    cumulative = weights.cumsum()
    quantiles = (jnp.arange(count, dtype=weights.dtype) + 0.5) / count
    index = search_sorted(cumulative, quantiles * cumulative[-1])
    return jnp.minimum(index, weights.size - 1).astype(jnp.int32)
