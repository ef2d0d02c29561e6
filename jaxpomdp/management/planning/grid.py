"""A grid that suits a fitted stock. Units are the stock's largest biomass, and MSY is the maximum sustainable yield.

The grid is even if that can resolve the present stock. Otherwise it is a *widening* one, whose steps are even below a
knee and grow in proportion to the stock above it. The solver's upper bound is looser there.

These choices set how well the POMDP stands for the fitted model. The solver's bounds hold on any grid.
"""

import dataclasses
import math

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxpomdp.assessment.series import Series
from jaxpomdp.ecology.harvest import harvest_pomdp
from jaxpomdp.ecology.noise import LogNormal
from jaxpomdp.ecology.reference_points import ReferencePoints
from jaxpomdp.ecology.transitions import Dynamics
from jaxpomdp.numerics.arrays import widening_grid
from jaxpomdp.problems.models import POMDP

_SIZES = (100, 140, 200, 300)  # Stocks share these few sizes, and so their compiled solvers.
_MAX_SURVEY_VALUES = 100  # More survey values than this slow the solver, and are rarely needed.

# The fewest steps in each amount. A quota is a whole number of steps, and binning can round a small stock to zero.
_STEPS_IN_MSY = 5
_STEPS_IN_STOCK = 8
_STEPS_IN_ESCAPEMENT = 4

# The grid reaches this many standard deviations of noise above the stock: all but 0.6% of outcomes.
_SDS_COVERED = 2.5
_MAX_COVERED_SD = 0.45  # Limits that reach to about threefold, lest a noisy stock's grid be mostly tail.

# A widening grid. Over five orders of magnitude, its stocks are 9% apart.
_WIDENING_STOCKS = 140
_WIDENING_QUOTAS = 100
_RECENT_YEARS = 10  # Up to the last survey. Earlier years have almost no bearing on the present belief.
_KNEE_SHARE = 0.5  # Of the lowest recent escapement, which is then about a dozen steps or more from zero.
_LEAST_SHARE_LEFT = 0.02  # A survey's error hides any smaller escapement, so that need not be resolved.

# An even grid's filter has lost the stock if either of these holds.
_LOST_STEPS = 2  # The present estimate is fewer steps from zero.
_LOST_PROBABILITY = 0.01  # The stock is more likely than this to be extinct, just after a survey found it.


class Grid(eqx.Module):
    """Stocks and quotas, both rising from zero. On an even grid they are the same."""

    stocks: Float[np.ndarray, " state"]
    quotas: Float[np.ndarray, " action"]
    survey_stride: int
    coarse_quota: np.bool_  # The size limit keeps the step of a quota near the MSY above a fifth of that.
    is_even: bool

    def quota_step(self, quota: float) -> float:
        """The distance between the quotas on offer, at this one."""
        below = 0 if self.is_even else int(np.searchsorted(self.quotas[1:-1], quota, "right"))
        return float(self.quotas[below + 1] - self.quotas[below])

    @property
    def widening(self) -> float:
        """The share by which each step between stocks exceeds the one before."""
        return float(self.stocks[2] / self.stocks[1] - 2)

    def problem(
        self, growth: Dynamics, sigma_m: ArrayLike, discount: ArrayLike = 0.95, start: ArrayLike | None = None
    ) -> POMDP:
        """The harvest problem on this grid."""
        return harvest_pomdp(
            growth,
            self.stocks,
            survey=LogNormal(sigma_m),
            discount=discount,
            survey_stride=self.survey_stride,
            start=start,
            quotas=None if self.is_even else self.quotas,
        )


def _noise_headroom(sd: float) -> float:
    """The factor by which lognormal noise is allowed to raise a stock."""
    return math.exp(_SDS_COVERED * min(sd, _MAX_COVERED_SD))


def _recent(series: Series) -> slice:
    """The years that bear on the present belief."""
    return slice(max(np.flatnonzero(series.surveyed)[-1] + 1 - _RECENT_YEARS, 0), None)


