import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpomdp as jp

POLLACK = {"linf": 85.6, "k": 0.19, "a50": 4.105, "length_weight": (0.0076, 3.069)}


def pond(r=0.4, years=12, **options):
    return jp.SurplusProduction(jp.Logistic(r, 1000), history=[1.3] * years, **options)


def test_each_of_several_models_gives_its_replicates_what_it_would_alone():
    models = {"slow": pond(0.2), "aged": jp.AgeStructured([0.5, 0.3], [1, 2], [0.5, 1], [0.2, 1], history=[1.0] * 6)}
    options = {"years": 6, "replicates": 7}
    runs = jp.closed_loop(models, {"rb": jp.RbRule(0.9)}, **options)
    for place, (name, own) in enumerate(runs.by_model().items()):
        alone = jp.closed_loop(models[name], {"rb": jp.RbRule(0.9)}, **options)
        np.testing.assert_allclose(own.catch, alone.catch[:, place::2], rtol=1e-8)
        np.testing.assert_allclose(own.msy, alone.msy[place::2])
    assert runs.to_frame().query("year == 1")["model"].tolist() == ["slow", "aged"] * 3 + ["slow"]
    with pytest.raises(jp.InputError, match="a list or a dict of at least one"):
        jp.closed_loop([], {"rb": jp.RbRule()})


def test_a_familys_stocks_each_follow_their_own_curve():
    family = jp.StockFamily(lambda key: pond(jax.random.uniform(key, minval=0.2, maxval=0.8), sigma_g=0))
    runs = jp.closed_loop(family, {"steady": jp.ConstantCatch(20)}, years=2, replicates=30)
    left = runs.stock[0, :, 0] - 20
    np.testing.assert_allclose(runs.stock[0, :, 1], left + (4 * runs.msy / 1000) * left * (1 - left / 1000))
    assert np.ptp(runs.msy) > 100


def test_a_traced_life_history_is_the_same_stock():
    traced = jax.jit(lambda k: jp.AgeStructured.from_life_history(**POLLACK | {"k": k}, ages=20).msy)(0.19)
    assert traced == pytest.approx(float(jp.AgeStructured.from_life_history(**POLLACK).msy))  # With 16 ages.


def test_an_index_may_drift_and_understate_changes():
    options = {"history": [1.0] * 3, "index_sd": 0}
    plain, bent = (
        jp.closed_loop(
            jp.AgeStructured([0.5, 0.3], [1, 2], [0.5, 1], [0.2, 1], **options, **own),
            {"none": jp.ConstantCatch(0)},
            years=4,
            replicates=2,
        ).index
        for own in ({}, {"index_power": 0.8, "index_drift": 0.01})
    )
    np.testing.assert_allclose(bent, plain**0.8 * 1.01 ** np.arange(4))


class _ShareOfIndex(eqx.Module):
    share: float

    def __call__(self, catch, index, memory):
        return self.share * index[:, -2], memory


def test_the_environment_gives_the_closed_loops_catch_and_risk():
    options = {"years": 8, "replicates": 2500}
    truth = pond(sigma_g=0.2, limit=0.6)
    expected = jp.closed_loop(truth, {"own": _ShareOfIndex(0.2)}, catch_bias=1.1, **options).summary().iloc[0]
    policies = {"procedure": _ShareOfIndex(0.2), "rule": lambda latest: 0.2 * latest.index}
    runs = jp.simulate(jp.environment(truth, catch_bias=1.1), policies, **options)
    np.testing.assert_allclose(runs.reward[0], runs.reward[1])
    found = runs.summary().iloc[0]
    assert found["value"] / 8 == pytest.approx(expected["mean_catch_over_msy"], abs=4.5 * found["value_se"] / 8)
    assert found["cost"] == pytest.approx(expected["prob1"], abs=4.5 * found["cost_se"])
    assert 0.1 < found["cost"] < 0.9


