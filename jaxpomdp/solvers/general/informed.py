"""Upper bounds on the action values at the corners, from a manager who is told the state after a delay.

Call q a *corner bound* if q(s, a) ≥ Q*(δ_s, a) for every s and a. A belief is a sum of corners, b = Σ_s b(s)·δ_s, so
by subadditivity a corner bound also bounds every other belief:

    Q*(b, a) ≤ Σ_s b(s)·q(s, a).                                                    (1)

The three bounds here are successively tighter and dearer, and each starts from the one before:

- QMDP: the manager sees the state.
- The fast informed bound (Hauskrecht, 2000): the manager is told last year's state.
- The tighter informed bound (Krale, Koops, Junges, Simão and Jansen, 2025): the state of two years ago.

Each returns a true bound after any number of sweeps, so all limits on work and tests of convergence are heuristics.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics.arrays import contract, indices
from jaxpomdp.numerics.loops import for_each, repeat_while
from jaxpomdp.solvers.general.views import SingleBlock, View, dot_by_edge

CornerBound = Float[Array, "block state action"]
TighterBound = Float[Array, "action edge state next_action"]  # U in `tighter_informed_bound`.

# Tuned limits, which trade the time of one call against how far it gets. Work is counted in multiplications.
_WORK_PER_CALL = 5e9  # Unless a single sweep needs more.
_MOST_SWEEPS = 5000
_MOST_QMDP_SWEEPS = 2000
_DEAREST_TIGHTER_SWEEP = 2.5e9  # Beyond this, the tighter informed bound is skipped.

# Rough figures for the estimates of work.
_FAST_OVERHEAD, _TIGHTER_OVERHEAD = 30, 100  # What a sum costs beyond its terms.
_TERMS_WITH_BLOCKS = 30  # In one expectation.


def _affordable_sweeps(work_per_sweep: float) -> int:
    return int(min(max(_WORK_PER_CALL / work_per_sweep, 1), _MOST_SWEEPS))


def _fast_sweep_work(view: View) -> int:
    _, states, actions, edges = view.sizes
    terms = view.problem.transition.terms if isinstance(view, SingleBlock) else _TERMS_WITH_BLOCKS
    return actions**2 * edges * states * (terms + _FAST_OVERHEAD)


def _tighter_sweep_work(view: View) -> float:
    _, states, actions, edges = view.sizes
    return float(actions) ** 3 * edges * view.slots * states * (states + _TIGHTER_OVERHEAD)


def can_afford_tighter_bound(view: View) -> bool:
    """Heuristic: whether a sweep of the tighter informed bound is cheap enough."""
    return _tighter_sweep_work(view) <= _DEAREST_TIGHTER_SWEEP


def fast_informed_sweep(view: View, q_values: CornerBound) -> CornerBound:
    """One sweep of the fast informed bound, without an allowance for rounding.

    Take the Bellman equation at δ_s, and bound each posterior by (1). If q is a corner bound, then

        Q*(δ_s, a) ≤ R(s, a) + γ Σ_e max_a' Σ_s' τ(δ_s, a, e)(s')·q(s', a'),

    so the right side is one too.
    """

    def next_value(action: Array) -> Float[Array, "block state"]:
        return view.sum_over_edges(view.expect_by_edge(q_values, action).max(2), action)

    _, states, actions, edges = view.sizes
    next_values = for_each(next_value, indices(actions), elements=edges * states * actions)
    return view.reward + view.discount * jnp.moveaxis(next_values, 0, 2)


def _qmdp_sweep(view: View, q_values: CornerBound) -> CornerBound:
    """One sweep of QMDP, without an allowance for rounding.

    Moving the maximum of the fast informed sweep inside the sum over s' can only raise it, and the posteriors add up
    to T(a, s, ·). So this too turns a corner bound into a corner bound:

        Q*(δ_s, a) ≤ R(s, a) + γ Σ_s' T(a, s, s')·max_a' q(s', a').
    """
    return view.reward + view.discount * view.expect(q_values.max(2))


class _ValueIteration(NamedTuple):
    """The state of `_iterate_to_fixed_point`."""

    sweeps: Int[Array, ""]
    q_values: Float[Array, "block state action"]  # Not yet allowing for rounding.
    largest_rise: Float[Array, ""]  # In the last sweep. It is negative if every value fell.
    unconverged: Bool[Array, ""]


def _iterate_to_fixed_point(
    view: View, sweep: Callable[[Array], Array], bound: CornerBound, most_sweeps: int, accuracy: Float[Array, ""]
) -> tuple[CornerBound, Bool[Array, ""]]:
    """Tighten a corner bound by value iteration with either sweep above, and say whether that has converged.

    A sweep H is monotone, and H(q + c) = Hq + γc for a constant c. So it is a contraction, with one fixed point q∞.
    Sweeps from any corner bound remain corner bounds and converge to q∞, so q∞ is a corner bound.

    Let the last sweep take any q to q', which is Hq to within η, and let ρ = max(q' − q). Then

        Hq' ≤ H(q + ρ) = Hq + γρ ≤ q' + γρ + η.

    Each further sweep adds at most γ times what the one before could, and the sum of that series gives

        q∞ ≤ q' + (γρ + η)/(1 − γ).                                                 (2)

    So the right side is a corner bound, whatever rounding did in earlier sweeps. If γρ + η < 0, it is below q'.
    """
    tail_weight = view.discount / (1 - view.discount)  # γ + γ² + ...
    valid = view.valid[..., None]

    def unfinished(iteration: _ValueIteration) -> Array:
        return (iteration.sweeps < most_sweeps) & iteration.unconverged

    def step(iteration: _ValueIteration) -> _ValueIteration:
        swept = sweep(iteration.q_values)
        change = swept - iteration.q_values
        largest_rise = jnp.where(valid, change, -jnp.inf).max()
        largest_fall = jnp.where(valid, -change, -jnp.inf).max()
        # Heuristic. With its mirror image from below, (2) confines q∞ to an interval of this width. Stop once that is
        # within the accuracy, or within what rounding alone could cause.
        width = (largest_rise + largest_fall) * tail_weight
        unconverged = width > accuracy + 4 * view.allowance(swept) * tail_weight
        return _ValueIteration(iteration.sweeps + 1, swept, largest_rise, unconverged)

    initial = _ValueIteration(jnp.int32(0), bound, jnp.zeros_like(tail_weight), jnp.bool_(True))
    final = repeat_while(unfinished, step, initial)

    # Apply (2). The smaller of two upper bounds is an upper bound.
    shift = final.largest_rise * tail_weight + view.allowance(final.q_values) / (1 - view.discount)
    return jnp.where(valid, jnp.minimum(bound, final.q_values + shift), 0), ~final.unconverged


def qmdp_bound(view: View, accuracy: Float[Array, ""]) -> CornerBound:
    """The first corner bound: the action values of the fully observed MDP."""
    # No policy earns more than the largest reward in every year.
    trivial_bound = jnp.full_like(view.reward, view.reward.max() / (1 - view.discount))
    trivial_bound = trivial_bound + view.allowance(trivial_bound)
    bound, _ = _iterate_to_fixed_point(view, lambda q: _qmdp_sweep(view, q), trivial_bound, _MOST_QMDP_SWEEPS, accuracy)
    return bound


def fast_informed_bound(view: View, bound: CornerBound, accuracy: Array) -> tuple[CornerBound, Bool[Array, ""]]:
    """Tighten a corner bound towards the fast informed bound, and say whether that has converged."""
    most_sweeps = _affordable_sweeps(_fast_sweep_work(view))
    return _iterate_to_fixed_point(view, lambda q: fast_informed_sweep(view, q), bound, most_sweeps, accuracy)


def calls_to_converge(view: View) -> Float[Array, ""]:
    """How many calls of `fast_informed_bound` have sweeps enough to shrink any error to the level of rounding.

    Each call starts again from the least of two bounds, which sweeps may raise. So it may never report convergence.
    """
    sweeps = -jnp.log(jnp.finfo(view.reward.dtype).eps) / (1 - view.discount)
    return sweeps / _affordable_sweeps(_fast_sweep_work(view))


class _TighterIteration(NamedTuple):
    """The state of the sweeps in `tighter_informed_bound`."""

    sweeps: Int[Array, ""]
    bound: TighterBound
    largest_fall: Float[Array, ""]  # In the last sweep, summed over the edges of one state and action.


def tighter_informed_bound(
    view: View, corner_bound: CornerBound, bound: TighterBound, accuracy: Float[Array, ""]
) -> tuple[CornerBound, TighterBound]:
    """Tighten the bounds U on the posteriors of the corners, and through them the corner bound q.

    Write m = τ(δ_s, a, e) for such a posterior, and |m| for its probability. The invariant is

        U(a, e, s, a') ≥ Q*(m, a').

    It holds for U = ∞, which is what the first call is given, and by (1) for

        Σ_s' m(s')·q(s', a').                                                       (3)

    Since τ is linear, the posteriors of m are sums of those of corners: τ(m, a', e') = Σ_s' m(s')·τ(δ_s', a', e').
    The Bellman equation at m and subadditivity then show that it also holds for

        Σ_s' m(s')·R(s', a') + γ Σ_e' max_a'' Σ_s' m(s')·U(a', e', s', a'').        (4)

    U is only ever replaced by its minimum with (3) or (4). Both are averages scaled by |m|, and so is their rounding
    error, for which each is raised by |m|·η. Finally, the Bellman equation at δ_s gives a new corner bound:

        Q*(δ_s, a) ≤ R(s, a) + γ Σ_e max_a' U(a, e, s, a') + η.                     (5)
    """
    blocks, states, actions, edges = view.sizes
    corners = jnp.broadcast_to(jnp.eye(states, dtype=corner_bound.dtype), (blocks, states, states))
    all_actions = indices(actions)
    posteriors = for_each(lambda a: view.posteriors(corners, a), all_actions)  # m, by action, edge, s and s'.
    allowance = view.allowance(corner_bound)

    def expect_with_allowance(values: Float[Array, "block state next_action"]) -> TighterBound:
        """Σ_s' m(s')·values(s', a') + |m|·η."""

        def for_action(action: Array) -> Array:
            expected = dot_by_edge(posteriors[action], view.at_target(values, action))
            return expected + allowance * posteriors[action].sum(2, keepdims=True)

        return for_each(for_action, all_actions)

    expected_reward = expect_with_allowance(view.reward)

    def sweep(iteration: _TighterIteration) -> _TighterIteration:
        """Apply (4)."""
        by_source = iteration.bound[all_actions[None, :, None], view.out_edges]  # U, by block, a', e', s' and a''.

        def next_value(action: Array) -> Float[Array, "edge state next_action"]:
            rows = posteriors[action]
            next_bound = view.at_target(by_source, action)
            rows = rows.reshape(len(next_bound), -1, states)  # With a single block, all edges share one product.
            # The letters are e: edge, s: s, t: s', b: a', f: e', c: a''.
            products = contract("est,ebftc->ecfbs", rows, next_bound)
            return products.max(1).sum(1).mT.reshape(-1, states, actions)

        next_values = for_each(next_value, all_actions, elements=edges * view.slots * actions**2 * states)
        swept = jnp.minimum(iteration.bound, expected_reward + view.discount * next_values)
        largest_fall = jax.vmap(view.sum_over_edges)((iteration.bound - swept).max(3), all_actions).max()
        return _TighterIteration(iteration.sweeps + 1, swept, largest_fall)

    def unfinished(iteration: _TighterIteration) -> Array:
        affordable = iteration.sweeps < _affordable_sweeps(_tighter_sweep_work(view))
        return affordable & (iteration.largest_fall > accuracy * (1 - view.discount))

    bound = jnp.minimum(bound, expect_with_allowance(corner_bound))  # (3)
    initial = _TighterIteration(jnp.int32(0), bound, jnp.full_like(allowance, jnp.inf))
    bound = repeat_while(unfinished, sweep, initial).bound

    next_values = jnp.moveaxis(jax.vmap(view.sum_over_edges)(bound.max(3), all_actions), 0, 2)
    return jnp.minimum(corner_bound, view.reward + view.discount * next_values + allowance), bound  # (5)
