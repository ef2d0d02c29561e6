"""The beliefs that follow from a stock's whole series, on an even grid or a widening one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpomdp.assessment.models.record import padded_length
from jaxpomdp.assessment.series import Series
from jaxpomdp.ecology.binning import bin_outcomes
from jaxpomdp.ecology.noise import LogNormal
from jaxpomdp.management.planning.grid import Grid
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.two_stage import OneKernel
from jaxpomdp.simulation.records import filter_likelihoods

# A widening grid's steps are up to a tenth of the stock, and a catch may leave less than that. So the filter takes the
# survey and the catch on this many points for each step.
_SUBDIVISIONS = 16


class FilteredHistory(NamedTuple):
    """What the filter makes of a series."""

    beliefs: Float[np.ndarray, "year state"]  # After each year's survey.
    start: Float[np.ndarray, " state"]  # In the year of the quota.


@jit("even", work="brief")
def survey_likelihoods(
    stocks: Float[Array, " state"], surveys: Float[ArrayLike, " year"], sigma_m: Float[ArrayLike, "*year"], even: bool
) -> Float[Array, "year state"]:
    """Each survey's likelihood, up to a factor; a missing survey's is flat.

    It is averaged around each grid point, so that a precise survey cannot slip between two.
    """
    # A survey y of the stock x has log y ~ N(log x − σ²/2, σ²). As a function of x, that is proportional to
    #     exp[−(log x − log y − σ²/2)²/(2σ²)] = x · (a lognormal density of x, with mean y·exp(σ²)),
    # so binning that lognormal, and dividing by each bin's width, does the averaging.
    density = bin_outcomes(stocks, jnp.nan_to_num(surveys) * jnp.exp(sigma_m**2), LogNormal(sigma_m), "linear")
    if even:  # Half a step stands for x at zero, which is then not ruled out.
        likelihoods = density * jnp.maximum(stocks, stocks[1] / 2)[None, :]
    else:  # The grid reaches below the stock, so only a survey of zero allows for extinction.
        likelihoods = density * (stocks / jnp.asarray(jnp.gradient(stocks)))[None, :]
        likelihoods = likelihoods.at[:, 0].set(jnp.asarray(surveys) == 0)
    return jnp.where(jnp.isnan(surveys)[:, None], 1, likelihoods)


def _padded(column: Float[np.ndarray, " year"]) -> Any:
    """So that stocks share the compiled filter."""
    return checks.numbers("", np.pad(column, (0, padded_length(column.size) - column.size), constant_values=np.nan))


def _share_out(
    grid: Float[np.ndarray, " state"], amounts: Float[np.ndarray, " point"], weights: Float[np.ndarray, " point"]
) -> Float[np.ndarray, " state"]:
    """Share each amount's weight between its two neighbours on the grid, so as to keep the mean."""
    position = np.interp(amounts, grid, np.arange(grid.size))
    below = np.minimum(position.astype(int), grid.size - 2)
    above = weights * (position - below)
    return np.bincount(below, weights - above, grid.size) + np.bincount(below + 1, above, grid.size)


def _conditioned(belief: Float[np.ndarray, " point"], likelihood: np.ndarray) -> Float[np.ndarray, " point"]:
    """Bayes' rule, with the fallbacks of `simulation.filter.condition`."""
    weights = next(weights for weights in (belief * likelihood, likelihood, belief) if weights.sum() > 0)
    return weights / weights.sum()


def _given_catch(
    belief: Float[np.ndarray, " point"], stocks: Float[np.ndarray, " point"], catch: float
) -> Float[np.ndarray, " point"]:
    """The belief, given that the stock exceeded the catch. If it rules that out, the least stock that does."""
    least = min(int(np.searchsorted(stocks, catch, "right")), stocks.size - 1)
    weights = np.where(np.arange(stocks.size) >= least, belief, 0)
    if not weights.any():
        weights[least] = 1
    return weights / weights.sum()


def _filter_finely(
    model: POMDP, series: Series, catches: Float[np.ndarray, " year"], survey_sd: Float[np.ndarray, " padded_year"]
) -> tuple[Float[np.ndarray, "year state"], Float[np.ndarray, " state"]]:
    """Each year's belief, and the one predicted after the last catch, on a widening grid.

    Growth is the model's, but each catch is taken exactly, and not as a mixture of the nearest quotas.
    """
    assert isinstance(model.transition, OneKernel)
    growth = np.asarray(model.transition.kernel, float)
    stocks = np.asarray(model.grids.states, float)
    position = np.arange((stocks.size - 1) * _SUBDIVISIONS + 1) / _SUBDIVISIONS
    points = np.interp(position, np.arange(stocks.size), stocks)
    likelihoods = survey_likelihoods(checks.numbers("", points), _padded(series.biomass), survey_sd, even=False)

    uniform = np.full(stocks.size, 1 / stocks.size)  # Above the knee, this is the fit's flat prior on log biomass.
    prior = uniform
    beliefs = []
    for likelihood, catch, emptied in zip(np.asarray(likelihoods, float), catches, series.emptied, strict=False):
        # Each living stock's probability is spread over the steps on either side of it. An extinct one stays at zero.
        spread = np.interp(position, np.arange(stocks.size), np.append(0, prior[1:])) / _SUBDIVISIONS
        spread[0] = prior[0]
        spread[-1] += prior[-1] * (1 - 1 / _SUBDIVISIONS) / 2  # The top has no step above it.
        belief = _conditioned(spread, likelihood)
        beliefs.append(_share_out(stocks, points, belief))
        if np.isnan(catch):
            prior = uniform
            continue
        if catch > 0 and not emptied:  # It was landed, so the stock was larger.
            belief = _given_catch(belief, points, catch)
        prior = _share_out(stocks, points - catch, belief) @ growth
    return np.array(beliefs, model.start.dtype), (prior / prior.sum()).astype(model.start.dtype)


def filter_history(model: POMDP, grid: Grid, series: Series, sigma_m: float) -> FilteredHistory:
    """Filter a series with a harvest problem on this grid."""
    years = series.year.size
    # A catch of NaN restarts the filter, as the fit restarts after a catch that takes the whole survey.
    # The last year's is kept even so, since no later survey could correct a uniform belief.
    restarts = series.emptied & (np.arange(years) < years - 1)
    catches = np.where(restarts, np.nan, series.catch)
    survey_sd = np.nan_to_num(_padded(series.survey_sd(sigma_m)))
    if grid.is_even:
        likelihoods = survey_likelihoods(model.grids.states, _padded(series.biomass), survey_sd, even=True)
        padded_beliefs, predictions = filter_likelihoods(model, likelihoods, _padded(catches))
        beliefs, predicted = np.asarray(padded_beliefs)[:years], np.asarray(predictions)[years - 1]
    else:
        beliefs, predicted = _filter_finely(model, series, catches, survey_sd)
    return FilteredHistory(beliefs, beliefs[-1] if np.isnan(series.catch[-1]) else predicted)
