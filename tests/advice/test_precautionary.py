"""Precautionary advice from a table to its report."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from experiments import precautionary
from jaxpomdp.assessment.api import fit_stock
from jaxpomdp.assessment.reading import read_series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.cli.main import run
from jaxpomdp.reporting import contents
from tests.helpers import simulated_stock
from tests.reporting.pages import outside_references

DEMO = Path(__file__).parents[2] / "docs" / "simulated-index.csv"
TABLE = pd.read_csv(DEMO)


@pytest.fixture(scope="module")
def advice():
    return jp.advise(TABLE, evidence=False)


def test_an_index_gets_precautionary_advice_with_bounds(advice, tmp_path):
    assert (advice.status, advice.year, advice.options["survey_lag"]) == ("precautionary", 2025, 1)
    assert advice.last_quota == TABLE["catch"].iloc[-1]
    is_low = np.quantile(advice.fit._posterior.history.b_ratio[:, -1], 0.05) < 0.6  # Then cuts are not limited.
    assert (0 if is_low else 0.7) < advice.quota / advice.last_quota <= 1.2
    assert advice.unfished_risk <= advice.risk <= 0.05
    assert 0 < advice.lower < advice.upper
    # One is proven on 16 draws and a grid, and the other simulated on all the draws.
    assert advice.lower == pytest.approx(advice.value, rel=0.1)
    assert advice.value_range[0] < advice.value < advice.value_range[1]
    with pytest.raises(jp.InputError, match="evidence=False"):
        jp.write_report(advice, tmp_path)


def test_the_command_leads_with_the_decision_and_can_be_repeated_byte_for_byte(advice, tmp_path, capsys):
    TABLE.assign(stock="=<i>cod").to_csv(tmp_path / "cod.csv", index=False)
    assert run(["advise", str(tmp_path / "cod.csv"), "--out", str(tmp_path), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert [result[name] for name in ("quota", "lower", "upper")] == [advice.quota, advice.lower, advice.upper]
    options = pd.DataFrame(result["catch_options"]).set_index("option")
    assert options.index.tolist() == ["no fishing", "last catch", "rule", "POMDP", "unconstrained"]
    assert options.loc["rule", ["quota", "risk"]].tolist() == [advice.quota, advice.risk]
    assert options.sort_values("quota")["next_biomass"].is_monotonic_decreasing
    frontier = pd.DataFrame(result["frontier"]).query("feasible").set_index("limit")
    assert (frontier["lower"] <= frontier["upper"]).all()
    assert advice.lower < frontier["lower"][0.05] < advice.upper
    assert 0 <= result["cost_of_limits"][0] < result["cost_of_limits"][1] < 0.5
    loop = pd.DataFrame(result["closed_loop"]).query("case == 'as fitted'").set_index("procedure")
    assert loop["prob1"]["rule"] == pytest.approx(options["prob1"]["rule"], abs=0.02)

    assert {path.name for path in tmp_path.glob("[!.]*")} == {
        *contents.of_advice("futures"),
        "settings.toml",
        "cod.csv",
    }
    page = (tmp_path / "report.html").read_text()
    assert "<i>" not in page and outside_references(page) == []
    headings = ["Quota for 2025", "The limits on risk", "Catch options", "frontier", "Diagnostics", "In closed loop"]
    assert sorted(headings, key=page.index) == headings

    assert run(["advise", "--settings", str(tmp_path / "settings.toml"), "--out", str(tmp_path / "again")]) == 0
    for table in contents.of_advice("futures")[:-1]:
        assert (tmp_path / "again" / table).read_bytes() == (tmp_path / table).read_bytes()


@pytest.mark.slow
def test_a_portfolio_gives_the_same_advice_and_files_it_under_its_limits(advice, tmp_path, capsys):
    ruined = simulated_stock(r=0.15, hardest=0.5, name="ruined")[:22]
    pd.concat([TABLE, ruined, TABLE[4:7].assign(stock="short")]).to_csv(tmp_path / "stocks.csv", index=False)

    def portfolio(*options):
        assert run(["portfolio", str(tmp_path / "stocks.csv"), "--out", str(tmp_path), "--json", *options]) == 0
        return json.loads(capsys.readouterr().out)

    first, second, third = portfolio()["stocks"]
    assert (first["quota"], first["lower"], first["risk"]) == (advice.quota, advice.lower, advice.risk)
    assert (second["solver"], second["quota"], third["status"]) == ("rebuilding", 0, "too short")
    assert second["lower"] <= second["upper"] and "even unfished" in second["notes"]
    assert "rebuilding 1" in (tmp_path / "report.html").read_text()
    assert portfolio("--risk", "0.05")["reused"] == 3
    assert portfolio("--max-increase", "0.1")["reused"] == 0


@pytest.mark.slow
def test_the_procedure_begins_as_advise_does_and_then_follows_its_own_quota():
    catch, index = (TABLE[column].to_numpy()[None] for column in ("catch", "index"))
    procedure = jp.AdviceProcedure(precautionary=True)
    first, memory = procedure(catch[:, :-1], index[:, :-1], None)
    assert first[0] == jp.advise(TABLE[:-1], evidence=False).quota
    second, memory = procedure(catch, index, memory)
    afresh = jp.advise(TABLE, last_quota=float(first[0]), evidence=False)
    assert second[0] == pytest.approx(afresh.quota, rel=0.1)  # Within a rung.
    assert not procedure.unconverged(memory).any()


@pytest.mark.slow
def test_an_updated_fit_has_the_posterior_of_a_fresh_one(advice):
    ((series, _),) = read_series(TABLE).values()
    earlier = fit_stock(series.in_years(slice(-4)), FitSettings())
    updated, fresh = fit_stock(series, FitSettings(), earlier), advice.fit._posterior
    pairs = [(updated.draws[name], fresh.draws[name]) for name in fresh.draws]
    for ours, theirs in [*pairs, (updated.present.biomass, fresh.present.biomass)]:
        ranks = [(theirs < value).mean() for value in np.quantile(ours, [0.05, 0.5, 0.95])]
        np.testing.assert_allclose(ranks, [0.05, 0.5, 0.95], atol=0.08)


@pytest.mark.slow
def test_the_study_pairs_each_replicate_with_that_of_the_advice(data, tmp_path):
    sizes = ["--stocks", "pol", "--replicates", "2", "--years", "2"]
    precautionary.main(["--data", str(data), "--out", str(tmp_path), *sizes])
    catch = pd.read_csv(tmp_path / "replicates.csv").groupby("procedure")["mean_catch_over_msy"].mean()
    extra_catch = pd.read_csv(tmp_path / "overview.csv").set_index("procedure")["mean_catch_over_msy_less_advice"]
    assert catch["percentile rule"] != pytest.approx(catch["advice"], rel=0.01)
    assert extra_catch.tolist() == pytest.approx([0, catch["percentile rule"] - catch["advice"]])
