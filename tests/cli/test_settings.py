"""Every output folder records its run, and `--settings` repeats it."""

import datetime
import hashlib
import json
import shutil
import tomllib
from pathlib import Path

import numpyro.distributions as dist
import pandas as pd
import pytest
import typer

import jaxpomdp as jp
from jaxpomdp.assessment.reading import check_names, read_series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.cli import options
from jaxpomdp.cli.main import run
from jaxpomdp.cli.run import recorded as recorded_command
from jaxpomdp.management.mandate import Mandate
from tests.helpers import simulated_stock

FIXTURE = Path(__file__).parent.parent / "fixtures" / "v1-settings.toml"
STOCKS = pd.concat([simulated_stock(name="a"), simulated_stock(1, name="b")])  # Several need no report, so are quick.


@pytest.fixture(autouse=True)
def beside_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    STOCKS.to_csv("stocks.csv", index=False)


def recorded(folder):
    return tomllib.loads(Path(folder, "settings.toml").read_text())


def tables(folder):
    found = {path.name: path.read_bytes() for path in Path(folder).glob("*.csv")}
    assert found
    return found


def succeeds(command):
    assert run(command.split()) == 0


def test_the_flags_have_the_librarys_defaults():
    fitting, deciding = (
        {name: option.default for name, option in group.items()}
        for group in (options.FITTING, options.DECIDING | options.FORECAST)
    )
    assert fitting == vars(FitSettings())
    assert deciding.keys() == vars(Mandate()).keys() and Mandate.of(**deciding) == Mandate()


def test_a_record_has_the_options_as_given_and_repeats_from_anywhere(monkeypatch, tmp_path):
    Path("project").mkdir()
    STOCKS.rename(columns={"catch": 'tonnes "landed"'}).to_csv("project/stocks.csv", index=False)
    given = ["--catch", 'tonnes "landed"', "--prior", "K=lognormal(1e3, 0.50)", "--seed", "3"]
    assert run(["fit", "project/stocks.csv", *given, "--out", "project/first"]) == 0
    settings = recorded("project/first")
    assert settings["file_sha256"] == hashlib.sha256(Path("project/stocks.csv").read_bytes()).hexdigest()
    assert (settings["format"], settings["command"], settings["version"]) == (1, "fit", jp.__version__)
    assert abs(settings["date"] - datetime.date.today()).days <= 1
    assert (settings["priors"], settings["seed"], settings["draws"]) == ({"K": "lognormal(1e3, 0.50)"}, 3, 500)

    shutil.move("project", "moved")
    monkeypatch.chdir("moved/first")
    succeeds(f"fit --settings settings.toml --out {tmp_path / 'second'}")
    assert tables(tmp_path / "second") == tables(".")
    succeeds("fit --settings settings.toml --out .")
    assert tables(tmp_path / "second") == tables(".")


def test_a_flag_overrides_only_what_it_names_and_a_new_table_is_noted(capsys):
    succeeds("fit stocks.csv --prior r=lognormal(0.5,1) --prior K=lognormal(900,1) --seed 3 --sigma-m 0.2 --out first")
    STOCKS.assign(catch=0.9 * STOCKS["catch"]).to_csv("new.csv", index=False)
    capsys.readouterr()
    succeeds("fit --settings first/settings.toml new.csv --prior K=lognormal(1100,1) --seed 0 --out second")
    assert "not those of the recorded run" in capsys.readouterr().err
    succeeds("fit new.csv --prior r=lognormal(0.5,1) --prior K=lognormal(1100,1) --sigma-m 0.2 --out flags")
    assert tables("second") == tables("flags") != tables("first")
    assert recorded("second") == recorded("flags")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_written_by_hand_is_as_good_as_flags(encoding):
    text = '# Süd\r\nfile = "stocks.csv"\r\nsigma-m = 0.2\r\ncatch = "catch"\r\n[priors]\r\nr = "uniform(0.1, 2)"\r\n'
    Path("mine.toml").write_bytes(text.encode(encoding))
    succeeds("fit --settings mine.toml --out by-hand")
    succeeds("fit stocks.csv --sigma-m 0.2 --prior r=uniform(0.1,2) --out flags")
    assert tables("by-hand") == tables("flags")


@pytest.mark.slow
def test_version_1_gives_the_advice_of_its_options(capsys):
    """Its last quota is of another table, and `--no-precautionary` sets its limits aside."""
    simulated_stock().rename(columns={"biomass": "index_trawl"}).to_csv("next-year.csv", index=False)
    succeeds(f"portfolio --settings {FIXTURE} next-year.csv --json")
    output = capsys.readouterr()
    assert "portfolio has no use for these" in output.err and "last_quota" in output.err
    model = {"priors": {"r": "lognormal(0.4, 0.5)"}, "timing": {"trawl": 0.75}, "evidence": False}
    advice = jp.advise("next-year.csv", risk=0.1, max_increase=float("inf"), **model)
    assert json.loads(output.out)["stocks"][0]["quota"] == advice.quota
    succeeds(f"advise --settings {FIXTURE} next-year.csv --no-precautionary --json")
    assert json.loads(capsys.readouterr().out)["quota"] == jp.advise(advice.fit, precautionary=False).quota


