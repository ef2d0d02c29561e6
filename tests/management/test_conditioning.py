import dataclasses

import equinox as eqx
import numpy as np
import pytest

import jaxpomdp as jp
from jaxpomdp.assessment.models.record import ObservedSeries
from jaxpomdp.management.closed_loop.conditioning import choose_series
from tests.helpers import simulated_stock

SURVEYED = simulated_stock(sigma_g=0.05)
INDEXED = SURVEYED.assign(index=SURVEYED["biomass"] / 50, se=0.06).drop(columns="biomass")
INDEXED.loc[[0, 1, 20], ["index", "se"]] = np.nan


@pytest.fixture(scope="module")
def indexed():
    return jp.fit(INDEXED, timing=0.5)


@pytest.fixture(scope="module")
def surveyed():
    return jp.fit(SURVEYED)


def beverton_holt(escapement, r, K, density_power=1):
    return (1 + r) * escapement / (1 + r * (escapement / K) ** density_power)


def own_draws(fit, runs):
    """Each replicate's draw, found from its MSY and its first stock."""
    msy, biomass = fit._posterior.history.reference.msy, fit._posterior.present.biomass
    distance = np.hypot(np.log(runs.msy[:, None] / msy), np.log(runs.stock[0, :, :1] / biomass))
    assert distance.min(1).max() < 1e-6
    return {name: values.ravel()[distance.argmin(1), None] for name, values in fit.draws.items()}


def assert_standard_normal(values):
    assert abs(values.mean()) < 4 / np.sqrt(values.size)
    assert values.std() == pytest.approx(1, abs=0.04)


def standardised(ratio, sd):
    return (np.log(ratio) + sd**2 / 2) / sd


def changed(fit, **fields):
    return jp.Fit({"stock": dataclasses.replace(fit._posterior, **fields)})


def test_each_replicate_follows_one_draw_of_an_index_fit(indexed):
    truth = indexed.operating_model(limit=0.4)
    steady = eqx.tree_at(lambda model: (model.draws.gain, model.draws.gain_sd), truth, replace_fn=np.zeros_like)
    runs = jp.closed_loop(steady, {"steady": jp.ConstantCatch(10)}, years=30, replicates=300)
    own, stock = own_draws(indexed, runs), runs.stock[0]
    grown = beverton_holt(stock - runs.catch[0], own["r"], own["K"], own["density_power"])
    assert (truth.first_year, truth.index_name, truth.absolute) == (2020, "index", False)
    assert len(np.unique(runs.msy)) > 200
    np.testing.assert_allclose(runs.b_lim, 0.4 * runs.b_msy)
    assert_standard_normal(standardised(stock[:, 1:] / grown[:, :-1], own["sigma_g"]))
    expected = own["q"] * stock[:, :1] * (np.sqrt(stock * grown) / stock[:, :1]) ** own["index_power"]
    assert_standard_normal(standardised(runs.index[0] / expected, np.hypot(0.06, own["tau"])))
    runs = jp.closed_loop(truth, {"steady": jp.ConstantCatch(10)}, years=2, replicates=3000)
    fitted = indexed.trajectories().query("quantity == 'b_ratio'")
    past = runs.trajectories().query("quantity == 'b_ratio' and year <= 2020")
    np.testing.assert_allclose(past[["year", "median"]], fitted[["year", "median"]], rtol=0.06)


def test_productivity_goes_on_from_where_the_fit_left_it(indexed):
    truth = eqx.tree_at(lambda model: model.draws.sigma_g, indexed.operating_model(), replace_fn=np.zeros_like)
    runs = jp.closed_loop(truth, {"steady": jp.ConstantCatch(0)}, years=30, replicates=300)
    own, stock = own_draws(indexed, runs), runs.stock[0]
    gain = np.log(stock[:, 1:] / beverton_holt(stock[:, :-1], own["r"], own["K"], own["density_power"]))
    assert np.abs(gain[:, :1] - indexed._posterior.trajectories.productivity).min(1).max() < 1e-9
    sd = own["sigma_p"] * (runs.msy / runs.b_msy)[:, None] * np.sqrt(1 - 0.97**2)
    assert_standard_normal((gain[:, 1:] - 0.97 * gain[:, :-1]) / sd)


