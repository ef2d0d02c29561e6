import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpomdp as jp
from experiments.models import paradox
from jaxpomdp.problems.two_stage import PostDecision
from jaxpomdp.solvers.post_decision import bumps, relaxation, solver
from jaxpomdp.solvers.stopping import Limits
from tests.helpers import as_dense, brute_force, by_precision, random_arrays, small_harvest


def overlap(one, other):
    return float(one.lower) <= float(other.upper) and float(other.lower) <= float(one.upper)


def test_the_headline_problem(headline):
    assert headline.status == "converged"
    assert headline.lower >= 3.345
    assert 0 <= headline.upper - headline.lower <= 0.002


@pytest.mark.slow
def test_beats_every_published_bracket(data):
    for row in pd.read_csv(data / "paradox" / "sarsop.csv").itertuples():
        solution = jp.solve(paradox(row.sigma_g, row.sigma_m), tolerance=2e-3)
        if row.sigma_m > 0:
            assert row.lower < solution.lower <= solution.upper < row.upper
        else:
            assert solution.lower == pytest.approx(row.lower, rel=2e-4)


def test_following_the_policy_earns_the_lower_bound(headline):
    """A simulator in plain NumPy. Rewards are averaged over the belief, which lowers the sampling error."""
    problem, rng, runs = headline.problem, np.random.default_rng(0), 1500
    transition, survey, reward = (
        np.asarray(problem.transition),
        np.asarray(problem.observation[0]),
        np.asarray(problem.reward),
    )
    beliefs, total = np.full((runs, 100), 0.01), np.zeros(runs)
    for year in range(150):
        action = np.asarray(headline.action(beliefs))
        total += 0.95**year * (beliefs * reward.T[action]).sum(1)
        for a in np.unique(action):
            beliefs[action == a] = beliefs[action == a] @ transition[a]
        beliefs *= survey.T[((beliefs @ survey).cumsum(1) < rng.random((runs, 1))).sum(1)]
        beliefs /= beliefs.sum(1, keepdims=True)
    error = 3 * total.std() / np.sqrt(runs)
    assert headline.lower - error <= total.mean() <= headline.upper + error


def test_the_pruned_search_finds_the_best_vector(headline):
    problem, policy = headline.problem, headline._policy
    state, rng = np.arange(100), np.random.default_rng(1)
    vectors = np.asarray(policy.vectors)[: int(policy.node_count)]
    alphas = np.array([np.asarray(problem.reward)[:, a] + 0.95 * vectors[:, np.maximum(state - a, 0)] for a in state])
    beliefs = np.exp(-0.5 * ((state - rng.uniform(0, 99, (300, 1))) / rng.uniform(0.5, 20, (300, 1))) ** 2)
    beliefs /= beliefs.sum(1, keepdims=True)
    scores = (alphas @ beliefs.T).max(1).T
    np.testing.assert_allclose(scores[np.arange(300), headline.action(beliefs)], scores.max(1), atol=1e-12)


@given(seed=st.integers(0, 10**6))
def test_dense_bounds_enclose_brute_force(seed):
    problem = jp.POMDP(*random_arrays(seed), discount=0.4)
    solution, (least, most) = jp.solve(problem, tolerance=1e-4, method="general"), brute_force(problem, 10)
    assert least - 2e-3 <= solution.lower <= most
    assert least <= solution.upper


@given(seed=st.integers(0, 10**6))
def test_post_decision_bounds_enclose_brute_force(seed):
    rng = np.random.default_rng(seed)
    state = np.arange(9)
    kernel = np.exp(-0.5 * ((state - rng.uniform(2, 7, (9, 1))) / rng.uniform(1, 3)) ** 2)
    transition = PostDecision(jnp.asarray(kernel / kernel.sum(1, keepdims=True)), 2, 2)
    survey = np.sort(rng.random(9))
    problem = jp.POMDP(
        transition, np.stack([survey, 1 - survey], 1), rng.normal(size=(9, 2)), 0.4, rng.dirichlet(np.ones(9))
    )
    solution, (least, most) = jp.solve(problem, tolerance=1e-7), brute_force(problem, 10)
    assert least - 2e-3 <= solution.lower <= most
    assert least <= solution.upper
    assert solution.lower <= solution.upper


@pytest.mark.slow
@settings(max_examples=6)
@given(r=st.floats(0.05, 2), sigma_g=st.floats(0, 0.3), sigma_m=st.floats(0, 0.4), cost=st.floats(0, 0.5))
def test_dense_and_post_decision_forms_overlap(r, sigma_g, sigma_m, cost):
    problem = small_harvest(
        r, round(sigma_g, 3), round(sigma_m, 3), reward=lambda x, h: jnp.minimum(x, h) - cost * h**2
    )
    fast, dense = jp.solve(problem), jp.solve(as_dense(problem), max_iterations=2, method="general")
    assert overlap(fast, dense)
    assert fast.lower >= dense.lower - 0.005 * abs(dense.lower)


