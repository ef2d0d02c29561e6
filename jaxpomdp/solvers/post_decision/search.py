"""The best action for each of many beliefs, given vectors β[k] over post-decision states.

The vectors stand for one alpha vector for each action and k, so an action's value at the belief b is

    Q(b, a) = max_k Σ_s b(s)·(R(s, a) + γ·β[k](e(s, a))).

With the pointwise maximum β̄(e) = max_k β[k](e), that splits into an *optimistic* value and a
*shortfall* that is never positive:

    Q(b, a) = Σ_s b(s)·(R(s, a) + γ·β̄(e(s, a))) + max_k Σ_s b(s)·γ·(β[k] − β̄)(e(s, a)).

One matrix product gives the optimistic values of all actions. An action whose optimistic value
does not exceed the best Q so far cannot beat it, so most actions are pruned without finding their
shortfall. A schedule that does not prune finds them all, in a few large products.

Each state's best optimistic value is subtracted from all of its actions', which changes no
comparison. All terms then have one sign, so the sums lose nothing to cancellation in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics import schedule
from jaxpomdp.numerics.arrays import argmax, dot, indices
from jaxpomdp.numerics.loops import for_each
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.two_stage import PostDecision, TwoStage
from jaxpomdp.solvers.post_decision.model import model_count, q_values_of, transition_of

# For a search that prunes. Larger products run faster, but a chunk tries every action that any of its beliefs needs.
BLOCK = 32  # Vectors in one matrix product.
CHUNK = 256  # Beliefs in one matrix product.
_ACTING_CHUNK = 128  # The same when acting, where there are fewer beliefs, which lie further apart.


class SearchTables(NamedTuple):
    """Vectors, arranged for searching."""

    optimistic: Float[Array, "state action"]  # R(s, a) + γ·β̄(e(s, a)), less its maximum over actions.
    shortfall: Float[Array, "block state vector"]  # γ·(β[k] − β̄).
    block_count: Int[Array, ""]  # Blocks in use.


class Best(NamedTuple):
    """What a search finds."""

    action: Int[Array, " belief"]
    q_value: Float[Array, " belief"]  # Less the belief's mean of each state's best optimistic value.


class _Search(NamedTuple):
    """The search for one chunk of beliefs, after trying an action."""

    pending: Bool[Array, " action"]  # Still to be tried.
    tried: Bool[Array, " action"]
    best_q_value: Float[Array, " belief"]
    best_action: Int[Array, " belief"]


def in_blocks(vectors: Float[Array, "node state"]) -> Float[Array, "block state vector"]:
    """Lay vectors out for matrix products. Their number must be a multiple of BLOCK."""
    return vectors.reshape(-1, BLOCK if schedule.current().prunes else len(vectors), vectors.shape[1]).swapaxes(1, 2)


def chunk_size(beliefs: int, width: int, if_pruning: int) -> int:
    """How many of these beliefs to search together, if each takes `width` numbers."""
    return if_pruning if schedule.current().prunes else schedule.current().block_size(beliefs, width)


def make_tables(
    problem: POMDP, vectors: Float[Array, "node state"], count: Int[Array, ""], dtype: DTypeLike
) -> SearchTables:
    """Arrange the first `count` vectors. Copies of vector 0 replace the rest, which changes no maximum."""
    vectors = jnp.where(indices(len(vectors))[:, None] < count, vectors, vectors[:1])
    pointwise_maximum = vectors.max(0)
    optimistic = q_values_of(problem, pointwise_maximum)
    shortfall = in_blocks(problem.discount * (vectors - pointwise_maximum[None, :]))
    return SearchTables(
        optimistic=(optimistic - optimistic.max(1, keepdims=True)).astype(dtype),
        shortfall=shortfall.astype(dtype),
        block_count=-(-count // shortfall.shape[2]),
    )


def _after(
    transition: TwoStage, tables: SearchTables, block: Int[Array, ""], action: Int[Array, ""]
) -> Float[Array, "state vector"]:
    """One block's shortfalls at the post-decision state to which the action takes each state."""
    if isinstance(transition, PostDecision):  # Whole rows are far quicker to fetch.
        return tables.shortfall[block, transition.post_state(action, indices(transition.shape[1]))]
    return transition.after_actions(tables.shortfall[block].T, jnp.full(tables.shortfall.shape[2], action)).T


