"""How a policy acts within a simulation: each year, from its memory and an observation to an action.

Observations and actions are indices of the true model, for a block of replicates at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.errors import InputError
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import indices, nearest
from jaxpomdp.problems.grids import Grids
from jaxpomdp.problems.limits import ActionRange
from jaxpomdp.problems.matching import matching_points, observation_axis
from jaxpomdp.problems.models import POMDP, Problem
from jaxpomdp.problems.policies import BeliefPolicy, ControllerPolicy
from jaxpomdp.simulation.filter import condition, model_weights
from jaxpomdp.simulation.policies import Policy, lookup_table, memoryless_actions


class ActionTable(NamedTuple):
    """A memoryless policy, as arrays that compiled code can take."""

    actions: Int[Array, "year observation"]  # One row serves for all years.
    first_action: Int[Array, ""]  # −1 if `actions` decides the first year too.


Prepared = BeliefPolicy | ControllerPolicy | ActionTable


class Situation(NamedTuple):
    """What a manager has to go on in one year."""

    year: Int[Array, ""]
    observation: Int[Array, " replicate"]  # The latest in hand. In year 0 with a lag, it is one of the first state.
    allowed: ActionRange | None  # By the true problem's limits on change, which bind every policy.


class Move(NamedTuple):
    """A manager's year."""

    memory: Any
    action: Int[Array, " replicate"]
    weights: Float[Array, "replicate model"] | None  # Of the hidden models, if the policy's own problem has them.


class Manager(NamedTuple):
    """A policy's memory at the start, and how it decides each year."""

    memory: Any
    act: Callable[[Any, Situation], Move]
    lag: int = 0  # With 1 it expects last year's survey, even if this year's is in.


class _Memory(NamedTuple):
    """What a POMDP's policy knows before a year's observation, in the indices of its own model."""

    belief: Float[Array, "replicate state"] | None  # Over the state that is observed next. None if it is not needed.
    last_action: Int[Array, " replicate"]
    node: Int[Array, " replicate"]  # Of a controller.


def prepare_policy(
    truth: Problem, policy: Policy, start: Float[Array, " state"], years: int, last_survey: float | Array | None
) -> Prepared:
    """Bring a policy to a form that can be simulated, and check that it lasts for `years`."""
    if isinstance(policy, BeliefPolicy | ControllerPolicy):
        own, true = (problem.grids.names.surveys or "a single survey" for problem in (policy.problem, truth))
        if own != true:
            raise InputError(f"the policy is for {own}, and the true problem offers {true}; they must be the same")
        _translation(policy.problem, truth)  # It refuses unknown names only here, where the grids are not yet traced.
    if isinstance(policy, ControllerPolicy):
        return policy
    if isinstance(policy, BeliefPolicy):
        if years > policy.horizon:
            raise InputError(f"the policy has a horizon of {policy.horizon}; it cannot be simulated for {years} years")
        policy._check_runs_from(truth, start)
        return policy
    actions = lookup_table(truth, policy)
    if actions.ndim == 2 and len(actions) < years:
        raise InputError(f"the policy has a horizon of {len(actions)}; it cannot be simulated for {years} years")
    if last_survey is None:
        return ActionTable(jnp.atleast_2d(actions), first_action=jnp.int32(-1))
    by_year = memoryless_actions(truth, policy, checks.finite("last_survey", last_survey).reshape(1))
    return ActionTable(jnp.atleast_2d(actions), first_action=by_year.ravel()[0])


def manager_for(policy: Prepared, truth: Problem, survey_first: bool, replicates: int) -> Manager:
    """The manager who follows a prepared policy."""
    if isinstance(policy, ActionTable):
        return _memoryless_manager(policy)
    return _pomdp_manager(policy, truth, survey_first, replicates)


def _lawful(situation: Situation, action: Int[Array, " replicate"]) -> Int[Array, " replicate"]:
    return action if situation.allowed is None else situation.allowed.clip(action)


def _filter(
    model: POMDP, memory: _Memory, observation: Int[Array, " replicate"], year: Array, survey_first: bool
) -> Float[Array, "replicate state"]:
    """The belief about this year's state."""
    assert memory.belief is not None
    # Without a first survey, the manager still sees any fully observed variables.
    likelihood = jnp.where(
        (year > 0) | (survey_first and not model.observation_lag),
        model.observation.likelihood(memory.last_action, observation),
        model.observation.start_likelihood(observation),
    )
    posterior, _ = condition(memory.belief, likelihood)
    if not model.observation_lag:
        return posterior
    return jnp.where(year > 0, model.transition.predict(posterior, memory.last_action), posterior)


def _matching_actions(grids: Grids, others: Grids) -> Int[Array, " other_action"]:
    """For each action of `others`, the one with the same name; or with the nearest quota, and the same survey."""
    if grids.names.surveys is None:
        return jnp.asarray(matching_points(grids.action, others.action), jnp.int32)
    return others.survey_of(indices(others.actions.size)) * grids.quotas.size + nearest(grids.quotas, others.actions)


def _translation(model: POMDP, truth: Problem) -> tuple[Int[Array, " true_observation"], Int[Array, " model_action"]]:
    """The model's index for each of the truth's observations, and the truth's for each of the model's actions."""
    observations = matching_points(observation_axis(model.grids), observation_axis(truth.grids))
    return jnp.asarray(observations, jnp.int32), _matching_actions(truth.grids, model.grids)


def _pomdp_manager(
    policy: BeliefPolicy | ControllerPolicy, truth: Problem, survey_first: bool, replicates: int
) -> Manager:
    """A manager who works in the policy's own model, whose grids need not be the truth's."""
    model = policy.problem
    to_model_observation, to_true_action = _translation(model, truth)
    tables = policy._tables() if isinstance(policy, ControllerPolicy) else None
    reports_weights = model.grids.names.models is not None

    def act(memory: _Memory, situation: Situation) -> Move:
        year, observation = situation.year, to_model_observation[situation.observation]
        belief = None if memory.belief is None else _filter(model, memory, observation, year, survey_first)
        node = memory.node
        if tables is not None:
            action, node = tables.action[node, observation], tables.next_node[node, observation]
        else:
            assert isinstance(policy, BeliefPolicy) and belief is not None
            limits = model.change_limits
            allowed = None if limits is None else limits.in_year(year, memory.last_action, observation)
            action = policy._act_within(belief.astype(jnp.float32), year, allowed)  # It can only confuse near ties.

        taken = _lawful(situation, to_true_action[action])
        if situation.allowed is not None:
            to_model_action = _matching_actions(model.grids, truth.grids)
            action = jnp.where(taken == to_true_action[action], action, to_model_action[taken])
        weights = model_weights(model, belief) if reports_weights and belief is not None else None
        if belief is not None and not model.observation_lag:
            belief = model.transition.predict(belief, action)
        return Move(_Memory(belief, action, node), taken, weights)

    needs_beliefs = tables is None or reports_weights
    start = jnp.broadcast_to(model.start, (replicates, model.start.size)) if needs_beliefs else None
    zeros = jnp.zeros(replicates, jnp.int32)
    return Manager(_Memory(start, last_action=zeros, node=zeros - 1), act, model.observation_lag)


def _memoryless_manager(table: ActionTable) -> Manager:
    """A manager who looks each action up."""

    def act(memory: None, situation: Situation) -> Move:
        action = table.actions[jnp.minimum(situation.year, len(table.actions) - 1), situation.observation]
        action = jnp.where((situation.year == 0) & (table.first_action >= 0), table.first_action, action)
        return Move(None, _lawful(situation, action), None)

    return Manager(None, act)
