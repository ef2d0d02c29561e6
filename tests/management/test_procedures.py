import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpomdp as jp

NAN = np.nan
CATCH = np.array([[10.0, 10, 10, 10, 10, 100, 90]])


def quota(procedure, index, **other):
    return float(procedure(CATCH, np.array([index], float), None, **other)[0][0])


def test_two_over_three_by_hand():
    plain = jp.TwoOverThree(buffer=0)
    assert quota(plain, [99, 10, 10, 10, 9, 10, NAN]) == pytest.approx(90 * 9.5 / 10)
    assert quota(plain, [99, 10, NAN, 10, NAN, 9, NAN]) == pytest.approx(90 * 9 / 10)  # No older year fills a gap.
    assert quota(plain, [9, 1, 1, 1, 9, 9, NAN]) == pytest.approx(1.2 * 90)
    assert quota(plain, [9, 9, 9, 9, 1, 1, NAN]) == pytest.approx(0.8 * 90)
    assert quota(plain, [NAN] * 7) == pytest.approx(90)
    assert quota(jp.TwoOverThree(), [1] * 6 + [NAN]) == pytest.approx(72)
    good = np.array([[1.0] * 5 + [0, NAN]])
    assert quota(jp.TwoOverThree(status=True), [1] * 6 + [NAN], poor_status=good) == pytest.approx(90)


def test_two_over_three_is_capped_and_then_cut():
    """The figures of icesAdvice, for a halved, a flat and a 50% higher index."""
    index = np.array([[1, 1, 1, later, later] for later in (0.5, 1, 1.5)])
    np.testing.assert_allclose(jp.TwoOverThree()(np.full((3, 5), 100.0), index, None)[0], [64, 80, 96])


def test_chr_keeps_the_rate_of_the_lightly_fished_years_before_management():
    catch, index = np.array([[20.0, 60, 90, 10]]), np.array([[10, 20, 30, 25.0]])
    lengths, rule = np.array([[1.1, 1.2, 0.9, 1.0]]), jp.ChrRule(max_increase=None)
    first, memory = rule(catch, index, None, length_ratio=lengths)
    assert first[0] == pytest.approx(25 * 2.5 * 0.5)
    catch, index, lengths = (np.append(old, [[new]], 1) for old, new in ((catch, 99), (index, 7), (lengths, 2)))
    assert rule(catch, index, memory, length_ratio=lengths)[0][0] == pytest.approx(7 * 2.5 * (7 / 14) * 0.5)
    assert rule(catch, index, None, length_ratio=0.1 * lengths)[0][0] == 99


def test_the_precautionary_cut_comes_once_in_three_years():
    rule, catch, memory = jp.TwoOverThree(buffer=0.1, interval=1), np.ones((1, 15)), None
    for _ in range(7):
        new, memory = rule(catch, np.ones_like(catch), memory)
        catch = np.column_stack([catch[:, 1:], new])
    np.testing.assert_allclose(catch[0, -7:], [0.9] * 3 + [0.81] * 3 + [0.729])


def test_rb_and_rfb_by_hand():
    healthy, low = [5, 10, 10, 10, 11, 11, NAN], [10, 10, 10, 10, 7, 5, NAN]
    assert quota(jp.RbRule(0.9), healthy) == pytest.approx(90 * 1.1 * 0.9)
    assert quota(jp.RbRule(0.9, base="catch"), healthy) == pytest.approx(100 * 1.1 * 0.9)
    assert quota(jp.RbRule(), healthy) == pytest.approx(0.7 * 90)
    assert quota(jp.RbRule(), low) == pytest.approx(90 * 0.6 * (5 / 7) * 0.5)  # The limit is lifted.
    lengths = np.array([[1.0] * 5 + [0.9, NAN]])
    assert quota(jp.RbRule(1, lengths=True), healthy, length_ratio=lengths) == pytest.approx(90 * 1.1 * 0.9)
    with pytest.raises(jp.InputError, match="needs length_ratio"):
        quota(jp.RbRule(lengths=True), healthy)


def test_the_trigger_takes_in_the_last_unmanaged_year_and_no_later_one():
    rule, catch = jp.RbRule(1, max_decrease=None), np.ones((1, 7))
    _, memory = rule(catch, np.array([[NAN, 9, 9, 9, 9, 9, NAN]]), None)
    new, _ = rule(catch, np.array([[9, 9, 9, 9, 5, 2, NAN]]), memory._replace(quota=np.ones(1)))
    assert new[0] == pytest.approx((3.5 / 9) * 2 / (1.4 * 5))


@given(st.lists(st.floats(0, 500), min_size=5, max_size=5))
def test_limits_on_change_hold_and_bind_only_when_they_must(wishes):
    limited = jp.LimitedChange(lambda catch, index, n: (np.array([wishes[n or 0]]), (n or 0) + 1), 0.3, 0.2)
    last, memory = 90, None
    for wish in wishes:
        new, memory = limited(CATCH, CATCH, memory)
        assert new[0] == pytest.approx(sorted([0.7 * last, wish, max(1.2 * last, 12)])[1])
        last = float(new[0])


def test_a_closed_fishery_can_open_again():
    limited = jp.LimitedChange(jp.ConstantCatch(50), max_increase=0.2, base="catch")
    closed = np.array([[100.0, 80, 0]])
    assert limited(closed, closed, None)[0][0] == pytest.approx(12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jp.ConstantCatch(-1), "quota is -1"),
        (lambda: jp.TwoOverThree(interval=0), "interval is 0"),
        (lambda: jp.RbRule(max_decrease=30), "max_decrease is 30; it must be a finite number at least 0 and at most 1"),
        (lambda: jp.LimitedChange(0.3), "it must be a function"),
        (lambda: jp.AssessedHockeyStick(100), "percentile is 100"),
        (lambda: jp.AssessedHockeyStick(priors={"k": (1, 1)}), "unknown parameter in priors 'k'"),
        (lambda: jp.AssessedHockeyStick(priors={"r": 0.3}), "a median and a log-sd"),
        (lambda: jp.TwoOverThree()(CATCH[0], CATCH[0], None), r"both must be \[replicate, year\]"),
    ],
)
def test_bad_options_are_named(make, message):
    with pytest.raises(jp.InputError, match=message):
        make()
