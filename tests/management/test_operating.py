import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import jaxpomdp as jp
from experiments import numpy_loop
from jaxpomdp.management.closed_loop.operating import chance, cohorts

POLLACK = {"linf": 85.6, "k": 0.19, "t0": -0.1, "a50": 4.105405483, "length_weight": (0.0076, 3.069)}
KEYS = jax.random.split(jax.random.key(1), 12)


@pytest.mark.parametrize("wide", [True, False])
def test_pollack_has_the_published_reference_points(wide):
    """From the stored output of Fischer and others (2021)."""
    with jax.enable_x64(wide):
        truth = jp.AgeStructured.from_life_history(**POLLACK, f_ages=(1, 6))
        ours = [truth.msy, truth.f_msy, truth.b_msy, truth.f_crash, truth.b_lim]
    np.testing.assert_allclose(ours, [48.28521, 0.1155754, 284.1315, 0.3578338, 162.79], rtol=2e-5)


def test_a_run_equals_one_in_plain_numpy_with_the_same_random_numbers():
    truth = jp.AgeStructured.from_life_history(**POLLACK, record=100)

    class Tapped(jp.OperatingModel):
        def start(self, keys, years):
            return truth.start(KEYS, years)

        def step(self, *given):
            return truth.step(*given)

    runs = jp.closed_loop(Tapped(), {"rule": jp.TwoOverThree()}, years=21, replicates=12)
    start = jax.jit(lambda: truth.start(KEYS, 21))()
    recruitment = np.exp(0.6 * chance.autocorrelated(chance.split(KEYS, 4)[1], 121, jnp.zeros(())))
    exact_index = jax.jit(
        lambda: jp.AgeStructured.from_life_history(**POLLACK, record=100, index_sd=0).start(KEYS, 21)
    )()
    index_error = np.concatenate([start.past.index / exact_index.past.index, start.future.index_error])
    fishing = float(truth.f_msy), float(truth.f_crash)
    spawners, catch = numpy_loop.run(numpy_loop.Stock.of(**POLLACK), *fishing, recruitment, index_error)

    np.testing.assert_allclose(start.past.stock, spawners[:100], rtol=1e-6)
    alive = runs.stock[0].T > 0
    assert alive.mean() > 0.8
    np.testing.assert_allclose(runs.stock[0].T[alive], spawners[100:][alive], rtol=1e-6)
    np.testing.assert_allclose(runs.catch[0].T[alive], catch[100:][alive], rtol=1e-6)
    assert (spawners[100:].T[~alive.T.all(1)].min(1) < 1).all()


_solve = jax.jit(cohorts.fishing_for)


@given(st.integers(0, 10_000), st.floats(0, 1.3))
def test_the_fleet_takes_its_target_or_all_that_it_can(seed, share):
    rng = np.random.default_rng(seed)
    mortality, weight, selectivity, numbers = rng.lognormal([-1, 0, -1, 5], 1, (6, 4)).T[..., None]
    schedules = cohorts.Schedules(mortality, weight, weight, selectivity, jnp.zeros(()))

    def catch(fishing):
        total = mortality + fishing * selectivity
        return (weight * numbers * fishing * selectivity / total * (1 - np.exp(-total))).sum()

    target = share * catch(5)
    expected = 5 if share >= 1 else brentq(lambda fishing: catch(fishing) - target, 0, 5, xtol=1e-14)
    assert _solve(schedules, numbers, np.array([target]))[0] == pytest.approx(expected, rel=1e-7, abs=1e-12)


