"""No stock is rounded to extinction."""

import dataclasses
import types

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.assessment.series import Series
from jaxpomdp.management.planning.filtering import filter_history
from jaxpomdp.management.planning.grid import choose_grid, shared_grid
from jaxpomdp.management.planning.surveyed import SurveyedStock, proven_share


def fitted_stock(table, stock=None):
    return SurveyedStock.of(jp.fit(table, stock=stock)._posterior, 0.95)


@pytest.fixture(scope="module")
def depleted():
    """Beverton-Holt growth, fished down to under a thousandth of its peak."""
    rng, stock, rows = np.random.default_rng(0), 1000.0, []
    for year, share in enumerate([0.05] * 10 + [0.6] * 17 + [0.35] * 6):
        rows.append((1980 + year, stock * rng.lognormal(-0.005, 0.1), share * stock))
        left = stock * (1 - share)
        stock = 1.6 * left / (1 + 0.6 * left / 1000) * rng.lognormal(-0.005, 0.1)
    return fitted_stock(pd.DataFrame(rows, columns=["year", "biomass", "catch"]))


def with_record(fitted, biomass, catch):
    """The same model with other data, in units of the largest biomass."""
    series = Series.from_records(np.arange(len(biomass)), np.array(biomass, float), np.array(catch, float))
    return dataclasses.replace(fitted, series=series)


def filtered(fitted):
    grid = fitted.suitable_grid()
    beliefs, start = filter_history(grid.problem(fitted.growth, fitted.sigma_m), grid, fitted.series, fitted.sigma_m)
    return types.SimpleNamespace(grid=grid, means=beliefs @ grid.stocks, mean=start @ grid.stocks, extinct=start[0])


def particle_mean(fitted, particles=40_000):
    """The stock after the last catch, by a particle filter on the same draws."""
    rng, sd, stock = np.random.default_rng(0), fitted.sigma_m, None
    draws = fitted.growth.parameters
    for survey, catch in zip(fitted.series.biomass, fitted.series.catch, strict=True):
        if stock is None:
            stock = survey * rng.lognormal(sd**2 / 2, sd, particles)
        elif survey > 0:
            weights = np.exp(-((np.log(survey / stock) + sd**2 / 2) ** 2) / (2 * sd**2))
            stock = rng.choice(stock, particles, p=weights / weights.sum())
        if np.isnan(catch):
            stock = None
            continue
        left, draw = rng.choice(stock[stock > catch], particles) - catch, rng.integers(128, size=particles)
        r, K, sigma_g = (draws[name][draw] for name in ("r", "K", "sigma_g"))
        stock = (1 + r) * left / (1 + r * left / K) * rng.lognormal(-(sigma_g**2) / 2, sigma_g)
    return stock.mean()


def test_a_stock_at_a_thousandth_of_its_peak_is_estimated_as_a_particle_filter_would(depleted):
    assert depleted.series.biomass[-1] < 1e-3
    result = filtered(depleted)
    assert result.mean == pytest.approx(particle_mean(depleted), rel=0.03)
    assert result.extinct < 1e-9


@pytest.mark.parametrize(
    ("biomass", "catch"),
    [
        pytest.param([0.001, 0.001], [0.0004, 0.000999], id="a last catch of nearly all"),
        pytest.param([0.01, 0.0005, 0.0007], [0.0097, 0.0001, 0.0002], id="an earlier catch of nearly all"),
        pytest.param([0.3, np.nan, np.nan], [0.1, 0.2, 0.25], id="catches since the last survey"),
    ],
)
def test_a_catch_that_was_landed_leaves_some_stock(depleted, biomass, catch):
    fitted = with_record(depleted, biomass, catch)
    result = filtered(fitted)
    assert result.mean == pytest.approx(particle_mean(fitted), rel=0.15)
    assert result.extinct < 0.02


def test_a_small_stock_is_resolved_though_its_last_catch_exceeds_the_survey(depleted):
    result = filtered(with_record(depleted, [0.001, 0.001], [0.0004, 0.0011]))
    assert result.means == pytest.approx([0.001, 0.001], rel=0.05)


def test_a_stock_that_came_back_from_near_zero_is_not_lost(depleted):
    biomass = 0.06 / 1.55 ** np.arange(20)[::-1]
    settings = dataclasses.replace(depleted.posterior.settings, sigma_m=0.5)
    vague = dataclasses.replace(depleted, posterior=dataclasses.replace(depleted.posterior, settings=settings))
    fitted = with_record(vague, biomass, 0 * biomass)
    assert choose_grid(fitted.reference, fitted.series, fitted.sigma_g, 0.5).is_even
    assert filtered(fitted).mean == pytest.approx(particle_mean(fitted), rel=0.1)


def test_only_a_stock_that_needs_it_gets_a_widening_grid(depleted):
    even = with_record(depleted, [0.5, 0.5], [0.3, 0.3]).suitable_grid()
    assert even.is_even and np.array_equal(even.quotas, even.stocks)
    shared = shared_grid([even, depleted.suitable_grid()])
    assert shared.stocks[8] < depleted.series.biomass[-1] and shared.stocks[-1] == pytest.approx(even.stocks[-1], 0.1)


@pytest.mark.parametrize(
    ("lower", "upper", "share"), [(1, 2, 0.5), (-1e-3, 1e-3, 0), (2.1, 2, 1), (-1e-9, 1e-11, None), (0, 0, None)]
)
def test_a_proven_share_is_between_zero_and_one_or_is_not_given(lower, upper, share):
    assert proven_share(lower, upper, capacity=1) == share


@pytest.mark.slow
def test_the_tsushima_sardine_is_not_extinct(data):
    fitted = fitted_stock(data / "ram" / "stocks.csv", "japanese-sardine-tsushima-strait")
    advice = jp.advise(jp.Fit({"sardine": fitted.posterior}), precautionary=False, evidence=False)
    assert advice.estimate / fitted.scale == pytest.approx(particle_mean(fitted), rel=0.03)
    assert 10_000 < advice.estimate < 20_000
    assert advice.quota == 0
    assert advice.lower > max(advice.msy, 0.98 * advice.upper)
    assert not any("prove" in warning or "size limit" in warning for warning in advice.warnings)
