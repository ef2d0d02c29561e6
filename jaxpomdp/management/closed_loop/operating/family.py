"""`StockFamily`: an operating model in which every replicate is another stock."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jaxpomdp.errors import InputError
from jaxpomdp.management.closed_loop.operating import chance, cohorts, life_history
from jaxpomdp.management.closed_loop.operating.age_structured import AgeStructured
from jaxpomdp.management.closed_loop.operating.protocol import (
    REFERENCE_POINTS,
    ByReplicate,
    OperatingModel,
    StockStart,
    StockYear,
)
from jaxpomdp.numerics.arrays import working_dtype

_AGES = 20
_HISTORY_YEARS = 80
# What each of a stock's uniform numbers is for, and its range.
_RANGES = {
    "log_k": (np.log(0.07), 0.0),
    "t0": (-1.2, 0.2),
    "mature_length": (0.4, 0.8),  # Over the asymptotic length.
    "weight_power": (2.8, 3.25),
    "peak": (0.7, 1.2),  # The age of greatest selectivity, over that at maturity.
    "dome": (0, 1),
    "steepness": (0.55, 0.9),
    "recruitment_sd": (0.3, 0.75),
    "autocorrelation": (0, 0.6),
    "index_sd": (0.1, 0.35),
    "index_power": (0.8, 1.1),
    "drifts": (0, 1),
    "index_drift": (0, 0.01),
}


def _history(key: Key[Array, ""], crash: Float[Array, ""]) -> Float[Array, " year"]:
    """Each year's F over Fmsy, where `crash` times Fmsy cannot be sustained. It is one of four kinds."""
    uniform_key, noise_key = jax.random.split(key)
    kind, first, second, third = chance.uniforms(uniform_key[None], 4)[:, 0]
    ago = np.arange(_HISTORY_YEARS, dtype=working_dtype())[::-1]

    def through(*points: tuple[Any, Any]) -> Array:
        """Straight between levels, each of so many years ago."""
        years, levels = (jnp.stack([jnp.asarray(one, ago.dtype) for one in own]) for own in zip(*points, strict=True))
        return jnp.interp(-ago, -years, levels)

    one_way = jnp.exp(through((25, np.log(0.5)), (0, jnp.log((0.5 + 0.4 * first) * crash))))
    random = through((_HISTORY_YEARS, 0), (50, first * crash), (0, second * crash))
    noise = chance.autocorrelated(noise_key[None], _HISTORY_YEARS, jnp.asarray(0.9, ago.dtype))[:, 0]
    wandering = (0.5 + first) * jnp.exp(0.3 * noise)
    peak = 1.2 + first * jnp.maximum(0.8 * crash - 1.2, 0)
    brought_back = through((60, 0.3), (10 + 20 * second, peak), (0, 0.4 + 0.6 * third))
    return jnp.select([kind < 0.15, kind < 0.35, kind < 0.65], [one_way, random, wandering], brought_back)


def data_limited_stock(key: Key[Array, ""]) -> AgeStructured:
    """One stock of the default family. The manual lists the ranges."""
    uniform_key, normal_key, history_key = jax.random.split(key, 3)
    uniforms, normals = (
        chance.uniforms(uniform_key[None], len(_RANGES))[:, 0],
        chance.normals(normal_key[None], 2)[:, 0],
    )
    own = {name: low + (high - low) * one for (name, (low, high)), one in zip(_RANGES.items(), uniforms, strict=True)}
    k = jnp.exp(own["log_k"]).astype(uniforms.dtype)
    linf = jnp.clip((k / 3.15) ** (-1 / 0.64) * jnp.exp(0.3 * normals[0]), 18, 140)
    a50 = jnp.clip(own["t0"] - jnp.log1p(-own["mature_length"]) / k, 0.6, 14)
    growth = life_history.Growth(linf, k, own["t0"], a50, (0.01, own["weight_power"]))
    dome = jnp.where(own["dome"] < 0.25, 1.5 / k, life_history.NO_DOME)
    schedules = life_history.schedules(growth, _AGES, own["peak"] * a50, dome)
    options: dict[str, Any] = schedules._asdict() | {
        "natural_mortality": schedules.natural_mortality * jnp.exp(0.2 * normals[1]),
        "length": None,
        "index_drift": jnp.where(own["drifts"] < 0.3, own["index_drift"], 0),
        **{name: own[name] for name in ("steepness", "recruitment_sd", "autocorrelation", "index_sd", "index_power")},
    }
    stock = AgeStructured(**options, history=np.ones(_HISTORY_YEARS))
    crash = jnp.minimum(stock.f_crash, cohorts.MAX_FISHING) / stock.f_msy
    return eqx.tree_at(lambda model: model._history, stock, _history(history_key, crash))


