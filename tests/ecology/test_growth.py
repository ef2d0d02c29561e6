import numpy as np
import pytest

from jaxpomdp.ecology.growth import CURVES


@pytest.mark.parametrize("name", CURVES)
def test_draws_in_the_datas_units_give_the_same_curve(name):
    parameters = {"r": 1.5, "K": 0.9} | {
        "allen": {"C": 0.2},
        "myers": {"theta": 1.7},
        "pella-tomlinson": {"m": 1.4},
    }.get(name, {})
    curve, stocks = CURVES[name], np.linspace(0, 1.2, 7)
    np.testing.assert_allclose(curve(**curve._rescale(parameters, 40.0))(40 * stocks), 40 * curve(**parameters)(stocks))
