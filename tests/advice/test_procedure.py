import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.advice import procedure
from jaxpomdp.management import decision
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
        ("biomass", {"discount": 0.9, "precautionary": False}),
        ("biomass", {"max_increase": 0.05, "last_quota": 90, "order": "growth-first", "draws": 200}),
        ("index", {"rule": "ices", "max_decrease": 0.1}),
    ],
)
def test_the_quota_is_that_of_advise(column, options):
    rule = jp.AdviceProcedure(absolute=column == "biomass", **options)
    quota, memory = rule(jnp.asarray(CATCH), BIOMASS, None)
    advice = jp.advise(
        pd.DataFrame({"year": TABLES[1]["year"], "catch": CATCH[1], column: BIOMASS[1]}), evidence=False, **options
    )
    assert isinstance(quota, np.ndarray)
    assert quota[1] == advice.quota > 0
    assert quota[0] == quota[2]
    assert quota[0] != quota[1] or "last_quota" in options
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


def test_a_procedure_that_is_the_rule_keeps_its_memory():
    def a_tenth_more(catch, index, memory):
        quota = 1.1 * (catch[:, -1] if memory is None else memory)
        return quota, quota

    rule = jp.AdviceProcedure(False, absolute=True, rule=a_tenth_more)
    first, memory = rule(CATCH[:1], BIOMASS[:1], None)
    assert [*first, *rule(CATCH[:1], BIOMASS[:1], memory)[0]] == pytest.approx(CATCH[0, -1] * np.array([1.1, 1.21]))


def test_a_stock_that_was_fished_out_is_closed():
    catch, biomass = CATCH[:2].copy(), BIOMASS[:2].copy()
    catch[:, -2:], biomass[:, -2] = [[1e-9], [0]], [9e-10, 0]
    assert jp.AdviceProcedure(absolute=True)(catch, biomass, None)[0].tolist() == [0, 0]


def test_no_surplus_closes_the_fishery_and_unconverged_fits_are_flagged(monkeypatch):
    posterior = jp.fit(TABLES[0])._posterior
    unconverged = dataclasses.replace(posterior, diagnostics=posterior.diagnostics._replace(converged=False))
    monkeypatch.setattr(decision, "_has_surplus", lambda _: False)
    rule = jp.LimitedChange(jp.AdviceProcedure(absolute=True))
    for fitted in (posterior, unconverged):
        monkeypatch.setattr(procedure, "fit_stock", lambda *_, fitted=fitted: fitted)
        quota, memory = rule(CATCH, BIOMASS, None)
        assert (quota == 0).tolist() == (~rule.unconverged(memory)).tolist() == [fitted.converged] * 3


def test_the_interval_reaches_the_projection_if_there_is_one():
    assert jp.AdviceProcedure(interval=3).mandate.interval == 3
    assert jp.AdviceProcedure(interval=3, absolute=True, growth="gp").interval == 3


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
        ({"risk": 0.1, "absolute": True, "growth": "gp"}, "Gaussian process"),
        ({"interval": 0}, "interval is 0"),
        ({"discount": 1}, "discount is 1"),
        ({"growth": "linear"}, "unknown growth"),
        ({"absolute": True, "timing": 0.5}, "timing is for a stock with a relative index"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.AdviceProcedure(**options)
