"""The fast informed bound (Hauskrecht, 2000), for limits on change and for interpolated escapements.

Bumps need quotas that shift an even grid, and serve a single regime. Without that, the relaxed MDP has point masses
alone: each year the manager is told the model and last year's escapement, but still keeps the limits and the lag. With
v(r, e) for the value of the regime r and the post-decision state e, and r' for the regime that follows,

    (Tv)(r, e) = Σ_z max_a Σ_s G(e, s)·O(s, z)·[R(s, a) + γ·v(r', e(s, a))],

where a is allowed in r. With a lag, the sum over z moves inside the maximum.

W(r, ·) is subadditive in each regime, so the proofs of `relaxation` and `upper` hold as they stand. For any v and any ρ
with Tv ≤ v + ρ, they give W ≤ v + ρ/(1 − γ). T never leaves a model, so each has its own ρ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics.arrays import dot, indices
from jaxpomdp.numerics.linear import rounding_allowance
from jaxpomdp.numerics.loops import repeat
from jaxpomdp.problems.limits import ChangeLimits
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers.post_decision import choice, regimes
from jaxpomdp.solvers.post_decision.model import by_model, likelihoods_of, q_values_of, transition_of

_HORIZONS_PER_ROUND = 2  # Effective horizons of value iteration. Each leaves at most 1/e of the error.
_MAX_SWEEPS = 200  # Limits a round's work when γ is near 1.


class InformedBound(NamedTuple):
    """The bound between rounds."""

    values: Float[Array, "regime state"]  # v, without its margin.
    bound: Float[Array, ""]  # On V(b₀): the least of all rounds so far.

    @property
    def is_full(self) -> Bool[Array, ""]:
        """It has nothing to refine, so never runs out of room."""
        return jnp.bool_(False)


def q_values(problem: POMDP, values: Float[Array, "regime state"]) -> Float[Array, "phase action state"]:
    """R(s, a) + γ·v(r', e(s, a)). If r' remembers a waiver by this year's survey, that is averaged over."""
    limits = problem.change_limits
    if limits is None:
        return q_values_of(problem, values[0]).T[None]
    last_action = regimes.parts(problem, indices(len(values))).last_action
    on_entering = transition_of(problem).after_actions(values, last_action).reshape(*regimes.shape(problem), -1)
    future = jnp.roll(on_entering, -1, axis=0)  # Each phase leads to the next.
    if limits.waiver is None or future.shape[1] == 1:
        return problem.reward.T[None] + problem.discount * future[:, 0]
    waived = dot(limits.waiver.astype(values.dtype), likelihoods_of(problem))[None, None, :]
    return problem.reward.T[None] + problem.discount * ((1 - waived) * future[:, 0] + waived * future[:, 1])


def _range_maxima(
    values: Float[Array, "action *batch state"], lowest: Int[Array, " range"], highest: Int[Array, " range"]
) -> Float[Array, "range *batch state"]:
    """The largest value in each range of actions. Two runs of 2ᵏ actions cover it, for the largest k that fits."""
    runs = [values]  # runs[k][a] is the largest of the 2ᵏ values from a on.
    while 2 ** len(runs) <= len(values):
        runs.append(jnp.maximum(runs[-1], jnp.roll(runs[-1], -(2 ** (len(runs) - 1)), axis=0)))
    level = 31 - jax.lax.clz(highest - lowest + 1)
    table = jnp.stack(runs)
    return jnp.maximum(table[level, lowest], table[level, highest + 1 - (1 << level)])


def _best_allowed(
    limits: ChangeLimits | None, by_action: Float[Array, "action *batch state"], waived: bool
) -> Float[Array, "last_action *batch state"]:
    """The maximum over the actions that may follow each last one, in a year when one is due."""
    if limits is None:
        return by_action.max(0, keepdims=True)
    return _range_maxima(by_action, *limits.allowed(indices(len(by_action)), 0, waived))


def back_up(problem: POMDP, values: Float[Array, "regime state"]) -> Float[Array, "regime state"]:
    """Tv."""
    limits = problem.change_limits
    expect_growth = transition_of(problem).expect_growth
    by_phase = q_values(problem, values)
    before_survey = expect_growth(by_phase)
    _, waiver_values, _ = regimes.shape(problem)

    if problem.observation_lag:
        when_due = jnp.concatenate([_best_allowed(limits, before_survey[0], bool(w)) for w in range(waiver_values)])
    else:
        by_survey = expect_growth(by_phase[0][:, None, :] * likelihoods_of(problem)[None])
        best = _best_allowed(limits, by_survey, waived=False)
        if limits is not None and limits.waiver is not None:
            best = jnp.where(limits.waiver[None, :, None], _best_allowed(limits, by_survey, waived=True), best)
        when_due = choice.survey_values(problem, best[0].T).max(1)[None] if choice.is_menu(problem) else best.sum(1)
    # In the other phases the last action is repeated, so there is nothing to choose.
    while_held = jnp.repeat(before_survey[1:], waiver_values, axis=0).reshape(-1, values.shape[1])
    return jnp.concatenate([when_due, while_held])


def iterate(problem: POMDP, values: Float[Array, "regime state"]) -> Float[Array, "regime state"]:
    """One round's value iteration."""
    sweeps = jnp.minimum(_HORIZONS_PER_ROUND / (1 - problem.discount), _MAX_SWEEPS).astype(jnp.int32)
    return repeat(sweeps, lambda values: back_up(problem, values), values)


def initialise(guess: Float[Array, "regime state"]) -> InformedBound:
    """No bound yet. `guess` need not be one."""
    return InformedBound(guess, jnp.array(jnp.inf, guess.dtype))


def improve(problem: POMDP, informed: InformedBound) -> InformedBound:
    """One round: iterate, and bound V(b₀). The first action is chosen before anything is told."""
    values = iterate(problem, informed.values)
    _, states, observations = problem.observation.shape
    residual = by_model(problem, back_up(problem, values) - values).max((1, 2))
    rounding = rounding_allowance(jnp.abs(values).max() + jnp.abs(problem.reward).max(), states + observations)
    # The proof needs γ·ρ/(1 − γ). The allowance's spare share covers the rounding in `start_q_values`.
    margins = (problem.discount * residual + rounding) / (1 - problem.discount)
    start_q_values = dot(q_values(problem, values)[0], problem.start)
    best = jnp.where(regimes.first_allowed(problem), start_q_values, -jnp.inf).max()
    bound = best + dot(by_model(problem, problem.start).sum(1), margins)
    return InformedBound(values, jnp.minimum(informed.bound, bound))
