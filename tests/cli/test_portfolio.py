import errno
import json
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.advice import portfolio
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.cli.main import run
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.numerics import checks, digests, memory
from jaxpomdp.reporting import contents
from jaxpomdp.runs import journal
from tests.helpers import outputs_of_two, simulated_stock, start_python

# With no limits, each stock's POMDP is solved and projected. tests/advice/test_precautionary.py has the default.
PORTFOLIO = ["portfolio", "--no-precautionary"]


@pytest.fixture(scope="module")
def stocks(tmp_path_factory):
    tables = [simulated_stock(seed, name=name) for seed, name in enumerate(["a", "=b", "<c>", "d"])]
    tables += [simulated_stock(years=2, name="short"), simulated_stock(name="bad").assign(catch=-1.0)]
    path = tmp_path_factory.mktemp("data") / "stocks.csv"
    pd.concat(tables).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def finished(stocks, tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    assert run([*PORTFOLIO, str(stocks), "--out", str(out)]) == 0
    return out


def summary(folder):
    return pd.read_csv(folder / "summary.csv")


def start(*arguments):
    return start_python("-m", "jaxpomdp", *arguments)


def kill_after_first_result(process, out):
    deadline = time.monotonic() + 300
    while not list(out.glob("finished/*.json")) and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.005)
    process.kill()
    process.communicate()


def in_two_processes(*arguments):
    outputs = outputs_of_two(
        lambda address, i: start(
            *arguments, "--json", "--coordinator", address, "--num-processes", 2, "--process-id", i
        )
    )
    assert outputs[1][0] == ""
    return json.loads(outputs[0][0])


def test_every_stock_is_accounted_for(finished, stocks):
    table = summary(finished)
    assert table["stock"].tolist() == ["a", "'=b", "<c>", "d", "short", "bad"]
    assert table["status"].tolist() == ["ok"] * 4 + ["too short", "failed"]
    assert table.iloc[:4].notna().all(axis=None)
    assert "catch is '-1.0'" in table["notes"].iloc[-1]
    assert (table.iloc[:4].filter(like="value_").max(axis=1) <= table["upper"].iloc[:4]).all()
    page = (finished / "report.html").read_text()
    assert "&lt;c&gt;" in page
    assert "<c>" not in page
    alone = jp.advise(stocks, stock="a", precautionary=False, evidence=False)
    np.testing.assert_allclose(
        table.loc[0, ["quota", "lower", "upper"]].astype(float), [alone.quota, alone.lower, alone.upper]
    )


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_results(finished, stocks, tmp_path, capsys):
    kill_after_first_result(start(*PORTFOLIO, stocks, "--out", tmp_path), tmp_path)
    assert not (tmp_path / "summary.csv").exists()
    assert run([*PORTFOLIO, str(stocks), "--out", str(tmp_path), "--json"]) == 0
    assert 0 < json.loads(capsys.readouterr().out)["reused"] < 5
    pd.testing.assert_frame_equal(summary(tmp_path), summary(finished))


