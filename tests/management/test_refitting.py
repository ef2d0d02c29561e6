import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpomdp as jp
from jaxpomdp.assessment import refit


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


def by_particles(catch, index, absolute, sigma_g=(0.1, 0.7), particles=400_000, as_ices=False):
    """Draws of the hockey stick's catch at a trigger of 1.5, from whole trajectories with their exact likelihood.

    Each particle keeps its parameters, and log q is integrated out. A first pass from the priors shows where the second
    should draw them. Nothing here is linearised, or comes from the package.
    """
    rng = np.random.default_rng(1)
    median, log_sd = np.transpose([(0.5, 1), (8 * catch.max(), 1), sigma_g, (0.2, 0.5), (0.3, 0.84)])
    prior = proposal = stats.multivariate_normal(np.log(median), np.diag(log_sd**2))
    for _ in range(2):
        logs = proposal.rvs(particles, rng)
        log_weight, kept = prior.logpdf(logs) - proposal.logpdf(logs), np.arange(particles)
        r, capacity, noise, error, depletion = np.exp(logs.T)
        biomass = depletion * capacity * rng.lognormal(0, noise)
        total, squares, earlier = np.zeros((3, particles))
        for year, (caught, observed) in enumerate(zip(catch, index, strict=True)):
            residual, count = np.nan_to_num(np.log(observed / biomass)), np.isfinite(index[: year + 1]).sum()
            total, squares = total + residual, squares + residual**2
            spread, freedom = (squares, count) if absolute else (squares - total**2 / count, count - 1)
            log_likelihood = -spread / (2 * error[kept] ** 2) - freedom * np.log(error[kept])
            log_weight = np.where(biomass > caught, log_weight + log_likelihood - earlier, -np.inf)
            weight = np.exp(log_weight - log_weight.max()).cumsum()
            chosen = np.searchsorted(weight, weight[-1] * (np.arange(particles) + 0.5) / particles)
            kept, biomass, total, squares, earlier = (
                a[chosen] for a in (kept, biomass, total, squares, log_likelihood)
            )
            left, log_weight = biomass - caught, 0
            grown = (1 + r[kept]) * left / (1 + r[kept] * left / capacity[kept])
            biomass = grown * rng.lognormal(-(noise[kept] ** 2) / 2, noise[kept])
        proposal = stats.multivariate_normal(logs[kept].mean(0), 2 * np.cov(logs[kept].T))
    root = np.sqrt(1 + r[kept])
    u_msy, b_ratio = 1 - 1 / root, biomass / (capacity[kept] * root / (1 + root))
    if as_ices:
        u_msy, b_ratio = np.median(u_msy), np.median(b_ratio)
    return u_msy * biomass * np.minimum(1, b_ratio / 1.5)


def by_draw(percentile, trigger=1.5, **options):
    return jp.AssessedHockeyStick(percentile, trigger, closure=0, by_draw=True, **options)


def quick_quotas(catch, index, percentiles, **options):
    return [float(by_draw(percentile, **options)(catch, index, None)[0][0]) for percentile in percentiles]


@pytest.mark.slow
def test_as_ices_has_it_the_rate_comes_from_the_medians_and_a_low_stock_is_closed():
    catch, index = simulated()
    exact = np.percentile(by_particles(catch[0], index[0], False, as_ices=True), 35)
    assert jp.AssessedHockeyStick(35, 1.5)(catch, index, None)[0][0] == pytest.approx(exact, rel=0.1)
    assert jp.AssessedHockeyStick(35, 1.5, closure=2)(catch, index, None)[0][0] == 0


@pytest.mark.parametrize("absolute", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_quick_fit_gives_the_quota_of_an_exact_posterior(absolute):
    catch, index = simulated()
    index = index / 0.003 if absolute else index
    ours = quick_quotas(catch, index, [5, 35, 50], priors={"sigma_g": (0.05, 0.3)}, absolute=absolute)
    exact = by_particles(catch[0], index[0], absolute, sigma_g=(0.05, 0.3))
    np.testing.assert_allclose(ours, np.percentile(exact, [5, 35, 50]), rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "absolute"), [(0, False), (1, False), (2, False), (0, True)])
