"""A fitted stock's possible futures, in which each run keeps one draw, and following a procedure through them."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpomdp.assessment.models.record import padded_length
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.assessment.status import Status, status_of
from jaxpomdp.ecology.quotas import RUNGS, QuotaRules, change_limits, ladder
from jaxpomdp.management.closed_loop.conditioning import followed_series
from jaxpomdp.management.closed_loop.operating.fitted import FittedNoise, FittedProduction, StockDraw
from jaxpomdp.management.formula import (
    RECENT_VALUES,
    REOPENING,
    Allowed,
    CatchFormula,
    Figures,
    HeldFit,
    Past,
    Recent,
    reopening,
)
from jaxpomdp.management.interim import Start
from jaxpomdp.management.mandate import PROJECTION_YEARS, Mandate
from jaxpomdp.management.planning.hidden_draws import survey_grid
from jaxpomdp.management.procedures.empirical import ConstantCatch
from jaxpomdp.management.procedures.precautionary import HeldRule
from jaxpomdp.management.procedures.protocol import Procedure, Record
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.threads import lazy
from jaxpomdp.numerics.trees import choose
from jaxpomdp.problems.limits import ChangeLimits

DRAWS = 4000  # A simulated risk near 5% then has a standard error of at most 0.35 points.
SURVEYS = 24
LONGEST_LAG = 3  # Years. A series that is older than this is taken to resume.
_LARGEST_QUOTA = 2.0  # Of the MSY, or of the last quota if that is more.
_SMALLEST_QUOTA = REOPENING  # Of the MSY.
_RUNG_COUNTS = (RUNGS, 2 * RUNGS + 1, 4 * RUNGS + 3)  # Few, so that stocks share their compiled programs.

_NEGLECTED_WEIGHT = 0.01  # Runs go on until the years left out carry at most this share of the discounted weight.
_MOST_YEARS = 1000

ByDraw = Float[np.ndarray, " draw"]
ByYear = Float[np.ndarray, "year draw"]


@jit(work="brief")
def _past(catch: Record, index: Record) -> Past:
    return Past.of(catch, index)


@dataclasses.dataclass(frozen=True)
class Outlook:
    """Amounts are in the data's units, and "now" is the start of the quota's year."""

    truth: FittedProduction
    mandate: Mandate
    seed: int
    lag: int  # Years from the latest survey to the quota. It is 0 if that year's own is in hand.
    last_quota: float
    warnings: list[str]
    status: Status
    past: Past
    last_values: Float[np.ndarray, " value"]  # The last few of the series that is followed, with NaN if it has fewer.

    @classmethod
    def of(cls, posterior: Posterior, mandate: Mandate, last_quota: float, index: str | None = None) -> Self:
        """Future surveys come as late as the last one did."""
        series, start = posterior.series, Start.of(posterior, mandate, index)
        truth, warnings = start.truth, start.warnings
        values = followed_series(series, index).value
        lag = min(truth.first_year - int(series.year[values > 0][-1]), LONGEST_LAG)
        padding = padded_length(values.size) - values.size
        record: Any = [np.pad(one, (0, padding), constant_values=np.nan)[None] for one in (series.catch, values)]
        past = Past(*(float(figure[0]) for figure in jax.device_get(_past(*record))))
        last_values = np.append(np.full(RECENT_VALUES, np.nan), values[values > 0])[-RECENT_VALUES:]
        status = start.status(status_of(posterior))
        return cls(truth, mandate, posterior.settings.seed, lag, last_quota, warnings, status, past, last_values)

    @property
    def figures(self) -> Figures:
        """What the precautionary rule reads now."""
        recent = Recent(float(self.last_values[-1]), float(np.nanmean(self.last_values)))
        return Figures(self.status, self.past, recent, self.last_quota)

    def allowed(self, caution: float = 1.0) -> Allowed:
        """By the limits on change, this year."""
        return Allowed(*map(float, self.mandate.change_limit.allowed(self.last_quota, self.status, caution)))

    @property
    def held_fit(self) -> HeldFit:
        """The stock keeps its status while surveys show what the fit now expects."""
        return HeldFit.of(self.status, self.expected_survey, self.truth.absolute)

    def held_rule(self, formula: CatchFormula) -> HeldRule:
        """The formula as a procedure for this stock."""
        rule = HeldRule(formula, self.mandate.change_limit, self.held_fit, self.past, self.mandate.interval)
        return jax.tree.map(lambda number: np.asarray(number, working_dtype()), rule)

    @lazy
    def unfished(self) -> "Projection":
        """The futures with no catch."""
        return constant_catch(self, 0.0)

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

    @property
    def is_low(self) -> bool:
        """Whether the limit on cuts has begun to fade."""
        return self.status.low < self.mandate.low_level

    @property
    def low_survey(self) -> float:
        """A future survey below this shows the same."""
        rise = min(self.mandate.low_level / max(self.status.low, 1e-6), 1e6)
        return self.expected_survey * rise ** (1 / float(self.held_fit.response))

    @lazy
    def surveys(self) -> Float[np.ndarray, " observation"]:
        """The values at which future surveys are recorded."""
        return np.asarray(survey_grid(self.draws, SURVEYS))

    @lazy
    def quotas(self) -> Float[np.ndarray, " action"]:
        """Zero and a ladder, long enough to span all that a rule is likely to want."""
        rules = QuotaRules.checked(**self.quota_rules(self.is_low))
        largest = checks.numbers("the largest quota", _LARGEST_QUOTA * max(self.msy, self.last_quota))
        for count in _RUNG_COUNTS:
            quotas = np.asarray(ladder(rules, largest, count))
            if quotas[1] <= _SMALLEST_QUOTA * self.status.msy and quotas[-1] >= largest / _LARGEST_QUOTA:
                break
        return quotas

    def quota_rules(self, waived_now: bool) -> dict[str, Any]:
        """The limits on change, as arguments of `harvest_pomdp`. Where they cannot be the same, they allow more."""
        max_increase = self.mandate.limits["max_increase"]
        is_reopening = reopening(self.status) > (1 + (max_increase or 0)) * self.last_quota
        return {
            "max_decrease": self.mandate.max_decrease,
            "max_increase": max_increase,
            "last_quota": 0.0 if is_reopening else self.last_quota,
            "reopening_quota": None if max_increase is None else REOPENING * self.status.msy,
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
        """ICES's Prob1: the share of the reported years that are below the limit."""
        return float(self.yearly_risk.mean())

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
    quota: Float[Array, " draw"]
    memory: Any
    in_hand: Float[Array, "value draw"]  # The last few surveys.
    awaited: Float[Array, "lag draw"]  # Surveys that are not yet in hand, oldest first.


