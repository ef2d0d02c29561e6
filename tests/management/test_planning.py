import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpomdp as jp
from experiments.index_cases import fit_case
from jaxpomdp.management.closed_loop.operating.fitted import FittedProduction, StockDraw
from jaxpomdp.management.planning.hidden_draws import Resolution, fitted_problem


def simulated_posterior(count=600, index_power=1.0, gain=0.0):
    """Scales differ tenfold, and some stocks are at a thousandth of their capacity."""
    rng = np.random.default_rng(0)
    r, capacity, depletion = np.exp(rng.normal(np.log([0.4, 1000, 0.01]), [0.2, 0.6, 1], (count, 3))).T
    biomass, ones = np.minimum(depletion, 0.5) * capacity, np.ones(count)
    draws = StockDraw(
        {"r": r, "K": capacity},
        ones / 10,
        1 / capacity,
        ones / 5,
        biomass[:, None],
        biomass,
        capacity,
        r * capacity / 4,
        capacity / 2,
        index_power * ones,
        gain * ones,
        0 * ones,
        0.5 * ones,
    )
    data = jnp.array([0.5]), jnp.array([0.01]), *map(jnp.array, (0.0, 1.0, 0.0, 0.3))
    return FittedProduction(
        jax.tree.map(jnp.asarray, draws), *data, jp.Logistic, "harvest-first", True, 2030, "index", False
    )


def test_each_draw_keeps_its_own_scale_growth_and_catchability():
    truth = simulated_posterior()
    fitted = fitted_problem(truth, Resolution(16, 48, 40), 0.95, 1, max_decrease=0.3)
    problem, draws = fitted.problem, fitted.draws
    stocks, start = np.asarray(problem.grids.states), 16 * np.asarray(problem.start)

    def by_draw(belief, values):
        return (belief * values).reshape(16, -1).sum(1)

    np.testing.assert_allclose(by_draw(start, stocks), draws["biomass"])
    np.testing.assert_allclose(by_draw(start, fitted.b_ratio), draws["biomass"] / draws["b_msy"])
    index = np.asarray(problem.observation[0]) @ np.asarray(problem.grids.observations)
    np.testing.assert_allclose(by_draw(start, index), draws["catchability"] * draws["biomass"], rtol=1e-3)

    last_catch = int(np.flatnonzero(problem.grids.actions == 0.5)[0])
    later = 16 * np.asarray(jp.update_belief(problem, problem.start, last_catch))
    left = draws["biomass"] - 0.5
    grown = left + 4 * draws["msy"] / draws["capacity"] * left * (1 - left / draws["capacity"])
    np.testing.assert_allclose(by_draw(later, stocks), grown, rtol=2e-3)
    assert by_draw(later, stocks == 0).max() < 1e-6

    # Sixteen random draws would miss the mean by a quarter of a standard deviation.
    for name in ("msy", "biomass"):
        chosen, every = np.log(draws[name]), np.log(getattr(truth.draws, name))
        assert abs(chosen.mean() - every.mean()) < 0.1 * every.std() and 0.8 < chosen.std() / every.std() < 1.2
    with pytest.raises(jp.InputError, match="max_cut"):
        fitted_problem(truth, Resolution(16, 48, 40), 0.95, 1, max_cut=0.3)


@pytest.mark.slow
def test_albacore_gets_a_policy_within_every_limit(data):
    fitted = fit_case("albacore", data).hidden_model(8, stocks=32, max_decrease=0.3, max_increase=0.2)
    best = jp.solve_constrained(fitted.problem, fitted.b_ratio < 0.3, 0.05, max_iterations=2)
    assert best.feasible and best.lower > 0.85 * best.upper
    runs = jp.simulate(fitted.problem, best, years=110, replicates=500)
    value, error = runs.summary().loc[0, ["value", "value_se"]]
    assert value == pytest.approx(float(best.lower), abs=3.5 * error)
    is_low = np.asarray(runs.stock[0]) < 0.3 * fitted.draws["b_msy"].to_numpy()[np.asarray(runs.model), None]
    risk = 0.05 * is_low @ 0.95 ** np.arange(110)
    assert risk.mean() < 0.05 + 3 * risk.std() / 500**0.5
    quotas = np.pad(runs.quota[0], ((0, 0), (1, 0)), constant_values=25.3)
    assert (quotas[:, 1:] >= 0.7 * quotas[:, :-1]).all() and (quotas[:, 1:] <= 1.2 * quotas[:, :-1]).all()


def test_a_draws_problem_has_its_indexs_power_and_its_mean_productivity():
    truth = simulated_posterior(index_power=0.6, gain=0.2)
    fitted = fitted_problem(truth, Resolution(1, 96, 80), 0.9, 1, quotas=[0.0, 1.0])
    problem, (draw,) = fitted.problem, fitted.draws.itertuples()
    stocks, state = np.asarray(problem.grids.states), 40
    index = np.asarray(problem.observation[0]) @ np.asarray(problem.grids.observations)
    expected = draw.catchability * draw.biomass * (stocks[state] / draw.biomass) ** 0.6
    assert index[state] == pytest.approx(expected, rel=0.01)
    grown = jp.Logistic(4 * draw.msy / draw.capacity, draw.capacity)(stocks[state])
    mean_gain = np.average(0.2 * 0.5 ** np.arange(300), weights=0.9 ** np.arange(300))
    assert np.asarray(problem.transition[0, state]) @ stocks == pytest.approx(
        float(grown) * np.exp(mean_gain), rel=0.002
    )