def widened_grid(top: float, reference: ReferencePoints, series: Series, sigma_m: float) -> Grid:
    """A widening grid that reaches well below every recent stock and escapement. The last survey must be positive."""
    catch = np.nan_to_num(series.catch)
    stock = np.where(series.surveyed, series.biomass, catch)  # An unsurveyed stock was at least its catch.
    left = np.maximum(stock - catch, _LEAST_SHARE_LEFT * stock)[_recent(series)]
    knee = _KNEE_SHARE * float(left[left > 0].min())
    stocks = np.asarray(widening_grid(knee, top, _WIDENING_STOCKS), float)

    # Quotas are geometric from what a sustainable harvest rate would take of the present stock, or of a healthy one.
    quota_knee = reference.u_msy * min(float(series.biomass[series.surveyed][-1]), reference.b_msy)
    quotas = np.asarray(widening_grid(quota_knee, top, _WIDENING_QUOTAS), float)

    # Surveys may be recorded at every other stock, if that is within their error.
    stride = 2 if stocks[-1] / stocks[-3] - 1 <= sigma_m else 1
    grid = Grid(stocks, quotas, stride, coarse_quota=np.False_, is_even=False)
    return dataclasses.replace(
        grid, coarse_quota=np.greater(grid.quota_step(reference.msy), reference.msy / _STEPS_IN_MSY)
    )


def choose_grid(reference: ReferencePoints, series: Series, sigma_g: float, sigma_m: float) -> Grid:
    """Cover the stock's past and its likely future, finely enough for its quota and for what is left of it now."""
    last_surveyed = np.flatnonzero(series.surveyed)[-1]
    stock = float(series.biomass[last_surveyed])
    escapement = stock - float(np.nan_to_num(series.catch[last_surveyed]))

    top = max(
        1.1,  # The largest survey, with a margin.
        stock * _noise_headroom(math.hypot(sigma_g, sigma_m)),  # Next year, if the last survey was too low.
        reference.capacity * 1.1,  # An unfished stock.
        reference.b_msy * 1.2 * _noise_headroom(sigma_g),  # A well managed one, in a good year.
    )
    step_for_quota = reference.msy / _STEPS_IN_MSY
    step_for_stock = min(stock / _STEPS_IN_STOCK, escapement / _STEPS_IN_ESCAPEMENT) if escapement > 0 else math.inf
    fine_enough = [size for size in _SIZES if top / (size - 1) <= min(step_for_quota, step_for_stock)]
    size = min(fine_enough, default=_SIZES[-1])
    step = top / (size - 1)
    # After a catch of the whole survey there is no escapement to resolve, but there is still the stock.
    if step > step_for_stock or 0 < stock < _STEPS_IN_STOCK * top / (_SIZES[-1] - 1):
        return widened_grid(top, reference, series, sigma_m)

    # Surveys may be recorded more coarsely than stocks, if that is within their error at the stock of the MSY.
    stride = math.ceil(size / _MAX_SURVEY_VALUES)
    stocks = np.linspace(0, top, size)
    return Grid(
        stocks=stocks,
        quotas=stocks,
        survey_stride=stride if stride * step <= sigma_m * reference.b_msy else 1,
        coarse_quota=np.greater(step, step_for_quota),
        is_even=True,
    )


def may_lose_stock(grid: Grid, series: Series) -> bool:
    """Whether the filter could end at zero on an even grid, although that resolves the last survey.

    It can if it passes near zero on the way, if the last catch is most of the stock, or if catches follow that survey.
    """
    last_surveyed = np.flatnonzero(series.surveyed)[-1]
    if not grid.is_even or series.biomass[last_surveyed] == 0 or series.emptied[last_surveyed]:
        return False
    catch = np.nan_to_num(series.catch)
    escapement = series.biomass - catch
    passes_near_zero = (escapement < _STEPS_IN_ESCAPEMENT * grid.stocks[1]).any()
    return bool(passes_near_zero or escapement[-1] < catch[-1] or not series.surveyed[-1])


def lost_stock(grid: Grid, surveyed: Float[np.ndarray, " state"], present: Float[np.ndarray, " state"]) -> bool:
    """Whether it did, given the beliefs after the last survey and in the year of the quota."""
    return bool(surveyed[0] > _LOST_PROBABILITY or present @ grid.stocks < _LOST_STEPS * grid.stocks[1])


def shared_grid(grids: list[Grid]) -> Grid:
    """One grid for several models of a stock: as wide as the widest, with as many points as the largest.

    If any model needs a widening grid, it is the one of those with the finest quotas, stretched as far as need be.
    """
    top = max(grid.stocks[-1] for grid in grids)
    if widening := [grid for grid in grids if not grid.is_even]:
        finest = min(widening, key=lambda grid: grid.quotas[1])
        stretch = top / finest.stocks[-1]
        return dataclasses.replace(finest, stocks=finest.stocks * stretch, quotas=finest.quotas * stretch)
    largest = max(grids, key=lambda grid: (grid.stocks.size, -grid.survey_stride))
    stocks = np.linspace(0, top, largest.stocks.size)
    return dataclasses.replace(largest, stocks=stocks, quotas=stocks)
