"""Regimes: all that limits on change need the manager to remember between one year and the next.

A regime has three parts:

- the *phase* of the coming year: how many years the quota has run, which is 0 when a new one is due;
- whether the limit on cuts is *waived*. Only a lag needs this remembered, since otherwise the coming survey decides;
- the *last action*.

Regimes are numbered through every combination, with the last action changing fastest. Without limits there is one.

A choice of surveys is never combined with limits. There, a controller's node has for its regime the survey that was
paid for. That is chosen afresh in every round, so the belief points do not have one.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxpomdp.numerics.arrays import indices
from jaxpomdp.problems.limits import ActionRange
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers.post_decision.model import survey_count, transition_of


class Regime(NamedTuple):
    """The parts of some regimes."""

    phase: Int[Array, "*batch"]
    waived: Bool[Array, "*batch"]
    last_action: Int[Array, "*batch"]


def shape(problem: POMDP) -> tuple[int, int, int]:
    """How many values each part can take."""
    limits = problem.change_limits
    if limits is None:
        return 1, 1, 1
    remembers_waiver = limits.waiver is not None and problem.observation_lag > 0
    return limits.interval, 1 + remembers_waiver, problem.reward.shape[1]


def count(problem: POMDP) -> int:
    """The number of regimes."""
    return math.prod(shape(problem))


def parts(problem: POMDP, regime: Int[Array, "*batch"]) -> Regime:
    """What these regimes' numbers stand for."""
    _, waiver_values, last_actions = shape(problem)
    phase_and_waived, last_action = jnp.divmod(regime, last_actions)
    return Regime(phase_and_waived // waiver_values, phase_and_waived % waiver_values > 0, last_action)


def following(
    problem: POMDP, year: Int[Array, "*#batch"] | int, action: Int[Array, "*batch"], observation: Int[Array, "*#batch"]
) -> Int[Array, "*batch"]:
    """The regime after a year's action and observation. The year's phase will do in place of the year."""
    limits = problem.change_limits
    if limits is None:
        return action // transition_of(problem).shape[0] if survey_count(problem) > 1 else jnp.zeros_like(action)
    phases, waiver_values, last_actions = shape(problem)
    waived = limits.is_waived(observation) & (waiver_values > 1)
    return (((year + 1) % phases * waiver_values + waived) * last_actions + action).astype(jnp.int32)


def allowed(problem: POMDP, regime: Int[Array, " node"]) -> ActionRange:
    """The coming year's allowed actions in each regime, with a column for each of that year's observations."""
    limits = problem.change_limits
    assert limits is not None
    phase, waived, last_action = parts(problem, regime[:, None])
    observation = indices(problem.observation.shape[2])[None, :]
    waived_by_survey = limits.is_waived(observation) & (problem.observation_lag == 0)
    return limits.allowed(last_action, phase, waived | waived_by_survey)


def first_allowed(problem: POMDP) -> Bool[Array, " action"]:
    """The actions with which a policy may begin."""
    action = indices(problem.reward.shape[1])
    return action >= 0 if problem.change_limits is None else problem.change_limits.first_year.holds(action)
