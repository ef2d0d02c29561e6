"""Solves that are cut short still give true bounds. A timeout of a nanosecond has passed before the first step."""

import json
from pathlib import Path

import numpy as np
import pytest
from quantecon.markov import DiscreteDP, backward_induction

import jaxpomdp as jp
from jaxpomdp.solvers import pomdp
from tests.helpers import by_precision, random_arrays
from tests.planning import followed_exactly, tiny
from tests.solvers.test_constrained import DISCOUNT, linear_programme, low_stock, random_task, total

AT_ONCE = 1e-9


def nearly_absorbing():
    arguments = json.loads((Path(__file__).parent / "inputs" / "slow-constrained.json").read_text())
    cost, limit = np.array(arguments.pop("cost")), arguments.pop("limit")
    return jp.POMDP(**arguments), cost, limit


def sticky_arrays(seed):
    """The chain mixes so slowly that a thousand sweeps leave its values far from settled."""
    transition, _, reward = random_arrays(seed, states=4, actions=3)
    return 0.999 * np.eye(4) + 0.001 * transition, reward


def stop(progress):
    raise StopIteration


@pytest.mark.filterwarnings("ignore:infinite horizon")
@pytest.mark.parametrize(("seed", "discount"), [(0, 1), (1, 1), (2, 0.9995), (3, 0.5), (4, 0)])
def test_an_mdp_with_a_horizon_stops_with_a_true_error(seed, discount):
    transition, reward = sticky_arrays(seed)
    mdp, horizon = jp.MDP(transition, reward, discount), 2500
    optimum = backward_induction(DiscreteDP(reward, transition.swapaxes(0, 1), discount), horizon)[0][:-1]
    options = {"timeout": {"timeout": AT_ONCE}, "interrupted": {"progress": stop}, "converged": {"timeout": 1e6}}
    for status, option in options.items():
        solution = jp.solve(mdp, horizon=horizon, **option)
        assert solution.status == status and (solution.iterations == horizon) == (status == "converged")
        earned = [np.zeros(4)]
        for actions in np.asarray(solution.policy)[::-1]:
            earned.append(reward[np.arange(4), actions] + discount * transition[actions, np.arange(4)] @ earned[-1])
        assert np.abs(solution.values - optimum).max() <= solution.error
        assert (optimum - earned[:0:-1]).max() <= solution.error
        assert solution.error < np.ptp(reward) * horizon / 2
    np.testing.assert_array_equal(solution.policy, jp.solve(mdp, horizon=horizon).policy)
    assert solution.error < by_precision(1e-7, 20)


def test_an_mdp_has_true_bounds_before_its_first_step():
    transition, reward = sticky_arrays(0)
    solution = jp.solve(jp.MDP(transition, reward, 0.999), timeout=AT_ONCE)
    peer = DiscreteDP(reward, transition.swapaxes(0, 1), 0.999)
    optimum = peer.solve().v
    assert (solution.status, solution.iterations) == ("timeout", 0)
    assert np.abs(solution.values - optimum).max() <= solution.error < 1000
    assert (optimum - peer.evaluate_policy(np.asarray(solution.policy))).max() <= solution.error


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("timeout", [AT_ONCE, 0])
@pytest.mark.filterwarnings("ignore:No policy was found in time")
def test_a_constrained_mdp_stops_with_true_bounds(seed, timeout):
    mdp, cost, start = random_task(seed)
    limit = 0.2 - (1 - DISCOUNT) * linear_programme(mdp, -cost, start)
    best = jp.solve_constrained(mdp, cost, limit, start=start, timeout=timeout)
    policy = np.asarray(best.policy)
    assert best.iterations == (timeout == 0) and np.asarray(mdp.allowed)[np.arange(policy.size), policy].all()
    assert best.upper > linear_programme(mdp, mdp.reward, start, cost, limit) - 1e-6
    assert 0 <= total(mdp, policy, mdp.reward, start) - best.lower < by_precision(1e-9, 1e-2)
    assert 0 <= best.cost - (1 - DISCOUNT) * total(mdp, policy, cost, start) < by_precision(1e-9, 1e-3)


def test_a_constrained_pomdp_has_a_policy_before_its_first_step(tmp_path):
    problem = tiny(discount=0.2)
    cost, reward = low_stock(problem), np.asarray(problem.reward)
    with pytest.warns(UserWarning, match="No policy meets"):
        frontier = jp.solve_constrained(problem, cost, [-1, 1], timeout=AT_ONCE)
    assert frontier[0].cost < frontier[1].cost and frontier[0].lower < frontier[1].lower
    for best in frontier:
        saved = jp.load(jp.save(best, tmp_path / "best"))
        value, total_cost = (followed_exactly(problem, saved, 0, table, 4) for table in (reward, cost))
        assert best.iterations == 0
        assert [best.lower, best.cost] == pytest.approx([value, 0.8 * total_cost], abs=2 * 0.2**4)


@pytest.mark.slow
def test_the_solves_within_a_constrained_one_share_its_deadline(monkeypatch):
    problem, cost, limit = nearly_absorbing()
    run, drivers = pomdp.run, []

    def watched(problem, limits, driver, *others, **options):
        drivers.append(driver)
        return run(problem, limits, driver, *others, **options)

    monkeypatch.setattr(pomdp, "run", watched)
    best = jp.solve_constrained(problem, cost, limit, timeout=200)
    assert drivers and all(driver.timeout < 200 and not driver.allows_growth for driver in drivers)
    # The actions change only the cost, so every policy has the same value.
    chain = np.asarray(problem.transition, float)[0]
    value = np.asarray(problem.start) @ np.linalg.solve(np.eye(3) - 0.999 * chain, np.asarray(problem.reward)[:, 0])
    assert best.lower <= value <= best.upper
    assert by_precision(best.status == "converged" and best.cost <= limit, True)


@pytest.mark.slow
def test_a_bound_that_never_settles_does_not_keep_the_general_solver_going():
    problem, cost, _ = nearly_absorbing()
    safest = jp.POMDP(problem.transition, problem.observation, -cost, problem.discount, problem.start)
    assert jp.solve(safest, method="general", max_iterations=100).status == "stalled"
