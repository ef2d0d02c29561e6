import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from quantecon.markov import DiscreteDP, backward_induction

import jaxpomdp as jp
from tests.helpers import by_precision, random_arrays


def random_pair(seed, discount):
    transition, _, reward = random_arrays(seed, states=12, actions=4)
    allowed = np.random.default_rng(seed).random(reward.shape) < 0.7
    allowed[:, seed % 4] = True
    peer = DiscreteDP(np.where(allowed, reward, -np.inf), transition.swapaxes(0, 1), discount)
    return jp.MDP(transition, reward, discount, allowed), peer


@pytest.mark.parametrize("method", ["policy", "value"])
@given(seed=st.integers(0, 1000), discount=st.sampled_from([0.0, 0.5, 0.95, 0.995]))
def test_matches_quantecon(method, seed, discount):
    mdp, peer = random_pair(seed, discount)
    ours, theirs = jp.solve(mdp, method=method), peer.solve("pi")
    assert ours.status == "converged"
    np.testing.assert_allclose(ours.values, theirs.v, atol=by_precision(1e-8, float(ours.error)), rtol=0)
    assert ours.error < 2e-5 * max(1, np.abs(theirs.v).max()) / (1 - discount)
    np.testing.assert_array_equal(ours.policy, theirs.sigma)


@pytest.mark.parametrize("method", ["policy", "value"])
@given(seed=st.integers(0, 1000), iterations=st.integers(1, 4))
def test_the_error_bounds_the_values_and_the_policy(method, seed, iterations):
    mdp, peer = random_pair(seed, 0.9)
    ours, best = jp.solve(mdp, method=method, max_iterations=iterations), peer.solve("pi").v
    assert np.abs(ours.values - best).max() <= ours.error
    assert (best - peer.evaluate_policy(np.asarray(ours.policy))).max() <= ours.error


@pytest.mark.filterwarnings("ignore:infinite horizon")
@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_finite_horizon(discount):
    mdp, peer = random_pair(3, discount)
    ours, (values, policy) = jp.solve(mdp, horizon=7), backward_induction(peer, 7)
    np.testing.assert_allclose(ours.values, values[:-1], atol=by_precision(1e-12, 1e-5))
    np.testing.assert_array_equal(ours.policy, policy)


@pytest.mark.parametrize(("top", "highest"), [(3.0, range(64)), (0.7, range(64, 128))])
def test_harvests_that_leave_little_or_much_match_quantecon(top, highest):
    mdp = jp.harvest_mdp(jp.Logistic(0.6, 1.0), np.linspace(0, top, 128), jp.LogNormal(0.1))
    peer = DiscreteDP(np.asarray(mdp.reward), np.asarray(mdp.transition).swapaxes(0, 1), 0.95)
    ours = jp.solve(mdp)
    assert ours.converged
    assert (np.arange(128) - np.asarray(ours.policy)).max() in highest
    np.testing.assert_allclose(ours.values, peer.solve("pi").v, atol=by_precision(1e-8, 1e-4), rtol=0)


def test_the_published_fully_observed_optimum():
    mdp = jp.harvest_mdp(jp.Logistic(0.75, 1.0), np.linspace(0, 2, 100), jp.Normal(0.15), binning="sarsop")
    solution = jp.solve(mdp)
    np.testing.assert_allclose(
        np.asarray(solution.values)[[8, 25, 50]], [2.74934479, 3.54204202, 4.04709253], atol=by_precision(1e-8, 1e-4)
    )
    np.testing.assert_array_equal(solution.policy, np.maximum(np.arange(100) - 24, 0))
    with jax.enable_x64(False):
        narrow = jp.solve(
            jp.harvest_mdp(jp.Logistic(0.75, 1.0), np.linspace(0, 2, 100), jp.Normal(0.15), binning="sarsop")
        )
    assert narrow.converged
    assert np.abs(np.asarray(narrow.values) - np.asarray(solution.values)).max() <= float(narrow.error) < 1e-3


@pytest.mark.parametrize("method", ["policy", "value"])
def test_near_ties_go_to_the_lowest_action_without_cycling(method):
    transition, _, noise = random_arrays(1, states=12, actions=4)
    solution = jp.solve(jp.MDP(transition, 1 + 1e-16 * noise, 0.99), method=method)
    assert solution.converged
    assert solution.iterations <= 3
    assert not solution.policy.any()


def test_each_way_of_stopping_is_named():
    mdp = random_pair(0, 0.999)[0]
    assert jp.solve(mdp, method="value", max_iterations=2).status == "max_iterations"
    assert jp.solve(mdp, tolerance=1e-30).status == "stalled"
    slow = jp.MDP(np.eye(2)[None], [[0.0], [1.0]], 0.999)
    assert jp.solve(slow, method="value", timeout=0).status == "timeout"
    tolerance = by_precision(0.01, 10)
    assert tolerance / 10 < jp.solve(slow, method="value", tolerance=tolerance).error <= tolerance


@pytest.mark.parametrize(
    ("discount", "options", "message"),
    [
        (1, {}, "give a horizon"),
        (0.9, {"method": "lp"}, "unknown method"),
        (0.9, {"tolerance": -1}, "tolerance is -1"),
        (0.9, {"horizon": 0}, "horizon is 0"),
    ],
)
def test_bad_options_are_named(discount, options, message):
    with pytest.raises(ValueError, match=message):
        jp.solve(jp.MDP(np.eye(2)[None], np.ones((2, 1)), discount), **options)


def test_a_horizons_error_covers_every_year():
    # Rewards that alternate in sign make a later year's values, and so their rounding, larger than the first year's.
    mdp = jp.MDP([[[0, 1], [1, 0]]], [[1e6], [-1e6]], 0.25)
    longer, its_later_years = jp.solve(mdp, horizon=3), jp.solve(mdp, horizon=2)
    np.testing.assert_array_equal(longer.values[1:], its_later_years.values)
    assert longer.error >= its_later_years.error
