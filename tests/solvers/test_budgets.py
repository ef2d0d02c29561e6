"""Timeouts and memory budgets: the first bounds, returning on time, and growing instead of stalling."""

import threading

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpomdp as jp
from jaxpomdp.numerics import threads
from jaxpomdp.solvers import first_bounds, pomdp, stopping
from jaxpomdp.solvers.general import lower as general_lower
from jaxpomdp.solvers.general import upper as general_upper
from jaxpomdp.solvers.post_decision.tightening import TighteningBound
from tests.helpers import brute_force, by_precision, random_arrays, small_harvest


@given(seed=st.integers(0, 10**6))
def test_the_first_bounds_are_a_blind_policys_value_and_enclose_brute_force(seed):
    transition, observation, reward = random_arrays(seed)
    problem = jp.POMDP(transition, observation, reward, 0.3)
    blind = [np.linalg.solve(np.eye(3) - 0.3 * transition[action], reward[:, action]).mean() for action in (0, 1)]
    bounds = first_bounds.improve(problem).convergence
    assert max(blind) - by_precision(1e-9, 1e-4) <= bounds.lower <= max(blind)
    assert (
        brute_force(problem, 8)[0]
        <= bounds.upper
        <= jp.solve(jp.MDP(transition, reward, 0.3)).values.max() + by_precision(1e-9, 1e-4)
    )
    within = first_bounds.within_horizon(problem, 4).convergence
    assert within.lower <= brute_force(problem, 4, tail=False)[0] <= within.upper


def test_the_first_bounds_hold_long_before_their_sweeps_converge():
    transition, observation, reward = random_arrays(1)
    bounds = first_bounds.improve(jp.POMDP(transition, observation, reward, 0.9999)).convergence
    blind = [np.linalg.solve(np.eye(3) - 0.9999 * transition[action], reward[:, action]).mean() for action in (0, 1)]
    observed = jp.solve(jp.MDP(transition, reward, 0.9999)).values
    assert bounds.lower <= max(blind) <= bounds.lower + by_precision(1e-3, 30)
    assert (reward + 0.9999 * (transition @ observed).T).mean(0).max() <= bounds.upper + 1e-6


@pytest.mark.parametrize("options", [{}, {"horizon": 3}])
def test_a_solver_that_is_late_leaves_the_first_policy_which_earns_its_bound(options, monkeypatch, tmp_path):
    released = threading.Event()

    def still_compiling(*_):
        released.wait()
        yield

    monkeypatch.setattr(pomdp, "_compiled_answers", still_compiling)
    problem = small_harvest()
    try:
        solution = jp.solve(problem, timeout=0.01, **options)
    finally:
        released.set()
    assert (solution.status, int(solution.iterations)) == ("timeout", 0)
    saved = jp.load(jp.save(solution, tmp_path / "first"))
    runs = jp.simulate(problem, saved, years=options.get("horizon", 60), replicates=2000).summary().iloc[0]
    assert 0 < solution.lower < solution.upper
    assert solution.lower - 3 * runs["value_se"] <= runs["value"] <= solution.upper + 3 * runs["value_se"]


def test_a_step_that_outruns_the_timeout_is_left_behind():
    released = threading.Event()

    def steps():
        yield stopping.Round("ready", stopping.Convergence(stopping.RUNNING, 1, 0.0, 1.0))
        released.wait()
        yield stopping.Round("late", stopping.Convergence(stopping.CONVERGED, 2, 1.0, 1.0))

    try:
        state, convergence = stopping.Driver(timeout=0.5, callback=None).follow(steps())
        assert (state, int(convergence.code)) == ("ready", stopping.TIMEOUT)
        assert threads.has_background_work()
    finally:
        released.set()


def test_given_memory_a_harvest_solve_goes_on_where_it_would_stall():
    problem = small_harvest()
    stalled = jp.solve(problem, tolerance=1e-9)
    gap = float(stalled.upper - stalled.lower)
    grown = jp.solve(problem, tolerance=gap / 2, memory=1e9)
    assert (stalled.status, grown.status) == ("stalled", "converged")
    assert stalled.lower <= grown.upper < stalled.upper
    assert jp.solve(problem, tolerance=1e-9, memory=1e4).status == "stalled"
    with pytest.raises(ValueError, match="memory"):
        jp.solve(problem, memory=0)


@pytest.mark.parametrize(
    "options",
    [
        {"sigma_g": 0.04},
        pytest.param({"quota_stride": 3}, marks=pytest.mark.slow),
        pytest.param({"survey_lag": 1}, marks=pytest.mark.slow),
    ],
)
def test_the_tightening_bound_closes_on_a_real_policys_value_from_above(options):
    problem = small_harvest(**options)
    earned = float(jp.solve(problem, tolerance=1e-7).lower)
    tightening = TighteningBound(problem, np.zeros(16), np.inf)
    bounds = []
    for _ in range(8):
        tightening.improve(gap=1e-4)
        bounds.append(tightening.bound)
    assert 0 <= bounds[-1] - earned < (bounds[0] - earned) / 3


@pytest.mark.slow
def test_a_controller_under_limits_grows_and_keeps_to_them():
    problem = small_harvest(max_decrease=0.3, max_increase=0.2, last_quota=0.2)
    stalled = jp.solve(problem, tolerance=1e-9)
    grown = jp.solve(problem, tolerance=1e-9, memory=1e9, max_iterations=int(stalled.iterations) + 6)
    assert len(grown._policy.vectors) > len(stalled._policy.vectors)
    assert stalled.lower < grown.lower <= grown.upper
    runs = jp.simulate(problem, grown, years=80, replicates=2000).summary().iloc[0]
    assert grown.lower - 3 * runs["value_se"] <= runs["value"] <= grown.upper + 3 * runs["value_se"]


@pytest.mark.slow
def test_the_general_solver_grows_and_its_bounds_stay_true(monkeypatch):
    # A shape that no other test has, since these sizes are compiled into its programs.
    monkeypatch.setattr("jaxpomdp.numerics.programs._folder", None)
    monkeypatch.setattr(general_upper, "_MOST_NODES", 24)
    monkeypatch.setattr(general_lower, "_MOST_NODES", 8)
    problem = jp.POMDP(*random_arrays(0, states=7, actions=3, outcomes=4), 0.9)
    best = jp.solve(problem, max_iterations=5)
    stalled = jp.solve(problem, tolerance=1e-9, method="general")
    grown = jp.solve(problem, tolerance=1e-9, method="general", memory=1e9, max_iterations=int(stalled.iterations) + 4)
    assert stalled.status == "stalled"
    assert best.lower <= grown.upper < stalled.upper
    assert stalled.lower <= grown.lower <= best.upper


@jax.enable_x64(True)  # In float32 a solve stops before this, at a gap that is only rounding.
def test_with_nothing_left_to_tell_the_tightening_bound_stops_growing():
    tightening = TighteningBound(small_harvest(start=np.eye(16)[0]), np.zeros(16), np.inf)
    for _ in range(3):
        tightening.improve(gap=1e-4)
    assert tightening.is_exhausted
    assert 0 <= tightening.bound < 1e-9
