"""No command replaces a file that jaxpomdp did not write, and each says so before its work."""

import json
import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.cli.main import run
from jaxpomdp.numerics import compiling
from jaxpomdp.reporting import contents
from tests.helpers import simulated_stock
from tests.runs import released

MODEL = "discount: 0.5\nvalues: reward\nstates: 2\nactions: 1\nstart: 0\nT: 0\nidentity\nR: 0 : 0 : * 3\n"
SWEEP = "sweep r=1 K=1 sigma_g=0.1 sigma_m=0.1"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_index():
    return simulated_stock().rename(columns={"biomass": "index"})


def visible(folder="."):
    return {path.name for path in Path(folder).glob("[!.]*")}


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize(
    ("command", "users_file", "cause"),
    [
        ("advise history.csv --no-precautionary --out .", "history.csv", "history.csv, which is this run's input"),
        ("advise index.csv --out .", "report.html", "report.html, which jaxpomdp did not write"),
        (
            "advise stock.csv --no-precautionary --compare --out .",
            "models.csv",
            "models.csv, which jaxpomdp did not write",
        ),
        ("advise stock.csv", "advice/simulated/frontier.csv", "frontier.csv, which jaxpomdp did not write"),
        ("advise stock.csv --growth gp", "advice/simulated/growth.csv", "growth.csv, which jaxpomdp did not write"),
        ("advise stock.csv --rule ices --out .", "catch_forecast.csv", "catch_forecast.csv, which jaxpomdp did not"),
        ("advise stock.csv --out .", "settings.toml", "settings.toml, which jaxpomdp did not write"),
        ("advise catch.csv --index-file series.csv --out .", None, "series.csv, which is this run's input"),
        ("fit fits.csv --out .", "fits.csv", "fits.csv, which is this run's input"),
        ("fit stock.csv", "fits/report.html", "report.html, which jaxpomdp did not write"),
        ("evaluate index.csv", "evaluation/simulated/terms.csv", "terms.csv, which jaxpomdp did not write"),
        ("evaluate index.csv --out .", "finished", "finished is a file"),
        ("portfolio summary.csv --out .", "summary.csv", "summary.csv, which is this run's input"),
        ("portfolio stock.csv", "portfolio/values.csv", "values.csv, which jaxpomdp did not write"),
        (SWEEP, "sweep/sweep.png", "sweep.png, which jaxpomdp did not write"),
        ("convert model.pomdp ./model.pomdp", None, "OUT is model.pomdp, the model itself"),
        ("convert link.pomdp model.pomdp", None, "OUT is model.pomdp, the model itself"),
        ("solve model.pomdp --output link.pomdp", None, "--output is link.pomdp, the model itself"),
        ("solve model.pomdp --graph model.pomdp", None, "--graph is model.pomdp, the model itself"),
    ],
)
def test_a_users_file_is_refused_before_anything_is_computed(command, users_file, cause, capsys, monkeypatch):
    simulated_stock().to_csv("stock.csv", index=False)
    with_index().to_csv("index.csv", index=False)
    with_index()[["year", "catch"]].to_csv("catch.csv", index=False)
    Path("model.pomdp").write_text(MODEL)
    Path("link.pomdp").symlink_to("model.pomdp")
    if users_file is None:
        with_index()[["year", "index"]].to_csv("series.csv", index=False)
    else:
        Path(users_file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy("stock.csv", users_file)
    before = everything()
    monkeypatch.setattr(compiling._Compiled, "_run", lambda *_: pytest.fail("the work began"))
    assert run(command.split()) == 2
    assert cause in capsys.readouterr().err
    assert everything() == before


def test_write_report_keeps_to_the_same_rules():
    truth = jp.SurplusProduction(jp.Logistic(0.4, 1000), history=[1.0] * 3)
    runs = jp.closed_loop(truth, {"steady": jp.ConstantCatch(20)}, years=3, replicates=2)
    released.lay_out("71b940b-advise", Path("out"))
    Path("out/summary.csv").write_text("mine")
    with pytest.raises(jp.InputError, match=r"summary\.csv, which jaxpomdp did not write"):
        jp.write_report(runs, "out")
    Path("out/summary.csv").rename("out/mine.csv")
    assert jp.write_report(runs, "out") == Path("out/report.html")
    assert visible("out") == {*contents.CLOSED_LOOP, "mine.csv", "settings.toml"}
    settings = tomllib.loads(Path("out/settings.toml").read_text())
    assert [settings[name] for name in ("procedures", "years", "replicates", "lag")] == [["steady"], 3, 2, 1]


@pytest.mark.slow
def test_each_run_leaves_its_own_files_beside_the_users(capsys):
    """The input has the name of a table that only another kind of advice writes."""
    with_index().to_csv("history.csv", index=False)
    pd.concat([simulated_stock(name="a"), simulated_stock(name="b")]).to_csv("growth.csv", index=False)
    users = everything()
    expected = {
        "advise history.csv --rule rb": contents.of_advice("assessed", ["working"]),
        "advise history.csv --no-precautionary": contents.of_advice("assessed", ["working", "catch_forecast"]),
        "fit history.csv --peels 0": (*contents.FITS, *contents.ASSESSMENT),
        "fit growth.csv": contents.FITS,
    }
    for command, names in expected.items():
        assert run([*command.split(), "--out", "."]) == 0
        assert visible() == {*names, "settings.toml", "history.csv", "growth.csv"}
        assert users.items() <= everything().items()


def test_the_progress_of_an_mdp_with_a_start_is_about_that_start(capsys):
    """From state 0 the value is 3/(1 − 0.5). The mean over both states is 3."""
    Path("started-mdp.pomdp").write_text(MODEL)
    assert run(["solve", "started-mdp.pomdp", "--json"]) == 0
    output = capsys.readouterr()
    shown = [line.split() for line in output.err.splitlines() if "value" in line]
    assert shown
    for words in shown:
        assert [float(words[3]), float(words[5])] == pytest.approx([6, 6], abs=1e-5)
    assert json.loads(output.out)["lower"] == pytest.approx(6)
