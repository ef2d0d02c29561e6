"""Files as other tools write them. `foreign/doors.alpha` and `doors.pg` are pomdp-solve's output for `doors.pomdp`."""

import contextlib
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpomdp as jp
from jaxpomdp.formats.models.pomdp_reader import read_pomdp
from jaxpomdp.formats.models.pomdpx_reader import read_pomdpx
from tests.formats.models.test_problem_files import BODY, FACTORED, HEAD, assert_same
from tests.helpers import by_precision, node_values

FOREIGN = Path(__file__).parent / "foreign"
pytestmark = pytest.mark.filterwarnings("ignore:.*such rows are normalised")


@pytest.fixture(scope="module")
def doors():
    return jp.solve(jp.read_problem(FOREIGN / "doors.pomdp"), tolerance=1e-5)


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("julia_empty_prefix.pomdpx", "namespace prefix"),
        ("bare_ampersand.pomdpx", "a bare '&'"),
        ("julia_extra_colon.pomdp", "':' before an entry's value"),
    ],
)
def test_a_harmless_fault_gives_one_warning(name, fault):
    with pytest.warns(UserWarning, match=fault) as caught:
        problem = jp.read_problem(FOREIGN / name)
    assert len(caught) == 1
    assert float(jp.solve(problem, tolerance=1e-5).lower) == pytest.approx(4.8751, abs=by_precision(1e-4, 1e-3))


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        (b"<pomdpx>", b"<pomdpx id='R&D'><Description>Smith & Jones &copy;</Description>", "a bare '&'"),
        (b"<pomdpx>", b"<pomdpx xsi:noNamespaceSchemaLocation='a.xsd'>", "namespace prefix"),
        (b"<pomdpx>", b"<pomdpx version=1.0>", "without quotes"),
        (b"<pomdpx>", b"<pomdpx><!-- ------ -->", "inside a comment"),
        (b"<pomdpx>", b"<pomdpx><Description>Chad\xe8s\x0c</Description>", "control character and text that is not"),
        (b"</pomdpx>", b"</pomdpx>\n\x1a", "after its end|control character"),
    ],
)
def test_each_kind_of_xml_fault(old, new, fault):
    with pytest.warns(UserWarning, match=fault):
        assert_same(read_pomdpx(FACTORED.encode().replace(old, new)), read_pomdpx(FACTORED.encode()))


@pytest.mark.filterwarnings("ignore")
def test_repairs_expand_no_entity():
    declared = FACTORED.replace("<pomdpx>", '<!DOCTYPE p [<!ENTITY a "0.9">]><pomdpx id="&">').replace(">0.9<", ">&a;<")
    with pytest.raises(jp.InputError, match="entities are not expanded"):
        read_pomdpx(declared.encode())
    with pytest.raises(jp.InputError, match="'&a;'"):
        read_pomdpx(FACTORED.replace(">0.9<", ">&a;<").encode())


def test_spaces_that_the_grammar_leaves_free():
    loose = BODY.replace("* uniform", "*uniform").replace("low 2 4", "low + 2 4").replace(": * 1", ": *1")
    assert_same(read_pomdp(HEAD + loose), read_pomdp(HEAD + BODY))


def test_an_mdp_starts_in_one_state(tmp_path):
    source = FOREIGN / "mdp_start_state.pomdp"
    assert "\nstart: 2\n" in jp.write_problem(jp.read_problem(source), tmp_path / "a.pomdp").read_text()
    spread = read_pomdp(source.read_text().replace("start: 2", "start: 0.5 0 0.5"))
    with pytest.warns(UserWarning, match="spread start is left out"):
        assert "start" not in jp.write_problem(spread, tmp_path / "b.pomdp").read_text()


