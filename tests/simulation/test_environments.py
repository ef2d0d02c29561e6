from typing import NamedTuple

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import jaxpomdp as jp
from tests.helpers import random_arrays, small_harvest
from tests.simulators import Constant, Doors, Gamble, Ledge, Pond


def test_runs_match_a_plain_loop_with_a_memory():
    def smoothed(stock, memory):
        mean = stock if memory is None else (stock + memory) / 2
        return 0.3 * mean, mean

    stock, mean, rewards = 1.0, 1.0, []
    for _ in range(12):
        mean = (stock + mean) / 2
        rewards.append(0.3 * mean)
        stock = (stock - 0.3 * mean) * (1 + 0.8 * (1 - stock + 0.3 * mean))
    runs = jp.simulate(Pond(sd=0), smoothed, years=12, replicates=2, discount=0.9)
    np.testing.assert_allclose(runs.reward[0, 1], rewards)
    np.testing.assert_allclose(runs.value, np.dot(rewards, 0.9 ** np.arange(12)))


def test_a_replicate_has_its_own_chance_whatever_the_policy_and_the_number():
    def coin(observation, memory, key):
        return jax.random.bernoulli(key, 0.25) * 1.0, memory

    runs = jp.simulate(Gamble(), {"none": Constant(0.0), "half": lambda _: 0.5, "coin": coin}, years=4, replicates=3000)
    np.testing.assert_allclose(runs.reward[1] - runs.reward[0], 0.25)
    np.testing.assert_allclose(runs.reward[2], runs.reward[0], atol=1e-12)
    np.testing.assert_allclose(runs.summary()["cost"], [0, 0.5, 0.25], atol=0.015)
    assert abs(np.corrcoef(runs.action[2, :, 0], runs.action[2, :, 1])[0, 1]) < 0.06
    np.testing.assert_allclose(jp.simulate(Gamble(), Constant(0.0), years=4, replicates=5).value[0], runs.value[0, :5])


def test_a_run_that_ends_earns_no_more():
    runs = jp.simulate(Ledge(fine=2.0), Constant(1.0), years=5, replicates=2500)  # Half end in each year.
    summary = runs.summary().iloc[0]
    assert abs(summary["value"] - sum(0.5**year * (0.5 - 1) for year in range(5))) < 3 * summary["value_se"]
    assert summary["ended"] == pytest.approx(1 - 0.5**4, abs=0.02)
    frame = runs.to_frame()
    assert len(frame) == runs.running.sum()
    np.testing.assert_allclose(frame.groupby("replicate")["reward"].sum(), runs.value[0])


class _Seen(NamedTuple):
    deer: float
    rain: float


class _Park(jp.Environment):
    def reset(self, key):
        return {"herds": jnp.array([2.1, 5.0])}, _Seen(2.1, 0.9)

    def step(self, state, action, key):
        return jp.Step(state, _Seen(0.2, 0.1), action)


def test_names_reach_the_table_and_a_solution_reads_them():
    grids = {"rain": [0.0, 1.0], "deer": [0.0, 1.0, 2.0]}
    transition = {"rain": lambda rain: rain, "deer": lambda deer: deer}
    mdp = jp.grid_mdp(
        grids, [0.0, 1.0, 2.0, 3.0], transition, lambda rain, deer, action: -abs(action - deer * rain - 1)
    )
    solution = jp.solve(mdp)
    frame = jp.simulate(_Park(), solution, years=2, replicates=1).to_frame()
    assert list(frame)[3:8] == ["state_herds_0", "state_herds_1", "observation_deer", "observation_rain", "action"]
    assert frame["action"].tolist() == [3, 1]
    by_hand = lambda seen, memory: (seen["deer"] * seen["rain"] + 1, memory)  # noqa: E731
    assert not jp.simulate(mdp, by_hand, years=2, replicates=30).reward.any()


