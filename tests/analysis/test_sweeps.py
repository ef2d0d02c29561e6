import dataclasses
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpomdp as jp
from jaxpomdp.analysis import lockstep, sweep_workers
from jaxpomdp.numerics import schedule
from jaxpomdp.runs import journal
from jaxpomdp.solvers import stopping
from jaxpomdp.solvers.stepwise import Stepwise
from jaxpomdp.solvers.stopping import Convergence
from tests.helpers import run_python, small_harvest

GRID = {"sigma_g": [0.0, 0.1, 0.2], "sigma_m": [0.0, 0.1, 0.25]}


def mdp(r, sigma_g=0.1):
    return jp.harvest_mdp(jp.Logistic(r, 1.0), np.linspace(0, 2, 20), jp.Normal(sigma_g))


@pytest.fixture(scope="module")
def swept():
    traces = []

    def build(sigma_g, sigma_m):
        traces.append(1)
        return small_harvest(sigma_g=sigma_g, sigma_m=sigma_m)

    return jp.sweep(build, GRID, simulate={"replicates": 2000}, keep_solutions=True), traces


@pytest.mark.slow
def test_members_match_single_solves_and_their_simulations(swept):
    result, traces = swept
    table = result.to_frame()
    assert len(traces) <= 2  # Once for its shapes, and once to compile.
    assert table[list(GRID)].to_numpy().tolist() == [[g, m] for g in GRID["sigma_g"] for m in GRID["sigma_m"]]
    for row, kept in zip(table.itertuples(), result.solutions, strict=True):
        single = jp.solve(small_harvest(sigma_g=row.sigma_g, sigma_m=row.sigma_m))
        assert max(row.lower, single.lower) <= min(row.upper, single.upper)
        assert row.lower == pytest.approx(float(single.lower), rel=1e-3)
        assert row.lower - 4 * row.simulated_se < row.simulated < row.upper + 4 * row.simulated_se
        assert (kept.lower, kept.status, kept.action(kept.problem.start)) == (
            row.lower,
            row.status,
            single.action(single.problem.start),
        )


@pytest.mark.slow
def test_four_devices_give_the_same_results_as_one(swept):
    script = (
        "import jax, jaxpomdp as jp; from tests.helpers import small_harvest; jp.configure();"
        "assert jax.device_count() == 4;"
        f"print(jp.sweep(small_harvest, {GRID}).to_frame().to_json(double_precision=15))"
    )
    result = run_python("-c", script, JAX_NUM_CPU_DEVICES="4")
    assert result.returncode == 0, result.stderr
    for name in ("lower", "upper"):
        np.testing.assert_allclose(list(json.loads(result.stdout)[name].values()), swept[0].to_frame()[name], rtol=1e-9)


@pytest.mark.parametrize("options", [{"method": "value"}, {"horizon": 3}], ids=["stepwise", "whole"])
def test_members_in_lockstep_match_single_solves(options, monkeypatch):
    members = pd.DataFrame({"r": np.linspace(0.2, 1, 7), "sigma_g": np.linspace(0.2, 0, 7)})
    monkeypatch.setattr(sweep_workers, "layout", lambda *_: sweep_workers.Layout(width=3, workers=1))
    result = jp.sweep(mdp, members, keep_solutions=True, **options)
    for row, kept in zip(result.to_frame().itertuples(), result.solutions, strict=True):
        single = jp.solve(mdp(row.r, row.sigma_g), **options)
        assert (row.status, kept.iterations) == ("converged", single.iterations)
        np.testing.assert_allclose(kept.values, single.values, atol=1e-9)


@given(st.lists(st.integers(1, 9), max_size=20))
def test_a_member_that_stops_makes_room_for_one_that_waits(lengths):
    """Solvers that count down. No slot is idle while a member waits, so the rounds are those of a greedy schedule."""
    width, rounds = 3, []

    def begin(members):
        left = np.array(lengths)[members]
        running = Convergence(np.full(width, stopping.RUNNING), 0 * left, None, None)
        return Stepwise(None, None, left, running, None, None)

    def advance(solvers):
        rounds.append(1)
        steps = solvers.convergence.iterations + solvers.is_running
        code = np.where(steps < solvers.state, stopping.RUNNING, stopping.CONVERGED)
        return dataclasses.replace(solvers, convergence=Convergence(code, steps, None, None))

    programs = lockstep.Programs(begin, advance, lambda solvers: solvers.convergence.iterations)
    assert sorted(lockstep.solve_all(programs, iter(range(len(lengths))), width)) == list(enumerate(lengths))
    free_at = [0] * width
    for length in lengths:
        free_at[np.argmin(free_at)] += length
    assert len(rounds) == max(free_at)


def test_the_memory_budget_limits_the_members_in_flight():
    with schedule.use(schedule.CPU):
        assert sweep_workers.layout(100, 1e6, 1.5e6) == (1, 1)
    with schedule.use(schedule.ACCELERATOR):
        assert [sweep_workers.layout(size, 1e6, 16e6) for size in (100, 2)] == [(5, 1), (2, 1)]


