import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from jaxpomdp.numerics import digests, schedule
from jaxpomdp.runs import journal
from jaxpomdp.runs.resumable import Done, Filing, resumable_map

FIXTURE = Path(__file__).parent.parent / "fixtures" / "v2-entry.json"


def squares(folder, numbers, inputs=None, **fate):
    """The run, and the numbers that it had to square."""
    computed = []

    def run(jobs):
        for job in jobs:
            computed.append(numbers[job])
            yield Done(job, {"square": numbers[job] ** 2}, **fate)

    filing = Filing(folder, lambda _: "square", lambda job: (numbers[job], inputs))
    return resumable_map(len(numbers), run, filing, lambda *_: None, ""), computed


@given(st.lists(st.lists(st.integers(0, 5), unique=True), max_size=4))
def test_each_result_is_computed_once_over_any_runs(tmp_path_factory, runs):
    folder, earlier = tmp_path_factory.mktemp("journal"), set()
    (folder / "my-notes.json").write_text("{}")
    for numbers in runs:
        mapped, computed = squares(folder, numbers)
        assert mapped.results == [{"square": number**2} for number in numbers]
        assert computed == [number for number in numbers if number not in earlier]
        assert (mapped.reused, mapped.set_aside) == (len(earlier & {*numbers}), len(earlier - {*numbers}))
        earlier |= {*numbers}


def test_other_code_or_settings_find_no_result(tmp_path, monkeypatch):
    squares(tmp_path, [3])
    assert squares(tmp_path, [3])[1] == []
    for setting in (jax.enable_x64(False), schedule.use(schedule.ACCELERATOR), jax.default_prng_impl("rbg")):
        with setting:
            assert squares(tmp_path, [3])[1] == [3]
    monkeypatch.setattr(digests, "of_code", lambda: "another commit")
    assert squares(tmp_path, [3])[1] == [3]


@dataclasses.dataclass
class Opaque:
    number: int = 1


@pytest.mark.parametrize("options", [{"inputs": Opaque()}, {"inputs": lambda: 1}, {"is_lasting": False}])
def test_what_may_change_unseen_is_not_filed(options, tmp_path):
    assert [squares(tmp_path, [3], **options)[1] for _ in range(2)] == [[3], [3]]
    assert not list(tmp_path.iterdir())


def test_a_job_can_stop_the_run(tmp_path):
    assert squares(tmp_path, [2, 3], stops_run=True)[0].results == [{"square": 4}]


def test_an_entry_with_one_digit_changed_is_computed_again(tmp_path):
    squares(tmp_path, [3])
    (entry,) = tmp_path.iterdir()
    entry.write_text(entry.read_text().replace('"square": 9', '"square": 8'))
    assert squares(tmp_path, [3])[0].results == [{"square": 9}]


@given(arrays.arrays(arrays.floating_dtypes() | arrays.boolean_dtypes(), arrays.array_shapes(min_dims=0, min_side=0)))
def test_arrays_come_back_exactly(array):
    np.testing.assert_array_equal(journal.from_text(journal.as_text({"in": [array]}))["in"][0], array)


def test_an_entry_of_version_2_opens():
    result = journal.read_entry(FIXTURE)
    assert (result["quota"], result["warnings"], result["stock"].tolist()) == (6325.5, ["Été."], [[1, 2], [3, 4]])
