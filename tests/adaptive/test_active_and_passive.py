import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpomdp as jp
from experiments.mallard import model as mallard
from jaxpomdp.adaptive.pooling import Pool
from jaxpomdp.adaptive.simplex import interpolate, weight_vectors
from tests.helpers import random_arrays


@given(seed=st.integers(0, 1000), models=st.integers(1, 5), steps=st.integers(1, 8))
def test_interpolation_on_the_simplex_keeps_the_mean_and_stays_near(seed, models, steps):
    vectors = weight_vectors(models, steps)
    weights = np.concatenate([np.random.default_rng(seed).dirichlet(np.full(models, 0.3), 50), vectors])
    corners, shares = interpolate(weights, steps)
    assert shares.min() >= 0
    np.testing.assert_allclose(np.einsum("nc,ncm->nm", shares, vectors[corners]), weights, atol=1e-11)
    assert np.abs(vectors[corners] - weights[:, None]).max() <= 2 / steps


def harvests():
    return [
        jp.harvest_mdp(jp.Logistic(r, K), np.linspace(0, 2, 15), jp.LogNormal(0.2)) for r, K in ((1, 0.7), (0.4, 1.6))
    ]


@pytest.mark.parametrize("make", [harvests, lambda: [jp.MDP(*random_arrays(k, 5, 3)[::2], 0.9) for k in range(3)]])
def test_active_beats_passive_and_with_certainty_is_the_models_own(make):
    models = make()
    learning, passive = jp.learning_mdp(models, 6), jp.solve_passive(models, 6)
    active = jp.solve(learning)
    advantage = active.values - jp.evaluate(learning, passive)
    assert advantage.min() > -1e-9
    assert advantage.max() > 1e-4
    policies = [np.asarray(result.policy).reshape(len(passive.weights), -1) for result in (active, passive)]
    for weights, ours, theirs in zip(passive.weights, *policies, strict=True):
        mixture_policy = jp.solve(jp.mix(models, weights)).policy
        assert theirs.tolist() == mixture_policy.tolist()
        assert weights.max() < 1 or ours.tolist() == mixture_policy.tolist()


def test_the_active_value_is_what_learning_earns():
    models = harvests()
    active = jp.solve(jp.learning_mdp(models, 60))
    runs = [jp.adapt(models, truth, policy=active, years=150, replicates=2000, start=7).value for truth in models]
    assert np.mean(runs) == pytest.approx(
        float(active.values[active.grids.index({"weights": [0.5, 0.5], "stock": 1})]), rel=0.02
    )


def test_a_late_manager_acts_and_learns_a_year_behind():
    models = [jp.MDP(*random_arrays(k, 5, 3)[::2], 1) for k in range(2)]
    late = jp.solve_passive(models, 4, delay=1)
    assert late.lower[1] == pytest.approx(float(jp.solve_average(jp.lagged(models, late.weights[1])).gain), abs=1e-9)
    runs = jp.adapt(models, models[0], policy=late, years=10, replicates=1, start={"state": 2, "last_action": 1})
    states, actions, weights = np.r_[2, runs.stock[0]].astype(int), np.r_[1, runs.quota[0]].astype(int), np.full(2, 0.5)
    for t in range(10):
        np.testing.assert_allclose(runs.weights[0, t], weights)
        assert actions[t + 1] == late.at(weights=weights, state=states[t], last_action=actions[t])
        weights = weights * [model.transition[actions[t], states[t]][states[t + 1]] for model in models]
        weights /= weights.sum()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"delay": 1, "allowed": mallard.may_close}])
def test_pooled_sparse_models_give_each_averages_own_gain_and_policy(options):
    models = [mallard.problem(name, 0.5) for name in ("SaRw", "ScRs")]
    assert Pool.of(models, masked=not options) is not None
    batch = jp.solve_passive(models, 3, **options)
    weights = batch.weights[1]
    alone = jp.solve_average(jp.lagged(models, weights, **options) if options else jp.mix(models, weights))
    assert batch.converged.all()
    assert batch.lower[1] - 1e-10 <= alone.gain <= batch.upper[1] + 1e-10
    assert batch.policy.reshape(4, -1)[1].tolist() == alone.policy.tolist()
