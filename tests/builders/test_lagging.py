import itertools

import numpy as np
import pytest

import jaxpomdp as jp
from tests.helpers import random_arrays


def product(models, weights, delay):
    """The lagged problem, written out: its transitions, rewards, and expected present state."""
    actions, states, _ = models[0][0].shape
    labels = list(itertools.product(range(states), *[range(actions)] * delay))
    transition, reward = np.zeros((actions, len(labels), len(labels))), np.zeros((len(labels), actions))
    expected = np.zeros(len(labels))
    for (index, (last_seen, *queue)), (weight, (model_transition, model_reward)) in itertools.product(
        enumerate(labels), zip(weights, models, strict=True)
    ):
        present = np.eye(states)[last_seen]
        for action in queue:
            present = present @ model_transition[action]
        reward[index] += weight * present @ model_reward
        expected[index] += weight * present @ np.arange(states)
        for action, next_state in itertools.product(range(actions), range(states)):
            transition[action, index, labels.index((next_state, *queue[1:], action))] += (
                weight * model_transition[queue[0], last_seen, next_state]
            )
    return transition, reward, expected


@pytest.mark.slow
@pytest.mark.parametrize(("delay", "weights"), [(1, [1.0]), (2, [0.3, 0.7]), (3, [0.5, 0.2, 0.3])])
def test_lagged_matches_the_product_written_out(delay, weights):
    arrays = [random_arrays(seed, 4, 3)[::2] for seed in range(len(weights))]
    transition, reward, expected = product(arrays, weights, delay)
    allowed = (np.arange(3) != 0) | (expected[:, None] < 1.5)
    ours = jp.lagged(
        [jp.MDP(*pair) for pair in arrays], weights, lambda state, action: (action != 0) | (state < 1.5), delay
    )
    np.testing.assert_allclose(ours.transition, transition, atol=1e-14)
    np.testing.assert_allclose(ours.reward, reward, atol=1e-14)
    np.testing.assert_array_equal(ours.allowed, allowed)
    theirs = jp.MDP(transition, reward, allowed=allowed)
    assert jp.solve_average(ours).gain == pytest.approx(float(jp.solve_average(theirs).gain), abs=1e-9)
    solution = jp.solve(theirs)
    np.testing.assert_allclose(jp.solve(ours).values, solution.values, atol=1e-9)
    runs = jp.simulate(ours, solution.policy, years=150, start=5).summary()
    assert abs(runs["value"][0] - solution.values[5]) < 4 * runs["value_se"][0]


def test_a_masked_problem_needs_its_own_mask_and_a_huge_delay_is_refused():
    mdp = jp.MDP(*random_arrays(0)[::2], allowed=np.ones((3, 2), bool))
    with pytest.raises(ValueError, match="give allowed="):
        jp.lagged(mdp)
    with pytest.raises(ValueError, match="a delay of 60"):
        jp.lagged(mdp, allowed=True, delay=60)
