import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.cli.main import run
from tests.helpers import simulated_stock
from tests.reporting.pages import outside_references

R, K, Q = 0.5, 1000.0, 0.02
U_MSY = 1 - (1 + R) ** -0.5  # Beverton-Holt's.
B_MSY = K * ((1 + R) - (1 + R) ** 0.5) / R


def indexed_stock(seed=0, timing=0.0, error=0.08, sigma_g=0.04):
    """A simulated stock that is fished down and recovers. Its true biomass is in the column `truth`."""
    rng = np.random.default_rng(seed)
    rate = U_MSY * np.interp(np.arange(40), [0, 18, 24, 39], [0.2, 2.4, 0.3, 0.6]) * rng.lognormal(0, 0.25, 40)
    stock, rows = 0.9 * K, []
    for year, u in enumerate(rate, start=1985):
        grown = (1 + R) * stock * (1 - u) / (1 + R * stock * (1 - u) / K)
        index = Q * stock ** (1 - timing) * grown**timing * rng.lognormal(0, error)
        rows.append({"year": year, "catch": u * stock, "index": index, "truth": stock})
        stock = grown * rng.lognormal(0, sigma_g)
    return pd.DataFrame(rows)


TABLE = indexed_stock()
TABLE.loc[[0, 1, 2, 3, 20], "index"] = np.nan


@pytest.fixture(scope="module")
def fit():
    return jp.fit(TABLE)


@pytest.fixture(scope="module")
def advice():
    return jp.advise(TABLE.rename(columns={"index": "index_<b>$x$"}).assign(stock="=<i>cod"), precautionary=False)


def test_a_fit_recovers_the_truth(fit):
    assert fit.converged
    assert fit.to_frame()["ess"].min() > 1000
    for name, truth in {"r": R, "K": K, "q": Q, "depletion": 0.9, "tau": 0.08, "sigma_g": 0.04}.items():
        low, high = np.quantile(fit.draws[name], [0.005, 0.995])
        assert low < truth < high
    points = fit.reference_points()
    assert list(points) == ["stock", "quantity", "q05", "median", "q95"]
    last = TABLE.iloc[-1]
    truths = [U_MSY * B_MSY, B_MSY, U_MSY, last["truth"] / B_MSY, last["catch"] / last["truth"] / U_MSY]
    assert points["quantity"].tolist() == ["msy", "b_msy", "u_msy", "b_ratio", "u_ratio"]
    np.testing.assert_allclose(points["median"], truths, rtol=0.2)
    biomass = fit.trajectories().query("quantity == 'biomass'")
    assert biomass["year"].tolist() == list(range(1985, 2026))
    np.testing.assert_allclose(biomass["median"][:-1], TABLE["truth"], rtol=0.3)


def test_reference_points_follow_from_each_draw(fit):
    r, capacity, power = (fit.draws[name].reshape(-1, 1) for name in ("r", "K", "density_power"))
    left = np.linspace(1e-4, 1, 4000)
    grown = (1 + r) * left / (1 + r * left**power)
    best = (grown - left).argmax(1)[:, None]
    msy, b_msy = (capacity * np.take_along_axis(values, best, 1) for values in (grown - left, grown))
    points = fit.reference_points().set_index("quantity")[["q05", "median", "q95"]]
    np.testing.assert_allclose(points.loc["msy"], np.quantile(msy, [0.05, 0.5, 0.95]), rtol=1e-5)
    np.testing.assert_allclose(points.loc["u_msy"], np.quantile(msy / b_msy, [0.05, 0.5, 0.95]), rtol=1e-3)


def test_neither_units_nor_names_nor_other_stocks_change_the_draws(fit):
    other = TABLE.assign(catch=TABLE["catch"] * 2204.6, index=TABLE["index"] * 3e-7).rename(
        columns={"index": "index_a"}
    )
    with pytest.warns(UserWarning, match="Left out, since they could not be fitted: short"):
        several = jp.fit(pd.concat([other.assign(stock="pounds"), other[4:7].assign(stock="short")]))
        assert set(several.reference_points()["stock"]) == {"pounds"}
    draws = several["pounds"].draws
    np.testing.assert_allclose(draws["r"], fit.draws["r"], rtol=1e-6)
    np.testing.assert_allclose(draws["K"], fit.draws["K"] * 2204.6, rtol=1e-6)
    np.testing.assert_allclose(draws["q_a"], fit.draws["q"] * 3e-7 / 2204.6, rtol=1e-6)


