"""The rule and its projections, on posteriors that are made up and so need no fit."""

import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpomdp as jp
from jaxpomdp.assessment.status import Status
from jaxpomdp.management import forecasts
from jaxpomdp.management.brief import Recommendation
from jaxpomdp.management.closed_loop.operating.fitted import FittedProduction, StockDraw
from jaxpomdp.management.forecasts import DRAWS, Outlook
from jaxpomdp.management.formula import Formula, Past
from jaxpomdp.management.limits import within_limits
from jaxpomdp.management.mandate import Mandate

CONSTANTS = jp.PrecautionaryRule().constants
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
    status = Status(b_ratio, MSY, 0.2, float(np.quantile(ratio, 0.05)))
    return Outlook(truth, Mandate(**limits), 0, lag, last_quota, [], status, Past(MSY, 1.0, 0.25), np.ones(5))


def decide(stock, formula=None):
    formula = formula or Formula()

    def wanted(caution):
        return float(formula(stock.figures, stock.mandate.interval, caution))

    return within_limits(stock, Recommendation(wanted(1.0), formula, with_caution=wanted))


def by_hand(b_ratio, last_quota, interval=1, last=1.0, recent=1.0, low=None):
    """What the rule wants and what it may have, for the stocks of `outlook`, as the manual says."""
    own = CONSTANTS
    target = own["share"] * MSY * recent ** own["index_power"] * b_ratio ** own["status_power"]
    target *= 0.5 ** own["rate_power"] / (1 + (0.25 / own["halving_swing"]) ** own["swing_power"])
    reopening = 0.1 * MSY * min(b_ratio, 1) ** 2
    kept = (1 - own["gain"]) ** interval
    wanted = max(last_quota, reopening) ** kept * target ** (1 - kept)
    wanted *= min(b_ratio, 1) ** own["low_power"] * min(last / recent, 1) ** own["dip_power"]
    least = 0.7 * last_quota * min((low or b_ratio) / 0.6, 1) ** 2
    return min(max(wanted, least), max(1.2 * last_quota, reopening))


@pytest.mark.parametrize(
    ("b_ratio", "last_quota", "quota", "set_by"),
    [
        (1.2, 60, by_hand(1.2, 60), "rule"),
        (0.9, 40, by_hand(0.9, 40), "rule"),
        (0.15, 10, by_hand(0.15, 10), "rule"),
        (1.2, 15, 18, "limit on rises"),
        (1.2, 0.5, 0.1 * MSY, "limit on rises"),
        (1.2, 0, 0.1 * MSY, "limit on rises"),
        (0.7, 80, 56, "limit on cuts"),
        (0.45, 40, 28 * 0.75**2, "limit on cuts"),
    ],
)
def test_the_quota_of_a_known_stock(b_ratio, last_quota, quota, set_by):
    decision = decide(outlook(b_ratio, last_quota))
    assert (decision.quota, decision.set_by) == (pytest.approx(quota), set_by)


@given(
    b_ratio=st.floats(0.2, 1.9),
    last_quota=st.floats(10, 250),
    doubt=st.floats(0, 0.3),
    sigma_g=st.floats(0.01, 0.3),
    risk=st.sampled_from([0.002, 0.05, 0.2]),
    limit=st.sampled_from([0.3, 0.7]),
    max_decrease=st.sampled_from([0.15, 0.3]),
)
def test_every_limit_holds(**case):
    stock = outlook(**case)
    decision, unfished = decide(stock), forecasts.constant_catch(stock, 0)
    assert 0 <= decision.projection.risk - unfished.risk <= case["risk"]
    assert decision.quota <= 1.2 * stock.last_quota
    assert decision.cut_is_free or decision.quota >= (1 - case["max_decrease"]) * stock.last_quota
    last, later = stock.quotas[1:, None], stock.quotas[decision.as_policy().next_action[1:]]
    assert (later <= 1.2 * last).all()
    assert (later >= (1 - case["max_decrease"]) * last)[:, stock.surveys >= stock.low_survey].all()


