"""`NeuralPolicy`: a small network, with or without a memory."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxpomdp.errors import InputError, check_count
from jaxpomdp.numerics.arrays import dot, is_traced, working_dtype
from jaxpomdp.numerics.parameters import parameter
from jaxpomdp.numerics.trees import ShapeError, as_vector
from jaxpomdp.simulation.environments import checked_range

_LONGEST_MEMORY = 16  # Years. At first, the units forget over times from two years to this.
_CLOCK = 2  # Inputs.


class _Memory(NamedTuple):
    units: Float[Array, " unit"]
    last_action: Float[Array, " output"]  # From −1 to 1.
    year: Int[Array, ""]


class NeuralPolicy(eqx.Module):
    """A policy that is a small neural network, for `optimise_policy` to train.

    Until it is trained, it takes the action midway between `low` and `high`, or the first choice. Training finds the
    scale of the observations, so they may be in any units.

    A network with a memory counts the years. Trained on runs whose end matters, as it does without a discount, it
    learns to take more as the end nears, like a solution with a horizon. `simulate` tells it the length of each run.

    Args:
        observations: How many numbers an observation holds, in any structure.
        low: The least action: a number, or a list with one for each of its parts. An action has this shape.
        high: The greatest.
        actions: In place of `low` and `high`, the number of choices. An action is then an index, from 0.
        memory: The number of units that remember past observations and actions. With 0 it has no memory.
        width: The number of units in the layer that chooses the action.
        seed: The seed of the first weights.

    Examples:
        >>> import jaxpomdp as jp
        >>> policy = jp.NeuralPolicy(observations=2, low=[0.0], high=[1.0], memory=16)
        >>> action, memory = policy([3.2, 0.4], None)
        >>> action.tolist()
        [0.5]
    """

    low: Float[Array, "*part"] | None
    high: Float[Array, "*part"] | None
    centre: Float[Array, " observation"]
    spread: Float[Array, " observation"]
    horizon: Int[Array, ""]  # The length of the runs that it was trained on; 0 if their end did not matter.
    run_years: Int[Array, ""]  # That of the run that it is in.
    # Each layer's weights are divided by the root of its inputs when they are used, so that all are of a like size.
    memory_weights: Float[Array, "input twice_unit"] = eqx.field(metadata=parameter(scale=1.0))
    memory_bias: Float[Array, " twice_unit"] = eqx.field(metadata=parameter(scale=0.5))
    hidden_weights: Float[Array, "input width"] = eqx.field(metadata=parameter(scale=1.0))
    hidden_bias: Float[Array, " width"] = eqx.field(metadata=parameter(scale=0.5))
    output_weights: Float[Array, "input output"] = eqx.field(metadata=parameter(scale=1.0))
    output_bias: Float[Array, " output"] = eqx.field(metadata=parameter(scale=0.5))

    def __init__(
        self,
        observations: int,
        low: ArrayLike | list[float] | None = None,
        high: ArrayLike | list[float] | None = None,
        *,
        actions: int | None = None,
        memory: int = 16,
        width: int = 32,
        seed: int = 0,
    ) -> None:
        check_count("observations", observations)
        check_count("memory", memory, 0)
        check_count("width", width)
        check_count("seed", seed, 0)
        allowed = checked_range(low, high, actions)
        if not is_traced(allowed) and not np.isfinite(allowed).all():
            raise InputError(f"low is {low} and high is {high}; a network needs a finite range")
        self.low, self.high = (None, None) if allowed.is_choice else map(jnp.asarray, allowed)
        outputs, generator, dtype = actions or allowed.low.size, np.random.default_rng(seed), working_dtype()
        self.centre, self.spread = jnp.zeros(observations, dtype), jnp.ones(observations, dtype)
        self.horizon = self.run_years = jnp.int32(0)
        inputs = observations + _CLOCK * (memory > 0)
        forgetting = 1 - np.geomspace(2, _LONGEST_MEMORY, memory) / 2
        self.memory_weights = jnp.asarray(generator.normal(size=(inputs + memory + outputs, 2 * memory)), dtype)
        self.memory_bias = jnp.asarray(np.concatenate([forgetting, np.zeros(memory)]), dtype)
        self.hidden_weights = jnp.asarray(generator.normal(size=(inputs + memory, width)), dtype)
        self.hidden_bias = jnp.asarray(generator.normal(scale=0.5, size=width), dtype)
        self.output_weights = jnp.zeros((width + inputs, outputs), dtype)
        self.output_bias = jnp.zeros(outputs, dtype)

    def __call__(self, observation: Any, memory: _Memory | None) -> tuple[Array, _Memory | None]:
        """The action, and the memory for the next call."""
        output, memory = self._outputs(observation, memory)
        if self.low is None or self.high is None:
            choice = output.argmax().astype(jnp.int32)
            return choice, self._after(memory, jax.nn.one_hot(choice, output.size, dtype=output.dtype))
        share = jax.nn.sigmoid(output)
        action = jnp.minimum(self.low + (self.high - self.low) * share.reshape(self.low.shape), self.high)
        return action, self._after(memory, share)

    def _after(self, memory: _Memory | None, share: Float[Array, " output"]) -> _Memory | None:
        """Once it has taken this share of each part's range, or of each choice."""
        return None if memory is None else _Memory(memory.units, 2 * share - 1, memory.year + 1)

    def _outputs(self, observation: Any, memory: _Memory | None) -> tuple[Float[Array, " output"], _Memory | None]:
        """The last layer, and the memory with the observation taken in."""
        seen = as_vector(observation)
        if seen.size != self.centre.size:
            raise ShapeError(
                f"the observation holds {seen.size} numbers, and the network was made for {self.centre.size}; "
                f"give it observations={seen.size}"
            )
        inputs = jnp.arcsinh((seen - self.centre) / self.spread)  # Linear nearby, and logarithmic far out.
        size = self.memory_bias.size // 2
        units, last_action, year = memory or (
            jnp.zeros(size, seen.dtype),
            jnp.zeros_like(self.output_bias),
            jnp.int32(0),
        )
        if size:
            inputs = jnp.concatenate([inputs, self._clock(year).astype(inputs.dtype)])
            gate, news = jnp.split(_layer(self.memory_weights, self.memory_bias, inputs, units, last_action), 2)
            units += (1 + _squash(gate)) / 2 * (_squash(news) - units)
        hidden = _squash(_layer(self.hidden_weights, self.hidden_bias, inputs, units))
        output = _layer(self.output_weights, self.output_bias, hidden, inputs)
        return output, _Memory(units, last_action, year) if size else None

    def _clock(self, year: Int[Array, ""]) -> Float[Array, " 2"]:
        """The years left, and their reciprocal, which marks the last few. Beyond its run, the end is far off again."""
        left = jnp.where(year < self.run_years, jnp.minimum(self.run_years - year, self.horizon), self.horizon)
        left = jnp.maximum(left, 1).astype(self.centre.dtype)
        return (self.horizon > 0) * jnp.stack([3 * left / jnp.maximum(self.horizon, 1) - 1.5, 8 / left])

    def _lasting(self, years: int) -> Self:
        """The policy for runs of this length."""
        return eqx.tree_at(lambda network: network.run_years, self, jnp.int32(years))


def _layer(weights: Float[Array, "input output"], bias: Float[Array, " output"], *inputs: Array) -> Array:
    return dot(jnp.concatenate(inputs), weights) / len(weights) ** 0.5 + bias


def _squash(values: Array) -> Array:
    """Into (−1, 1), like tanh, and several times quicker on a CPU."""
    return values / (1 + jnp.abs(values))
