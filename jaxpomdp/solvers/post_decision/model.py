"""The parts of a post-decision POMDP, in the notation of the package's docstring."""

from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxpomdp.numerics.arrays import indices
from jaxpomdp.numerics.loops import for_each
from jaxpomdp.problems.hidden import HiddenTwoStage
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.repeated import Repeated
from jaxpomdp.problems.two_stage import PostDecision, TwoStage


def transition_of(problem: POMDP) -> TwoStage:
    """The transition operator of a problem that is known to have post-decision form. `to_post_states` is shift_a."""
    transition = problem.transition
    return cast(TwoStage, transition.base if isinstance(transition, Repeated) else transition)


def survey_count(problem: POMDP) -> int:
    """How many surveys are on offer; 1 if there is no choice."""
    return problem.transition.copies if isinstance(problem.transition, Repeated) else 1


def quota_of(problem: POMDP, action: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
    """The part of an action that moves the stock, which is what `transition_of` takes."""
    return action if survey_count(problem) == 1 else action % transition_of(problem).shape[0]


def stride_of(problem: POMDP) -> int | None:
    """The number of states between successive quotas, or None if escapements are interpolated."""
    transition = transition_of(problem)
    operator = transition.blocks if isinstance(transition, HiddenTwoStage) else transition
    return operator.stride if isinstance(operator, PostDecision) else None


def shifts_of(problem: POMDP) -> PostDecision:
    """The operator of a problem that is known to have one model, and quotas that shift its grid. Bumps need both."""
    return cast(PostDecision, transition_of(problem))


def likelihoods_of(problem: POMDP) -> Float[Array, "observation state"]:
    """O(s, z), with a row for each observation, of each survey in turn."""
    return problem.observation.table.mT.reshape(-1, len(problem.start))


def first_likelihoods(problem: POMDP) -> Float[Array, "first_observation state"]:
    """The same for the first year. Without a lag it has no survey, which is as one that tells nothing."""
    return likelihoods_of(problem) if problem.observation_lag else jnp.ones_like(problem.start)[None]


def root_beliefs(problem: POMDP, belief: Float[Array, " state"] | None = None) -> Float[Array, "action state"]:
    """shift_a(b): the post-decision belief that each first action leaves. By default b is the start belief."""
    states, actions = problem.reward.shape
    beliefs = jnp.broadcast_to(problem.start if belief is None else belief, (actions, states))
    return transition_of(problem).to_post_states(beliefs, quota_of(problem, indices(actions)))


def q_values_of(problem: POMDP, post_state_values: Float[Array, " state"]) -> Float[Array, "state action"]:
    """R(s, a) + γ·v(e(s, a)), for values v over post-decision states."""
    return problem.reward + problem.discount * transition_of(problem).at_post_states(post_state_values)


def model_count(problem: POMDP) -> int:
    """M, the number of hidden models; 1 if the model is known."""
    return problem.transition.models if isinstance(problem.transition, HiddenTwoStage) else 1


def has_long_memory(problem: POMDP) -> bool:
    """Whether a policy must remember more than the stock. Controllers are then larger, and gaps stay wider."""
    return model_count(problem) > 1 or problem.change_limits is not None


def stock_index(problem: POMDP) -> Float[Array, " state"]:
    """The place s of each state m·S + s on its own model's grid."""
    states = len(problem.start)
    return (indices(states) % (states // model_count(problem))).astype(problem.start.dtype)


def is_extinct(problem: POMDP) -> Bool[Array, " state"]:
    """Which states are the zero of their model's grid."""
    return stock_index(problem) == 0


def by_model(problem: POMDP, vectors: Shaped[Array, "*batch state"]) -> Shaped[Array, "model *batch state"]:
    """Each model's part of some vectors over the states."""
    return jnp.moveaxis(vectors.reshape(*vectors.shape[:-1], model_count(problem), -1), -2, 0)


def join_models(vectors: Shaped[Array, "model *batch state"]) -> Shaped[Array, "*batch state"]:
    """The inverse of `by_model`."""
    return jnp.moveaxis(vectors, 0, -2).reshape(*vectors.shape[1:-1], -1)


def for_each_model(function: Callable[..., Any], problem: POMDP, *arguments: Any) -> Any:
    """Call `function` with the problem in which a model is known to be true, and that model's arguments.

    The arguments and the results have a first axis of models. A model's start belief is conditional on it, and uniform
    if its weight is zero.
    """
    if not isinstance(problem.transition, HiddenTwoStage):
        result = function(problem, *jax.tree.map(lambda array: array[0], arguments))
        return jax.tree.map(lambda array: array[None], result)

    def parts(pomdp: POMDP) -> tuple[Any, ...]:
        return pomdp.transition, pomdp.observation.table, pomdp.reward, pomdp.start

    start = by_model(problem, problem.start)
    start = jnp.where(start.sum(1, keepdims=True) > 0, start, 1)
    table = problem.observation.table.reshape(len(start), 1, start.shape[1], -1)
    reward = problem.reward.reshape(*start.shape, -1)
    parts_by_model = problem.transition.blocks, table, reward, start / start.sum(1, keepdims=True)
    return for_each(
        lambda own_parts, *own: function(eqx.tree_at(parts, problem, own_parts), *own), parts_by_model, *arguments
    )
