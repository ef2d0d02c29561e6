"""The relaxed MDP, whose optimal value lies above W, and its Bellman backup T.

Its states, called *nodes*, are post-decision beliefs that each sum to one: the point masses δ_e,
the roots, and the normalised bumps φ_j/|φ_j|. The point masses and the roots always have a value
v. A node is *refined* once its posteriors have been decomposed into bumps, and a bump has a value
only from then on; an empty bump is never refined. Which nodes are refined, and how well, does
not matter to what follows.

**1. W is subadditive.** A fixed policy's value is linear in the belief, and W is the maximum over
policies. So W is convex and homogeneous, W(λ·q) = λ·W(q) for λ ≥ 0, and therefore

    W(Σ_i λ_i·q_i) ≤ Σ_i λ_i·W(q_i)   whenever all λ_i ≥ 0 and q_i ≥ 0.

The right side is what the manager would earn if told which component q_i the state came from.
Bumps tell less than point masses do, which is why they tighten the bound.

**2. Every successor of a node is a non-negative mixture of nodes.** For each observation z, a node
has a decomposition of its posterior, b_z = Σ_j w_j·φ_j + r with w ≥ 0 and r ≥ 0 (see `bumps`). If
the node is not refined, w = 0. Action a shifts the bump j onto another, written j − a, plus mass
at zero. As shift_a is linear, that one decomposition serves every action:

    shift_a(b_z) = Σ_j w_j·φ_{j−a} + r',

where the sum keeps only the j for which j − a is refined. The new remainder r' collects
shift_a(r), the mass that landed on zero, and the shifted bumps that are not refined. Each of
these is non-negative, so r' ≥ 0.

**3. The backup.** In the Bellman equation for W, value each successor by its components:

    (Tv)(node) = Σ_z max_a [b_z·R(·, a) + γ·(Σ_j w_j·|φ_{j−a}|·v(j − a) + Σ_e r'(e)·v(δ_e))].

By 1 and 2, W ≤ TW at every node that has a value. With nothing refined, T on the point masses is
the backup of the fast informed bound (Hauskrecht, 2000). With a lag, W and T both take the
maximum outside the sum over z. With a choice of surveys, both take one more, over those (see
`choice`). All that follows is unchanged.

**4. T is monotone, and a γ-contraction.** Whatever the action, the coefficients of v in the inner
bracket are non-negative and sum to |shift_a(b_z)| = |b_z|, and Σ_z |b_z| = 1. They are transition
probabilities: T is the Bellman operator of an MDP in which a decision is an action for each z. So

    v ≤ v' implies Tv ≤ Tv',   and   T(v + c) = Tv + γ·c for a constant c.

Together these give ‖Tv − Tv'‖ ≤ γ·‖v − v'‖ in the maximum norm, so T has one fixed point v*. Then
W ≤ TW ≤ T²W ≤ ... → v*, so W ≤ v*. `upper` bounds v* in turn.

**5. How T is computed.** Forming r' for every action would be costly. Substituting
r' = shift_a(b_z) − Σ_j w_j·φ_{j−a} turns the inner bracket into

    Σ_e shift_a(b_z)(e)·v(δ_e) + Σ_j w_j·g_{j−a},   where   g_j = |φ_j|·v(j) − Σ_e φ_j(e)·v(δ_e).

This values the whole successor as point masses, and then adds a *correction* g_j for each bump:
the change from valuing it as one node instead. A bump that is not refined has g_j = 0. Corrections
are usually negative, but their sign does not matter. The point masses' values seem to enter with
both signs, yet this is the same T as in 3: their net coefficients are r' ≥ 0.

**Storage.** Compiled arrays have fixed sizes, so values and backups are kept by *row*, not by node:

    nodes:   point masses | roots | bumps, level by level
    rows:    point masses | roots | `CAPACITY` slots for refined nodes

The rows before the slots are *plain*: they back their node up with w = 0. Refining a node gives it
a slot, which supersedes any row that it had. `rows_of_nodes` says which row is in force, and T
reads no other.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics import schedule
from jaxpomdp.numerics.arrays import argmax, dot, indices, normalise
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.two_stage import gather_below
from jaxpomdp.solvers.post_decision import choice
from jaxpomdp.solvers.post_decision.model import likelihoods_of, q_values_of, root_beliefs, transition_of

GROUP = 8  # Slots that are filled together. A schedule that prunes also backs up this many rows in one product.
_LARGE_GROUP = 120  # The rows that any other backs up in one.
CAPACITY = 240  # Slots, a multiple of both. More allow a tighter bound, and take more memory and time.


class Layout(NamedTuple):
    """Where each kind of node lies, and how `back_up` groups the rows: roots, then point masses, then slots."""

    first_root: int  # Among both nodes and rows.
    plain_rows: int  # Also the first bump's node, and the first slot's row.
    group_size: int
    root_groups: int
    plain_groups: int  # Of roots and point masses together.

    @classmethod
    def of(cls, problem: POMDP) -> Self:
        """The layout for a problem of this size."""
        states, actions = problem.reward.shape
        group_size = GROUP if schedule.current().prunes else _LARGE_GROUP
        root_groups = -(-actions // group_size)
        point_mass_groups = -(-states // group_size)
        return cls(states, states + actions, group_size, root_groups, root_groups + point_mass_groups)


class RelaxedMDP(NamedTuple):
    """The bumps and the decompositions which, with the problem, define T."""

    bumps: Float[Array, "level position state"]  # φ.
    slot_node: Int[Array, " slot"]  # The node that each slot refines.
    weights: Float[Array, "slot observation bump"]  # w, for each of that node's posteriors; float32.
    slots_used: Int[Array, ""]  # A multiple of GROUP.


class Backup(NamedTuple):
    """Tv for each row, and the affine map that T becomes when the greedy actions a(z) are held fixed.

    That map is `reward + discounted_future(...)`.
    """

    values: Float[Array, " row"]  # Tv.
    reward: Float[Array, " row"]  # Σ_z b_z·R(·, a(z)).
    next_belief: Float[Array, "row state"]  # Σ_z shift_{a(z)}(b_z), including the mass that bumps take up.
    next_weights: Float[Array, "slot bump"]  # Σ_z w, with each weight moved to its shifted bump.


class NodeValues(NamedTuple):
    """Values v, in the form in which step 5 uses them."""

    point_masses: Float[Array, " state"]
    roots: Float[Array, " action"]
    corrections: Float[Array, " bump"]  # g.


def node_beliefs(problem: POMDP, relaxed: RelaxedMDP) -> Float[Array, "node state"]:
    """Each node's post-decision belief. An empty bump's is all zeros."""
    states = len(problem.start)
    roots = root_beliefs(problem)
    return jnp.concatenate([jnp.eye(states, dtype=roots.dtype), roots, normalise(relaxed.bumps.reshape(-1, states))])


def rows_of_nodes(problem: POMDP, relaxed: RelaxedMDP) -> Int[Array, " node"]:
    """The row that holds each node's value: its last slot, or else its plain row, or else −1."""
    plain_rows = Layout.of(problem).plain_rows
    node = indices(plain_rows + relaxed.weights.shape[2])
    slot = indices(CAPACITY)
    slot_node = jnp.where(slot < relaxed.slots_used, relaxed.slot_node, node.size)  # Out of range, so dropped.
    return jnp.where(node < plain_rows, node, -1).at[slot_node].max(plain_rows + slot, mode="drop")


