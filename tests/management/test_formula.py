"""The precautionary rule's arithmetic, on made-up figures."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpomdp as jp
from jaxpomdp.assessment.status import Status
from jaxpomdp.management.formula import Formula, HeldFit, Past, Recent
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.management.procedures.precautionary import HeldRule

NAN = np.nan


@jax.jit
def quotas(catch, index, b_ratio, msy, level):
    fit = HeldFit.of(Status(b_ratio, msy, 0.1, b_ratio / 2), level, absolute=False)
    return HeldRule(Formula(), Mandate().change_limit, fit, Past.of(catch, index), 1)(catch, index, None)[0]


def record(seed):
    rng = np.random.default_rng(seed)
    catch, index = np.exp(rng.normal(0, 0.4, (2, 20)))
    return np.tile(catch, (200, 1)), np.tile(np.where(np.append(rng.random(19) < 0.3, False), NAN, index), (200, 1))


def test_the_past_is_read_from_the_first_thirty_years_of_the_index_across_gaps():
    index = np.r_[NAN, NAN, 1, 2, 0, NAN, 4, np.full(26, 2.0), 100, 1e-3]
    catch = np.r_[50, 50, NAN, np.full(29, 3.0), 70, 70, 70]
    past, recent = Past.of(catch[None], index[None]), Recent.of(index[None])
    swing = (np.log(4) + 0 + np.log(2) + 1.5) / 28
    assert np.ravel(past) == pytest.approx([3, (1 + 2 + 4 + 25 * 2) / 28, swing])
    assert np.ravel(recent) == pytest.approx([1e-3, 106.001 / 5])


@given(seed=st.integers(0, 999), b_ratio=st.floats(0.05, 2.5))
def test_a_higher_last_index_never_gives_less_and_no_step_is_a_cliff(seed, b_ratio):
    catch, index = record(seed)
    index[:, -1] = np.geomspace(0.05, 5, 200)  # Each is 2.3% more than the last.
    steps = np.diff(np.log(quotas(catch, index, b_ratio, 1.5, 1.0)))
    assert ((steps > -1e-12) & (steps < 0.05)).all()


@given(seed=st.integers(0, 999), b_ratio=st.floats(0.05, 2.5))
def test_the_quota_is_continuous_in_the_last_catch_down_to_zero(seed, b_ratio):
    catch, index = record(seed)
    catch[:, -1] = np.linspace(0, 0.4, 200)
    steps = np.diff(quotas(catch, index, b_ratio, 1.5, 1.0))
    assert ((steps > -1e-12) & (steps < 1.21 * 0.4 / 199)).all()


@given(seed=st.integers(0, 999), b_ratio=st.floats(0.05, 2.5))
def test_units_do_not_matter(seed, b_ratio):
    catch, index = record(seed)
    scaled = quotas(1e6 * catch, 1e-4 * index, b_ratio, 1.5e6, 1e-4)
    np.testing.assert_allclose(scaled, 1e6 * quotas(catch, index, b_ratio, 1.5, 1.0))


def test_no_stock_gives_no_quota_and_a_finite_gradient():
    catch, index = record(0)
    value, slope = jax.value_and_grad(lambda b_ratio: quotas(0 * catch, NAN * index, b_ratio, 1.5, 1.0).sum())(0.0)
    assert value == 0 and np.isfinite(slope)


def test_the_harvest_rate_rule_lifts_its_limits_below_the_trigger():
    index = np.array([[1.0], [1.1], [2.0], [0.6], [0.25], [2.0]])
    quota, _ = jp.HarvestRateRule(100, trigger=0.5)(np.array([[100.0]] * 5 + [[0.0]]), index, None)
    assert quota.tolist() == pytest.approx([100, 110, 120, 70, 12.5, 200])


def test_a_rule_is_saved_with_its_constants_and_refuses_others(tmp_path):
    rule = jp.PrecautionaryRule({"share": 0.123}, max_increase=np.inf, interval=2)
    loaded = jp.load(jp.save(rule, tmp_path / "rule.jaxpomdp"))
    assert (loaded.constants, loaded.interval, loaded.limit.max_increase) == (rule.constants, 2, np.inf)
    with pytest.raises(jp.InputError, match="unknown constant 'shar'"):
        jp.PrecautionaryRule({"shar": 1})
    with pytest.raises(jp.InputError, match="gain is 2"):
        jp.PrecautionaryRule({"gain": 2})
