"""The long-run average reward, or gain, by relative value iteration.

For any relative values h with residual d = Th − h, the optimal gain from every state, and the greedy policy's,
lie between min d and max d (Odoni's bounds, derived in `_certify`). So any way of finding h is safe, and the
constants here affect only how soon the bounds close, and the status. A step tries three ways in turn:

1. Anderson acceleration, which needs about a third of the plain method's sweeps.
2. Where that stops gaining, half steps h + d/2. They are value iteration on a chain that stays put half of the
   time, so has no period. Under them d converges to each state's optimal gain on any chain.
3. If d has converged to a vector that is not constant, extrapolation until the greedy action changes.

Adding a constant to h changes neither d nor the policy, so each move has its mean taken out, to keep h small.
The notation is in `__init__`.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics.arrays import dot
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.linear import rounding_allowance
from jaxpomdp.numerics.loops import repeat_while
from jaxpomdp.problems.models import MDP
from jaxpomdp.solvers import stopping
from jaxpomdp.solvers.dynamic import greedy, mask_forbidden, tie_width
from jaxpomdp.solvers.stopping import Convergence, Limits

_HISTORY = 12  # Past sweeps that an accelerated one combines. Each costs two vectors of memory.
_SWEEPS_PER_STEP = 100  # The most of each kind. The clock is read, and the history cleared, between steps.
_PATIENCE = 16  # Accelerated sweeps in a row that may fail to narrow the bounds.
_RIDGE_EPSILONS = 100  # Keeps Anderson's system solvable when past moves are parallel, or slots are empty.
_DEFAULT_RTOL = 1e-10
_MULTICHAIN_ALLOWANCES = 1e3  # States' gains count as different if they span this many allowances.


class Iterate(NamedTuple):
    """What one step hands to the next."""

    values: Float[Array, " state"]
    residual: Float[Array, " state"]
    policy: Int[Array, " state"]


class _Candidate(NamedTuple):
    """Relative values h, with their residual d = Th − h."""

    values: Float[Array, " state"]
    residual: Float[Array, " state"]

    @classmethod
    def sweep(cls, mdp: MDP, values: Float[Array, " state"]) -> Self:
        """Find the residual of these values."""
        return cls(values, _q_values(mdp, values).max(1) - values)

    def where(self, condition: Bool[Array, ""], otherwise: Self) -> Self:
        """This candidate if the condition holds, and the other if not."""
        return jax.tree.map(lambda first, second: jnp.where(condition, first, second), self, otherwise)


def _q_values(mdp: MDP, values: Float[Array, " next_state"]) -> Float[Array, "state action"]:
    """Q(s, a) = r(s, a) + (P_a·h)(s), or −∞ where the action is not allowed."""
    return mask_forbidden(mdp, mdp.reward + mdp.transition.expect(values))


def _allowance(mdp: MDP, candidate: _Candidate) -> Float[Array, ""]:
    """ρ + τ. Neither h nor Th = h + d is larger than max |h| + max |d|."""
    magnitude = jnp.abs(candidate.values).max() + jnp.abs(candidate.residual).max()
    return rounding_allowance(magnitude, mdp.transition.terms) + tie_width(magnitude)


def _gap(mdp: MDP, candidate: _Candidate) -> Float[Array, ""]:
    """The distance between the bounds that the candidate would give."""
    return jnp.ptp(candidate.residual) + 2 * _allowance(mdp, candidate)


def _target_gap(mdp: MDP, limits: Limits, candidate: _Candidate) -> Float[Array, ""]:
    """The gap to aim for. The default is never below twice the least gap, which is two allowances."""
    gain_magnitude = jnp.abs(candidate.residual).max()
    asked = jnp.maximum(limits.tolerance, limits.rtol * gain_magnitude)
    default = jnp.maximum(_DEFAULT_RTOL * gain_magnitude, 4 * _allowance(mdp, candidate))
    return jnp.where(limits.has_tolerance, asked, default)


def _needs_sweeps(mdp: MDP, limits: Limits, candidate: _Candidate) -> Bool[Array, ""]:
    """Whether the gap is above its target, and span d is more than rounding.

    This aims 1% under the target, since the sweep that certifies computes d again.
    """
    allowance = _allowance(mdp, candidate)
    target_span = 0.99 * _target_gap(mdp, limits, candidate) - 2 * allowance
    return jnp.ptp(candidate.residual) > jnp.maximum(target_span, allowance)


@jax.custom_batching.custom_vmap
def _for_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Under `vmap`, whether it holds for any member. A loop on this need not copy its whole state each turn."""
    return flag


_for_any_member.def_vmap(lambda size, batched, flag: (_for_any_member(flag.any()), False))


