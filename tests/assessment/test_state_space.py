import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import jaxpomdp as jp
from jaxpomdp.assessment.models.record import ObservationModel, observed_series
from jaxpomdp.assessment.models.state_space import UNKNOWN_CATCH_SD, StateSpace, Unknowns
from jaxpomdp.assessment.series import Index, Series

nan = np.nan
CATCH = np.array([10.0, 18, 25, nan, 14, 9, 6])
INDEX = np.array([nan, 7.9, 5.6, 4.1, nan, 3.0, 3.6])
SE = np.array([nan, 0.1, 0.2, 0.1, nan, 0.05, 0.3])
SURVEY = np.array([nan, nan, nan, nan, 38.0, nan, nan])
R, K, SIGMA, DEPLETION, TAU, TIMING, SIGMA_M = 0.5, 100.0, 0.15, 0.8, 0.12, 0.4, 0.3
DRAWS = 20_000


def by_quadrature(order, mean_one):
    """The log likelihood, and the mean log biomass in the year after the last, on a grid of stocks and log q."""
    x, log_q = np.linspace(0.5, 5.6, 700), np.linspace(-4.5, 0, 150)[:, None]
    stock, dx, dq = np.exp(x), x[1] - x[0], log_q[1, 0] - log_q[0, 0]

    def density(value, centre, variance):
        return norm.pdf(value, centre - mean_one * variance / 2, np.sqrt(variance))

    def grow(s):
        return s + R * s * (1 - s / K)

    belief = density(x, np.log(DEPLETION * K), SIGMA**2) * dx * dq + 0 * log_q
    for catch, index, se, survey in zip(CATCH, INDEX, SE, SURVEY, strict=True):
        left = grow(np.maximum(stock - catch, 0)) if order == "harvest-first" else grow(stock) - catch
        left, variance = (stock, SIGMA**2 + UNKNOWN_CATCH_SD**2) if np.isnan(catch) else (left, SIGMA**2)
        grown = np.log(np.maximum(left, 1e-300))
        if not np.isnan(index):
            belief = belief * density(np.log(index), log_q + (1 - TIMING) * x + TIMING * grown, se**2 + TAU**2)
        if not np.isnan(survey):
            belief = belief * density(np.log(survey), x, SIGMA_M**2)
        belief = belief @ norm.pdf(x, grown[:, None] - mean_one * SIGMA**2 / 2, np.sqrt(variance)) * dx
    return np.log(belief.sum()), belief.sum(0) @ x / belief.sum()


def state_space(curve, order, mean_one=False):
    series = Series(np.arange(7), SURVEY, CATCH, np.full(7, nan), (Index("", INDEX, SE, np.full(7, TIMING)),))
    return StateSpace.of(series, curve, order, ObservationModel.of(observed_series(series, SIGMA_M), (), K, mean_one))


def unknowns(draws):
    one = jnp.ones(draws)
    return Unknowns(
        {"r": R * one, "K": K * one},
        SIGMA * one,
        DEPLETION * one,
        jnp.zeros((2, draws)),
        jnp.stack([TAU * one, 0 * one]),
    )


@pytest.mark.parametrize(("order", "mean_one"), [("harvest-first", True), ("growth-first", False)])
def test_weighted_trajectories_give_the_exact_likelihood_and_state(order, mean_one):
    model, rng = state_space(jp.Logistic, order, mean_one), np.random.default_rng(0)
    noise = rng.standard_normal((model.catch.size, DRAWS)), rng.standard_normal((2, DRAWS))
    drawn = jax.device_get(jax.jit(StateSpace.draw)(model, unknowns(DRAWS), *noise))
    weights = np.exp(drawn.log_weight - logsumexp(drawn.log_weight))

    log_likelihood, last_state = by_quadrature(order, mean_one)
    constant = (1 - 6) / 2 * np.log(2 * np.pi)  # One catchability, and six observations.
    assert logsumexp(drawn.log_weight) - np.log(DRAWS) + constant == pytest.approx(log_likelihood, abs=0.02)
    assert np.nansum(weights * drawn.log_biomass[7]) == pytest.approx(last_state, abs=0.015)
    assert 1 / (weights**2).sum() > DRAWS / 3  # The guide is a good one.


@pytest.mark.parametrize(
    ("curve", "order", "u_msy"),
    [
        (jp.Logistic, "growth-first", R / 2),
        (jp.Fox, "growth-first", R),
        (jp.BevertonHolt, "harvest-first", 1 - (1 + R) ** -0.5),
    ],
)
def test_fishing_pressure_weighs_each_year_by_its_catch(curve, order, u_msy):
    model = state_space(curve, order)
    biomass = np.linspace(90, 40, model.catch.size)
    known = ~np.isnan(CATCH)
    expected = np.average(np.log(CATCH / biomass[:7] / u_msy)[known], weights=CATCH[known])
    assert model.log_fishing_pressure(unknowns(1), jnp.log(biomass)[:, None])[0] == pytest.approx(expected, abs=0.02)


def test_drawing_calls_no_lapack():
    """Its kernels deadlock on a batch of matrices, once as many threads draw as XLA has."""
    model = state_space(jp.Logistic, "harvest-first")
    noise = np.zeros((model.catch.size, 4)), np.zeros((2, 4))
    for function, arguments, calls in (
        (StateSpace.draw, (model, unknowns(4), *noise), False),
        (jnp.linalg.cholesky, (np.eye(2),), True),
    ):
        assert ("lapack" in jax.jit(function).trace(*arguments).lower(lowering_platforms=("cpu",)).as_text()) == calls
