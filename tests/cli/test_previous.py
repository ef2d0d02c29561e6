"""`--previous`: last year's settings and quota, the history of advice, and why the advice changed."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.cli.main import run
from jaxpomdp.management.decision import decide
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.reporting import contents, report
from tests.helpers import simulated_stock

FIXTURE = Path(__file__).parent.parent / "fixtures" / "v1-advice"
# Too short to fit, so quick. By chr, H is the mean of catch over index in the first two years.
OLD = pd.DataFrame({"year": [2020, 2021], "catch": [100, 120], "index": [10, 15], "mean_length": [44, 41]})
NEW = pd.concat([OLD, pd.DataFrame({"year": [2022], "catch": [90], "index": [16], "mean_length": [45]})])
CHR = "--rule chr --reference-length 40 --multiplier 0.8"


@pytest.fixture(autouse=True)
def after_a_first_year(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "data_uri", lambda figure: "")  # Drawing is most of the time.
    OLD.to_csv("cod.csv", index=False)
    assert advised(f"cod.csv {CHR} --last-quota 100 --for-year 2023 --catches 5", capsys)["quota"] == 15 * 9 * 0.8
    NEW.to_csv("cod.csv", index=False)


def advised(options, capsys):
    assert run(["advise", *options.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def changes(result):
    return {row["cause"]: row["change"] for row in result["changes"][1:]}


def test_a_table_that_is_updated_in_place_goes_on_from_last_year(capsys):
    before = Path("advice/cod/report.html").read_bytes()
    result = advised("--previous advice/cod", capsys)
    assert (result["year"], result["last_quota"], result["rule"]) == (2024, 108, "chr")
    assert result["quota"] == pytest.approx(16 * 9 * 0.8)  # The new year does not move the rate.
    assert changes(result) == pytest.approx({"revised data": 0, "new data": 7.2, "changed settings": 0})
    assert result["report"] == "advice/cod-2024/report.html" and Path("advice/cod/report.html").read_bytes() == before

    again = advised("--settings advice/cod-2024/settings.toml --out again", capsys)
    assert again | {"report": result["report"]} == result
    pd.concat([NEW, NEW[-1:].assign(year=2023, index=np.nan)]).to_csv("cod.csv", index=False)
    history = pd.DataFrame(advised("--previous advice/cod-2024", capsys)["advice_history"]).set_index("year")
    assert history["advice"].dropna().to_dict() == pytest.approx({2023: 108, 2024: 115.2, 2025: 115.2})
    assert history["catch"][2023] == 90


def test_each_cause_has_its_own_change_from_the_command_and_from_python(capsys):
    NEW.assign(catch=[100, 135, 90]).to_csv("new.csv", index=False)
    result = advised("new.csv --previous advice/cod --multiplier 0.7", capsys)
    expected = {"revised data": 15 * 0.5 * 0.8, "new data": 1 * 9.5 * 0.8, "changed settings": -16 * 9.5 * 0.1}
    assert changes(result) == pytest.approx(expected)
    details = [row["detail"] for row in result["changes"]]
    assert (details[1], details[3]) == ("catch in 2021", "multiplier from 0.8 to 0.7")
    assert "largest change since comes from changed settings" in Path(result["report"]).read_text()
    advice = jp.advise("new.csv", previous="advice/cod", multiplier=0.7)
    assert advice.to_dict()["changes"] == result["changes"]
    with pytest.raises(jp.InputError, match="would replace the previous advice"):
        jp.write_report(advice, "advice/cod")


def test_another_rule_takes_its_own_multiplier_and_a_record_its_new_year(capsys):
    for given in ("", "--settings advice/cod/settings.toml"):
        result = advised(f"--previous advice/cod {given} --rule rb --out rb", capsys)
        assert (result["year"], result["wanted"]) == (2024, pytest.approx(108 * 1.55 * 0.5))
    assert jp.advise("cod.csv", "rb", previous="advice/cod").wanted == result["wanted"]


def test_advice_for_the_same_year_again_does_not_compound(capsys):
    OLD.to_csv("cod.csv", index=False)
    result = advised("--previous advice/cod --max-increase 0.05", capsys)
    assert (result["year"], result["last_quota"], result["quota"]) == (2023, 100, 105)
    assert changes(result) == {"revised data": 0, "new data": 0, "changed settings": -3}


def test_steps_that_last_years_rule_cannot_take_are_told_together(capsys):
    NEW.drop(columns="mean_length").to_csv("cod.csv", index=False)
    _, together = advised("--previous advice/cod --rule rb", capsys)["changes"]
    assert together["cause"] == "revised data + new data + changed settings"
    assert "cannot be told apart, since the chr rule needs one column mean_length" in together["detail"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("cod.csv --previous advice", "has no settings.toml from advise"),
        ("--previous advice/cod --out advice/cod", "would replace the previous advice"),
        ("kilotonnes.csv --previous advice/cod", "past catches are unlike"),
        ("earlier.csv --previous advice/cod", "is for 2023, which is after 2022"),
        ("cod.csv --previous damaged", "advice-record.json cannot be read"),
        ("cod.csv --previous newer", "version 2, so upgrade"),
    ],
)
def test_what_cannot_be_last_year_is_refused(options, cause, capsys):
    NEW.assign(catch=NEW["catch"] / 1000).to_csv("kilotonnes.csv", index=False)
    OLD[:1].to_csv("earlier.csv", index=False)
    for name, text in {"damaged": '{"version": 1', "newer": '{"version": 2}'}.items():
        Path(shutil.copytree("advice/cod", name), contents.FOR_NEXT_YEAR).write_text(text)
    assert run(["advise", *options.split()]) == 2
    assert cause in capsys.readouterr().err


def test_version_1_is_continued_and_a_fitted_rules_steps_are_real_runs(capsys):
    """It is of the simulated stock's first 12 years, to 3 decimals, by `--rule ices --no-precautionary`."""
    table = simulated_stock()[:13].round(3)
    table.loc[11, "biomass"] *= 0.8
    table.to_csv("next.csv", index=False)
    result = advised(f"next.csv --previous {FIXTURE} --sigma-m 0.2 --out next", capsys)

    def quota(rows, year, **options):
        return decide(jp.fit(table[:rows], **options)._posterior, Mandate("ices", False, for_year=year)).quota

    steps = {row["cause"]: row["quota"] for row in result["changes"] if row["cause"] != "version"}
    expected = [112.298, quota(12, 1993), quota(13, 1994), quota(13, 1994, sigma_m=0.2)]
    assert list(steps.values()) == pytest.approx(expected, rel=1e-4)
    names = contents.of_advice("assessed", ["working", "catch_forecast"], previous=True)
    assert {path.name for path in Path("next").glob("[!.]*")} == {*names, "settings.toml"}
    assert pd.read_csv("next/previous_assessment.csv")["year"].max() == 1991
