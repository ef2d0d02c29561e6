"""The POMDP of a stock with a survey of biomass, whose growth is averaged over the draws.

Everything here is in units of the stock's largest biomass, so the user's units cannot change it.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxpomdp.assessment.models.growth_draws import GrowthDraws
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.assessment.series import Series
from jaxpomdp.ecology.reference_points import ReferencePoints
from jaxpomdp.errors import InputError
from jaxpomdp.management.mandate import PROJECTION_YEARS
from jaxpomdp.management.planning.filtering import filter_history
from jaxpomdp.management.planning.grid import Grid, choose_grid, lost_stock, may_lose_stock, widened_grid
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.threads import lazy
from jaxpomdp.problems.models import POMDP
from jaxpomdp.simulation.api import simulate
from jaxpomdp.simulation.exact import evaluate, start_value
from jaxpomdp.simulation.policies import Policy, memoryless_actions
from jaxpomdp.simulation.records import quantiles
from jaxpomdp.simulation.results import Simulation
from jaxpomdp.solvers.api import solve
from jaxpomdp.solvers.solutions import POMDPSolution

# These trade time against the gap between the bounds, which hold either way. A round costs more on a larger grid.
_RELATIVE_GAP = 2e-3
_SMALL_GRID = 140
_ROUNDS_ON_SMALL_GRID = 6
_ROUNDS_ON_LARGE_GRID = 3

_NEGLIGIBLE_VALUE = 1e-6  # Of the carrying capacity.
_BELIEF_BATCH = 160  # Beliefs are padded to a multiple of this. It affects only speed.


class StockEstimate(NamedTuple):
    """A belief's mean, and its 90% interval, which is widened if need be to hold the mean."""

    mean: float
    low: float
    high: float


class PolicyResult(NamedTuple):
    """What a policy takes in the year of the advice, and its expected discounted catch from then on."""

    quota: float
    value: float


def is_worthless(value: float, capacity: float) -> bool:
    """Whether a value is so near zero that a share of it would be mere rounding."""
    return value < _NEGLIGIBLE_VALUE * capacity


def proven_share(lower: float, upper: float, capacity: float) -> float | None:
    """The share of the best possible value that a policy is certain to earn; None if there is nothing to earn."""
    # The policy earns at least `lower`, and never less than zero. The best earns at most `upper`.
    return None if is_worthless(upper, capacity) else min(max(lower / upper, 0.0), 1.0)


def solve_repeatably(problem: POMDP) -> POMDPSolution:
    """Solve with a limit on rounds, not on time, so that the answer is the same on every run."""
    rounds = _ROUNDS_ON_SMALL_GRID if len(problem.start) <= _SMALL_GRID else _ROUNDS_ON_LARGE_GRID
    return solve(problem, rtol=_RELATIVE_GAP, max_iterations=rounds)


def actions_at(solution: POMDPSolution, beliefs: Float[np.ndarray, "belief state"]) -> Int[np.ndarray, " belief"]:
    """The action at each belief. They are padded, so that every table shares one compiled search."""
    padded = np.pad(beliefs, ((0, -len(beliefs) % _BELIEF_BATCH), (0, 0)), mode="edge")
    return np.asarray(solution.act(checks.numbers("beliefs", padded)))[: len(beliefs)]