def test_the_limit_on_risk_acts_gradually_and_not_on_what_the_stock_would_do_unfished():
    noisy = {"b_ratio": 0.8, "sigma_g": 0.5, "max_decrease": 1}
    assert forecasts.constant_catch(outlook(**noisy), 0).risk > 0.05
    risks = np.geomspace(0.012, 0.05, 13)  # Each is 13% more than the last.
    decisions = [decide(outlook(**noisy, risk=risk)) for risk in risks]
    quotas = np.array([decision.quota for decision in decisions])
    assert (decisions[0].set_by, decisions[-1].set_by) == ("limit on risk", "rule")
    assert quotas[0] > 0 and ((quotas[1:] >= quotas[:-1]) & (quotas[1:] < 1.2 * quotas[:-1])).all()
    assert decisions[3].added_risk == pytest.approx(risks[3], rel=0.02)  # It gives up no more than it must.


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
    least = (1 - case["max_decrease"]) * last * min(case["b_ratio"] / 0.6, 1) ** 2
    most = math.inf if rise == math.inf else max((1 + rise) * last, MSY / 10 * min(case["b_ratio"], 1) ** 2)
    allowed = min(max(wanted, least), most)
    assert course.added_risk <= 0.05
    if course.set_by == "limit on risk":
        assert course.quota < allowed
    else:
        assert course.quota == pytest.approx(allowed, rel=1e-9)
        cause = "limit on cuts" if wanted < least else "limit on rises" if wanted > most else "rule"
        assert course.caution < 1 or course.set_by == (cause if allowed or wanted else "closure")


@pytest.mark.parametrize("wanted", [600.0, 1e6])
def test_a_quota_that_would_take_the_stock_is_cut_for_its_risk(wanted):
    """The stock is 500, and its limit 150."""
    course = within_limits(outlook(max_increase=math.inf, max_decrease=1), Recommendation(wanted))
    assert course.set_by == "limit on risk"
    assert course.projection.risk <= 0.05
    assert 2 * MSY < course.quota < 500  # One large catch is safe enough, if it is followed by small ones.


def test_a_survey_settles_doubt_about_the_present_stock():
    """A catch that may have left almost nothing cuts the quota, but not for good."""
    known = outlook(1.0, risk=0.01)
    draws = known.draws._replace(biomass=np.geomspace(20, 800, DRAWS), past_biomass=known.truth.draws.past_biomass)
    draws = draws._replace(catchability=np.full(DRAWS, 1 / 500))
    truth = dataclasses.replace(known.truth, draws=draws, absolute=True)
    doubted = dataclasses.replace(known, truth=truth, status=Status(0.25, MSY, 0.2, 0.05), last_values=np.full(5, 0.25))
    decision = decide(doubted)
    assert decision.quota < 0.2 * known.last_quota
    assert decision.projection.catch[40].mean() > 0.6 * decide(known).projection.catch[40].mean()


def test_the_risk_limit_comes_before_the_limit_on_cuts():
    decision = decide(outlook(0.9, last_quota=400))
    assert (decision.set_by, decision.cut_is_free) == ("limit on risk", True)
    assert decision.quota < 0.7 * 400
    assert decision.projection.risk <= 0.05


def test_a_projection_keeps_each_draw_and_gets_its_surveys_late():
    stock = outlook(doubt=0.2, lag=2, interval=2, index_power=0.7, gain=-0.03)
    decision = decide(stock)
    growth_noise, survey_noise, gain_noise = forecasts._standard_normals(0, 90)
    draws = stock.draws
    for run in (0, 500, 999):
        r, capacity, biomass = draws.growth["r"][run], draws.capacity[run], draws.biomass[run]
        quota, surveys, gain = decision.quota, [1.0] * 6, -0.03  # The one that is awaited shows what is expected.
        for year in range(40):
            if year and year % 2 == 0:
                last, recent = surveys[-2], np.mean(surveys[-6:-1])
                change = ((last + recent) / 2 / stock.expected_survey) ** 0.5
                quota = by_hand(change, quota, 2, last, recent, change * stock.status.low)
            assert decision.projection.biomass[year, run] == pytest.approx(biomass)
            surveys.append((biomass / draws.biomass[run]) ** 0.7 * np.exp(0.2 * survey_noise[year, run] - 0.02))
            biomass += r * biomass * (1 - biomass / capacity) - quota
            biomass *= np.exp(gain + 0.05 * growth_noise[year, run] - 0.05**2 / 2)
            gain = 0.8 * gain + 0.03 * 0.6 * gain_noise[year, run]


def test_the_risk_is_the_share_of_years_below_the_limit():
    """Without noise, the stock goes from 50 to 68, 93.4, 127.2 and 171.6; the limit is 150."""
    unfished = forecasts.constant_catch(outlook(0.1, sigma_g=0.0), 0)
    assert unfished.risk == pytest.approx(4 / 50)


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
        ({"rule": "optimum"}, "unknown rule 'optimum'; choose from chr, ices, optimal, precautionary, rb, rfb"),
        ({"rule": jp.ConstantFraction(0.1)}, "a function of catch, index and memory"),
        ({"rule": jp.RbRule(lengths=True)}, "observes 'length_ratio'"),
        ({"precautionary": "no"}, "precautionary is 'no'; it must be True or False"),
        ({"grwth": "fox"}, "unknown option 'grwth'"),
    ],
)
def test_bad_options_are_refused_before_the_fit(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.advise(**options)
