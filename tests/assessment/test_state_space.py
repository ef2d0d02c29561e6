import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.stats import norm

import jaxpomdp as jp
from jaxpomdp.assessment.models.belief import Belief, Surprise
from jaxpomdp.assessment.models.record import Record
from jaxpomdp.assessment.models.state_space import UNKNOWN_CATCH_SD, StateSpace
from jaxpomdp.assessment.series import Index, Series

nan = np.nan
CATCH = np.array([10.0, 18, 25, nan, 14, 9, 6])
INDEX = np.array([nan, 7.9, 5.6, 4.1, nan, 3.0, 3.6])
SE = np.array([nan, 0.1, 0.2, 0.1, nan, 0.05, 0.3])
SURVEY = np.array([nan, nan, nan, nan, 38.0, nan, nan])
R, K, SIGMA, DEPLETION, TAU, TIMING, SIGMA_M = 0.5, 100.0, 0.15, 0.8, 0.12, 0.4, 0.3
PLAIN = {"r": R, "K": K, "sigma_g": SIGMA, "depletion": DEPLETION, "tau_0": TAU}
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


def state_space(curve, order, noise="lognormal-median", **priors):
    series = Series(np.arange(7), SURVEY, CATCH, np.full(7, nan), (Index("", INDEX, SE, np.full(7, TIMING)),))
    return StateSpace(curve, order, noise, Record.of(series, SIGMA_M, **priors))


def repeated(parameters, draws=1):
    return {name: jnp.full(draws, float(value)) for name, value in parameters.items()}


def filtered(model, parameters):
    return [float(values[0]) for values in jax.jit(StateSpace.filtered)(model, repeated(parameters))]


def states(model, parameters, draws):
    return jax.device_get(jax.jit(StateSpace.states)(model, repeated(parameters, draws), jax.random.key(0)))


@pytest.mark.parametrize(("order", "noise"), [("harvest-first", "lognormal"), ("growth-first", "lognormal-median")])
def test_the_filter_is_near_the_exact_likelihood_and_state(order, noise):
    """The catch is up to half of the stock here, so growth is far from linear across the filter's doubt."""
    log_likelihood, last_state, _ = filtered(state_space(jp.Logistic, order, noise), PLAIN)
    exact = by_quadrature(order, noise == "lognormal")
    assert log_likelihood == pytest.approx(exact[0], abs=0.1)
    assert last_state == pytest.approx(exact[1], abs=0.05)


def test_productivity_and_the_indexs_power_match_a_joint_normal():
    """With a tiny catch, Fox's curve is all but linear in log biomass near K, so all is jointly normal."""
    years, r, sigma, depletion, power, rho, sigma_p = 12, 0.2, 0.004, 0.99, 0.7, 0.8, 0.03
    index = 3 * np.exp(np.random.default_rng(0).normal(0, 0.01, years))
    blank = np.full(years, nan)
    series = Series(np.arange(years), blank, np.full(years, 1e-9), blank, (Index("", index, blank, blank),))
    model = StateSpace(jp.Fox, "growth-first", "lognormal-median", Record.of(series.with_timing(0), 0))
    parameters = {"r": r, "K": 1, "sigma_g": sigma, "depletion": depletion, "tau_0": 0.01, "index_power": power}
    parameters |= {"sigma_p": sigma_p, "persistence": rho}

    lags = np.subtract.outer(np.arange(years + 1), np.arange(years + 1))
    carried = np.tril((1 - r) ** np.abs(lags))  # From what each year adds, to each year's log biomass.
    of_gain = (sigma_p * r) ** 2 * rho ** np.abs(lags)  # Fox's u_msy is r.
    shifted = carried @ np.eye(years + 1, k=-1)
    of_stock, mean = sigma**2 * carried @ carried.T + shifted @ of_gain @ shifted.T, carried[:, 0] * np.log(depletion)
    change = power * np.diff(np.eye(years + 1)[:years], axis=0)  # The index's changes are free of its catchability.
    noise = np.diff(np.eye(years), axis=0) * 0.01
    spread, seen = change @ of_stock @ change.T + noise @ noise.T, np.diff(np.log(index))
    gain = of_stock @ change.T @ np.linalg.inv(spread)

    expected = stats.multivariate_normal(change @ mean, spread).logpdf(seen)
    assert filtered(model, parameters)[0] == pytest.approx(expected, abs=0.02)
    drawn = states(model, parameters, DRAWS).opening[: years + 1]
    np.testing.assert_allclose(drawn.mean(1), mean + gain @ (seen - change @ mean), atol=4e-4)
    covariance = of_stock - gain @ change @ of_stock
    np.testing.assert_allclose(np.cov(drawn), covariance, atol=0.05 * covariance.max())


