"""An operating model with one pool of biomass, from a growth curve."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpomdp.ecology.harvest import ORDERS
from jaxpomdp.ecology.transitions import Dynamics
from jaxpomdp.errors import InputError, check_choice, check_count
from jaxpomdp.management.closed_loop.operating import chance
from jaxpomdp.management.closed_loop.operating.protocol import ByReplicate, OperatingModel, StockStart, StockYear
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced, working_dtype
from jaxpomdp.numerics.compiling import filter_jit
from jaxpomdp.numerics.roots import bisect

LIMIT = 0.3  # Blim over Bmsy, as ICES has it for a surplus-production model.
_MOST_HARVEST_RATE = 0.99  # No fleet finds every fish.
_STOCK_GRID = np.geomspace(1e-9, 1e15, 5000)  # A curve's equilibria are bracketed on this, whatever its units.

Grow = Callable[[Array], Array]


class YearNoise(NamedTuple):
    """A year's chance, as factors."""

    growth: Float[Array, "*year replicate"]
    index_error: Float[Array, "*year replicate"]


def fish_and_grow(
    grow: Grow, order: str, biomass: ByReplicate, target: ByReplicate, productivity: ArrayLike
) -> tuple[ByReplicate, ByReplicate]:
    """The catch, and next year's biomass before noise. Productivity scales the surplus f(s) − s."""

    def grown(size: ByReplicate) -> ByReplicate:
        return jnp.maximum(size + productivity * (grow(size) - size), 0)

    available = biomass if order == "harvest-first" else grown(biomass)
    catch = jnp.minimum(target, _MOST_HARVEST_RATE * available)
    return catch, grown(available - catch) if order == "harvest-first" else available - catch


def harvest_rate(catch: ByReplicate, biomass: ByReplicate) -> ByReplicate:
    return catch / jnp.where(biomass > 0, biomass, 1)


def lognormal_factors(noise: Array, sd: Array, mean_one: bool) -> Array:
    """Lognormal, from standard normal noise."""
    return jnp.exp(sd * noise - mean_one * sd**2 / 2)


class _Equilibria(NamedTuple):
    capacity: Float[Array, ""]
    msy: Float[Array, ""]
    b_msy: Float[Array, ""]
    u_msy: Float[Array, ""]
    u_crash: Float[Array, ""]


@filter_jit(work="scalars")
def _equilibria(grow: Grow, order: str) -> _Equilibria:
    def surplus(size: Array) -> Array:
        return grow(size) - size

    def surplus_slope(size: Array) -> Array:
        return jax.jvp(surplus, (size,), (jnp.ones_like(size),))[1]

    def stock(size: Array) -> Array:
        """At the start of a year, if growth is from this size."""
        return grow(size) if order == "harvest-first" else size

    grid = jnp.asarray(_STOCK_GRID, working_dtype())
    surpluses = jnp.nan_to_num(surplus(grid), nan=-1)
    best = surpluses.argmax(keepdims=True)
    size = bisect(surplus_slope, grid[jnp.maximum(best - 1, 0)], grid[best + 1])
    capacity = bisect(surplus, size, grid[((grid > size) & (surpluses < 0)).argmax(keepdims=True)])
    u_crash = jnp.where(surpluses > 0, surpluses / stock(grid), 0).max()
    return _Equilibria(capacity[0], surplus(size)[0], stock(size)[0], (surplus(size) / stock(size))[0], u_crash)


