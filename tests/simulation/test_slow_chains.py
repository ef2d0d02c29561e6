"""Sparse chains on which restarted GMRES stalls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxpomdp as jp
from jaxpomdp.numerics import convergent

STATES, DISCOUNT = 2000, 0.99999
REWARD = np.eye(STATES, 1)
POLICY = np.zeros(STATES, int)


def ring(moves):
    """`moves` has the probability of going so many places round."""
    state = np.arange(STATES)
    shifts = {by: sparse.csr_array((np.ones(STATES), (state, (state + by) % STATES))) for by in moves}
    return sum(probability * shifts[by] for by, probability in moves.items())


def test_a_rings_values_are_geometric_series():
    mdp = jp.MDP([ring({1: 1})], REWARD, DISCOUNT)
    expected = DISCOUNT ** (-np.arange(STATES) % STATES) / (1 - DISCOUNT**STATES)
    assert expected[0] == pytest.approx(50.5, abs=0.01)
    np.testing.assert_allclose(jp.evaluate(mdp, POLICY), expected, rtol=1e-9)
    solution = jp.solve(mdp)
    assert np.abs(solution.values - expected).max() <= solution.error < 1e-5


@pytest.mark.parametrize(
    "moves", [{0: 0.5, 1: 0.5}, {-1: 0.4, 1: 0.6}, pytest.param({-1: 0.5, 1: 0.5}, marks=pytest.mark.slow)]
)
def test_random_walks_have_the_values_of_a_direct_solve(moves):
    expected = spsolve(sparse.eye_array(STATES, format="csr") - DISCOUNT * ring(moves), REWARD)
    np.testing.assert_allclose(jp.evaluate(jp.MDP([ring(moves)], REWARD, DISCOUNT), POLICY), expected, rtol=1e-7)


def test_a_rings_gradient_is_that_of_its_series():
    transition = jp.MDP([ring({1: 1})], REWARD).transition
    slope = jax.grad(lambda discount: jp.evaluate(jp.MDP(transition, REWARD, discount), POLICY)[0])(DISCOUNT)
    assert slope == pytest.approx(STATES * DISCOUNT ** (STATES - 1) / (1 - DISCOUNT**STATES) ** 2, rel=1e-7)


def test_a_rings_occupancy_is_found():
    occupancy = convergent.adjoint(lambda x: x[0], lambda x: DISCOUNT * jnp.roll(x, -1), jnp.zeros(STATES))
    np.testing.assert_allclose(occupancy, DISCOUNT ** np.arange(STATES) / (1 - DISCOUNT**STATES), rtol=1e-4)


def test_a_solve_that_runs_out_of_steps_gives_no_number(monkeypatch):
    monkeypatch.setattr(convergent, "_MOST_STEPS", 10)
    solved = convergent.solve_contraction(
        lambda x: DISCOUNT * jnp.roll(x, -1), lambda x: DISCOUNT * jnp.roll(x, 1), REWARD[:, 0], jnp.zeros(STATES)
    )
    assert not solved.converged and np.isnan(solved.or_nan()).all()
