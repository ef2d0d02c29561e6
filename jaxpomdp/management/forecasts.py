"""A fitted stock's possible futures, in which each run keeps one draw, and following a controller through them."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpomdp.assessment.models.record import observed_series
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.ecology.quotas import RUNGS, QuotaRules, change_limits, ladder
from jaxpomdp.management.closed_loop.conditioning import NoStockError, condition
from jaxpomdp.management.closed_loop.operating.fitted import FittedNoise, FittedProduction, StockDraw
from jaxpomdp.management.mandate import PROJECTION_YEARS, REOPENING, Mandate
from jaxpomdp.management.planning.hidden_draws import last_known, survey_grid
from jaxpomdp.management.procedures.controller import FollowedController, Node
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.threads import lazy
from jaxpomdp.problems.limits import ChangeLimits

DRAWS = 1000  # A simulated risk near 5% then has a standard error of at most 0.7 points.
SURVEYS = 24
LONGEST_LAG = 3  # Years. A series that is older than this is taken to resume.
_LARGEST_QUOTA = 2.0  # Of the MSY, or of the last quota if that is more.
_SMALLEST_QUOTA = 1 / 8  # Of the MSY.
_RUNG_COUNTS = (RUNGS, 2 * RUNGS + 1, 4 * RUNGS + 3)  # Few, so that stocks share their compiled programs.

_NEGLECTED_WEIGHT = 0.01  # Runs go on until the years left out carry at most this share of the discounted weight.
_MOST_YEARS = 1000

ByDraw = Float[np.ndarray, " draw"]
ByYear = Float[np.ndarray, "year draw"]


@dataclasses.dataclass(frozen=True)
class Outlook:
    """Amounts are in the data's units, and "now" is the start of the quota's year."""

    truth: FittedProduction
    mandate: Mandate
    seed: int
    lag: int  # Years from the latest survey to the quota. It is 0 if that year's own is in hand.
    last_quota: float
    warnings: list[str]
    exact_quota: float | None = None  # One that must be on offer. By default, the last quota is.

    @classmethod
    def of(cls, posterior: Posterior, mandate: Mandate, last_quota: float) -> Self:
        """Future surveys are of the series that `condition` chooses, and come as late as its last one did."""
        series = posterior.series
        if (
            not series.indices and last_known(series.biomass) == 0
        ):  # The fit skips it, so would advise as if it were not.
            raise NoStockError(
                f"the last survey, in {series.year[series.surveyed][-1]}, found no stock, so none can be fished; if "
                "that value is missing, leave it blank"
            )
        truth, warnings = condition(posterior, limit=mandate.limit)
        (followed,) = (one for one in observed_series(series, 0) if one.label == truth.index_name)
        lag = truth.first_year - int(series.year[~np.isnan(followed.value)][-1])
        return cls(truth, mandate, posterior.settings.seed, min(lag, LONGEST_LAG), last_quota, warnings)

    @lazy
    def futures(self) -> FittedProduction:
        """Evenly chosen draws."""
        return self.truth._from_now(np.linspace(0, len(self.truth.draws.msy) - 1, DRAWS).round().astype(int))

    @property
    def draws(self) -> StockDraw:
        """Those of the futures, on the host."""
        return self.futures.draws

    @lazy
    def b_ratio(self) -> ByDraw:
        """B/Bmsy now."""
        return np.asarray(self.draws.biomass / self.draws.b_msy)

    @lazy
    def msy(self) -> float:
        """The median."""
        return float(np.median(self.draws.msy))

    @lazy
    def expected_survey(self) -> float:
        """The median of what a survey with no error would show now."""
        return float(np.median(self.draws.catchability * self.draws.biomass))

    def b_ratio_at(self, survey: Float[np.ndarray, " observation"]) -> Float[np.ndarray, "observation draw"]:
        """What each draw's B/Bmsy would be, if a future survey with no error showed this."""
        draws = self.draws
        return self.b_ratio * (survey[:, None] / (draws.catchability * draws.biomass)) ** (1 / draws.index_power)

    @property
    def is_low(self) -> bool:
        """Whether more than the accepted share of draws are below the low level now. Cuts are then not limited."""
        return bool(np.quantile(self.b_ratio, self.mandate.risk) < self.mandate.low_level)

    @lazy
    def low_survey(self) -> float:
        """A future survey below this shows the same."""
        low = self.mandate.low_level * self.draws.b_msy
        return float(np.quantile(low * self.draws.catchability_at(low), 1 - self.mandate.risk))

    @lazy
    def surveys(self) -> Float[np.ndarray, " observation"]:
        """The values at which future surveys are recorded."""
        return np.asarray(survey_grid(self.draws, SURVEYS))

    @lazy
    def quotas(self) -> Float[np.ndarray, " action"]:
        """Zero and a ladder, long enough to span all that a rule is likely to want."""
        rules = QuotaRules.checked(
            **self.quota_rules(self.is_low) | {"last_quota": self.exact_quota or self.last_quota}
        )
        largest = checks.numbers("the largest quota", _LARGEST_QUOTA * max(self.msy, self.last_quota))
        for count in _RUNG_COUNTS:
            quotas = np.asarray(ladder(rules, largest, count))
            if quotas[1] <= _SMALLEST_QUOTA * self.msy and quotas[-1] >= largest / _LARGEST_QUOTA:
                break
        return quotas

    def quota_rules(self, waived_now: bool) -> dict[str, Any]:
        """The limits on change, as arguments of `harvest_pomdp`."""
        max_increase = self.mandate.limits["max_increase"]
        return {
            "max_decrease": self.mandate.max_decrease,
            "max_increase": max_increase,
            "last_quota": self.last_quota,
            "reopening_quota": None if max_increase is None else REOPENING * self.msy,
            "waive_below": self.low_survey,
            "last_survey": 0 if waived_now else self.low_survey,
        }

    def change_limits(self, waived_now: bool) -> ChangeLimits:
        """The same in terms of the quotas' indices, on the host."""
        rules = QuotaRules.checked(**self.quota_rules(waived_now))
        grids: Any = self.quotas, self.surveys
        return jax.device_get(change_limits(rules, grids[0], grids[1], self.mandate.interval))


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
def _standard_normals(seed: int, years: int) -> Float[np.ndarray, "3 year draw"]:
    """For each field of `FittedNoise`. Every controller meets the same."""
    return np.random.default_rng([seed, 2]).standard_normal((3, years, DRAWS))


@jit(work="scalars")
def _follow(
    futures: FittedProduction, controller: FollowedController, normals: Array, awaited: Float[Array, "lag draw"]
) -> tuple[Array, Array]:
    """The biomass and the catch."""

    def one_year(run: _Run, noise: FittedNoise) -> tuple[_Run, tuple[Array, Array]]:
        survey = run.awaited[0] if len(awaited) else run.stock.catchability * run.stock.biomass * noise.index_error
        quota, node = controller.decide(survey, run.node)
        stock, year = futures.step(run.stock, quota, jnp.ones((), quota.dtype), noise)
        return _Run(stock, node, jnp.vstack([run.awaited, year.index])[1:]), (year.stock, year.catch)

    start = _Run(futures.draws, controller.start(DRAWS), awaited)
    return jax.lax.scan(one_year, start, futures.noise(futures.draws, normals))[1]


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