@pytest.mark.slow
def test_the_right_timing_fits_best():
    table = indexed_stock(1, timing=0.9, error=0.01, sigma_g=0.01)
    cases = ((table, 0.9), (table.assign(timing=0.9), None), (table, None))
    timed, by_column, untimed = (jp.fit(rows, timing=timing, plain=True) for rows, timing in cases)
    np.testing.assert_array_equal(timed.draws["r"], by_column.draws["r"])
    assert np.median(timed.draws["sigma_g"]) < 0.6 * np.median(untimed.draws["sigma_g"])


def test_a_flat_index_is_said_not_to_inform_the_scale():
    rng = np.random.default_rng(0)
    flat = pd.DataFrame({"year": range(30), "catch": rng.uniform(5, 15, 30), "index": rng.lognormal(0, 0.15, 30)})
    with pytest.warns(UserWarning, match="do not inform the stock's scale"):
        jp.fit(flat.assign(year=flat["year"] + 1990))


@pytest.mark.slow
def test_a_survey_sets_the_scale_and_a_drifting_index_fails_its_checks():
    drifting = indexed_stock(2)["index"].to_numpy() / indexed_stock(2)["truth"] * TABLE["truth"] * 1.03 ** np.arange(40)
    table = TABLE.assign(index_drifting=drifting, biomass=TABLE["truth"].where(TABLE["year"] % 4 == 0), cv=0.05)
    fit = jp.fit(table, priors={"tau": "lognormal(0.1, 0.5)", "K": "lognormal(3000, 1)"})
    assert np.median(fit.draws["q"]) == pytest.approx(Q, rel=0.07)
    results = fit.diagnose(peels=0).set_index(["check", "subject"])["result"]
    assert results["scale", ""] == results["runs test", "index"] == "pass"
    assert results["runs test", "index_drifting"] == results["one-step-ahead residuals", "index_drifting"] == "fail"
    stocks = np.linspace(0, 2000, 101)
    assert np.asarray(jp.harvest_mdp(fit, stocks).transition[0, 20]) @ stocks == pytest.approx(500, rel=0.05)


def test_an_index_alone_is_not_averaged_into_a_harvest_problem(fit):
    with pytest.raises(jp.InputError, match="unknown scale"):
        jp.harvest_mdp(fit, np.linspace(0, 2000, 21))


def test_one_step_residuals_of_the_true_model_are_standard_normal(advice):
    residuals = advice.tables["series"]["one_step"].dropna()
    assert len(residuals) == TABLE["index"].count() - 1
    assert abs(residuals.mean()) < 0.4
    assert residuals.std() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("depleted", [False, True])
def test_the_quota_is_the_hockey_sticks_35th_percentile(advice, depleted):
    if depleted:  # The last catch is still to be set, so the quota is for that year.
        advice = jp.advise(TABLE[:20].assign(catch=TABLE["catch"][:19]), precautionary=False)
    posterior = advice.fit.to_arviz().posterior
    stock = posterior["biomass"].sel(year=advice.year)
    b_ratio = float((stock / posterior["b_msy"]).median())
    assert b_ratio > 0.3 and (b_ratio < 0.5) == depleted
    catch = float(posterior["u_msy"].median()) * min(1, b_ratio / 0.5) * stock
    assert advice.year == (2004 if depleted else 2025)
    assert advice.quota == pytest.approx(float(catch.quantile(0.35)))
    assert (advice.status, advice.lower) == ("ICES hockey stick", None)
    assert "No limit on risk or on change binds it" in advice.warnings[0]
    json.dumps(advice.to_dict(), allow_nan=False)


