import math

import numpy as np
import pytest

from jaxpomdp.numerics.rounding import format_bounds, round_down, round_up


@pytest.mark.parametrize("digits", [1, 4, 8])
def test_printed_bounds_hold_the_value_and_are_a_last_digit_apart(digits):
    rng = np.random.default_rng(digits)
    for value in rng.normal(size=500) * 10.0 ** rng.integers(-20, 20, 500):
        lower, upper = map(float, format_bounds(value, value, digits))
        assert lower <= value <= upper
        assert upper - lower == pytest.approx(
            10.0 ** (math.floor(math.log10(abs(value))) - digits + 1), abs=0, rel=1e-6
        )


@pytest.mark.parametrize("value", [0.0, 0.1, 0.3, -2.675, 1e22, math.inf, -math.inf])
def test_a_number_that_fits_is_left_alone(value):
    assert round_down(value, 4) == value == round_up(value, 4)


def test_a_bound_that_is_no_number_is_shown():
    assert format_bounds(math.nan, np.float32("nan"), 4) == ("nan", "nan")