@dataclasses.dataclass(frozen=True)
class SurveyedStock:
    """A stock's data, its growth model, and the reference points of the mean curve."""

    posterior: Posterior  # In the user's units.
    series: Series
    growth: GrowthDraws
    sigma_g: float  # The median process noise.
    reference: ReferencePoints
    discount: float

    @classmethod
    def of(cls, posterior: Posterior, discount: float) -> Self:
        """Of a fit with no index."""
        series, model = posterior.series, posterior.growth
        if not series.estimable[-1]:
            raise InputError(
                f"nothing is known of the stock in {series.year[-1]}: the last survey was in "
                f"{series.year[series.surveyed][-1]}, and a catch since then is missing or above the biomass; add a "
                "survey or the missing catches"
            )
        growth, sigma_g = dataclasses.replace(model.spaced(), scale=1.0), float(np.median(model.parameters["sigma_g"]))
        reference = ReferencePoints.of_posterior(growth, discount)
        return cls(posterior, series.normalised(), growth, sigma_g, reference, discount)

    @property
    def scale(self) -> float:
        """The largest biomass, in the user's units. Multiply any amount by it to show it."""
        return self.posterior.series.scale

    @property
    def sigma_m(self) -> float:
        """The error of future surveys."""
        return self.posterior.settings.sigma_m

    @property
    def quota_year_is_surveyed(self) -> bool:
        """Whether the data hold a survey for the year of the quota."""
        return bool(self.series.quota_year == self.series.year[-1] and self.series.surveyed[-1])

    @property
    def observed_range(self) -> tuple[float, float]:
        """The least and the greatest positive escapement in the data, in the user's units."""
        escapements = self.series.biomass - np.nan_to_num(self.series.catch)
        positive = escapements[escapements > 0]
        return float(positive.min()) * self.scale, float(positive.max()) * self.scale

    def suitable_grid(self) -> Grid:
        """The grid that suits this model."""
        series = self.series
        grid = choose_grid(self.reference, series, self.sigma_g, self.sigma_m)
        if may_lose_stock(grid, series):
            beliefs, start = filter_history(grid.problem(self.growth, self.sigma_m), grid, series, self.sigma_m)
            if lost_stock(grid, beliefs[series.surveyed][-1], start):
                return widened_grid(grid.stocks[-1], self.reference, series, self.sigma_m)
        return grid

    def solved(self, grid: Grid | None = None) -> "SolvedStock":
        """Filter the series, and solve from the belief at its end. By default the grid is the suitable one."""
        grid = grid or self.suitable_grid()
        model = grid.problem(self.growth, self.sigma_m, self.discount)
        beliefs, start = filter_history(model, grid, self.series, self.sigma_m)
        problem = POMDP(model.transition, model.observation, model.reward, self.discount, start, grids=model.grids)
        return SolvedStock(**vars(self), grid=grid, beliefs=beliefs, solution=solve_repeatably(problem))


@dataclasses.dataclass(frozen=True)
class SolvedStock(SurveyedStock):
    """A fitted stock whose POMDP is solved, starting from the belief in the year of the quota."""

    grid: Grid
    beliefs: Float[np.ndarray, "year state"]  # For each year of the series, after its survey.
    solution: POMDPSolution

    @property
    def problem(self) -> POMDP:
        """The POMDP that was solved."""
        return self.solution.problem

    @property
    def lower(self) -> float:
        """The solver's lower bound, raised to zero if need be: no catch is negative, so neither is any value."""
        return max(float(self.solution.lower), 0.0)

    @lazy
    def action(self) -> int:
        """The position of the policy's quota among those on offer."""
        return int(actions_at(self.solution, np.asarray(self.problem.start)[None])[0])

    @property
    def quota(self) -> float:
        """What the policy takes in the year of the quota."""
        return float(self.grid.quotas[self.action])

    @property
    def estimate(self) -> StockEstimate:
        """The stock in the year of the quota."""
        mean = float(np.asarray(self.problem.start) @ self.grid.stocks)
        low, high = quantiles(self.grid.stocks, self.problem.start, (0.05, 0.95))
        return StockEstimate(mean, min(float(low), mean), max(float(high), mean))

    @property
    def is_collapsed(self) -> bool:
        """Whether the stock's estimate is already below the level of collapse."""
        return self.estimate.mean < self.reference.collapsed

    @property
    def last_survey(self) -> float:
        """What a rule acts on: the survey of the quota's year if there is one, otherwise the predicted stock."""
        return float(self.series.biomass[-1]) if self.quota_year_is_surveyed else self.estimate.mean

    def project(self, policies: dict[str, Policy], replicates: int) -> Simulation:
        """Simulate the policies from the present belief, for the year of the quota and `PROJECTION_YEARS` more."""
        years, seed = PROJECTION_YEARS + 1, self.posterior.settings.seed
        return simulate(
            self.problem, policies, years=years, replicates=replicates, last_survey=self.last_survey, seed=seed
        )

    def result_of(self, policy: Policy) -> PolicyResult:
        """A policy's first quota and its value: a lower bound for the POMDP's, and exact for one without memory."""
        if policy is self.solution:
            return PolicyResult(self.quota, self.lower)
        first_action = memoryless_actions(self.problem, policy, checks.finite("survey", [self.last_survey]))[0]
        value = start_value(self.problem, evaluate(self.problem, policy), first_action)
        return PolicyResult(float(self.grid.quotas[int(first_action)]), float(value))