@functools.lru_cache(maxsize=2)
def _standard_normals(seed: int, years: int) -> Float[np.ndarray, "3 year draw"]:
    """For each field of `FittedNoise`. Every procedure meets the same."""
    return np.random.default_rng([seed, 2]).standard_normal((3, years, DRAWS))


@jit(work="scalars")
def _follow(
    futures: FittedProduction, procedure: Procedure, normals: Array, in_hand: Array, awaited: Float[Array, "lag draw"]
) -> tuple[Array, Array]:
    """The biomass and the catch. Unlike a closed loop, this can show a procedure the survey of the quota's own year."""
    no_catches, interval = jnp.zeros_like(in_hand.T), getattr(procedure, "interval", 1)

    def one_year(run: _Run, now: tuple[Array, FittedNoise]) -> tuple[_Run, tuple[Array, Array]]:
        elapsed, noise = now
        survey = run.awaited[0] if len(awaited) else run.stock.catchability * run.stock.biomass * noise.index_error
        in_hand = jnp.where(elapsed > 0, jnp.vstack([run.in_hand[1:], survey]), run.in_hand)
        is_due = (elapsed > 0) & (elapsed % interval == 0)
        quota, memory = choose(is_due, procedure(no_catches, in_hand.T, run.memory), (run.quota, run.memory))
        stock, year = futures.step(run.stock, quota, jnp.ones((), quota.dtype), noise)
        return _Run(stock, quota, memory, in_hand, jnp.vstack([run.awaited, year.index])[1:]), (year.stock, year.catch)

    start = _Run(futures.draws, *procedure(no_catches, in_hand.T, None), in_hand, awaited)
    return jax.lax.scan(one_year, start, (jnp.arange(normals.shape[1]), futures.noise(futures.draws, normals)))[1]


def project(outlook: Outlook, procedure: Procedure) -> Projection:
    """Surveys that were made before now, but are still to come, are taken to show what the fit expects."""
    mandate = outlook.mandate
    needed = math.ceil(math.log(_NEGLECTED_WEIGHT) / math.log(mandate.discount))
    years = int(np.clip(needed, PROJECTION_YEARS, _MOST_YEARS))
    normals = checks.numbers("noise", _standard_normals(outlook.seed, years))
    awaited = checks.numbers("surveys", np.full((outlook.lag, DRAWS), outlook.expected_survey))
    in_hand = checks.numbers("surveys", np.tile(outlook.last_values[:, None], DRAWS))
    biomass, catch = map(np.asarray, _follow(outlook.futures, procedure, normals, in_hand, awaited))
    b_ratio = biomass / np.asarray(outlook.draws.b_msy)
    return Projection(biomass, b_ratio, catch, b_ratio < mandate.limit, mandate.discount ** np.arange(years))


def constant_catch(outlook: Outlook, quota: float) -> Projection:
    """The same quota in every year."""
    return project(outlook, ConstantCatch(quota))
