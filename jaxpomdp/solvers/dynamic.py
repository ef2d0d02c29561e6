"""Dynamic programming for discounted MDPs: value iteration and policy iteration.

Value and policy iteration differ only in how they find their next values. `_certify` then bounds the error of
any values from one backup, so no bound rests on the accuracy of a linear solve. The notation is in `__init__`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics.arrays import dot, first_true, indices
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.linear import rounding_allowance
from jaxpomdp.problems import chains
from jaxpomdp.problems.models import MDP
from jaxpomdp.problems.two_stage import PostDecision
from jaxpomdp.solvers import first_bounds, stopping
from jaxpomdp.solvers.stopping import Convergence, Limits

_FEW_STATES = 128  # Below this, a factorisation is too quick to be worth shrinking.
# τ, in units of the machine epsilon times the largest value. A wider τ keeps rounding from picking among equal
# actions, but adds to the error, which float32 can ill afford. The bounds hold for any τ.
_TIE_EPSILONS_FLOAT64 = 32
_TIE_EPSILONS_FLOAT32 = 4
# In units of τ. The greedy action may be τ short of the best, so a margin above 1 makes it a real improvement.
_IMPROVEMENT_MARGIN = 1.25
# Policy iteration gives up on values that do not rise only after this many steps. It cannot affect the bounds.
_TRUSTED_STEPS = 50


class Answer(NamedTuple):
    """In every state, `values` and the value of `policy` are both within `error` of the optimum."""

    values: Float[Array, "*year state"]
    policy: Int[Array, "*year state"]
    error: Float[Array, ""]


class Iterate(NamedTuple):
    """What one step of value or policy iteration hands to the next."""

    answer: Answer
    incumbent: Int[Array, " state"]  # The policy that policy iteration evaluates next.


def mask_forbidden(mdp: MDP, q_values: Float[Array, "state action"]) -> Float[Array, "state action"]:
    """Put −∞ where the action is not allowed."""
    return q_values if mdp.allowed is None else jnp.where(mdp.allowed, q_values, -jnp.inf)


def q_values_of(mdp: MDP, values: Float[Array, " next_state"]) -> Float[Array, "state action"]:
    """Q(s, a) = r(s, a) + γ·(P_a·v)(s), or −∞ where the action is not allowed."""
    return mask_forbidden(mdp, mdp.reward + mdp.discount * mdp.transition.expect(values))


def tie_width(values: Float[Array, "..."]) -> Float[Array, ""]:
    """τ: Q-values of this size that differ by less are tied, since rounding cannot tell them apart."""
    epsilons = _TIE_EPSILONS_FLOAT64 if values.dtype == jnp.float64 else _TIE_EPSILONS_FLOAT32
    return epsilons * jnp.finfo(values.dtype).eps * jnp.abs(values).max()


def greedy(q_values: Float[Array, "state action"]) -> tuple[Float[Array, " state"], Int[Array, " state"]]:
    """Each state's highest Q-value, and the lowest action that is within τ of it."""
    best = q_values.max(1)
    return best, first_true(q_values >= (best - tie_width(best))[:, None])


def at_policy(by_action: Float[Array, "state action"], policy: Int[Array, " state"]) -> Float[Array, " state"]:
    """Each state's entry for the action that the policy takes there."""
    return by_action[indices(policy.size), policy]


def _solve_chain(discounted_chain: Float[Array, "row column"], rewards: Float[Array, " row"]) -> Float[Array, " row"]:
    """Solve v = rewards + discounted_chain·v by LU factorisation."""
    return jnp.linalg.solve(jnp.eye(rewards.size, dtype=discounted_chain.dtype) - discounted_chain, rewards)


def evaluate_policy(
    mdp: MDP,
    policy: Int[Array, " state"],
    rewards: Float[Array, " state"],
    guess: Float[Array, " state"] | None = None,
) -> Float[Array, " state"]:
    """Solve v = rewards + γ·P_π·v. Without a `guess`, this is linear in `rewards` and differentiable."""
    if not mdp.transition.explicit_chain:
        action_probabilities = jax.nn.one_hot(policy, mdp.reward.shape[1], dtype=rewards.dtype)
        return chains.discounted_values(mdp.transition, action_probabilities, mdp.discount, rewards, guess)

    def over_all_states() -> Array:
        return _solve_chain(mdp.discount * mdp.transition.rows(policy, indices(policy.size)), rewards)

    if guess is None or not isinstance(mdp.transition, PostDecision) or policy.size < _FEW_STATES:
        return over_all_states()

    # With the kernel G and the escapement e(s) that the policy leaves, w = γ·G·v satisfies
    #     v(s) = rewards(s) + w(e(s)),    w = γ·G·rewards + γ·G·w(e(·)).
    # A harvest policy usually leaves only escapements in the grid's lower half. Then only that half of w is
    # needed, and its factorisation takes an eighth of the arithmetic.
    escapement = mdp.transition.post_state(policy, indices(policy.size))
    half = policy.size // 2
    discounted_kernel = mdp.discount * mdp.transition.kernel[:half]

    def over_low_escapements() -> Array:
        escapement_chain = jax.ops.segment_sum(discounted_kernel.T, escapement, half).T
        return rewards + _solve_chain(escapement_chain, dot(discounted_kernel, rewards))[escapement]

    return jax.lax.cond(escapement.max() < half, over_low_escapements, over_all_states)


