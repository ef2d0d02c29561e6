"""Rules that set each action from the last one and the latest observation, and a lower bound on what one earns.

Such a rule is a controller that remembers only its last action and the year's phase p. So its value V(p, a, s), of
taking the action a in the state s and then going on, solves linear equations. With a′ = a′(a, z) for the next action,

    V(p, a, s) = R(s, a) + γ·Σ_s′ G(e(s, a), s′)·Σ_z O(s′, z)·V(p + 1, a′, s′).

With a lag, the observation is of s and not of s′. The margin that makes a solution a bound is that of `controller`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics.arrays import dot, indices
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.linear import fixed_point, rounding_allowance
from jaxpomdp.numerics.loops import sum_over
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.policies import ControllerTables
from jaxpomdp.solvers.post_decision import regimes
from jaxpomdp.solvers.post_decision.model import by_model, for_each_model, likelihoods_of, transition_of

_ACCURACY = 1e-5  # Of the largest reward. It changes the margin, which holds either way.

Values = Float[Array, "phase action state"]


class ActionTable(NamedTuple):
    """The first action, and the one that follows each action and observation whenever a new one is due."""

    first_action: int
    next_action: Int[np.ndarray, "last_action observation"]

    def tables(self, interval: int) -> ControllerTables:
        """As a controller, with a node for each phase of the coming year and each last action."""
        actions, observations = self.next_action.shape
        held = np.broadcast_to(np.arange(actions)[:, None], (actions, observations))
        action = np.vstack([self.next_action, *[held] * (interval - 1), np.full(observations, self.first_action)])
        phase = np.append(np.arange(interval).repeat(actions), 0)[:, None]
        next_node = (phase + 1) % interval * actions + action
        return ControllerTables(action.astype(np.int32), next_node.astype(np.int32))  # type: ignore[arg-type]


def _future(model: POMDP, rule: ActionTable, values: Values) -> Values:
    """The sums that γ multiplies."""
    transition = transition_of(model)
    phases, actions, _ = values.shape
    phase, action = jnp.divmod(indices(phases * actions), actions)
    next_phase = (phase + 1) % phases
    grown = transition.expect_growth(values) if model.observation_lag else values

    def for_observation(next_action: Array, likelihood: Array) -> Array:
        following = grown[next_phase, jnp.where(next_phase == 0, next_action[action], action)]
        if model.observation_lag:
            following = transition.after_actions(following, action)
        return likelihood[None, :] * following

    total = sum_over(for_observation, jnp.transpose(rule.next_action), likelihoods_of(model))
    return (total if model.observation_lag else transition.expect_each(total, action)).reshape(values.shape)


@jit()
def least_value(problem: POMDP, rule: ActionTable) -> Float[Array, ""]:
    """The least that a rule earns from the start belief. The caller must have kept it within the limits on change."""
    phases, _, _ = regimes.shape(problem)

    def in_model(model: POMDP) -> Float[Array, ""]:
        _, states, observations = model.observation.shape
        rewards = jnp.broadcast_to(model.reward.T[None], (phases, *model.reward.T.shape))
        largest = jnp.abs(model.reward).max()
        values, residual = fixed_point(
            lambda values: model.discount * _future(model, rule, values), rewards, rewards, _ACCURACY * largest
        )
        rounding = rounding_allowance(jnp.abs(values).max() + largest, states + observations)
        margin = (jnp.maximum(-residual.min(), 0) + rounding) / (1 - model.discount)
        return dot(model.start, values[0, rule.first_action]) - margin

    return dot(by_model(problem, problem.start).sum(1), for_each_model(in_model, problem))
