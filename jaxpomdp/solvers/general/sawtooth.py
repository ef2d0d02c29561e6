"""Sawtooth interpolation: an upper bound at any belief, from those at the corners and at the graph nodes.

Let q be a corner bound (see `informed`), and let each graph node k have a belief b_k and bounds q_k(a) ≥ Q*(b_k, a).
To *split* a posterior p by the node k is to write it as

    p = λ·b_k + r,    with λ ≥ 0 and a remainder r ≥ 0.

The largest ratio λ that allows this is the least p(s)/b_k(s), over the states where b_k(s) > 0. By subadditivity, with
the remainder cut into corners,

    Q*(p, a) ≤ λ·q_k(a) + Σ_s r(s)·q(s, a).                                         (1)

This holds for *every* node k, so the choice of k is a heuristic, and only λ and r need care. Interpolating each
action's value, and maximising afterwards, is at least as tight as interpolating the maxima.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxpomdp.numerics import schedule
from jaxpomdp.numerics.arrays import argmax, dot, indices
from jaxpomdp.solvers.general.informed import CornerBound
from jaxpomdp.solvers.general.views import View, dot_by_edge
from jaxpomdp.solvers.point_based import best_vectors

# These three serve heuristics only.
_WHOLE_SHARE = 1 - 2e-6  # A node that makes up this share of a posterior equals it, as far as float32 can tell.
_LEAST_INVERTIBLE = 1e-30  # The search ignores smaller probabilities, so that their reciprocals fit in float32.
_UNROLL = 8  # Steps of the search's inner loops that are written out, which trades compile time for speed.


class GraphNodes(NamedTuple):
    """The beliefs of the graph nodes. Nodes are only ever appended, so a node's belief never changes."""

    beliefs: Float[Array, "block node state"]  # Zero where not yet in use.
    used: Int[Array, " block"]  # How many are in use.

    @classmethod
    def starting_with(cls, beliefs: Float[Array, "block belief state"], capacity: int) -> Self:
        """These nodes, and room for `capacity` in all in each block."""
        blocks, count, _ = beliefs.shape
        padded = jnp.pad(beliefs, ((0, 0), (0, capacity - count), (0, 0)))
        return cls(padded, jnp.full(blocks, count, jnp.int32))

    def in_use(self) -> Bool[Array, "block node"]:
        return indices(self.beliefs.shape[1])[None, :] < self.used[:, None]


class Split(NamedTuple):
    """The terms of (1) for each posterior p = τ(b, a, e) of some beliefs b. The node's own bound is left out."""

    node: Int[Array, "action edge belief"]  # k, within the edge's target.
    ratio: Float[Array, "action edge belief"]  # λ.
    probability: Float[Array, "action edge belief"]  # Σ_s p(s). For heuristics only.
    lower_estimate: Float[Array, "action edge belief"]  # Roughly the lower bound at p. For heuristics only.
    remainder_bound: Float[Array, "action edge belief next_action"]  # Σ_s r(s)·q(s, a').
    direct_bound: Float[Array, "action edge belief next_action"]  # Any bound on Q*(p, a') that needs no node's.

    def posterior_bounds(
        self, view: View, node_bounds: Float[Array, "block node action"]
    ) -> Float[Array, "action edge belief next_action"]:
        """Upper bounds on each Q*(p, a'): the smaller of the direct bound and (1)."""
        interpolated = self.remainder_bound + self.ratio[..., None] * node_bounds[view.target[..., None], self.node]
        return jnp.minimum(self.direct_bound, interpolated)

    def is_inexact(self) -> Bool[Array, "action edge belief"]:
        """Heuristic: whether each posterior differs from the node that it is split by."""
        return self.ratio < self.probability * _WHOLE_SHARE


