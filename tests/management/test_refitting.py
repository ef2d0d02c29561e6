import jax
import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.assessment.api import reconstruct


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


def from_exact_posterior(catch, index, percentiles, trigger, absolute):
    """By the sampler of `fit`, which draws whole trajectories, with the same priors."""
    priors = {"r": "lognormal(0.5, 1)", "K": f"lognormal({8 * catch.max()}, 1)", "sigma_g": "lognormal(0.1, 0.7)"}
    priors |= {"tau": "lognormal(0.2, 0.5)", "depletion": "lognormal(0.3, 0.84)"} | ({"q": 1} if absolute else {})
    table = pd.DataFrame({"year": 2000 + np.arange(catch.size), "catch": catch, "index": index})
    past = reconstruct(jp.fit(table, priors=priors)._single_posterior())
    catches = past.reference.u_msy * past.biomass[:, -1] * np.minimum(1, past.b_ratio[:, -1] / trigger)
    return np.percentile(catches, percentiles)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*scale")
@pytest.mark.parametrize(("seed", "absolute"), [(0, False), (1, False), (2, False), (0, True)])
def test_the_quick_fit_gives_nearly_the_quota_of_the_exact_one(seed, absolute):
    catch, index = simulated(seed=seed)
    index = index / 0.003 if absolute else index
    percentiles = [5, 35, 50]
    ours = [float(jp.AssessedHockeyStick(p, 1.5, absolute=absolute)(catch, index, None)[0][0]) for p in percentiles]
    exact = from_exact_posterior(catch[0], index[0], percentiles, 1.5, absolute)
    np.testing.assert_allclose(ours, exact, rtol=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*scale")
def test_the_percentile_rule_gives_nearly_the_quota_of_the_exact_fit():
    """A filter that linearised across the depletion's prior would give this stock under a third of it."""
    catch, index = simulated()
    exact = from_exact_posterior(catch[0], index[0], 5, 1.5, absolute=False)
    assert exact < 1.2 * catch[0, -1]  # So the limit on rises does not bind.
    for rule in (jp.percentile_rule(), jp.percentile_rule(sample_depletion=True)):
        assert float(rule(catch, index, None)[0][0]) == pytest.approx(exact, rel=0.2)


@pytest.mark.parametrize("make", [jp.percentile_rule, jp.AssessedHockeyStick])
def test_the_depletion_cannot_be_left_to_the_filter(make):
    with pytest.raises(jp.InputError, match="always sampled"):
        make(sample_depletion=False)


@pytest.mark.slow
def test_units_and_odd_data():
    catch, index = simulated()
    rule = jp.AssessedHockeyStick()
    quota, memory = rule(catch, index, None)
    quota = np.asarray(quota)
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

    def last_catch(trigger):
        runs = jp.closed_loop(truth, {"it": jp.AssessedHockeyStick(35, trigger)}, years=4, replicates=16)
        return runs.catch[0, :, -1]

    # The gradient holds each fit's proposal fixed. Differences also see it move, so in a few replicates they measure
    # the sampler's error instead.
    differences = (last_catch(1.501) - last_catch(1.499)) / 0.002
    assert np.isclose(jax.jacrev(last_catch)(1.5), differences, rtol=0.02).mean() >= 0.75


@pytest.mark.slow
def test_float32_gives_nearly_the_same_quota():
    catch, index = simulated()
    wide = jp.AssessedHockeyStick()(catch, index, None)[0]
    with jax.enable_x64(False):
        assert jp.AssessedHockeyStick()(catch, index, None)[0] == pytest.approx(float(wide[0]), rel=0.01)
