import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.advice import procedure
from jaxpomdp.advice.bare_quota import BareQuota
from jaxpomdp.management.procedures.protocol import ReplicateError
from tests.helpers import simulated_stock

TABLES = [simulated_stock(seed) for seed in (0, 1, 0)]
CATCH, BIOMASS = (np.stack([table[column] for table in TABLES]) for column in ("catch", "biomass"))
BIOMASS[:, -1] = np.nan  # Not yet published.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("index", {"timing": 0.5, "priors": {"r": "lognormal(0.5, 0.4)"}, "seed": 3, "precautionary": False}),
        ("biomass", {"discount": 0.9}),
    ],
)
def test_the_quota_is_that_of_advise(column, options):
    rule = jp.AdviceProcedure(absolute=column == "biomass", **options)
    quota, memory = rule(jnp.asarray(CATCH), BIOMASS, None)
    advice = jp.advise(pd.DataFrame({"year": TABLES[1]["year"], "catch": CATCH[1], column: BIOMASS[1]}), **options)
    assert isinstance(quota, np.ndarray)
    assert quota[1] == advice.quota > 0
    assert quota[0] == quota[2] != quota[1]
    assert rule.unconverged(memory).tolist() == [False] * 3


@pytest.mark.slow
def test_it_runs_in_a_loop_within_limits_on_change():
    truth = jp.SurplusProduction(jp.BevertonHolt(0.6, 1000))
    rule = jp.AdviceProcedure(precautionary=False, interval=2)
    runs = jp.closed_loop(
        truth, {"free": rule, "limited": jp.LimitedChange(rule, 0.1, 0.1, reopening=0)}, years=3, replicates=2
    )
    free, limited = runs.quota
    last_catch = runs._past["catch"][:, -1]
    np.testing.assert_array_equal(free[:, 0], free[:, 1])
    np.testing.assert_allclose(limited[:, 0], np.clip(free[:, 0], 0.9 * last_catch, 1.1 * last_catch))
    assert (np.abs(limited[:, 2] / limited[:, 1] - 1) < 0.1001).all()


def test_a_stock_that_was_fished_out_is_closed():
    catch, biomass = CATCH[:2].copy(), BIOMASS[:2].copy()
    catch[:, -2:], biomass[:, -2] = [[1e-9], [0]], [9e-10, 0]
    assert jp.AdviceProcedure(absolute=True)(catch, biomass, None)[0].tolist() == [0, 0]


def test_no_surplus_closes_the_fishery_and_unconverged_fits_are_flagged(monkeypatch):
    monkeypatch.setattr(procedure, "bare_quota", lambda *_: BareQuota(None, converged=False))
    rule = jp.LimitedChange(jp.AdviceProcedure())
    quota, memory = rule(CATCH, BIOMASS, None)
    assert quota.tolist() == [0] * 3
    assert rule.unconverged(memory).all()


def test_a_failure_names_its_replicate():
    catch, biomass = np.ones((3, 5)), np.zeros((3, 5))
    biomass[2] = [9, 8, np.nan, np.nan, np.nan]
    with pytest.raises(ReplicateError, match="replicate 2: the series is too short"):
        jp.AdviceProcedure(absolute=True)(catch, np.where(np.arange(5) == 4, np.nan, biomass), None)
    with pytest.raises(ReplicateError, match="replicate 0: its catch has -1"):
        jp.AdviceProcedure()(-catch, biomass, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precautionary": False, "risk": 0.1}, "risk is for precautionary advice"),
        ({"precautionary": True, "absolute": True, "growth": "gp"}, "Gaussian process"),
        ({"interval": 0}, "interval is 0"),
        ({"discount": 1}, "discount is 1"),
        ({"growth": "linear"}, "unknown growth"),
        ({"absolute": True, "timing": 0.5}, "timing is for a stock with a relative index"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.AdviceProcedure(**options)
