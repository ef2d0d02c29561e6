import json
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxpomdp as jp
from jaxpomdp.runs import journal
from jaxpomdp.runs.folders import OutputFolder
from jaxpomdp.runs.settings import RunRecord, read_settings
from tests.helpers import graph_value, random_arrays, small_harvest, with_surveys
from tests.planning import tiny

FIXTURES = Path(__file__).parents[2] / "fixtures"
T, OBS, R = random_arrays(0)
ALLOWED = np.array([[True, False], [True, True], [False, True]])
MAKERS = {
    "harvest": lambda: jp.solve(small_harvest(quota_stride=2), max_iterations=1),
    "dense": lambda: jp.solve(jp.POMDP(T, OBS, R, 0.8), max_iterations=1),
    "horizon": lambda: jp.solve(jp.MDP(T, R, 1.0, ALLOWED), horizon=3),
}


@pytest.mark.parametrize("name", MAKERS)
def test_problems_and_solutions_come_back_whole(name, tmp_path):
    solution = MAKERS[name]()
    problem = jp.load(jp.save(solution.problem, tmp_path / "problem"))
    assert jax.tree.all(jax.tree.map(np.array_equal, problem, solution.problem))
    back = jp.load(jp.save(solution, tmp_path / "solution"))
    assert repr(back) == repr(solution)
    np.testing.assert_array_equal(*(jp.simulate(problem, s, years=3, replicates=200).quota for s in (back, solution)))


def ducks():
    """Every sparse operator: rivals with a drifting variable, lagged."""
    from experiments.mallard import model

    models = [model.problem(name, step=2.5) for name in model.NAMES[:2]]
    return jp.solve_average(jp.lagged(models, [0.4, 0.6], allowed=model.may_close))


def test_sparse_lagged_and_average_solutions_come_back_whole(tmp_path):
    solution = ducks()
    probe = np.random.default_rng(0).random(len(solution.values))
    for back in (jp.load(jp.save(solution, tmp_path / "ducks")), jp.load(FIXTURES / "v1-ducks.jaxpomdp")):
        np.testing.assert_allclose(back.problem.transition.expect(probe), solution.problem.transition.expect(probe))
        assert jp.policy_table(back).equals(jp.policy_table(solution))
        assert (back.status, float(back.gain)) == ("converged", pytest.approx(float(solution.gain)))


@pytest.mark.parametrize("path", sorted(FIXTURES.iterdir()), ids=lambda path: path.name)
def test_every_stored_file_opens(path):
    """The folder is listed, so that a file added for a new version cannot be forgotten."""
    if path.is_dir():  # An output folder, which can be written to again.
        OutputFolder(path, RunRecord("fit")).check([file.name for file in path.glob("[!.]*")])
    elif path.suffix == ".toml":
        assert read_settings(path)["command"]
    elif path.suffix == ".json":
        assert journal.read_entry(path)
    else:
        stored = jp.load(path)
        assert isinstance(
            getattr(stored, "problem", stored),
            jp.MDP | jp.POMDP | jp.NeuralPolicy | jp.NeuralProcedure | jp.TunedProcedure,
        )


def test_version_1_files_still_open():
    harvest, dense, horizon = (jp.load(FIXTURES / f"v1-{name}.jaxpomdp") for name in MAKERS)
    np.testing.assert_allclose(harvest.problem.transition, small_harvest(quota_stride=2).transition, atol=1e-12)
    np.testing.assert_allclose(dense.problem.observation, OBS)
    np.testing.assert_array_equal(horizon.problem.allowed, ALLOWED)
    np.testing.assert_allclose(horizon.values, MAKERS["horizon"]().values)
    for stored in (harvest, dense, jp.load(FIXTURES / "v1-blocks.jaxpomdp")):
        runs = jp.simulate(stored.problem, stored, replicates=2000).summary().iloc[0]
        assert stored.lower - 4 * runs["value_se"] < runs["value"] < stored.upper + 4 * runs["value_se"]


def test_float32_rounds_bounds_outwards_and_says_so():
    wide = jp.load(FIXTURES / "v1-harvest.jaxpomdp")
    with jax.enable_x64(False), pytest.warns(UserWarning, match="rounded to float32"):
        narrow = jp.load(FIXTURES / "v1-harvest.jaxpomdp")
    assert float(narrow.lower) <= float(wide.lower) <= float(wide.upper) <= float(narrow.upper)


def test_truncated_damaged_and_newer_files_are_refused(tmp_path):
    whole, path = (FIXTURES / "v1-dense.jaxpomdp").read_bytes(), tmp_path / "file"
    for length in (0, 10, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            jp.load(path)
    at = whole.index(b"node_vectors.npy") + 150
    path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
    with pytest.raises(ValueError, match="damaged"):
        jp.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "jaxpomdp", "version": 99}))
    with pytest.raises(ValueError, match=r"version 99, newer.*upgrade"):
        jp.load(path)


def test_version_2_files_still_open_and_come_back_whole(tmp_path):
    planning, constrained = (jp.load(FIXTURES / f"v2-{name}.jaxpomdp") for name in ("planning", "constrained"))
    problem = tiny(2, 1, True, 2, discount=0.85)
    assert eqx.tree_equal(planning.problem, problem, rtol=1e-9, atol=1e-12)
    runs = jp.simulate(problem, {"free": planning, "constrained": constrained}, years=50, replicates=300).summary()
    for stored, (value, error) in zip((planning, constrained), runs[["value", "value_se"]].to_numpy(), strict=True):
        assert stored.lower - 4 * error < value < stored.upper + 4 * error
    assert constrained.feasible and constrained.cost <= constrained.limit

    for stored in (planning, constrained, jp.load(FIXTURES / "v2-constrained-mdp.jaxpomdp")):
        path = jp.save(stored, tmp_path / "again.jaxpomdp")
        assert eqx.tree_equal(jp.load(path), stored)
        assert json.loads(zipfile.ZipFile(path).read("header.json"))["version"] == 2


def test_version_2_files_of_a_graph_and_of_a_choice_of_surveys(tmp_path):
    graph, chosen = (jp.load(FIXTURES / f"v2-{name}.jaxpomdp") for name in ("graph", "surveys"))
    assert graph.problem.grids.names.actions == ("manage", "survey", "surrender")
    assert graph.actions.tolist() == [0] * 10 + [1] * 2 + [2]
    assert graph_value(graph) == pytest.approx(float(graph.value)) == pytest.approx(float(graph.upper))
    assert eqx.tree_equal(chosen.problem, with_surveys(stocks=5), rtol=1e-9, atol=1e-12)
    assert chosen.lower <= graph_value(jp.policy_graph(chosen)) <= chosen.upper
    for stored in (graph, chosen):
        assert eqx.tree_equal(jp.load(jp.save(stored, tmp_path / "again.jaxpomdp")), stored)


def test_a_version_1_file_is_saved_again_whole_as_version_2(tmp_path):
    stored = jp.load(FIXTURES / "v1-harvest.jaxpomdp")
    path = jp.save(stored, tmp_path / "again.jaxpomdp")
    assert json.loads(zipfile.ZipFile(path).read("header.json"))["version"] == 2
    assert eqx.tree_equal(jp.load(path), stored)
