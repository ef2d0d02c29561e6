import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import linprog, minimize_scalar

import jaxpomdp as jp
from tests.helpers import by_precision, random_arrays
from tests.planning import followed_exactly, keeps_the_rules, tiny, tree_search
from tests.solvers.test_planning import EVERYTHING, without_limits

STATES, ACTIONS, DISCOUNT = 5, 3, 0.9


def random_task(seed):
    transition, _, reward = random_arrays(seed, STATES, ACTIONS)
    rng = np.random.default_rng(seed + 100)
    allowed = (rng.random((STATES, ACTIONS)) < 0.8) | (np.arange(ACTIONS) == 0)
    mdp = jp.MDP(transition, reward, DISCOUNT, allowed)
    return mdp, rng.normal(size=(STATES, ACTIONS)), rng.dirichlet(np.ones(STATES))


def linear_programme(mdp, reward, start, cost=None, limit=None):
    """Over the discounted time spent in each state and action."""
    flow = np.eye(STATES).repeat(ACTIONS, 1) - DISCOUNT * np.asarray(mdp.transition).transpose(2, 1, 0).reshape(
        STATES, -1
    )
    bounds = [(0, None if allowed else 0) for allowed in np.ravel(mdp.allowed)]
    within = {} if cost is None else {"A_ub": (1 - DISCOUNT) * cost.reshape(1, -1), "b_ub": [limit]}
    return -linprog(-np.ravel(reward), A_eq=flow, b_eq=start, bounds=bounds, **within).fun


def total(mdp, policy, table, start):
    chain = np.asarray(mdp.transition)[policy, np.arange(STATES)]
    return start @ np.linalg.solve(np.eye(STATES) - DISCOUNT * chain, np.asarray(table)[np.arange(STATES), policy])


@pytest.mark.parametrize("seed", range(6))
def test_an_mdps_frontier_is_the_linear_programmes(seed):
    mdp, cost, start = random_task(seed)
    least = -(1 - DISCOUNT) * linear_programme(mdp, -cost, start)
    limits = least + np.array([-0.1, by_precision(1e-9, 1e-4), 0.05, 0.2, 0.5, 5])
    with pytest.warns(UserWarning, match="No policy meets the limit"):
        frontier = jp.solve_constrained(mdp, cost, limits, start=start)
    assert frontier.feasible.tolist() == [False] + [True] * 5
    assert frontier.status[0] == "infeasible" and frontier[-1].status == "converged"
    assert [frontier[0].cost, frontier[0].least_cost] == pytest.approx([least, least], abs=by_precision(None, 1e-4))
    for limit, best in itertools.islice(zip(limits, frontier, strict=True), 1, None):
        assert -1e-6 < best.upper - linear_programme(mdp, mdp.reward, start, cost, limit) < by_precision(1e-6, 0.05)
        policy = np.asarray(best.policy)
        assert 0 <= total(mdp, policy, mdp.reward, start) - best.lower < by_precision(1e-9, 1e-3)
        assert 0 <= best.cost - (1 - DISCOUNT) * total(mdp, policy, cost, start) < by_precision(1e-9, 1e-4)
        assert best.cost <= limit and np.asarray(mdp.allowed)[np.arange(STATES), policy].all()


def test_a_limit_of_zero_is_met_by_the_best_policy_that_takes_no_risk():
    mdp = jp.harvest_mdp(jp.BevertonHolt(1.0, 1.0), np.linspace(0, 1.5, 16), jp.Uniform(0.2))
    best = jp.solve_constrained(mdp, lambda stock, quota: stock < 0.55, 0, start=10)
    runs = jp.simulate(mdp, best, start=10, years=30, replicates=200)
    assert best.feasible and runs.stock.min() > 0.55
    assert (
        best.upper == pytest.approx(float(best.lower), rel=by_precision(1e-6, 1e-3))
        and 0 < best.lower < jp.solve(mdp).values[10]
    )


def test_an_mdps_figures_can_be_differentiated_and_swept():
    mdp, cost, start = random_task(1)
    limit = 0.2 - (1 - DISCOUNT) * linear_programme(mdp, -cost, start)

    def build(discount):
        return jp.MDP(mdp.transition, mdp.reward, discount, mdp.allowed)

    def figures(discount):
        best = jp.solve_constrained(build(discount), cost, limit, start=start)
        return jax.numpy.stack([best.lower, best.cost])

    with jax.enable_x64(True):
        below, above = (np.array(figures(DISCOUNT + step)) for step in (-1e-5, 1e-5))
    assert jax.jacfwd(figures)(DISCOUNT) == pytest.approx(
        (above - below) / 2e-5, rel=1e-4, abs=by_precision(None, 1e-4)
    )
    table = jp.sweep(build, {"discount": [DISCOUNT - 1e-5]}, cost=cost, limit=limit, start=start).to_frame()
    assert table.loc[0, ["lower", "policy_cost"]].to_numpy(float) == pytest.approx(below, rel=by_precision(1e-6, 1e-3))


