"""The general solver's blocks, horizons and search for structure."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import jaxpomdp as jp
from jaxpomdp.problems.observations import MixedObservability
from jaxpomdp.problems.two_stage import PostDecision
from jaxpomdp.solvers import pomdp
from jaxpomdp.solvers.general import structure
from jaxpomdp.solvers.small import solver as small
from tests.helpers import as_dense, brute_force, by_precision, random_arrays, small_harvest


@pytest.mark.parametrize("name", ["Tiger.pomdp", "4x3.95.pomdp"])
@pytest.mark.slow
def test_small_standard_models_close_on_appls_value(data, name):
    appl = pd.read_csv(data / "models" / "appl.csv", index_col="model").loc[name]
    solution = jp.solve(jp.read_problem(data / "models" / name), tolerance=by_precision(1e-3, 0.01 * appl["lower"]))
    assert solution.converged
    assert solution.lower <= appl["upper"] + 1e-5
    assert appl["lower"] <= solution.upper + 1e-5


@given(seed=st.integers(0, 10**6), discount=st.sampled_from([0.5, 1.0]))
def test_a_horizon_matches_the_whole_tree(seed, discount):
    transition, observation, reward = random_arrays(seed)
    problem = jp.POMDP(transition, observation, reward, discount)
    solution = jp.solve(problem, horizon=5, tolerance=by_precision(1e-9, 2e-4))
    exact, _ = brute_force(problem, 5, tail=False)
    assert solution.converged
    assert solution.lower <= exact <= solution.upper
    assert solution.action(problem.start, t=4) == (problem.start @ reward).argmax()


def test_a_horizons_policy_earns_its_value_and_has_its_gradient():
    transition, observation, reward = random_arrays(3)
    solution = jp.solve(jp.POMDP(transition, observation, reward, 1), horizon=5, tolerance=1e-9)
    runs = jp.simulate(solution.problem, solution, years=5, replicates=4000).summary().iloc[0]
    assert abs(runs["value"] - solution.lower) < 4 * runs["value_se"]

    def lower_bound(discount):
        return jp.solve(jp.POMDP(transition, observation, reward, discount), horizon=5, tolerance=1e-9).lower

    slope = jax.grad(lower_bound)(0.9)
    with jax.enable_x64(True):
        up, down = (
            brute_force(jp.POMDP(transition, observation, reward, d), 5, tail=False)[0] for d in (0.90001, 0.89999)
        )
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-5)
    with pytest.raises(ValueError, match="horizon of 5"):
        jp.simulate(solution.problem, solution, years=6)


def rooms(seed=0):
    """Five rooms of two states. The room is always seen, and the state within it only roughly."""
    rng = np.random.default_rng(seed)
    possible = np.kron([np.roll(np.eye(5), 1, 1), 0.5 * (np.eye(5) + np.roll(np.eye(5), 2, 1))], np.ones((1, 2, 2)))
    transition = possible * rng.random(possible.shape)
    observation = MixedObservability(jnp.asarray(rng.dirichlet(np.ones(2), (2, 10))), 2, 5)
    matrices = [sparse.csr_array(matrix / matrix.sum(1, keepdims=True)) for matrix in transition]
    return jp.POMDP(matrices, observation, rng.normal(size=(10, 2)), 0.2, rng.dirichlet(np.ones(10)))


@pytest.mark.slow
@pytest.mark.parametrize("declared", [True, False])
def test_blocks_enclose_brute_force_and_their_policy_survives_files(declared, monkeypatch, tmp_path):
    monkeypatch.setattr(structure, "_FEWEST_STATES", 1)
    monkeypatch.setattr(small, "_MOST_STATES", 0)
    problem = rooms()
    dense = as_dense(problem)
    if declared:  # The first room is seen before the first action.
        weighted_roots = np.asarray(problem.observation.split_start(problem.start))
        least, most = sum(
            np.array(brute_force(eqx.tree_at(lambda p: p.start, dense, root / root.sum()), 5)) * root.sum()
            for root in weighted_roots
        )
    else:
        problem = dense
        least, most = brute_force(dense, 5)
    solution = jp.solve(problem, tolerance=1e-4)
    assert solution._policy.states.shape == (5, 2)
    assert solution.converged
    assert least - 1e-4 <= solution.lower <= most
    assert least <= solution.upper
    read = jp.read_policy(jp.write_policy(solution, tmp_path / "out.policyx"), problem)
    assert solution.lower - by_precision(1e-12, 1e-6) <= read.value(problem.start) <= solution.upper
    saved = jp.load(jp.save(solution, tmp_path / "saved"))
    runs = jp.simulate(problem, {"read": read, "saved": saved}, years=10, replicates=20_000).summary()
    assert (abs(runs["value"] - float(solution.lower)) < 4 * runs["value_se"]).all()


def test_repeated_rows_find_the_fast_path_and_near_misses_do_not():
    for stride in (1, 3):
        compressed, shift = pomdp.as_post_decision(as_dense(small_harvest(quota_stride=stride)))
        assert type(compressed.transition) is PostDecision
        assert compressed.transition.stride == stride
        assert shift < 1e-9
    assert jp.solve(as_dense(small_harvest())).lower == pytest.approx(float(jp.solve(small_harvest()).lower), abs=1e-4)
    problem = small_harvest()
    table = np.asarray(problem.transition)
    table[9, 12] = 0.999 * table[9, 12] + 0.001 / 16
    bent = jp.POMDP(table, problem.observation, problem.reward)
    assert pomdp.as_post_decision(bent)[0] is bent


@pytest.mark.parametrize(("tolerance", "status"), [(0.5, "stalled"), (0.9, "converged")])
def test_a_nearly_post_decision_problem_is_judged_by_its_widened_bounds(tolerance, status, monkeypatch):
    """Rows may differ by so little that only a discount near 1 widens much, so the widening is exaggerated."""
    monkeypatch.setattr(pomdp, "_widening", lambda problem, distance: 0.3)
    reports = []
    solution = jp.solve(as_dense(small_harvest()), tolerance=tolerance, progress=reports.append)
    assert solution.status == status and (solution.upper - solution.lower <= tolerance) == (status == "converged")
    assert solution.upper - solution.lower >= 0.6
    assert [reports[-1].lower, reports[-1].upper] == pytest.approx([float(solution.lower), float(solution.upper)])
