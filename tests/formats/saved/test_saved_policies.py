import json
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxpomdp as jp
from tests.simulators import Constant

FIXTURES = Path(__file__).parents[2] / "fixtures"


@pytest.mark.parametrize(
    "policy",
    [
        jp.NeuralPolicy(2, [0, 1], [1, 3], memory=3),
        jp.NeuralPolicy(2, actions=3, memory=0),
        jp.HockeyStick(0.3, 0.1, 0.5),
        jp.LimitedChange(jp.RbRule(0.7, max_decrease=None, interval=3), 0.3),
        jp.ConstantCatch(),
        jp.ChrRule(0.4),
        jp.TwoOverThree(status=True),
        jp.NeuralProcedure(memory=2),
    ],
)
def test_our_own_policies_come_back_whole(policy, tmp_path):
    loaded = jp.load(jp.save(policy, tmp_path / "policy.jaxpomdp"))
    assert jax.tree.structure(loaded) == jax.tree.structure(policy)
    jax.tree.map(np.testing.assert_array_equal, loaded, policy)


def test_a_users_module_needs_one_like_it(tmp_path):
    def network(width, seed):
        return eqx.nn.MLP(2, 1, width, 1, key=jax.random.key(seed))

    path = jp.save(network(3, 0), tmp_path / "own.jaxpomdp")
    assert eqx.tree_equal(jp.load(path, like=network(3, 1)), network(3, 0))
    with pytest.raises(jp.InputError, match="numbers of a MLP, but not its code; give one as like="):
        jp.load(path)
    with pytest.raises(
        jp.InputError, match=r"shape \(3, 2\) for policy.layers\[0\].weight, and `like` has shape \(4, 2\)"
    ):
        jp.load(path, like=network(4, 0))
    assert jp.load(jp.save(Constant(0.25), path), like=Constant(0.0)).level == 0.25
    with pytest.raises(jp.InputError, match="given a function first"):
        jp.save(lambda survey: survey, path)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 2}, "upgrade jaxpomdp"), ({"recipe": {"class": "configure", "fields": {}}}, "unknown class")],
)
def test_a_newer_file_or_another_class_is_refused(change, message, tmp_path):
    path = tmp_path / "changed.jaxpomdp"
    with zipfile.ZipFile(FIXTURES / "v1-policy.jaxpomdp") as source, zipfile.ZipFile(path, "w") as copy:
        for name in source.namelist():
            content = source.read(name)
            copy.writestr(name, json.dumps(json.loads(content) | change) if name == "header.json" else content)
    with pytest.raises(jp.InputError, match=message):
        jp.load(path)


def test_files_of_version_1_act_as_they_did():
    policy = jp.load(FIXTURES / "v1-policy.jaxpomdp")
    first, memory = policy([1.0, 2.0], None)
    np.testing.assert_allclose([first, policy([0.5, 3.0], memory)[0]], [1.4002477, 1.3253893], rtol=1e-6)
    procedure = jp.load(FIXTURES / "v1-procedure.jaxpomdp")
    catch, index = np.array([[4.0, 5, 6, 5, 4, 3]]), np.array([[1.0, 0.9, np.nan, 0.7, 0.8, np.nan]])
    first, memory = procedure(catch[:, :4], index[:, :4], None)
    np.testing.assert_allclose([*first, *procedure(catch, index, memory)[0]], [4.5919658, 2.7215331], rtol=1e-6)
