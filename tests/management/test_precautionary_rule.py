"""The rule and its projections, on posteriors that are made up and so need no fit."""

import dataclasses
import math
import types

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpomdp as jp
from jaxpomdp.advice.evidence.reasons import _rebuilding
from jaxpomdp.management import forecasts
from jaxpomdp.management.brief import Recommendation
from jaxpomdp.management.closed_loop.operating.fitted import FittedProduction, StockDraw
from jaxpomdp.management.forecasts import DRAWS, Outlook
from jaxpomdp.management.limits import within_limits
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.management.rules import precautionary

MSY = 100  # Of logistic growth with r = 0.4 and K = 1000, where Bmsy is 500 before growth.


def outlook(b_ratio=1.0, last_quota=70.0, doubt=0.0, sigma_g=0.05, lag=1, index_power=1.0, gain=0.0, **limits):
    rng = np.random.default_rng(0)
    r, capacity, ratio = np.exp(rng.normal(np.log([0.4, 1000, b_ratio]), doubt, (DRAWS, 3))).T
    ones, biomass = np.ones(DRAWS), ratio * capacity / 2
    growth = {"r": r, "K": capacity}
    draws = StockDraw(
        growth,
        sigma_g * ones,
        1 / biomass,
        ones / 5,
        biomass[:, None],
        biomass,
        capacity,
        r * capacity / 4,
        capacity / 2,
        index_power * ones,
        gain * ones,
        abs(gain) * ones,
        0.8 * ones,
    )
    data = np.array([last_quota]), np.ones(1), *map(np.array, (0.0, 1.0, 0.0, 0.3))
    truth = FittedProduction(draws, *data, jp.Logistic, "growth-first", True, 2030, "index", False)
    return Outlook(truth, Mandate(**limits), 0, lag, last_quota, [])


def decide(stock):
    return within_limits(stock, precautionary.RULE.recommend(types.SimpleNamespace(outlook=stock)))


@pytest.mark.parametrize(
    ("b_ratio", "last_quota", "quota", "set_by"),
    [
        (1.2, 80, 0.7 * 1.2 * MSY, "rule"),
        (0.8, 50, 0.7 * 0.8**2 * MSY, "rule"),
        (1.2, 30, 36, "limit on rises"),
        (1.2, 0.2, 0.24, "limit on rises"),
        (1.2, 0, 0.5 * MSY, "limit on rises"),
        (0.9, 100, 70, "limit on cuts"),
        (0.5, 100, 0.25 * MSY, "rule"),  # The stock is low, so the cut is free, but no small quota is wanted.
        (0.15, 100, 0, "rebuilding"),
    ],
)
def test_the_quota_of_a_known_stock(b_ratio, last_quota, quota, set_by):
    decision = decide(outlook(b_ratio, last_quota))
    assert decision.set_by == set_by
    assert decision.quota == pytest.approx(quota, rel=0.09 if last_quota == 0 else 0.05)  # Rungs are 9% apart.


@given(
    b_ratio=st.floats(0.2, 1.9),
    last_quota=st.floats(10, 250),
    doubt=st.floats(0, 0.3),
    sigma_g=st.floats(0.01, 0.3),
    risk=st.sampled_from([0.01, 0.05, 0.2]),
    limit=st.sampled_from([0.3, 0.7]),
    max_decrease=st.sampled_from([0.15, 0.3]),
)
def test_every_limit_holds_or_the_advice_is_to_rebuild(**case):
    stock = outlook(**case)
    decision, unfished = decide(stock), forecasts.constant_catch(stock, 0)
    assert decision.quota <= 1.2 * stock.last_quota
    assert decision.waived or decision.quota >= (1 - case["max_decrease"]) * stock.last_quota
    if decision.set_by == "rebuilding":
        assert decision.quota == 0 and unfished.risk > case["risk"]
        assert "even unfished" in _rebuilding(stock)
    else:
        assert decision.projection.risk <= case["risk"]
    last, later = stock.quotas[1:, None], stock.quotas[decision.policy.next_action[1:]]
    assert (later <= 1.2 * last).all()
    assert (later >= (1 - case["max_decrease"]) * last)[:, stock.surveys >= stock.low_survey].all()


@given(
    wanted=st.just(0.0) | st.floats(1, 1000),
    b_ratio=st.floats(0.35, 1.9),
    last_quota=st.just(0.0) | st.floats(10, 250),
    max_decrease=st.sampled_from([0.0, 0.1, 0.3, 1.0]),
    max_increase=st.sampled_from([0.0, 0.2, math.inf]),
)
def test_any_quota_is_kept_exactly_unless_a_limit_alters_it(wanted, **case):
    stock = outlook(**case)
    course = within_limits(stock, Recommendation(wanted))
    last, rise = case["last_quota"], case["max_increase"]
    least = 0 if case["b_ratio"] < 0.6 else (1 - case["max_decrease"]) * last
    most = math.inf if rise == math.inf else (1 + rise) * last if last else MSY / 2
    allowed = min(max(wanted, least), most)
    assert course.projection.risk <= 0.05
    if course.set_by == "limit on risk":
        assert course.quota < allowed
    else:
        assert course.quota == pytest.approx(allowed, rel=1e-9)
        cause = "limit on cuts" if wanted < least else "limit on rises" if wanted > most else "rule"
        assert course.set_by == (cause if allowed or wanted else "closure")


