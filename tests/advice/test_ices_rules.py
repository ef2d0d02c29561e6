"""ICES's rules on a real table: by hand, against ICES's own advice, and as procedures."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpomdp as jp
from jaxpomdp.assessment.posterior import Unfitted
from jaxpomdp.assessment.reading import read_series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.management.decision import decide
from jaxpomdp.management.mandate import Mandate
from tests.helpers import simulated_stock
from tests.reporting.pages import redone

NAN = np.nan
TABLE = pd.DataFrame(
    {
        "year": range(2017, 2023),
        "catch": [50, 100, 120, 90, 80, 70],
        "index": [5, 10, 12, 8, 9, 12],
        "Mean length (cm)": [44, 41, 39, 38, 37, 36],
    }
)
RFB = {"reference_length": 40, "multiplier": 0.9}


def decided(table, rule, **options):
    """With no fit."""
    ((series, _),) = read_series(table).values()
    return decide(Unfitted(FitSettings(), series), Mandate.of(rule=rule, **options))


def terms(decision):
    return {term.symbol: term.value for term in decision.recommended.explained(1.0)[1]}


@pytest.mark.parametrize(
    ("rule", "options", "published", "before_limit"),
    [
        (
            "rfb",
            {"reference_length": 344.25, "multiplier": 0.95},
            {"r": 0.73872, "f": 0.92723, "b": 1, "m": 0.95},
            1134,
        ),
        ("rb", {}, {"r": 0.73872, "b": 1, "m": 0.5}, 643),
        ("chr", {"reference_length": 330}, {"H": 2212.27, "I": 1.02843, "b": 1, "m": 0.5}, 1138),
    ],
)
def test_plaice_has_the_advice_of_cat3advices_vignette(data, rule, options, published, before_limit):
    decision = decided(data / "ices" / "plaice-2021.csv", rule, last_quota=1742, for_year=2023, **options)
    assert {symbol: terms(decision)[symbol] for symbol in published} == pytest.approx(published, rel=1e-5)
    assert round(decision.recommended.quota) == before_limit
    assert (decision.quota, decision.set_by) == (pytest.approx(1219.4), "limit on cuts")
    assert not decision.recommended.warnings


def test_each_rule_by_hand():
    assert decided(TABLE, "rfb", last_quota=100, **RFB).quota == pytest.approx(100 * 1.05 * 0.9 * 0.9)
    assert decided(TABLE, "chr", reference_length=40).quota == pytest.approx(12 * 10 * 0.5)
    assert decided(TABLE, "chr", reference_length=40, last_quota=20).quota == pytest.approx(24)
    assert decided(TABLE, "rb", last_quota=100).quota == pytest.approx(70)
    assert decided(TABLE, "rb", last_quota=100, precautionary=False).quota == pytest.approx(52.5)
    assert decided(TABLE, "rb", last_quota=100, trigger=24).quota == pytest.approx(26.25)  # The limit is lifted.
    assert "the last catch, 70, stands for it" in decided(TABLE, "rb").recommended.warnings[0]


def test_gaps_zeros_and_early_years_count_as_they_do_at_ices():
    gap = decided(TABLE.assign(index=[5, 10, 12, 8, NAN, 12]), "rb")
    assert terms(gap)["r"] == pytest.approx(12 / 10) and "leaves out 2021" in gap.recommended.warnings[-1]
    assert decided(TABLE.assign(index=[5, 10, 12, 8, 9, 0]), "rb").quota == 0
    assert terms(decided(TABLE.assign(catch=[NAN, 1, 1, 1, 1, 1]), "rb"))["Iloss"] == 5
    new_low = TABLE.assign(index=[5, 10, 12, 8, 9, 3.5])
    assert terms(decided(new_low, "rb"))["b"] == pytest.approx(1 / 1.4)
    assert terms(decided(new_low, "rb", reference_until=2021))["b"] == pytest.approx(0.5)


@given(st.integers(0, 10**6))
def test_each_rule_gives_the_first_quota_of_its_procedure(seed):
    catch, index, length = np.random.default_rng(seed).lognormal(0, [[0.3], [0.4], [0.1]], (3, 6))
    length[0] = 1.1
    table = pd.DataFrame({"year": TABLE["year"], "catch": catch, "index": index, "mean_length": 40 * length})
    procedures = {"rfb": jp.RbRule(0.9, lengths=True), "rb": jp.RbRule(0.9), "chr": jp.ChrRule(0.9)}
    for rule, procedure in procedures.items():
        lengths = {"length_ratio": length[None]} if procedure.observes else {}
        decision = decided(table, rule, **RFB)
        assert decision.quota == pytest.approx(float(procedure(catch[None], index[None], None, **lengths)[0][0]))
        assert decision.brief.mandate.interval == procedure.interval


def test_the_advice_in_a_loop_follows_the_procedure_and_needs_no_fit():
    truth = jp.SurplusProduction(jp.BevertonHolt(0.6, 1000), record=12)
    procedures = {"advice": jp.AdviceProcedure(rule="rb", multiplier=1, interval=2), "procedure": jp.RbRule(1)}
    np.testing.assert_allclose(*jp.closed_loop(truth, procedures, years=8, replicates=4, lag=0).quota)
    with pytest.raises(jp.InputError, match="needs future lengths"):
        jp.AdviceProcedure(rule="rfb", **RFB)


@pytest.mark.parametrize(
    ("table", "rule", "options", "message"),
    [
        (TABLE, "rfb", {"multiplier": 0.9}, "needs --reference-length"),
        (TABLE, "rfb", {"reference_length": 40}, "needs --multiplier: 0.95 if"),
        (TABLE, "rfb", RFB | {"reference_length": 400}, "about 38.5; give both in the same units"),
        (TABLE, "chr", {"reference_length": 45}, "no year up to 2022 has"),
        (TABLE.iloc[:, :3], "chr", {"reference_length": 40}, "needs one column mean_length"),
        (TABLE[-2:], "rb", {}, "no value above zero from 2018 to 2020"),
        (TABLE, "rb", {"multiplier": 95}, "multiplier is 95"),
        (TABLE, "rb", {"reference_until": 2000}, "reference_until is 2000"),
        (TABLE, None, {"multiplier": 0.5}, "multiplier is for the rules"),
    ],
)
def test_what_a_rule_lacks_is_named(table, rule, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.advise(table, rule, **options)


def test_a_table_too_short_to_fit_still_gets_a_sheet(tmp_path):
    advice = jp.advise(TABLE[-3:], "rfb", last_quota=1742, for_year=2024, **RFB)
    assert (advice.quota, advice.estimate) == (pytest.approx(1742 * 1.3125 * 0.9 * 0.9), None)
    page = jp.write_report(advice, tmp_path).read_text()
    assert "Quota for each year from 2024 to 2025: 1,852" in page and "last quota, 1,742" in page
    assert "its risk is unknown" in page and "too short" in page
    assert redone(page)["Q"] == pytest.approx(advice.quota, rel=1e-5)
    assert jp.advise(advice.fit, "chr", reference_length=36.5).wanted == pytest.approx(12 * (90 / 8 + 80 / 9) / 4)


def test_the_hockey_stick_closes_a_stock_below_its_limit_whatever_the_limit_on_cuts():
    ruined = jp.advise(simulated_stock(r=0.15, hardest=0.5)[:22], "ices", evidence=False, precautionary=False)
    assert ruined.b_ratio < 0.3 and ruined.quota == 0
    limited = decide(ruined.fit._posterior, Mandate("ices", limit=0.01))
    assert (limited.quota, limited.set_by) == (0, "closure") and limited.brief.outlook.allowed().least > 0
    assert decide(ruined.fit._posterior, Mandate("ices", risk=0.001)).course.added_risk <= 0.001


@pytest.mark.slow
def test_albacore_with_spicts_priors_is_near_its_handbook(data):
    """SPiCT's prior on the curve's shape is LN(2, 2). It has none on the rest, so ours are as wide."""
    medians = {"m": 2, "r": 0.3, "K": 300, "depletion": 0.8, "sigma_g": 0.1, "tau": 0.1}
    model = {"growth": "pella-tomlinson", "order": "growth-first", "noise": "lognormal-median", "plain": True}
    model["priors"] = {name: f"lognormal({median},2)" for name, median in medians.items()}
    advice = jp.advise(data / "indices" / "albacore.csv", "ices", precautionary=False, evidence=False, **model)
    assert (advice.year, advice.quota) == (1990, pytest.approx(19.3, rel=0.15))
