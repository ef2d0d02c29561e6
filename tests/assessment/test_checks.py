import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpomdp.assessment.diagnostics import residual_tests
from jaxpomdp.assessment.diagnostics.adequacy import _one_step_check, checks_of_refits
from jaxpomdp.assessment.diagnostics.retrospective import Refit
from jaxpomdp.assessment.history import History, SeriesFit
from jaxpomdp.ecology.reference_points import MaximumYield


@given(st.lists(st.booleans(), min_size=2, max_size=10).filter(lambda signs: 0 < sum(signs) < len(signs)))
def test_the_runs_test_counts_every_order_of_the_signs(signs):
    def runs(order):
        return len(list(itertools.groupby(order)))

    orders = [order for order in itertools.product([False, True], repeat=len(signs)) if sum(order) == sum(signs)]
    expected = np.mean([runs(order) <= runs(signs) for order in orders])
    assert residual_tests.runs_test(np.array(signs) - 0.5) == pytest.approx(expected)


def test_tests_of_residuals_keep_their_level_and_find_their_faults():
    noise = np.random.default_rng(0).standard_normal((600, 50))
    faults = {
        "biased": noise + 0.6,
        "autocorrelated": noise + np.roll(noise, 1, 1) + np.roll(noise, 2, 1),
        "not normal": np.exp(noise),
    }

    def findings(rows):
        return [_one_step_check(SeriesFit("index", *[None] * 4, one_step=row, wild=None)).finding for row in rows]

    of_noise = findings(noise)
    for fault, faulty in faults.items():
        assert np.mean([f"{fault} (p" in finding for finding in of_noise]) == pytest.approx(0.05, abs=0.025)
        assert np.mean([f"{fault} (p" in finding for finding in findings(faulty[:50])]) > 0.9


def history(biomass, last_observed=5):
    observed = np.where(np.arange(6) <= last_observed, np.exp([0, 0, 0, 0.1, 0.5, 0.45]), np.nan)
    series = SeriesFit("index", observed, np.array([biomass]) / 100, *np.zeros((4, 6)))
    reference = MaximumYield(np.array([10.0]), np.array([100.0]), np.array([0.1]))
    return History(2000 + np.arange(6), np.full(6, 10.0), np.array([biomass]), reference, [series])


def test_mohns_rho_and_mase_are_those_worked_by_hand():
    refits = [
        Refit(2004, history([100, 100, 100, 100, 150, 100 * np.exp(0.35)], 4), True),
        Refit(2003, history([100, 100, 100, 110, 100 * np.exp(0.3), 1], 3), True),
    ]
    b_rho, u_rho, hindcast = checks_of_refits(history([100.0] * 6), refits)
    assert (b_rho.value, b_rho.result) == (pytest.approx(0.3), "fail")
    assert (u_rho.value, u_rho.result) == (pytest.approx((1 / 1.5 + 1 / 1.1) / 2 - 1), "fail")
    assert (hindcast.value, hindcast.result) == (pytest.approx((0.1 + 0.2) / (0.05 + 0.4)), "pass")
    assert "(0.60 if" in hindcast.finding


def test_refits_that_did_not_converge_pass_nothing():
    refits = [Refit(2004, history([100.0] * 6, 4), True), Refit(2003, history([100.0] * 6, 3), True)]
    assert checks_of_refits(history([100.0] * 6), refits)[0].result == "pass"
    checks = checks_of_refits(history([100.0] * 6), [refits[0], refits[1]._replace(converged=False)])
    assert {(check.result, check.finding) for check in checks} == {
        ("not tested", "1 of the 2 refits did not converge.")
    }
