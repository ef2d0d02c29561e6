"""Every rule, from a table or a fit, with the limits and without."""

import dataclasses
import json
import math
import pickle
import sys

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.management import rules
from tests.helpers import simulated_stock

TABLE = simulated_stock()
LAST_CATCH = TABLE["catch"].iloc[-1]


@pytest.fixture(scope="module")
def fit():
    return jp.fit(TABLE)


def quick(data, *rule, **options):
    return jp.advise(data, *rule, evidence=False, **options)


def test_a_table_of_biomass_gets_precautionary_advice_and_so_does_its_fit(fit):
    advice, unlimited = quick(TABLE), quick(fit, precautionary=False)
    assert (advice.rule, advice.status, unlimited.rule) == ("precautionary", "precautionary", "optimal")
    assert 0.7 <= advice.quota / LAST_CATCH <= 1.2 < unlimited.quota / LAST_CATCH
    assert advice.risk <= 0.05
    assert json.dumps(quick(fit).to_dict(), allow_nan=False) == json.dumps(advice.to_dict())
    assert pickle.loads(pickle.dumps(advice)).fit.reference_points().equals(fit.reference_points())


def test_a_fit_keeps_its_options_and_one_of_several_stocks_is_chosen(fit):
    assert quick(fit, "ices", precautionary=False, growth="beverton-holt", seed=0).fit is fit
    with pytest.raises(jp.InputError, match="growth is 'fox', but the fit was made with 'beverton-holt'"):
        jp.advise(fit, growth="fox")
    several = jp.fit(pd.concat([TABLE, simulated_stock(1, name="other"), TABLE[:2].assign(stock="short")]))
    with pytest.raises(jp.InputError, match="holds 3 stocks"):
        jp.advise(several)
    with pytest.raises(jp.InputError, match="short: the series is too short"):
        jp.advise(several, stock="short")
    assert quick(several, stock="simulated").quota == quick(fit).quota


@pytest.mark.parametrize(
    ("share", "allowed", "set_by"), [(0.937, 0.937, "rule"), (0.1, 0.7, "limit on cuts"), (5, 1.2, "limit on rises")]
)
def test_a_procedure_sees_the_table_and_is_held_to_the_limits(fit, share, allowed, set_by):
    def own(catch, index, memory):
        np.testing.assert_array_equal([catch[0], index[0]], TABLE[["catch", "biomass"]].T)
        return share * catch[:, -1], memory

    limited, free = quick(fit, own), quick(fit, own, precautionary=False)
    assert free.quota == limited.wanted == share * LAST_CATCH
    assert (limited.quota, limited.set_by) == (pytest.approx(allowed * LAST_CATCH), set_by)
    assert "procedure own" in limited.reason
    assert any("then following the precautionary rule" in warning for warning in limited.warnings)
    assert 0 < limited.lower < limited.upper
    assert (free.status, free.lower, free.risk) == ("procedure", None, None)


def test_a_procedure_keeps_its_interval_and_is_told_to_miss_the_newest_survey(fit):
    assert quick(fit, jp.RbRule()).options["interval"] == 2
    unfished = TABLE.assign(catch=TABLE["catch"][:39])
    assert "does not see the value of 2019" in " ".join(quick(unfished, jp.RbRule(), precautionary=False).warnings)


def test_when_the_limit_on_cuts_gives_way_the_reason_says_so(fit):
    advice = quick(fit, jp.ConstantCatch(101.5), last_quota=2000)
    assert advice.set_by == "limit on risk" and advice.quota < 0.7 * 2000
    assert advice.risk - advice.unfished_risk == pytest.approx(0.05, abs=0.002)
    assert "would raise that to 1,400. The limit on cuts gives way" in advice.reason


def test_the_reason_explains_a_start_and_a_rise_that_the_last_quota_does_not(fit):
    assert "least start" not in quick(fit).reason
    assert "from its least start of" in quick(fit, last_quota=1).reason
    doubled = quick(fit, jp.ConstantCatch(2.0), last_quota=1)
    assert (doubled.quota, doubled.set_by) == (2, "rule")
    assert "The usual limit on rises, 20%, does not apply" in doubled.reason


def test_a_procedures_bad_quota_is_refused(fit):
    with pytest.raises(jp.InputError, match=r"returned a quota of NaN .* for year 2020"):
        jp.advise(fit, lambda catch, index, memory: (np.full(1, np.nan), None))


def test_the_hockey_stick_acts_on_a_survey_taken_through_its_last_catch(fit):
    """By Beverton-Holt's formulas. The stock is far above the trigger."""
    draws = {name: values.ravel() for name, values in fit.draws.items()}
    left = fit.to_arviz().posterior["biomass"].sel(year=2019).to_numpy().ravel() - LAST_CATCH
    noise = np.random.default_rng(5).lognormal(-(draws["sigma_g"] ** 2) / 2, draws["sigma_g"])
    stock = (1 + draws["r"]) * left / (1 + draws["r"] * left / draws["K"]) * noise
    free = quick(fit, "ices", precautionary=False)
    assert free.quota == pytest.approx(np.median(1 - (1 + draws["r"]) ** -0.5) * np.percentile(stock, 35), rel=0.02)
    limited = quick(fit, "ices", last_quota=100)
    assert (limited.wanted, limited.quota, limited.set_by) == (free.quota, pytest.approx(120), "limit on rises")


