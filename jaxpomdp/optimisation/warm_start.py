"""Where an untrained network begins: at the best constant action, and with the scale of what it then observes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics.compiling import filter_jit
from jaxpomdp.numerics.trees import as_vector, choose
from jaxpomdp.optimisation.ascent import Scalar, Score
from jaxpomdp.optimisation.networks import NeuralPolicy
from jaxpomdp.optimisation.search import excess
from jaxpomdp.simulation.environments import Environment
from jaxpomdp.simulation.rollouts import replicate_keys, roll_out

_CANDIDATES = 48
_LOGITS = (-5.0, 3.0)  # Of an action's share of its range. A harvest is more often small than large.
_LEAD = 0.1  # Of the constant choice over the others, which a small move must be able to overturn.
_LEAST_SPREAD = 0.1  # Of an observation's mean. One that a constant action holds steady will not stay so.
NEGLIGIBLE_WEIGHT = 0.01  # A run that is discounted to this by its end stands for one without end.


def _candidates(policy: NeuralPolicy) -> Float[np.ndarray, "candidate output"]:
    """Biases of the last layer. For amounts, each part takes evenly spaced values, in an order of its own."""
    outputs = policy.output_bias.size
    if policy.low is None:
        return _LEAD * np.eye(outputs)[:: -(-outputs // _CANDIDATES)]
    evenly = np.tile(np.linspace(*_LOGITS, _CANDIDATES)[:, None], outputs)
    return evenly if outputs == 1 else np.concatenate([evenly[::2], np.random.default_rng(0).permuted(evenly, axis=0)])


@filter_jit(work="scalars")
def warm_start(
    environment: Environment,
    policy: NeuralPolicy,
    discount: Scalar,
    limit: Scalar | None,
    seed: Int[Array, ""],
    years: int,
    replicates: int,
) -> NeuralPolicy:
    """A network that has been trained is left as it is."""
    keys = replicate_keys(seed, jnp.arange(replicates, dtype=jnp.int32))

    def tried(bias: Float[Array, " output"]) -> tuple[Array, ...]:
        constant = eqx.tree_at(lambda network: network.output_bias, policy, bias)
        runs = roll_out(environment, environment._actor(constant, years), keys, years)
        seen, counted = jax.vmap(jax.vmap(as_vector))(runs.observation), runs.is_running[..., None]
        value, cost = runs.totals(discount)
        return value.mean(), cost.mean(), seen.mean((0, 1), where=counted), seen.std((0, 1), where=counted)

    biases = jnp.asarray(_candidates(policy), policy.output_bias.dtype)
    value, cost, centre, spread = jax.vmap(tried)(biases)
    over = excess(Score(value, 0 * value, cost, 0 * cost), limit)
    best = jnp.where((over == over.min()) & ~jnp.isnan(value), value, -jnp.inf).argmax()
    spread = jnp.maximum(spread[best], _LEAST_SPREAD * jnp.abs(centre[best]))
    horizon = jnp.where(discount**years > NEGLIGIBLE_WEIGHT, years, 0).astype(jnp.int32)
    warmed = eqx.tree_at(
        lambda network: (network.output_bias, network.centre, network.spread, network.horizon, network.run_years),
        policy,
        (biases[best], centre[best], jnp.where(spread > 0, spread, 1), horizon, horizon),
    )
    return choose(policy.output_weights.any() | jnp.isnan(value[best]), policy, warmed)
