"""Following a solution or a rule in a problem's environment, whose grids and names need not be the solution's own."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.errors import InputError
from jaxpomdp.numerics.arrays import indices, nearest
from jaxpomdp.numerics.derivatives import without_gradient
from jaxpomdp.problems.following import Knowledge, follow
from jaxpomdp.problems.grids import Grids
from jaxpomdp.problems.matching import matching_points, observation_axis
from jaxpomdp.problems.models import MDP, Problem
from jaxpomdp.problems.policies import BeliefPolicy, POMDPPolicy, TabularPolicy
from jaxpomdp.simulation.actors import Actor, Keys, check_horizon
from jaxpomdp.simulation.filter import model_weights
from jaxpomdp.simulation.policies import DISCRETE, Policy, lookup_table, memoryless_actions


class Situation(NamedTuple):
    """A batch of runs as a year's action is chosen, in the indices of the true problem."""

    year: Int[Array, ""]
    state: Int[Array, " replicate"]
    observation: Int[Array, " replicate"]  # Of that state.
    last_observation: Int[Array, " replicate"]  # In year 0, the same.
    shown: Int[Array, " replicate"]  # The latest that is in hand.
    last_action: Int[Array, " replicate"]  # In year 0, it is 0.

    def lawful(self, truth: Problem, action: Int[Array, " replicate"]) -> Int[Array, " replicate"]:
        """The nearest action that the limits on change allow. They bind every policy."""
        if isinstance(truth, MDP) or truth.change_limits is None:
            return action
        return truth.change_limits.in_year(self.year, self.last_action, self.shown).clip(action)


class Chosen(NamedTuple):
    """An action by its index, and not by its value."""

    position: Int[Array, " replicate"]


class _LookingUp(Actor):
    """For a policy without memory."""

    actions: Int[Array, "year observation"]  # One row serves for all years.
    first_action: Int[Array, ""]  # −1 if `actions` decides the first year too.

    def begin(self, state: Situation, observation: Any, keys: Keys) -> None:
        return None

    def act(self, year: Array, state: Situation, observation: Any, memory: None, keys: Keys) -> tuple[Chosen, None]:
        action = self.actions[jnp.minimum(year, len(self.actions) - 1), state.shown]
        return Chosen(jnp.where((year == 0) & (self.first_action >= 0), self.first_action, action)), None


class _Following(Actor):
    """For a POMDP's policy, which works in its own model."""

    policy: POMDPPolicy
    own_observation: Int[Array, " true_observation"]
    own_action: Int[Array, " true_action"]
    true_action: Int[Array, " own_action"]
    survey_first: bool = eqx.field(static=True)
    is_late: bool = eqx.field(static=True)  # Whether its own model or the truth has last year's survey.

    @property
    def _weighs_models(self) -> bool:
        return self.policy.problem.grids.names.models is not None

    def begin(self, state: Situation, observation: Any, keys: Keys) -> Knowledge:
        with_belief = isinstance(self.policy, BeliefPolicy) or self._weighs_models
        return Knowledge.at_start(self.policy.problem, keys.size, with_belief)

    def act(
        self, year: Array, state: Situation, observation: Any, memory: Knowledge, keys: Keys
    ) -> tuple[Chosen, Knowledge]:
        was_overruled = (year > 0) & (state.last_action != self.true_action[memory.action])
        memory = memory._replace(action=jnp.where(was_overruled, self.own_action[state.last_action], memory.action))
        latest = state.last_observation if self.is_late else state.observation
        memory = follow(self.policy, memory, self.own_observation[latest], self.survey_first)
        return Chosen(self.true_action[memory.action]), memory

    def notes(self, memory: Knowledge) -> Float[Array, "replicate model"] | None:
        """The weights of the hidden models, if the policy's own problem has them."""
        return model_weights(self.policy.problem, memory.belief) if self._weighs_models else None  # type: ignore[arg-type]


def _matching_actions(grids: Grids, others: Grids) -> Int[Array, " other_action"]:
    """For each action of `others`, the one with the same name; or with the nearest quota, and the same survey."""
    if grids.names.surveys is None:
        return jnp.asarray(matching_points(grids.action, others.action), jnp.int32)
    return others.survey_of(indices(others.actions.size)) * grids.quotas.size + nearest(grids.quotas, others.actions)


def _following(truth: Problem, policy: POMDPPolicy, survey_first: bool) -> _Following:
    own, true = policy.problem.grids, truth.grids
    if own.names.surveys != true.names.surveys:
        solved_for, offered = (grids.names.surveys or "a single survey" for grids in (own, true))
        raise InputError(
            f"the policy is for {solved_for}, and the true problem offers {offered}; they must be the same"
        )
    observations = jnp.asarray(matching_points(observation_axis(own), observation_axis(true)), jnp.int32)
    true_action = _matching_actions(true, own)
    # Only limits on change can overrule a policy. Without them, the truth may have actions that it has no name for.
    is_limited = getattr(truth, "change_limits", None) is not None
    own_action = _matching_actions(own, true) if is_limited else jnp.zeros(true.actions.size, jnp.int32)
    is_late = bool(policy.problem.observation_lag or getattr(truth, "observation_lag", 0))
    return _Following(policy, observations, own_action, true_action, survey_first, is_late)


def grid_actor(
    truth: Problem,
    policy: Policy,
    start: Float[Array, " state"],
    years: int,
    survey_first: bool,
    last_survey: Float[Array, ""] | None,
) -> Actor:
    """Check that the policy fits the problem, and lasts for `years`."""
    if isinstance(policy, POMDPPolicy | TabularPolicy):
        check_horizon(policy._years, years)
        policy = without_gradient(policy, DISCRETE)
    if isinstance(policy, BeliefPolicy):
        policy._check_runs_from(truth, start)
    if isinstance(policy, POMDPPolicy):
        return _following(truth, policy, survey_first)
    actions = jnp.atleast_2d(lookup_table(truth, policy))
    if last_survey is None:
        return _LookingUp(actions, first_action=jnp.int32(-1))
    return _LookingUp(actions, first_action=memoryless_actions(truth, policy, last_survey[None]).ravel()[0])
