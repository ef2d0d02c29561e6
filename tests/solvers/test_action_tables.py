import itertools

import numpy as np
import pytest

from jaxpomdp.solvers.constrained.dual import dual_bound
from jaxpomdp.solvers.post_decision.action_tables import ActionTable, least_value
from tests.planning import tiny


def lawful_rules(problem, count):
    limits, rng = problem.change_limits, np.random.default_rng(0)
    lowest = np.where(np.asarray(limits.waiver)[None], 0, np.asarray(limits.lowest)[:-1, None])
    for _ in range(count):
        first = int(rng.integers(limits.lowest[-1], limits.highest[-1] + 1))
        yield ActionTable(first, rng.integers(lowest, np.asarray(limits.highest)[:-1, None] + 1).astype(np.int32))


def followed(problem, rule, table, years=45):
    """The discounted sum of `table[s, a]`, by carrying the distribution of node and state through the rule's tables."""
    transition, observation = np.asarray(problem.transition), np.asarray(problem.observation[0])
    action, next_node = rule.tables(problem.change_limits.interval)
    mass, total = np.zeros((*action.shape, len(observation))), 0.0  # By node, latest observation and state.
    mass[-1, 0] = problem.start
    order = "s,sz,st->zt" if problem.observation_lag else "s,tz,st->zt"
    for year in range(years):
        following = np.zeros_like(mass)
        for at in zip(*np.nonzero(mass.sum(2)), strict=True):
            total += float(problem.discount) ** year * mass[at] @ table[:, action[at]]
            following[next_node[at]] += np.einsum(order, mass[at], observation, transition[action[at]])
        mass = following
    return total


@pytest.mark.parametrize(("lag", "interval"), [(1, 2), pytest.param(0, 3, marks=pytest.mark.slow)])
def test_a_rule_earns_its_proven_value(lag, interval):
    problem = tiny(models=2, lag=lag, limits=True, interval=interval, discount=0.7)
    for rule in lawful_rules(problem, 3):
        exact = followed(problem, rule, np.asarray(problem.reward))
        assert exact - 1e-4 < least_value(problem, rule) <= exact + 1e-6


def test_no_rule_within_a_limit_beats_the_dual_bound():
    problem = tiny(models=2, lag=1, limits=True, interval=2, discount=0.7)
    cost = np.broadcast_to((np.arange(12) % 6 < 2)[:, None], problem.reward.shape).astype(float)
    dual = dual_bound(problem, cost)
    points = [
        (0.3 * followed(problem, rule, cost), followed(problem, rule, np.asarray(problem.reward)))
        for rule in lawful_rules(problem, 12)
    ]
    assert all(value <= dual.at(risk) for risk, value in points)
    assert dual.at(1) < 1.15 * max(value for _, value in points)
    assert all(low <= high for low, high in itertools.pairwise(map(dual.at, np.linspace(0, 1, 9))))
    assert dual.at(0) < dual.at(1)