@pytest.mark.slow
def test_the_pomdps_policy_within_the_limits_earns_more_than_the_rule(fit, tmp_path):
    best, cautious = jp.advise(fit, "optimal"), quick(fit)
    assert 0.7 <= best.quota / LAST_CATCH <= 1.2
    assert best.risk <= 0.05
    assert (best.set_by, best.wanted > 1.2 * LAST_CATCH) == ("limit on rises", True)
    free = quick(fit, "optimal", max_increase=math.inf, last_quota=300)
    assert (free.set_by, free.wanted) == ("rule", best.wanted)
    assert "It plans for the limits" in free.reason
    assert cautious.lower < 0.9 * best.upper < best.lower <= best.upper
    assert best.value == pytest.approx(best.lower, rel=0.1)  # Simulated on all the draws, and proven on 16.
    assert "more cautious" not in jp.write_report(best, tmp_path).read_text()


@pytest.mark.slow
@pytest.mark.parametrize("column", ["index", "biomass"])
def test_jabbas_model_is_advised_on_as_it_was_fitted(column):
    options = {"growth": "logistic", "order": "growth-first", "noise": "lognormal-median", "chains": 2, "draws": 400}
    options["plain"] = True
    table = TABLE.rename(columns={"biomass": column})
    fitted = jp.fit(table, **options)
    assert quick(table, **options).quota == quick(fitted).quota
    # With the harvest last, the logistic curve has MSY = r·K/4 at Bmsy = K/2.
    best = quick(fitted, "optimal", precautionary=False)
    assert best.msy == pytest.approx(np.median(fitted.draws["r"] * fitted.draws["K"] / 4), rel=1e-3)
    assert best.b_ratio == pytest.approx(2 * best.estimate / best.capacity, rel=0.05)
    assert best.quota > best.msy
    assert 0.85 * best.upper < best.lower <= best.upper


@pytest.mark.slow
@pytest.mark.parametrize("model", [{"growth": "gp"}, {"noise": "normal"}])
def test_a_fit_with_no_risks_has_its_pomdps_quota_within_the_limits_on_change(model, tmp_path):
    free = quick(TABLE, precautionary=False, **model)
    fitted, last = free.fit, free.quota
    held = jp.advise(fitted, last_quota=last / 2)
    assert (held.quota, held.set_by, held.status) == (pytest.approx(0.6 * last), "limit on rises", "limited change")
    assert (held.wanted, held.lower, held.upper, held.risk) == (last, None, free.upper, None)
    assert "Only the change of quota is limited" in jp.write_report(held, tmp_path).read_text()
    assert quick(fitted, last_quota=2 * last).quota == pytest.approx(1.4 * last)
    assert quick(fitted, last_quota=2 * last, limit=1).quota == last  # The limit on cuts then fades.
    assert quick(fitted, last_quota=0).quota == pytest.approx(free.msy / 10 * min(free.b_ratio, 1) ** 2)
    assert quick(fitted, last_quota=0, max_increase=math.inf).lower == free.lower


@pytest.mark.slow
@pytest.mark.parametrize("column", ["index", "biomass"])
def test_a_single_best_fit_gives_advice_that_says_so(column):
    advice = quick(TABLE.rename(columns={"biomass": column}), method="map")
    assert 0.7 <= advice.quota / LAST_CATCH <= 1.2
    assert "single best fit" in " ".join(advice.warnings)


def test_a_last_survey_of_nothing_gives_no_quota_by_default():
    table = TABLE.copy()
    table.loc[39, ["biomass", "catch"]] = 0, np.nan
    with pytest.raises(jp.InputError, match="the last survey, in 2019, found no stock"):
        quick(table)


def test_a_curve_with_no_surplus_gives_no_quota_by_any_rule_that_needs_a_fit(fit, tmp_path):
    posterior = fit._posterior
    parameters = posterior.growth.parameters | {"r": 0 * posterior.growth.parameters["r"]}
    barren = dataclasses.replace(posterior, growth=dataclasses.replace(posterior.growth, parameters=parameters))
    assert quick(jp.Fit({"barren": barren}), "rb").quota == pytest.approx(0.7 * LAST_CATCH)
    for rule in ("precautionary", "ices", "optimal"):
        advice = quick(jp.Fit({"barren": barren}), rule)
        assert (advice.quota, advice.status, advice.msy) == (None, "no surplus", None)
    assert "No quota for 2020" in jp.write_report(advice, tmp_path).read_text()


def test_one_new_file_adds_a_rule(fit, tmp_path, monkeypatch):
    (tmp_path / "steady.py").write_text(
        "import pandas as pd\n"
        "from jaxpomdp.management.brief import Recommendation, Rule\n"
        "def recommend(brief):\n"
        "    working = pd.DataFrame({'term': ['last quota'], 'amount': [brief.last_quota]})\n"
        "    return Recommendation(brief.last_quota / 2, tables={'working': working})\n"
        "RULE = Rule('half', 'It halves the quota.', recommend, {'working': 'What it halves.'})\n"
    )
    monkeypatch.setattr(rules, "__path__", [*rules.__path__, str(tmp_path)])
    limited, free = quick(fit, "steady"), quick(fit, "steady", precautionary=False)
    del sys.modules[f"{rules.__name__}.steady"]
    assert (limited.quota, free.quota) == pytest.approx([0.7 * LAST_CATCH, LAST_CATCH / 2])
    page = jp.write_report(free, tmp_path / "out").read_text()
    assert "It halves the quota." in page and "What it halves." in page
    assert free.to_dict()["working"] == pd.read_csv(tmp_path / "out" / "working.csv").to_dict("records")
