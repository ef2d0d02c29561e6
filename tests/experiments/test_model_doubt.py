"""The forecast-trap and tipping-point studies, against their reference figures."""

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from experiments import forecast_trap
from experiments.tipping_point import model, one_series


@pytest.fixture(scope="module")
def problems():
    return forecast_trap.models()


@pytest.fixture(scope="module")
def solutions(problems):
    return {name: jp.solve(problem) for name, problem in problems.items()}


def test_forecast_trap_policies_equal_the_authors(data, solutions):
    published = pd.read_csv(data / "forecast-trap" / "policies.csv").sort_values(["model", "stock_index"])
    assert np.concatenate([s.policy for s in solutions.values()]).tolist() == published["quota_index"].tolist()


@pytest.mark.slow
def test_forecast_trap_values_and_scores(problems, solutions):
    values = forecast_trap.values(problems["3"], solutions)
    np.testing.assert_allclose(values["ours"], values["reference"], atol=0.01)
    scores = forecast_trap.scores(forecast_trap.forecasts(problems, solutions, 100))
    assert ((scores["two_moment"] - scores["reference"]).abs() < [0.5, 0.1, 0.5, 0.1]).all()


@pytest.mark.slow
def test_learning_falls_into_the_trap(problems):
    ours = forecast_trap.learning_with_two(problems, 100)[1].set_index("measure")["ours"]
    assert 0.26 < ours["the paper's value share"] < 0.33
    assert 0.576 < ours["relative stock"] < 0.593
    assert ours["largest weight of model 1 after a year"] < 1e-15


@pytest.mark.slow
def test_only_the_fits_that_allow_for_a_tipping_point_avoid_it():
    mle = model.fit("Allen MLE")
    found = {name: draws.item() for name, draws in mle.draws.items()}
    assert found == pytest.approx({"r": 1.299, "K": 7.729, "C_over_K": 4.758 / 7.729, "sigma_g": 0.045}, rel=2e-3)
    problems = [model.problem(*model.truth()), *map(model.problem, (mle, model.fit("GP"), model.fit("Ricker")))]
    table = one_series.outcomes(dict(enumerate(jp.solve(problem).policy for problem in problems)))
    np.testing.assert_allclose(table["escapement"], [6.73, 6.43, 6.58, 3.67], atol=0.31)
    np.testing.assert_allclose(table["share"], [1, 0.99, 0.99, 0.3], atol=0.03)
    assert table["collapse"].tolist() == [0, 0, 0, 1]
