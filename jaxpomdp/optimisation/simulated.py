"""A policy's simulated value as an objective, with two ways to find which way is up.

- The *gradient* through the simulator is exact for smooth dynamics, and costs about five rollouts. `cliffs` and
  `choices` extend it to runs that end early, and to networks that make a choice.
- *Evolution* tries random moves of the parameters in opposite pairs, which share their replicates. It needs no
  derivative, so sees discrete draws, discrete actions and jumps, but it is noisier.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, Key

from jaxpomdp.numerics import devices
from jaxpomdp.numerics.arrays import dot
from jaxpomdp.numerics.derivatives import NoGradientError
from jaxpomdp.optimisation.ascent import GRADIENT, Objective, Point, Scalar, Score
from jaxpomdp.optimisation.choices import Drawing, likelihood_term, makes_choices
from jaxpomdp.optimisation.cliffs import Brink, Measured, cliff_term
from jaxpomdp.simulation.actors import Keys
from jaxpomdp.simulation.environments import BatchedEnvironment, Environment
from jaxpomdp.simulation.results import standard_error
from jaxpomdp.simulation.rollouts import Years, replicate_keys, roll_out, year_weights

_GROUPS = 4  # At least, of a step's replicates. Each gives a direction.
_MOST_PAIRS = 128  # Beyond this, pairs take more replicates each, since a move costs a number for each parameter.
_MOVE = 0.35  # The standard deviation of evolution's moves at its highest rate. It falls as the rate's fourth root.
_LEAP = 3.0  # One group's moves are longer by this many times the rate's share, so as to see beyond a plateau.


class Sizes(NamedTuple):
    """How much is simulated."""

    years: int
    replicates: int  # In a step by the gradient.
    paired: int  # In one by evolution, each of which is run twice.
    judged: int  # Of a score.
    devices: int  # That share the replicates.


class Simulated(Objective):
    """The replicates of a score are those numbered from `first_judged`, under `seed`. A step has its own."""

    environment: Environment
    discount: Scalar
    seed: Int[Array, ""]
    first_judged: Int[Array, ""]
    sizes: Sizes = eqx.field(static=True)

    def roll_out(self, point: Point, keys: Keys) -> Years:
        """The policy at this point, on these replicates."""
        return self._runs(self.environment, self.parameters.at(point), keys)

    def _runs(self, environment: Environment, policy: Any, keys: Keys) -> Years:
        return roll_out(environment, environment._actor(policy, self.sizes.years), keys, self.sizes.years)

    def _shared(self, keys: Any) -> Any:
        """Spread along their first axis over the devices. All the work that follows from them is spread too."""
        if self.sizes.devices == 1:
            return keys
        mesh = Mesh(np.array(devices.local_devices()), "replicate")
        return jax.lax.with_sharding_constraint(keys, NamedSharding(mesh, PartitionSpec("replicate")))

    def judged_runs(self, point: Point) -> Years:
        """Those behind a score."""
        numbers = self.first_judged + jnp.arange(self.sizes.judged, dtype=jnp.int32)
        return self.roll_out(point, self._shared(replicate_keys(self.seed, numbers)))

    def score(self, point: Point) -> Score:
        value, cost = self.judged_runs(point).totals(self.discount)
        return Score(value.mean(), standard_error(value), cost.mean(), standard_error(cost))

    def directions(
        self, method: int, point: Point, price: Scalar | None, reach: Scalar, key: Key[Array, ""]
    ) -> tuple[Float[Array, "group parameter"], Scalar]:
        groups = -(-_GROUPS // self.sizes.devices) * self.sizes.devices
        if method == GRADIENT:
            keys = self._shared(jax.random.split(key, (groups, -(-self.sizes.replicates // groups))))
            gradients, costs = jax.vmap(jax.grad(self._gain, has_aux=True), (None, None, None, 0))(
                point, price, reach, keys
            )
            return gradients, jnp.nanmean(costs)
        runs = self.sizes.paired
        each = -(-runs // _MOST_PAIRS)
        keys = self._shared(jax.random.split(key, (groups, -(-runs // (groups * each)), 1 + each)))
        sizes = _MOVE * reach**0.25 * (1 + _LEAP * reach * (np.arange(groups) % _GROUPS == 0))
        directions, costs = jax.vmap(self._evolved, (None, None, 0, 0))(point, price, sizes, keys)
        return directions, jnp.nanmean(costs)

    def _gain(self, point: Point, price: Scalar | None, reach: Scalar, keys: Keys) -> tuple[Scalar, Scalar]:
        """A figure with the derivative of value − price·cost; and the cost."""
        policy, weights = self.parameters.at(point), year_weights(self.discount, self.sizes.years)[:, None]

        def gain(years: Years | Brink) -> Float[Array, "year replicate"]:
            return years.reward if price is None else years.reward - price * years.cost / weights.sum()

        if makes_choices(policy):
            runs = self._runs(self.environment, Drawing(policy), keys)
            total = likelihood_term(runs, gain(runs), weights, reach)
        elif isinstance(self.environment, BatchedEnvironment):  # Its runs never end early.
            runs = self._runs(self.environment, policy, keys)
            total = (weights * gain(runs)).sum(0)
        else:
            runs = self._runs(Measured(self.environment), policy, keys)
            earned, if_ended = weights * gain(runs), weights * gain(runs.state)
            total = earned.sum(0) + cliff_term(runs.state.margin, runs.is_running, earned, if_ended)
        if not makes_choices(policy) and not any(map(eqx.is_inexact_array, jax.tree.leaves(runs.action))):
            raise NoGradientError("the actions are whole numbers")
        return total.mean(), ((weights * runs.cost).sum(0) / weights.sum()).mean()

    def _evolved(
        self, point: Point, price: Scalar | None, size: Scalar, keys: Key[Array, "pair 1+replicate"]
    ) -> tuple[Point, Scalar]:
        """With a price, the point itself is tried too, for its cost."""
        signs = jnp.array([1, -1] if price is None else [1, -1, 0], point.dtype)
        moves = jax.vmap(lambda key: jax.random.rademacher(key, point.shape, jnp.float32))(keys[:, 0]).astype(
            point.dtype
        )

        def tried(move: Point, keys: Keys) -> tuple[Array, Array]:
            value, cost = jax.vmap(lambda sign: self.roll_out(point + sign * size * move, keys).totals(self.discount))(
                signs
            )
            return value.mean(1), cost.mean(1)

        value, cost = jax.vmap(tried)(moves, keys[:, 1:])
        gain = value if price is None else value - price * cost
        gain = jnp.where(jnp.isnan(gain), jnp.nanmin(gain) - jnp.nanstd(gain), gain)  # So that it turns from faults.
        return dot(gain[:, 0] - gain[:, 1], moves) / (size * len(moves)), cost[:, -1].mean()

    def has_gradient(self) -> bool:
        """Whether JAX can take one. It may still be zero, or miss much, in which case evolution wins the race."""
        point, keys = self.parameters.scale, jax.random.split(jax.random.key(0), 2)
        try:
            jax.eval_shape(lambda point: jax.grad(self._gain, has_aux=True)(point, None, point[0], keys), point)
        except (NoGradientError, NotImplementedError, ValueError):  # The last as for a while_loop or a callback.
            return False
        return True