@pytest.mark.parametrize("options", [{}, {"survey_lag": 1}])
def test_a_solution_called_as_a_policy_acts_as_it_does_in_its_problem(options):
    solution = jp.solve(small_harvest(**options))
    called = lambda survey, memory: solution(survey, memory)  # noqa: E731
    runs = jp.simulate(jp.environment(solution.problem), {"own": solution, "called": called}, years=60, replicates=800)
    assert (runs.quota[0] == runs.quota[1]).mean() > 0.999
    own = runs.summary().iloc[0]
    assert solution.lower - 3 * own["value_se"] - 0.01 < own["value"] < solution.upper + 3 * own["value_se"]


def test_a_pomdps_first_observation_tells_nothing_unless_asked():
    problem, key = small_harvest(), jax.random.split(jax.random.key(0), 50)
    assert len(set(jax.vmap(jp.environment(problem).reset)(key)[1].tolist())) == 1
    assert len(set(jax.vmap(jp.environment(problem, survey_first=True).reset)(key)[1].tolist())) > 5
    environment = jp.environment(problem, start=10)
    assert environment.step(environment.reset(key[0])[0], 0.32, key[1]).reward == pytest.approx(0.3)


class _Faulty(jp.Environment):
    """It goes wrong in year 3 of every replicate whose first draw is low."""

    fault: str
    low, high = 0.0, 1.0

    def reset(self, key):
        return {"year": 0, "luck": jax.random.uniform(key), "size": 1.0}, 0.0

    def step(self, state, action, key):
        is_hit = (state["year"] == 3) & (state["luck"] < 0.1)
        spoil = {self.fault: jnp.where(is_hit, jnp.nan, 0)}.get
        size = jnp.ones(2) if self.fault == "shape" else 1 + spoil("state", 0)
        later = state | {"year": state["year"] + 1, "size": size}
        return jp.Step(later, is_hit * 2.0 + spoil("observation", 0), spoil("reward", 0), cost=spoil("cost", 0))


@pytest.mark.parametrize(
    ("fault", "year", "words"),
    [
        ("state", 3, "the next state holds NaN"),
        ("observation", 3, "the next observation holds NaN"),
        ("reward", 3, "the reward is nan"),
        ("cost", 3, "the cost is nan"),
        ("none", 4, "the action is 2.0; it must be from 0.0 to 1.0"),
    ],
)
def test_a_fault_is_reported_with_its_year_and_replicate(fault, year, words):
    luck = jp.simulate(_Faulty("none"), Constant(0.0), years=6, replicates=40).state["luck"][0, :, 0]
    first = int(np.argmax(luck < 0.1))
    assert first > 0
    with pytest.raises(jp.InputError, match=f"in year {year} of replicate {first}, under the policy, {words}"):
        jp.simulate(_Faulty(fault), lambda seen: seen, years=6, replicates=40)
    value = jax.jit(lambda: jp.simulate(_Faulty(fault), lambda seen: seen, years=6, replicates=40).value[0])()
    np.testing.assert_array_equal(np.isnan(value), luck < 0.1)