def given_to(command):
    """What a command with the options of `evaluate` is given."""
    app, found = typer.Typer(), {}

    @app.command()
    @recorded_command(options.DECIDING, options.FITTING, options.READING)
    def evaluate(
        run, file: options.Table, stock: options.Stock = None, compare: bool = False, interval: int | None = None
    ):
        found.update(run.given)

    app.command("other")(lambda: None)
    app(["evaluate", *command.split()], standalone_mode=False)
    return found


def test_last_years_quota_is_pointed_out_and_its_default_interval_is_not_borrowed(capsys):
    given = given_to(f"--settings {FIXTURE} stocks.csv")
    assert "Check that these still apply: last_quota = 130.0" in capsys.readouterr().err
    assert (given["last_quota"], given["interval"]) == (130, None)
    Path("mine.toml").write_text("interval = 1")
    assert given_to("--settings mine.toml stocks.csv")["interval"] == 1
    Path("mine.toml").write_text("interval = 3\nrisk = 0.2")
    given = given_to("--settings mine.toml stocks.csv --no-precautionary")
    assert (given["interval"], given["risk"]) == (3, 0.05)


def test_a_named_timing_leaves_the_other_indices_theirs():
    Path("mine.toml").write_text("timing = 0.5")
    timing = given_to("--settings mine.toml stocks.csv --timing trawl=0.75")["timing"]
    table = simulated_stock().rename(columns={"biomass": "index_trawl"}).assign(index_line=1.0)
    ((series, _),) = read_series(table).values()
    assert {index.name: index.timing[0] for index in series.with_timing(timing).indices} == {"trawl": 0.75, "line": 0.5}
    check_names(read_series(table), FitSettings(timing=timing))
    assert given_to(f"--settings {FIXTURE} stocks.csv --timing 0.25")["timing"] == 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "sweep r=0.75 K=1 sigma_g=0.1,0.2 sigma_m=0.1 --points 16 --replicates 20 --seed 2",
        "portfolio stocks.csv --sigma-m 0,0.1 --max-increase inf",
        "evaluate stocks.csv --stock a --years 3 --replicates 4 --lag 0",
        "advise stocks.csv --stock b --no-precautionary",
        "advise --growth gp-bold",
    ],
)
def test_every_command_repeats_byte_for_byte(command):
    succeeds(f"{command} --out first")
    succeeds(f"{command.split()[0]} --settings first/settings.toml --out second")
    assert tables("second") == tables("first")


def test_a_report_from_python_repeats_on_the_command_line():
    fit = jp.fit("stocks.csv", sigma_m=0.15, priors={"r": "lognormal(0.5, 1)"})
    jp.write_report(jp.advise(fit, "ices", stock="b", precautionary=False), "first")
    succeeds("advise --settings first/settings.toml --out second")
    assert tables("second") == tables("first")


@pytest.mark.parametrize(
    ("data", "priors", "message"),
    [
        (STOCKS, None, "file is first/<Python: DataFrame>, which is not there; name the table"),
        ("stocks.csv", {"r": dist.LogNormal(0.0, 0.5)}, "the prior for r is '<Python: LogNormal(loc 0.0, scale 0.5)>'"),
        ("stocks.csv", {"K": 1.1}, "the prior for K is '<Python: 1.1 times the largest biomass>'"),
    ],
)
def test_what_only_python_can_give_is_never_replaced_by_something_else(data, priors, message, capsys):
    jp.write_report(jp.advise(data, "ices", stock="a", precautionary=False, priors=priors, evidence=False), "first")
    assert len(recorded("first")["file_sha256"]) == 64
    assert run(["advise", "--settings", "first/settings.toml"]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rsik = 0.1", "unknown option in mine.toml 'rsik'; the nearest of"),
        ("seed = 1.5", "seed in mine.toml"),
        ("seed = true", "seed in mine.toml"),
        ("risk = 5", "risk is 5.0; it must be above 0"),
        ("precautionary = false\nrisk = 0.1", "risk is for precautionary advice"),
        ("growth = fox", "mine.toml is not valid TOML"),
        ("sigma_m = 0.1\nsigma-m = 0.2", "gives an option twice"),
        ("format = 2", "has format 2"),
        ('file = "absent.csv"', "file is absent.csv, which is not there"),
        ('[priors]\nr = "lognormal(1,1)"\nrisk = 0.1', "unknown parameter in priors 'risk'"),
    ],
)
def test_a_bad_file_gives_one_line_and_writes_nothing(text, message, capsys):
    Path("mine.toml").write_text(text)
    assert run(["advise", "--settings", "mine.toml"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path.name for path in Path().iterdir()} == {"mine.toml", "stocks.csv"}
