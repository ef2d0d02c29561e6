"""The harvest problem of a fitted stock, in which one unknown draw of the posterior is true.

Averaging the transitions over a posterior would redraw the parameters every year. But a stock whose scale is wrong by a
factor of two stays wrong in the same direction, so here the draw is part of the state. Its productivity
is not, so is held at the discounted mean of what is expected of it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int

from jaxpomdp.builders.hidden import joint_grids
from jaxpomdp.ecology.harvest import check_increasing, harvest_pomdp
from jaxpomdp.ecology.noise import LogNormal
from jaxpomdp.ecology.quotas import RUNGS, QuotaRules, change_limits, ladder
from jaxpomdp.ecology.surveys import survey_operator
from jaxpomdp.errors import check_count
from jaxpomdp.management.closed_loop.operating.fitted import FittedProduction, StockDraw
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import interpolation_weights, widening_grid
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems.hidden import block_diagonal
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.observations import Observation

_MOST_CANDIDATES = 2000  # Draws to pick among. Picking compares every pair.
_SDS_COVERED = 2.5  # A grid reaches this many standard deviations of noise above the larger of K and the present stock.
_LARGEST_QUOTA = 3  # In units of the median MSY, or of the last catch if that is more.
_LEAST_QUOTA = 1 / 30  # Without limits: of the median MSY, or of the present stock if that is less.
_LEAST_SURVEY = 1 / 5  # Of what a draw with a low index now expects.
_LOW_DRAW = 0.02  # Its quantile.


class Resolution(NamedTuple):
    """The numbers of draws, of stocks on each one's grid, and of survey values."""

    draws: int
    stocks: int
    surveys: int


@dataclasses.dataclass(frozen=True, repr=False)
class FittedProblem:
    """What `Fit.hidden_model` returns.

    Attributes:
        problem: The POMDP. Its models are named by their rows in `draws`, and it starts in `first_year`.
        b_ratio: Each state's biomass over its own draw's Bmsy. `b_ratio < 0.3` is a cost for `solve_constrained`.
        draws: A row for each draw, with its present `biomass`, `capacity`, `msy`, `b_msy`, `sigma_g`, `catchability`
            and `index_sd`.
        first_year: The year of the first quota.
    """

    problem: POMDP
    b_ratio: Float[np.ndarray, " state"]
    draws: pd.DataFrame
    first_year: int


def representative(draws: StockDraw, count: int) -> Int[np.ndarray, " chosen"]:
    """Draws that together lie near to the whole posterior, in what matters for a quota.

    Each choice is the one that most lowers the energy distance between those chosen and all (Mak and Joseph, 2018). So
    a larger `count` only adds draws.
    """
    available = np.unique(np.linspace(0, len(draws.msy) - 1, _MOST_CANDIDATES).astype(int))
    traits = np.log(np.column_stack([draws.msy, draws.b_msy, draws.biomass / draws.b_msy, draws.sigma_g + 1e-3]))
    traits = traits[available] / np.maximum(traits.std(0), 1e-12)
    distances = np.sqrt(sum((trait[:, None] - trait[None, :]) ** 2 for trait in traits.T))
    to_all, to_chosen = distances.mean(1), np.zeros(available.size)
    chosen: list[int] = []
    for size in range(1, min(count, available.size) + 1):
        energy = to_all - to_chosen / size
        energy[chosen] = np.inf
        chosen.append(int(energy.argmin()))
        to_chosen += distances[chosen[-1]]
    return available[chosen]


def _top(draws: StockDraw) -> Float[Array, "*draw"]:
    """The largest stock on each grid."""
    xp = draws.capacity.__array_namespace__()
    return xp.maximum(draws.capacity, draws.biomass) * xp.exp(_SDS_COVERED * draws.sigma_g)


def survey_grid(draws: StockDraw, count: int) -> Float[Array, " observation"]:
    """Zero, and values that rise geometrically through all that the survey is likely to show."""
    least = _LEAST_SURVEY * np.quantile(draws.catchability * draws.biomass, _LOW_DRAW)
    largest = np.median(draws.catchability_at(_top(draws)) * _top(draws) * np.exp(draws.index_sd))
    return checks.finite("surveys", np.append(0, np.geomspace(least, largest, count - 1)))


