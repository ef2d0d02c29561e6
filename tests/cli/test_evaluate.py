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
from jaxpomdp.cli.main import run
from jaxpomdp.management.closed_loop.blocks import Trial, run_in_blocks
from jaxpomdp.management.closed_loop.world import Scenario
from jaxpomdp.numerics import digests
from jaxpomdp.reporting import contents
from jaxpomdp.runs import journal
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


def in_blocks(folder, procedure, replicates, truth=None, **scenario):
    trial = Trial(truth or logistic_stock(), Scenario.of(5, **scenario))
    runs, blocks = run_in_blocks({"trial": trial}, {"it": procedure}, replicates, folder)
    return runs["trial"], blocks.reused


def test_only_results_that_still_apply_are_reused(tmp_path, monkeypatch):
    def resumed(quota=90, sigma_g=0.1, **scenario):
        return in_blocks(tmp_path, jp.ConstantCatch(quota), 61, logistic_stock(sigma_g=sigma_g), **scenario)

    first, reused = resumed()
    direct = jp.closed_loop(logistic_stock(), {"it": jp.ConstantCatch(90)}, years=5, replicates=61)
    damaged, _ = tmp_path.iterdir()
    assert reused == 0
    pd.testing.assert_frame_equal(first.to_frame(), direct.to_frame(), rtol=1e-9)

    entry = json.loads(damaged.read_text())
    entry["result"]["stock"]["data"] = entry["result"]["stock"]["data"].swapcase()
    damaged.write_text(json.dumps(entry))
    again, reused = resumed()
    assert reused == 1
    pd.testing.assert_frame_equal(again.to_frame(), first.to_frame(), check_exact=True)
    assert [resumed(**change)[1] for change in ({}, {"quota": 91}, {"sigma_g": 0.2}, {"seed": 1})] == [2, 0, 0, 0]
    monkeypatch.setattr(digests, "of_code", lambda: "another commit")
    assert resumed()[1] == 0


def test_a_users_own_procedure_is_run_again(tmp_path):
    settings = {}

    def own(catch, index, memory):
        return np.full(len(catch), settings["quota"]), memory

    for settings["quota"] in (10.0, 20.0):
        runs, reused = in_blocks(tmp_path, own, 2)
        assert (reused, set(runs.quota.ravel())) == (0, {settings["quota"]})
    assert not list(tmp_path.iterdir())


def test_an_entry_of_version_1_still_opens(tmp_path):
    """It holds two replicates of a logistic stock with no noise, from which 50 is taken for five years."""
    arguments = (tmp_path, jp.ConstantCatch(90), 2)
    in_blocks(*arguments)
    (path,) = tmp_path.iterdir()
    shutil.copy(FIXTURE, path)
    runs, reused = in_blocks(*arguments)
    left = runs.stock[..., :-1] - 50
    assert reused == 1
    assert (runs.catch == 50).all()
    np.testing.assert_allclose(runs.stock[..., 1:], left + 0.4 * left * (1 - left / 1000))
    path.write_text(FIXTURE.read_text().replace('"version": 1', '"version": 99'))
    with pytest.raises(jp.InputError, match="format version 99"):
        in_blocks(*arguments)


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
    assert {path.name for path in whole.glob("[!.]*")} == {*contents.CLOSED_LOOP, "finished", "settings.toml"}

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


@pytest.mark.slow
def test_the_advice_that_is_tested_is_the_advice_that_is_given(tmp_path, capsys):
    """It rests on two indices with their own errors and timing, though the loop goes on with only one."""
    stock, path = simulated_stock(), tmp_path / "stock.csv"
    second = stock["biomass"] * np.random.default_rng(0).lognormal(0, 0.1, 40)
    indices = {"index_a": stock["biomass"], "se_a": 0.1, "index_b": second.where(stock["year"] > 2005), "se_b": 0.15}
    stock[["year", "catch"]].assign(**indices).to_csv(path, index=False)
    options = [
        "--order",
        "growth-first",
        "--timing",
        "b=0.5",
        "--prior",
        "tau_a=0.01",
        "--rule",
        "ices",
        "--risk",
        "0.4",
    ]
    options += ["--limit", "0.2", "--max-decrease", "0.9", "--max-increase", "inf", "--last-quota", "100"]
    assert (
        run(
            ["evaluate", str(path), *options, "--years", "2", "--lag", "0", "--replicates", "2", "--out", str(tmp_path)]
        )
        == 0
    )
    assert "hold the risk to 40% in every case" in capsys.readouterr().out
    model = {"order": "growth-first", "timing": {"b": 0.5}, "priors": {"tau_a": 0.01}}
    limits = {"risk": 0.4, "limit": 0.2, "max_decrease": 0.9, "max_increase": np.inf, "last_quota": 100}
    advice = jp.advise(path, "ices", evidence=False, **model, **limits)
    assert advice.set_by == "rule"
    quotas = [journal.read_entry(entry)["quota"] for entry in tmp_path.glob("finished/advise-*.json")]
    assert len(quotas) == 4
    for first, second in quotas:
        assert first.tolist() == [advice.quota] * 2
        assert second[0] != second[1]
