"""Model files: what they mean, writing then reading, and damage."""

import contextlib
import re
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpomdp as jp
from jaxpomdp.errors import InputError
from jaxpomdp.formats.models.overlay import Overlay
from jaxpomdp.formats.models.pomdp_reader import read_pomdp
from jaxpomdp.formats.models.pomdpx_reader import read_pomdpx
from jaxpomdp.formats.models.spelling import format_rows
from tests.helpers import small_harvest

HEAD = "discount: 0.9\nvalues: cost\nstates: low mid high\nactions: wait cut\nobservations: 2\n"
BODY = """
T: * uniform  # then exceptions
T: wait identity
T: wait : low
0.33 0.33 0.33
T: 1 : * : * 0
T: cut : * : low 1.0
O: * : * 0.5 0.5
O: wait
1 0  0.25 0.75
0 1
R: * : * : * : * 1
R: wait : low : high : 1 10
R: cut : high : low 2 4
"""
FACTORED = """<?xml version="1.0"?>
<pomdpx><Discount>0.9</Discount><Variable>
<StateVar vnamePrev="fish0" vnameCurr="fish1"><ValueEnum>few many</ValueEnum></StateVar>
<StateVar vnamePrev="sea0" vnameCurr="sea1" fullyObs="true"><NumValues>2</NumValues></StateVar>
<ObsVar vname="net"><NumValues>2</NumValues></ObsVar><ActionVar vname="do"><ValueEnum>rest haul</ValueEnum></ActionVar>
<RewardVar vname="pay"/><RewardVar vname="luck"/></Variable>
<InitialStateBelief>
<CondProb><Var>fish0</Var><Parent>sea0</Parent><Parameter>\
<Entry><Instance>- -</Instance><ProbTable>.2 .8 .6 .4</ProbTable></Entry></Parameter></CondProb>
<CondProb><Var>sea0</Var><Parent>null</Parent><Parameter>\
<Entry><Instance>s1</Instance><ProbTable>1</ProbTable></Entry></Parameter></CondProb>
</InitialStateBelief><StateTransitionFunction>
<CondProb><Var>fish1</Var><Parent>do sea1 fish0</Parent><Parameter type="TBL">
<Entry><Instance>* * - -</Instance><ProbTable>identity</ProbTable></Entry>
<Entry><Instance>haul s1 * -</Instance><ProbTable>0.9 0.1</ProbTable></Entry></Parameter></CondProb>
<CondProb><Var>sea1</Var><Parent>null</Parent><Parameter>\
<Entry><Instance>-</Instance><ProbTable>uniform</ProbTable></Entry></Parameter></CondProb>
</StateTransitionFunction><ObsFunction>
<CondProb><Var>net</Var><Parent>fish1</Parent><Parameter>\
<Entry><Instance>- -</Instance><ProbTable>.7 .3 0 1</ProbTable></Entry></Parameter></CondProb>
</ObsFunction><RewardFunction>
<Func><Var>pay</Var><Parent>do fish0</Parent><Parameter>\
<Entry><Instance>haul -</Instance><ValueTable>1 5</ValueTable></Entry></Parameter></Func>
<Func><Var>luck</Var><Parent>net</Parent><Parameter>\
<Entry><Instance>o0</Instance><ValueTable>10</ValueTable></Entry></Parameter></Func>
</RewardFunction></pomdpx>"""

pytestmark = pytest.mark.filterwarnings("ignore:.*such rows are normalised")


def assert_same(ours, theirs):
    assert type(ours) is type(theirs)
    probe = np.random.default_rng(0).random(len(ours.reward))
    np.testing.assert_allclose(ours.transition.expect(probe), theirs.transition.expect(probe), atol=1e-14)
    for part in ("reward", "discount", *(["start"] if isinstance(ours, jp.POMDP) else [])):
        np.testing.assert_allclose(getattr(ours, part), getattr(theirs, part), rtol=1e-14, atol=1e-15)
    if isinstance(ours, jp.POMDP):
        assert ours.observation.shape == theirs.observation.shape
        # In full, the observations of the largest standard model take 8 GB. Where both problems have the same fully
        # observed variables, their tables of signals say all.
        groups = [getattr(problem.observation, "groups", None) for problem in (ours, theirs)]
        parts = [
            problem.observation.table if groups[0] == groups[1] else problem.observation for problem in (ours, theirs)
        ]
        np.testing.assert_allclose(*np.broadcast_arrays(*parts), rtol=1e-14, atol=1e-15)