def test_a_procedure_first_sees_the_real_data(indexed):
    seen = []

    def watching(catch, index, memory):
        seen.append((catch, index))
        return np.zeros(len(catch)), memory

    jp.closed_loop(indexed.operating_model(), {"watching": watching}, years=1, replicates=2, lag=0)
    for shown, column in zip(seen[0], ("catch", "index"), strict=True):
        np.testing.assert_allclose(shown, np.tile(INDEXED[column], (2, 1)))


@pytest.mark.slow
def test_a_surveyed_stock_is_taken_through_its_last_catch(surveyed):
    truth = surveyed.operating_model(autocorrelation=0.7)
    runs = jp.closed_loop(truth, {"steady": jp.ConstantCatch(60)}, years=30, replicates=300)
    own = own_draws(surveyed, runs)
    assert (truth.first_year, truth.index_name, truth.absolute) == (2020, "biomass", True)
    assert_standard_normal(standardised(runs.index[0] / runs.stock[0], 0.1))
    noise = standardised(
        runs.stock[0, :, 1:] / beverton_holt(runs.stock[0, :, :-1] - 60, own["r"], own["K"]), own["sigma_g"]
    )
    assert np.corrcoef(noise[:, 1:].ravel(), noise[:, :-1].ravel())[0, 1] == pytest.approx(0.7, abs=0.04)
    draws = {name: values.ravel() for name, values in surveyed.draws.items()}
    grown = beverton_holt(truth.draws.past_biomass[:, -1] - SURVEYED["catch"].iloc[-1], draws["r"], draws["K"])
    assert_standard_normal(standardised(truth.draws.biomass / grown, draws["sigma_g"]))


@pytest.mark.slow
def test_a_blank_last_catch_is_the_first_to_be_set():
    table = SURVEYED.copy()
    table.loc[[38, 39], "catch"] = np.nan
    with pytest.warns(UserWarning, match="The catch of 2018 is unknown"):
        truth = jp.fit(table).operating_model()
    assert (truth.first_year, truth.catch.size) == (2019, 39)
    assert np.median(truth.draws.biomass) == pytest.approx(table["biomass"].iloc[-1], rel=0.02)
    table.loc[39, ["biomass", "catch"]] = np.nan, 50
    with pytest.raises(jp.InputError, match="nothing is known of the stock in 2019"):
        jp.fit(table).operating_model()


def test_draws_without_surplus_and_unconverged_fits_are_told(indexed):
    posterior = indexed._posterior
    own = posterior.growth.parameters

    def with_rates(r):
        return changed(indexed, growth=dataclasses.replace(posterior.growth, parameters=own | {"r": r}))

    some = with_rates(np.where(np.arange(own["r"].size) < 100, 0, own["r"]))
    with pytest.warns(UserWarning, match="100 of the fit's 2,000 draws have no surplus"):
        assert some.operating_model().draws.msy.shape == (1900,)
    with pytest.raises(jp.InputError, match="no surplus at any stock size"):
        with_rates(0 * own["r"]).operating_model()
    with pytest.raises(jp.InputError, match="did not converge"):
        changed(indexed, diagnostics=posterior.diagnostics._replace(converged=False)).operating_model()


@pytest.mark.slow
def test_what_cannot_be_followed_is_refused(surveyed):
    settings = surveyed._posterior.settings
    for change, message in (({"growth": "gp"}, "Gaussian process"), ({"noise": "normal"}, "must be lognormal")):
        with pytest.raises(jp.InputError, match=message):
            changed(surveyed, settings=dataclasses.replace(settings, **change)).operating_model()
    with pytest.raises(jp.InputError, match="unknown index 'trawl'; choose from biomass"):
        surveyed.operating_model("trawl")
    with pytest.raises(jp.InputError, match="autocorrelation"):
        surveyed.operating_model(autocorrelation=1)


def test_the_default_index_is_the_best_covered_that_still_runs():
    year = np.arange(40)
    spans = {"index_old": (0, 30), "index_new": (35, 39), "index_trawl": (20, 37), "biomass": (38, 39)}
    series = [
        ObservedSeries(label, np.where((year >= first) & (year <= last), 1.0, np.nan), 0 * year, 0 * year, None, None)
        for label, (first, last) in spans.items()
    ]
    assert [choose_series(series, name) for name in (None, "old", "index_new", "biomass")] == [2, 0, 1, 3]
