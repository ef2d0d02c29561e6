import jax
import numpy as np
import pytest
from scipy import stats

import jaxpomdp as jp
from jaxpomdp.assessment.models.record import Record
from jaxpomdp.assessment.models.state_space import StateSpace
from jaxpomdp.assessment.series import Series
from tests.helpers import simulated_stock


def series_of(table):
    return Series.from_records(*(table[name].to_numpy() for name in ("year", "biomass", "catch"))).normalised()


def ours(series, sigma_m, noise="lognormal", order="harvest-first", **parameters):
    likelihood = StateSpace(jp.BevertonHolt, order, noise, Record.of(series, sigma_m, noise == "normal"))
    return float(
        jax.jit(StateSpace.__call__)(likelihood, {name: np.array([one]) for name, one in parameters.items()})[0]
    )


def on_a_fine_grid(series, sigma_m, r, K, sigma_g):
    """The exact filter, for the log of the surveys."""
    logs = np.linspace(-4, 1, 900)
    seen = [stats.norm.pdf(np.log(y), logs - sigma_m**2 / 2, sigma_m) if y > 0 else 1.0 for y in series.biomass]
    belief, total = seen[0] / seen[0].sum(), 0
    for catch, likelihood in zip(series.catch[:-1], seen[1:], strict=True):
        left = np.maximum(np.exp(logs) - catch, 1e-30)
        centre = np.log((1 + r) * left / (1 + r * left / K)) - sigma_g**2 / 2
        joint = belief @ np.exp(-0.5 * ((logs - centre[:, None]) / sigma_g) ** 2) * likelihood
        joint *= (logs[1] - logs[0]) / sigma_g / np.sqrt(2 * np.pi)
        belief, total = joint / joint.sum(), total + np.log(joint.sum())
    return total


@pytest.mark.parametrize(
    ("r", "sigma_g", "hardest", "slack"), [(0.6, 0.1, 0.4, 0.1), (0.2, 0.02, 0.2, 0.1), (6, 0.2, 0.8, 0.5)]
)
def test_the_filter_matches_exact_integration(r, sigma_g, hardest, slack):
    table = simulated_stock(1, years=30, r=r, sigma_g=sigma_g, hardest=hardest)
    table.loc[[7, 20, 21], "biomass"] = np.nan
    series, capacity = series_of(table), 1000 / table["biomass"].max()
    for point in (
        {"r": r, "K": capacity, "sigma_g": sigma_g},
        {"r": 1.15 * r, "K": 0.95 * capacity, "sigma_g": 1.5 * sigma_g},
    ):
        point = {name: float(value) for name, value in point.items()}
        assert ours(series, 0.1, **point) == pytest.approx(on_a_fine_grid(series, 0.1, **point), abs=slack)


@pytest.mark.parametrize("order", ["harvest-first", "growth-first"])
def test_only_consecutive_years_with_a_possible_catch_are_paired(order):
    year, biomass = np.array([1, 2, 3, 6, 7, 8, 9, 10]), np.array([1, 0.8, 0.7, 0.2, 0.3, 0.4, 0.5, 0.6])
    catch = np.array([0.2, 0.1, 0.1, 0.05, 0.35, np.nan, 0.1, 0.1])

    def grow(s):
        return 1.5 * s / (1 + 0.5 * s)

    means = grow(biomass - catch) if order == "harvest-first" else grow(biomass) - catch
    expected = sum(stats.norm.logpdf(biomass[t + 1], means[t], 0.1) for t in (0, 1, 3, 6))
    for sigma_m in (0.0, 1e-7):
        assert ours(
            Series.from_records(year, biomass, catch), sigma_m, "normal", order, r=0.5, K=1.0, sigma_g=0.1
        ) == pytest.approx(expected)
