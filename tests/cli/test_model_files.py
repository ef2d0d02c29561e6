import json
import signal
import subprocess
import sys

import pytest

import jaxpomdp as jp
from jaxpomdp.cli.main import run
from tests.helpers import brute_force, graph_value, random_arrays


@pytest.fixture
def costs(tmp_path):
    """A file whose costs are the rewards of `random_arrays(0)`, with a discount of 1."""
    path = jp.write_problem(jp.POMDP(*random_arrays(0), 1), tmp_path / "model.pomdp")
    path.write_text(path.read_text().replace("values: reward", "values: cost"))
    return path


def test_a_cost_files_bounds_are_on_cost(costs, capsys):
    assert run(["solve", str(costs)]) == 2
    assert "--horizon" in capsys.readouterr().err
    assert run(["solve", str(costs), "--horizon", "5", "--precision", "1e-6", "--json"]) == 0
    shown = capsys.readouterr()
    result, (transition, observation, cost) = json.loads(shown.out), random_arrays(0)
    assert (
        result["lower"]
        <= -brute_force(jp.POMDP(transition, observation, -cost, 1), 5, tail=False)[0]
        <= result["upper"]
    )
    assert result["converged"]
    assert "gap" in shown.err


@pytest.mark.parametrize("values", ["reward", "cost"])
def test_the_printed_bounds_hold_the_optimum(values, tmp_path, capsys):
    model = tmp_path / "a.pomdp"
    model.write_text(f"discount: 0.25 values: {values} states: 2 actions: go T: go identity R: go : * : * 1")
    assert run(["solve", str(model), "--precision", "1e-10"]) == 0
    assert "lies between 1.3333333 and 1.3333334." in capsys.readouterr().out  # 1 / (1 − γ) is 4/3.


def test_convert_then_solve_an_mdp_from_its_start(tmp_path, capsys):
    (tmp_path / "a.pomdp").write_text("discount: 0.5 states: 2 actions: go start: 1 T: go identity R: go : 1 : * 3")
    assert run(["convert", str(tmp_path / "a.pomdp"), str(tmp_path / "b.pomdpx")]) == 0
    capsys.readouterr()
    assert run(["solve", str(tmp_path / "b.pomdpx"), "--json", "--output", str(tmp_path / "table.csv")]) == 0
    assert json.loads(capsys.readouterr().out)["lower"] == pytest.approx(6)
    assert (tmp_path / "table.csv").read_text().splitlines()[1:] == ["0.0,go", "1.0,go"]


@pytest.mark.slow
def test_ctrl_c_writes_the_best_policy_so_far(costs, tmp_path):
    options = ["--discount", "0.99", "--tolerance", "1e-14", "--json", "--output", tmp_path / "out.policyx"]
    command = [sys.executable, "-m", "jaxpomdp", "solve", costs, *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert "gap" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        result = json.loads(process.communicate(timeout=200)[0])
    assert (result["status"], result["converged"]) == ("interrupted", False)
    assert jp.read_policy(tmp_path / "out.policyx").value([1 / 3] * 3) == pytest.approx(-result["upper"])


def test_a_graph_of_a_cost_file(costs, tmp_path, capsys):
    solve = ["solve", str(costs), "--discount", "0.9", "--max-nodes", "2", "--graph"]
    assert run([*solve, str(tmp_path / "a.jaxpomdp"), "--json"]) == 0
    result, graph = json.loads(capsys.readouterr().out), jp.load(tmp_path / "a.jaxpomdp")
    assert result["graph"]["nodes"] == len(graph.actions) <= 2
    assert result["lower"] <= result["graph"]["value"] == pytest.approx(-graph_value(graph))
    assert run([*solve, str(tmp_path / "a.svg")]) == 0
    assert "cost is" in capsys.readouterr().out
    assert "<svg" in (tmp_path / "a.svg").read_text()


def test_output_is_for_appl_and_a_graph_for_pomdp_solve(costs, tmp_path, capsys):
    output, graph = tmp_path / "output.alpha", tmp_path / "graph.alpha"
    files = ["--output", str(output), "--graph", str(graph), "--max-nodes", "2"]
    assert run(["solve", str(costs), "--discount", "0.9", *files, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert any("use --graph" in warning for warning in result["warnings"])
    assert "<Policy" in output.read_text()
    assert graph.read_text()[0].isdigit()
    assert jp.read_policy(graph).value([1 / 3] * 3) == pytest.approx(-result["graph"]["value"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--max-nodes", "2"], "--graph FILE too"),
        (["--graph", "a.png"], "must end in"),
        (["--graph", "a.svg", "--horizon", "3"], "has no graph"),
        (["--graph", "a.pg", "--output", "a.pg"], "two files"),
        (["--horizon", "3", "--output", "a.policyx"], "APPL's format cannot"),
    ],
)
def test_a_graph_that_cannot_be_written_is_refused_first(costs, options, message, capsys, monkeypatch):
    monkeypatch.chdir(costs.parent)
    assert run(["solve", str(costs), *options]) == 2
    shown = capsys.readouterr().err
    assert message in shown
    assert "gap" not in shown
