"""A gradient for a network that makes a choice.

The best-scoring choice has no derivative. So while it trains, the network draws its choice with the probabilities
softmax(scores), and the likelihood ratio gives the gradient of that random policy, whatever the simulator:

    ∇value = Σ over years of  E[∇ log p(choice) · (the value from then on − its mean)].

A bonus for the mean log probability of all choices, which fades with the learning rate, stops it from settling on a
safe choice before it has learnt when another is better. One for entropy would let a costly choice vanish.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from jaxpomdp.optimisation.ascent import Scalar
from jaxpomdp.optimisation.networks import NeuralPolicy
from jaxpomdp.simulation.rollouts import Years

_BONUS = 0.3  # For a unit of it at the highest learning rate, over the standard deviation of a year's gain.


class _Draw(NamedTuple):
    log_probability: Float[Array, "..."]
    mean_log_probability: Float[Array, "..."]


def makes_choices(policy: Any) -> bool:
    """Whether it is such a network."""
    return isinstance(policy, NeuralPolicy) and policy.low is None


class Drawing(eqx.Module):
    """The random policy. Its latest draw is kept in its memory, and noted each year."""

    network: NeuralPolicy

    def __call__(self, observation: Any, memory: Any, key: Key[Array, ""]) -> tuple[Array, Any]:
        scores, remembered = self.network._outputs(observation, None if memory is None else memory[0])
        logs = jax.nn.log_softmax(scores)
        choice = jax.random.categorical(key, jax.lax.stop_gradient(logs)).astype(jnp.int32)
        draw = _Draw(logs[choice], logs.mean())
        return choice, (self.network._after(remembered, jax.nn.one_hot(choice, logs.size, dtype=logs.dtype)), draw)

    def _notes(self, memory: Any) -> _Draw:
        return memory[1]


def likelihood_term(
    runs: Years, gain: Float[Array, "year replicate"], weights: Float[Array, "year 1"], reach: Scalar
) -> Float[Array, " replicate"]:
    """A figure for each run with that derivative. `gain` is what each year would add to its value, undiscounted."""
    gain, counted = jax.lax.stop_gradient(gain), weights * runs.is_running
    to_come = jax.lax.cumsum(counted * gain, axis=0, reverse=True)
    advantage = (to_come - to_come.mean(1, keepdims=True)) * runs.is_running
    bonus = _BONUS * reach * gain.std(where=runs.is_running)
    return (advantage * runs.notes.log_probability + bonus * counted * runs.notes.mean_log_probability).sum(0)