def test_a_risk_has_the_gradient_that_differences_give():
    def risk(quota):
        runs = jp.closed_loop(pond(sigma_g=0.2, limit=0.6), {"own": jp.ConstantCatch(quota)}, years=8, replicates=4000)
        return runs.statistics()["prob1"][0]

    assert jax.grad(risk)(50.0) == pytest.approx((risk(55.0) - risk(45.0)) / 10, rel=0.1)


@pytest.mark.slow
def test_a_procedure_is_optimised_to_the_largest_quota_within_the_limit():
    truth = pond(sigma_g=0.15)
    limited = jp.LimitedChange(jp.ConstantCatch(90), max_increase=5.0)
    best = jp.optimise_policy(jp.environment(truth), limited, years=20, limit=0.05, steps=300)
    assert best.policy.max_increase == 5
    quota = float(best.policy.procedure.quota)
    scan = {str(factor): jp.ConstantCatch(factor * quota) for factor in (1, 1.08)}
    risk = jp.closed_loop(truth, scan, years=20, replicates=20_000, seed=9).summary()["prob1"]
    assert risk[0] < 0.05 < risk[1]


def test_a_recurrent_procedure_keeps_its_limit_whatever_the_units_and_the_padding():
    procedure = jp.NeuralProcedure(memory=4)
    weights = jnp.asarray(np.random.default_rng(0).normal(0, 3, procedure.network.output_weights.shape))
    procedure = eqx.tree_at(lambda own: own.network.output_weights, procedure, weights)
    catch, index = np.random.default_rng(1).lognormal(size=(2, 30, 14))
    index[:, [3, 11, 13]], catch[0, 5], index[1, 6] = np.nan, 0, 0

    def quotas(catch, index):
        first, memory = procedure(catch[:, :-2], index[:, :-2], None)
        return np.stack([first, procedure(catch, index, memory)[0]])

    plain = quotas(catch, index)
    assert (plain[1] <= np.maximum(1.2 * catch[:, -1], 0.05 * catch.max(1))).all()
    padded = np.pad([1000 * catch, index / 7], [(0, 0), (0, 0), (5, 0)], constant_values=np.nan)
    np.testing.assert_allclose(quotas(*padded), 1000 * plain)
    assert not np.allclose(quotas(catch, index * np.linspace(1, 0.2, 14)), plain, rtol=0.01)


@pytest.mark.slow
def test_the_default_family_is_varied_and_mostly_safe_if_it_is_not_fished():
    runs = jp.closed_loop(jp.StockFamily(), {"none": jp.ConstantCatch(0)}, replicates=500)
    assert runs.summary()["prob1"][0] < 0.025
    low, high = np.quantile(runs.stock[0, :, 0] / runs.b_msy, [0.1, 0.9])
    assert low < 0.5 < 1.5 < high
    assert np.quantile(runs.f_msy, 0.9) > 4 * np.quantile(runs.f_msy, 0.1)


def test_the_wide_family_misreports_its_catches_and_has_short_gappy_indices():
    seen = {}

    def watching(catch, index, memory, is_survey):
        seen.update(catch=catch, index=index, is_survey=is_survey)
        return np.full(len(catch), 1e-3), None

    watching.observes = "is_survey"
    runs = jp.closed_loop(jp.StockFamily("wide"), {"": watching}, years=6, replicates=400, lag=0)
    alive = runs.stock[0, :, -1] > 0
    np.testing.assert_allclose(seen["catch"][alive, -5:], 1e-3, rtol=1e-6)  # The fleet reports its quota.
    assert np.log(runs.catch[0, alive] / 1e-3).std() == pytest.approx(0.2 / 3**0.5, rel=0.1)
    assert np.isnan(runs.index).mean() == pytest.approx(0.1, abs=0.025)
    assert np.isnan(seen["index"][:, :12]).all() and seen["is_survey"][:, -1].mean() == pytest.approx(0.2, abs=0.06)
    with pytest.raises(jp.InputError, match="unknown family 'narrow'"):
        jp.StockFamily("narrow")
