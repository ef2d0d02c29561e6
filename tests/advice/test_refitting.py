import jax
import numpy as np
import pytest

import jaxpomdp as jp


def simulated(years=25, seed=0):
    """Beverton-Holt growth with r = 0.5 and K = 1,000, fished down and then eased."""
    rng = np.random.default_rng(seed)
    biomass, catch, index = 600.0, [], []
    for rate in np.interp(np.arange(years), [0, 14, years], [0.1, 0.35, 0.1]):
        catch.append(rate * biomass)
        index.append(0.003 * biomass * rng.lognormal(0, 0.15))
        left = biomass - catch[-1]
        biomass = 1.5 * left / (1 + 0.5 * left / 1000) * rng.lognormal(-0.00125, 0.05)
    index[3] = index[-1] = np.nan
    return np.array([catch]), np.array([index])


def by_brute_force(catch, index, percentiles, trigger, absolute, draws=1_500_000):
    """Whole trajectories from the priors, weighted by their exact likelihood, with log q integrated out."""
    rng = np.random.default_rng(1)
    priors = [(0.5, 1), (8 * catch.max(), 1), (0.05, 0.3), (0.2, 0.5), (0.3, 0.84)]
    r, capacity, sigma_g, sigma_m, depletion = (rng.lognormal(np.log(median), sd, draws) for median, sd in priors)
    biomass, alive, total, squares = depletion * capacity, True, 0, 0
    for caught, observed in zip(catch, index, strict=True):
        residual = 0 if np.isnan(observed) else np.log(observed / biomass)
        total, squares, alive = total + residual, squares + residual**2, alive & (biomass > caught)
        left = np.maximum(biomass - caught, 1e-3)
        biomass = (1 + r) * left / (1 + r * left / capacity) * rng.lognormal(-(sigma_g**2) / 2, sigma_g)
    count = np.isfinite(index).sum()
    spread, freedom = (squares, count) if absolute else (squares - total**2 / count, count - 1)
    log_weight = np.where(alive, -spread / (2 * sigma_m**2) - freedom * np.log(sigma_m), -np.inf)
    size = np.linspace(0, 1, 201)[:, None]
    kept = np.flatnonzero(log_weight > log_weight.max() - 9)
    grown = (1 + r[kept]) * size / (1 + r[kept] * size)
    b_msy = np.take_along_axis(grown, (grown - size).argmax(0)[None], 0)[0]
    rule = (
        (grown - size).max(0)
        / b_msy
        * biomass[kept]
        * np.minimum(1, biomass[kept] / (trigger * b_msy * capacity[kept]))
    )
    return np.percentile(rule, percentiles, weights=np.exp(log_weight[kept]), method="inverted_cdf")


@pytest.mark.parametrize("absolute", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_quick_fit_gives_the_quota_of_an_exact_posterior(absolute):
    catch, index = simulated()
    index = index / 0.003 if absolute else index
    percentiles = [5, 35, 50]
    rules = [jp.AssessedHockeyStick(p, 1.5, priors={"sigma_g": (0.05, 0.3)}, absolute=absolute) for p in percentiles]
    ours = [float(rule(catch, index, None)[0][0]) for rule in rules]
    np.testing.assert_allclose(ours, by_brute_force(catch[0], index[0], percentiles, 1.5, absolute), rtol=0.1)


def test_units_and_odd_data():
    catch, index = simulated()
    rule = jp.AssessedHockeyStick()
    quota, memory = rule(catch, index, None)
    assert not rule.unconverged(memory).any()
    assert rule(1e6 * catch, 1e-9 * index, None)[0] == pytest.approx(1e6 * quota, rel=1e-6)
    assert rule(catch, index, memory)[0] == pytest.approx(quota, rel=0.1)
    assert rule(0 * catch, index, None)[0] == 0
    gap = np.where(np.arange(25) == 8, np.nan, catch)
    assert rule(gap, index, None)[0] == pytest.approx(quota, rel=0.3)
    crashed = np.where(np.arange(25) > 18, 1e-12, index)
    assert 0 <= rule(catch, crashed, None)[0] < quota / 10


@pytest.mark.slow
def test_in_the_loop_it_is_the_same_as_by_hand_and_has_a_gradient():
    truth = jp.SurplusProduction(jp.BevertonHolt(0.5, 1000), record=20)
    rule = jp.percentile_rule()

    def on_host(*given):
        quota, memory = rule(*given)
        return np.asarray(quota), memory

    quota = jp.closed_loop(truth, {"compiled": rule, "host": on_host}, years=6, replicates=3, interval=2).quota
    np.testing.assert_allclose(quota[0], quota[1], rtol=1e-6)

    def catch(trigger):
        return jp.closed_loop(truth, {"it": jp.AssessedHockeyStick(35, trigger)}, years=4, replicates=16).catch.mean()

    assert jax.grad(catch)(1.5) == pytest.approx((catch(1.55) - catch(1.45)) / 0.1, rel=0.1)


@pytest.mark.slow
def test_float32_gives_nearly_the_same_quota():
    catch, index = simulated()
    wide = jp.AssessedHockeyStick()(catch, index, None)[0]
    with jax.enable_x64(False):
        assert jp.AssessedHockeyStick()(catch, index, None)[0] == pytest.approx(float(wide[0]), rel=0.01)