class SurplusProduction(OperatingModel):
    """A simulated stock with one pool of biomass, which grows by a curve with lognormal noise of mean one.

    It begins at its carrying capacity, and goes through its `history` before it is managed. `stock` is its biomass at
    the start of a year, and `fishing` the catch as a share of that. The fleet takes at most 99% of the fish. The index
    is the biomass, with a lognormal error of mean one. `Fit.operating_model` makes such a truth from a real stock.

    Args:
        growth: A curve such as `Logistic(0.5, 1000)`, or any function in JAX with a carrying capacity.
        sigma_g: The standard deviation of the logarithm of the noise in growth.
        autocorrelation: Of that noise, from one year to the next.
        index_sd: The standard deviation of the index's log error.
        order: "harvest-first" or "growth-first", as in `harvest_mdp`.
        history: As for `AgeStructured`, with the harvest rate in place of F.
        record: How many of the history's last years a procedure has data for.
        limit: Blim as a share of Bmsy.

    Attributes:
        msy: The maximum sustainable yield, without noise.
        b_msy: The biomass that gives it.
        u_msy: The harvest rate that gives it.
        b_lim: The biomass below which a year counts towards the risk.

    Examples:
        >>> import jaxpomdp as jp
        >>> print(f"{jp.SurplusProduction(jp.Logistic(r=0.4, K=1000)).msy:.1f}")  # r·K/4.
        100.0
    """

    _growth: Grow
    _equilibria: _Equilibria
    _sigma_g: Float[Array, ""]
    _autocorrelation: Float[Array, ""]
    _index_sd: Float[Array, ""]
    _history: chance.History
    _limit: Float[Array, ""]
    _order: str = eqx.field(static=True)
    _record: int = eqx.field(static=True)

    def __init__(
        self,
        growth: Callable[[Array], Array],
        sigma_g: float = 0.1,
        *,
        autocorrelation: float = 0.0,
        index_sd: float = 0.2,
        order: str = "harvest-first",
        history: str | ArrayLike = "one-way",
        record: int = 40,
        limit: float = LIMIT,
    ) -> None:
        if not callable(growth):
            remedy = "use fit.operating_model()" if isinstance(growth, Dynamics) else "give a curve such as jp.Logistic"
            raise InputError(f"growth is a {type(growth).__name__}; {remedy}")
        check_choice("order", order, ORDERS)
        check_count("record", record)
        self._growth, self._order, self._record = growth, order, record
        self._sigma_g = checks.between("sigma_g", sigma_g, 0, chance.MOST_LOG_SD)
        self._autocorrelation = chance.checked_autocorrelation(autocorrelation)
        self._index_sd = checks.between("index_sd", index_sd, 0, chance.MOST_LOG_SD)
        self._history = chance.checked_history(history)
        self._limit = checks.between("limit", limit, 0, np.inf)
        self._equilibria = _equilibria(growth, order)
        if not is_traced(self._equilibria):
            capacity, msy, b_msy, *_ = map(float, self._equilibria)
            # A surplus that is lost in the rounding of the stock is none.
            if not (msy > 100 * np.finfo(working_dtype()).eps * b_msy and capacity > b_msy - msy):
                raise InputError("growth has no maximum sustainable yield; it must have a surplus below some capacity")

    @property
    def msy(self) -> Float[Array, ""]:
        return self._equilibria.msy

    @property
    def b_msy(self) -> Float[Array, ""]:
        return self._equilibria.b_msy

    @property
    def u_msy(self) -> Float[Array, ""]:
        return self._equilibria.u_msy

    @property
    def b_lim(self) -> Float[Array, ""]:
        return self._limit * self.b_msy

    def start(self, keys: chance.Keys, years: int) -> StockStart:
        history_keys, growth_keys, index_keys = chance.split(keys, 3)
        rates = chance.past_fishing(self._history, history_keys, self.u_msy, self._equilibria.u_crash)
        past_years = len(rates)
        growth_noise = chance.autocorrelated(growth_keys, past_years + years, self._autocorrelation)
        draws = YearNoise(
            growth=lognormal_factors(growth_noise, self._sigma_g, mean_one=True),
            index_error=lognormal_factors(
                chance.normals(index_keys, past_years + years), self._index_sd, mean_one=True
            ),
        )

        def fish(biomass: ByReplicate, year: tuple[ByReplicate, YearNoise]) -> tuple[ByReplicate, StockYear]:
            return self.step(biomass, year[0] * biomass, jnp.ones((), biomass.dtype), year[1])

        capacity = self._equilibria.capacity
        past_draws = jax.tree.map(lambda by_year: by_year[:past_years], draws)
        biomass, past = jax.lax.scan(fish, jnp.broadcast_to(capacity, keys.shape), (rates, past_draws))
        recorded = jax.tree.map(lambda by_year: by_year[-self._record :], past)
        future = jax.tree.map(lambda by_year: by_year[past_years:], draws)
        collapse = chance.COLLAPSE * capacity
        return StockStart(biomass, recorded, future, self.msy, self.b_msy, self.u_msy, self.b_lim, collapse)

    def step(
        self, state: ByReplicate, catch: ByReplicate, productivity: Float[Array, ""], draws: YearNoise
    ) -> tuple[ByReplicate, StockYear]:
        caught, left = fish_and_grow(self._growth, self._order, state, catch, productivity)
        return left * draws.growth, StockYear(state, harvest_rate(caught, state), caught, state * draws.index_error)
