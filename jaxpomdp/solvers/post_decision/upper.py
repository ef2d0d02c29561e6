"""The upper bound for one model: solve the relaxed MDP approximately, and certify the result.

`relaxation` shows that W ≤ v*, the fixed point of a monotone backup T with T(v + c) = Tv + γ·c.
Take any values v, and let ρ ≥ 0 be such that Tv ≤ v + ρ at every node that has a value. Then
u = v + ρ/(1 − γ) satisfies

    Tu = Tv + γ·ρ/(1 − γ) ≤ v + ρ + γ·ρ/(1 − γ) = u.

By monotonicity u ≥ Tu ≥ T²u ≥ ... → v*, so W ≤ v + ρ/(1 − γ) at those nodes. The roots are among
them, so without a lag

    V(b₀) ≤ max_a [b₀·R(·, a) + γ·v(root a)] + γ·ρ/(1 − γ).

Nothing is asked of v. How policy iteration finds it, and when that stops, is heuristic: a poor v
only makes ρ large. What matters is that ρ is measured at the same v that the bound uses, and
covers every node. There are three kinds of row:

- **Live rows** hold the value of a point mass, a refined bump or a refined root. ρ is the largest
  residual Tv − v among them.
- **The roots' plain rows.** Successors are made of point masses and bumps, so T never reads a
  root's value. These rows can therefore be set to Tv once v is final, which leaves Tv unchanged
  and their own residual zero. That takes one backup of each, instead of one in every sweep.
- **All other rows** are empty slots, or are superseded by a later row for the same node. They hold
  no node's value, so neither T nor the bound reads them, and their residuals are ignored.

A bump that is not refined has no value to check, since T counts its mass as point masses.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics.arrays import dot, indices
from jaxpomdp.numerics.doubling import solve_discounted
from jaxpomdp.numerics.linear import rounding_allowance
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers.post_decision import refinement
from jaxpomdp.solvers.post_decision.bumps import decompose, make_bumps
from jaxpomdp.solvers.post_decision.model import shifts_of
from jaxpomdp.solvers.post_decision.relaxation import (
    CAPACITY,
    Backup,
    Layout,
    RelaxedMDP,
    action_scores,
    back_up,
    discounted_future,
    node_values,
    rows_of_nodes,
)

_MAX_SWEEPS = 12  # Of policy iteration in one round. Stopping early leaves a larger residual, so a looser bound.


class UpperBound(NamedTuple):
    """The upper bound between rounds."""

    relaxed: RelaxedMDP
    values: Float[Array, " row"]  # v, without its margin.
    backup: Backup  # The last backup of each row, whose actions start the next round's policy iteration.
    priority: Float[Array, " node"]  # For the next round's refinement.
    margin: Float[Array, ""]  # ρ/(1 − γ). It is infinite before the first round.
    start_q_bounds: Float[Array, " action"]  # The bracket above for each first action, plus the margin.


class _PolicyIteration(NamedTuple):
    """Policy iteration on the relaxed MDP, after a sweep."""

    sweeps: Int[Array, ""]
    values: Float[Array, " row"]  # v.
    backup: Backup
    residual: Float[Array, " row"]  # Tv − v in live rows from the second sweep on, and zero in other rows.
    finished: Bool[Array, ""]


def initialise(problem: POMDP, guess: Float[Array, " state"], bump_widths: Float[Array, " level"]) -> UpperBound:
    """No bound yet, and nothing refined. `guess` is for the point masses' values, and need not be a bound.

    All priorities are zero, so the first round refines nothing and solves for the fast informed bound.
    """
    states, actions = problem.reward.shape
    observations = problem.observation.shape[2]
    bumps = make_bumps(bump_widths, states, shifts_of(problem).stride)
    bump_count = bumps.shape[0] * bumps.shape[1]
    values = jnp.pad(guess, (0, actions + CAPACITY))
    return UpperBound(
        relaxed=RelaxedMDP(
            bumps=bumps,
            slot_node=jnp.zeros(CAPACITY, jnp.int32),
            weights=jnp.zeros((CAPACITY, observations, bump_count), jnp.float32),
            slots_used=jnp.int32(0),
        ),
        values=values,
        backup=Backup(
            values=values,
            reward=values,
            next_belief=jnp.zeros((values.size, states), guess.dtype),
            next_weights=jnp.zeros((CAPACITY, bump_count), guess.dtype),
        ),
        priority=jnp.zeros(states + actions + bump_count, guess.dtype),
        margin=jnp.array(jnp.inf, guess.dtype),
        start_q_bounds=jnp.full(actions, jnp.inf, guess.dtype),
    )


def improve(problem: POMDP, upper: UpperBound, accuracy: Float[Array, ""]) -> UpperBound:
    """One round: refine some nodes, solve the new relaxed MDP to about `accuracy`, and bound V(b₀)."""
    layout = Layout.of(problem)
    relaxed, guess = refinement.refine(problem, upper.relaxed, upper.values, upper.priority)
    node_rows = rows_of_nodes(problem, relaxed)

    # Rows that have never been backed up: the point masses in the first round, and later the slots just filled.
    first_new_group = jnp.where(
        jnp.isfinite(upper.margin),
        layout.plain_groups + upper.relaxed.slots_used // layout.group_size,
        layout.root_groups,
    )
    solved = _policy_iteration(problem, relaxed, node_rows, guess, upper.backup, first_new_group, accuracy)
    values = jnp.where(_is_plain_root_row(layout), solved.backup.values, solved.values)

    # ρ is the largest computed residual, plus what rounding may have hidden of it. The proof needs
    # γ·ρ/(1 − γ). The margin is ρ/(1 − γ), and the spare ρ covers the rounding in `start_q_values`.
    effective_horizon = 1 / (1 - problem.discount)
    margin = (jnp.maximum(solved.residual.max(), 0) + _backup_rounding(problem, relaxed, values)) * effective_horizon
    root_values = node_values(problem, relaxed, node_rows, values).roots
    start_q_values = dot(problem.start, problem.reward) + problem.discount * root_values
    return UpperBound(
        relaxed=relaxed,
        values=values,
        backup=solved.backup,
        priority=refinement.priorities(problem, relaxed, node_rows, solved.backup, start_q_values),
        margin=margin,
        start_q_bounds=start_q_values + margin,
    )


def q_bounds(problem: POMDP, upper: UpperBound, beliefs: Float[Array, "belief state"]) -> Float[Array, "belief action"]:
    """Bounds on b·R(·, a) + γ·W(shift_a(b)) for any beliefs, which are decomposed as a node's posteriors are."""
    relaxed = upper.relaxed
    by_state, by_bump = action_scores(problem, relaxed, rows_of_nodes(problem, relaxed), upper.values)
    weights = decompose(beliefs, relaxed.bumps, shifts_of(problem).stride).astype(beliefs.dtype)
    return dot(beliefs, by_state) + dot(weights, by_bump) + beliefs.sum(1, keepdims=True) * upper.margin