@given(seed=st.integers(0, 10**6), stride=st.sampled_from([1, 3]))
def test_bumps_fit_under_any_belief(seed, stride):
    rng = np.random.default_rng(seed)
    smooth = np.exp(-0.5 * ((np.arange(60) - rng.uniform(0, 60, (40, 1))) / rng.uniform(0.2, 9, (40, 1))) ** 2)
    beliefs = smooth * rng.random((40, 60)) ** rng.choice([0, 0.1, 3], (40, 1)) * 10 ** rng.uniform(-20, 0, (40, 1))
    basis = bumps.make_bumps(jnp.asarray(np.sort(rng.uniform(0, 6, 4))[::-1]), 60, stride)
    weights = np.asarray(jax.jit(bumps.decompose, static_argnums=2)(jnp.asarray(beliefs), basis, stride), float)
    mixture = weights @ np.asarray(basis).reshape(-1, 60)
    assert (weights >= 0).all()
    assert (mixture <= beliefs).all()
    assert (mixture.sum(1) / beliefs.sum(1)).max() > 0.5
    # Shifting a bump by one quota gives the bump before it.
    np.testing.assert_array_equal(basis[:, 1:, 1 + stride :], basis[:, :-1, 1:-stride])


def test_the_relaxation_is_an_mdp_over_its_nodes():
    """The corrections subtract from the point masses, yet must leave transition probabilities."""
    problem, limits = small_harvest(), Limits(jnp.zeros(()), jnp.zeros(()), jnp.int32(3))
    state, convergence = solver.initialise(problem)
    for _ in range(3):
        state, convergence = solver.step(problem, limits, state, convergence)
    upper = jax.tree.map(lambda by_model: by_model[0], state.upper.models)
    relaxed, backup = upper.relaxed, upper.backup
    node_rows = relaxation.rows_of_nodes(problem, relaxed)
    future = jax.jit(jax.jacobian(lambda v: relaxation.discounted_future(problem, relaxed, node_rows, backup, v)))
    in_force = np.asarray(node_rows)[np.asarray(node_rows) >= 0]
    transition = np.asarray(future(upper.values) / problem.discount)[in_force]
    states, actions = problem.reward.shape
    assert transition[:, states + actions :].sum() > 1  # Some mass does go to refined nodes.
    assert transition.min() >= -1e-15
    np.testing.assert_allclose(transition[:, in_force].sum(1), 1, atol=by_precision(1e-12, 1e-5))
    assert not transition[:, np.asarray(node_rows[states : states + actions])].any()  # Nothing leads to a root.


def test_an_exact_survey_gives_the_mdp():
    problem = small_harvest(sigma_m=0.0, start=np.eye(16)[9])
    solution, observed = (
        jp.solve(problem, tolerance=by_precision(1e-7, 2e-4)),
        jp.solve(jp.MDP(problem.transition, problem.reward, 0.9)),
    )
    assert solution.converged
    assert solution.lower <= observed.values[9] <= solution.upper


def test_tiger():
    reset = np.full((2, 2), 0.5)
    tiger = jp.POMDP(
        [np.eye(2), reset, reset], [[[0.85, 0.15], [0.15, 0.85]], reset, reset], [[-1, -100, 10], [-1, 10, -100]]
    )
    solution = jp.solve(tiger)
    assert by_precision(19.371, 19.36) <= solution.lower <= 19.3714 <= solution.upper
    assert solution.action([[0.5, 0.5], [0.99, 0.01], [0.01, 0.99]]).tolist() == [0, 2, 1]


@pytest.mark.slow
def test_each_way_of_stopping_keeps_true_bounds(headline):
    def stop(progress):
        raise StopIteration

    ways = {
        "timeout": {"timeout": 0},
        "max_iterations": {"max_iterations": 1},
        "interrupted": {"progress": stop},
        "stalled": {},
    }
    for status, options in ways.items():
        solution = jp.solve(paradox(), tolerance=1e-6, **options)
        assert (solution.status, bool(solution.converged)) == (status, False)
        assert 3.3 < solution.lower <= headline.upper
        assert headline.lower <= solution.upper < 3.4


def test_progress_shows_the_bounds_closing():
    reports = []
    jp.solve(small_harvest(), tolerance=1e-6, progress=reports.append)
    assert len(reports) > 2
    assert (np.diff([p.lower for p in reports]) >= 0).all()
    assert (np.diff([p.upper for p in reports]) <= 0).all()


def test_a_worthless_stock_converges():
    solution = jp.solve(small_harvest(start=np.eye(16)[0]), tolerance=by_precision(None, 2e-4))
    assert solution.converged
    assert solution.lower <= 0 <= solution.upper


@pytest.mark.slow
def test_float32_bounds_are_true_bounds(headline):
    with jax.enable_x64(False):
        narrow = jp.solve(paradox(), tolerance=2e-3)
        exact = jp.solve(paradox(sigma_m=0.0))
    assert narrow.lower.dtype == jnp.float32
    assert narrow.converged
    assert overlap(narrow, headline)
    assert overlap(exact, jp.solve(paradox(sigma_m=0.0), tolerance=1e-8))


def test_bad_use_is_named(headline):
    with pytest.raises(ValueError, match=r"belief has shape \(3,\)"):
        headline.action([0.2, 0.3, 0.5])
    with pytest.raises(ValueError, match="cannot be used inside jit"):
        jax.jit(lambda p: jp.solve(p, timeout=1))(headline.problem)
