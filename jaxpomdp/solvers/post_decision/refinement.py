"""Choosing which nodes of the relaxed MDP to refine, and refining them.

The choice is heuristic, as is every constant here: any set of refined nodes gives a true bound.
All that the proof asks of this module is that a slot's weights are the decomposition of its own
node's posteriors, which `refine` sees to by writing the two together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics import schedule
from jaxpomdp.numerics.arrays import argmax, contract, dot, indices
from jaxpomdp.numerics.doubling import power_sum
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers.post_decision.bumps import decompose
from jaxpomdp.solvers.post_decision.model import shifts_of
from jaxpomdp.solvers.post_decision.relaxation import (
    CAPACITY,
    GROUP,
    Backup,
    Layout,
    RelaxedMDP,
    discounted_future,
    node_beliefs,
    posteriors_of,
    rows_of_nodes,
)

_NODES_PER_ROUND = 48  # A multiple of GROUP. Fewer would be ranked on fresher occupancies, but take more rounds.
_ROOTS_PER_ROUND = _NODES_PER_ROUND // 8  # Roots get a very high priority, so their share is limited.
_OCCUPANCY_YEARS = 100  # A ranking needs only a rough occupancy.
_COVERAGE_WEIGHT = 0.02  # See `_bump_priorities`.
_MIN_BUMP_MASS = 1e-3  # A bump that is all but cut off does not merit a slot.


class Refined(NamedTuple):
    """A relaxed MDP, and a first guess at its values."""

    relaxed: RelaxedMDP
    values: Float[Array, " row"]


def refine(
    problem: POMDP, relaxed: RelaxedMDP, values: Float[Array, " row"], priority: Float[Array, " node"]
) -> Refined:
    """Give slots to the nodes of highest positive priority, and decompose their posteriors into bumps."""
    layout = Layout.of(problem)
    beliefs = node_beliefs(problem, relaxed)
    node_rows = rows_of_nodes(problem, relaxed)

    # The padding is for problems with fewer nodes than a round takes.
    top_priority, chosen = jax.lax.top_k(jnp.pad(priority, (0, _NODES_PER_ROUND)), _NODES_PER_ROUND)
    chosen = jnp.where(top_priority > 0, chosen, chosen[0])  # Copies of the first node fill up the last group.
    count = jnp.minimum((top_priority > 0).sum(dtype=jnp.int32), CAPACITY - relaxed.slots_used)

    # A slot starts from its node's value; a bump has none yet, so takes the mean over its point masses.
    point_mass_values = values[node_rows[: layout.first_root]]
    guesses = jnp.where(node_rows >= 0, values[node_rows], dot(beliefs, point_mass_values))

    slots_used = relaxed.slots_used + -(-count // GROUP) * GROUP
    prunes = schedule.current().prunes
    together = GROUP if prunes else _NODES_PER_ROUND

    def refine_some(turn: Int[Array, ""], refined: Refined) -> Refined:
        rank = turn * together + indices(together)
        nodes = chosen[rank]
        weights = decompose(posteriors_of(problem, beliefs[nodes]), relaxed.bumps, shifts_of(problem).stride)
        weights = weights.reshape(together, *relaxed.weights.shape[1:])
        slot = relaxed.slots_used + rank
        slot = jnp.where(slot < slots_used, slot, CAPACITY)  # Out of range, so dropped.
        extended = refined.relaxed._replace(
            slot_node=refined.relaxed.slot_node.at[slot].set(nodes, mode="drop"),
            weights=refined.relaxed.weights.at[slot].set(weights, mode="drop"),
        )
        return Refined(extended, refined.values.at[layout.plain_rows + slot].set(guesses[nodes], mode="drop"))

    turns = -(-count // GROUP) if prunes else 1
    return jax.lax.fori_loop(0, turns, refine_some, Refined(relaxed._replace(slots_used=slots_used), values))


def priorities(
    problem: POMDP,
    relaxed: RelaxedMDP,
    node_rows: Int[Array, " node"],
    backup: Backup,
    start_q_values: Float[Array, " action"],
) -> Float[Array, " node"]:
    """Rank the nodes by how often the relaxed MDP's greedy policy visits them, or would if they were refined.

    Nodes that are already refined get zero.
    """
    layout = Layout.of(problem)
    best_root_row = node_rows[layout.first_root + argmax(start_q_values)]
    occupancy = _occupancy(problem, relaxed, node_rows, backup, best_root_row)

    # State zero is left out: in a harvest problem it is an empty stock, with little to reveal.
    point_masses = occupancy[node_rows[: layout.first_root]].at[0].set(0)
    root_is_refined = node_rows[layout.first_root : layout.plain_rows] >= layout.plain_rows
    # The bound is taken at a root, so one that contends ranks as if it had all the occupancy.
    roots = jnp.where(_contending_roots(start_q_values, root_is_refined), occupancy.sum(), 0)
    bumps = _bump_priorities(relaxed, backup, occupancy, occupancy[layout.plain_rows :])
    is_refined = node_rows >= layout.plain_rows
    return jnp.where(is_refined, 0, jnp.concatenate([point_masses, roots, bumps.ravel()]))


def _occupancy(
    problem: POMDP, relaxed: RelaxedMDP, node_rows: Int[Array, " node"], backup: Backup, start_row: Int[Array, ""]
) -> Float[Array, " row"]:
    """The discounted time spent in each row under the backup's actions, from μ = start + γ·Pᵀμ."""
    start = jnp.zeros_like(backup.values).at[start_row].set(1)
    transposed = jax.linear_transpose(
        lambda values: discounted_future(problem, relaxed, node_rows, backup, values), start
    )
    return power_sum(lambda occupancy: transposed(occupancy)[0], start, _OCCUPANCY_YEARS)


def _contending_roots(
    start_q_values: Float[Array, " action"], is_refined: Bool[Array, " action"]
) -> Bool[Array, " action"]:
    """The best few roots that still beat every refined one. The bound is a maximum, so no other root can lower it."""
    rank = (start_q_values[None, :] > start_q_values[:, None]).sum(1, where=~is_refined[None, :])
    best_refined = jnp.where(is_refined, start_q_values, -jnp.inf).max()
    return (start_q_values > best_refined) & (rank < _ROOTS_PER_ROUND)


def _bump_priorities(
    relaxed: RelaxedMDP, backup: Backup, occupancy: Float[Array, " row"], slot_occupancy: Float[Array, " slot"]
) -> Float[Array, "level position"]:
    """The sum of three signs that a bump would be visited.

    - Inflow: the mass that refined nodes already send to it.
    - The inflow of the bumps of its level that it overlaps, to which a change of action could move that mass.
    - Coverage: the occupancy of the post-decision states under it. Before the first refinement
      there is no inflow, so this counts in full; after it, only by `_COVERAGE_WEIGHT`.
    """
    bumps = relaxed.bumps
    inflow = dot(slot_occupancy, backup.next_weights).reshape(bumps.shape[:2]) * bumps.sum(2)
    overlap = contract("lcs,lds->lcd", bumps[:, :, 1:], bumps[:, :, 1:])
    nearby_inflow = contract("lcd,ld->lc", overlap, inflow)
    state_occupancy = dot(occupancy, backup.next_belief).at[0].set(0)
    coverage = jnp.where(relaxed.slots_used > 0, _COVERAGE_WEIGHT, 1) * dot(bumps, state_occupancy)
    return jnp.where(bumps.sum(2) > _MIN_BUMP_MASS, inflow + nearby_inflow + coverage, 0)
