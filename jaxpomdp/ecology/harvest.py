"""Harvest problems: each year a survey, a harvest, and growth.

The state is the stock x, the action is the quota h, and the observation is the survey. The catch is min(x, h), and the
escapement s = max(x − h, 0) grows to f(s) with noise.

By default all three lie on one even grid from zero, so an escapement is a grid point. With quotas of their own, it is
shared between the two points around it.
"""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpomdp.ecology.binning import BINNING_RULES
from jaxpomdp.ecology.noise import Noise
from jaxpomdp.ecology.quotas import QuotaRules, change_limits, ladder
from jaxpomdp.ecology.surveys import Survey, check_surveys, survey_operator, with_choice
from jaxpomdp.ecology.transitions import MATRIX_COPIES, Growth, check_noise, interpolated_transition, transition_on_grid
from jaxpomdp.errors import InputError, check_choice, check_count
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems.grids import Grids, Variable
from jaxpomdp.problems.models import MDP, POMDP
from jaxpomdp.problems.operators import Transition

ORDERS = ("harvest-first", "growth-first")
_MAX_STOCKS = 50_000  # The matrices that memory checks allow for then take 160 GB in float64.


Reward = Callable[[Array, Array], ArrayLike]


def _check_stocks(stocks: ArrayLike) -> Float[Array, " state"]:
    grid = checks.numbers("stocks", stocks)
    remedy = "it must be evenly spaced upwards from zero, as in jnp.linspace(0, 2, 100)"
    if grid.ndim != 1 or grid.size < 2:
        raise InputError(f"stocks has shape {grid.shape}; {remedy}")
    if grid.size > _MAX_STOCKS:
        gigabytes = MATRIX_COPIES * np.dtype(np.float64).itemsize * grid.size**2 / 1e9
        raise InputError(
            f"stocks has {grid.size:,} points, which need {gigabytes:,.0f} GB of memory; "
            f"the limit is {_MAX_STOCKS:,}, so use a coarser grid"
        )
    if not is_traced(grid):
        even = np.linspace(0, grid[-1], grid.size)
        # A point may be off by a thousandth of a step, plus enough for float32's rounding of its own size.
        misplaced = ~(np.abs(grid - even) <= 1e-3 * even[1] + 1e-6 * even)
        misplaced[0] = grid[0] != 0
        misplaced[-1] = not 0 < grid[-1] < np.inf
        if misplaced.any():
            first = misplaced.argmax()
            raise InputError(f"stocks[{first}] is {grid[first]:g}; {remedy}")
    return jnp.asarray(grid)


def check_increasing(name: str, points: ArrayLike) -> Float[Array, " point"]:
    """A grid whose steps may differ."""
    grid = checks.finite(name, points)
    remedy = "it must rise from zero, as in [0, 0.1, 0.3, 1]"
    if grid.ndim != 1 or not 2 <= grid.size <= _MAX_STOCKS:
        raise InputError(f"{name} has shape {grid.shape}; {remedy}, with at most {_MAX_STOCKS:,} points")
    if not is_traced(grid):
        values = np.asarray(grid)
        misplaced = np.append(values[0] != 0, np.diff(values) <= 0)
        if misplaced.any():
            raise InputError(f"{name}[{misplaced.argmax()}] is {values[misplaced.argmax()]:g}; {remedy}")
    return grid


@jit(work="brief")
def _catch(stocks: Float[Array, " state"], quotas: Float[Array, " action"]) -> Float[Array, "state action"]:
    return jnp.minimum(stocks[:, None], quotas[None, :])


def _tabulate_reward(
    reward: Reward | None, stocks: Float[Array, " state"], quotas: Float[Array, " action"]
) -> Float[Array, "state action"]:
    if reward is None:
        return _catch(stocks, quotas)
    stock, quota = jnp.meshgrid(stocks, quotas, indexing="ij")
    if not callable(reward):
        raise InputError("reward must be a function of (stock, quota) arrays, such as jnp.minimum")
    rewards = checks.numbers("reward(stock, quota)", reward(stock, quota))
    if rewards.shape != ():
        checks.check_shape("reward(stock, quota)", rewards.shape, stock.shape, "stock, quota")
    return checks.finite("reward(stock, quota)", jnp.broadcast_to(rewards, stock.shape))


