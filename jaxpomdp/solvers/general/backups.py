"""Point-based backups: for each belief, the best action, and the best alpha vector to follow each edge with.

All of this is heuristic. It only proposes a controller, and any actions and links make a real policy, whose value is
computed elsewhere. So the search may use float32, and may skip actions.

A backup of the belief b against the vectors α_k maximises, over a,

    b·R(·, a) + γ Σ_e max_k τ(b, a, e)·α_k.

Values are large beside their differences, which float32 would lose. So each vector is written as the *envelope*
max_k α_k(s) plus a *shortfall*, which is never positive. The score is then the envelope's, computed in the working
precision, plus γ Σ_e max_k τ(b, a, e)·shortfall_k. The first term alone is an optimistic score for the action.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics import schedule
from jaxpomdp.numerics.arrays import argmax, dot, indices
from jaxpomdp.solvers.general.evaluation import Controller, Vectors
from jaxpomdp.solvers.general.views import SingleBlock, View, dot_by_edge
from jaxpomdp.solvers.point_based import best_vectors

ANY_ACTION = -1  # As a forced action: leave the choice to the backup.

_SHORTLIST = 8  # Of more than twice as many actions, each belief tries only this many, by their optimistic scores.
_CHUNK_ELEMENTS = 2**19  # Limits the posteriors, or their scores, that are held at once.
# Every state gets this much probability, so that edges which cannot follow the belief itself get a sensible link too.
_TRACE = 1e-12


def actions_tried(view: View) -> int:
    """How many actions a backup compares. Only a single block's view can take a different one for each belief."""
    actions = view.sizes.actions
    return _SHORTLIST if isinstance(view, SingleBlock) and actions > 2 * _SHORTLIST else actions


def backup(
    view: View,
    beliefs: Float[Array, "block node state"],
    vectors: Vectors,
    batch_size: int,
    batches: Int[Array, ""],
    forced_action: Int[Array, "block node"],
) -> Controller:
    """A controller with a node for each belief, whose links are the indices of the best vectors.

    Only the first `batches` of beliefs and of vectors take part, so those nodes link only to each other. The other
    nodes are blank. Where `forced_action` is not `ANY_ACTION`, only the links are chosen.
    """
    blocks, states, actions, edges = view.sizes
    in_use = indices(vectors.shape[1]) < batches * batch_size
    envelope = jnp.where(in_use[None, :, None], vectors, -jnp.inf).max(1)
    optimistic_q_values = view.reward + view.discount * view.expect(envelope)
    shortfall = (vectors - envelope[:, None, :]).astype(jnp.float32)
    shortfall = shortfall.reshape(blocks, -1, batch_size, states).transpose(1, 0, 3, 2)

    chunk_elements = max(_CHUNK_ELEMENTS, schedule.current().block_elements)
    largest_chunk = 2 ** max(0, int(math.log2(chunk_elements / (edges * max(states, batch_size)))))
    chunk_size = math.gcd(batch_size, largest_chunk)

    def backup_chunk(chunk: Array, controller: Controller) -> Controller:
        def read(by_node: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(by_node, chunk * chunk_size, chunk_size, 1)

        def write(by_node: Array, update: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(by_node, update, chunk * chunk_size, 1)

        chunk_beliefs = read(beliefs)
        forced = read(forced_action)[..., None]
        allowed = (forced < 0) | (forced == indices(actions)[None, None, :])
        optimistic_scores = jnp.where(allowed, dot(chunk_beliefs, optimistic_q_values), -jnp.inf)
        return jax.tree.map(write, controller, _best_nodes(view, chunk_beliefs, optimistic_scores, shortfall, batches))

    chunks = batches * (batch_size // chunk_size)
    return jax.lax.fori_loop(jnp.int32(0), chunks, backup_chunk, Controller.blank(view, beliefs.shape[1]))


class _ScoredNodes(NamedTuple):
    """A controller node for each belief, and its value there."""

    score: Float[Array, "block belief"]
    nodes: Controller


def _best_nodes(
    view: View,
    beliefs: Float[Array, "block belief state"],
    optimistic_scores: Float[Array, "block belief action"],
    shortfall: Float[Array, "batch block state node"],
    batches: Int[Array, ""],
) -> Controller:
    """Try the actions in turn, and keep the best node for each belief."""
    blocks, count, actions = optimistic_scores.shape
    beliefs = beliefs + _TRACE * view.valid[:, None, :].astype(beliefs.dtype)

    def try_action(best: _ScoredNodes, action: Int[Array, "..."]) -> tuple[_ScoredNodes, None]:
        posteriors = view.posteriors(beliefs, action).astype(jnp.float32)

        def shortfalls_at_posteriors(batch: Array) -> Float[Array, "edge belief node"]:
            return dot_by_edge(posteriors, view.at_target(shortfall[batch], action))

        best_shortfall, link = best_vectors(shortfalls_at_posteriors, batches, len(shortfall))
        node_action = jnp.broadcast_to(action, (blocks, count)).astype(jnp.int32)
        optimistic_score = jnp.take_along_axis(optimistic_scores, node_action[..., None], 2)[..., 0]
        score = optimistic_score + view.discount * view.sum_over_edges(best_shortfall.astype(beliefs.dtype), action)
        edge_probability = view.by_slot(posteriors.sum(2), action).mT
        tried = _ScoredNodes(score, Controller(node_action, view.by_slot(link, action).mT, edge_probability))
        is_better = score > best.score

        def keep_better(new: Array, old: Array) -> Array:
            return jnp.where(is_better if new.ndim == 2 else is_better[..., None], new, old)

        return jax.tree.map(keep_better, tried, best), None

    if actions_tried(view) == actions:
        trials = indices(actions)
    else:
        _, shortlists = jax.lax.top_k(optimistic_scores[0], _SHORTLIST)
        trials = shortlists.T  # Each trial has an action for each belief.
    initial = _ScoredNodes(jnp.full_like(optimistic_scores[..., 0], -jnp.inf), Controller.blank(view, count))
    best, _ = jax.lax.scan(try_action, initial, trials)
    return best.nodes


def rough_shortfalls(vectors: Vectors) -> Float[Array, "block state node"]:
    """The vectors less their envelope, in float32. At any belief, these rank as the vectors do."""
    return (vectors - vectors.max(1, keepdims=True)).mT.astype(jnp.float32)


def best_vector_at(beliefs: Float[Array, "block belief state"], vectors: Vectors) -> Vectors:
    """The highest vector at each belief."""
    node = argmax(dot(beliefs.astype(jnp.float32), rough_shortfalls(vectors)))
    return vectors[indices(len(vectors))[:, None], node]
