"""Grids that are taken from another problem, and the rules that read them."""

import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpomdp as jp

STOCKS, SURVEYS = np.linspace(0, 2, 41), np.linspace(0, 2, 6)


@pytest.fixture(scope="module")
def mdp():
    return jp.harvest_mdp(jp.Logistic(0.75, 1.0), STOCKS, jp.LogNormal(0.1))


def coarse_survey():
    likelihood = np.exp(-(((SURVEYS - STOCKS[:, None]) / 0.25) ** 2))
    return likelihood / likelihood.sum(1, keepdims=True)


def value_of(mdp, observation, quotas):
    """Of taking each observation's quota, by a dense solve."""
    actions = np.abs(np.asarray(mdp.grids.actions) - quotas[:, None]).argmin(1)
    chain = np.einsum("sz,zst->st", observation, np.asarray(mdp.transition)[actions])
    reward = (observation * np.asarray(mdp.reward)[:, actions]).sum(1)
    return np.linalg.solve(np.eye(STOCKS.size) - 0.95 * chain, reward)


def test_a_survey_table_needs_a_value_for_each_column(mdp):
    with pytest.raises(jp.InputError, match=r"grids.observations has 41 values, but the problem has 6 observations"):
        jp.POMDP(mdp.transition, coarse_survey(), mdp.reward, grids=mdp.grids)
    grids = dataclasses.replace(mdp.grids, observations=list(SURVEYS))
    values = jp.evaluate(jp.POMDP(mdp.transition, coarse_survey(), mdp.reward, grids=grids), jp.ConstantEscapement(0.5))
    np.testing.assert_allclose(values, value_of(mdp, coarse_survey(), np.maximum(SURVEYS - 0.5, 0)), atol=1e-9)
    assert values[20] > 3


@pytest.mark.parametrize("surveys", [SURVEYS, 3 * STOCKS])
def test_an_mdp_observes_its_states_whatever_its_grids_came_from(mdp, surveys):
    seen = jp.MDP(mdp.transition, mdp.reward, grids=dataclasses.replace(mdp.grids, observations=jnp.asarray(surveys)))
    expected = value_of(mdp, np.eye(41), np.maximum(STOCKS - 0.5, 0))
    np.testing.assert_allclose(jp.evaluate(seen, jp.ConstantEscapement(0.5)), expected, atol=1e-9)


def test_grids_and_limits_of_another_size_are_refused(mdp):
    transition, reward = np.asarray(mdp.transition), np.asarray(mdp.reward)
    noise = jp.LogNormal(0.1)
    limits = jp.harvest_pomdp(jp.Logistic(0.75, 1.0), SURVEYS, noise, noise, interval=2).change_limits
    refusals = {
        "grids.actions has 41 values": lambda: jp.MDP(transition[:5], reward[:, :5], grids=mdp.grids),
        "grids.states has 41 values": lambda: jp.MDP(np.ones((41, 1, 1)), reward[:1], grids=mdp.grids),
        "grids is a dict": lambda: jp.MDP(transition, reward, grids={"states": STOCKS}),
        "change_limits are for 6 actions": lambda: jp.POMDP(transition, np.eye(41), reward, change_limits=limits),
    }
    for message, make in refusals.items():
        with pytest.raises(jp.InputError, match=message):
            make()


def test_a_rule_may_give_one_quota_only_if_it_is_a_constant(mdp):
    expected = value_of(mdp, np.eye(41), np.full(41, 0.1))
    np.testing.assert_allclose(jp.evaluate(mdp, lambda survey: 0.1), expected, atol=1e-9)
    for rule in (lambda survey: jnp.max(survey - 0.5, 0), lambda survey: 0.2 * survey[0]):
        for use in (jp.evaluate, jp.simulate, jp.long_run):
            with pytest.raises(jp.InputError, match=r"one quota .* for 41 surveys"):
                use(mdp, rule)


def test_a_file_whose_grids_do_not_fit_opens_but_no_rule_reads_them():
    """It was saved with five survey values for a table of two columns."""
    problem = jp.load(Path(__file__).parent / "inputs" / "misfit-pomdp.jaxpomdp")
    assert problem.observation.shape == (5, 5, 2)
    with pytest.raises(jp.InputError, match="has 5 values, but the problem has 2 observations"):
        jp.evaluate(problem, jp.ConstantEscapement(0.5))