def test_without_noise_a_stock_that_is_fished_at_f_msy_settles_at_its_msy():
    at_age = {
        "natural_mortality": [0.5, 0.3, 0.2],
        "weight": [1, 2, 4],
        "maturity": [0, 0.5, 1],
        "selectivity": [0.2, 1, 1],
    }
    truth = jp.AgeStructured(**at_age, spawning_time=0.3, recruitment_sd=0, history=[1.0] * 300)
    runs = jp.closed_loop(truth, {"MSY": jp.ConstantCatch()}, years=3, replicates=1)
    np.testing.assert_allclose([runs.catch[0, 0, -1], runs.stock[0, 0, -1]], [truth.msy, truth.b_msy], rtol=1e-6)
    assert np.isnan(runs.summary()["prob1_se"][0])
    for multiple in (0.95, 1.05):
        other = jp.AgeStructured(**at_age, spawning_time=0.3, recruitment_sd=0, history=[multiple] * 300)
        assert jp.closed_loop(other, {"same": jp.ConstantCatch()}, years=3, replicates=1).catch.max() < truth.msy


def test_autocorrelated_noise_has_the_right_variance_and_correlation():
    noise = np.asarray(chance.autocorrelated(jax.random.split(jax.random.key(0), 4000), 20, jnp.asarray(0.7)))
    np.testing.assert_allclose(noise.std(1), 1, atol=0.04)
    assert np.corrcoef(noise[1:].ravel(), noise[:-1].ravel())[0, 1] == pytest.approx(0.7, abs=0.02)


def test_the_random_history_runs_straight_through_two_shares_of_f_crash():
    fishing = np.asarray(chance.past_fishing("random", jax.random.split(jax.random.key(0), 2000), 0.1, 2.0))
    np.testing.assert_allclose(fishing[:50], np.linspace(0, fishing[49], 50), atol=1e-12)
    np.testing.assert_allclose(fishing[49:], np.linspace(fishing[49], fishing[99], 51), atol=1e-12)
    np.testing.assert_allclose(np.quantile(fishing[[49, 99]], [0.1, 0.9], axis=1), [[0.2] * 2, [1.8] * 2], atol=0.06)


@pytest.mark.parametrize(("order", "b_msy"), [("harvest-first", 6e6), ("growth-first", 5e6)])
def test_surplus_production_has_the_logistic_curves_msy(order, b_msy):
    truth = jp.SurplusProduction(jp.Logistic(0.4, 1e7), 0, order=order, index_sd=0, history=[1.0] * 200)
    np.testing.assert_allclose([truth.msy, truth.b_msy, truth.b_lim], [1e6, b_msy, 0.3 * b_msy])
    rules = {"same": jp.ConstantCatch()}
    runs = jp.closed_loop(truth, rules, years=3, replicates=1, productivity=0.5, change_after=1)
    # The second year's surplus is halved.
    np.testing.assert_allclose(runs.stock[0, 0], [b_msy, b_msy, b_msy - 5e5])
    np.testing.assert_allclose(runs.index, runs.stock)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"k": 0}, "k is 0; it must be a finite number above 0"),
        ({"a50": 47.1}, "it is an age in years, not a length"),
        ({"t0": 1.5}, "t0 is 1.5"),
        ({"length_weight": 3}, "it must be two numbers"),
        ({"f_ages": (3, 40)}, "to the plus group, 16"),
        ({"history": "oneway"}, "choose from one-way, random"),
        ({"history": 0.5}, "a list with each past year's"),
        ({"steepness": 0.2}, "above 0.2 and below 1"),
        ({"autocorrelation": 1}, "autocorrelation is 1"),
        ({"index_sd": 20}, "index_sd is 20"),
        ({"maturity": [50, 100]}, "one number for each age, so 16"),
        ({"maturity": [50] * 16}, "maturity reaches 50"),
        ({"selectivity": [0] * 16}, "zero at every age"),
    ],
)
def test_a_bad_life_history_is_named(changes, message):
    with pytest.raises(jp.InputError, match=message):
        jp.AgeStructured.from_life_history(**POLLACK | changes)


@pytest.mark.parametrize("growth", [jp.Logistic(0, 1000), lambda stock: 1.1 * stock])
def test_growth_with_no_msy_is_refused(growth):
    with pytest.raises(jp.InputError, match="no maximum sustainable yield"):
        jp.SurplusProduction(growth)