def backup(
    view: View,
    beliefs: Float[Array, "block belief state"],
    split: Split,
    node_bounds: Float[Array, "block node action"],
) -> Float[Array, "block belief action"]:
    """Upper bounds on the beliefs' action values, from the split of their posteriors and the bounds at its nodes.

    The Bellman equation, with each posterior's value replaced by its upper bound u, gives

        Q*(b, a) ≤ b·R(·, a) + γ Σ_e max_a' u(a, e, a') + 2η.

    There are two rounded stages, with an η for each: forming u, whose errors scale with the probabilities of the
    edges and so add up to those of one average; and the sums here. η is sized by the nodes' bounds and the rewards, so
    it assumes that the corners' bounds, which also enter u, are not far larger than those.
    """
    posterior_values = split.posterior_bounds(view, node_bounds).max(3)
    next_values = jax.vmap(view.sum_over_edges)(posterior_values, indices(view.sizes.actions))
    reward = dot(beliefs, view.reward)
    return reward + view.discount * jnp.moveaxis(next_values, 0, 2) + 2 * view.allowance(node_bounds)


def split_posteriors(
    view: View,
    beliefs: Float[Array, "block belief state"],
    nodes: GraphNodes,
    node_bounds: Float[Array, "block node action"],
    corner_bound: CornerBound,
    lower_vectors: Float[Array, "block vector state"],
    batch_size: int,
) -> Split:
    """Split every posterior of these beliefs by a node. Its direct bound is that of the corners alone (λ = 0).

    `node_bounds` only guide the choice of node, and `lower_vectors` only give `Split.lower_estimate`.
    """
    search = _NodeSearch.of(nodes, node_bounds, corner_bound, batch_size)
    rough_vectors = lower_vectors.mT.astype(jnp.float32)

    def for_action(action: Array) -> Split:
        posteriors = view.posteriors(beliefs, action)
        probability = posteriors.sum(2)
        direct_bound = dot_by_edge(posteriors, view.at_target(corner_bound, action))
        rough_posteriors = posteriors.astype(jnp.float32)
        node = _choose_nodes(view, search, action, rough_posteriors, probability, direct_bound)

        # Of the search, only the choice is kept. λ and r are computed afresh, in the working precision.
        node_beliefs = nodes.beliefs[view.target[action][:, None], node]
        ratio = _largest_ratio(posteriors, probability, node_beliefs)
        remainder = posteriors - ratio[..., None] * node_beliefs
        remainder_bound = dot_by_edge(remainder, view.at_target(corner_bound, action))

        lower_estimate = dot_by_edge(rough_posteriors, view.at_target(rough_vectors, action)).max(2)
        return Split(node, ratio, probability, lower_estimate.astype(ratio.dtype), remainder_bound, direct_bound)

    return jax.lax.map(for_action, indices(view.sizes.actions))


def _largest_ratio(
    posteriors: Float[Array, "edge belief state"],
    probability: Float[Array, "edge belief"],
    node_beliefs: Float[Array, "edge belief state"],
) -> Float[Array, "edge belief"]:
    """λ, rounded down so that p − λ·b_k is nowhere negative."""
    # Since b_k sums to 1, λ is at most p's probability. That also stands in for the states that set no limit.
    ratios = jnp.where(
        node_beliefs > 0, posteriors / jnp.where(node_beliefs > 0, node_beliefs, 1), probability[..., None]
    )
    ratio = jnp.minimum(ratios.min(2, initial=1.0), probability)
    # The division, this product and the later λ·b_k can each round up by half an ε, so 4ε is ample.
    ratio = ratio * (1 - 4 * jnp.finfo(ratio.dtype).eps)
    # An unused node gets λ = 0, so that the split stays true once a belief takes that node's place.
    return ratio * (node_beliefs.sum(2) > 0).astype(ratio.dtype)


