"""`NeuralProcedure`: a recurrent network that reads the record of catches and of one index."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.errors import check_count
from jaxpomdp.management.procedures.protocol import BuiltIn, Quota, Record, last_known, latest, records
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.parameters import parameter
from jaxpomdp.numerics.trees import by_replicate
from jaxpomdp.optimisation.networks import NeuralPolicy

_INPUTS = 5
_LEAST = 0.01  # Of a series' mean. It is added before a logarithm is taken, so that a zero counts as very low.
_UNTRAINED_SHARE = 0.8  # Of the greatest quota allowed.


class _Memory(NamedTuple):
    network: Any
    past_means: Float[Array, "2 replicate"]  # Of the catch and the index, before management.
    last_read: Float[Array, "replicate 2"]  # Their logarithms over those means.
    reopening: Quota


def _mean(record: Record) -> Float[Array, " replicate"]:
    """Of the years that are known; 1 if that is zero, or there are none."""
    mean = jnp.nan_to_num(record).sum(1) / jnp.maximum((~jnp.isnan(record)).sum(1), 1)
    return jnp.where(mean > 0, mean, 1)


def _in_hand(record: Record) -> Float[Array, "year replicate"]:
    """For each past year, the newest value that was published by its end, if all were as late as the last."""
    years = jnp.arange(record.shape[1])[None, :]
    newest = jax.lax.cummax(jnp.where(jnp.isnan(record), -1, years), axis=1)
    then = years - (record.shape[1] - 1 - newest[:, -1:])
    position = jnp.where(then >= 0, jnp.take_along_axis(newest, jnp.maximum(then, 0), 1), -1)
    return jnp.where(position >= 0, jnp.take_along_axis(record, jnp.maximum(position, 0), 1), jnp.nan).T


class NeuralProcedure(BuiltIn):
    """A procedure that is a recurrent network, for `optimise_policy` to train on a family of stocks.

    It reads the catch and the index year by year, each over its mean before management, so their units do not matter.
    It chooses a share of the greatest quota that its limits allow. It never knows when a run will end.

    Args:
        max_increase: The largest rise over the last catch, as a share. Cuts are not limited.
        reopening: A quota up to this share of the largest catch before management is always allowed.
        interval: The years that a quota holds.
        memory: The number of units that remember.
        seed: The seed of the first weights.
    """

    network: NeuralPolicy = eqx.field(metadata=parameter())
    max_increase: Float[Array, ""]
    reopening: Float[Array, ""]
    interval: int = eqx.field(static=True)

    def __init__(
        self, max_increase: float = 0.2, *, reopening: float = 0.05, interval: int = 2, memory: int = 32, seed: int = 0
    ) -> None:
        check_count("memory", memory)
        network = NeuralPolicy(_INPUTS, 0.0, 1.0, memory=memory, seed=seed)
        bias = jnp.full_like(network.output_bias, np.log(_UNTRAINED_SHARE / (1 - _UNTRAINED_SHARE)))
        self.network = eqx.tree_at(lambda own: own.output_bias, network, bias)
        self.max_increase = checks.between("max_increase", max_increase, 0, np.inf)
        self.reopening = checks.between("reopening", reopening, 0, 1)
        self.interval = interval

    def _read(self, memory: _Memory, years: Float[Array, "year 2 replicate"]) -> tuple[Quota, _Memory]:
        """Take in some years' catch and index, passing over any that lack either. Give the last share chosen."""

        def read_year(now: tuple[Quota, Any, Array], year: Float[Array, "2 replicate"]) -> tuple[Any, None]:
            _, network_memory, last_read = now
            level = jnp.log(jnp.maximum(jnp.nan_to_num(year, nan=1), 0) / memory.past_means + _LEAST).T
            inputs = jnp.concatenate([level, 2 * (level - last_read), level[:, :1] - level[:, 1:]], axis=1)
            share, network_memory = jax.vmap(self.network)(inputs, network_memory)
            return by_replicate(jnp.isnan(year).any(0), now, (share, network_memory, level)), None

        no_rise = jnp.full_like(memory.reopening, 1 / (1 + self.max_increase))  # If there is nothing to read.
        (share, network, last_read), _ = jax.lax.scan(read_year, (no_rise, memory.network, memory.last_read), years)
        return share, memory._replace(network=network, last_read=last_read)

    def __call__(self, catch: Record, index: Record, memory: _Memory | None) -> tuple[Quota, _Memory]:
        """The quota, and the memory for the next call."""
        catch, index = map(jnp.asarray, records(catch, index))
        if memory is None:
            zeros = jnp.zeros((len(catch), _INPUTS), catch.dtype)
            _, network = jax.vmap(lambda inputs: self.network(inputs, None))(zeros)
            reopening = self.reopening * jnp.nan_to_num(catch).max(1)
            memory = _Memory(network, jnp.stack([_mean(catch), _mean(index)]), zeros[:, :2], reopening)
            years = jnp.stack([_in_hand(catch), _in_hand(index)], axis=1)
        else:
            years = jnp.stack([last_known(catch, self.interval), last_known(index, self.interval)], axis=1)
        share, memory = self._read(memory, years)
        return share * jnp.maximum((1 + self.max_increase) * latest(catch), memory.reopening), memory
