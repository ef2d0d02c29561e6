"""An operating model that is conditioned on a real stock, by the draws of its fit."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.ecology.growth import bent
from jaxpomdp.management.closed_loop.operating import chance
from jaxpomdp.management.closed_loop.operating.protocol import ByReplicate, OperatingModel, StockStart, StockYear
from jaxpomdp.management.closed_loop.operating.surplus_production import (
    Grow,
    fish_and_grow,
    harvest_rate,
    lognormal_factors,
)

_LEAST_STOCK = 1e-12  # Of the capacity. Below it the catchability stops changing, so that it stays finite.


class StockDraw(NamedTuple):
    """All that one draw of a fit says about a stock. Stacked, each field gains a first axis of draws or replicates."""

    growth: dict[str, Float[Array, "*draw"]]  # The curve's parameters.
    sigma_g: Float[Array, "*draw"]
    catchability: Float[Array, "*draw"]  # At the stock's present size.
    index_sd: Float[Array, "*draw"]
    past_biomass: Float[Array, "*draw year"]
    biomass: Float[Array, "*draw"]  # At the start of the first managed year.
    capacity: Float[Array, "*draw"]
    msy: Float[Array, "*draw"]
    b_msy: Float[Array, "*draw"]
    index_power: Float[Array, "*draw"]
    gain: Float[Array, "*draw"]  # The present productivity, as a yearly gain in log biomass beyond the curve's.
    gain_sd: Float[Array, "*draw"]  # In the long run.
    persistence: Float[Array, "*draw"]

    def catchability_at(self, biomass: Any) -> Any:
        """For a stock of another size, above zero. It takes NumPy's arrays or JAX's."""
        return self.catchability * (biomass / self.biomass) ** (self.index_power - 1)


class FittedNoise(NamedTuple):
    """A year's chance."""

    growth: Float[Array, "*year replicate"]  # A factor.
    index_error: Float[Array, "*year replicate"]  # Likewise.
    gain: Float[Array, "*year replicate"]  # What is added to it.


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

    def growth_of(self, draw: StockDraw) -> Grow:
        """One draw's curve, in the data's units."""
        return lambda size: self.unit * bent(self.curve, draw.growth)(size / self.unit)

    def noise(self, draws: StockDraw, normals: Float[Array, "3 year replicate"]) -> FittedNoise:
        """From standard normal numbers for each of its fields."""
        return FittedNoise(
            growth=lognormal_factors(normals[0], draws.sigma_g[None], self.mean_one),
            index_error=lognormal_factors(normals[1], draws.index_sd[None], self.mean_one),
            gain=normals[2] * (draws.gain_sd * jnp.sqrt(1 - draws.persistence**2))[None],
        )

    def start(self, keys: chance.Keys, years: int) -> StockStart:
        draw_keys, growth_keys, *other_keys = chance.split(keys, 4)
        chosen = (chance.uniforms(draw_keys, 1)[0] * len(self.draws.msy)).astype(jnp.int32)
        own: StockDraw = jax.tree.map(lambda by_draw: by_draw[chosen], self.draws)
        growth_noise = chance.autocorrelated(growth_keys, years, self.autocorrelation)
        future = self.noise(own, jnp.stack([growth_noise, *(chance.normals(each, years) for each in other_keys)]))
        biomass = own.past_biomass.T
        catch, index = (jnp.broadcast_to(data[:, None], biomass.shape) for data in (self.catch, self.index))
        past = StockYear(biomass, catch / biomass, catch, index)
        b_lim, collapse = self.limit * own.b_msy, chance.COLLAPSE * own.capacity
        return StockStart(own, past, future, own.msy, own.b_msy, own.msy / own.b_msy, b_lim, collapse)

    def step(
        self, state: StockDraw, catch: ByReplicate, productivity: Float[Array, ""], draws: FittedNoise
    ) -> tuple[StockDraw, StockYear]:
        def grow(size: ByReplicate) -> ByReplicate:
            return jax.vmap(lambda draw, own: self.growth_of(draw)(own))(state, size)

        opening = state.biomass
        caught, left = fish_and_grow(grow, self.order, opening, catch, productivity)
        closing, is_left = left * jnp.exp(state.gain), left > _LEAST_STOCK * state.capacity
        change = jnp.where(is_left, closing, 1) / jnp.where(is_left, opening, 1)
        # As in the fit, the index follows a biomass between the year's start and its end, on the log scale.
        index = state.catchability * opening * change ** (state.index_power * self.timing) * draws.index_error
        state = state._replace(
            biomass=closing * draws.growth,
            catchability=state.catchability * jnp.where(is_left, change * draws.growth, 1) ** (state.index_power - 1),
            gain=state.persistence * state.gain + draws.gain,
        )
        return state, StockYear(opening, harvest_rate(caught, opening), caught, index)