def node_values(
    problem: POMDP, relaxed: RelaxedMDP, node_rows: Int[Array, " node"], values: Float[Array, " row"]
) -> NodeValues:
    """Read each node's value from its row, and turn the bumps' values into corrections."""
    layout = Layout.of(problem)
    by_node = values[node_rows]
    bumps = relaxed.bumps.reshape(-1, len(problem.start))
    # g_j = |φ_j|·v(j) − Σ_e φ_j(e)·v(δ_e).
    corrections = by_node[layout.plain_rows :] * bumps.sum(1) - dot(bumps, by_node[: layout.first_root])
    return NodeValues(
        point_masses=by_node[: layout.first_root],
        roots=by_node[layout.first_root : layout.plain_rows],
        corrections=jnp.where(node_rows[layout.plain_rows :] >= 0, corrections, 0),  # Zero unless refined.
    )


def posteriors_of(problem: POMDP, beliefs: Float[Array, "belief state"]) -> Float[Array, "posterior state"]:
    """The unnormalised posteriors b_z of post-decision beliefs: all of the first belief's, then the next one's."""
    priors = transition_of(problem).grow(beliefs)
    return (priors[:, None, :] * likelihoods_of(problem)[None]).reshape(-1, beliefs.shape[1])


def discounted_future(
    problem: POMDP, relaxed: RelaxedMDP, node_rows: Int[Array, " node"], backup: Backup, values: Float[Array, " row"]
) -> Float[Array, " row"]:
    """γ·Pv, where P holds the relaxed MDP's transition probabilities under a backup's actions."""
    nodes = node_values(problem, relaxed, node_rows, values)
    as_point_masses = dot(backup.next_belief, nodes.point_masses)
    correction = jnp.pad(dot(backup.next_weights, nodes.corrections), (Layout.of(problem).plain_rows, 0))
    return problem.discount * (as_point_masses + correction)


