import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.advice.resumable import run_resumably
from jaxpomdp.analysis.closed_loop.world import Scenario
from jaxpomdp.cli.main import run
from tests.helpers import simulated_stock
from tests.reporting.pages import outside_references

FIXTURE = Path(__file__).parent.parent / "fixtures" / "v1-evaluation-entry.json"
SMALL = ["--years", "6", "--replicates", "8", "--interval", "2"]


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "stock.csv"
    simulated_stock(name="<b>cod").rename(columns={"biomass": "index_<i>"}).to_csv(path, index=False)
    return path


def logistic_stock(**options):
    return jp.SurplusProduction(jp.Logistic(r=0.4, K=1000), history=[1.0] * 30, **options)


def test_only_results_that_still_apply_are_reused(tmp_path):
    def resumed(quota=90, sigma_g=0.1, **scenario):
        procedures = {"steady": jp.ConstantCatch(quota)}
        return run_resumably(logistic_stock(sigma_g=sigma_g), procedures, Scenario.of(5, **scenario), 61, tmp_path)

    first = resumed()
    direct = jp.closed_loop(logistic_stock(), {"steady": jp.ConstantCatch(90)}, years=5, replicates=61)
    assert (first.reused, len(first.entries)) == (0, 2)
    pd.testing.assert_frame_equal(first.runs.to_frame(), direct.to_frame(), rtol=1e-9)

    entry = json.loads(first.entries[0].read_text())
    entry["result"]["stock"]["data"] = entry["result"]["stock"]["data"].swapcase()
    first.entries[0].write_text(json.dumps(entry))
    again = resumed()
    assert again.reused == 1
    pd.testing.assert_frame_equal(again.runs.to_frame(), first.runs.to_frame(), check_exact=True)
    assert [resumed(**change).reused for change in ({}, {"quota": 91}, {"sigma_g": 0.2}, {"seed": 1})] == [2, 0, 0, 0]


def test_a_users_own_procedure_cannot_be_filed(tmp_path):
    def own(catch, index, memory):
        return catch[:, -1], memory

    with pytest.raises(jp.InputError, match="runs with own cannot be resumed"):
        run_resumably(logistic_stock(), {"own": jp.LimitedChange(own)}, Scenario.of(5), 2, tmp_path)


def test_an_entry_of_version_1_is_reused(tmp_path):
    """It holds two replicates of a logistic stock with no noise, from which 50 is taken for five years."""
    arguments = (logistic_stock(), {"steady": jp.ConstantCatch(90)}, Scenario.of(5), 2, tmp_path)
    (path,) = run_resumably(*arguments).entries
    shutil.copy(FIXTURE, path)
    runs, _, reused = run_resumably(*arguments)
    left = runs.stock[..., :-1] - 50
    assert reused == 1
    assert (runs.catch == 50).all()
    np.testing.assert_allclose(runs.stock[..., 1:], left + 0.4 * left * (1 - left / 1000))
    path.write_text(FIXTURE.read_text().replace('"version": 1', '"version": 99'))
    with pytest.raises(jp.InputError, match="format version 99"):
        run_resumably(*arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--years", "0"], "years is 0"),
        (["--replicates", "1"], "replicates is 1"),
        (["--replicates", "1000000000"], "use fewer replicates"),
        (["--interval", "0"], "interval is 0"),
        (["--lag", "-1"], "lag is -1"),
        (["--growth", "gp"], "Gaussian process"),
        (["--observe", "trawl"], "unknown index 'trawl'; choose from index_<i>"),
        (["--stock", "hake"], "unknown stock"),
    ],
)
def test_bad_input_gives_one_line(table, options, message, tmp_path, capsys):
    assert run(["evaluate", str(table), "--out", str(tmp_path), *options]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_report(table, tmp_path, capsys):
    whole, killed = tmp_path / "whole", tmp_path / "killed"
    assert run(["evaluate", str(table), *SMALL, "--out", str(whole)]) == 0
    assert "hold the risk to 5% in every case" in capsys.readouterr().out
    page = (whole / "report.html").read_text()
    assert "&lt;b&gt;cod" in page
    assert "<b>" not in page
    assert "<i>" not in page
    assert outside_references(page) == []

    command = [sys.executable, "-m", "jaxpomdp", "evaluate", str(table), *SMALL, "--out", str(killed)]
    process, deadline = subprocess.Popen(command, stdout=subprocess.DEVNULL), time.monotonic() + 300
    while not list(killed.glob("finished/*.json")) and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.01)
    process.kill()
    process.wait()
    assert not (killed / "summary.csv").exists()
    assert run(["evaluate", str(table), *SMALL, "--out", str(killed), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert 0 < result["reused"] < result["blocks"] == 28
    for name in ("summary.csv", "terms.csv", "trajectories.csv"):
        assert (killed / name).read_bytes() == (whole / name).read_bytes()

    options = {"years": 6, "replicates": 8, "productivity": 0.7, "change_after": 1}
    direct = jp.closed_loop(jp.fit(table).operating_model(), {"2 over 3": jp.TwoOverThree()}, **options).summary()
    row = pd.DataFrame(result["summary"]).query("case == 'lower productivity' and procedure == '2 over 3'")
    np.testing.assert_allclose(row.iloc[0, 2:].astype(float), direct.iloc[0, 1:].astype(float), atol=1e-9)
