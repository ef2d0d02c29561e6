"""Advice from a Gaussian process, and the comparison of models."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.advice.evidence import comparison
from tests.helpers import simulated_stock


@pytest.mark.slow
def test_no_surplus_gives_no_quota_and_says_what_to_try(tmp_path):
    biomass = 1000 * 0.9 ** np.arange(25) * np.random.default_rng(0).lognormal(0, 0.03, 25)
    advice = jp.advise(pd.DataFrame({"year": range(25), "biomass": biomass, "catch": 0.01 * biomass}), growth="gp")
    assert (advice.quota, advice.lower, advice.status) == (None, None, "no surplus")
    assert all(words in " ".join(advice.warnings) for words in ("gp-bold", "gp-curve", "process error only"))
    assert "No quota" in jp.write_report(advice, tmp_path).read_text()
    json.dumps(advice.to_dict(), allow_nan=False)


@pytest.mark.slow
def test_each_policy_is_best_under_its_own_model(monkeypatch, tmp_path):
    monkeypatch.setattr(comparison, "_RIVALS", ["beverton-holt", "gp"])  # Each further curve compiles another sampler.
    advice = jp.advise(simulated_stock(hardest=0.15), compare=True, precautionary=False)
    crossed, models = advice.tables["comparison"], advice.tables["models"]
    assert models["model"].tolist() == ["beverton-holt", "gp"]
    assert (crossed.query("policy == true_model")["regret"] < 0.005).all()
    assert crossed["regret"].max() > 0.01
    assert models["crps"].between(30, 120).all()  # The noises add up to about 14% of a stock near 800.
    # A lightly fished stock has never been near its best escapement.
    assert advice.outside_range
    page = jp.write_report(advice, tmp_path).read_text()
    assert "If the model is wrong" in page
    assert "<mark>outside the observed range" in page


def test_the_verdict_names_a_best_fit_that_is_not_the_safest():
    models = pd.DataFrame({"model": ["ricker", "gp"], "crps": [1.0, 2.0], "worst_collapse_risk": [0.9, 0.01]})
    assert "ricker forecasts this stock best" in comparison._verdict(models)[0]
    assert comparison._verdict(models.assign(crps=[2.0, 1.0])) == []