def action_scores(
    problem: POMDP, relaxed: RelaxedMDP, node_rows: Int[Array, " node"], values: Float[Array, " row"]
) -> tuple[Float[Array, "state action"], Float[Array, "bump action"]]:
    """The two tables with which, by step 5, the action a scores b_z·first[:, a] + w·second[:, a].

    The second holds γ·g_{j−a}. A bump shifted past position 0 reads that empty bump's g, which is zero.
    """
    actions = problem.reward.shape[1]
    nodes = node_values(problem, relaxed, node_rows, values)
    corrections = problem.discount * nodes.corrections.reshape(relaxed.bumps.shape[:2])
    shifted_corrections = jax.vmap(lambda level: gather_below(level, actions, 1))(corrections)
    return q_values_of(problem, nodes.point_masses), shifted_corrections.reshape(-1, actions)


def _choose(
    problem: POMDP, q_values: Float[Array, "posterior action"]
) -> tuple[Int[Array, " posterior"], Float[Array, " posterior"]]:
    """The best action for each posterior of a group, and its Q-value. With a lag, a node's posteriors share one."""
    if not problem.observation_lag:
        return argmax(q_values), q_values.max(1)
    by_node = q_values.reshape(-1, problem.observation.shape[2], q_values.shape[1])
    action = argmax(by_node.sum(1)).repeat(by_node.shape[1])
    return action, q_values[indices(action.size), action]


