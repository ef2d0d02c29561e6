"""An age-structured operating model that is conditioned on a real stock.

This is a stock reduction analysis. Each copy of the stock has its own past recruitment, gives the real catches, and is
as large as it must be to end at the B/Bmsy of one draw of the fit. The index's past values do not weigh the copies.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.management.closed_loop.operating import chance
from jaxpomdp.management.closed_loop.operating.age_structured import AgeStructured
from jaxpomdp.management.closed_loop.operating.fitted import FittedProduction
from jaxpomdp.management.closed_loop.operating.protocol import ByReplicate, OperatingModel, StockStart, StockYear
from jaxpomdp.numerics.compiling import filter_jit
from jaxpomdp.numerics.roots import bisect

_COPIES = 500
_MSY_SPAN = 30.0  # A copy's MSY is sought within this factor of the mean catch.
_NEEDED, _OPTIONAL = ("linf", "k", "a50"), ("t0", "steepness", "recruitment_sd")


def aged_stock(life_history: dict[str, Any], index_sd: float = 0.2) -> AgeStructured:
    """Unfished. Weight goes as the cube of length."""
    for name in life_history:
        check_choice("part of a life history", name, _NEEDED + _OPTIONAL)
    if missing := [name for name in _NEEDED if name not in life_history]:
        raise InputError(f"the life history has no {missing[0]}; it needs {', '.join(_NEEDED)}")
    options: dict[str, Any] = {"length_weight": (0.01, 3.0), "length": None, "history": [0.0], "index_sd": index_sd}
    return AgeStructured.from_life_history(**options | life_history)


class _Copies(NamedTuple):
    """Copies are the last axis. The stock itself runs in its own units."""

    numbers: Float[Array, "age copy"]
    scale: Float[Array, " copy"]  # The data's units, for each of the stock's.
    catchability: Float[Array, " copy"]


class Reconstructed(OperatingModel):
    """Each replicate is one of the copies, and all have the real data."""

    stock: AgeStructured
    copies: _Copies
    past: StockYear  # By year and copy.
    limit: Float[Array, ""]
    quota_year: int = eqx.field(static=True)

    @classmethod
    def of(cls, life_history: dict[str, float], fitted: FittedProduction) -> Self:
        """A catch that is not known is interpolated."""
        stock = aged_stock(life_history, float(np.median(fitted.draws.index_sd)))
        catch = pd.Series(np.asarray(fitted.catch)).interpolate(limit_direction="both").to_numpy()
        return cls(stock, *_reconstruct(stock, fitted, jnp.asarray(catch)), fitted.limit, fitted.first_year)

    @property
    def first_year(self) -> int:
        return self.quota_year

    def start(self, keys: chance.Keys, years: int) -> StockStart:
        copy_keys, future_keys = chance.split(keys, 2)
        chosen = (chance.uniforms(copy_keys, 1)[0] * _COPIES).astype(jnp.int32)
        own, past = jax.tree.map(lambda by_copy: by_copy[..., chosen], (self.copies, self.past))
        typical = self.stock.start(future_keys, years)
        msy, b_msy, collapse = (own.scale * amount for amount in (typical.msy, typical.b_msy, typical.b_collapse))
        return StockStart(own, past, typical.future, msy, b_msy, typical.f_msy, self.limit * b_msy, collapse)

    def step(self, state: Any, catch: ByReplicate, productivity: Float[Array, ""], draws: Any) -> tuple[Any, StockYear]:
        numbers, year = self.stock.step(state.numbers, catch / state.scale, productivity, draws)
        scaled = StockYear(
            state.scale * year.stock, year.fishing, state.scale * year.catch, state.catchability * year.index
        )
        return state._replace(numbers=numbers), scaled


@filter_jit(work="scalars")
def _reconstruct(
    stock: AgeStructured, fitted: FittedProduction, catch: Float[Array, " year"]
) -> tuple[_Copies, StockYear]:
    chosen = np.linspace(0, len(fitted.draws.msy) - 1, _COPIES).round().astype(int)
    draws = jax.tree.map(lambda by_draw: by_draw[chosen], fitted.draws)
    unfished: Any = stock.start(jax.random.split(jax.random.key(0), _COPIES), len(catch) + 1)
    depletion = jnp.minimum(jnp.nan_to_num(draws.past_biomass[:, 0] / draws.capacity, nan=1), 1)

    def fished(scale: ByReplicate) -> tuple[Array, StockYear]:
        """The numbers at the start of each year, and what happened in it. The last is the quota's, with no catch."""

        def one_year(numbers: Array, now: Any) -> tuple[Array, tuple[Array, StockYear]]:
            later, year = stock.step(numbers, now[0] / scale, jnp.ones((), scale.dtype), now[1])
            return later, (numbers, year)

        return jax.lax.scan(one_year, depletion[None] * unfished.state, (jnp.append(catch, 0), unfished.future))[1]

    def shortfall(log_scale: ByReplicate) -> ByReplicate:
        return draws.biomass / draws.b_msy - fished(jnp.exp(log_scale))[1].stock[-1] / stock.b_msy

    middle = jnp.full_like(depletion, jnp.log(catch.mean() / stock.msy))
    scale = jnp.exp(bisect(shortfall, middle - np.log(_MSY_SPAN), middle + np.log(_MSY_SPAN)))
    numbers, years = fished(scale)
    without_error = years.index[-1] / unfished.future.index_error[-1]
    caught, index = (jnp.tile(values[:, None], _COPIES) for values in (fitted.catch, fitted.index))
    past = StockYear(scale[None] * years.stock[:-1], years.fishing[:-1], caught, index)
    return _Copies(numbers[-1], scale, draws.catchability * draws.biomass / without_error), past