def harvest_mdp(
    growth: Growth,
    stocks: ArrayLike,
    process: Noise | None = None,
    *,
    discount: ArrayLike = 0.95,
    reward: Reward | None = None,
    binning: str = "linear",
    quota_stride: int = 1,
    order: str = "harvest-first",
) -> MDP:
    """The problem of harvesting a stock that is counted exactly.

    Args:
        growth: A function f from escapement to the next stock, such as `Logistic(r, K)`; or a fit,
            whose transitions are averaged over its posterior.
        stocks: The grid, evenly spaced from zero. Stock zero is absorbing.
        process: The noise in growth. Leave it out for a fit, which brings its own.
        discount: The weight of next year's reward.
        reward: A function of (stock, quota) arrays; by default the catch, `min(stock, quota)`.
        binning: How outcomes are put on the grid: "linear", "density" or "sarsop".
        quota_stride: Offer every k-th grid point as a quota.
        order: For the stock x and the quota h, "harvest-first" is `x' = f(x − h)`. "growth-first" is
            `x' = f(x) − h`, and stores a whole transition matrix for each quota.

    Returns:
        An MDP whose states are the stocks and whose actions are the quotas.

    Raises:
        InputError: If an argument is not valid, or the problem would not fit in memory.

    Examples:
        >>> import numpy as np
        >>> import jaxpomdp as jp
        >>> problem = jp.harvest_mdp(jp.Logistic(r=0.8, K=1.0), np.linspace(0, 1.5, 16), jp.Normal(0.15))
        >>> problem.transition.shape  # Quota, stock, next stock.
        (16, 16, 16)
        >>> print(f"{problem.reward[3, 5]:.1f}")  # A quota of 0.5 takes all of a stock of 0.3.
        0.3
    """
    check_choice("binning", binning, BINNING_RULES)
    check_choice("order", order, ORDERS)
    check_count("quota_stride", quota_stride)
    grid = _check_stocks(stocks)
    quotas = grid[::quota_stride]
    transition = transition_on_grid(growth, process, grid, quota_stride, binning, order)
    rewards = _tabulate_reward(reward, grid, quotas)
    return MDP(transition, rewards, discount, grids=Grids.product((Variable("stock", grid),), quotas, None))