def test_every_form_of_entry():
    problem = read_pomdp(HEAD + BODY)
    np.testing.assert_allclose(problem.transition, [[[1 / 3] * 3, [0, 1, 0], [0, 0, 1]], [[1, 0, 0]] * 3])
    np.testing.assert_allclose(problem.observation, [[[1, 0], [0.25, 0.75], [0, 1]], [[0.5, 0.5]] * 3])
    np.testing.assert_allclose(problem.reward, [[-4, -1], [-1, -1], [-1, -3]])
    assert problem.grids.names[:2] == (("low", "mid", "high"), ("wait", "cut"))


@pytest.mark.parametrize(
    ("line", "start"),
    [
        ("start: 0.2 0 0.8", [0.2, 0, 0.8]),
        ("start: 0 1 0", [0, 1, 0]),
        ("start: uniform", [1 / 3] * 3),
        ("start: high", [0, 0, 1]),
        ("start: 1", [0, 1, 0]),
        ("start include: low 2", [0.5, 0, 0.5]),
        ("start exclude: low", [0, 0.5, 0.5]),
    ],
)
def test_every_form_of_start(line, start):
    np.testing.assert_allclose(read_pomdp(f"{HEAD}{line}{BODY}").start, start)


def test_several_variables_and_a_fully_observed_one(tmp_path):
    problem = read_pomdpx(FACTORED.encode())
    assert problem.grids.names.states == ("s0_few", "s0_many", "s1_few", "s1_many")
    np.testing.assert_allclose(problem.start, [0, 0, 0.6, 0.4])
    np.testing.assert_allclose(problem.transition[1, 1], [0, 0.5, 0.45, 0.05])
    np.testing.assert_allclose(problem.observation[0, 2], [0, 0, 0.7, 0.3])
    np.testing.assert_allclose(problem.reward[:2], [[7, 1 + 0.95 * 7], [0, 5 + 0.45 * 7]])
    for suffix in ("pomdp", "pomdpx"):
        back = jp.read_problem(jp.write_problem(problem, tmp_path / f"model.{suffix}"))
        assert_same(back, problem)
        assert back.grids.names == problem.grids.names


@given(seed=st.integers(0, 10**6))
def test_an_overlay_is_what_assigning_in_order_gives(seed):
    rng, table, dense = np.random.default_rng(seed), Overlay("T", (2, 3, 4)), np.zeros((2, 3, 4))
    for _ in range(8):
        where = [None if rng.random() < 0.5 else int(rng.integers(size)) for size in dense.shape]
        cells, value = tuple(slice(None) if at is None else at for at in where), rng.integers(0, 3, 4).astype(float)
        block = where[2] is None and rng.random() < 0.5
        table.set_block(where, [2], value) if block else table.set(where, value[0])
        dense[cells] = value if block else value[0]
    np.testing.assert_array_equal(table.at(np.indices(dense.shape)), dense)
    keys, rows = table.rows(4)
    np.testing.assert_array_equal(rows.toarray(), dense.reshape(6, 4)[keys])
    assert rows.sum() == dense.sum()


@pytest.mark.parametrize("suffix", ["pomdp", "pomdpx"])
@given(seed=st.integers(0, 10**6), states=st.sampled_from([1, 30]), fill=st.sampled_from([0, 1]), hidden=st.booleans())
def test_write_then_read(tmp_path_factory, suffix, seed, states, fill, hidden):
    rng = np.random.default_rng(seed)

    def rows(size):
        table = np.eye(size)[rng.integers(size, size=(2, states))] + fill * rng.random((2, states, size)) ** 40
        return table / table.sum(2, keepdims=True)

    reward = rng.choice([0, -1, 1e-20, 1e22, rng.normal()], (states, 2))
    problem = (
        jp.POMDP(rows(states), rows(25), reward, rng.random(), rows(states)[0, 0])
        if hidden
        else jp.MDP(rows(states), reward)
    )
    assert_same(jp.read_problem(jp.write_problem(problem, tmp_path_factory.getbasetemp() / f"model.{suffix}")), problem)


def test_costs_stay_costs_and_a_harvest_policy_keeps_its_value(tmp_path):
    assert "values: cost" in jp.write_problem(read_pomdp(HEAD + BODY), tmp_path / "a.pomdp").read_text()
    solution = jp.solve(small_harvest())
    policy = jp.read_policy(jp.write_policy(solution, tmp_path / "out.policyx"), solution.problem)
    assert solution.lower <= policy.value(solution.problem.start) <= solution.lower + 1e-4


