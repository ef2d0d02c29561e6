import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.advice.cautions import cautions, unfished_collapse_risk
from jaxpomdp.assessment.reading import read_series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.management.planning.surveyed import assess, fit_stock
from tests.helpers import simulated_stock
from tests.reporting.pages import outside_references


def assessed(table, discount=0.95, stock=None):
    ((series, _),) = read_series(table, stock).values()
    fitted = fit_stock(series, FitSettings(), discount)
    return assess(fitted, fitted.suitable_grid(), discount)


@pytest.fixture(scope="module")
def advice():
    return jp.advise(simulated_stock(name="<script>alert(1)</script>"))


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

    assessment = assessed(table)
    for ratio, warned in ((0.69, True), (0.71, False), (1.19, False), (1.21, True)):
        series = dataclasses.replace(
            assessment.series, catch=np.append(assessment.series.catch[:-1], assessment.quota / ratio)
        )
        assert ("--precautionary" in " ".join(cautions(dataclasses.replace(assessment, series=series)))) == warned


def test_without_evidence_there_is_only_the_quota_and_its_bounds(advice):
    bare = jp.advise(simulated_stock(), evidence=False)
    assert (bare.quota, bare.lower, bare.upper) == (advice.quota, advice.lower, advice.upper)
    assert "policies" not in bare.tables


@pytest.mark.slow
def test_units_scale_the_quota_and_change_nothing_else(advice):
    table = simulated_stock()
    other = jp.advise(table.assign(biomass=table["biomass"] * 1000, catch=table["catch"] * 1000))
    for name in ("quota", "estimate", "lower", "upper"):
        assert getattr(other, name) == pytest.approx(1000 * getattr(advice, name), rel=1e-12)
    assert other.tables["policies"]["collapse_risk"].equals(advice.tables["policies"]["collapse_risk"])
    assert len(other.warnings) == len(advice.warnings)


def test_the_report_is_one_safe_page_with_its_tables(advice, tmp_path):
    page = jp.write_report(advice, tmp_path).read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert page.count('<img src="data:image/svg+xml') == 6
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
    closed = assessed(table)
    table.loc[39, "catch"] = np.nan
    still_open = assessed(table)
    assert (closed.quota_year, still_open.quota_year) == (2020, 2019)
    assert np.ptp(still_open.estimate) < np.ptp(closed.estimate)


def test_the_filter_restarts_after_an_unknown_catch():
    table = simulated_stock().drop(index=38)
    table.loc[39, "catch"] = np.nan
    assessment = assessed(table)
    assert assessment.estimate.mean * assessment.scale == pytest.approx(table["biomass"].iloc[-1], rel=0.03)


@pytest.mark.slow
def test_each_warning_is_given_when_it_applies():
    def warnings_of(assessment):
        return " ".join(cautions(assessment))

    table = simulated_stock()
    healthy = assessed(table)
    assert "few years" in warnings_of(assessed(table.iloc[12:22]))
    assert "favours depletion" in warnings_of(assessed(table, discount=0.6))
    assert "times the maximum sustainable yield" in warnings_of(assessed(table, discount=0.6))
    table.loc[[10, 20], "catch"] = table.loc[[10, 20], "biomass"] * [1.2, 0.8]
    assert "at least the biomass in 1990" in warnings_of(strained := assessed(table))
    assert "approaches the biomass (over 70% of it) in 2000" in warnings_of(strained)
    assert "collapses even unfished" in warnings_of(assessed(simulated_stock(2, r=0.3, sigma_g=0.7, hardest=0.1)))
    unconverged = dataclasses.replace(
        healthy.posterior,
        diagnostics=healthy.posterior.diagnostics._replace(converged=False),
        prior_draws={"K": np.zeros(9)},
    )
    assert "did not converge" in warnings_of(dataclasses.replace(healthy, posterior=unconverged))
    assert "presses on the upper end" in warnings_of(dataclasses.replace(healthy, posterior=unconverged))
    assert not any(
        word in warnings_of(healthy)
        for word in ("few years", "depletion", "biomass", "unfished", "converge", "presses")
    )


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
    assessment = assessed(data / "ram" / "stocks.csv", stock=stock)
    assert assessment.posterior.converged
    assert unfished_collapse_risk(assessment) < 0.01
    assert assessment.grid.quota_step(assessment.quota) <= assessment.reference.msy / 5
    assert assessment.lower > 0.98 * assessment.solution.upper


def test_a_stock_that_is_not_known_now_is_refused():
    table = simulated_stock().drop(index=38)
    table.loc[39, "biomass"] = np.nan
    with pytest.raises(ValueError, match="nothing is known of the stock in 2019"):
        jp.advise(table)


@pytest.mark.slow
def test_each_survey_counts_by_its_own_cv():
    table = simulated_stock().assign(cv=np.nan)
    table.loc[39, ["biomass", "catch"]] = 1.5 * table["biomass"][39], np.nan
    sharp, vague, unsurveyed = (
        assessed(table.assign(**{column: table[column].mask(table.index == 39, value)}))
        for column, value in (("cv", 0.01), ("cv", 1.5), ("biomass", np.nan))
    )
    assert sharp.estimate.mean * sharp.scale == pytest.approx(table["biomass"][39], rel=0.02)
    predicted = assessed(table.iloc[:39])
    assert vague.estimate.mean * vague.scale == pytest.approx(predicted.estimate.mean * predicted.scale, rel=0.04)
    assert sharp.posterior.sigma_g > 1.05 * vague.posterior.sigma_g
    assert unsurveyed.quota_year == predicted.quota_year
