"""Hidden models, late surveys and limits on change, alone and together."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxpomdp as jp
from tests.planning import LIMITS, explicit_product, keeps_the_rules, tiny, tree_search

# Models, lag, limits, interval. Each compiles its own solver, so the quick ones are those that cover every module.
EVERYTHING = (2, 1, True, 2)
QUICK = [EVERYTHING, (3, 0, False, 1)]
OTHERS = [(1, 1, False, 1), (2, 1, False, 1), (1, 0, True, 1), (2, 0, True, 2), (1, 0, False, 3)]
CASES = QUICK + [pytest.param(*case, marks=pytest.mark.slow) for case in OTHERS]


def without_limits(problem):
    """As the truth, it does not enforce them, so a policy is seen to keep them by itself."""
    return eqx.tree_at(lambda pomdp: pomdp.change_limits, problem, None, is_leaf=lambda node: node is None)


@pytest.mark.parametrize(("models", "lag", "limits", "interval"), CASES)
def test_bounds_enclose_brute_force_and_the_policy_earns_them_lawfully(models, lag, limits, interval):
    for seed, discount in enumerate([0.15, 0.3, 0.85]):
        problem = tiny(models, lag, limits, interval, seed, discount)
        solution = jp.solve(problem, tolerance=1e-6)
        low, high = tree_search(problem, lag, limits, interval, depth=6 if limits or interval > 1 else 4)
        assert solution.lower <= high and low <= solution.upper
        assert solution.upper - solution.lower < (0.002 if discount < 0.5 else 0.08) * solution.upper

    runs = jp.simulate(without_limits(problem), solution, years=50, replicates=2500)
    value, error = runs.summary().loc[0, ["value", "value_se"]]
    assert solution.lower - 3.5 * error < value < solution.upper + 3.5 * error
    assert keeps_the_rules(runs, lag, limits, interval)
    assert np.diff(runs.quota).any()  # Or the rules would be kept trivially.


@pytest.mark.slow
@pytest.mark.parametrize("case", [EVERYTHING, (2, 0, True, 2)])
def test_the_general_solver_agrees_on_the_explicit_product(case):
    problem = tiny(*case, discount=0.8)
    tuned = jp.solve(problem)
    general = jp.solve(explicit_product(problem, *case[1:]), method="general", max_iterations=12)
    assert tuned.lower <= general.upper and general.lower <= tuned.upper
    assert tuned.lower > 0.99 * general.lower


def test_a_manager_who_steps_by_hand_acts_as_the_simulator_does():
    problem = tiny(*EVERYTHING, discount=0.85)
    solution = jp.solve(problem, tolerance=1e-6)
    runs = jp.simulate(without_limits(problem), solution, years=50, replicates=2500)
    for run in range(3):
        belief, action, seen = problem.start, None, None
        for year in range(6):
            assert runs.weights["policy"][run, year] == pytest.approx(belief.reshape(2, -1).sum(1))
            action = int(solution.action(belief, year, last_action=action, observation=seen))
            assert problem.grids.actions[action] == runs.quota[0, run, year]
            seen = int(np.searchsorted(problem.grids.observations, runs.survey[0, run, year]))
            belief = jp.update_belief(problem, belief, action, seen)

    # A weight is a probability: it matches how often its model is true.
    table = runs.to_frame().query("year == 20")
    confident = table[table["weight_0"] > table["weight_0"].median()]
    assert (confident["model"] == "0").mean() == pytest.approx(confident["weight_0"].mean(), abs=0.04)
    with pytest.raises(jp.InputError, match="needs last_action="):
        solution.action(belief, 3)


def test_the_true_problems_lag_and_limits_bind_a_rule():
    problem = tiny(1, 1, True)
    runs = jp.simulate(problem, lambda survey: 0.4 * (survey > 1), years=20, replicates=200)
    assert keeps_the_rules(runs, 1, True, 1)
    quota, survey = np.asarray(runs.quota[0]), np.asarray(runs.survey[0])
    assert (quota[:, 1:][survey[:, :-1] < LIMITS["waive_below"]] == 0).all()
    assert (quota[:, 1:][survey[:, :-1] > 1] > 0).all()


def test_what_would_ignore_a_lag_or_a_limit_refuses(tmp_path):
    problem = tiny(*EVERYTHING)
    solution = jp.solve(problem, tolerance=1e-6)
    for call in (
        lambda: jp.solve(problem, method="general"),
        lambda: jp.solve(problem, horizon=3),
        lambda: jp.evaluate(problem, jp.ConstantFraction(0.2)),
        lambda: jp.hindcast(problem, solution, [1.0, 1.0], [0.2, 0.2]),
        lambda: jp.write_problem(problem, tmp_path / "a.pomdp"),
        lambda: jp.write_policy(solution, tmp_path / "a.policyx"),
    ):
        with pytest.raises(jp.InputError, match="cannot allow for a late survey or for limits"):
            call()


@pytest.mark.slow
def test_the_value_under_each_model_adds_up_and_knowing_it_has_bounds():
    problem = tiny(3, discount=0.85, seed=3)
    solution = jp.solve(problem, tolerance=1e-6)
    values = jp.model_values(solution, replicates=2500)
    table = values.table
    error = table["weight"] @ table["value_se"]
    assert solution.lower - 3.5 * error < table["weight"] @ table["value"] < solution.upper + 3.5 * error
    assert (table["value"] < table["known_upper"] + 3.5 * table["value_se"]).all()
    assert 0 <= values.lower < values.upper < 0.1 * solution.upper

    history = jp.hindcast(problem, solution, [0.6, 1.2, 1.2, 1.2], [0.3, 0.3, np.nan, 0.3]).filter(like="weight_")
    belief = jp.update_belief(problem, np.repeat(table["weight"], 6) / 6, observation=1)
    belief = jp.update_belief(problem, belief, action=1, observation=2)
    assert history.loc[1].to_numpy() == pytest.approx(belief.reshape(3, -1).sum(1))


@pytest.mark.slow
def test_sweeps_and_gradients_match_single_solves():
    def build(r):
        return tiny(*EVERYTHING, discount=0.3, r=r)

    step = 1e-3
    below, above = (jp.solve(build(r), tolerance=1e-6) for r in (1 - step, 1 + step))
    table = jp.sweep(build, {"r": [1 - step, 1 + step]}, tolerance=1e-6).to_frame()
    assert table["lower"].to_numpy() == pytest.approx(np.array([below.lower, above.lower]), abs=1e-5)
    slope = jax.grad(lambda r: jp.solve(build(r), tolerance=1e-6).lower)(1.0)
    assert slope == pytest.approx(float(above.lower - below.lower) / (2 * step), rel=0.02)
