"""The belief filter: predict b'(s') = Σ_s b(s)·P(s' | s, a), then condition on the observation by Bayes' rule."""

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxpomdp.errors import InputError
from jaxpomdp.numerics import checks
from jaxpomdp.problems.following import condition
from jaxpomdp.problems.models import POMDP, as_belief


def model_weights(problem: POMDP, beliefs: Float[Array, "... state"]) -> Float[Array, "... model"]:
    """The probability that beliefs give to each hidden model."""
    return beliefs.reshape(*beliefs.shape[:-1], problem.grids.models, -1).sum(-1)


def update_belief(
    problem: POMDP, belief: ArrayLike, action: int | Array | None = None, observation: int | Array | None = None
) -> Float[Array, " state"]:
    """The belief after taking an action and then making an observation.

    An observation that the belief rules out restarts it from that observation alone. If the problem has a lag, the
    observation is of the state in which the action was taken.

    Args:
        problem: The model to filter with.
        belief: The probability of each state.
        action: The action's index. Leave it out to take in an observation of the present state.
        observation: The observation's index. Leave it out to predict only.

    Returns:
        The probability of each state.

    Raises:
        InputError: If the belief is not a distribution, an index is out of range, or the action is
            left out although the observation depends on it.

    Examples:
        The state never changes, and is seen rightly four times in five.

        >>> import jaxpomdp as jp
        >>> problem = jp.POMDP([[[1, 0], [0, 1]]], observation=[[0.8, 0.2], [0.2, 0.8]], reward=[[0], [1]])
        >>> belief = jp.update_belief(problem, [0.5, 0.5], action=0, observation=1)
        >>> [round(probability, 6) for probability in belief.tolist()]
        [0.2, 0.8]
    """
    actions, states, observations = problem.observation.shape
    prior = as_belief("belief", belief, states)
    action = None if action is None else checks.index("action", action, actions)

    def predict(belief: Float[Array, " state"]) -> Float[Array, " state"]:
        return belief if action is None else problem.transition.predict(belief[None], action[None])[0]

    if observation is None:
        return predict(prior)
    if action is None and not problem.observation.ignores_action:
        raise InputError("this problem's observations depend on the action; give action= too")
    observation = checks.index("observation", observation, observations)
    likelihood = problem.observation.likelihood(jnp.int32(0) if action is None else action, observation)
    if problem.observation_lag:
        return predict(condition(prior, likelihood)[0])
    return condition(predict(prior), likelihood)[0]
