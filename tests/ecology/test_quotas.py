import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpomdp as jp
from tests.helpers import small_harvest


@given(st.floats(0.02, 0.9), st.floats(0.02, 2), st.floats(1e-4, 3))
def test_the_ladder_lets_every_quota_move_and_none_too_far(decrease, increase, last):
    problem = small_harvest(max_decrease=decrease, max_increase=increase, last_quota=last)
    quotas, limits = np.asarray(problem.grids.actions), problem.change_limits
    before = np.append(quotas, last)
    least, most = quotas[np.asarray(limits.lowest)], quotas[np.asarray(limits.highest)]
    assert last in quotas and most[0] > 0
    assert (least >= (1 - decrease) * before).all() and (most <= (1 + increase) * before)[1:].all()
    assert (least[2:-1] < quotas[2:]).all() and (most[1:-2] > quotas[1:-1]).all()


def test_the_usual_limits_are_all_but_reached_and_a_low_survey_waives_the_first_cut():
    options = {"max_decrease": 0.3, "max_increase": 0.2, "last_quota": 0.2, "waive_below": 0.5}
    for last_survey, least in ((0.6, 0.14), (0.4, 0)):
        problem = small_harvest(**options, last_survey=last_survey)
        ends = np.asarray(problem.grids.actions)[np.array(problem.change_limits.first_year)]
        assert ends == pytest.approx([least, 0.24], rel=0.005)


@pytest.mark.parametrize("order", ["harvest-first", "growth-first"])
def test_any_quota_on_any_grid_leaves_the_right_mean(order):
    """Growth is linear here, so interpolation and binning both keep the mean."""
    stocks, quotas = np.append(0, np.geomspace(1e-4, 4, 30)), np.array([0, 3e-5, 0.07])
    noise = jp.Uniform(0.1)
    problem = jp.harvest_pomdp(lambda left: 1.5 * left, stocks, noise, noise, quotas=quotas, order=order)
    taken = quotas[:, None] * (1.5 if order == "harvest-first" else 1)
    expected = np.maximum(1.5 * stocks[None, :] - taken, 0)
    np.testing.assert_allclose((np.asarray(problem.transition) @ stocks)[:, :-4], expected[:, :-4], atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survey_lag": 2}, "must be 0 or 1"),
        ({"max_decrease": 30}, "max_decrease is 30"),
        ({"max_increase": -0.2}, "max_increase is -0.2"),
        ({"interval": 0}, "interval"),
        ({"waive_below": 0.2}, "no effect without max_decrease"),
        ({"quotas": [0, 0.3, 0.2]}, r"quotas\[2\] is 0.2"),
        ({"quotas": [0, 0.3], "binning": "density"}, "must be 'linear'"),
        ({"quotas": [0, 0.3], "max_decrease": 0.1, "max_increase": 0.1, "last_quota": 0.1}, "no quota lies within"),
    ],
)
def test_bad_rules_are_named(options, message):
    with pytest.raises(jp.InputError, match=message):
        small_harvest(**options)