def test_filed_members_are_reused_only_for_the_same_problem(tmp_path):
    def swept(sigma_g, values):
        return jp.sweep(lambda r: mdp(r, sigma_g), {"r": values}, keep_solutions=True, folder=tmp_path)

    first = swept(0.1, [0.3, 0.6, 0.9])
    damaged = min(tmp_path.iterdir())
    damaged.write_text(damaged.read_text().replace('"data": "eJ', '"data": "eK'))
    again = swept(0.1, [0.3, 0.6, 0.9, 1.2])
    assert [(each.reused, each.set_aside) for each in (first, again)] == [(0, 0), (2, 0)]
    pd.testing.assert_frame_equal(again.to_frame()[:3], first.to_frame(), check_exact=True)
    assert all(np.array_equal(a.policy, b.policy) for a, b in zip(first.solutions, again.solutions, strict=False))
    other = swept(0.2, [0.3])  # Only a number that `build` refers to has changed.
    assert (other.reused, other.set_aside) == (0, 4)


@pytest.mark.parametrize("reads", ["directly", "as a JAX array", "inside jit and scan"])
def test_filed_members_are_not_reused_after_one_number_of_a_large_array_changes(reads, tmp_path):
    """From JAX 0.12.2, an array of over 1,024 bytes is not in a program's text."""
    prices = np.ones(400)

    def income(effort):
        if reads == "inside jit and scan":
            add = jax.jit(lambda total: total + (effort * prices).sum())
            return jax.lax.scan(lambda total, _: (add(total), None), 0 * effort, length=1)[0]
        return (effort * (prices if reads == "directly" else on_device)).sum()

    for price, reused in [(1, 0), (1, 1), (101, 0), (1, 1)]:
        prices[200] = price
        on_device = jnp.array(prices)
        result = jp.sweep(lambda effort: jp.MDP([[[1.0]]], [[income(effort)]], 0.5), {"effort": [2]}, folder=tmp_path)
        assert (result.to_frame()["lower"][0], result.reused) == (pytest.approx(4 * (399 + price)), reused)


@pytest.mark.parametrize("among", ["parameters", "arrays"])
def test_filed_members_are_not_reused_after_build_picks_another_of_its_inputs(among, tmp_path):
    """A program's text leaves out whatever is unused, so does not say which input is the one that remains."""
    prices, settings = [np.full(400, 1 / 400), np.full(400, 3 / 400)], {}

    def build(a, b):
        rewards = [a, b] if among == "parameters" else [(a * price).sum() for price in prices]
        return jp.MDP([[[1.0]]], [[rewards[settings["pick"]]]], 0.5)

    for settings["pick"], value in [(0, 2), (1, 6)]:
        assert jp.sweep(build, {"a": [1], "b": [3]}, folder=tmp_path).to_frame()["lower"][0] == pytest.approx(value)


def test_a_resumed_sweep_whose_grid_changed_is_solved_again(tmp_path):
    grid = {}

    def build(r):
        return jp.harvest_mdp(jp.Logistic(r, 1.0), grid["stocks"], jp.Normal(0.1))

    for grid["stocks"] in (np.linspace(0, 1, 150), np.linspace(0, 3, 150)):
        (row,) = jp.sweep(build, {"r": [0.5]}, folder=tmp_path).to_frame().itertuples()
    assert row.lower == pytest.approx(float(jp.solve(build(0.5)).values.mean()))
    assert len(list(tmp_path.iterdir())) == 2


def test_a_build_that_calls_back_to_python_is_always_solved_again(tmp_path):
    settings = {}

    def build(effort):
        reward = jax.pure_callback(lambda x: np.asarray(x) * settings["price"], effort, effort)
        return jp.MDP([[[1.0]]], [[reward]], 0.5)

    for settings["price"] in (1.0, 5.0):
        with pytest.warns(UserWarning, match="no member is filed or reused"):
            result = jp.sweep(build, {"effort": [2]}, folder=tmp_path)
        assert result.to_frame()["lower"][0] == pytest.approx(4 * settings["price"])


def test_a_version_1_member_still_opens():
    path = Path(__file__).parent.parent / "fixtures" / "v1-sweep-member.json"
    lower, status, upper = journal.read_entry(path)["arrays"]
    assert lower <= 2 / (1 - 0.5) <= upper < lower + 1e-9
    assert stopping.STATUSES[status] == "converged"


@pytest.mark.parametrize(
    ("build", "grid", "message"),
    [
        (mdp, {"r": [1], "sigma": [0.1]}, "unknown parameter 'sigma'; choose from r, sigma_g"),
        (mdp, {"sigma_g": [0.1]}, "needs a value for r"),
        (mdp, {"r": []}, r"r has the values \[\]"),
        (mdp, {"r": [1, np.nan]}, "r=nan"),
        (mdp, {"r": [0.5, 1], "sigma_g": [0.1, -0.2]}, r"member r=0.5, sigma_g=-0.2 is invalid: Normal's sd is -0.2"),
        (lambda r: mdp(r if r > 0 else 1), {"r": [1]}, "cannot use r in an `if`"),
    ],
)
def test_bad_input_is_named(build, grid, message):
    with pytest.raises(ValueError, match=message):
        jp.sweep(build, grid)
