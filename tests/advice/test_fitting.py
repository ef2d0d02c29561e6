import time

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxpomdp as jp
from tests.helpers import simulated_stock

STUDY = {"r": dist.Uniform(0.0, 2.0), "K": dist.Uniform(0.0, 1.0), "sigma_g": dist.Uniform(0.0, 0.5)}


@pytest.fixture(scope="module")
def fits():
    tables = [simulated_stock(seed, years=50, sigma_g=sd, name=f"s{seed}") for seed, sd in enumerate([0.1, 0.02, 0.2])]
    return jp.fit(pd.concat([*tables, simulated_stock(years=3, name="short")]))


def test_a_state_space_fit_recovers_the_truth(fits):
    for name, sigma_g in (("s0", 0.1), ("s1", 0.02), ("s2", 0.2)):
        assert fits[name].converged
        for parameter, truth in {"r": 0.6, "K": 1000, "sigma_g": sigma_g}.items():
            low, high = np.quantile(fits[name].draws[parameter], [0.002, 0.998])
            assert low < truth < high
    assert fits["s1"].draws["r"].std() < 0.1


def test_a_failed_stock_is_flagged_and_stops_no_other(fits):
    table = fits.to_frame()
    assert table.groupby("stock", sort=False)["status"].first().tolist() == ["converged"] * 3 + ["failed"]
    assert "too short" in table["reason"].iloc[-1]
    assert not fits.converged
    with pytest.raises(ValueError, match="pick one"):
        _ = fits.draws


def test_neither_units_nor_other_stocks_change_the_draws(fits):
    table = simulated_stock(0, years=50)
    alone = jp.fit(table.assign(biomass=table["biomass"] * 1000, catch=table["catch"] * 1000))
    np.testing.assert_array_equal(alone.draws["r"], fits["s0"].draws["r"])
    np.testing.assert_allclose(alone.draws["K"], 1000 * fits["s0"].draws["K"])


def test_transitions_are_averaged_over_the_posterior(fits):
    stocks, draws = np.linspace(0, 2000, 101), fits["s0"].draws
    mean = np.asarray(jp.harvest_mdp(fits["s0"], stocks).transition[0, 20]) @ stocks
    assert mean == pytest.approx(((1 + draws["r"]) * 400 / (1 + draws["r"] * 400 / draws["K"])).mean(), rel=0.005)
    with pytest.raises(ValueError, match="its own process noise"):
        jp.harvest_mdp(fits["s0"], stocks, jp.Normal(1))


@pytest.mark.slow
def test_posterior_means_match_quadrature(data):
    exact = pd.read_csv(data / "ram" / "fits.csv").query("in_study").iloc[::9].set_index("stock")
    stocks = pd.read_csv(data / "ram" / "stocks.csv").query("stock in @exact.index")
    fits = jp.fit(stocks, "logistic", sigma_m=0, noise="normal", priors=STUDY, draws=1000)
    assert fits.converged
    for name, row in exact.iterrows():
        for parameter, draws in fits[name].draws.items():
            unit = 1 if parameter == "r" else stocks.query("stock == @name")["biomass"].max()
            assert abs(draws.mean() / unit - row[f"exact_{parameter}"]) < 0.15 * row[f"exact_{parameter}_sd"]


@pytest.mark.slow
def test_a_curve_of_ones_own_and_chains_that_are_too_short():
    table = simulated_stock(sigma_m=0.0, sigma_g=0.02)
    priors = {"a": dist.LogNormal(0.0, 1.0), "b": dist.LogNormal(0.0, 1.0)}
    fit = jp.fit(table, lambda a, b: lambda s: a * s / (1 + b * s), sigma_m=0, priors=priors, chains=2, draws=20)
    assert fit.draws["a"].mean() == pytest.approx(1.6, abs=0.05)
    assert set(fit.to_frame()["status"]) == {"unconverged"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"growth": "gompertz"}, "unknown growth 'gompertz'"),
        ({"sigma_m": -0.1}, "sigma_m is -0.1"),
        ({"sigma_m": 10}, "0.1 for a 10% error"),
        ({"priors": {"rate": dist.Uniform()}}, "unknown parameter in priors 'rate'"),
        ({"priors": {"r": "flat"}}, "numpyro distribution"),
        ({"stock": "simulate"}, "unknown stock 'simulate'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jp.fit(simulated_stock(), **options)


def test_two_threads_can_trace_different_models_at_once():
    from jaxpomdp.assessment.models.model import Model
    from jaxpomdp.numerics.threads import in_threads

    def trace(name):
        def likelihood(parameters):
            time.sleep(0.3)  # Long enough for the other thread to begin.
            return -(parameters[name] ** 2)

        model = Model(jax.tree_util.Partial(likelihood), {name: dist.Normal()}, {})
        return list(jax.eval_shape(model.log_terms, np.zeros((1, 2))))

    assert list(in_threads(trace, "ab", workers=2)) == [["a", "data"], ["b", "data"]]