@pytest.mark.parametrize("innovation", [0.1, 0.7, -3.0])
def test_a_value_that_may_be_wild_gives_nearly_the_exact_moments(innovation):
    x = np.linspace(-4, 4, 8001)
    joint = norm.pdf(x, 0, 0.15) * (0.98 * norm.pdf(innovation, x, 0.15) + 0.02 * stats.cauchy.pdf(innovation, x))
    mean = np.average(x, weights=joint)
    belief = Belief.of_zero({"x": 1}, jnp.zeros(1), None)
    belief = belief.moved(belief.unit("x"), 0.0, variance=0.15**2)
    surprise = Surprise.of(jnp.array([innovation]), 2 * 0.15**2, 0.02)
    after = belief.conditioned(belief.read([("x", 0, 1)]), surprise)
    assert after.log_likelihood[0] == pytest.approx(np.log(joint.sum() * 1e-3), abs=0.05)
    assert after.mean["x"][0, 0] == pytest.approx(mean, abs=0.005)
    assert after.covariance["x", "x"][0, 0, 0] == pytest.approx(np.average((x - mean) ** 2, weights=joint), rel=0.05)


def test_an_error_in_the_catch_adds_its_share_to_the_doubt_about_the_stock():
    """A catch of 20 from 100, with no growth, leaves 80. Its log error moves log biomass a quarter as far."""
    blank = np.full(1, nan)

    def variance(catch_cv, **more):
        series = Series(np.arange(1), blank, np.array([20.0]), blank, (Index("", np.ones(1), blank, blank),), catch_cv)
        model = StateSpace(jp.Logistic, "harvest-first", "lognormal-median", Record.of(series, 0))
        return filtered(model, PLAIN | {"r": 0, "depletion": 1, "sigma_g": 0} | more)[2]

    assert variance(None, sigma_c=0.2) == pytest.approx((0.2 / 4) ** 2)
    assert variance(np.array([0.1]), sigma_c=0.2) == pytest.approx(np.log1p(0.1**2) / 16)
    assert variance(blank, sigma_c=0.2) == pytest.approx((0.2 / 4) ** 2)


@pytest.mark.parametrize(
    ("curve", "order", "u_msy"),
    [
        (jp.Logistic, "growth-first", R / 2),
        (jp.Fox, "growth-first", R),
        (jp.BevertonHolt, "harvest-first", 1 - (1 + R) ** -0.5),
    ],
)
def test_fishing_pressure_weighs_each_year_by_its_catch(curve, order, u_msy):
    drawn, known = states(state_space(curve, order, pressure=(0.0, 1.0)), PLAIN, 3), ~np.isnan(CATCH)
    log_ratios = np.log(CATCH / u_msy)[:, None] - drawn.opening[:7]
    np.testing.assert_allclose(drawn.log_pressure, np.average(log_ratios[known], 0, CATCH[known]), atol=0.02)


def test_a_prior_on_the_status_weighs_the_trajectories_by_its_density():
    free = states(state_space(jp.Logistic, "growth-first"), PLAIN, DRAWS).opening[:8]
    held = states(state_space(jp.Logistic, "growth-first", statuses={6: (np.log(1.0), 0.2)}), PLAIN, DRAWS).opening[:8]
    weights = norm.pdf(free[6], np.log(K / 2), 0.2)
    assert abs(held[6].mean() - free[6].mean()) > 0.1
    np.testing.assert_allclose(held.mean(1), np.average(free, 1, weights), atol=0.015)


def test_smoothing_a_survey_matches_a_linear_models_closed_form():
    survey, catch = np.array([1.0, 0.7, np.nan, 0.8, 0.5, 0.6]), np.array([0.2, 0.1, 0.1, 0.3, 0.1, 0.1])
    slope, sigma_g, sigma_m = 1.1, 0.08, 0.1
    record = Record.of(Series(np.arange(6), survey, catch, np.full(6, np.nan)), sigma_m, additive=True)
    model = StateSpace(lambda a: lambda s: a * s, "harvest-first", "normal", record)
    stock = states(model, {"a": slope, "sigma_g": sigma_g}, 8000).opening[:6]

    seen = ~np.isnan(survey)
    design = np.vstack([np.eye(6)[seen] / sigma_m, (np.eye(6)[1:] - slope * np.eye(6)[:-1]) / sigma_g])
    targets = np.concatenate([survey[seen] / sigma_m, -slope * catch[:-1] / sigma_g])
    np.testing.assert_allclose(stock.mean(1), np.linalg.lstsq(design, targets)[0], atol=0.004)
    np.testing.assert_allclose(np.cov(stock), np.linalg.inv(design.T @ design), atol=4e-4)


def test_drawing_calls_no_lapack():
    """Its kernels deadlock on a batch of matrices, once as many threads draw as XLA has."""
    for function, arguments, calls in (
        (StateSpace.states, (state_space(jp.Logistic, "harvest-first"), repeated(PLAIN, 4), jax.random.key(0)), False),
        (jnp.linalg.cholesky, (np.eye(2),), True),
    ):
        assert ("lapack" in jax.jit(function).trace(*arguments).lower(lowering_platforms=("cpu",)).as_text()) == calls
