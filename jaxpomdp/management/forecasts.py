"""Following a controller through a stock's possible futures. Each run keeps one draw of the posterior throughout."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpomdp.management.closed_loop.operating.fitted import FittedProduction, StockDraw
from jaxpomdp.management.closed_loop.operating.surplus_production import YearNoise, lognormal_factors
from jaxpomdp.management.mandate import PROJECTION_YEARS
from jaxpomdp.management.outlook import DRAWS, ByDraw, Outlook
from jaxpomdp.management.procedures.controller import FollowedController, Node
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.compiling import jit

_NEGLECTED_WEIGHT = 0.01  # Runs go on until the years left out carry at most this share of the discounted weight.
_MOST_YEARS = 1000

ByYear = Float[np.ndarray, "year draw"]


class Projection(NamedTuple):
    """The first year is the quota's."""

    biomass: ByYear  # At the start of each.
    b_ratio: ByYear
    catch: ByYear
    is_below: Bool[np.ndarray, "year draw"]  # The limit.
    weight: Float[np.ndarray, " year"]  # γᵗ.

    @property
    def risk(self) -> float:
        """The discounted share of years below the limit."""
        return float(self.weight @ self.is_below.mean(1) / self.weight.sum())

    @property
    def yearly_risk(self) -> Float[np.ndarray, " year"]:
        """The probability of being below the limit, in each of the years that are reported."""
        return self.is_below[:PROJECTION_YEARS].mean(1)

    @property
    def values(self) -> ByDraw:
        """Each run's discounted catch."""
        return (self.weight[:, None] * self.catch).sum(0)


class _Run(NamedTuple):
    """The state of every run between years."""

    stock: StockDraw
    node: Node
    awaited: Float[Array, "lag draw"]  # Surveys that are not yet in hand, oldest first.


@functools.lru_cache(maxsize=2)
def _standard_normals(seed: int, years: int) -> Float[np.ndarray, "2 year draw"]:
    """For growth and for surveys. Every controller meets the same."""
    return np.random.default_rng([seed, 2]).standard_normal((2, years, DRAWS))


@jit(work="scalars")
def _follow(
    futures: FittedProduction, controller: FollowedController, normals: Array, awaited: Float[Array, "lag draw"]
) -> tuple[Array, Array]:
    """The biomass and the catch."""

    def one_year(run: _Run, normal: Float[Array, "2 draw"]) -> tuple[_Run, tuple[Array, Array]]:
        sds = jnp.stack([run.stock.sigma_g, run.stock.index_sd])
        noise = YearNoise(*lognormal_factors(normal, sds, futures.mean_one))
        survey = run.awaited[0] if len(awaited) else run.stock.catchability * run.stock.biomass * noise.index_error
        quota, node = controller.decide(survey, run.node)
        stock, year = futures.step(run.stock, quota, jnp.ones((), quota.dtype), noise)
        return _Run(stock, node, jnp.vstack([run.awaited, year.index])[1:]), (year.stock, year.catch)

    return jax.lax.scan(one_year, _Run(futures.draws, controller.start(DRAWS), awaited), normals.swapaxes(0, 1))[1]


def project(outlook: Outlook, controller: FollowedController) -> Projection:
    """Surveys that were made before now, but are still to come, are taken to show what the fit expects."""
    mandate = outlook.mandate
    needed = math.ceil(math.log(_NEGLECTED_WEIGHT) / math.log(mandate.discount))
    years = int(np.clip(needed, PROJECTION_YEARS, _MOST_YEARS))
    normals = checks.numbers("noise", _standard_normals(outlook.seed, years))
    awaited = checks.numbers("surveys", np.full((outlook.lag, DRAWS), outlook.expected_survey))
    biomass, catch = map(np.asarray, _follow(outlook.futures, controller, normals, awaited))
    b_ratio = biomass / np.asarray(outlook.draws.b_msy)
    return Projection(biomass, b_ratio, catch, b_ratio < mandate.limit, mandate.discount ** np.arange(years))


def constant_catch(outlook: Outlook, quota: float) -> Projection:
    """The same quota in every year."""
    return project(outlook, FollowedController.constant(quota, outlook.surveys))
