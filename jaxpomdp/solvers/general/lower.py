"""The search for a good controller, for an infinite horizon.

Each controller node has a *belief point*, and a *point vector*: the best alpha vector found for that belief. A round

1. adds a batch of belief points, in place of the least visited ones once there is no room;
2. backs all of them up a few times, as in point-based value iteration;
3. reads the last backup as a controller, in which a link to node k's vector is a move to node k, and evaluates it.

The bound comes from step 3 alone (see `evaluation`), and everything in this module is heuristic. In particular, the
point vectors are never reported, and need not be true bounds. A controller can be worth much less than the vectors that
it was built from, so the best one so far is kept.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxpomdp.numerics.arrays import argmax, dot, indices
from jaxpomdp.solvers import point_based
from jaxpomdp.solvers.general import backups, evaluation
from jaxpomdp.solvers.general.evaluation import Controller, EvaluatedController, Vectors
from jaxpomdp.solvers.general.informed import CornerBound
from jaxpomdp.solvers.general.sampling import SampledBeliefs, sample_beliefs
from jaxpomdp.solvers.general.sawtooth import GraphNodes
from jaxpomdp.solvers.general.views import View

# All of these are tuned choices, which trade time and memory against the controller's value.
BATCHES = 8  # Of nodes in a block, once all are in use, for each unit of the view's scale.
_MOST_NODES = 1024  # In a block.
_SMALLEST_BATCH = 4
_WORK_PER_BACKUP = 1.5e10  # Multiplications, to back up every belief point against every vector.
_SCORE_OVERHEAD = 100  # What scoring a vector at a posterior costs, beyond one multiplication for each state.
_MOST_VECTOR_ELEMENTS = 1e6  # Over all blocks.
_BACKUPS = 6  # The fewest in a round, after the first.
# While nodes are few, backups are cheap, and each carries value one year further. So a round has this many, divided
# by the number of batches in use, if that is more.
_EARLY_BACKUPS = 30
_SAMPLES_PER_POINT = 4  # Sampled beliefs that are considered for each new belief point.
_OCCUPANCY_YEARS = 30
_BACKGROUND_OCCUPANCY = 1e-5  # Starts in every node, and so ranks the nodes that the start does not lead to.

_LARGEST_SQUARED_DISTANCE = 2  # Between two beliefs.


class LowerBound(NamedTuple):
    """The search between rounds."""

    belief_points: Float[Array, "block node state"]  # The first in each block are its roots, which are never replaced.
    point_vectors: Vectors
    occupancy: Float[Array, "block node"]  # Under the last round's controller, roughly.
    batches: Int[Array, ""]  # In use.
    best: EvaluatedController


def nodes_per_batch(view: View) -> int:
    """A power of two that keeps a backup and its memory affordable, and exceeds the number of roots."""
    blocks, states, _, edges = view.sizes
    work_per_pair = backups.actions_tried(view) * edges * (states + _SCORE_OVERHEAD)
    nodes = min(_MOST_NODES, math.sqrt(_WORK_PER_BACKUP / work_per_pair), _MOST_VECTOR_ELEMENTS / (blocks * states))
    affordable = 2 ** round(math.log2(max(nodes / BATCHES, _SMALLEST_BATCH)))
    return max(affordable, 2 ** math.ceil(math.log2(view.start.roots_per_block + 1)))


def initialise(view: View) -> LowerBound:
    """Every belief point is a root, and every vector is the value of the worst reward for ever. No bound is claimed."""
    nodes = BATCHES * view.scale * nodes_per_batch(view)
    belief_points = view.start.roots[:, indices(nodes) % view.start.roots_per_block]
    vectors = jnp.full_like(belief_points, view.reward.min() / (1 - view.discount))
    best = EvaluatedController(Controller.blank(view, nodes), vectors, jnp.full_like(view.discount, -jnp.inf))
    return LowerBound(belief_points, vectors, jnp.zeros_like(vectors[..., 0]), jnp.int32(0), best)


def _nodes_to_replace(view: View, lower: LowerBound, batches: Int[Array, ""]) -> Int[Array, "block new_point"]:
    """A batch of nodes among the first `batches`: those not yet in use, or else the least visited, but never a root."""
    batch_size = nodes_per_batch(view)
    roots = view.start.roots_per_block
    node = indices(lower.occupancy.shape[1])
    usefulness = jnp.where(node[None, :] < lower.batches * batch_size, lower.occupancy, -1)
    is_protected = (node < roots) | (node >= batches * batch_size)
    usefulness = jnp.where(is_protected[None, :], jnp.inf, usefulness)
    _, replaced = jax.lax.top_k(-usefulness.astype(jnp.float32), batch_size)
    # The first batch holds the roots, so has too few other nodes to fill the list. One of those is repeated instead.
    return jnp.where(replaced < roots, replaced[:, :1], replaced)


def _add_belief_points(
    view: View, lower: LowerBound, samples: SampledBeliefs, graph: GraphNodes, key: PRNGKeyArray
) -> LowerBound:
    """Pick a batch of belief points from the samples and the newest graph nodes, far from the points that stay."""
    batch_size = nodes_per_batch(view)
    batches = jnp.minimum(lower.batches + 1, BATCHES * view.scale)
    all_blocks = indices(view.sizes.blocks)
    node = indices(lower.occupancy.shape[1])
    replaced = _nodes_to_replace(view, lower, batches)

    # The largest of the log weights plus Gumbel noise are a weighted sample without replacement.
    sample_keys = jnp.log(samples.weights) + jax.random.gumbel(key, samples.weights.shape, samples.weights.dtype)
    sample_size = min(_SAMPLES_PER_POINT * batch_size, sample_keys.size)
    newest = jnp.maximum(graph.used[:, None] - 1 - indices(batch_size)[None, :], 0)

    def pick_in_block(block: Array, belief_points: Array, replaced: Array, graph_beliefs: Array) -> Array:
        keys_in_block = jnp.where(samples.block == block, sample_keys, -jnp.inf).astype(jnp.float32)
        drawn_keys, drawn = jax.lax.top_k(keys_in_block, sample_size)
        # If the runs seldom reached this block, its first root makes up the number.
        sampled = jnp.where(jnp.isfinite(drawn_keys)[:, None], samples.beliefs[drawn], belief_points[:1])
        candidates = jnp.concatenate([graph_beliefs, sampled])
        stays = (node < batches * batch_size).at[replaced].set(False)
        distances = point_based.squared_distances(belief_points, candidates)
        to_nearest = jnp.where(stays[:, None], distances, _LARGEST_SQUARED_DISTANCE).min(0)
        return candidates[
            point_based.select_belief_points(candidates, jnp.ones_like(to_nearest), to_nearest, batch_size)
        ]

    block = all_blocks[:, None]
    new_points = jax.vmap(pick_in_block)(all_blocks, lower.belief_points, replaced, graph.beliefs[block, newest])
    new_vectors = backups.best_vector_at(new_points, lower.point_vectors)
    return lower._replace(
        belief_points=lower.belief_points.at[block, replaced].set(new_points),
        point_vectors=lower.point_vectors.at[block, replaced].set(new_vectors),
        batches=batches,
    )


def _keep_better(belief_points: Float[Array, "block node state"], old: Vectors, new: Vectors) -> Vectors:
    """For each node, whichever vector is higher at its own belief point."""
    return jnp.where(((new - old) * belief_points).sum(2, keepdims=True) >= 0, new, old)


class _Backups(NamedTuple):
    """The state of a round's point-based backups."""

    point_vectors: Vectors
    controller: Controller  # From the last backup.
    last_vectors: Vectors  # Those that the last backup made, better or not. They are a guess at its controller's.


