"""Following a POMDP's policy from year to year, in the indices of its own model, for a batch of replicates."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics.arrays import normalise
from jaxpomdp.problems.models import POMDP

if TYPE_CHECKING:
    from jaxpomdp.problems.policies import POMDPPolicy


def condition(
    belief: Float[Array, "... state"], likelihood: Float[Array, "... state"]
) -> tuple[Float[Array, "... state"], Float[Array, "..."]]:
    """The posterior, which is proportional to belief × likelihood, and the observation's probability.

    If a belief rules the observation out, the likelihood alone decides. If every state rules it
    out, it is ignored.
    """
    joint = belief * likelihood
    probability = joint.sum(-1, keepdims=True)
    fallback = jnp.where(likelihood.sum(-1, keepdims=True) > 0, likelihood, belief)
    return normalise(jnp.where(probability > 0, joint, fallback)), probability[..., 0]


class Knowledge(NamedTuple):
    """What a manager remembers, having chosen a year's action."""

    years_done: Int[Array, ""]
    action: Int[Array, " replicate"]
    belief: Float[Array, "replicate state"] | None  # Over the state that it was chosen in. None if it is not needed.
    node: Int[Array, " replicate"]  # Of a controller.

    @classmethod
    def at_start(cls, problem: POMDP, replicates: int, with_belief: bool) -> "Knowledge":
        """Before the first year."""
        zeros = jnp.zeros(replicates, jnp.int32)
        belief = jnp.broadcast_to(problem.start, (replicates, problem.start.size)) if with_belief else None
        return cls(jnp.int32(0), zeros, belief, zeros - 1)


def _filter(
    model: POMDP, known: Knowledge, observation: Int[Array, " replicate"], survey_first: bool
) -> Float[Array, "replicate state"]:
    """The belief about this year's state."""
    assert known.belief is not None
    has_begun = known.years_done > 0

    def predict(belief: Array) -> Array:
        return jnp.where(has_begun, model.transition.predict(belief, known.action), belief)

    # Without a first survey, the manager still sees any fully observed variables.
    likelihood = jnp.where(
        has_begun | (survey_first and not model.observation_lag),
        model.observation.likelihood(known.action, observation),
        model.observation.start_likelihood(observation),
    )
    if model.observation_lag:
        return predict(condition(known.belief, likelihood)[0])
    return condition(predict(known.belief), likelihood)[0]


def follow(
    policy: "POMDPPolicy", known: Knowledge, observation: Int[Array, " replicate"], survey_first: bool = False
) -> Knowledge:
    """Take in the latest observation, and choose this year's action."""
    belief = None if known.belief is None else _filter(policy.problem, known, observation, survey_first)
    action, node = policy._choose(known._replace(belief=belief), observation)
    return Knowledge(known.years_done + 1, action.astype(jnp.int32), belief, node.astype(jnp.int32))