@pytest.mark.parametrize("wanted", [600.0, 1e6])
def test_a_quota_that_would_take_the_stock_is_cut_for_its_risk(wanted):
    """The stock is 500, and its limit 150."""
    course = within_limits(outlook(max_increase=math.inf, max_decrease=1), Recommendation(wanted))
    assert course.set_by == "limit on risk"
    assert course.projection.risk <= 0.05
    assert 2 * MSY < course.quota < 500  # One large catch is safe enough, if it is followed by small ones.


def test_doubt_and_a_stricter_risk_lower_the_quota():
    free = {"max_decrease": 1, "max_increase": math.inf, "b_ratio": 1.4}
    quotas = [
        decide(outlook(doubt=doubt, risk=risk, **free)).quota for doubt, risk in [(0, 0.2), (0.2, 0.2), (0.2, 0.02)]
    ]
    assert quotas[0] > quotas[1] > quotas[2] > 0


def test_a_survey_settles_doubt_about_the_present_stock():
    """A catch that may have left almost nothing closes the fishery, but not for good."""
    known = outlook(1.0)
    draws = known.draws._replace(biomass=np.geomspace(20, 800, DRAWS), past_biomass=known.truth.draws.past_biomass)
    decision = decide(dataclasses.replace(known, truth=dataclasses.replace(known.truth, draws=draws)))
    assert decision.quota == 0
    assert decision.projection.catch[30].mean() > 0.8 * MSY


def test_the_risk_limit_comes_before_the_limit_on_cuts():
    decision = decide(outlook(0.9, last_quota=400))
    assert (decision.set_by, decision.waived) == ("limit on risk", True)
    assert decision.quota < 0.7 * 400
    assert decision.projection.risk <= 0.05


def test_a_projection_keeps_each_draw_and_gets_its_surveys_late():
    stock = outlook(doubt=0.2, lag=2, interval=2, index_power=0.7, gain=-0.03)
    decision = decide(stock)
    growth_noise, survey_noise, gain_noise = forecasts._standard_normals(0, 90)
    draws = stock.draws
    for run in (0, 500, 999):
        r, capacity, biomass = draws.growth["r"][run], draws.capacity[run], draws.biomass[run]
        action, surveys, gain = decision.policy.first_action, [], -0.03
        for year in range(40):
            if year and year % 2 == 0:
                action = decision.policy.next_action[action, np.abs(stock.surveys - surveys[year - 2]).argmin()]
            assert decision.projection.biomass[year, run] == pytest.approx(biomass)
            surveys.append((biomass / draws.biomass[run]) ** 0.7 * np.exp(0.2 * survey_noise[year, run] - 0.02))
            biomass += r * biomass * (1 - biomass / capacity) - stock.quotas[action]
            biomass *= np.exp(gain + 0.05 * growth_noise[year, run] - 0.05**2 / 2)
            gain = 0.8 * gain + 0.03 * 0.6 * gain_noise[year, run]


def test_the_risk_is_the_discounted_share_of_years_below_the_limit():
    """Without noise, the stock goes from 50 to 68, 93.4, 127.2 and 171.6; the limit is 150."""
    unfished = forecasts.constant_catch(outlook(0.1, sigma_g=0.0), 0)
    assert unfished.risk == pytest.approx((1 - 0.95**4) / (1 - 0.95**90))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": 5}, "risk is 5; it must be above 0 and at most 0.5"),
        ({"limit": 3000}, "a share of Bmsy"),
        ({"max_decrease": -0.3}, "max_decrease is -0.3"),
        ({"max_increase": 20}, "0.2 for 20%"),
        ({"last_quota": math.nan}, "last_quota is nan"),
        ({"interval": 0}, "interval is 0"),
        ({"precautionary": False, "risk": 0.1}, "risk is for precautionary advice"),
        ({"risk": 0.1, "growth": "gp"}, "Gaussian process.*another risk than the default"),
        ({"rule": "ices", "noise": "normal"}, "for any rule but optimal it must be lognormal"),
        ({"rule": "optimum"}, "unknown rule 'optimum'; choose from ices, optimal, precautionary"),
        ({"rule": jp.ConstantFraction(0.1)}, "a function of catch, index and memory"),
        ({"rule": jp.RbRule(lengths=True)}, "observes 'length_ratio'"),
        ({"precautionary": "no"}, "precautionary is 'no'; it must be True or False"),
        ({"grwth": "fox"}, "unknown option 'grwth'"),
    ],
)
def test_bad_options_are_refused_before_the_fit(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.advise(**options)
