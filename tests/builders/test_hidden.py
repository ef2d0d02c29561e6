import numpy as np
import pytest
from scipy import sparse

import jaxpomdp as jp
from tests.helpers import brute_force, random_arrays, small_harvest


def dense(seed, states=3, **options):
    return jp.POMDP(*random_arrays(seed, states), **{"discount": 0.4} | options)


def as_sparse(problem):
    matrices = [sparse.csr_array(matrix) for matrix in np.asarray(problem.transition)]
    return jp.POMDP(matrices, problem.observation, problem.reward, problem.discount)


@pytest.mark.parametrize(
    "models",
    [
        lambda: [dense(0), dense(1)],
        lambda: [dense(0, 2), dense(1)],
        lambda: [as_sparse(dense(0, 2)), dense(1)],
        lambda: [small_harvest(0.5), small_harvest(0.9)],
        lambda: [small_harvest(0.5), small_harvest(0.9, order="growth-first")],
    ],
)
def test_each_model_is_a_block_of_the_joint_problem(models):
    first, second = models()
    joint = jp.hidden_model({"a": first, "b": second}, {"b": 0.7, "a": 0.3})
    size = len(second.start)
    for offset, model, weight in ((0, first, 0.3), (size, second, 0.7)):
        own = slice(offset, offset + len(model.start))
        np.testing.assert_allclose(np.asarray(joint.transition)[:, own, own], model.transition, atol=1e-15)
        np.testing.assert_allclose(np.asarray(joint.observation)[:, own], model.observation)
        np.testing.assert_allclose(joint.reward[own], model.reward)
        np.testing.assert_allclose(joint.start[own], weight * model.start)
    np.testing.assert_allclose(np.asarray(joint.transition).sum(2), 1)


@pytest.mark.slow
def test_any_pomdps_are_solved_within_brute_forces_bounds():
    joint = jp.hidden_model([dense(0), dense(1)])
    solution = jp.solve(joint, tolerance=1e-4)
    low, high = brute_force(joint, 9)
    assert solution.lower <= high and low <= solution.upper and solution.converged


def test_one_model_gives_that_models_own_result():
    alone, hidden = jp.solve(small_harvest()), jp.solve(jp.hidden_model([small_harvest()]))
    assert (hidden.lower, hidden.upper) == pytest.approx((float(alone.lower), float(alone.upper)), rel=1e-6)


@pytest.mark.parametrize(
    ("models", "message"),
    [
        (list, "at least one"),
        (lambda: [dense(0), jp.MDP([[[1.0]]], [[1.0]])], "model 1 is of type MDP"),
        (lambda: [dense(0), dense(1, discount=0.5)], "model 1 differs from the first in its discount"),
        (
            lambda: [small_harvest(), small_harvest(quota_stride=2)],
            "has other actions than the first model; .* quotas=",
        ),
        (lambda: [small_harvest(), small_harvest(survey_lag=1)], "in its survey lag"),
        (lambda: [small_harvest(), small_harvest(interval=2)], "in its limits on the quota"),
        (lambda: [jp.hidden_model([dense(0)])], "hides models of its own"),
    ],
)
def test_models_that_cannot_be_rivals_are_named(models, message):
    with pytest.raises(jp.InputError, match=message):
        jp.hidden_model(models())
