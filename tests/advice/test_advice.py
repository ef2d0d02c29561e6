"""The POMDP of a stock with a survey of biomass, with no limits."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.advice.evidence import reasons
from jaxpomdp.advice.evidence.surveyed import unfished_collapse_risk
from jaxpomdp.management.decision import decide
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.management.planning.surveyed import SurveyedStock
from tests.helpers import simulated_stock
from tests.reporting.pages import outside_references


def solved(table, stock=None):
    return SurveyedStock.of(jp.fit(table, stock=stock)._posterior, 0.95).solved()


def optimal(data, **options):
    return jp.advise(data, precautionary=False, **options)


@pytest.fixture(scope="module")
def advice():
    return optimal(simulated_stock(name="<script>alert(1)</script>"))


def test_advice_is_near_the_true_optimum(advice):
    # For the true curve, the best escapement is where f'(s) = 1/0.95.
    target = 1000 * (np.sqrt(1.6 * 0.95) - 1) / 0.6
    assert advice.year == 2020
    assert advice.estimate - advice.quota == pytest.approx(target, rel=0.2)
    assert advice.msy == pytest.approx(1000 * (np.sqrt(1.6) - 1) ** 2 / 0.6, rel=0.2)
    assert advice.options["quota_step"] <= advice.msy / 5
    assert 0.99 * advice.upper < advice.lower <= advice.upper
    policies = advice.tables["policies"]
    assert policies["policy"].tolist() == ["POMDP", "CE", "MSY", "TAC"]
    assert (policies["value"] <= advice.upper).all()
    assert 0.97 < advice.tables["tuned_rules"]["share"].iloc[0] <= advice.upper / advice.lower
    elasticity = advice.tables["sensitivity"].set_index("parameter")["elasticity"]
    assert elasticity["sigma_m"] < 0 < elasticity["productivity"] < elasticity["discount"]
    # Halving the error is worth about 3/8 of the elasticity, since the loss is quadratic.
    low, high = advice.better_survey
    assert low < -0.375 * elasticity["sigma_m"] * advice.lower < high
    json.dumps(advice.to_dict(), allow_nan=False)


def test_a_large_change_points_to_precautionary_advice(advice):
    table = simulated_stock()
    assert not 0.7 <= advice.quota / table["catch"].iloc[-1] <= 1.2
    assert sum("--precautionary" in warning for warning in advice.warnings) == 1
    assert "every later survey comes on time" in advice.notes[-1]

    decision = decide(advice.fit._posterior, Mandate(precautionary=False))
    for ratio, warned in ((0.69, True), (0.71, False), (1.19, False), (1.21, True)):
        cautions = reasons.about_quota(decision._replace(quota=ratio * advice.last_quota), vars(advice)).warnings
        assert ("--precautionary" in " ".join(cautions)) == warned


def test_without_evidence_there_is_only_the_quota_and_its_bounds(advice):
    bare = optimal(simulated_stock(), evidence=False)
    assert (bare.quota, bare.lower, bare.upper) == (advice.quota, advice.lower, advice.upper)
    assert "policies" not in bare.tables


@pytest.mark.slow
def test_units_scale_the_quota_and_change_nothing_else(advice):
    table = simulated_stock()
    other = optimal(table.assign(biomass=table["biomass"] * 1000, catch=table["catch"] * 1000))
    for name in ("quota", "estimate", "lower", "upper"):
        assert getattr(other, name) == pytest.approx(1000 * getattr(advice, name), rel=1e-12)
    assert other.tables["policies"]["collapse_risk"].equals(advice.tables["policies"]["collapse_risk"])
    assert len(other.warnings) == len(advice.warnings)


def test_the_report_is_one_safe_page_with_its_tables(advice, tmp_path):
    page = jp.write_report(advice, tmp_path).read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert page.count('<img src="data:image/svg+xml') == 8
    assert outside_references(page) == []
    assert {path.stem for path in tmp_path.glob("*.csv")} == set(advice.tables)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "policies.csv"), advice.tables["policies"])


def test_a_link_after_the_last_image_of_a_report_is_caught(advice, tmp_path):
    page = jp.write_report(advice, tmp_path).read_text()
    linked = page.replace("</footer>", '<a href="https://example.org/">More</a></footer>')
    assert linked.index("example.org") > linked.rindex("<img")
    assert outside_references(linked) == ["https://example.org/"]


def test_a_blank_last_catch_asks_for_that_years_quota():
    table = simulated_stock()
    closed = solved(table)
    table.loc[39, "catch"] = np.nan
    still_open = solved(table)
    assert (closed.series.quota_year, still_open.series.quota_year) == (2020, 2019)
    assert np.ptp(still_open.estimate) < np.ptp(closed.estimate)


def test_the_filter_restarts_after_an_unknown_catch():
    table = simulated_stock().drop(index=38)
    table.loc[39, "catch"] = np.nan
    stock_pomdp = solved(table)
    assert stock_pomdp.estimate.mean * stock_pomdp.scale == pytest.approx(table["biomass"].iloc[-1], rel=0.03)


@pytest.mark.slow
def test_each_warning_is_given_when_it_applies():
    def warnings_of(data, **options):
        return " ".join(optimal(data, evidence=False, **options).warnings)

    table = simulated_stock()
    healthy = jp.fit(table)
    assert "few years" in warnings_of(table.iloc[12:22])
    assert "favours depletion" in (impatient := warnings_of(healthy, discount=0.6))
    assert "times the maximum sustainable yield" in impatient
    table.loc[[10, 20], "catch"] = table.loc[[10, 20], "biomass"] * [1.2, 0.8]
    assert "at least the biomass in 1990" in (strained := warnings_of(table))
    assert "approaches the biomass (over 70% of it) in 2000" in strained
    assert "collapses even unfished" in warnings_of(simulated_stock(2, r=0.3, sigma_g=0.7, hardest=0.1))
    posterior = healthy._posterior
    unconverged = dataclasses.replace(posterior, diagnostics=posterior.diagnostics._replace(converged=False))
    assert "did not converge" in warnings_of(jp.Fit({"stock": unconverged}))
    pressed = dataclasses.replace(posterior, prior_draws={"K": np.zeros(9)})
    assert "presses on the upper end" in warnings_of(jp.Fit({"stock": pressed}))
    words = ("few years", "depletion", "biomass", "unfished", "converge", "presses")
    assert not any(word in warnings_of(healthy) for word in words)


@pytest.mark.parametrize(
    "stock",
    [
        "european-plaice-irish-sea",
        "european-plaice-north-sea",
        "argentine-hake-northern-argentina",
        "acadian-redfish-gulf-of-maine-georges-bank",
    ],
)
@pytest.mark.slow
def test_real_stocks_converge_and_persist(data, stock):
    stock_pomdp = solved(data / "ram" / "stocks.csv", stock=stock)
    assert stock_pomdp.posterior.converged
    assert unfished_collapse_risk(stock_pomdp) < 0.01
    assert stock_pomdp.grid.quota_step(stock_pomdp.quota) <= stock_pomdp.reference.msy / 5
    assert stock_pomdp.lower > 0.98 * stock_pomdp.solution.upper


@pytest.mark.parametrize("precautionary", [True, False])
def test_a_stock_that_is_not_known_now_is_refused(precautionary):
    table = simulated_stock().drop(index=38)
    table.loc[39, "biomass"] = np.nan
    with pytest.raises(ValueError, match="nothing is known of the stock in 2019"):
        jp.advise(table, precautionary=precautionary)


@pytest.mark.slow
def test_each_survey_counts_by_its_own_cv():
    table = simulated_stock().assign(cv=np.nan)
    table.loc[39, ["biomass", "catch"]] = 1.5 * table["biomass"][39], np.nan
    sharp, vague, unsurveyed = (
        solved(table.assign(**{column: table[column].mask(table.index == 39, value)}))
        for column, value in (("cv", 0.01), ("cv", 1.5), ("biomass", np.nan))
    )
    assert sharp.estimate.mean * sharp.scale == pytest.approx(table["biomass"][39], rel=0.02)
    predicted = solved(table.iloc[:39])
    assert vague.estimate.mean * vague.scale == pytest.approx(predicted.estimate.mean * predicted.scale, rel=0.04)
    assert sharp.sigma_g > 1.05 * vague.sigma_g
    assert unsurveyed.series.quota_year == predicted.series.quota_year
