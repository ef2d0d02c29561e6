"""Policy graphs: their values against a plain linear solve, and their search against enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpomdp as jp
from experiments.models import monitored_pest, sumatran_tiger
from jaxpomdp.formats.models.pomdpx_reader import read_pomdpx
from tests.formats.models.test_problem_files import FACTORED
from tests.helpers import by_precision, graph_value, node_values, random_arrays, small_harvest, with_surveys

SLACK = by_precision(1e-9, 2e-5)


def assert_honest(graph, solution):
    assert float(graph.value) == pytest.approx(graph_value(graph), rel=SLACK, abs=SLACK)
    assert graph.value <= solution.upper
    assert graph.loss == pytest.approx(float(solution.upper) - float(graph.value))


def test_the_tiger_is_managed_for_ten_years_and_surveyed_for_two():
    solution = jp.solve(sumatran_tiger(), tolerance=1e-4)
    graph = jp.policy_graph(solution)
    assert graph.actions.tolist() == [0] * 10 + [1] * 2 + [2]
    assert graph.links.tolist() == [[0, min(node + 1, 12)] for node in range(13)]
    assert float(graph.value) == pytest.approx(1405.2871, abs=by_precision(5e-5, 2e-3))
    assert_honest(graph, solution)


def test_the_search_can_beat_the_solution_that_it_starts_from():
    rough = jp.solve(sumatran_tiger(), tolerance=20)
    assert float(jp.policy_graph(rough, 13).value) == pytest.approx(1405.2871, abs=by_precision(5e-5, 2e-3))


def test_the_pests_cost():
    solution = jp.solve(monitored_pest(), tolerance=1e-3)
    graph, small = jp.policy_graph(solution), jp.policy_graph(solution, 6)
    assert 147.883 < -graph.value < by_precision(147.890, 147.892)
    assert small.share == pytest.approx(float(solution.upper / small.value))
    assert_honest(graph, solution)
    assert_honest(small, solution)


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_two_nodes_are_as_good_as_enumeration_finds(seed):
    problem = jp.POMDP(*random_arrays(seed), 0.9)
    solution = jp.solve(problem)
    every = itertools.product(itertools.product(range(2), repeat=2), itertools.product(range(2), repeat=4))
    best = max(node_values(problem, actions, np.reshape(links, (2, 2)))[0] @ problem.start for actions, links in every)
    small, whole = jp.policy_graph(solution, 2), jp.policy_graph(solution)
    assert len(small.actions) <= 2
    assert float(small.value) == pytest.approx(float(best), abs=10 * SLACK)
    assert whole.value >= solution.lower - SLACK
    assert_honest(small, solution)
    assert_honest(whole, solution)


KINDS = {
    "harvest": small_harvest,
    "lag": lambda: small_harvest(survey_lag=1),
    "hidden models": lambda: jp.hidden_model([small_harvest(r, survey_stride=5) for r in (0.4, 0.9)]),
    "fully observed": lambda: read_pomdpx(FACTORED.encode()),
    "surveys": with_surveys,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_problem(kind):
    problem = KINDS[kind]()
    solution = jp.solve(problem)
    whole, small = jp.policy_graph(solution), jp.policy_graph(solution, 3)
    assert whole.value >= solution.lower - 1e-3 * abs(solution.lower)
    assert len(small.actions) <= 3
    for graph in (whole, small):
        assert_honest(graph, solution)
        values = jp.simulate(problem, graph, years=100, replicates=3000).value
        assert abs(values.mean() - graph.value) < 4 * values.std() / 3000**0.5 + 1e-3


@pytest.mark.slow
def test_a_graph_keeps_limits_on_change_and_on_cost():
    limited = jp.solve(small_harvest(max_decrease=0.3, interval=2))
    graph = jp.policy_graph(limited)
    assert limited.lower - SLACK <= graph.value
    assert_honest(graph, limited)
    quotas = np.asarray(jp.simulate(limited.problem, graph, years=20, replicates=50).quota[0])
    np.testing.assert_array_equal(quotas[:, ::2], quotas[:, 1::2])
    careful = jp.solve_constrained(small_harvest(), lambda stock, quota: stock < 0.3, 2.5)
    assert_honest(jp.policy_graph(careful), careful)
    for solution in (limited, careful):
        with pytest.raises(jp.InputError, match="might break"):
            jp.policy_graph(solution, 3)


def test_what_has_no_graph_is_refused():
    transition, observation, reward = random_arrays(0)
    problem = jp.POMDP(transition, observation, reward, 0.9)
    with pytest.raises(jp.InputError, match="policy_table"):
        jp.policy_graph(jp.solve(jp.MDP(transition, reward)))
    with pytest.raises(jp.InputError, match="without a horizon"):
        jp.policy_graph(jp.solve(problem, horizon=3))
    with pytest.raises(jp.InputError, match="max_nodes"):
        jp.policy_graph(jp.solve(problem), 0)
