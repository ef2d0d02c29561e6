"""`Flawed`: an operating model whose record is as poor as real ones are."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.management.closed_loop.operating import chance
from jaxpomdp.management.closed_loop.operating.protocol import ByReplicate, OperatingModel, StockStart, StockYear
from jaxpomdp.management.closed_loop.operating.surplus_production import lognormal_factors


class Flawed(OperatingModel):
    """Catches are misreported, so in managed years the fleet reports its quota and takes another amount."""

    stock: OperatingModel
    catch_sd: Float[Array, ""]  # Of the logarithm of the true catch over the reported one.
    catch_years: Float[Array, ""]  # How many of the past's last years have a catch on record.
    index_years: Float[Array, ""]
    gaps: Float[Array, ""]  # The share of years, past and managed, with no index.
    is_survey: Float[Array, ""]  # 1 if procedures are told that the index is a survey of biomass, and otherwise 0.

    def _reported(self, year: StockYear, catch_error: Array, is_gap: Array) -> StockYear:
        other = {"catch": year.catch / catch_error, "is_survey": jnp.full_like(year.catch, self.is_survey)}
        return dataclasses.replace(year, index=jnp.where(is_gap, jnp.nan, year.index), other=year.other | other)

    def start(self, keys: chance.Keys, years: int) -> StockStart:
        own_keys, catch_keys, gap_keys = chance.split(keys, 3)
        start = self.stock.start(own_keys, years)
        past = len(start.past.catch)
        catch_error = lognormal_factors(chance.normals(catch_keys, past + years), self.catch_sd, mean_one=True)
        is_gap, ago = chance.uniforms(gap_keys, past + years) < self.gaps, np.arange(past)[::-1, None]
        past_error = jnp.where(ago < self.catch_years, catch_error[:past], jnp.nan)
        recorded = self._reported(start.past, past_error, is_gap[:past] | (ago >= self.index_years))
        return dataclasses.replace(start, past=recorded, future=(start.future, catch_error[past:], is_gap[past:]))

    def step(self, state: Any, catch: ByReplicate, productivity: Float[Array, ""], draws: Any) -> tuple[Any, StockYear]:
        own_draws, catch_error, is_gap = draws
        state, year = self.stock.step(state, catch * catch_error, productivity, own_draws)
        return state, self._reported(year, catch_error, is_gap)