@pytest.mark.parametrize("wide", [True, False])
def test_a_nan_in_float32_names_the_way_to_float64(wide):
    with jax.enable_x64(wide), pytest.raises(jp.InputError, match="holds NaN") as error:
        jp.simulate(_Faulty("state"), Constant(0.0), years=6, replicates=40)
    assert ("jp.configure()" in str(error.value)) != wide


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.simulate(_Faulty("shape"), Constant(0.0)), r"year 0 of every replicate, the next state\['size'\]"),
        (lambda: jp.simulate(Pond(), lambda _: jnp.ones(2)), r"year 0 of every replicate, the action has shape \(2,\)"),
        (lambda: jp.simulate(Pond(), jp.NeuralPolicy(2, 0, 1)), "give it observations=1"),
        (lambda: jp.simulate(Pond(), lambda seen, memory: seen), r"must return \(action, memory\)"),
        (lambda: jp.simulate(Pond(), lambda seen: 1.0 if seen > 1 else 0.0), "use jnp.where"),
        (lambda: jp.simulate(Pond(), jp.RbRule()), "needs the environment of an operating model"),
        (lambda: jp.simulate(Pond(), Constant(0.0), start=1), "start is for a problem"),
        (lambda: jp.simulate(Pond, Constant(0.0)), "is the class Pond"),
        (lambda: jp.simulate(Doors(), Constant(0.5)), "a whole number from 0 to 2"),
        (lambda: jp.simulate(small_harvest(), Constant(9.0)), "replicate 0, under the policy, the action is 9.0"),
        (lambda: jp.evaluate(small_harvest(), Constant(0.0)), "has a memory"),
        (lambda: jp.environment(small_harvest(), lag=1), "unknown option 'lag'"),
        (lambda: jp.to_gymnasium(Gamble()), "does not say which actions"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()


def _difference(function, at, step):
    return float(function(at + step) - function(at - step)) / (2 * step)


def test_a_smooth_simulation_has_its_gradient():
    def value(r):
        return jp.simulate(Pond(r), jp.ConstantFraction(0.2), years=10, replicates=20).value.mean()

    assert jax.grad(value)(0.8) == pytest.approx(_difference(value, 0.8, 1e-5), rel=1e-6)


@pytest.mark.parametrize(
    "figure",
    [
        lambda x: jp.simulate(small_harvest(r=x), jp.ConstantFraction(0.2), years=3, replicates=5).value,
        lambda x: jp.simulate(small_harvest(sigma_m=x), jp.ConstantFraction(0.2), years=3, replicates=5).value,
        lambda x: jp.simulate(small_harvest(), Constant(x), years=3, replicates=5).value,
        lambda x: jp.simulate(small_harvest(), jp.ConstantEscapement(x), years=3, replicates=5).value,
        lambda x: jp.evaluate(small_harvest(), jp.ConstantEscapement(x)),
        lambda x: jp.long_run(small_harvest(), jp.ConstantEscapement(x)).reward,
    ],
)
def test_a_gradient_through_rounding_or_draws_names_another_way(figure):
    with pytest.raises(jp.InputError, match="split=True"):
        jax.grad(lambda x: figure(x).mean())(0.5)


def test_the_ways_that_it_names_give_the_gradient():
    def split(escapement):
        return jp.evaluate(small_harvest(), jp.ConstantEscapement(escapement), split=True).mean()

    def rounded(escapement):
        return jp.evaluate(small_harvest(), jp.ConstantEscapement(escapement)).mean()

    assert split(0.7) == pytest.approx(float(rounded(0.7)))
    assert jax.grad(split)(0.75) == pytest.approx(_difference(split, 0.75, 1e-6), rel=1e-5)
    assert jax.grad(split)(0.75) == pytest.approx(_difference(rounded, 0.75, 0.05), rel=0.02)

    def priced(price):
        transition, _, reward = random_arrays(0)
        return jp.simulate(jp.MDP(transition, price * reward), [0, 1, 0], years=3, replicates=5).value.mean()

    assert jax.grad(priced)(2.0) == pytest.approx(float(priced(1.0)))


@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|not having a spec)")
@pytest.mark.parametrize(
    "make",
    [Pond, Doors, small_harvest, lambda: jp.environment(jp.SurplusProduction(jp.Logistic(0.4, 100), history=[1] * 5))],
)
def test_gymnasium_takes_it(make):
    check_env(jp.to_gymnasium(make(), years=5))


def test_an_agent_in_gymnasium_earns_the_exact_value():
    transition, _, reward = random_arrays(1)
    mdp = jp.MDP(transition, reward, discount=1)
    world, totals = jp.to_gymnasium(mdp, years=4), []
    for seed in range(400):
        (state, _), total, truncated = world.reset(seed=seed), 0, False
        while not truncated:
            state, earned, _, truncated, _ = world.step([0, 1, 1][int(state[0])])
            total += earned
        totals.append(total)
    assert abs(np.mean(totals) - jp.evaluate(mdp, [0, 1, 1], years=4).mean()) < 3 * np.std(totals) / 20
    with pytest.raises(gymnasium.error.ResetNeeded):
        world.step(0)
    world.reset()
    with pytest.raises(jp.InputError, match="in year 0 of replicate 400, the action is 2"):
        world.step(2)