def back_up(
    problem: POMDP,
    relaxed: RelaxedMDP,
    node_rows: Int[Array, " node"],
    values: Float[Array, " row"],
    previous: Backup,
    group_range: Int[Array, " 2"],
) -> Backup:
    """Apply T to `values` in a half-open range of groups. If the schedule prunes, other rows stay as in `previous`.

    The bound rests on this being T itself, so every action and observation is covered, without
    pruning and in the working precision.
    """
    layout = Layout.of(problem)
    group_size = layout.group_size
    levels, positions, _ = relaxed.bumps.shape
    beliefs = node_beliefs(problem, relaxed)
    state_q_values, shifted_corrections = action_scores(problem, relaxed, node_rows, values)

    plain_rows = _plain_rows_in_groups(layout)  # A plain row has the same number as its node.
    group_rows = jnp.concatenate([plain_rows, layout.plain_rows + indices(CAPACITY)]).reshape(-1, group_size)
    group_nodes = jnp.concatenate([plain_rows, relaxed.slot_node]).reshape(-1, group_size)

    def back_up_group(group: Int[Array, ""], backup: Backup, is_refined: Bool[Array, ""] | bool) -> Backup:
        posteriors = posteriors_of(problem, beliefs[group_nodes[group]])
        first_slot = (group - layout.plain_groups) * group_size

        def group_weights() -> Float[Array, "posterior bump"]:
            return jax.lax.dynamic_slice_in_dim(relaxed.weights, first_slot, group_size).reshape(-1, levels * positions)

        def add_corrections(q_values: Float[Array, "posterior action"]) -> Float[Array, "posterior action"]:
            return q_values + dot(group_weights().astype(q_values.dtype), shifted_corrections)

        q_values = _apply_if(is_refined, add_corrections, dot(posteriors, state_q_values))
        action, best_q_values = _choose(problem, q_values)
        is_made, charge = None, jnp.zeros(group_size, values.dtype)
        if choice.is_menu(problem):
            is_made, charge = choice.best_surveys(problem, best_q_values.reshape(group_size, -1))

        def expected(by_posterior: Float[Array, "posterior ..."]) -> Float[Array, "row ..."]:
            """The sum over the observations of each row's survey."""
            by_row = by_posterior.reshape(group_size, -1, *by_posterior.shape[1:])
            return by_row.sum(1, where=None if is_made is None else jnp.expand_dims(is_made, range(2, by_row.ndim)))

        def store_next_weights(next_weights: Float[Array, "slot bump"]) -> Float[Array, "slot bump"]:
            shifted = _shift_weights(group_weights().astype(next_weights.dtype), action, positions)
            return jax.lax.dynamic_update_slice_in_dim(next_weights, expected(shifted), first_slot, 0)

        rows, successors = group_rows[group], transition_of(problem).to_post_states(posteriors, action)
        return Backup(
            values=backup.values.at[rows].set(expected(best_q_values) - charge),
            reward=backup.reward.at[rows].set(expected((posteriors * problem.reward.T[action]).sum(1)) - charge),
            next_belief=backup.next_belief.at[rows].set(expected(successors)),
            next_weights=_apply_if(is_refined, store_next_weights, backup.next_weights),
        )

    if schedule.current().prunes:
        first_group, end_group = group_range
        return jax.lax.fori_loop(
            first_group,
            end_group,
            lambda group, backup: back_up_group(group, backup, group >= layout.plain_groups),
            previous,
        )
    plain = jax.lax.fori_loop(0, layout.plain_groups, partial(back_up_group, is_refined=False), previous)
    return jax.lax.fori_loop(layout.plain_groups, len(group_rows), partial(back_up_group, is_refined=True), plain)


def _plain_rows_in_groups(layout: Layout) -> Int[np.ndarray, " row"]:
    """The roots' rows and then the point masses', each filled up to whole groups with copies of its last."""
    roots = np.arange(layout.first_root, layout.plain_rows, dtype=np.int32)
    point_masses = np.arange(layout.first_root, dtype=np.int32)
    return np.concatenate(
        [np.pad(rows, (0, -rows.size % layout.group_size), mode="edge") for rows in (roots, point_masses)]
    )


def _shift_weights(
    weights: Float[Array, "posterior bump"], action: Int[Array, " posterior"], positions: int
) -> Float[Array, "posterior bump"]:
    """Move each weight from bump j to j − a. What passes position 0 of its level is on empty bumps, so is dropped.

    The levels stay side by side in one axis, since a TPU would pad a short axis of their own to 128.
    """
    bumps = weights.shape[1]
    position = np.arange(bumps, dtype=np.int32) % positions
    padded = jnp.pad(weights, ((0, 0), (0, positions)))
    shifted = jax.vmap(lambda row, step: jax.lax.dynamic_slice_in_dim(row, step, bumps))(padded, action)
    return jnp.where(position[None, :] + action[:, None] < positions, shifted, 0)


def _apply_if(condition: Bool[Array, ""] | bool, update: Callable[[Array], Array], array: Array) -> Array:
    if isinstance(condition, bool):
        return update(array) if condition else array
    return jax.lax.cond(condition, update, lambda unchanged: unchanged, array)