class _NodeSearch(NamedTuple):
    """What `_choose_nodes` needs of the nodes, in float32 and in batches."""

    reciprocal: Float[Array, "batch block state node"]  # 1/b_k(s), or 0 where b_k(s) = 0.
    # 1 where b_k(s) = 0, so that such a state does not limit λ ≤ 1. An unused node has 0 throughout, and gets λ = 0.
    unconstrained: Float[Array, "batch block state node"]
    gain: Float[Array, "batch block action node"]  # b_k·q(·, a) − q_k(a): what the node saves, for each unit of λ.
    batches_in_use: Int[Array, ""]

    @classmethod
    def of(cls, nodes: GraphNodes, node_bounds: Array, corner_bound: CornerBound, batch_size: int) -> Self:
        def in_batches(by_node: Shaped[Array, "block node column"]) -> Float[Array, "batch block column node"]:
            blocks, _, columns = by_node.shape
            return by_node.astype(jnp.float32).reshape(blocks, -1, batch_size, columns).transpose(1, 0, 3, 2)

        support = nodes.beliefs > _LEAST_INVERTIBLE
        has_belief = nodes.beliefs.sum(2, keepdims=True) > 0
        return cls(
            reciprocal=in_batches(1 / jnp.where(support, nodes.beliefs, jnp.inf)),
            unconstrained=in_batches(~support & has_belief),
            gain=in_batches(dot(nodes.beliefs, corner_bound) - node_bounds),
            batches_in_use=batches_for(nodes.used.max(), batch_size),
        )


def batches_for(nodes: Int[Array, ""], batch_size: int) -> Int[Array, ""]:
    """How many batches hold this many nodes."""
    return -(-nodes // batch_size)


def _least(term: Callable[[Array], Array], count: int, ceiling: Array) -> Array:
    """The least of the ceiling and term(0), term(1), ... An accelerator fuses them, and never holds them all."""
    if schedule.current().block_size(count, ceiling.size) == count:
        return jnp.minimum(ceiling, jax.vmap(term)(indices(count)).min(0))
    return jax.lax.fori_loop(
        0, count, lambda i, least: jnp.minimum(least, term(i)), ceiling, unroll=min(count, _UNROLL)
    )


def _choose_nodes(
    view: View,
    search: _NodeSearch,
    action: Int[Array, ""],
    posteriors: Float[Array, "edge belief state"],
    probability: Float[Array, "edge belief"],
    direct_bound: Float[Array, "edge belief next_action"],
) -> Int[Array, "edge belief"]:
    """Heuristic: for each posterior, the node that lowers the bound on its value most.

    With d for the direct bound, (1) is d(a') − λ·gain(a'). So a node lowers the maximum over a' by

        min_a' [λ·gain(a') − (d(a') − max d)].

    A node that equals the posterior always wins, even if it is new and has no gain yet: its later gains pass on whole.
    """
    _, states, actions, _ = view.sizes
    batch_size = search.gain.shape[3]
    advantage = (direct_bound - direct_bound.max(2, keepdims=True)).astype(jnp.float32)
    ratio_if_equal = (probability * _WHOLE_SHARE).astype(jnp.float32)[..., None]

    def improvements(batch: Array) -> Float[Array, "edge belief node"]:
        reciprocal = view.at_target(search.reciprocal[batch], action)
        unconstrained = view.at_target(search.unconstrained[batch], action)
        gain = view.at_target(search.gain[batch], action)

        def limit_by_state(state: Array) -> Array:
            return posteriors[:, :, state, None] * reciprocal[:, None, state] + unconstrained[:, None, state]

        ratio = _least(limit_by_state, states, jnp.ones((*probability.shape, batch_size), jnp.float32))

        def limit_by_action(next_action: Array) -> Array:
            return ratio * gain[:, None, next_action] - advantage[:, :, next_action, None]

        improvement = _least(limit_by_action, actions, jnp.full_like(ratio, jnp.inf))
        return jnp.where(ratio > ratio_if_equal, jnp.inf, improvement)

    _, node = best_vectors(improvements, search.batches_in_use, len(search.gain), highest=argmax)
    return node
