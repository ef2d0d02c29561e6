"""A choice of surveys, against the same problem written out in full."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpomdp as jp
from tests.helpers import as_dense, brute_force, by_precision, node_values, small_harvest, with_surveys

GROWTH, STOCKS, PROCESS = jp.Logistic(0.8, 1.0), np.linspace(0, 1.5, 16), jp.Normal(0.15)


def offering(**surveys):
    return jp.harvest_pomdp(GROWTH, STOCKS, PROCESS, surveys, discount=0.9)


@pytest.fixture(scope="module")
def chosen():
    return jp.solve(with_surveys())


def test_one_free_survey_is_the_problem_without_a_choice():
    plain, single = jp.solve(small_harvest()), jp.solve(offering(only=jp.Survey(jp.Normal(0.2))))
    assert eqx.tree_equal(single, plain)
    paid = jp.solve(offering(only=jp.Survey(jp.Normal(0.2), cost=0.05)))
    assert paid.lower <= plain.upper - 0.5 and plain.lower - 0.5 <= paid.upper


def test_each_action_is_a_quota_and_a_survey():
    problem, fine = with_surveys(), small_harvest(sigma_m=0.1)
    assert problem.grids.survey_of(np.array([0, 15, 16, 47])).tolist() == [0, 0, 1, 2]
    np.testing.assert_array_equal(problem.grids.quotas, fine.grids.actions)
    np.testing.assert_allclose(problem.transition[32:], fine.transition)
    np.testing.assert_allclose(problem.observation[32:], fine.observation)
    np.testing.assert_allclose(problem.reward[:, 32:], fine.reward - 0.03, atol=1e-7)
    assert np.ptp(np.asarray(problem.observation[:16]), axis=1).max() == 0


@pytest.mark.slow
@pytest.mark.parametrize("quotas", [None, [0, 0.2, 0.5]], ids=["shifted", "interpolated"])
def test_the_bracket_overlaps_the_general_solvers_and_brute_forces(quotas):
    rng = np.random.default_rng(0)
    for cost, discount, noise in [(0.003, 0.9, 0), (0.03, 0.9, 0), (1, 0.8, 0), (0.002, 0.2, 0), (0.01, 0.9, 0.02)]:
        problem = with_surveys(cost, stocks=5, discount=discount, quotas=quotas)
        # With noise in its rewards, a survey no longer has one cost.
        rewards = problem.reward + noise * jnp.asarray(rng.normal(size=problem.reward.shape))
        problem = eqx.tree_at(lambda pomdp: pomdp.reward, problem, rewards)
        ours, general = jp.solve(problem), jp.solve(as_dense(problem), method="general", max_iterations=5)
        for lower, upper in [(general.lower, general.upper), brute_force(problem, 3)]:
            assert ours.lower <= upper and lower <= ours.upper
        assert ours.lower >= general.lower - 0.02 * abs(general.lower) or noise


@pytest.mark.slow
def test_a_budget_tightens_the_bracket_around_the_general_solvers():
    problem = with_surveys(stocks=9)
    plain, grown = jp.solve(problem), jp.solve(problem, memory=3e7)
    general = jp.solve(as_dense(problem), method="general", max_iterations=8)
    assert general.lower <= grown.upper < plain.upper
    assert plain.lower <= grown.lower <= general.upper


def test_the_policy_earns_its_bound_and_pays_for_what_it_sees(chosen):
    runs = jp.simulate(chosen.problem, chosen, years=90, replicates=2000)
    error = 4 * runs.value.std() / 2000**0.5
    assert chosen.lower - error < runs.value.mean() < chosen.upper + error
    cost = np.array([0, 0.0075, 0.03])[runs.next_survey]
    np.testing.assert_allclose(runs.reward, np.minimum(runs.stock, runs.quota) - cost, atol=1e-6)
    np.testing.assert_array_equal(np.isnan(runs.survey[..., 1:]), runs.next_survey[..., :-1] == 0)
    assert {"none", "fine"} <= set(runs.to_frame()["next_survey"])


@pytest.mark.slow
def test_what_the_choice_is_worth(chosen):
    worth = jp.survey_values(chosen, replicates=200)
    table, fine = worth.table.set_index("survey"), jp.solve(small_harvest(sigma_m=0.1))
    assert table.loc["fine", "always_lower"] <= fine.upper - 0.3
    assert fine.lower - 0.3 <= table.loc["fine", "always_upper"]
    assert table["share"].sum() == pytest.approx(1)
    assert 0 <= worth.lower < worth.upper == pytest.approx(float(chosen.upper) - table["always_lower"].max())
    too_dear = jp.survey_values(jp.solve(with_surveys(cost=10)), replicates=200)
    assert (too_dear.lower, too_dear.table["share"].tolist()) == (0, [1, 0, 0])


@pytest.mark.slow
def test_the_derivative_in_a_cost_counts_the_discounted_surveys(chosen):
    slope = jax.grad(lambda cost: jp.solve(with_surveys(cost)).lower)(0.03)
    graph = jp.policy_graph(chosen)
    share_of_cost = np.array([0, 0.25, 1])[chosen.problem.grids.survey_of(np.asarray(graph.actions))]
    discounted_surveys = float(share_of_cost @ graph.time_shares) / (1 - 0.9)
    assert float(slope) == pytest.approx(-discounted_surveys, rel=by_precision(1e-3, 0.05))


def test_saved_and_written_problems_keep_the_choice(chosen, tmp_path):
    back = jp.load(jp.save(chosen, tmp_path / "a.jaxpomdp"))
    beliefs = np.random.default_rng(0).dirichlet(np.full(16, 0.2), 50)
    np.testing.assert_array_equal(back.action(beliefs), chosen.action(beliefs))
    assert back.problem.grids.names.surveys == ("none", "rough", "fine")
    for suffix in ("pomdp", "pomdpx"):
        written = jp.read_problem(jp.write_problem(chosen.problem, tmp_path / f"a.{suffix}"))
        np.testing.assert_allclose(written.observation, chosen.problem.observation, atol=1e-6)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: offering(), "at least one jp.Survey"),
        (lambda: offering(trawl=jp.Normal(0.1)), "at least one jp.Survey"),
        (lambda: jp.Survey(0.2), "a survey's error"),
        (lambda: jp.Survey(None, -1), "a survey's cost"),
        (lambda: with_surveys(survey_lag=1), "cannot be combined"),
        (lambda: jp.simulate(with_surveys(), lambda survey: survey / 2), "chooses no survey"),
        (lambda: jp.survey_values(jp.solve(small_harvest())), "several surveys"),
    ],
)
def test_faults_are_named(attempt, message):
    with pytest.raises(jp.InputError, match=message):
        attempt()


def test_the_policy_stops_paying_to_survey_a_stock_that_is_gone():
    offered = {"none": jp.Survey(None), "fine": jp.Survey(jp.Normal(0.1), cost=0.02)}
    problem = jp.harvest_pomdp(GROWTH, STOCKS, jp.Normal(0.25), offered, discount=0.95)
    graph = jp.policy_graph(jp.solve(problem))
    # An extinct stock earns nothing, so its value from the first node is minus the cost of the surveys still made.
    wasted = -node_values(problem, np.asarray(graph.actions), graph.links)[graph.start, 0]
    assert wasted < 5 * 0.02  # For ever would be 20 surveys, once discounted.
