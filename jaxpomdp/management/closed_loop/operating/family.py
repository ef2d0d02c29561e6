"""`StockFamily`: an operating model in which every replicate is another stock."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.management.closed_loop.operating import chance, cohorts, life_history
from jaxpomdp.management.closed_loop.operating.age_structured import AgeStructured
from jaxpomdp.management.closed_loop.operating.flawed import Flawed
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
# Those of the wide family. They were set so that its records look like real ones: see `experiments/default_rule`.
_WIDE_RANGES = {
    **dict.fromkeys(["is_wide", "is_survey", "boomed"], (0, 1)),
    "regime_sd": (0, 0.5),
    "catch_sd": (0, 0.2),
    "catch_years": (25, 55),
    "index_years": (12, 38),
    "gaps": (-0.4, 0.4),  # So half have none.
    "height": (0.25, 1.3),  # Of the fishing that cannot be sustained.
    "growing": (5, 30),  # In years, as are the next two.
    "at_height": (1, 15),
    "shrank": (1, 30),
    "fall": (0, 1.8),  # In the logarithm of F.
    "effort_sd": (0.05, 0.35),
}


def _drawn(key: Key[Array, ""], ranges: Mapping[str, tuple[float, float]]) -> dict[str, Float[Array, ""]]:
    uniforms = chance.uniforms(key[None], len(ranges))[:, 0]
    spans = zip(ranges.items(), uniforms, strict=True)
    return {name: (low + (high - low) * one).astype(one.dtype) for (name, (low, high)), one in spans}


def _through(*points: tuple[Any, Any]) -> Float[Array, " year"]:
    """Straight between levels, each of so many years ago."""
    ago = np.arange(_HISTORY_YEARS, dtype=working_dtype())[::-1]
    years, levels = (jnp.stack([jnp.asarray(one, ago.dtype) for one in own]) for own in zip(*points, strict=True))
    return jnp.interp(-ago, -years, levels)


def _wandering(key: Key[Array, ""], autocorrelation: float) -> Float[Array, " year"]:
    return chance.autocorrelated(key[None], _HISTORY_YEARS, jnp.asarray(autocorrelation, working_dtype()))[:, 0]


def _history(key: Key[Array, ""], crash: Float[Array, ""]) -> Float[Array, " year"]:
    """Each year's F over Fmsy, where `crash` times Fmsy cannot be sustained. It is one of four kinds."""
    uniform_key, noise_key = jax.random.split(key)
    kind, first, second, third = chance.uniforms(uniform_key[None], 4)[:, 0]
    one_way = jnp.exp(_through((25, np.log(0.5)), (0, jnp.log((0.5 + 0.4 * first) * crash))))
    random = _through((_HISTORY_YEARS, 0), (50, first * crash), (0, second * crash))
    wandering = (0.5 + first) * jnp.exp(0.3 * _wandering(noise_key, 0.9))
    peak = 1.2 + first * jnp.maximum(0.8 * crash - 1.2, 0)
    brought_back = _through((60, 0.3), (10 + 20 * second, peak), (0, 0.4 + 0.6 * third))
    return jnp.select([kind < 0.15, kind < 0.35, kind < 0.65], [one_way, random, wandering], brought_back)


def _boom_and_bust(key: Key[Array, ""], own: Mapping[str, Array], crash: Float[Array, ""]) -> Float[Array, " year"]:
    """A fishery that grew, stayed a while at its height, and then shrank, whether or not its stock had."""
    height = jnp.log(own["height"] * crash)
    shrank, grown = own["shrank"], own["shrank"] + own["at_height"]
    course = _through(
        (grown + own["growing"], np.log(0.1)), (grown, height), (shrank, height), (0, height - own["fall"])
    )
    return jnp.exp(course + own["effort_sd"] * _wandering(key, 0.7))


def _age_structured(key: Key[Array, ""], is_survey: Any = False, **more: Any) -> tuple[AgeStructured, Array]:
    """With the multiple of Fmsy that it cannot sustain."""
    uniform_key, normal_key, history_key = jax.random.split(key, 3)
    own, normals = _drawn(uniform_key, _RANGES), chance.normals(normal_key[None], 2)[:, 0]
    k = jnp.exp(own["log_k"])
    linf = jnp.clip((k / 3.15) ** (-1 / 0.64) * jnp.exp(0.3 * normals[0]), 18, 140)
    a50 = jnp.clip(own["t0"] - jnp.log1p(-own["mature_length"]) / k, 0.6, 14)
    growth = life_history.Growth(linf, k, own["t0"], a50, (0.01, own["weight_power"]))
    dome = jnp.where(own["dome"] < 0.25, 1.5 / k, life_history.NO_DOME)
    schedules = life_history.schedules(growth, _AGES, own["peak"] * a50, dome)
    options: dict[str, Any] = schedules._asdict() | {
        "natural_mortality": schedules.natural_mortality * jnp.exp(0.2 * normals[1]),
        "length": None,
        "index_drift": jnp.where(is_survey | (own["drifts"] >= 0.3), 0, own["index_drift"]),
        "index_power": jnp.where(is_survey, 1, own["index_power"]),
        **{name: own[name] for name in ("steepness", "recruitment_sd", "autocorrelation", "index_sd")},
    }
    stock = AgeStructured(**options, **more, history=np.ones(_HISTORY_YEARS))
    crash = jnp.minimum(stock.f_crash, cohorts.MAX_FISHING) / stock.f_msy
    return eqx.tree_at(lambda model: model._history, stock, _history(history_key, crash)), crash


def data_limited_stock(key: Key[Array, ""]) -> AgeStructured:
    """One stock of the default family. The manual lists the ranges."""
    return _age_structured(key)[0]


def wide_stock(key: Key[Array, ""], share: float = 1.0) -> Flawed:
    """One stock of the wide family; or, for all but this share of keys, one of the default family in the same form."""
    stock_key, uniform_key, history_key = jax.random.split(key, 3)
    own = _drawn(uniform_key, _WIDE_RANGES)
    is_wide = own["is_wide"] < share
    is_survey = is_wide & (own["is_survey"] < 0.2)
    stock, crash = _age_structured(stock_key, is_survey, regime_sd=is_wide * own["regime_sd"], record=50)
    usual: Any = stock._history
    history = jnp.where(is_wide & (own["boomed"] < 0.8), _boom_and_bust(history_key, own, crash), usual)
    return Flawed(
        eqx.tree_at(lambda model: model._history, stock, history),
        catch_sd=is_wide * own["catch_sd"],
        catch_years=jnp.where(is_wide, own["catch_years"], 40),
        index_years=jnp.where(is_wide, jnp.minimum(own["index_years"], own["catch_years"]), 40),
        gaps=is_wide * jnp.maximum(own["gaps"], 0),
        is_survey=is_survey.astype(crash.dtype),
    )


class StockFamily(OperatingModel):
    """An operating model in which every replicate is another stock, for a procedure that must suit them all.

    By default they are age-structured, from short-lived to slow, with 40 years of catch and of one index on record.
    Their growth, mortality, selectivity, recruitment, errors and fishing histories all differ.

    Args:
        draw: "wide" for stocks that are more like real ones, with misreported catches, short and gappy indices,
            surveys of biomass and lasting changes of recruitment. Or your own family, as a function in JAX that makes
            an operating model from a random key. All must have the same shapes, such as the number of ages.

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

    def __init__(self, draw: Callable[[Key[Array, ""]], OperatingModel] | str = data_limited_stock) -> None:
        if isinstance(draw, str):
            check_choice("family", draw, ["wide"])
            draw = wide_stock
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