def test_pomdp_solves_files_have_our_value(doors):
    vectors, graph = (jp.read_policy(FOREIGN / f"doors.{suffix}", doors.problem) for suffix in ("alpha", "pg"))
    assert (len(graph.actions), graph.start, graph.upper) == (9, 4, None)
    for value in (vectors.value(doors.problem.start), graph.value):
        assert doors.lower - 1e-6 <= value <= doors.upper + 1e-6


@pytest.mark.parametrize("name", ["a.alpha", "a.pg"])
def test_released_formats_are_written_and_read_under_any_name(doors, tmp_path, name):
    with pytest.warns(UserWarning, match="written in APPL's format"):
        path = jp.write_policy(doors, tmp_path / name)
    assert path.read_text() == jp.write_policy(doors, tmp_path / "a.policyx").read_text()
    assert doors.lower - 1e-5 <= jp.read_policy(path).value(doors.problem.start) <= doors.upper

    path.write_bytes(PLANES)
    assert jp.read_policy(path).value([0.5, 0.5]) == 1.75

    table = jp.solve(jp.read_problem(FOREIGN / "mdp_start_state.pomdp"))
    assert jp.write_policy(table, path).read_text() == jp.write_policy(table, tmp_path / "a.csv").read_text()


def test_what_we_write_is_a_pair_that_lists_the_same_nodes(doors, tmp_path):
    graph = jp.policy_graph(doors)
    numbers = np.array(jp.write_policy(graph, tmp_path / "a.alpha").read_text().split(), float).reshape(-1, 3)
    table = np.loadtxt(jp.write_policy(graph, tmp_path / "a.pg"), int)
    assert table[:, 0].tolist() == list(range(len(graph.actions)))
    np.testing.assert_array_equal(numbers[:, 0], table[:, 1])
    np.testing.assert_allclose(numbers[:, 1:], node_values(doors.problem, table[:, 1], table[:, 2:]), rtol=1e-6)
    for suffix in ("alpha", "pg"):
        back = jp.read_policy(jp.write_policy(graph, tmp_path / f"b.{suffix}"), doors.problem)
        assert doors.lower - 1e-5 <= (back.value if suffix == "pg" else back.value(doors.problem.start)) <= doors.upper


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.pg", "0 0 0 1\n", "line 1: found '1'; expected (if pomdp-solve had converged) a node from 0 to 0"),
        ("a.pg", "0 0 0 -\n", "no link for the observation 1"),
        ("a.pg", "0 0 0\n", "each of the problem's 2 observations"),
        ("a.pg", "0 3 0 0\n", "an action from 0 to 2"),
        ("a.alpha", "0\n1 2\n\n1\n1\n", "line 5: found 1 values; expected 2"),
        ("a.alpha", "0\n1 nan\n", "found 'nan'"),
        ("a.alpha", "0\n", "expected pairs"),
    ],
)
def test_faults_in_policies_are_named(doors, tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(jp.InputError, match=re.escape(message)):
        jp.read_policy(tmp_path / name, doors.problem)


ODD = [b"", b"&", b"&a;", b"<", b">", b"<!--", b"-->", b"'", b'"', b":", b"*", b"-", b"+", b"X", b"\0", b"\xff", b"\n"]
ODD += [b"1e999", b"nan", b"9" * 30, b"-1", b"\xff\xfe", b"<![CDATA[", b"xmlns:", b' encoding="x"', "²".encode()]
PLANES = (
    b"{ policyType => x, numPlanes => 1, planes => [ { action => 0, numEntries => 2, entries => [ 0, 1.5, 1, 2 ] } ] }"
)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [*sorted(path.name for path in FOREIGN.iterdir()), "a.policyx", "a.policy"])
def test_damaged_bytes_are_read_or_refused(doors, tmp_path, name):
    path, rng, accepted = tmp_path / name, np.random.default_rng(0), 0
    if name.startswith("a."):
        sound = PLANES if name == "a.policy" else jp.write_policy(doors, path).read_bytes()
    else:
        sound = (FOREIGN / name).read_bytes()
    for _ in range(300):
        damaged = bytearray(sound)
        for at in rng.integers(len(sound), size=rng.integers(1, 3)):
            damaged[at : at + rng.choice([0, 1, 5, len(sound)], p=[0.4, 0.4, 0.15, 0.05])] = ODD[rng.integers(len(ODD))]
        path.write_bytes(damaged)
        with contextlib.suppress(jp.InputError):
            jp.read_problem(path) if ".pomdp" in name else jp.read_policy(path, doors.problem)
            accepted += 1
    assert 0 < accepted < 300