def _policy_iteration(
    problem: POMDP,
    relaxed: RelaxedMDP,
    node_rows: Int[Array, " node"],
    guess: Float[Array, " row"],
    previous: Backup,
    first_new_group: Int[Array, ""],
    accuracy: Float[Array, ""],
) -> _PolicyIteration:
    """Find values v, with their residual in every live row and their backup in the roots' plain rows.

    There are three kinds of sweep, in one loop so that the backup is compiled once:

    - The first keeps v, and backs up only the new rows, so that they have actions to evaluate.
    - A *full* sweep evaluates the current actions to get a new v, and backs up all point masses and slots in use.
    - The last keeps v, and backs up only the roots' plain rows.

    The last always follows a full sweep. So when the loop ends, every live row and every root has
    been backed up at the final v, as the proof requires. A schedule that does not prune backs up all
    rows in every sweep.
    """
    layout = Layout.of(problem)
    effective_horizon = 1 / (1 - problem.discount)
    is_live = _is_live_row(layout, node_rows)
    end_group = layout.plain_groups + relaxed.slots_used // layout.group_size

    def sweep(state: _PolicyIteration) -> _PolicyIteration:
        target_residual = accuracy / effective_horizon
        converged = state.residual.max() <= target_residual + _backup_rounding(problem, relaxed, state.values)
        past_first = state.sweeps > 0
        follows_full_sweep = state.sweeps >= 2
        is_last = follows_full_sweep & (converged | (state.sweeps >= _MAX_SWEEPS))

        # With an infinite tolerance, the guess comes back unchanged. A full sweep's
        # evaluation gets a quarter of the target, leaving the rest for actions that are not quite greedy.
        values = solve_discounted(
            lambda values: discounted_future(problem, relaxed, node_rows, state.backup, values),
            state.backup.reward,
            state.values,
            tolerance=jnp.where(past_first & ~is_last, target_residual / 4, jnp.inf),
        )
        root_range = jnp.array([0, layout.root_groups], jnp.int32)
        other_range = jnp.stack([jnp.where(past_first, layout.root_groups, first_new_group), end_group])
        group_range = jnp.where(is_last, root_range, other_range)
        backup = back_up(problem, relaxed, node_rows, values, state.backup, group_range)
        residual = jnp.where(is_live, backup.values - values, 0)
        return _PolicyIteration(state.sweeps + 1, values, backup, residual, finished=is_last)

    start = _PolicyIteration(jnp.int32(0), guess, previous, jnp.zeros_like(guess), finished=jnp.bool_(False))
    return jax.lax.while_loop(lambda state: ~state.finished, sweep, start)


def _is_plain_root_row(layout: Layout) -> Bool[Array, " row"]:
    row = indices(layout.plain_rows + CAPACITY)
    return (row >= layout.first_root) & (row < layout.plain_rows)


def _is_live_row(layout: Layout, node_rows: Int[Array, " node"]) -> Bool[Array, " row"]:
    """The rows that hold some node's value, other than the roots' plain rows."""
    rows_in_force = jnp.where(node_rows >= 0, node_rows, node_rows[0])  # Nodes without a row repeat node 0's.
    holds_value = jnp.zeros(layout.plain_rows + CAPACITY, bool).at[rows_in_force].set(True)
    return holds_value & ~_is_plain_root_row(layout)


def _backup_rounding(problem: POMDP, relaxed: RelaxedMDP, values: Float[Array, " row"]) -> Float[Array, ""]:
    """The allowance for rounding in one backup, which sums rewards and values over states, bumps and observations.

    It also stands for the rounding in the nodes' beliefs and posteriors, to which the bumps were
    fitted as computed. A relative error in a posterior changes the backup by at most that share of
    the largest reward plus value.
    """
    _, states, observations = problem.observation.shape
    terms = states + observations + relaxed.weights.shape[2]
    return rounding_allowance(jnp.abs(values).max() + jnp.abs(problem.reward).max(), terms)