class _Anderson(NamedTuple):
    """The state of Anderson acceleration. The history is a ring, whose unused slots hold zeros."""

    sweeps: Int[Array, ""]
    sweeps_since_best: Int[Array, ""]
    values: Float[Array, " state"]  # To be swept next.
    moves: Float[Array, "slot state"]  # Recent residuals, less their means.
    images: Float[Array, "slot state"]  # Where a plain sweep would have led: the values plus their move.
    gram: Float[Array, "slot slot"]  # The moves' inner products.
    best: _Candidate  # The one with the narrowest gap so far.


def _mixing_weights(gram: Float[Array, "slot slot"]) -> Float[Array, " slot"]:
    """The weights w, summing to one, whose combination of past moves is shortest.

    Minimising w·gram·w subject to Σw = 1 gives w ∝ gram⁻¹·1. Moves shrink by orders of magnitude, so the system
    is scaled to a unit diagonal. An unused slot has a scale, and so a weight, of zero.
    """
    scale = jnp.where(jnp.diag(gram) > 0, jax.lax.rsqrt(jnp.diag(gram)), 0)
    ridge = _RIDGE_EPSILONS * jnp.finfo(scale.dtype).eps * jnp.eye(_HISTORY, dtype=scale.dtype)
    weights = scale * jnp.linalg.solve(gram * jnp.outer(scale, scale) + ridge, scale)
    return weights / weights.sum()


def _accelerate(
    mdp: MDP, limits: Limits, start: _Candidate, max_sweeps: Int[Array, ""]
) -> tuple[_Candidate, Int[Array, ""]]:
    """Anderson acceleration: the candidate with the narrowest gap, and the number of sweeps used."""

    def sweep(search: _Anderson) -> _Anderson:
        candidate = _Candidate.sweep(mdp, search.values)
        move = candidate.residual - candidate.residual.mean()
        slot = search.sweeps % _HISTORY
        moves = search.moves.at[slot].set(move)
        images = search.images.at[slot].set(search.values + move)
        inner_products = dot(moves, move)
        gram = search.gram.at[slot].set(inner_products).at[:, slot].set(inner_products)
        next_values = dot(_mixing_weights(gram), images)
        # Gaps are compared, not spans: huge values could widen the allowance by more than they narrow the span.
        improved = _gap(mdp, candidate) < _gap(mdp, search.best)
        best = candidate.where(improved, search.best)
        sweeps_since_best = jnp.where(improved, 0, search.sweeps_since_best + 1)
        return _Anderson(search.sweeps + 1, sweeps_since_best, next_values, moves, images, gram, best)

    def unfinished(search: _Anderson) -> Array:
        may_go_on = (search.sweeps < max_sweeps) & (search.sweeps_since_best < _PATIENCE)
        return _for_any_member(may_go_on & _needs_sweeps(mdp, limits, search.best))

    empty = jnp.zeros((_HISTORY, start.values.size), start.values.dtype)
    first = _Anderson(
        sweeps=jnp.int32(0),
        sweeps_since_best=jnp.int32(0),
        values=start.values,
        moves=empty,
        images=empty,
        gram=dot(empty, empty.T),
        best=start,
    )
    search = repeat_while(unfinished, sweep, first)
    return search.best, search.sweeps


class _HalfSteps(NamedTuple):
    """Where half steps have led, and how many were taken."""

    candidate: _Candidate
    sweeps: Int[Array, ""]


def _half_steps(mdp: MDP, limits: Limits, start: _Candidate, max_sweeps: Int[Array, ""]) -> _HalfSteps:
    """Repeat h ← h + d/2."""

    def unfinished(loop: _HalfSteps) -> Array:
        return (loop.sweeps < max_sweeps) & _needs_sweeps(mdp, limits, loop.candidate)

    def sweep(loop: _HalfSteps) -> _HalfSteps:
        values, residual = loop.candidate
        return _HalfSteps(_Candidate.sweep(mdp, values + (residual - residual.mean()) / 2), loop.sweeps + 1)

    return repeat_while(unfinished, sweep, _HalfSteps(start, jnp.int32(0)))


class _Extrapolation(NamedTuple):
    """The values to certify, and what extrapolating them showed."""

    values: Float[Array, " state"]
    multichain: Bool[Array, ""]  # Whether the gain was found to depend on the state.
    pending: Bool[Array, ""]  # Whether the extrapolation has yet to be made.


