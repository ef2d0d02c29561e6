"""Fits to real indices, beside independent fits of the same models."""

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from experiments.coverage import coverage
from experiments.index_cases import CASES, Case, fit_case

pytestmark = pytest.mark.slow
QUANTITIES = {"r": "r", "K": "K", "msy": "MSY", "b_ratio": "B_Bmsy_last", "u_ratio": "F_Fmsy_last"}


def reference(data, name, source):
    table = pd.read_csv(data / "indices" / "reference.csv")
    return table[(table["dataset"] == name) & (table["source"] == f"computed:{source}")].set_index("quantity")


@pytest.mark.parametrize("name", CASES)
def test_posteriors_match_a_sampler_with_explicit_states(data, name):
    expected, posterior = reference(data, name, "nuts_logq"), fit_case(name, data).to_arviz().posterior
    for ours, theirs in QUANTITIES.items():
        median = expected.loc[theirs, "median"]
        assert np.median(posterior[ours]) == pytest.approx(median, rel=0.1 if name == "swos" else 0.05)
    limits = expected.loc["MSY", ["lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(np.quantile(posterior["msy"], [0.025, 0.975]), limits, rtol=0.15)


def test_albacores_diagnostics_match_jabbas(data, monkeypatch):
    # JABBA's uniform prior on q multiplies that of K by 1/K, which lowers a lognormal's log median by its variance.
    monkeypatch.setitem(CASES, "albacore", Case(capacity=float(8 * 37.5 * np.exp(-(0.833**2)))))
    values = fit_case("albacore", data).diagnose().set_index(["check", "subject"])["value"]
    assert values["Mohn's rho", "B/Bmsy"] == pytest.approx(-0.05, abs=0.03)
    assert values["Mohn's rho", "u/u_msy"] == pytest.approx(0.05, abs=0.05)
    # Runs of JABBA give 0.93 to 1.02. It penalises a stock above 1.3·K and adds observation noise to its forecasts,
    # which raises its figure by about 0.06.
    assert values["hindcast MASE", "index"] == pytest.approx(0.97, abs=0.15)
    assert values["runs test", "index"] > 0.9


def test_without_process_noise_the_maximum_likelihood_is_the_classical_one(data):
    options = {"order": "growth-first", "noise": "lognormal-median", "priors": {"sigma_g": 0, "depletion": 1}}
    fit = jp.fit(data / "indices" / "albacore.csv", "logistic", method="mle", **options)
    expected = reference(data, "albacore", "mle_observation_error")["median"]
    for name in ("r", "K", "q"):
        assert fit.draws[name].item() == pytest.approx(expected[name], rel=2e-3)


@pytest.mark.filterwarnings("ignore:.*do not inform")
@pytest.mark.parametrize("name", ["albacore", "lobster", "bet", "swos", "abdat", "dataspm", "pttuna"])
def test_default_fits_converge(data, name):
    fit = jp.fit(data / "indices" / f"{name}.csv")
    assert fit.converged
    assert fit.to_frame()["ess"].min() >= 1000


def test_intervals_cover_simulated_truths():
    """These stocks are simpler than real ones, whose test also bounds the intervals' width."""
    stocks = coverage(range(60), "beverton-holt", "harvest-first")
    assert stocks["converged"].all()
    assert (stocks.groupby("history")[["msy", "b_ratio"]].mean() >= 0.75).all(axis=None)
