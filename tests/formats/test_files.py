import errno
import os
import tracemalloc

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpomdp.formats.files import decode, read_limited, safe_name, write_atomically
from jaxpomdp.formats.tables import as_csv


def test_a_full_disk_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_atomically(tmp_path / "a.txt", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*a\.txt"):
        write_atomically(tmp_path / "a.txt", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.txt", "old")]


def test_text_that_looks_like_a_formula_stays_text(tmp_path):
    (tmp_path / "t.csv").write_bytes(as_csv(pd.DataFrame({"stock": ["=SUM(A1)", "鱈"], "value": [-1.5, 2]})))
    assert (tmp_path / "t.csv").read_text("utf-8") == "\ufeffstock,value\n'=SUM(A1),-1.5\n鱈,2.0\n"


@given(st.text() | st.sampled_from(["../x", "..", "CON", "a/b", "a-b"]))
def test_any_name_gives_a_harmless_file_name(name):
    assert safe_name(name)
    assert not set(safe_name(name)) & set("/\\.:\0")
    assert safe_name(name) != safe_name(name + "?")


def test_reading_a_small_file_reserves_little_memory(tmp_path):
    (tmp_path / "a").write_bytes(b"x" * 112)
    tracemalloc.start()
    content = read_limited(tmp_path / "a", 10**9)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert content == b"x" * 112
    assert peak < 10**7


def test_the_limit_on_a_file_is_exact_and_holds_without_a_size(tmp_path, monkeypatch):
    content = os.urandom(3 * 2**20)
    (tmp_path / "a").write_bytes(content)
    monkeypatch.setattr(os, "fstat", lambda _: os.stat_result([0] * 10))  # As a pipe's.
    assert read_limited(tmp_path / "a", len(content)) == content
    with pytest.raises(ValueError, match="larger than the limit"):
        read_limited(tmp_path / "a", len(content) - 1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("plain_lines", [0, 50_000])
def test_text_is_decoded_however_late_its_first_accent(encoding, plain_lines):
    text = "year;catch\n" + "2001;3\n" * plain_lines + "Año 2002;1\xa0200 – Sébaste\n"
    assert decode(text.encode(encoding)) == text