def _extrapolate(mdp: MDP, candidate: _Candidate, wanted: Bool[Array, ""]) -> _Extrapolation:
    """If it is `wanted` and the residual has converged, skip the sweeps until the greedy action changes.

    Moving to h + k·d changes Q(s, a) − h(s) by k·drift(s, a), where drift = P_a·d − d. If every greedy action
    has no drift, d stays as it is, and k sweeps make just that move. An action that is `shortfall` below the
    best, and drifts upwards, catches up after shortfall/drift sweeps; so skip to the first that does.

    If none drifts upwards, then max_a P_a·d = d and Th = h + d, with the same actions attaining both. Those are
    the multichain optimality equations, so d is each state's optimal gain.
    """
    values, residual = candidate
    allowance = _allowance(mdp, candidate)

    def extrapolate(_: _Extrapolation) -> _Extrapolation:
        q_values = _q_values(mdp, values)
        drift = mdp.transition.expect(residual) - residual[:, None]
        shortfall = q_values.max(1, keepdims=True) - q_values
        greedy_drift = jnp.take_along_axis(drift, shortfall.argmin(1)[:, None], 1)
        steady = jnp.abs(greedy_drift).max() <= allowance
        sweeps_to_switch = jnp.where(drift > 2 * allowance, shortfall / drift, jnp.inf).min()
        skipped = jnp.where(steady & (sweeps_to_switch < jnp.inf), sweeps_to_switch, 0)
        moved = values + skipped * (residual - residual.mean())
        never_switches = steady & (sweeps_to_switch == jnp.inf)
        gains_differ = jnp.ptp(residual) > _MULTICHAIN_ALLOWANCES * allowance
        return _Extrapolation(moved, multichain=never_switches & gains_differ, pending=jnp.bool_(False))

    # A loop of at most one turn: unlike a branch, it is skipped under `vmap` too.
    unchanged = _Extrapolation(values, multichain=jnp.bool_(False), pending=wanted)
    return jax.lax.while_loop(lambda loop: loop.pending, extrapolate, unchanged)


def _certify(
    mdp: MDP, limits: Limits, convergence: Convergence, values: Float[Array, " state"], multichain: Bool[Array, ""]
) -> tuple[Iterate, Convergence]:
    """Turn any relative values h into a policy with Odoni's bounds; and decide whether to stop.

    *Upper bound.* Every allowed action has r(s, a) + (P_a·h)(s) ≤ (Th)(s) = h(s) + d(s). So in year t of any run,
    under any policy, E r_t ≤ max d + E h(s_t) − E h(s_{t+1}). Over n years the terms in h cancel but for the
    first and last, and the total is at most n·max d + span h. Dividing by n, the gain is at most max d.

    *Lower bound.* The policy π is within τ of the best action, so r(s, π(s)) + (P_π·h)(s) ≥ h(s) + d(s) − τ.
    The same sum is at least n·(min d − τ) − span h, so the gain of π is at least min d − τ.

    Neither needs the states to communicate, so both hold from every state. Rounding moves a computed residual by
    at most ρ, and there is no effective horizon to multiply that, so each bound is widened by ρ + τ.
    """
    backed_up, policy = greedy(_q_values(mdp, values))
    residual = backed_up - values
    candidate = _Candidate(values, residual)
    allowance = _allowance(mdp, candidate)
    lower = residual.min() - allowance
    upper = residual.max() + allowance

    converged = upper - lower <= _target_gap(mdp, limits, candidate)
    stalled = jnp.ptp(residual) <= allowance
    convergence = stopping.update_convergence(limits, convergence, lower, upper, converged, stalled)
    code = jnp.where(multichain & ~converged, stopping.MULTICHAIN, convergence.code)
    return Iterate(values, residual, policy), convergence._replace(code=code.astype(jnp.int32))


@jit()
def initialise(mdp: MDP) -> tuple[Iterate, Convergence]:
    """Start from values of zero, whose residual is each state's best reward. The discount plays no part."""
    reward = mask_forbidden(mdp, mdp.reward)
    values = jnp.zeros_like(reward[:, 0])
    residual, policy = greedy(reward)
    return Iterate(values, residual, policy), stopping.initial_convergence(mdp, discounted_forever=False)


def step(mdp: MDP, limits: Limits, iterate: Iterate, convergence: Convergence) -> tuple[Iterate, Convergence]:
    """Accelerated sweeps; half steps and extrapolation if those gained little; then the sweep that certifies."""
    sweeps_left = limits.max_iterations - convergence.iterations - 1  # One is kept for `_certify`.
    start = _Candidate(iterate.values, iterate.residual)
    accelerated, accelerated_sweeps = _accelerate(mdp, limits, start, jnp.minimum(sweeps_left, _SWEEPS_PER_STEP))

    # Narrowing the span by under 1% is not worth undoing the convergence of earlier half steps for.
    narrowed = jnp.ptp(accelerated.residual) < 0.99 * jnp.ptp(start.residual)
    candidate = accelerated.where(narrowed | ~_needs_sweeps(mdp, limits, accelerated), start)

    # Acceleration is left to itself for as long as each step narrows the span tenfold.
    is_slow = jnp.ptp(candidate.residual) > jnp.ptp(start.residual) / 10
    max_half_steps = jnp.where(is_slow, jnp.minimum(sweeps_left - accelerated_sweeps, _SWEEPS_PER_STEP), 0)
    candidate, half_steps = _half_steps(mdp, limits, candidate, max_half_steps)
    extrapolated = _extrapolate(mdp, candidate, wanted=is_slow & _needs_sweeps(mdp, limits, candidate))

    convergence = convergence._replace(iterations=convergence.iterations + accelerated_sweeps + half_steps)
    return _certify(mdp, limits, convergence, extrapolated.values, extrapolated.multichain)
