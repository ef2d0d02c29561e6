import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxpomdp as jp
from jaxpomdp.optimisation import cliffs
from jaxpomdp.simulation.rollouts import replicate_keys, roll_out
from tests.helpers import random_arrays
from tests.simulators import Constant, Doors, Gamble, Ledge, Pond

ROOT = Path(__file__).parents[2]


def test_a_rule_reaches_reeds_escapement_and_its_value_is_from_fresh_replicates():
    seen = []
    best = jp.optimise_policy(
        Pond(), jp.ConstantEscapement(0.8), years=60, discount=0.9, steps=100, progress=seen.append
    )
    assert best.policy.escapement == pytest.approx((1.8 - 1 / 0.9) / 1.6, abs=0.01)
    assert best.status == "converged"
    assert (best.steps, seen[-1].steps, seen[0].methods, best.share) == (100, 100, ("gradient", "evolution"), None)
    judged = best.replicates // 4
    values = jp.simulate(Pond(), best.policy, years=60, discount=0.9, replicates=5 * judged).value[0]
    assert seen[-1].value == pytest.approx(values[:judged].mean())
    assert best.value == pytest.approx(values[judged:].mean())
    assert best.standard_error == pytest.approx(stats.sem(values[judged:]), rel=1e-3)


def _ledge_value(action, fine, years=10):
    survives = stats.norm.cdf((1 - action) / 0.2)
    return sum(survives**year * (survives * action - (1 - survives) * fine) for year in range(years))


@pytest.mark.parametrize("fine", [0.0, 20.0])
def test_the_gradient_alone_keeps_back_from_a_cliff(fine):
    best = jp.optimise_policy(Ledge(fine), Constant(0.2), years=10, steps=100, starts=1)
    optimum = -optimize.minimize_scalar(lambda action: -_ledge_value(action, fine), bounds=(0, 1)).fun
    assert _ledge_value(float(best.policy.level), fine) > 0.98 * optimum


@pytest.mark.parametrize(
    "ends",
    [
        lambda x: x[0] <= 0.25,
        lambda x: ~(x[0] > 0.25),
        lambda x: (x < 0.25).any(),
        lambda x: (x[1] < 0.25) | (jnp.int32(3) > 5) | (x[0] < 0.25),
        lambda x: ~(x > 0.25).all(),
        jax.jit(lambda x: jnp.logical_and(x.min() < 0.25, x[1] < 9)),
    ],
)
def test_the_margin_is_read_from_the_users_condition(ends):
    class Falling(jp.Environment):
        def reset(self, key):
            return 0.0, 0.0

        def step(self, state, action, key):
            return jp.Step(state, state, 1.0, ends(jnp.stack([action, 2.0])))

    def margin(action):
        actor = Falling()._actor(Constant(action), 1)
        return roll_out(cliffs.Measured(Falling()), actor, replicate_keys(0, jnp.arange(1)), 1).state.margin[0, 0]

    assert jax.value_and_grad(margin)(1.0) == (0.75, 1)


@pytest.mark.slow
def test_a_cost_without_a_gradient_is_held_to_its_limit():
    best = jp.optimise_policy(Gamble(), Constant(0.6), years=20, limit=0.2, steps=400)
    assert 0.185 < best.policy.level <= 0.2  # The cost is the level itself.
    assert best.cost == pytest.approx(float(best.policy.level), abs=3 * float(best.cost_standard_error))
    assert best.value < best.start_value
    loose = jp.optimise_policy(Gamble(), Constant(0.6), years=20, limit=0.9, steps=400)
    assert loose.policy.level == pytest.approx(0.5, abs=0.01)
    with pytest.warns(UserWarning, match="No policy was found within the limit of -0.1"):
        assert jp.optimise_policy(Gamble(), Constant(0.6), years=20, limit=-0.1, steps=400).status == "infeasible"


@pytest.mark.slow
def test_a_network_learns_to_remember_a_choice():
    best = jp.optimise_policy(Doors(), jp.NeuralPolicy(3, actions=3, memory=4, width=4), years=3, steps=200)
    assert best.value > 2.97
    assert best.start_value == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_a_network_leaves_a_safe_choice_for_the_tigers_optimum():
    """Always listening earns -10. Opening a door pays only after two more growls from one side than from the other."""
    reset = np.full((2, 2), 0.5)
    growls, reward = [[[0.85, 0.15], [0.15, 0.85]], reset, reset], [[-1, -100, 10], [-1, 10, -100]]
    tiger = jp.POMDP([np.eye(2), reset, reset], growls, reward, discount=0.9)
    best = jp.optimise_policy(tiger, jp.NeuralPolicy(1, actions=3, memory=8, width=8), years=45, steps=400, starts=1)
    assert best.value > 0.9 * best.upper
    assert best.upper >= jp.solve(tiger, horizon=45).lower


@pytest.mark.slow
def test_a_users_module_earns_nearly_all_of_an_mdps_optimum():
    class Scores(eqx.Module):
        layer: eqx.nn.MLP

        def __call__(self, state, memory):
            return self.layer(jax.nn.one_hot(state.astype(int), 4)).argmax(), memory

    transition, _, reward = random_arrays(3, states=4, actions=3)
    mdp = jp.MDP(transition, reward + 1, discount=0.7)
    best = jp.optimise_policy(mdp, Scores(eqx.nn.MLP(4, 3, 4, 0, key=jax.random.key(0))), years=20, steps=100)
    assert best.upper == pytest.approx(float(jp.solve(mdp).values.mean()), rel=1e-3)
    assert [int(best.policy(jnp.array(state), None)[0]) for state in range(4)] == jp.solve(mdp).policy.tolist()
    assert best.share == pytest.approx(1, abs=3 * float(best.standard_error) / best.upper + 1e-3)
    assert "of the proven upper bound" in repr(best)


