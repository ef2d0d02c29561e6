"""The interim year, the catch scenarios and the Kobe matrix, against Beverton-Holt's formulas in NumPy."""

import numpy as np
import pytest

import jaxpomdp as jp
from jaxpomdp.management.decision import decide
from jaxpomdp.management.mandate import Mandate
from tests.helpers import simulated_stock
from tests.reporting.pages import outside_references

TABLE = simulated_stock()
LAST_CATCH = TABLE["catch"].iloc[-1]


@pytest.fixture(scope="module")
def fit():
    return jp.fit(TABLE)


@pytest.fixture(scope="module")
def advice(fit):
    return jp.advise(fit, "rb", last_quota=100, for_year=2021, interim_catch=400, catches=[180, 330])


class Stocks:
    """Ten futures for each draw, from the start of 2020."""

    def __init__(self, fit):
        self.r, self.capacity, self.noise = (np.tile(fit.draws[name].ravel(), 10) for name in ("r", "K", "sigma_g"))
        self.rng, root = np.random.default_rng(7), np.sqrt(1 + self.r)
        self.u_msy, self.b_msy = 1 - 1 / root, self.capacity * root / (1 + root)
        self.size = np.tile(fit._posterior.history.biomass[:, -1], 10)
        self.last_rate = LAST_CATCH / self.size
        self.take(LAST_CATCH)

    def take(self, catch):
        left = np.maximum(self.size - catch, 0.01 * self.size)  # No fleet finds every fish.
        grown = (1 + self.r) * left / (1 + self.r * left / self.capacity)
        self.size = grown * self.rng.lognormal(-(self.noise**2) / 2, self.noise)
        return self


def test_each_scenario_follows_from_the_draws(fit, advice):
    assert (advice.year, advice.estimate) == (2021, pytest.approx(np.median(Stocks(fit).take(400).size), rel=0.02))
    table = advice.tables["catch_scenarios"]
    for row in table.itertuples():
        stocks = Stocks(fit).take(400)
        before, after = stocks.size, stocks.take(row.catch).size
        rates = np.median([row.catch / before, row.catch / before / stocks.u_msy], 1)
        assert [row.harvest_rate, row.u_ratio] == pytest.approx(rates, rel=0.03)
        # A large catch leaves the difference of two amounts, so its sampling error is that of the stock before it.
        for found, unit in ((row.next_biomass, 1), (row.next_b_ratio, stocks.b_msy), (1 + row.stock_change, before)):
            assert found == pytest.approx(np.median(after / unit), abs=0.03 * np.median(before / unit))
        assert row.next_risk == pytest.approx((after < 0.3 * stocks.b_msy).mean(), abs=0.03)
        assert row.change == pytest.approx(row.catch / 100 - 1)
    assert table["next_risk"].max() > 0.1 and table.sort_values("catch")["next_risk"].is_monotonic_increasing

    by_name, stocks = table.set_index("option"), Stocks(fit).take(400)
    assert by_name.loc[["advice", "zero catch", "chosen catch"], "catch"].tolist() == [advice.quota, 0, 180, 330]
    assert by_name["u_ratio"]["Fmsy"] == pytest.approx(1, abs=0.005)
    assert by_name["catch"]["status-quo F"] == pytest.approx(np.median(stocks.last_rate * stocks.size), rel=0.02)
    stick = np.median(stocks.u_msy) * np.percentile(stocks.size, 35)
    assert by_name["catch"]["ICES hockey stick"] == pytest.approx(stick, rel=0.02)
    default = decide(fit._posterior, Mandate(last_quota=100, for_year=2021, interim_catch=400))
    assert by_name["catch"]["precautionary rule"] == default.quota


def test_the_kobe_matrix_keeps_each_catch_for_ten_years(fit, advice):
    for catch in (0, advice.quota):
        stocks, expected = Stocks(fit).take(400), []
        for _ in range(10):
            expected.append(((stocks.size >= stocks.b_msy) & (catch <= stocks.u_msy * stocks.size)).mean())
            stocks.take(catch)
        found = advice.tables["kobe_matrix"].query("catch == @catch").groupby("year")["green"].first()
        assert found.index.tolist() == list(range(2021, 2031))
        np.testing.assert_allclose(found, expected, atol=0.04)


def test_an_interim_catch_moves_the_stock_and_the_quota_but_never_the_fit(fit):
    def decided(**forecast):
        return decide(fit._posterior, Mandate("ices", precautionary=False, **forecast))

    light, usual, heavy = decided(interim_catch=0), decided(for_year=2021), decided(interim_catch=400)
    assert light.brief.year == 2021 and light.quota > usual.quota > heavy.quota
    stocks = Stocks(fit)
    for _ in range(2):
        stocks.take(stocks.last_rate * stocks.size)
    later = decided(for_year=2022).brief
    assert np.median(later.start.biomass) == pytest.approx(np.median(stocks.size), rel=0.02)
    b_ratio = stocks.size / stocks.b_msy
    expected = np.exp(np.log(b_ratio).mean()), np.quantile(b_ratio, 0.05)
    assert (later.status.b_ratio, later.status.low) == pytest.approx(expected, rel=0.04)
    assert later.last_quota == LAST_CATCH and later.outlook.lag == 3
    assert "more than the stock could give" in decided(interim_catch=5000).brief.start.warnings[0]


def test_a_procedure_is_shown_the_assumed_catch_and_no_index_for_its_year(fit):
    def own(catch, index, memory):
        assert catch.shape == (1, 41) and np.isnan(index[0, -1])
        return catch[:, -1] / 2, memory

    assert decide(fit._posterior, Mandate(own, precautionary=False, interim_catch=88)).quota == 44


def test_the_sheet_says_what_was_assumed(advice, tmp_path):
    page = jp.write_report(advice, tmp_path).read_text()
    first_page = page.partition("Stock development")[0]
    risk = advice.tables["catch_scenarios"]["next_risk"][0]
    assert "That assumes a catch of 400 in 2020" in first_page and outside_references(page) == []
    assert f"At the start of 2022 it is {'&lt;0.1%' if risk < 0.001 else f'{risk:.1%}'} after this catch" in first_page
    assert "Policies followed" not in page


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"for_year": 2019}, "first year with no catch is 2020; it must be from 2020 to 2025"),
        ({"for_year": 2020.5}, "it must be a year"),
        ({"for_year": 2020, "interim_catch": 9}, "take the catch of 2019 out of the table"),
        ({"interim_catch": -1}, "interim_catch is -1"),
        ({"catches": [10, np.nan]}, "one of catches is nan"),
        ({"for_year": 2021, "growth": "gp"}, "for a forecast, which for_year needs"),
    ],
)
def test_a_forecast_that_cannot_be_made_is_refused(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.advise(TABLE, **options)