class StockFamily(OperatingModel):
    """An operating model in which every replicate is another stock, for a procedure that must suit them all.

    By default they are age-structured, from short-lived to slow, with 40 years of catch and of one index on record.
    Their growth, mortality, selectivity, recruitment, errors and fishing histories all differ.

    Args:
        draw: Your own family, as a function in JAX that makes an operating model from a random key. All must have the
            same shapes, such as the number of ages.

    Examples:
        >>> import jax
        >>> import jaxpomdp as jp
        >>> def pond(key):
        ...     return jp.SurplusProduction(jp.Logistic(r=jax.random.uniform(key, minval=0.2, maxval=0.8), K=100))
        >>> runs = jp.closed_loop(jp.StockFamily(pond), {"none": jp.ConstantCatch(0)}, years=2, replicates=50)
        >>> len(set(runs.msy.tolist()))
        50
    """

    draw: Callable[[Key[Array, ""]], OperatingModel] = eqx.field(static=True)

    def __init__(self, draw: Callable[[Key[Array, ""]], OperatingModel] = data_limited_stock) -> None:
        if not callable(draw):
            raise InputError(f"draw is a {type(draw).__name__}; it must be a function of a random key")
        self.draw = draw

    def start(self, keys: chance.Keys, years: int) -> StockStart:
        def start_one(key: Key[Array, ""]) -> tuple[Any, StockStart]:
            stock_key, start_key = jax.random.split(key)
            stock = self.draw(stock_key)
            if not isinstance(stock, OperatingModel):
                raise InputError(f"draw returned a {type(stock).__name__}; it must return a jp.OperatingModel")
            start = stock.start(start_key[None], years)
            reference = {name: jnp.reshape(getattr(start, name), ()) for name in REFERENCE_POINTS}
            return stock, StockStart(
                start.state, jax.tree.map(lambda values: values[:, 0], start.past), start.future, **reference
            )

        # Each stock runs as a batch of one. The stocks go on the last axis of all its arrays.
        stocks, start = eqx.filter_vmap(start_one, out_axes=eqx.if_array(-1))(keys)
        arrays, others = eqx.partition(stocks, eqx.is_array)
        return eqx.tree_at(
            lambda own: own.state, start, _Stocks(arrays, start.state, others), is_leaf=lambda node: node is None
        )

    def step(self, state: Any, catch: ByReplicate, productivity: Float[Array, ""], draws: Any) -> tuple[Any, StockYear]:
        def step_one(arrays: Any, own_state: Any, catch: Float[Array, ""], draws: Any) -> tuple[Any, StockYear]:
            own_state, year = eqx.combine(arrays, state.others).step(own_state, catch[None], productivity, draws)
            return own_state, jax.tree.map(lambda values: values[0], year)

        states, year = jax.vmap(step_one, -1, -1)(state.arrays, state.states, catch, draws)
        return _Stocks(state.arrays, states, state.others), year


class _Stocks(eqx.Module):
    """A family's state: each replicate's model, split into its arrays and the rest, and that model's state."""

    arrays: Any
    states: Any
    others: Any = eqx.field(static=True)