INPUTS = Path(__file__).parent / "inputs"


@pytest.mark.parametrize("before", ["observations: rain sun", "observations: 2", "observations: 2\nstart: 0.5 0.5"])
def test_an_unknown_line_is_named_whatever_comes_before_it(before, tmp_path):
    text = (INPUTS / "unknown-line-after-names.pomdp").read_text().replace("observations: rain sun", before)
    (tmp_path / "model.pomdp").write_text(text)
    line = text.splitlines().index("label 0 : rain") + 1
    with pytest.raises(jp.InputError, match=f"line {line}: found 'label'; expected a statement"):
        jp.read_problem(tmp_path / "model.pomdp")


def test_policy_files_may_have_comments(tmp_path):
    problem = jp.read_problem(INPUTS / "two-doors.pomdp")
    policy = jp.read_policy(INPUTS / "commented.alpha", problem)
    assert policy._vectors.tolist() == [[[0, 0], [10, 0]]] and policy.action([0.5, 0.5]) == 1
    (tmp_path / "go.pg").write_text("# always => go\n0 1  0 0  # its only node\n")
    assert jp.read_policy(tmp_path / "go.pg", problem).value == pytest.approx(0.5 / (1 - 0.9), rel=1e-5)


def test_a_policy_has_no_action_for_an_observed_value_without_vectors(tmp_path):
    """The state is seen. Action 0 stays, and action 1 leads to state 1, for which the file says nothing."""
    moves = [np.eye(2), [[0, 1], [0, 1]]]
    problem = jp.POMDP(moves, np.eye(2), [[1, 2], [0, 0]], start=[1, 0])

    def written(action):
        path = tmp_path / f"{action}.policyx"
        vector = f'<Vector action="{action}" obsValue="0">20</Vector>'
        path.write_text(f'<Policy><AlphaVector vectorLength="1" numObsValue="2">{vector}</AlphaVector></Policy>')
        return path

    staying = jp.read_policy(written(0), problem)
    assert staying.action([1, 0]) == 0 and staying.value([1, 0]) == 20
    assert (jp.simulate(problem, staying, years=3, replicates=2).reward == 1).all()
    assert np.isnan(jax.jit(lambda belief: staying.value(belief))(np.array([0.5, 0.5])))
    for refused in (
        lambda: staying.action([0, 1]),
        lambda: staying.value([[1, 0], [0.5, 0.5]]),
        lambda: jp.simulate(problem, staying, start=1),
        lambda: jp.hindcast(problem, staying, [1, 1], [0, 0]),
        lambda: jp.read_policy(written(1), problem),
        lambda: jp.read_policy(written(1)).action([0, 1]),
    ):
        with pytest.raises(jp.InputError, match="no vector with obsValue 1"):
            refused()


@pytest.mark.filterwarnings("ignore:the file is not well-formed")
@pytest.mark.parametrize("ending", [b"", b"\x1a", b"\0" * 300], ids=["nothing", "ctrl-z", "padding"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_xml_from_windows_is_read_whatever_follows_it(encoding, ending, tmp_path):
    vectors = '<AlphaVector vectorLength="1" numObsValue="1"><Vector action="0" obsValue="0">20</Vector></AlphaVector>'
    (tmp_path / "a.policyx").write_bytes(f'<Policy model="pêche & mer">{vectors}</Policy>'.encode(encoding) + ending)
    assert jp.read_policy(tmp_path / "a.policyx").value([1]) == 20
