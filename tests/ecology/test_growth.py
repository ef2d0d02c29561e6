import jax
import numpy as np
import pytest

import jaxpomdp as jp
from jaxpomdp.ecology.growth import CURVES, bent
from jaxpomdp.ecology.reference_points import MaximumYield


@pytest.mark.parametrize("name", CURVES)
def test_draws_in_the_datas_units_give_the_same_curve(name):
    parameters = {"r": 1.5, "K": 0.9} | {
        "allen": {"C": 0.2},
        "myers": {"theta": 1.7},
        "pella-tomlinson": {"m": 1.4},
    }.get(name, {})
    curve, stocks = CURVES[name], np.linspace(0, 1.2, 7)
    np.testing.assert_allclose(curve(**curve._rescale(parameters, 40.0))(40 * stocks), 40 * curve(**parameters)(stocks))


@pytest.mark.parametrize("m", [0.5, 1.0, 1 + 1e-9, 1.188, 2.0, 4.0])
def test_pella_tomlinsons_maximum_yield_has_its_closed_form(m):
    size = np.linspace(0, 50, 20_001)
    grown = np.asarray(jp.PellaTomlinson(r=0.4, K=50.0, m=m)(size))
    b_msy = 50 * (np.exp(-1) if abs(m - 1) < 1e-3 else m ** (-1 / (m - 1)))
    found = MaximumYield.of_curves(size[None], grown[None], "growth-first")
    np.testing.assert_allclose(np.ravel(found), [0.4 / m * b_msy, b_msy, 0.4 / m], rtol=1e-3)
    harvest_first = MaximumYield.of_curves(size[None], grown[None], "harvest-first")
    assert harvest_first.b_msy[0] == pytest.approx(b_msy * (1 + 0.4 / m), rel=1e-3)


def test_pella_tomlinson_joins_fox_and_the_logistic_curve_smoothly():
    size = np.linspace(0, 1.5, 7)
    np.testing.assert_allclose(jp.PellaTomlinson(0.4, 1.0, 1.0)(size), jp.Fox(0.4, 1.0)(size))
    np.testing.assert_allclose(jp.PellaTomlinson(0.4, 1.0, 2.0)(size), jp.Logistic(0.4, 1.0)(size))

    def total(m):
        return jp.PellaTomlinson(0.4, 1.0, m)(size).sum()

    assert jax.grad(total)(1.0) == pytest.approx(float(total(1.001) - total(0.999)) / 0.002, rel=1e-5)


def test_a_bent_curve_is_finite_for_a_stock_that_is_all_but_gone():
    grow = bent(jp.BevertonHolt, {"r": 0.4, "K": 1e5, "density_power": 5.0})
    assert grow(np.array([1e-90, 0.0])).tolist() == pytest.approx([1.4e-90, 0], abs=1e-95)