def harvest_pomdp(
    growth: Growth,
    stocks: ArrayLike,
    process: Noise | None = None,
    survey: Noise | Mapping[str, Survey] | None = None,
    *,
    discount: ArrayLike = 0.95,
    reward: Reward | None = None,
    binning: str = "linear",
    quota_stride: int = 1,
    survey_stride: int = 1,
    order: str = "harvest-first",
    start: ArrayLike | None = None,
    survey_lag: int = 0,
    max_decrease: ArrayLike | None = None,
    max_increase: ArrayLike | None = None,
    last_quota: ArrayLike | None = None,
    reopening_quota: ArrayLike | None = None,
    waive_below: ArrayLike | None = None,
    last_survey: ArrayLike | None = None,
    interval: int = 1,
    quotas: ArrayLike | None = None,
    surveys: ArrayLike | None = None,
    catchability: ArrayLike = 1.0,
) -> POMDP:
    """The problem of harvesting a stock that is known only through a noisy survey.

    With `max_decrease` or `max_increase`, the quotas are by default zero and a geometric ladder of 47, at most 10%
    apart, through the last quota. They are in `problem.grids.actions`.

    Args:
        growth: A function f from escapement to the next stock, such as `Logistic(r, K)`; or a fit,
            whose transitions are averaged over its posterior.
        stocks: The grid, evenly spaced from zero; with `quotas`, spaced in any way. Stock zero is absorbing.
        process: The noise in growth. Leave it out for a fit, which brings its own.
        survey: The noise in the survey. It must be given; `Normal(0)` makes the survey exact. Or a dict of
            `Survey`s by name, of which the policy chooses one each year along with the quota.
        discount: The weight of next year's reward.
        reward: A function of (stock, quota) arrays; by default the catch, `min(stock, quota)`.
        binning: How stocks and surveys are put on the grid: "linear", "density" or "sarsop".
        quota_stride: Offer every k-th grid point as a quota.
        survey_stride: Record surveys on every k-th grid point.
        order: For the stock x and the quota h, "harvest-first" is `x' = f(x − h)`. "growth-first" is
            `x' = f(x) − h`, and stores a whole transition matrix for each quota.
        start: The belief from which the first quota is set, as a probability for each stock; uniform by default.
        survey_lag: 0 if each year's survey is in hand when its quota is set, or 1 if it comes only afterwards.
        max_decrease: The largest cut, as a share of the last quota, such as 0.3. By default there is no limit.
        max_increase: The largest rise, as a share of the last quota, such as 0.2. By default there is no limit.
        last_quota: The quota before the first. Without it, the first is free.
        reopening_quota: The most that may follow a quota of zero, under `max_increase`; by default a twentieth of the
            largest quota.
        waive_below: Cuts are not limited while the latest survey in hand is below this.
        last_survey: The survey in hand in the first year, which decides whether that year's cut is limited.
        interval: The years for which each quota holds. Surveys still come every year.
        quotas: The quotas on offer, rising from zero, if they are not to be points of `stocks`.
        surveys: The values at which surveys are recorded, rising from zero, if they are not to be points of `stocks`.
        catchability: The expected survey for each unit of stock, if the survey is a relative index.

    Returns:
        A POMDP whose states are the stocks, whose actions are the quotas, and whose observations are the surveys. With
            a choice of surveys, the quotas are repeated for each: see `problem.grids.survey_of`.

    Raises:
        InputError: If an argument is not valid, or the problem would not fit in memory.

    Examples:
        >>> import numpy as np
        >>> import jaxpomdp as jp
        >>> growth, stocks = jp.Logistic(r=0.8, K=1.0), np.linspace(0, 1.5, 16)
        >>> problem = jp.harvest_pomdp(growth, stocks, process=jp.Normal(0.15), survey=jp.Normal(0.2))
        >>> problem.observation.shape  # Quota, next stock, survey.
        (16, 16, 16)
        >>> print(f"{problem.observation[0][8, 8]:.2f}")  # How often a stock of 0.8 is surveyed as 0.8.
        0.20
    """
    check_count("survey_stride", survey_stride)
    check_count("survey_lag", survey_lag, 0)
    check_choice("binning", binning, BINNING_RULES)
    check_choice("order", order, ORDERS)
    on_offer = check_surveys(survey) if isinstance(survey, Mapping) else check_noise("survey", survey)
    rules = QuotaRules.checked(
        max_decrease=max_decrease,
        max_increase=max_increase,
        last_quota=last_quota,
        reopening_quota=reopening_quota,
        waive_below=waive_below,
        last_survey=last_survey,
    )
    if quotas is None:
        grid = _check_stocks(stocks)
        check_count("quota_stride", quota_stride)
        offered = ladder(rules, grid[-1]) if rules.limit_change else grid[::quota_stride]
    else:
        grid = check_increasing("stocks", stocks)
        offered = check_increasing("quotas", quotas)
    if binning != "linear" and (quotas is not None or surveys is not None):
        raise InputError(
            f"binning is {binning!r}, which needs even grids; with quotas= or surveys= it must be 'linear'"
        )

    # A lag and limits need two stages, which growth-first order has only if the escapement is interpolated.
    needs_two_stages = order == "growth-first" and (survey_lag > 0 or interval != 1)
    transition: Transition
    if quotas is not None or rules.limit_change or needs_two_stages:
        transition = interpolated_transition(growth, process, grid, offered, binning, order)
    else:
        transition = transition_on_grid(growth, process, grid, quota_stride, binning, order)

    if surveys is None and survey_stride >= grid.size:
        raise InputError(f"survey_stride is {survey_stride}; it must be below the number of stocks, {grid.size}")
    per_stock = checks.between("catchability", catchability, 0, np.inf, ends=False)
    recorded = per_stock * grid[::survey_stride] if surveys is None else check_increasing("surveys", surveys)
    grids = Grids(grid, offered, jnp.asarray(recorded), (Variable("stock", grid),))
    rewards = _tabulate_reward(reward, grid, offered)
    limits = change_limits(rules, offered, grids.observations, interval)

    def always(noise: Noise | None, net_rewards: Float[Array, "state action"]) -> POMDP:
        """The problem with this survey every year."""
        observation = survey_operator(grids, noise, binning, per_stock)
        return POMDP(
            transition,
            observation,
            net_rewards,
            discount,
            start,
            grids=grids,
            observation_lag=survey_lag,
            change_limits=limits,
        )

    if isinstance(on_offer, Noise):
        return always(on_offer, rewards)
    return with_choice({name: always(each.error, rewards - each.cost) for name, each in on_offer.items()})