def test_with_its_own_wide_priors_too(seed, absolute):
    """It stops at 100 effective draws, of which five lie below the 5th percentile. So that is less exact."""
    catch, index = simulated(seed=seed)
    index = index / 0.003 if absolute else index
    low, *middle = quick_quotas(catch, index, [5, 35, 50], absolute=absolute)
    exact = by_particles(catch[0], index[0], absolute)
    np.testing.assert_allclose(middle, np.percentile(exact, [35, 50]), rtol=0.1)
    assert low == pytest.approx(np.percentile(exact, 5), rel=0.2)


@pytest.mark.slow
def test_the_percentile_rule_gives_nearly_the_quota_of_the_exact_fit():
    """A filter that linearised across the depletion's prior would give this stock under a third of it."""
    catch, index = simulated()
    exact = np.percentile(by_particles(catch[0], index[0], absolute=False), 5)
    assert exact < 1.2 * catch[0, -1]  # So the limit on rises does not bind.
    for rule in (jp.percentile_rule(), jp.percentile_rule(sample_depletion=True)):
        assert float(rule(catch, index, None)[0][0]) == pytest.approx(exact, rel=0.2)


@pytest.mark.slow
def test_the_gradient_in_the_last_index_is_that_of_the_exact_posterior():
    """The stock is below its trigger, so the quota goes nearly as its square."""
    catch, index = simulated(seed=1)
    is_last = np.arange(25) == 23

    def log_quota(shift):
        return jnp.log(by_draw(50)(catch, jnp.asarray(index).at[0, 23].set(index[0, 23] * jnp.exp(shift)), None)[0][0])

    up, down = (np.median(by_particles(catch[0], index[0] * np.exp(shift * is_last), False)) for shift in (0.2, -0.2))
    assert jax.grad(log_quota)(0.0) == pytest.approx(np.log(up / down) / 0.4, rel=0.2)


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
def test_in_the_loop_it_is_the_same_as_by_hand():
    truth = jp.SurplusProduction(jp.BevertonHolt(0.5, 1000), record=20)
    rule = jp.percentile_rule()

    def on_host(*given):
        quota, memory = rule(*given)
        return np.asarray(quota), memory

    quota = jp.closed_loop(truth, {"compiled": rule, "host": on_host}, years=6, replicates=3, interval=2).quota
    np.testing.assert_allclose(quota[0], quota[1], rtol=1e-6)


@pytest.mark.slow
def test_every_replicates_gradient_through_the_loop_is_that_of_differences(monkeypatch, request):
    """The gradient holds each fit's proposal fixed. So do the differences, since each fit is given one that it may not
    adapt: that of a fit to the same replicate and year, at the trigger in the middle.
    The rule is by draw, so that the trigger bears on every replicate.
    """
    truth, memories = jp.SurplusProduction(jp.BevertonHolt(0.5, 1000), record=20), {}

    def adapting(catch, index, memory):
        quota, memory = by_draw(35)(catch, index, memory)
        for _ in range(3):
            quota, memory = by_draw(35)(catch, index, memory)
        memories[catch.shape[1]] = memory
        return np.asarray(quota), memory

    def last_catch(trigger):
        def held(catch, index, memory):
            return by_draw(35, trigger)(catch, index, memories[catch.shape[1]])[0], memory

        return jp.closed_loop(truth, {"it": held}, years=4, replicates=16).catch[0, :, -1]

    jp.closed_loop(truth, {"it": adapting}, years=4, replicates=16)
    monkeypatch.setattr(refit, "_ENOUGH_DRAWS", 1)
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    differences = (last_catch(1.50001) - last_catch(1.49999)) / 0.00002
    assert (np.abs(differences) > 1).all()
    np.testing.assert_allclose(jax.jacrev(last_catch)(1.5), differences, rtol=0.02)


@pytest.mark.slow
def test_float32_gives_nearly_the_same_quota():
    catch, index = simulated()
    wide = jp.AssessedHockeyStick()(catch, index, None)[0]
    with jax.enable_x64(False):
        assert jp.AssessedHockeyStick()(catch, index, None)[0] == pytest.approx(float(wide[0]), rel=0.01)