@jit("stocks")
def _problems_by_draw(
    truth: FittedProduction,
    quotas: Float[Array, " action"],
    surveys: Float[Array, " observation"],
    discount: ArrayLike,
    stocks: int,
) -> tuple[POMDP, Observation]:
    """Each draw's own problem, and its survey. Their arrays have a first axis of draws."""
    center = "mean" if truth.mean_one else "median"

    def problem_of(draw: StockDraw) -> tuple[POMDP, Observation]:
        grid = widening_grid(draw.biomass / 2, _top(draw), stocks)
        gain = draw.gain * (1 - discount) / (1 - discount * draw.persistence)
        index_error = LogNormal(draw.index_sd, center)
        problem = harvest_pomdp(
            lambda size: truth.growth_of(draw)(size) * jnp.exp(gain),
            grid,
            LogNormal(draw.sigma_g, center),
            index_error,
            order=truth.order,
            start=interpolation_weights(grid, draw.biomass),
            quotas=quotas,
            surveys=surveys,
        )
        catchability = draw.catchability_at(jnp.maximum(grid, grid[1]))
        return problem, survey_operator(problem.grids, index_error, "linear", catchability)

    return jax.vmap(problem_of)(truth.draws)


def last_known(series: Float[Array | np.ndarray, " year"]) -> float | None:
    """The last value that is not NaN."""
    known = np.asarray(series)[~np.isnan(series)]
    return float(known[-1]) if known.size else None


def _quotas(truth: FittedProduction, rules: QuotaRules) -> Float[Array, " action"]:
    """A ladder that suits the limits; without any, one from a small share of the stock to a large catch."""
    msy = float(np.median(truth.draws.msy))
    largest = _LARGEST_QUOTA * max(msy, last_known(truth.catch) or 0)
    if rules.limit_change:
        return ladder(rules, checks.finite("the largest quota", largest))
    least = _LEAST_QUOTA * min(msy, float(np.median(truth.draws.biomass)))
    return checks.finite("quotas", np.append(0, np.geomspace(least, largest, RUNGS)))


def fitted_problem(
    truth: FittedProduction,
    resolution: Resolution,
    discount: ArrayLike,
    survey_lag: int,
    *,
    quotas: ArrayLike | None = None,
    surveys: Float[Array, " observation"] | None = None,
    interval: int = 1,
    **limits: Any,
) -> FittedProblem:
    """`Fit.hidden_model` documents the arguments."""
    check_count("draws", resolution.draws)
    check_count("stocks", resolution.stocks, 4)
    check_count("surveys", resolution.surveys, 3)
    checks.check_memory("the draws' problems", resolution.draws * resolution.stocks**2, 16, "use fewer draws or stocks")
    rules = QuotaRules.checked(
        **{"last_quota": last_known(truth.catch), "last_survey": last_known(truth.index)} | limits
    )
    offered = _quotas(truth, rules) if quotas is None else check_increasing("quotas", quotas)

    chosen = representative(jax.device_get(truth.draws), resolution.draws)
    rivals = truth._from_now(chosen)
    draws = rivals.draws
    if surveys is None:
        surveys = survey_grid(draws, resolution.surveys)

    by_draw, survey = _problems_by_draw(
        rivals, offered, surveys, checks.numbers("discount", discount), resolution.stocks
    )
    stocks = by_draw.grids.states
    names = tuple(str(row) for row in range(chosen.size))
    problem = POMDP(
        block_diagonal(by_draw.transition, chosen.size),
        survey.table.reshape(stocks.size, -1),
        by_draw.reward.reshape(stocks.size, -1),
        discount,
        by_draw.start.ravel() / chosen.size,
        grids=joint_grids(jax.tree.map(lambda array: array[0], by_draw.grids), stocks.ravel(), names),
        observation_lag=survey_lag,
        change_limits=change_limits(rules, offered, surveys, interval),
    )
    columns = ("biomass", "capacity", "msy", "b_msy", "sigma_g", "catchability", "index_sd")
    table = pd.DataFrame({name: getattr(draws, name) for name in columns})
    return FittedProblem(problem, np.ravel(np.asarray(stocks) / draws.b_msy[:, None]), table, truth.first_year)
