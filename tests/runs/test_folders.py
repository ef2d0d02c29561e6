import itertools
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpomdp.errors import InputError
from jaxpomdp.runs import folders
from jaxpomdp.runs.settings import RunRecord
from tests.runs import released

LISTED = Path(__file__).parent.parent / "fixtures" / "v1-folder"


def output(path, **options):
    return folders.OutputFolder(path, RunRecord.of("fit", **options))


def visible(folder):
    """But for the record, which every run writes."""
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*") if path.name != "settings.toml"}


def run_of(label, *tables):
    return {name: f"{label} {name}".encode() for name in (*tables, "report.html")}


NAMES = st.sampled_from(["a.csv", "b.csv", "c.csv", "report.html"])


@given(st.lists(NAMES | st.lists(NAMES, min_size=1, unique=True), min_size=3, max_size=10))
def test_a_folder_holds_the_users_files_and_the_last_runs(tmp_path_factory, steps):
    """A name is a file that the user writes or edits, and a list is a run."""
    folder, users, ours = tmp_path_factory.mktemp("out"), {}, {}
    for number, step in enumerate(steps):
        if isinstance(step, str):
            users[step] = b"the user's"
            (folder / step).write_bytes(users[step])
        elif users.keys() & step:
            with pytest.raises(InputError, match=min(users.keys() & step)):
                output(folder).write(dict.fromkeys(step, b"refused"))
        else:
            ours = dict.fromkeys(step, str(number).encode())
            assert output(folder).write(ours) == folder / step[-1]
        assert visible(folder) == ours | users


class Killed(BaseException):
    pass


@pytest.mark.parametrize("earlier", [partial(shutil.copytree, LISTED), partial(released.lay_out, "e0e9917-advise")])
def test_a_kill_at_any_step_leaves_one_runs_files_and_the_next_run_works(earlier, tmp_path, monkeypatch):
    def until_killed(operation):
        def operate(*arguments, **options):
            if next(steps) >= last_step:  # Nothing is tidied up afterwards either.
                raise Killed
            return operation(*arguments, **options)

        return operate

    old, new, third = (
        visible(earlier(tmp_path / "old")),
        run_of("new", "history.csv", "rule.csv"),
        run_of("third", "x.csv"),
    )
    for last_step in itertools.count():
        folder, steps = earlier(tmp_path / str(last_step)), itertools.count()
        (folder / "notes.txt").write_bytes(b"mine")
        with monkeypatch.context() as patch:
            for name in ("replace", "unlink", "rmdir"):
                patch.setattr(os, name, until_killed(getattr(os, name)))
            try:
                output(folder).write(new)
                break
            except Killed:
                left = visible(folder)
        assert left.pop("notes.txt") == b"mine"
        assert left.items() <= old.items() or left.items() <= new.items()
        assert left in (old, new) or "report.html" not in left
        output(folder).write(third)
        assert visible(folder) == third | {"notes.txt": b"mine"}
    assert last_step > len(old) + len(new)


def test_runs_that_finish_together_leave_one_of_them(tmp_path):
    runs = [run_of(number, "shared.csv", f"{number}.csv") for number in range(8)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(output(tmp_path).write, runs))
    assert visible(tmp_path) in runs


def test_an_input_is_kept_even_if_an_earlier_run_wrote_it(tmp_path):
    output(tmp_path).write(run_of("first", "history.csv"))
    (tmp_path / "link.csv").symlink_to(tmp_path / "history.csv")
    folder = output(tmp_path, file=tmp_path / "link.csv")
    with pytest.raises(InputError, match=r"history\.csv, which is this run's input"):
        folder.check(["history.csv"])
    folder.write(run_of("second"))
    assert (tmp_path / "history.csv").read_bytes() == b"first history.csv"


@pytest.mark.parametrize("make", [Path.mkdir, lambda path: path.symlink_to("absent")], ids=["folder", "link"])
def test_nothing_else_of_the_same_name_is_replaced(make, tmp_path):
    make(tmp_path / "report.html")
    with pytest.raises(InputError, match=r"report\.html, which jaxpomdp did not write"):
        output(tmp_path).write(run_of("new"))
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]


def test_a_list_of_version_1_tells_an_edit_and_a_newer_one_is_refused(tmp_path):
    folder = shutil.copytree(LISTED, tmp_path / "out")
    (folder / "history.csv").write_text("edited")
    with pytest.raises(InputError, match=r"replace history\.csv, which has been changed since jaxpomdp wrote it; ch"):
        output(folder).check(["history.csv", "report.html"])
    (folder / folders.LIST).write_text('{"version": 2}')
    with pytest.raises(InputError, match="format version 2"):
        output(folder).check([])


@pytest.mark.parametrize("run", released.FOLDERS)
def test_a_released_folder_is_replaced_and_a_copy_is_kept(run, tmp_path):
    folder = released.lay_out(run, tmp_path / "out")
    old = visible(folder)
    users = dict.fromkeys({"history.csv", "summary.csv"} - {*old}, b"year,biomass,catch\n2000,1,1\n")
    for name, content in users.items():
        (folder / name).write_bytes(content)
    output(folder).write(run_of("new", "posterior.csv"))
    assert visible(folder) == run_of("new", "posterior.csv") | users
    (copies,) = folder.glob(".jaxpomdp-replaced-*")
    assert visible(copies) == old


def test_a_users_copy_of_a_table_is_no_earlier_run(tmp_path):
    (tmp_path / "summary.csv").write_bytes(released.FOLDERS["e0e9917-portfolio"]["summary.csv"].encode())
    output(tmp_path).write(run_of("new"))
    assert visible(tmp_path).keys() == {"summary.csv", "report.html"}