def best_actions(
    transition: TwoStage,
    tables: SearchTables,
    beliefs: Float[Array, "belief state"],
    search_fraction: float = 1.0,
    min_improvement: Float[Array, ""] | float = 0.0,
    sharing: int = 1,
) -> Best:
    """The best action for each belief; on a tie, the lowest that was tried. Fastest when the beliefs are alike.

    The defaults prune only actions that cannot do better. Two options prune more, at some loss.
    An action is tried only if, for some belief, its optimistic value

    - lies in the top `search_fraction` of the range from the best Q so far to the highest optimistic value, and
    - exceeds the best Q so far by more than `min_improvement`.

    Each run of `sharing` beliefs gets one action, that with the best sum. They are the posteriors of a late survey.
    """

    def shared(by_belief: Float[Array, "belief ..."]) -> Float[Array, "run ..."]:
        return by_belief.reshape(-1, sharing, *by_belief.shape[1:]).sum(1)

    optimistic = shared(dot(beliefs, tables.optimistic))
    highest = optimistic.max(1)

    def shortfall_in(block: Int[Array, ""], action: Int[Array, ""]) -> Float[Array, " belief"]:
        # The innermost kernel. A product followed by `max` runs several times faster than by `argmax`.
        return dot(beliefs, _after(transition, tables, block, action)).max(1)

    if not schedule.current().prunes:  # All the vectors are then in one block.
        _, states, vectors = tables.shortfall.shape
        shortfalls = for_each(
            lambda action: shared(shortfall_in(jnp.int32(0), action)),
            indices(transition.shape[0]),
            elements=max(len(beliefs), states) * vectors,
        )
        q_values = optimistic + shortfalls.T
        return Best(argmax(q_values), q_values.max(1))

    def q_values_of_action(action: Int[Array, ""]) -> Float[Array, " belief"]:
        def include_block(block: Int[Array, ""], shortfall: Float[Array, " belief"]) -> Float[Array, " belief"]:
            return jnp.maximum(shortfall, shortfall_in(block, action))

        shortfall = jax.lax.fori_loop(0, tables.block_count, include_block, jnp.full_like(beliefs[:, 0], -jnp.inf))
        return optimistic[:, action] + shared(shortfall)

    def contenders(best_q_value: Float[Array, " belief"]) -> Bool[Array, " action"]:
        threshold = jnp.maximum(highest - search_fraction * (highest - best_q_value), best_q_value + min_improvement)
        # A product counts down the columns several times faster than a reduction does.
        return dot(jnp.ones_like(threshold), (optimistic > threshold[:, None]).astype(threshold.dtype)) > 0

    def try_next_action(search: _Search) -> _Search:
        action = search.pending.argmax().astype(jnp.int32)
        q_value = q_values_of_action(action)
        wins = (q_value > search.best_q_value) | ((q_value == search.best_q_value) & (action < search.best_action))
        best_q_value = jnp.where(wins, q_value, search.best_q_value)
        best_action = jnp.where(wins, action, search.best_action)
        tried = search.tried.at[action].set(True)
        pending = search.pending.at[action].set(False)
        # Look for more actions only once the pending ones have raised the threshold as far as they can.
        pending = jax.lax.cond(pending.any(), lambda: pending, lambda: contenders(best_q_value))
        return _Search(pending & ~tried, tried, best_q_value, best_action)

    most_optimistic = argmax(optimistic)
    no_actions = jnp.zeros(transition.shape[0], bool)
    start = _Search(
        pending=no_actions.at[most_optimistic].set(True),
        tried=no_actions,
        best_q_value=jnp.full_like(highest, -jnp.inf),
        best_action=most_optimistic,
    )
    end = jax.lax.while_loop(lambda search: search.pending.any(), try_next_action, start)
    return Best(end.best_action, end.best_q_value)


def scaled_stock(problem: POMDP, top: float, dtype: DTypeLike) -> Float[Array, " state"]:
    """From 0 to `top` along each model's grid. Beliefs with like means of it want like actions."""
    models = model_count(problem)
    return jnp.tile(jnp.linspace(0, top, len(problem.start) // models, dtype=dtype), models)


def approximate_argsort(keys: Float[Array, " item"]) -> Int[Array, " item"]:
    """The order of keys between 0 and 1, after rounding them down into bins.

    A bin and an index are packed into one int32, which sorts much faster than a pair.
    """
    bins = min(2**31 // keys.size - 1, 2**20)  # As many as fit beside the index, and few enough for float32 to count.
    key_bin = jnp.clip(keys * bins, 0, bins).astype(jnp.int32)
    return jnp.sort(key_bin * keys.size + indices(keys.size)) % keys.size


def greedy_actions(
    problem: POMDP, vectors: Float[Array, "node state"], count: Int[Array, ""], beliefs: Float[Array, "belief state"]
) -> Int[Array, " belief"]:
    """The action of the best alpha vector for each belief, with no lossy pruning, in the beliefs' precision."""
    tables = make_tables(problem, vectors, count, beliefs.dtype)
    belief_count = len(beliefs)
    size = chunk_size(belief_count, max(vectors.shape), if_pruning=min(belief_count, _ACTING_CHUNK))
    if size == belief_count:
        return best_actions(transition_of(problem), tables, beliefs).action
    # Beliefs with like means want like actions, so sorted chunks need to try few.
    order = approximate_argsort(dot(beliefs, scaled_stock(problem, 1, beliefs.dtype)))
    chunks = jnp.pad(order, (0, -belief_count % size), mode="edge").reshape(-1, size)
    actions = jax.lax.map(lambda chunk: best_actions(transition_of(problem), tables, beliefs[chunk]).action, chunks)
    return jnp.zeros(belief_count, jnp.int32).at[order].set(actions.ravel()[:belief_count])