def test_the_report_has_every_check_and_keeps_names_as_text(advice, tmp_path):
    page = jp.write_report(advice, tmp_path).read_text()
    assert "<i>" not in page and "<b>" not in page and "&lt;b&gt;$x$" in page
    assert outside_references(page) == []
    assert page.count("<figure>") == 11
    checks = pd.read_csv(tmp_path / "diagnostics.csv")
    assert set(checks["check"]) == {
        "convergence",
        "scale",
        "runs test",
        "one-step-ahead residuals",
        "Mohn's rho",
        "hindcast MASE",
    }
    assert checks.query("check == 'Mohn\\'s rho'")["value"].abs().max() < 0.1
    assert pd.read_csv(tmp_path / "retrospective.csv")["last_year"].unique().tolist() == [2023, 2022, 2021, 2020, 2019]
    assert pd.read_csv(tmp_path / "reference_points.csv")["stock"][0] == "'=<i>cod"


@pytest.mark.slow
def test_the_fit_command_takes_priors_in_the_datas_units(tmp_path, capsys):
    table = Path(__file__).parents[1] / "formats" / "stocks" / "published" / "cpue_index.csv"
    arguments = ["--prior", "depletion=lognormal(1,0.05)", "--timing", "0", "--peels", "1", "--out", str(tmp_path)]
    assert run(["fit", str(table), "--prior", "K=lognormal(10000,0.5)", *arguments, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    (q,) = (row for row in result["fits"] if row["parameter"] == "q")
    assert q["q05"] < 0.2 < q["q95"]  # The file's true catchability.
    assert Path(result["report"]).exists() and len(result["reference_points"]) == 5


@pytest.mark.slow
def test_the_fit_command_reports_on_a_survey_of_biomass_too(tmp_path, capsys):
    simulated_stock(0, years=50).to_csv(tmp_path / "cod.csv", index=False)
    assert run(["fit", str(tmp_path / "cod.csv"), "--peels", "2", "--out", str(tmp_path)]) == 0
    assert "of Bmsy" in capsys.readouterr().out
    msy = pd.read_csv(tmp_path / "reference_points.csv").iloc[0]
    assert msy["median"] == pytest.approx(1000 * (1.6**0.5 - 1) ** 2 / 0.6, rel=0.2)


def test_a_portfolio_advises_by_the_rule_and_resumes(advice, tmp_path, capsys):
    pd.concat([TABLE.assign(stock="a"), TABLE[4:7].assign(stock="b")]).to_csv(tmp_path / "stocks.csv", index=False)

    def portfolio(*options):
        arguments = ["--out", str(tmp_path), "--no-precautionary", "--json", *options]
        assert run(["portfolio", str(tmp_path / "stocks.csv"), *arguments]) == 0
        return json.loads(capsys.readouterr().out)

    first, second = portfolio()["stocks"]
    assert (first["status"], first["solver"], second["status"]) == ("ok", "ICES hockey stick", "too short")
    assert first["quota"] == pytest.approx(advice.quota)
    assert "35th percentile" in (tmp_path / "report.html").read_text()
    assert portfolio()["reused"] == 2
    assert portfolio("--timing", "index=0.5")["reused"] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"growth": "gp"}, "no carrying capacity"),
        ({"noise": "normal"}, "must be lognormal"),
        ({"timing": 6}, "timing is 6"),
        ({"timing": {"trawl": 0.5}}, "unknown index in timing 'trawl'"),
        ({"priors": {"q_trawl": 1.0}}, "unknown parameter in priors 'q_trawl'"),
        ({"priors": {"K": "lognormal(1, 0.5)"}}, "priors are in the data's units"),
        ({"priors": {"depletion": 0}}, "must be above zero"),
        ({"priors": {"mean_u_ratio": 1}}, "cannot be fixed"),
        ({"data": TABLE.assign(catch=0.0)}, "no catch is above zero"),
        ({"data": TABLE.assign(index=0.0)}, "no value of its index is above zero"),
        ({"data": simulated_stock(), "timing": 0.5}, "the table has none"),
        ({"data": simulated_stock(), "priors": {"depletion": 1}}, "the table has none"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.fit(**{"data": TABLE} | options)
