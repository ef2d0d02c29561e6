"""An operating model that is conditioned on a real stock, by the draws of its fit."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.management.closed_loop.operating import chance
from jaxpomdp.management.closed_loop.operating.protocol import ByReplicate, OperatingModel, StockStart, StockYear
from jaxpomdp.management.closed_loop.operating.surplus_production import (
    Grow,
    YearNoise,
    fish_and_grow,
    harvest_rate,
    lognormal_factors,
)


class StockDraw(NamedTuple):
    """All that one draw of a fit says about a stock. Stacked, each field gains a first axis of draws or replicates."""

    growth: dict[str, Float[Array, "*draw"]]  # The curve's parameters.
    sigma_g: Float[Array, "*draw"]
    catchability: Float[Array, "*draw"]
    index_sd: Float[Array, "*draw"]
    past_biomass: Float[Array, "*draw year"]
    biomass: Float[Array, "*draw"]  # At the start of the first managed year.
    capacity: Float[Array, "*draw"]
    msy: Float[Array, "*draw"]
    b_msy: Float[Array, "*draw"]


class FittedProduction(OperatingModel):
    """A real stock's possible futures. Each replicate keeps one draw of the fit, and all have the real data."""

    draws: StockDraw
    catch: Float[Array, " year"]
    index: Float[Array, " year"]
    timing: Float[Array, ""]  # The share of the year that has gone when the index is observed.
    unit: Float[Array, ""]  # Of the curve's stocks, in the data's.
    autocorrelation: Float[Array, ""]
    limit: Float[Array, ""]
    curve: Callable[..., Grow] = eqx.field(static=True)
    order: str = eqx.field(static=True)
    mean_one: bool = eqx.field(static=True)
    quota_year: int = eqx.field(static=True)
    index_name: str = eqx.field(static=True)  # The table's column that the procedures see.
    absolute: bool = eqx.field(static=True)  # Whether that is a survey of biomass.

    @property
    def first_year(self) -> int:
        return self.quota_year

    def _from_now(self, chosen: Int[np.ndarray, " chosen"]) -> Self:
        """Some draws, with no past or name. Every stock then has the same shapes, and so the same compiled programs."""
        own = jax.device_get(self)
        draws = jax.tree.map(lambda by_draw: by_draw[chosen], own.draws._replace(past_biomass=None))
        return dataclasses.replace(own, draws=draws, catch=None, index=None, quota_year=0, index_name="")

    def start(self, keys: chance.Keys, years: int) -> StockStart:
        draw_keys, growth_keys, index_keys = chance.split(keys, 3)
        chosen = (chance.uniforms(draw_keys, 1)[0] * len(self.draws.msy)).astype(jnp.int32)
        own: StockDraw = jax.tree.map(lambda by_draw: by_draw[chosen], self.draws)
        growth_noise = chance.autocorrelated(growth_keys, years, self.autocorrelation)
        future = YearNoise(
            growth=lognormal_factors(growth_noise, own.sigma_g[None], self.mean_one),
            index_error=lognormal_factors(chance.normals(index_keys, years), own.index_sd[None], self.mean_one),
        )
        biomass = own.past_biomass.T
        catch, index = (jnp.broadcast_to(data[:, None], biomass.shape) for data in (self.catch, self.index))
        past = StockYear(biomass, catch / biomass, catch, index)
        b_lim, collapse = self.limit * own.b_msy, chance.COLLAPSE * own.capacity
        return StockStart(own, past, future, own.msy, own.b_msy, own.msy / own.b_msy, b_lim, collapse)

    def step(
        self, state: StockDraw, catch: ByReplicate, productivity: Float[Array, ""], draws: YearNoise
    ) -> tuple[StockDraw, StockYear]:
        def grow_one(parameters: dict[str, Any], size: Float[Array, ""]) -> Float[Array, ""]:
            return self.unit * self.curve(**parameters)(size / self.unit)

        opening = state.biomass
        caught, left = fish_and_grow(
            lambda size: jax.vmap(grow_one)(state.growth, size), self.order, opening, catch, productivity
        )
        # As in the fit, the index follows a biomass between the year's start and its end, on the log scale.
        change = jnp.where(left > 0, left, 1) / jnp.where(left > 0, opening, 1)
        index = state.catchability * opening * change**self.timing * draws.index_error
        return state._replace(biomass=left * draws.growth), StockYear(
            opening, harvest_rate(caught, opening), caught, index
        )
