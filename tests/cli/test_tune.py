"""`tune`, and applying what it writes to later data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.assessment.posterior import Unfitted
from jaxpomdp.assessment.reading import read_series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.cli.main import run
from jaxpomdp.management.brief import Brief
from jaxpomdp.management.closed_loop.cases import age_structured_case, in_any_case, standard_cases
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.reporting import contents
from tests.reporting.pages import outside_references

DEMO = Path(__file__).parents[2] / "docs" / "simulated-index.csv"
TABLE = pd.read_csv(DEMO)
SAVED = Path(__file__).parents[1] / "fixtures" / "v1-tuned.jaxpomdp"  # The precautionary rule, tuned on that table.


@pytest.fixture(scope="module")
def fit():
    return jp.fit(TABLE)


def continued(catch, index):
    later = pd.DataFrame({"year": 2025 + np.arange(len(catch)), "catch": catch, "index": index})
    return pd.concat([TABLE[later.columns], later], ignore_index=True)


def applied(tuned, table, **limits):
    """The procedure needs only the table, so no fit is made."""
    ((series, _),) = read_series(table).values()
    return tuned._as_rule().recommend(Brief(Unfitted(FitSettings(), series), Mandate(**limits)))


@pytest.mark.parametrize("kind", ["saved", "network"])
def test_on_later_data_it_gives_the_quota_that_it_gave_in_the_loop(fit, kind):
    tuned = jp.load(SAVED)
    if kind == "network":
        network = jp.NeuralProcedure(interval=2, memory=4, seed=1)
        tuned = jp.TunedProcedure(network, "network", "index", 2025, 1, tuned.limits, tuned.past, tuned.tested)
    runs = jp.closed_loop(fit.operating_model(), {"": tuned}, years=5, replicates=2, lag=tuned.lag)
    catch, index, quota = (values[0, 1] for values in (runs.catch, runs.index, runs.quota))
    table = continued(catch[:4], index[:4])
    assert applied(tuned, table).quota == pytest.approx(quota[4])
    rescaled = applied(tuned, table.assign(index=7 * table["index"]))
    assert rescaled.quota == pytest.approx(quota[4])
    assert "7 times what it was" in rescaled.warnings[0]


def test_it_warns_of_data_that_it_was_not_tested_on():
    tuned = jp.load(SAVED)
    catch, index = np.asarray(tuned.tested).mean(1)[:, :2]

    def warnings(catch, index):
        return " ".join(applied(tuned, continued(catch, index)).warnings)

    assert warnings(catch, index) == ""
    assert "The index is outside the range that the procedure was tested in, for 2026" in warnings(
        catch, index * [1, 0.05]
    )
    assert "The catch is outside" in warnings(3 * catch, index)
    assert "2026 has none" in warnings(catch, index * [1, np.nan])
    assert "tested only up to" in warnings(*np.asarray(tuned.tested).mean(1))
    revised = applied(tuned, TABLE.assign(catch=1.1 * TABLE["catch"]))
    assert "past catches differ by 10%" in revised.warnings[0]


@pytest.mark.parametrize(
    ("table", "limits", "message"),
    [
        (TABLE[:-1], {}, "quota is for 2024, but the procedure was tuned on later data"),
        (TABLE.assign(catch=1000 * TABLE["catch"]), {}, "check the stock and the units"),
        (TABLE.rename(columns={"index": "index_other"}), {}, "reads index, but the table has only index_other"),
        (TABLE, {"max_increase": 0.1}, "max_increase is 0.1, but the procedure was tuned with 0.2"),
    ],
)
def test_it_refuses_other_data_and_other_limits(table, limits, message):
    with pytest.raises(jp.InputError, match=message):
        applied(jp.load(SAVED), table, **limits)


def test_advise_takes_the_file_and_leaves_its_quota_alone(fit):
    advice = jp.advise(fit, SAVED, risk=0.001, evidence=False)
    assert (advice.quota, advice.set_by) == (applied(jp.load(SAVED), TABLE).quota, "rule")
    assert advice.risk - advice.unfished_risk > 0.001
    assert advice._record.inputs == [SAVED.resolve()]
    with pytest.raises(jp.InputError, match="must hold a procedure"):
        jp.advise(fit, SAVED.with_name("v1-dense.jaxpomdp"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--procedure", "neural"], "unknown procedure 'neural'"),
        (["--kobe-green", "60"], "0.6 for 60%"),
        (["--life-history", "linf=80,k=0.2"], "the life history has no a50"),
        (["--life-history", "linf=80,k=fast,a50=3"], "the life history's k has 'fast'"),
        (["--procedure", "recurrent", "--max-increase", "inf"], "needs a finite max_increase"),
    ],
)
def test_bad_options_are_refused_before_the_fit(options, message, tmp_path, capsys):
    assert run(["tune", str(DEMO), "--out", str(tmp_path), *options]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_cases_are_mixed_evenly_and_the_aged_stock_stands_where_the_fit_does(fit):
    fitted = fit.operating_model()
    cases = [*standard_cases(20), age_structured_case({"linf": 60, "k": 0.25, "a50": 3}, fitted)]

    def runs(truth, **scenario):
        return jp.closed_loop(truth, {"": jp.ConstantCatch()}, years=20, replicates=2000, **scenario)

    each = [runs(case.truth(fitted), **case.scenario) for case in cases]
    mixed = runs(in_any_case(cases, fitted, 20))
    assert mixed.summary()["prob1"][0] == pytest.approx(np.mean([one.summary()["prob1"][0] for one in each]), abs=0.025)
    assert (mixed.catch[0, :, 0] != TABLE["catch"].iloc[-1]).mean() < 0.5  # Only one case misses its quota.
    b_ratio = [np.quantile(one.stock[0, :, 0] / one.b_msy, [0.25, 0.5, 0.75]) for one in (each[0], each[-1])]
    np.testing.assert_allclose(*b_ratio, rtol=0.15)
    assert np.median(each[-1].index[0, :, 0]) == pytest.approx(np.median(each[0].index[0, :, 0]), rel=0.1)


@pytest.mark.slow
def test_tune_meets_its_aim_and_resumes(fit, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxpomdp.advice.tuning.standard_procedures", lambda *_: {"no fishing": jp.ConstantCatch(0)})
    TABLE.assign(stock="<i>cod").to_csv("cod.csv", index=False)

    def tune():
        sizes = ["--years", "20", "--steps", "100", "--replicates", "100"]
        assert run(["tune", "cod.csv", "--procedure", "harvest-rate", "--risk", "0.04", "--json", *sizes]) == 0
        return json.loads(capsys.readouterr().out)

    result = tune()
    folder, rows = Path(result["report"]).parent, pd.DataFrame(result["trade_offs"]).set_index("procedure")
    assert {path.name for path in folder.glob("*.*") if path.name[0] != "."} == {*contents.TUNING, "settings.toml"}
    assert rows["mean_catch_over_msy"][["tuned, safer", "tuned", "tuned, bolder"]].is_monotonic_increasing
    page = Path(result["report"]).read_text()
    assert "<i>" not in page and outside_references(page) == []

    tuned, fitted = jp.load(result["procedure"]), fit.operating_model()
    both = {"tuned": tuned, "none": jp.ConstantCatch(0)}
    risks = [
        jp.closed_loop(case.truth(fitted), both, years=20, lag=0, seed=77, **case.scenario).summary()["prob1"]
        for case in standard_cases(20)
    ]
    assert result["met"] and -np.diff(np.mean(risks, 0))[0] == pytest.approx(0.035, abs=0.015)
    assert applied(tuned, TABLE).quota == pytest.approx(rows["first_quota"]["tuned"])

    next((folder / "finished" / "searches").glob("*bolder*")).unlink()  # As if it had been killed there.
    again = tune()
    assert again["trade_offs"] == result["trade_offs"] and (result["reused"], again["reused"]) == (0, 2 + 40)