def check_pomdp(problem, cost, lag, limits, interval):
    """Against the tree of histories: the policy's own figures, and the best random policy's value, by duality."""
    discount, reward = float(problem.discount), np.asarray(problem.reward)
    with pytest.warns(UserWarning, match="No policy meets"):
        safest, free = (jp.solve_constrained(problem, cost, limit) for limit in (cost.min() - 1, cost.max()))
    limit = float(safest.cost + free.cost) / 2
    best = jp.solve_constrained(problem, cost, limit)
    assert safest.cost < free.cost - 0.01 and best.feasible and safest.lower <= best.lower < free.lower

    depth = 5 if limits else 4
    tail = discount**depth / (1 - discount)
    value, total_cost = (followed_exactly(problem, best, lag, table, depth) for table in (reward, cost))
    assert value + tail * reward.min() - 1e-3 < best.lower <= value + tail * reward.max()
    assert (1 - discount) * (total_cost + tail * cost.min()) <= best.cost <= limit

    def dual(price):
        return tree_search(problem, lag, limits, interval, depth, reward - price * cost) + price * limit / (
            1 - discount
        )

    low, high = dual(minimize_scalar(lambda price: dual(price)[0], bounds=(0, 20), options={"xatol": 1e-3}).x)
    assert best.lower <= high and low - 1e-3 < best.upper < high + 0.05 * np.ptp(reward)


def low_stock(problem):
    return np.broadcast_to(np.asarray(problem.grids.states)[:, None] < 0.6, problem.reward.shape).astype(float)


@pytest.mark.slow
def test_a_pomdp_with_everything_meets_its_limit():
    problem = tiny(*EVERYTHING, discount=0.3)
    check_pomdp(problem, low_stock(problem) + np.asarray(problem.grids.actions)[None, :] ** 2, *EVERYTHING[1:])

    problem = tiny(*EVERYTHING, discount=0.85)
    with pytest.warns(UserWarning, match="limit of 0"):
        frontier = jp.solve_constrained(problem, low_stock(problem), 0)
    best = jp.solve_constrained(problem, low_stock(problem), frontier.cost + 0.1)
    runs = jp.simulate(without_limits(problem), best, years=50, replicates=2500)
    value, error = runs.summary().loc[0, ["value", "value_se"]]
    risk = 0.15 * (np.asarray(runs.stock[0]) < 0.6) @ 0.85 ** np.arange(50)
    assert value == pytest.approx(float(best.lower), abs=3.5 * error) and best.lower > frontier.lower
    assert risk.mean() == pytest.approx(float(best.cost), abs=3.5 * risk.std() / 50) and best.cost <= best.limit
    assert keeps_the_rules(runs, *EVERYTHING[1:])


@pytest.mark.slow
def test_a_plain_harvest_and_a_dense_pomdp_meet_their_limits():
    problem = tiny(discount=0.2)
    check_pomdp(problem, low_stock(problem), 0, False, 1)
    transition, observation, reward = random_arrays(4, outcomes=3)
    cost = reward + np.random.default_rng(0).normal(size=reward.shape) / 2
    check_pomdp(jp.POMDP(transition, observation[0], reward, 0.2), cost, 0, False, 1)


@pytest.mark.slow
def test_a_pomdps_figures_can_be_differentiated():
    cost = low_stock(tiny(1, 0, True))
    limit = jp.solve_constrained(tiny(1, 0, True), cost, 1).cost - 0.02

    def figures(r):
        best = jp.solve_constrained(tiny(1, 0, True, r=r), cost, limit)
        return jax.numpy.stack([best.lower, best.cost])

    best = jp.solve_constrained(tiny(1, 0, True), cost, limit)
    below, above = (
        np.array(
            [
                followed_exactly(tiny(1, 0, True, r=r), best, 0, table, 7)
                for table in (np.asarray(best.problem.reward), cost / 2)
            ]
        )
        for r in (0.999, 1.001)
    )
    assert jax.jacfwd(figures)(1.0) == pytest.approx((above - below) / 0.002, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": np.zeros((ACTIONS, STATES))}, "transpose it"),
        ({"cost": np.full(STATES, np.nan)}, r"cost\[0\] is nan"),
        ({"limit": [[0.1]]}, "one number, or a list"),
        ({"start": 7}, "index from 0 to 4"),
        ({"problem": jp.MDP([[[1.0]]], [[1.0]], 1)}, "discount is 1"),
    ],
)
def test_bad_arguments_are_named(options, message):
    mdp, cost, _ = random_task(0)
    with pytest.raises(jp.InputError, match=message):
        jp.solve_constrained(**{"problem": mdp, "cost": cost, "limit": 0.1} | options)