def test_it_never_returns_nan_or_less_than_its_start():
    class Trap(jp.Environment):
        """More is better, up to a point beyond which the simulator fails."""

        def reset(self, key):
            return 0.0, 0.0

        def step(self, state, action, key):
            return jp.Step(state, state, jnp.where(action > 1, jnp.nan, action))

    with pytest.warns(
        UserWarning, match="passed over a fault: in year 0 of replicate 0, under a policy that was tried"
    ):
        best = jp.optimise_policy(Trap(), Constant(0.5), years=2, steps=100)
    assert 0.9 < best.policy.level <= 1
    with pytest.warns(UserWarning, match="passed over"):
        kept = jp.optimise_policy(Trap(), Constant(1.0), years=2, steps=100)
    assert (kept.policy.level, kept.value, kept.start_value) == (1, 2, 2)
    with pytest.raises(jp.InputError, match=r"in year 0 of replicate \d+, under the policy given, the reward is nan"):
        jp.optimise_policy(Trap(), Constant(1.5), years=2, steps=100)


def test_it_can_be_stopped_early():
    def stop(progress):
        raise StopIteration

    options = {"years": 60, "discount": 0.9, "steps": 100}
    stopped = jp.optimise_policy(Pond(), jp.ConstantEscapement(0.8), **options, progress=stop)
    assert (stopped.status, stopped.steps) == ("interrupted", 5)
    late = jp.optimise_policy(Pond(), jp.ConstantEscapement(0.8), **options, timeout=0)
    assert (late.status, late.steps, late.value) == ("timeout", 0, late.start_value)
    hurried = jp.optimise_policy(Pond(), jp.ConstantEscapement(0.8), **options | {"steps": 10**9}, timeout=5)
    assert hurried.status == "timeout"
    assert hurried.value >= hurried.start_value


@pytest.mark.slow
def test_a_sweep_finds_each_members_escapement():
    def build(r):
        return jp.optimise_policy(Pond(r), jp.ConstantEscapement(0.8), years=60, discount=0.9, steps=100)

    swept = jp.sweep(build, {"r": [0.4, 0.8]}, keep_solutions=True)
    found = [float(best.policy.escapement) for best in swept.solutions]
    np.testing.assert_allclose(found, [(1 + r - 1 / 0.9) / (2 * r) for r in (0.4, 0.8)], atol=0.01)
    assert swept.to_frame()["value"][1] == pytest.approx(float(build(0.8).value), rel=1e-4)
    assert set(swept.to_frame()["status"]) == {"converged"}


@pytest.mark.slow
def test_replicates_are_shared_among_devices():
    script = (
        "import jax, jaxpomdp as jp; from tests.simulators import Pond; jp.configure(cache=False);"
        "from jaxpomdp.optimisation import api; assert jax.device_count() == 4; runs = [];"
        "score = api.score_of; api.score_of = lambda *a: runs.append(api._judged_runs(*a)) or score(*a);"
        "best = jp.optimise_policy(Pond(), jp.ConstantEscapement(0.8), years=60, discount=0.9, steps=100, starts=4);"
        "print(best.policy.escapement, runs[0].reward.addressable_shards[0].data.size / runs[0].reward.size)"
    )
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    output = subprocess.run(
        [sys.executable, "-c", script], env=environment, cwd=ROOT, stdout=subprocess.PIPE, check=True
    )
    np.testing.assert_allclose(list(map(float, output.stdout.split())), [(1.8 - 1 / 0.9) / 1.6, 0.25], atol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.optimise_policy(Pond(), lambda stock: stock), "has no parameters"),
        (lambda: jp.optimise_policy(Pond(), Constant(0.1), steps=0), "steps is 0"),
        (lambda: jp.optimise_policy(jp.StockFamily(), jp.RbRule()), "jp.environment makes one"),
        (lambda: jax.grad(lambda r: jp.optimise_policy(Pond(r), Constant(0.1)).value)(0.5), "differentiate jp.simul"),
        (lambda: jp.NeuralPolicy(2, low=[0, 1], high=[1]), "must have one shape"),
        (lambda: jp.NeuralPolicy(2, low=0), "give both low and high"),
        (lambda: jp.NeuralPolicy(2, 0, np.inf), "finite range"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()


@pytest.mark.slow
def test_a_network_takes_more_near_the_end_of_whatever_run_it_is_in():
    best = jp.optimise_policy(Pond(), jp.NeuralPolicy(1, 0, 2, memory=2, width=8), years=20, steps=300, starts=1)
    stocks = np.linspace(0, 2, 201)
    exact = jp.solve(jp.harvest_mdp(jp.Logistic(0.8, 1), stocks, jp.LogNormal(0.1), discount=1), horizon=20)
    assert best.value == pytest.approx(float(exact.values[0, 100]), rel=0.01)
    runs = jp.simulate(Pond(), best.policy, years=60, replicates=50)
    left = (runs.state - runs.reward)[0].mean(0)
    assert left[:55].min() > 0.35
    assert left[-1] < 0.1
    panel = jp.plot_policy(best).axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel(), len(panel.collections[0].get_offsets())) == (
        "observation",
        "action",
        4000,
    )