@pytest.mark.slow
def test_the_standard_files_load_and_round_trip(data, tmp_path):
    for path in sorted((data / "models").glob("*.pomdp*")):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            problem = jp.read_problem(path)
        assert bool(caught) == (path.stem in ("ejs4", "light_maze")), path
        for suffix in {path.suffix} if path.stem.startswith("Rock") else {".pomdp", ".pomdpx"}:
            back = jp.read_problem(jp.write_problem(problem, tmp_path / f"model{suffix}"))
            assert_same(back, problem)
            assert back.grids.names == problem.grids.names
    one, other = (jp.read_problem(data / "models" / f"Hallway.{suffix}") for suffix in ("pomdp", "pomdpx"))
    np.testing.assert_allclose(one.reward, other.reward, atol=1e-6)
    assert jp.read_policy(data / "paradox" / "headline.policyx").value(np.full(100, 0.01)) == pytest.approx(
        3.33955, abs=1e-5
    )
    assert jp.read_policy(data / "models" / "Tiger.policy").value([0.5, 0.5]) == pytest.approx(19.3711)


def test_a_large_file_stays_sparse():
    lines = [f"T: 1 : {s} : {(s + 1) % 50_000} 1" for s in range(50_000)]
    problem = read_pomdp("discount: 0.9 states: 50000 actions: 2 T: * : * : * 0 T: 0 identity\n" + "\n".join(lines))
    assert problem.transition.matrix.weights.size == 100_000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "T: run identity", "line 6: found 'run'; expected one of the 2 actions"),
        (HEAD + "T: * : low 0.5 0.5\nO: * uniform", "line 7: found 'O'; expected number 3 of 3"),
        (HEAD + BODY + "T: cut : mid : low 0.9", "line 20: the row 'T: cut : mid' sums to 0.9"),
        (HEAD + BODY + "O: * : * : 0 nan", "line 20: found 'nan'"),
        (HEAD + "T: wait identity", "'T: cut : low' has no probabilities"),
        ("states: 99999999999", "line 1: found 99,999,999,999 states; expected from 1 to the limit"),
        ("discount: 0.9 states: 100000 actions: 1 T: * uniform", "limit"),
        (FACTORED.replace('type="TBL"', 'type="DD"'), "line 11: found a decision diagram"),
        (FACTORED.replace("haul s1", "haul s2"), "line 13: found 's2'; expected a value of sea1"),
        (FACTORED.replace("0.9 0.1", "0.8 0.1"), "fish1 for do=haul, sea1=s1, fish0=few sums to 0.9"),
        (FACTORED.replace("<NumValues>2", "<NumValues>2000000000", 1), "limit"),
        (FACTORED.replace("<pomdpx>", '<!DOCTYPE p [<!ENTITY a "0.9">]><pomdpx>'), "entities are not expanded"),
        (FACTORED[:900], "broken XML"),
    ],
    ids=range(13),
)
def test_faults_are_named(tmp_path, text, message):
    (tmp_path / "model").write_text(text)
    with pytest.raises(ValueError, match=re.escape(message)):
        jp.read_problem(tmp_path / "model")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("read", "text"),
    [(read_pomdp, HEAD + "start: low" + BODY), (lambda text: read_pomdpx(text.encode()), FACTORED)],
    ids=["pomdp", "pomdpx"],
)
def test_damaged_files_are_refused_or_give_a_valid_problem(read, text):
    rng, pieces, accepted = np.random.default_rng(0), re.findall(r"<[^>]*>|[^<\s]+|\s+", text), 0
    odd = [
        *pieces,
        "",
        "*",
        "-",
        ":",
        "-1",
        "1e999",
        "9" * 30,
        "identity",
        "uniform",
        "reset",
        "null",
        "²",
        "\0",
        "&a;",
    ]
    words = [at for at, piece in enumerate(pieces) if piece.strip()]
    for _ in range(1500):
        damaged = list(pieces)
        for at in rng.choice(words, rng.integers(1, 3)):
            damaged[at] = odd[rng.integers(len(odd))]
        with contextlib.suppress(InputError):
            problem = read("".join(damaged[: len(damaged) if rng.random() < 0.9 else at]))
            np.testing.assert_allclose(np.asarray(problem.transition).sum(2), 1)
            accepted += 1
    assert 0 < accepted < 750


@pytest.mark.parametrize("shape", [(70_001, 3), (2, 100_001)])
def test_a_table_larger_than_a_block_is_spelt_whole_and_in_order(shape):
    table = np.random.default_rng(0).integers(1000, size=shape) / 7
    assert list(format_rows(table)) == [" ".join(map(repr, row)) for row in table.tolist()]