@pytest.mark.slow
def test_a_full_disk_and_a_damaged_result_lose_nothing(finished, stocks, tmp_path, capsys, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    shutil.copytree(finished / "finished", tmp_path / "finished")
    next(tmp_path.glob("finished/a-*")).write_text('{"version": 1, "res')
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert run([*PORTFOLIO, str(stocks), "--out", str(tmp_path)]) == 2
    assert "No space left" in capsys.readouterr().err
    assert run([*PORTFOLIO, str(stocks), "--out", str(tmp_path)]) == 0
    pd.testing.assert_frame_equal(summary(tmp_path), summary(finished))


@pytest.mark.slow
def test_changed_data_or_options_are_never_mixed_with_old_results(finished, stocks, tmp_path, capsys):
    shutil.copytree(finished, tmp_path / "out")
    table = pd.read_csv(stocks).query("stock in ['a', 'd']")
    table.loc[39, "biomass"] *= 1.3
    table.to_csv(tmp_path / "changed.csv", index=False)
    command = [*PORTFOLIO, str(tmp_path / "changed.csv"), "--out", str(tmp_path / "out"), "--json"]
    run(command)
    result = json.loads(capsys.readouterr().out)
    assert (result["reused"], result["set_aside"]) == (1, 4)
    assert result["stocks"][0]["quota"] > summary(finished)["quota"][0]
    run([*command, "--discount", "0.9"])
    assert json.loads(capsys.readouterr().out)["reused"] == 0


def one_stock(stocks, folder, capsys):
    """What the command says of the stock "a" alone."""
    pd.read_csv(stocks).query("stock == 'a'").to_csv(folder / "a.csv", index=False)
    assert run([*PORTFOLIO, str(folder / "a.csv"), "--out", str(folder), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_results_of_other_code_stay_on_disk_and_are_not_used(finished, stocks, tmp_path, capsys, monkeypatch):
    """The other code has the same version number, and gives a quota of 6,900."""
    with monkeypatch.context() as other_code:
        other_code.setattr(digests, "of_code", lambda: "another commit")
        other_code.setattr(portfolio, "_compute_record", lambda *_: {"status": "ok", "quota": 6900, "warnings": []})
        other_code.setattr("jaxpomdp.reporting.portfolio.render_page", lambda *_, **__: "")
        assert [one_stock(stocks, tmp_path, capsys)["reused"] for _ in range(2)] == [0, 1]
    (old,) = tmp_path.glob("finished/*.json")
    result = one_stock(stocks, tmp_path, capsys)
    assert (result["reused"], result["set_aside"]) == (0, 1)
    assert result["stocks"][0]["quota"] == pytest.approx(summary(finished)["quota"][0])
    assert journal.read_entry(old)["quota"] == 6900
    assert {path.name for path in tmp_path.glob("[!.]*")} == {*contents.PORTFOLIO, "finished", "a.csv", "settings.toml"}


def test_a_refusal_for_lack_of_memory_is_not_filed(finished, stocks, tmp_path, capsys, monkeypatch):
    with monkeypatch.context() as small_machine:
        small_machine.setattr(checks, "_ALWAYS_FITS", 0)
        small_machine.setattr(memory, "limit", lambda: 1e5)
        (refused,) = one_stock(stocks, tmp_path, capsys)["stocks"]
    assert (refused["status"], "GB of memory" in refused["notes"]) == ("failed", True)
    assert one_stock(stocks, tmp_path, capsys)["stocks"][0]["quota"] == pytest.approx(summary(finished)["quota"][0])


def test_a_version_1_result_still_opens():
    record = journal.read_entry(Path(__file__).parent.parent / "fixtures" / "v1-portfolio-entry.json")
    record |= {"stock": "a", "sigma_m": 0.1}
    result = portfolio.Portfolio([record], [], FitSettings(), Mandate(precautionary=False))
    assert result.summary.notna().all(axis=None)
    assert (len(result.rebuilt), result.values["relative_value"][0]) == (4 * 51, 1)


@pytest.mark.slow
def test_two_processes_share_a_portfolio(finished, stocks, tmp_path):
    assert len(in_two_processes(*PORTFOLIO, stocks, "--out", tmp_path)["stocks"]) == 6
    pd.testing.assert_frame_equal(summary(tmp_path), summary(finished))


@pytest.mark.slow
def test_a_killed_sweep_resumes_in_two_processes_to_the_same_table(tmp_path, capsys):
    survey_errors = ",".join(map(str, np.linspace(0, 0.2, 24)))
    command = ["sweep", "r=0.75", "K=1", "sigma_g=0.1,0.2", f"sigma_m={survey_errors}", "--points", "16", "--out"]
    kill_after_first_result(start(*command, tmp_path / "killed"), tmp_path / "killed")
    filed = len(list(tmp_path.glob("killed/finished/*.json")))
    assert 0 < in_two_processes(*command, tmp_path / "killed")["reused"] == filed < 48
    assert run([*command, str(tmp_path / "whole"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["reused"] == 0
    assert (tmp_path / "killed" / "sweep.csv").read_text() == (tmp_path / "whole" / "sweep.csv").read_text()


def test_fit_reports_every_stock(stocks, tmp_path, capsys):
    assert run(["fit", str(stocks), "--out", str(tmp_path)]) == 0
    assert "too short" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "fits.csv")["status"].value_counts().to_dict() == {"converged": 12, "failed": 2}
    assert {path.name for path in tmp_path.glob("[!.]*")} == {*contents.FITS, "settings.toml"}
