"""Precautionary advice from a table to its report."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.assessment.api import fit_stock
from jaxpomdp.assessment.reading import read_series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.cli.main import run
from jaxpomdp.management.decision import decide
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.reporting import contents
from tests.helpers import simulated_stock
from tests.reporting.pages import outside_references, redone

DEMO = Path(__file__).parents[2] / "docs" / "simulated-index.csv"
TABLE = pd.read_csv(DEMO)


@pytest.fixture(scope="module")
def advice():
    return jp.advise(TABLE, evidence=False)


def test_an_index_gets_precautionary_advice_with_bounds(advice, tmp_path):
    assert (advice.status, advice.year, advice.options["survey_lag"]) == ("precautionary", 2025, 1)
    assert advice.last_quota == TABLE["catch"].iloc[-1]
    assert 0 < advice.quota / advice.last_quota <= 1.2
    assert advice.unfished_risk <= advice.risk <= min(advice.unfished_risk + 0.05, advice.worst_risk)
    assert 0 < advice.lower < advice.upper
    # One is proven on 16 draws and a grid, and the other simulated on all the draws.
    assert advice.lower == pytest.approx(advice.value, rel=0.1)
    assert advice.value_range[0] < advice.value < advice.value_range[1]
    with pytest.raises(jp.InputError, match="evidence=False"):
        jp.write_report(advice, tmp_path)


def test_the_figures_that_the_rule_reads_are_those_of_the_table_and_the_draws(advice):
    figures = advice.tables["working"].set_index("symbol")["value"]
    since, index = TABLE.loc[TABLE["index"].first_valid_index() :], TABLE["index"].dropna().to_numpy()
    swing = np.abs(np.log(index[2:-1] / index[:-3])).clip(0, 1.5).mean()
    expected = [*since[["catch", "index"]][:30].mean(), index[-5:].mean(), index[-1], swing]
    assert figures[list("CJRIV")].tolist() == pytest.approx(expected)
    history = advice.fit._posterior.history
    draws = history.b_ratio[:, -1], history.reference.msy, history.reference.u_msy
    assert figures[list("BMU")].tolist() == pytest.approx([np.exp(np.log(one).mean()) for one in draws], rel=0.06)
    assert figures["L"] == pytest.approx(np.quantile(draws[0], 0.05), rel=0.2)


def test_the_quota_is_steady_across_seeds_and_rises_smoothly_with_the_last_index():
    def quota(factor=1.0, seed=0):
        table = TABLE.assign(index=TABLE["index"] * np.where(TABLE.index == TABLE.index[-1], factor, 1))
        return decide(jp.fit(table, seed=seed)._posterior, Mandate()).quota

    by_seed, by_index = [quota(seed=seed) for seed in range(3)], [quota(factor) for factor in (0.8, 0.9, 1.1)]
    assert np.ptp(by_seed) < 0.03 * np.mean(by_seed)
    steps = np.diff([*by_index[:2], by_seed[0], by_index[2]]) / TABLE["catch"].iloc[-1]
    assert ((steps > 0) & (steps < 0.2)).all()


@pytest.mark.slow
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
    risks = (
        pd.DataFrame(result["closed_loop"]).pivot(index="case", columns="procedure", values="prob1").drop("as fitted")
    )
    for case, added in (risks["rule"] - risks["no fishing"]).items():
        assert (f"{case} (" in " ".join(result["warnings"])) == (added > 0.05)

    assert {path.name for path in tmp_path.glob("[!.]*")} == {
        *contents.of_advice("futures"),
        "working.csv",
        "settings.toml",
        "cod.csv",
    }
    page = (tmp_path / "report.html").read_text()
    assert "<i>" not in page and outside_references(page) == []
    assert redone(page)["A"] == pytest.approx(advice.quota, rel=3e-3)
    sheet = [
        "Quota for 2025",
        "Stock development",
        "Catch scenarios",
        "Kobe matrix",
        "Basis of the advice",
        "History of",
    ]
    headings = [*sheet, "Technical evidence", "Policies followed", "frontier", "Diagnostics", "Tests of robustness"]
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
    assert (second["solver"], third["status"]) == ("rebuilding", "too short")
    assert second["quota"] < 0.1 * second["last_quota"]
    assert second["lower"] <= second["upper"] and "rebuilding advice" in second["notes"]
    assert "adds at most 5% to the risk" in (tmp_path / "report.html").read_text()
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
    assert second[0] == pytest.approx(afresh.quota, rel=0.03)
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
def test_the_quick_procedure_gives_about_the_quota_of_advise(advice):
    catch, index = (TABLE[column].to_numpy()[None] for column in ("catch", "index"))
    rule = jp.PrecautionaryRule()
    quota, memory = rule(catch, index, None)
    assert quota[0] == pytest.approx(advice.quota, rel=0.2)
    assert not rule.unconverged(memory).any()
    bolder = jp.PrecautionaryRule({"share": 2 * rule.constants["share"]})
    wanted = jp.advise(advice.fit, bolder, evidence=False).wanted
    assert wanted == pytest.approx(advice.wanted * 2 ** rule.constants["gain"])