def _backup_repeatedly(
    view: View, lower: LowerBound, corner_bound: CornerBound, round_index: Array, link_by_distance: Bool[Array, ""]
) -> _Backups:
    """Point-based value iteration.

    With `link_by_distance`, the last backup keeps the actions of the one before, and links each edge to the nearest
    belief point instead of the best vector. That suits problems with finely graded beliefs.
    """
    batch_size = nodes_per_batch(view)
    belief_points = lower.belief_points
    last = _BACKUPS - 1
    # For a belief p, p·(2b − |b|²) = |p|² − |p − b|². So the highest of these vectors is that of the nearest point b.
    nearness_vectors = 2 * belief_points - (belief_points**2).sum(2, keepdims=True)

    def backup_once(index: Array, so_far: _Backups) -> _Backups:
        by_distance = link_by_distance & (index == last)
        forced_action = jnp.where(by_distance, so_far.controller.action, backups.ANY_ACTION)
        searched = jnp.where(by_distance, nearness_vectors, so_far.point_vectors)
        controller = backups.backup(view, belief_points, searched, batch_size, lower.batches, forced_action)
        swept = evaluation.sweep(view, controller, so_far.point_vectors, batch_size, lower.batches, gauss_seidel=False)
        return _Backups(_keep_better(belief_points, so_far.point_vectors, swept.vectors), controller, swept.vectors)

    # The first round has only the last backup, which links by distance, so its nodes take these optimistic actions.
    optimistic = lower.best.controller._replace(action=argmax(dot(belief_points, corner_bound)))
    # The index always ends at `last`, so a round with extra backups starts below zero.
    first = jnp.where(round_index == 0, last, jnp.minimum(_BACKUPS - _EARLY_BACKUPS // lower.batches, 0))
    initial = _Backups(lower.point_vectors, optimistic, lower.point_vectors)
    return jax.lax.fori_loop(first.astype(jnp.int32), jnp.int32(_BACKUPS), backup_once, initial)


def _with_blind_policies(view: View, controller: Controller, nodes_in_use: Int[Array, ""]) -> Controller:
    """Make each unused node repeat one action for ever, by linking to the node with its own index in any block."""
    node = indices(controller.action.shape[1])
    is_unused = (node >= nodes_in_use)[None, :]
    return controller._replace(
        action=jnp.where(is_unused, node[None, :] % view.sizes.actions, controller.action),
        link=jnp.where(is_unused[..., None], node[None, :, None], controller.link),
    )


def _occupancy(view: View, evaluated: EvaluatedController) -> Float[Array, "block node"]:
    """Roughly how often, with discounting, the controller visits each node."""
    action, link, edge_probability = evaluated.controller
    block = indices(view.sizes.blocks)[:, None]
    values_at_roots = dot(view.start.roots, evaluated.vectors.mT)
    root_weights = view.start.greedy_weights(values_at_roots.max(2)).astype(jnp.float32)
    initial = jnp.full(action.shape, _BACKGROUND_OCCUPANCY, jnp.float32)
    initial = initial.at[block, argmax(values_at_roots)].add(root_weights)
    next_block = view.target[action[..., None], view.out_edges[block, action]]
    discounted_probability = edge_probability * view.discount.astype(jnp.float32)

    def add_year(_: int, occupancy: Array) -> Array:
        return initial.at[next_block, link].add(occupancy[..., None] * discounted_probability)

    return jax.lax.fori_loop(0, _OCCUPANCY_YEARS, add_year, initial).astype(values_at_roots.dtype)


def improve(
    view: View,
    lower: LowerBound,
    corner_bound: CornerBound,
    graph: GraphNodes,
    round_index: Int[Array, ""],
    link_by_distance: Bool[Array, ""],
    accuracy: Float[Array, ""],
) -> LowerBound:
    """One round, guided by the upper bound's corners and graph. Its index is the seed, so solves are repeatable."""
    batch_size = nodes_per_batch(view)
    sampling_key, picking_key = jax.random.split(jax.random.key(round_index))
    samples = sample_beliefs(view, lower.best, corner_bound, sampling_key)
    lower = _add_belief_points(view, lower, samples, graph, picking_key)
    backed_up = _backup_repeatedly(view, lower, corner_bound, round_index, link_by_distance)

    # A blind policy is often a good way to end, so the first round also evaluates a second batch, of those. As
    # `evaluate` requires, no link leaves the evaluated nodes: backups link to nodes in use, and blind nodes stay put.
    controller = _with_blind_policies(view, backed_up.controller, lower.batches * batch_size)
    guess = jnp.where(round_index == 0, 0, backed_up.last_vectors)
    evaluated = evaluation.evaluate(view, controller, guess, batch_size, jnp.maximum(lower.batches, 2), accuracy)

    # A bound of NaN fails this test, so is kept, and the solver then reports the problem as invalid.
    is_no_better = evaluated.bound <= lower.best.bound
    best = jax.tree.map(lambda new, old: jnp.where(is_no_better, old, new), evaluated, lower.best)
    evaluated_vectors = backups.best_vector_at(lower.belief_points, evaluated.vectors)
    return lower._replace(
        point_vectors=_keep_better(lower.belief_points, backed_up.point_vectors, evaluated_vectors),
        occupancy=_occupancy(view, evaluated),
        best=best,
    )
