import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.reporting.closed_loop_wording import risk_by_case
from jaxpomdp.reporting.evaluation import findings
from tests.reporting.pages import outside_references

NAMES = ["_light", "=<b>$heavy^$"]


@pytest.fixture(scope="module")
def runs():
    truth = jp.SurplusProduction(jp.Logistic(r=0.4, K=1000), history=[1.0] * 30)
    procedures = dict(zip(NAMES, map(jp.ConstantCatch, (30, 110)), strict=True))
    return jp.closed_loop(truth, procedures, years=20, replicates=40)


def test_trajectories_show_the_runs(runs):
    stock, catch = jp.plot_trajectories(runs).axes[2:]
    assert stock.get_title("left") == NAMES[1]
    lines = {line.get_label(): line for line in stock.lines}
    assert lines["Median"].get_xdata().tolist() == list(range(-29, 21))
    np.testing.assert_allclose(lines["Median"].get_ydata()[30:], np.median(runs.stock[1], 0) / runs.b_msy[0])
    np.testing.assert_allclose(lines["Single replicates"].get_ydata(), runs.stock[1, 0] / runs.b_msy[0])
    np.testing.assert_allclose(lines["Blim"].get_ydata(), 0.3)
    assert catch.lines[0].get_ydata()[30] == pytest.approx(1.1)


def test_the_trade_off_shows_risk_with_its_error(runs):
    figure = jp.plot_trade_off(runs, years=(6, 20))
    assert [text.get_text() for text in figure.legends[0].get_texts()] == NAMES
    point, _, (across, _) = figure.axes[0].containers[1]
    below = (runs.stock[1, :, 5:] < 0.3 * runs.b_msy[0]).mean(1)
    error = below.std(ddof=1) / np.sqrt(40)
    np.testing.assert_allclose(
        point.get_xydata()[0].astype(float), [below.mean(), np.median(runs.catch[1, :, 5:]) / 100]
    )
    np.testing.assert_allclose(across.get_segments()[0][:, 0], below.mean() + np.array([-2, 2]) * error)
    with pytest.raises(jp.InputError, match="unknown risk"):
        jp.plot_trade_off(runs, risk="prob4")
    with pytest.raises(jp.InputError, match="runs is a DataFrame"):
        jp.plot_trajectories(runs.summary())


def test_a_report_keeps_names_as_text(runs, tmp_path):
    page = jp.write_report(runs, tmp_path).read_text()
    assert "hold the risk to 5%: <bdi>_light</bdi>" in page
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    assert outside_references(page) == []
    terms = pd.read_csv(tmp_path / "terms.csv")
    assert terms["procedure"].tolist() == ["_light", "'" + NAMES[1]] * 3
    assert terms[["first_year", "last_year"]].to_numpy()[::2].tolist() == [[1, 5], [6, 15], [16, 20]]
    assert terms["prob3"].iloc[3] == (runs.stock[1, :, 5:15] < runs.b_lim[0]).mean(0).max()


def test_verdicts_follow_the_risks():
    summary = pd.DataFrame(
        {
            "case": ["as fitted"] * 3 + ["worse"] * 3,
            "procedure": ["no fishing", "a", "b"] * 2,
            "prob1": [0, 0.01, 0.04, 0.01, 0.02, 0.2],
            "prob3": [0, 0.02, 0.05, 0.06, 0.07, 0.3],
            "catch_over_msy": [0, 0.4, 0.9] * 2,
        }
    ).assign(prob1_se=0.01, catch_over_msy_se=0.02)
    every_case, as_fitted, every_year, unfished = findings(summary, 0.05)
    assert every_case.endswith("every case: a (catching 40% of the MSY).")
    assert as_fitted.endswith(": a, b.")
    assert every_year.endswith(": none.")
    assert "reaches 6.0%" in unfished
    assert risk_by_case(summary).rows[2] == ["b", "holds? 4.0% ±1.0", "fails 20.0% ±1.0", "0.90 ±0.02"]
