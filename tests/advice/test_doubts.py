"""What a fit admits that it does not know, what analysts can tell it, and what comes of one that failed."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.cli.main import run
from tests.advice.test_index_fits import B_MSY, TABLE, indexed_stock
from tests.helpers import simulated_stock

pytestmark = pytest.mark.filterwarnings("ignore:.*do not inform")
TOO_FEW = {"chains": 2, "draws": 20}  # They cannot be 200 effective draws.


def status(fit):
    return fit.reference_points().set_index("quantity")[["q05", "median", "q95"]].loc["b_ratio"]


def test_a_wild_value_is_named_and_hardly_moves_the_status(tmp_path):
    mistyped = TABLE.assign(index=TABLE["index"] * np.where(TABLE["year"] == 2010, 0.01, 1))
    clean, wild = jp.fit(TABLE), jp.fit(mistyped)
    np.testing.assert_allclose(status(wild)[["q05", "median"]], status(clean)[["q05", "median"]], rtol=0.1)
    assert "index has a wild value in 2010:" in jp.write_report(wild, tmp_path).read_text()
    assert pd.read_csv(tmp_path / "series.csv").query("wild > 0.5")["year"].tolist() == [2010]


@pytest.mark.slow
def test_a_prior_on_the_status_of_one_year_carries_to_the_others():
    truth = TABLE.set_index("year")["truth"] / B_MSY
    free, told = jp.fit(TABLE), jp.fit(TABLE, priors={"b_ratio_2004": f"lognormal({truth[2004]}, 0.02)"})
    then = told.trajectories().query("quantity == 'b_ratio' and year == 2004").iloc[0]
    assert (then["median"], then["q95"] / then["q05"]) == pytest.approx((truth[2004], 1.068), rel=0.01)
    assert status(told)["q05"] < truth[2024] < status(told)["q95"]
    assert status(told)["q95"] / status(told)["q05"] < status(free)["q95"] / status(free)["q05"]


@pytest.mark.slow
def test_a_catch_that_is_marked_as_doubtful_does_not_mislead():
    is_wrong = TABLE["year"].between(2018, 2021)
    table = TABLE.assign(catch=TABLE["catch"] * np.where(is_wrong, 4, 1))
    clean, exact, doubted = (
        jp.fit(rows, plain=True).draws["sigma_g"].mean()
        for rows in (TABLE, table, table.assign(catch_cv=np.where(is_wrong, 1.5, np.nan)))
    )
    assert abs(doubted - clean) < abs(exact - clean) / 2


@pytest.mark.slow
def test_sensitivity_runs_are_the_fits_that_one_would_make_by_hand(tmp_path, capsys):
    other = indexed_stock(2)
    rising = other["index"] / other["truth"] * TABLE["truth"] * 1.03 ** np.arange(40)
    TABLE.drop(columns="truth").assign(**{"index_<b>": rising}).to_csv(tmp_path / "cod.csv", index=False)
    options = ["--plain", "--sensitivity", "--peels", "0", "--out", str(tmp_path), "--json"]
    assert run(["fit", str(tmp_path / "cod.csv"), *options]) == 0
    runs = pd.DataFrame(json.loads(capsys.readouterr().out)["sensitivity"]).set_index("run")
    curves = ["logistic", "fox", "pella-tomlinson", "ricker"]
    assert runs.index.tolist() == ["as fitted", "without index", "without index_<b>", *curves, "wider priors"]
    assert set(runs["status"]) == {"converged"}
    medians = runs["b_ratio_median"]
    assert medians["without index_<b>"] == pytest.approx(status(jp.fit(TABLE, plain=True))["median"], rel=0.03)
    assert medians["fox"] == pytest.approx(status(jp.fit(tmp_path / "cod.csv", "fox", plain=True))["median"])
    page = (tmp_path / "report.html").read_text()
    assert "Under other assumptions" in page and "without index_&lt;b&gt;" in page
    assert len(pd.read_csv(tmp_path / "sensitivity.csv")) == len(runs)


@pytest.mark.parametrize("table", [TABLE.drop(columns="truth"), simulated_stock()], ids=["index", "survey"])
def test_a_fit_that_did_not_converge_says_so_first_and_gives_nothing(table, tmp_path):
    with pytest.warns(UserWarning, match="did not converge"):
        fit = jp.fit(table, **TOO_FEW)
    with pytest.warns(UserWarning, match="gives no status"):
        assert fit.reference_points()["median"].isna().all() and fit.trajectories()["median"].isna().all()
        results = fit.diagnose()["result"]
    assert results[0] == "fail" and set(results[1:]) == {"not tested"}
    with pytest.raises(jp.InputError, match="did not converge"):
        fit.operating_model()

    results = [fit, *(jp.advise(fit, precautionary=limited) for limited in (True, False))]
    for advice in results[1:]:
        assert (advice.status, advice.quota, advice.b_ratio, advice.msy) == ("unconverged", None, None, None)
        assert advice.reason == advice.warnings[0] and advice.reason.startswith("The fit did not converge")
    for position, result in enumerate(results):
        page = jp.write_report(result, tmp_path / str(position)).read_text()
        assert page.index("did not converge") < page.index("<h2>")
        assert "Kobe" not in page and "of Bmsy" not in page


def test_the_commands_give_no_quota_from_such_a_fit(tmp_path, capsys):
    TABLE.drop(columns="truth").to_csv(tmp_path / "cod.csv", index=False)

    def output(command, *options):
        arguments = [str(tmp_path / "cod.csv"), "--chains", "2", "--draws", "20", "--out", str(tmp_path / command)]
        return run([command, *arguments, *options]), "".join(capsys.readouterr())

    assert "No quota for 2025" in output("advise")[1]
    assert "of Bmsy" not in (shown := output("fit")[1]) and "did not converge" in shown
    assert output("evaluate")[0] == 2
    assert output("portfolio")[0] == 0
    (row,) = pd.read_csv(tmp_path / "portfolio" / "summary.csv").itertuples()
    assert row.status == "unconverged" and np.isnan(row.quota)


def test_in_a_closed_loop_the_last_quota_stands():
    procedure, catch, index = jp.AdviceProcedure(**TOO_FEW), TABLE["catch"].to_numpy(), TABLE["index"].to_numpy()
    quota, memory = procedure(catch[None, :-1], index[None, :-1], None)
    assert quota == catch[-2] and procedure.unconverged(memory).all()
    assert procedure(catch[None], index[None], memory)[0] == quota
