"""The accelerator schedule, forced on a CPU. `make test-accelerator` runs all the solvers' tests by it."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpomdp as jp
from experiments.benchmarks.counting import count
from experiments.models import paradox
from jaxpomdp.analysis import known_answers
from jaxpomdp.cli.main import run
from jaxpomdp.numerics import doubling, loops, schedule, windows
from tests.helpers import brute_force, random_arrays, run_python, simulated_stock


def by_each_schedule(function):
    results = []
    for each in (schedule.CPU, schedule.ACCELERATOR):
        with schedule.use(each):
            results.append(function())
    return results


def test_loops_give_the_same_results_in_fewer_steps(monkeypatch):
    monkeypatch.setitem(schedule._BY_NAME, "accelerator", schedule.ACCELERATOR._replace(block_elements=6))
    rows = np.arange(14.0).reshape(7, 2)

    def program(rows):
        doubled = loops.repeat(rows[5, 1].astype(int), lambda x: 2 * x, 1.0)
        return loops.for_each(jnp.prod, rows, elements=2), loops.sum_over(jnp.square, rows), doubled

    (narrow, few), (wide, many) = by_each_schedule(lambda: count(program, rows))
    for results in (narrow, wide):
        jax.tree.map(np.testing.assert_array_equal, results, (rows.prod(1), (rows**2).sum(0), 2.0**11))
    assert (few.decisions, few.steps) == (11 + 1, 7 + 7)
    assert (many.decisions, many.steps) == (2 + 1, 2 + 2 + 2 * 8)  # Blocks of 3 rows, and 8 doublings to a test.


def test_repeated_squaring_solves_a_discounted_chain():
    transition, _, reward = random_arrays(0, states=9)
    chain, reward = 0.99 * transition[0], reward[:, 0]
    with schedule.use(schedule.ACCELERATOR):
        values, counts = count(lambda r: doubling.solve_discounted(lambda v: chain @ v, r, 0 * r, 1e-10), reward)
    np.testing.assert_allclose(values, np.linalg.solve(np.eye(9) - chain, reward), atol=1e-7)
    assert counts.steps <= 16 and counts.in_products >= 12 * 2 * 9**3


def test_a_sliding_minimum_is_the_least_in_each_window():
    values, lengths = np.random.default_rng(0).random((2, 8)), np.arange(1, 9, dtype=np.int32)
    expected = [[values[:, max(end - length, 0) : end].min(1) for end in range(1, 9)] for length in lengths]
    for minima in by_each_schedule(lambda: jax.jit(jax.vmap(windows.sliding_minimum, (None, 0)))(values, lengths)):
        np.testing.assert_array_equal(minima, np.swapaxes(expected, 1, 2))


def test_the_variable_names_a_schedule(monkeypatch):
    monkeypatch.setenv("JAXPOMDP_SCHEDULE", "accelerator")
    assert schedule.current() is schedule.ACCELERATOR
    with schedule.on_host():
        assert schedule.current() is schedule.CPU
    monkeypatch.setenv("JAXPOMDP_SCHEDULE", "gpu")
    with pytest.raises(jp.InputError, match="choose from cpu, accelerator"):
        jp.solve(jp.MDP([[[1.0]]], [[1.0]]))


@pytest.mark.slow
def test_the_headline_takes_few_decisions_and_steps_and_its_bracket_overlaps_in_float32(headline):
    with schedule.use(schedule.ACCELERATOR), jax.enable_x64(False):
        solution, counts = count(lambda problem: jp.solve(problem, tolerance=2e-3), paradox())
    assert solution.converged
    assert solution.lower <= headline.upper and headline.lower <= solution.upper
    assert counts.decisions <= 200 and counts.steps <= 600 and counts.product_share > 0.9


@pytest.mark.slow
def test_the_general_solver_in_a_lockstep_sweep_encloses_brute_force():
    def build(discount):
        return jp.POMDP(*random_arrays(0), discount)

    with schedule.use(schedule.ACCELERATOR):
        table = jp.sweep(build, {"discount": [0.1, 0.4]}, tolerance=1e-4, simulate={"years": 20}).to_frame()
    for row in table.itertuples():
        least, most = brute_force(build(row.discount), 10)
        assert least - 1e-4 <= row.lower <= most and least <= row.upper
        assert row.simulated == pytest.approx(row.lower, abs=4 * row.simulated_se)


@pytest.mark.slow
def test_a_closed_loop_is_the_same_by_each_schedule():
    truth = jp.SurplusProduction(jp.Logistic(0.6, 1.0), autocorrelation=0.5)
    narrow, wide = by_each_schedule(lambda: jp.closed_loop(truth, {"rule": jp.TwoOverThree()}, years=9, replicates=5))
    np.testing.assert_allclose(wide.stock, narrow.stock, rtol=1e-9)


ON_THE_SECOND_DEVICE = """
import jax, jax.numpy as jnp, jaxpomdp as jp
from jaxpomdp.analysis import sweep_workers
from jaxpomdp.numerics import threads

jp.configure()
used, workers_on = [], sweep_workers.workers_on
sweep_workers.workers_on = lambda device, *others: used.append(device) or workers_on(device, *others)
with jax.default_device(jax.devices()[1]):
    used += threads.in_threads(lambda _: jnp.ones(1).device, range(2))
    used.append(jp.solve(jp.MDP([[[1.0]]], [[1.0]])).values.device)
    jp.sweep(lambda reward: jp.MDP([[[1.0]]], [[reward]]), {"reward": [1, 2]})
print([device.id for device in used])
"""


@pytest.mark.slow
def test_the_default_device_is_obeyed():
    result = run_python("-c", ON_THE_SECOND_DEVICE, JAX_NUM_CPU_DEVICES="2")
    assert result.stdout.strip() == "[1, 1, 1, 1]", result.stderr


@pytest.mark.slow
@pytest.mark.usefixtures("headline")
def test_the_doctor_passes_a_right_answer_and_fails_a_wrong_one(capsys, monkeypatch):
    assert run(["doctor", "solve", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["precision"], report["schedule"], report["checks"][0]["passed"]) == ("float64", "cpu", True)
    monkeypatch.setattr(known_answers, "_POINT", (0.15, 0.11, 0.75))
    assert run(["doctor", "solve"]) == 1
    assert "FAIL" in capsys.readouterr().out


@pytest.mark.slow
def test_a_command_obeys_jax_enable_x64_and_its_advice_converges(tmp_path):
    simulated_stock().to_csv(tmp_path / "stock.csv", index=False)
    command = ["-m", "jaxpomdp", "portfolio", tmp_path / "stock.csv", "--out", tmp_path, "--json"]
    (by_default,) = json.loads(run_python(*command, JAX_ENABLE_X64="0").stdout)["stocks"]
    assert (by_default["status"], by_default["solver"]) == ("ok", "precautionary")
    result = run_python(*command, "--no-precautionary", JAX_ENABLE_X64="0")
    (stock,) = json.loads(result.stdout)["stocks"]
    assert (stock["status"], stock["solver"]) == ("ok", "converged")
    in_float64 = jp.advise(tmp_path / "stock.csv", precautionary=False, evidence=False)
    assert stock["lower"] != pytest.approx(in_float64.lower, rel=1e-9)  # Each precision has its own random draws.
    assert stock["lower"] == pytest.approx(in_float64.lower, rel=0.02)
