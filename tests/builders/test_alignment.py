"""A model that lists its names in another order is the same model."""

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxpomdp as jp
from tests.helpers import random_arrays

NAMES = {"states": ["low", "mid", "high"], "actions": ["rest", "cull", "fish"], "observations": ["few", "many"]}


def named(seed, order=None, as_sparse=False, **renamed):
    """A random POMDP, with its states, actions and observations in the orders given."""
    transition, observation, reward = random_arrays(seed, states=3, actions=3, outcomes=2)
    s, a, z = order or (range(3), range(3), range(2))
    transition = transition[np.ix_(a, s, s)]
    names = {kind: [NAMES[kind][i] for i in positions] for kind, positions in zip(NAMES, (s, a, z), strict=True)}
    return jp.POMDP(
        [sparse.csr_array(matrix) for matrix in transition] if as_sparse else transition,
        observation[np.ix_(a, s, z)],
        reward[np.ix_(s, a)],
        0.8,
        np.array([0.6, 0.3, 0.1])[list(s)],
        names=names | renamed,
    )


def shuffled(seed):
    rng = np.random.default_rng(seed)
    return rng.permutation(3), np.roll(np.arange(3), 1 + seed % 2), rng.permutation(2)


def as_mdp(problem):
    return jp.MDP(problem.transition, problem.reward, problem.discount, grids=problem.grids)


def assert_same(problem, other):
    for part in ("transition", "reward", "observation", "start"):
        np.testing.assert_allclose(getattr(problem, part, 0), getattr(other, part, 0), atol=1e-14)
    assert problem.grids.names == other.grids.names


@pytest.mark.parametrize(("seed", "as_sparse"), [(0, False), (1, True), (2, False), (3, False)])
def test_a_model_mixed_with_its_own_reordering_is_itself(seed, as_sparse):
    problem, other = named(seed, None, as_sparse), named(seed, shuffled(seed), as_sparse)
    assert_same(jp.mix([problem, other]), problem)
    assert_same(jp.mix([other, problem]), other)
    assert_same(jp.mix([as_mdp(problem), as_mdp(other)]), as_mdp(problem))


def test_models_are_aligned_inside_jit_and_when_the_first_has_no_names():
    problem, other = named(0), named(0, shuffled(0))
    assert_same(jax.jit(jp.mix)([problem, other]), problem)
    unnamed = jp.POMDP(problem.transition, problem.observation, problem.reward, 0.8, problem.start)
    assert_same(jp.mix([unnamed, problem, other]), unnamed)


def test_hidden_models_share_their_actions_and_observations_by_name():
    reordered = named(1, (range(3), [2, 0, 1], [1, 0]))
    assert_same(jp.hidden_model([named(0), reordered]), jp.hidden_model([named(0), named(1)]))


@pytest.mark.parametrize("combine", [jp.mix, jp.hidden_model])
@pytest.mark.parametrize("renamed", [{"actions": ["rest", "cull", "stock"]}, {"observations": ["few", "none"]}])
def test_models_with_other_names_are_refused(combine, renamed):
    ((kind, names),) = renamed.items()
    with pytest.raises(jp.InputError, match=f"model 1 has other {kind} .*{names[-1]}"):
        combine([named(0), named(1, **renamed)])


def herd(growth, reverse=False):
    """Its two variables have the same grid, so only their names tell them apart."""
    states, actions = {"deer": np.arange(3.0), "rain": np.arange(3.0)}, {"none": 0.0, "cull": 1.0}
    if reverse:
        states, actions = dict(reversed(states.items())), dict(reversed(actions.items()))
    return jp.grid_mdp(
        states,
        actions,
        lambda deer, rain, action: {"deer": deer + growth * (1 + rain) - action, "rain": 1.8 - 0.8 * rain},
        lambda deer, action: action * (deer - 1.2),
    )


def test_variables_are_matched_by_name_in_every_builder():
    in_order, reordered = ([herd(0.1), herd(0.4, reverse)] for reverse in (False, True))
    for build in (jp.mix, jp.lagged, lambda models: jp.learning_mdp(models, steps=2)):
        assert_same(build(reordered), build(in_order))


@pytest.mark.slow
def test_adaptive_runs_match_the_truth_and_the_policy_by_name():
    models = {"slow": herd(0.1), "fast": herd(0.9)}
    others = {"fast": herd(0.9, True), "slow": herd(0.1, True)}
    options = {"weights": {"slow": 0.9, "fast": 0.1}, "years": 8, "replicates": 5}
    expected = jp.adapt(models, herd(0.3), policy=jp.solve_passive(models, 3, delay=1), **options)
    runs = jp.adapt(models, herd(0.3, True), policy=jp.solve_passive(others, 3, delay=1), **options)
    assert len(np.unique(expected.quota)) == 2
    np.testing.assert_array_equal(runs.quota, expected.quota)
    np.testing.assert_allclose(runs.weights, expected.weights)


def test_an_mdps_solution_is_applied_by_name():
    for problem, other in ((as_mdp(named(0)), as_mdp(named(0, shuffled(0)))), (herd(0.4), herd(0.4, True))):
        np.testing.assert_allclose(jp.evaluate(problem, jp.solve(other)), jp.solve(problem).values, atol=1e-9)


def test_a_pomdps_policy_is_simulated_by_name(tmp_path):
    """The policy of two vectors rests unless the stock is likely to be high."""
    order = [2, 0, 1], [1, 2, 0], [1, 0]
    runs = []
    for model, fishing, resting in ((named(0), "2\n0 0 3", "0\n1 1 1"), (named(0, order), "1\n3 0 0", "2\n1 1 1")):
        (tmp_path / "policy.alpha").write_text(f"{fishing}\n\n{resting}\n")
        runs.append(jp.simulate(named(0), jp.read_policy(tmp_path / "policy.alpha", model), years=20, replicates=20))
    assert set(np.unique(runs[0].quota)) == {0, 2}
    np.testing.assert_array_equal(runs[1].quota, runs[0].quota)
    with pytest.raises(jp.InputError, match="observation 'none' is not among"):
        jp.simulate(named(0, observations=["few", "none"]), jp.read_policy(tmp_path / "policy.alpha", model))
