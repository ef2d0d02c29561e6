import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import jaxpomdp as jp
from tests.helpers import by_precision


def programme(transition, reward):
    """Each state's optimal gain, from the multichain linear programme."""
    actions, states, _ = transition.shape
    identity, rows = np.tile(np.eye(states), (actions, 1)), transition.reshape(-1, states)
    constraints = np.block([[rows - identity, 0 * identity], [-identity, rows - identity]])
    limits = np.r_[np.zeros(len(rows)), -reward.T.ravel()]
    return linprog(np.r_[np.ones(states), np.zeros(states)], constraints, limits, bounds=(None, None)).x[:states]


def random_chain(seed, kind, states=6, actions=3):
    rng = np.random.default_rng(seed)
    transition = rng.dirichlet(np.ones(states), (actions, states))
    if kind == "periodic":  # Every step moves to the next of three classes.
        transition *= (np.arange(states)[:, None] + 1) % 3 == np.arange(states) % 3
    elif kind == "deterministic":
        transition = np.eye(states)[rng.integers(0, states, (actions, states))]
    elif kind == "traps":
        transition[:, :2] = np.eye(states)[:2]
    return transition / transition.sum(2, keepdims=True), rng.normal(size=(states, actions))


@pytest.mark.parametrize("kind", ["mixing", "periodic", "deterministic", "traps"])
@given(seed=st.integers(0, 10**6))
def test_gains_match_a_linear_programme(kind, seed):
    transition, reward = random_chain(seed, kind)
    mdp, expected = jp.MDP(transition, reward, 1), programme(transition, reward)
    solution = jp.solve_average(mdp)
    # In float32, gains that differ by little beside the relative values cannot be told from a slow convergence.
    size = float(np.abs(solution.values).max())
    is_unclear = 1e-7 < np.ptp(expected) < by_precision(0, 2e-4 * size)
    assert is_unclear or solution.status == ("multichain" if np.ptp(expected) > 1e-7 else "converged")
    assert solution.lower - 1e-8 <= expected.min() <= expected.max() <= solution.upper + 1e-8
    np.testing.assert_allclose(solution.gains, expected, atol=by_precision(1e-7, 1e-4 + 1e-5 * size))
    earned = [jp.long_run(mdp, solution, start=state).reward for state in range(6)]
    np.testing.assert_allclose(earned, expected, atol=by_precision(1e-7, 1e-4))


def test_a_long_cycle_and_a_costly_move_to_a_slightly_better_place():
    cycle = jp.MDP(np.roll(np.eye(60), 1, 1)[None], np.arange(60.0)[:, None], 1)
    assert jp.solve_average(cycle).gain == pytest.approx(29.5, abs=by_precision(1e-8, 1e-3))
    np.testing.assert_allclose(
        jp.long_run(cycle, np.zeros(60, int), start=3).states, 1 / 60, atol=by_precision(1e-10, 1e-6)
    )
    better = by_precision(1.001, 1.1)
    move = jp.solve_average(jp.MDP([np.eye(2), [[0, 1], [0, 1]]], [[1, -1e4], [better, 0]], 1))
    assert move.converged
    assert (move.policy[0], move.gain) == (1, pytest.approx(better, rel=by_precision(1e-6, 1e-3)))


def test_an_early_stop_says_so_and_keeps_true_bounds():
    transition, reward = random_chain(0, "periodic")
    solution = jp.solve_average(jp.MDP(transition, reward, 1), max_iterations=3)
    assert solution.status == "max_iterations"
    assert solution.lower < programme(transition, reward)[0] < solution.upper
    with pytest.raises(ValueError, match="solve_average"):
        jp.solve(jp.MDP(transition, reward, 1))


def test_the_gain_is_differentiable_and_can_be_swept():
    (first, reward), (second, _) = random_chain(1, "mixing"), random_chain(2, "mixing")

    def build(share):
        return jp.MDP(share * jnp.asarray(first) + (1 - share) * jnp.asarray(second), share * jnp.asarray(reward), 1)

    def exact(share):
        return programme(share * first + (1 - share) * second, share * reward)[0]

    slope = (exact(0.401) - exact(0.399)) / 0.002
    assert jax.grad(lambda share: jp.solve_average(build(share)).gain)(0.4) == pytest.approx(slope, rel=1e-4)
    assert jp.sensitivity(build, {"share": 0.4}, average=True)["derivative"][0] == pytest.approx(slope, rel=1e-4)
    swept = jp.sweep(build, {"share": [0.2, 0.7]}, average=True).to_frame()
    np.testing.assert_allclose(swept["lower"], [exact(0.2), exact(0.7)], atol=by_precision(1e-7, 1e-4))
