"""The environment of an MDP or a POMDP.

Its state holds indices. A policy sees and acts in the problem's units. Solutions and rules have actors of their own, in
`grid_actors`, which keep to indices.

A draw inverts a cumulative distribution at a uniform number, so a good year is good under every policy.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jaxpomdp.errors import InputError
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import dot, draw, nearest
from jaxpomdp.numerics.derivatives import without_gradient
from jaxpomdp.numerics.trees import shaped
from jaxpomdp.problems.grids import Grids
from jaxpomdp.problems.models import MDP, POMDP, Problem, as_belief
from jaxpomdp.problems.observations import MixedObservability
from jaxpomdp.simulation.actors import Actor, Keys, actor_for
from jaxpomdp.simulation.environments import BatchedEnvironment, Step
from jaxpomdp.simulation.grid_actors import Chosen, Situation, grid_actor
from jaxpomdp.simulation.policies import DISCRETE, works_on_grids

# A run's first state: its index, a distribution over states, a value for each variable, or None for the default.
Start = ArrayLike | Mapping[str, Any] | None


def start_distribution(problem: Problem | Grids, start: Start) -> Float[Array, " state"]:
    """The distribution of a run's first state. By default it is a POMDP's start belief, or else uniform."""
    grids = problem if isinstance(problem, Grids) else problem.grids
    states, dtype = grids.states.size, grids.states.dtype
    if start is None:
        return problem.start if isinstance(problem, POMDP) else jnp.full(states, 1 / states, dtype)
    given = grids.index(start) if isinstance(start, Mapping) else start
    if np.ndim(given) == 0:
        return jax.nn.one_hot(checks.index("start", given, states), states, dtype=dtype)
    return as_belief("start", given, states)


class Indices(NamedTuple):
    """A year of a run, as it is recorded."""

    state: Int[Array, "..."]
    observation: Int[Array, "..."]
    action: Int[Array, "..."]


def _uniforms(keys: Keys, dtype: Any) -> Float[Array, "2 replicate"]:
    return jax.vmap(lambda key: jax.random.uniform(key, (2,), dtype), out_axes=1)(keys)


class ProblemEnvironment(BatchedEnvironment):
    """`environment` documents it."""

    problem: Problem
    start: Float[Array, " state"]
    last_survey: Float[Array, ""] | None
    survey_first: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, problem: Problem, start: Start = None, survey_first: bool = False, last_survey: Any = None
    ) -> "ProblemEnvironment":
        """Check the options."""
        if survey_first and isinstance(problem, POMDP) and problem.observation_lag:
            raise InputError("this problem's surveys come late, so none is in hand at first; leave out survey_first")
        if survey_first and problem.grids.names.surveys is not None:
            raise InputError("this problem's first survey is chosen with the first quota; leave out survey_first")
        in_hand = None if last_survey is None else checks.finite("last_survey", last_survey).reshape(())
        return cls(problem, start_distribution(problem, start), in_hand, bool(survey_first))

    @property
    def action_values(self) -> Float[Array, " action"]:
        """What a policy calls each action. A choice of surveys repeats the quotas, so there it is the index."""
        grids = self.problem.grids
        return grids.actions if grids.names.surveys is None else jnp.arange(grids.actions.size, dtype=self.start.dtype)

    @property
    def low(self) -> Float[Array, ""]:
        return self.action_values.min()

    @property
    def high(self) -> Float[Array, ""]:
        return self.action_values.max()

    @property
    def _discount(self) -> Float[Array, ""]:
        return self.problem.discount

    def _actor(self, policy: Any, years: int) -> Actor:
        if not works_on_grids(policy):
            return actor_for(policy, years)
        return grid_actor(self.problem, policy, self.start, years, self.survey_first, self.last_survey)

    def _observe(self, last_action: Array, state: Array, uniform: Array) -> Int[Array, " replicate"]:
        if isinstance(self.problem, MDP):
            return state
        return without_gradient(self.problem.observation, DISCRETE).sample(last_action, state, uniform)

    def _first_shown(self, observation: Int[Array, " replicate"]) -> Int[Array, " replicate"]:
        """Where no survey is in hand, every replicate is shown the one expected, which tells it nothing."""
        if isinstance(self.problem, MDP) or self.survey_first:
            return observation
        operator, values = self.problem.observation, self.problem.grids.observations
        if isinstance(operator, MixedObservability):
            return observation - observation % operator._signals
        return jnp.broadcast_to(nearest(values, dot(dot(self.start, operator.table[0]), values)), observation.shape)

    def _in_units(self, shown: Int[Array, " replicate"]) -> Any:
        grids = self.problem.grids
        if isinstance(self.problem, POMDP) or len(grids.axes) == 1:
            return grids.observations[shown]
        positions = jnp.unravel_index(shown, grids.sizes)
        return {axis.name: axis.points[position] for axis, position in zip(grids.axes, positions, strict=True)}

    def _reset_all(self, keys: Keys) -> tuple[Situation, Any]:
        state_uniform, survey_uniform = _uniforms(keys, self.start.dtype)
        state = draw(without_gradient(self.start, DISCRETE).cumsum()[None, :], state_uniform)
        no_action = jnp.zeros_like(state)
        observation = self._observe(no_action, state, survey_uniform)
        shown = self._first_shown(observation)
        seen = self._in_units(shown) if self.last_survey is None else jnp.broadcast_to(self.last_survey, keys.shape)
        return Situation(jnp.int32(0), state, observation, observation, shown, no_action), seen

    def _nearest_action(self, action: Any, state: Int[Array, " replicate"]) -> Int[Array, " replicate"]:
        wanted = without_gradient(jax.vmap(lambda one: shaped("the action", one, 0))(action), DISCRETE)
        if isinstance(self.problem, POMDP) or self.problem.allowed is None:
            return nearest(self.action_values, wanted.astype(self.start.dtype))
        distance = jnp.abs(self.action_values[None, :] - wanted[:, None])
        return jnp.where(self.problem.allowed[state], distance, jnp.inf).argmin(1).astype(jnp.int32)

    def _step_all(self, state: Situation, action: Any, keys: Keys) -> Step:
        problem, now = self.problem, state
        taken = now.lawful(
            problem, action.position if isinstance(action, Chosen) else self._nearest_action(action, now.state)
        )
        state_uniform, survey_uniform = _uniforms(keys, self.start.dtype)
        next_state = without_gradient(problem.transition, DISCRETE).sample(taken, now.state, state_uniform)
        observation = self._observe(taken, next_state, survey_uniform)
        shown = now.observation if isinstance(problem, POMDP) and problem.observation_lag else observation
        later = Situation(now.year + 1, next_state, observation, now.observation, shown, taken)
        reward = problem.reward[now.state, taken]
        return Step(later, self._in_units(shown), reward, jnp.zeros(keys.shape, bool), jnp.zeros_like(reward))

    def _refuses(self, action: Any) -> Bool[Array, " replicate"] | bool:
        """An action beyond the grid's end still rounds to it, if it is within half of a mean step."""
        if isinstance(action, Chosen):
            return False
        slack = (self.high - self.low) / max(self.action_values.size - 1, 1) / 2
        return ((action < self.low - slack) | (action > self.high + slack)).reshape(-1)

    def _record(self, state: Situation, step: Step) -> Indices:
        return Indices(state.state, state.observation, step.state.last_action)