def backup_allowance(mdp: MDP, values: Float[Array, " state"], backed_up: Float[Array, " state"]) -> Float[Array, ""]:
    """ρ + τ, for the backup of `values` to `backed_up`.

    A bound on a policy's loss meets rounding twice, in the best action's Q-value and in the policy's. So the
    derivations take each computed Q-value to be within ρ/2 of the exact one. That is a model of how rounding
    errors grow, not their worst case.
    """
    magnitude = jnp.maximum(jnp.abs(values), jnp.abs(backed_up))
    return rounding_allowance(magnitude.max(), mdp.transition.terms) + tie_width(magnitude)


def _certify(
    mdp: MDP,
    limits: Limits,
    convergence: Convergence,
    values: Float[Array, " state"],
    q_values: Float[Array, "state action"],
    cannot_improve: Bool[Array, ""],
) -> tuple[Answer, Convergence]:
    """Turn any values v, with their Q-values, into an answer with MacQueen's bounds; and decide whether to stop.

    *The bounds.* T is monotone, and T(v + c) = Tv + γ·c for a constant c. Applying T to Tv ≤ v + max d gives
    T²v ≤ Tv + γ·max d, and so on: each backup adds at most γ times what the one before could. The backups
    converge to v*, so summing the series, and arguing likewise from below,

        Tv + γ/(1 − γ)·min d  ≤  v*  ≤  Tv + γ/(1 − γ)·max d.                              (1)

    T_π has the same two properties, so for any policy π

        v_π  ≥  T_π v + γ/(1 − γ)·min(T_π v − v).                                          (2)

    A greedy π has T_π v = Tv, so its value lies in the interval (1) too.

    *Ties and rounding.* Let u be the computed Tv, and `low` and `high` be γ/(1 − γ) times the least and the
    greatest of u − v. Then Tv ≤ u + ρ/2; and since π may be τ short of the best, T_π v ≥ u − ρ/2 − τ. A slack c
    enters (1) or (2) once directly and once through the residual, as c + γ/(1 − γ)·c = c/(1 − γ). Hence

        u + low − (ρ/2 + τ)/(1 − γ)  ≤  v_π  ≤  v*  ≤  u + high + (ρ/2)/(1 − γ).

    The error is this interval's width, high − low + (ρ + τ)/(1 − γ). The values returned are the point of
    [u + low, u + high] that is nearest to u, so they lie in the interval too.
    """
    backed_up, policy = greedy(q_values)
    residual = backed_up - values
    effective_horizon = 1 / (1 - mdp.discount)
    low = mdp.discount * effective_horizon * residual.min()
    high = mdp.discount * effective_horizon * residual.max()
    allowance = backup_allowance(mdp, values, backed_up) * effective_horizon
    answer = Answer(backed_up + jnp.clip(0, low, high), policy, error=high - low + allowance)

    at_working_precision = high - low <= allowance
    target = jnp.maximum(limits.tolerance, limits.rtol * jnp.abs(answer.values).max())
    converged = jnp.where(limits.has_tolerance, answer.error <= target, at_working_precision)
    mean = answer.values.mean()
    # Below a quarter of the allowance, further steps could take at most a fifth off the error.
    stalled = cannot_improve | (high - low <= allowance / 4)
    lower, upper = mean - answer.error, mean + answer.error
    return answer, stopping.update_convergence(limits, convergence, lower, upper, converged, stalled)


@jit()
def initialise(mdp: MDP) -> tuple[Iterate, Convergence]:
    """Start from values of zero, and the policy that is best for one year. An invalid problem's values are NaN."""
    convergence = stopping.initial_convergence(mdp)
    zeros = jnp.zeros(len(mdp.reward), mdp.reward.dtype)
    _, policy = greedy(mask_forbidden(mdp, mdp.reward))
    values = jnp.where(convergence.code == stopping.INVALID, jnp.nan, zeros)
    infinite_error = convergence.upper
    return Iterate(Answer(values, policy, infinite_error), incumbent=policy), convergence


def value_step(mdp: MDP, limits: Limits, iterate: Iterate, convergence: Convergence) -> tuple[Iterate, Convergence]:
    """One sweep of value iteration."""
    values = iterate.answer.values
    q_values = q_values_of(mdp, values)
    answer, convergence = _certify(mdp, limits, convergence, values, q_values, cannot_improve=jnp.bool_(False))
    return Iterate(answer, answer.policy), convergence


def policy_step(mdp: MDP, limits: Limits, iterate: Iterate, convergence: Convergence) -> tuple[Iterate, Convergence]:
    """One step of policy iteration. An action is only replaced by a clearly better one, so it cannot cycle."""
    incumbent, last_values = iterate.incumbent, iterate.answer.values
    values = evaluate_policy(mdp, incumbent, at_policy(mdp.reward, incumbent), guess=last_values)
    q_values = q_values_of(mdp, values)
    improvable = q_values.max(1) > at_policy(q_values, incumbent) + _IMPROVEMENT_MARGIN * tie_width(values)
    is_stable = ~improvable.any()
    # Values can only rise, unless rounding is all that is left.
    stopped_rising = (convergence.iterations > _TRUSTED_STEPS) & (values.sum() <= last_values.sum())
    answer, convergence = _certify(mdp, limits, convergence, values, q_values, is_stable | stopped_rising)
    return Iterate(answer, jnp.where(improvable, answer.policy, incumbent)), convergence


@jit()
def first_answer(mdp: MDP, limits: Limits) -> tuple[Iterate, Convergence]:
    """A fraction of a second's value iteration, to have in hand at a deadline. It counts as no iterations."""
    sweeps = first_bounds.brief_sweeps(mdp)
    iterate, start = initialise(mdp)
    iterate, swept = jax.lax.fori_loop(0, sweeps, lambda _, last: value_step(mdp, limits, *last), (iterate, start))
    return iterate, start._replace(lower=swept.lower, upper=swept.upper)
