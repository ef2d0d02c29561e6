"""`simulate`: Monte Carlo replicates of any policies in any environment."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.errors import InputError, check_count
from jaxpomdp.numerics import checks, retracing, schedule
from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.numerics.compiling import filter_jit, is_staging, jit
from jaxpomdp.numerics.loops import for_each
from jaxpomdp.numerics.threads import in_threads
from jaxpomdp.numerics.trees import ShapeError, shaped
from jaxpomdp.problems.models import MDP, POMDP, Problem
from jaxpomdp.problems.policies import POMDPPolicy
from jaxpomdp.simulation.actors import Actor
from jaxpomdp.simulation.environments import Environment
from jaxpomdp.simulation.policies import Policy, by_name, is_memoryless
from jaxpomdp.simulation.problem_environment import ProblemEnvironment, Start
from jaxpomdp.simulation.results import Episodes, Simulation, in_units
from jaxpomdp.simulation.rollouts import SEEDS, Years, check_faults, replicate_keys, roll_out

# The most replicates that run together. Larger blocks make larger products, but hold more beliefs at once and
# leave fewer blocks to share among cores. A seed's runs do not depend on it.
_BLOCK_REPLICATES = 2560
# Roughly, with the scores of its search. It limits the blocks that an accelerator takes at once.
_ARRAYS_PER_BELIEF = 16


def as_environment(given: Any, **options: Any) -> Environment:
    """An environment as it is, or a problem's with these options."""
    if isinstance(given, MDP | POMDP):
        return ProblemEnvironment.of(given, **options)
    if not isinstance(given, Environment):
        found = f"the class {given.__name__}" if isinstance(given, type) else f"a {type(given).__name__}"
        raise InputError(
            f"the first argument is {found}; it must be the true MDP or POMDP, or a jp.Environment "
            "(jp.environment makes one of an operating model)"
        )
    if stated := [name for name, value in options.items() if value is not None and value is not False]:
        raise InputError(f"{stated[0]} is for a problem; an environment begins as its own reset says")
    return given


@filter_jit()
def _run_block(
    environment: Environment, actor: Actor, seed: Int[Array, ""], numbers: Int[Array, " replicate"], years: int
) -> Years:
    return roll_out(environment, actor, replicate_keys(seed, numbers), years)


def _run_policy(environment: Environment, actor: Actor, seed: Int[Array, ""], years: int, replicates: int) -> Years:
    """Run the replicates in equal blocks. Outside `jit`, each core of a CPU takes a block at a time."""
    blocks = math.ceil(replicates / _BLOCK_REPLICATES)
    numbers = np.arange(blocks * math.ceil(replicates / blocks), dtype=np.int32).reshape(blocks, -1)

    def run_block(block: Int[Any, " replicate"]) -> Years:
        return _run_block(environment, actor, seed, block, years)

    if blocks == 1:
        return run_block(numbers[0])
    if is_staging((environment, actor, seed)) or schedule.current() != schedule.CPU:
        belief_size = environment.start.size if isinstance(environment, ProblemEnvironment) else 1
        stacked = for_each(run_block, numbers, elements=_ARRAYS_PER_BELIEF * numbers.shape[1] * belief_size)
        by_block = [jax.tree.map(lambda values, block=block: values[block], stacked) for block in range(blocks)]
    else:
        with retracing.unchanging(environment, actor):
            by_block = list(in_threads(lambda block: jax.block_until_ready(run_block(block)), numbers))
    return _joined(by_block, replicates)


@jit("replicates", work="brief")
def _joined(by_block: list[Years], replicates: int) -> Years:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1)[:, :replicates], *by_block)


@jit(work="brief")
def _by_policy(runs: list[Years], discount: Float[Array, ""]) -> tuple[Years, Array, Array]:
    """With the axes `[policy, replicate, year]`; and each run's value and mean cost. Notes stay a list."""
    value, cost = map(jnp.stack, zip(*(run.totals(discount) for run in runs), strict=True))
    turned = jax.tree.map(lambda values: values.swapaxes(0, 1), runs)
    try:
        alike = [run._replace(action=shaped("an action", run.action, turned[0].action), notes=None) for run in turned]
    except ShapeError as error:
        raise InputError(f"the policies' actions must be of one kind, but over all runs {error}") from error
    stacked = jax.tree.map(lambda *each: jnp.stack(each), *alike)
    return stacked._replace(notes=[run.notes for run in turned]), value, cost


def _simulation(
    truth: Problem, policies: dict[str, Policy], runs: list[Years], discount: Float[Array, ""]
) -> Simulation:
    stacked, value, _ = _by_policy([run._replace(observation=None, action=None) for run in runs], discount)
    return Simulation(
        policies=tuple(policies),
        **in_units(truth, stacked.state),
        reward=stacked.reward,
        value=value,
        weights={name: notes for name, notes in zip(policies, stacked.notes, strict=True) if notes is not None},
        _grids=truth.grids,
        _model_names=tuple(
            policy.problem.grids.names.models if isinstance(policy, POMDPPolicy) else None
            for policy in policies.values()
        ),
    )


def simulate(
    problem: Problem | Environment,
    policies: Policy | Mapping[str, Policy],
    *,
    years: int = 100,
    replicates: int = 1000,
    discount: float | Array | None = None,
    start: Start = None,
    survey_first: bool = False,
    last_survey: float | Array | None = None,
    seed: int | Array = 0,
) -> Any:
    """Simulate policies in an environment, or on a true model. All policies meet the same random numbers.

    A problem's survey lag and limits on change bind every policy: a quota beyond them is moved to the nearest
    that is allowed.

    Args:
        problem: An `Environment`, or the true MDP or POMDP. That may differ from the one that a policy was solved for,
            grids included.
        policies: One policy, or a dict of them by name. A POMDP's solution filters with its own model from its own
            start belief. A rule, or an MDP's solution, acts on the latest observation alone. Anything else is called
            as `action, memory = policy(observation, memory)`.
        years: The length of each run.
        replicates: The number of runs.
        discount: The weight of next year's reward; by default a problem's own, and otherwise 1.
        start: A problem's true first state, as an index, a distribution or a dict of its variables; by default
            the problem's start belief.
        survey_first: Let a policy with a memory see a survey before its first action. Otherwise it acts
            at once, which is what its bounds are for.
        last_survey: The survey in hand, on which a rule or an MDP's solution sets its first quota.
            Otherwise it gets a simulated one.
        seed: The seed of the random numbers.

    Returns:
        For a problem or its environment, a `Simulation`, with every run's stocks, surveys, quotas and rewards. For
            any other environment, its `Episodes`.

    Raises:
        InputError: If a policy does not fit the problem, its horizon is shorter than `years`, or the
            runs cannot fit in memory. Also for a wrong shape, a NaN or an action out of range, with its year and
            replicate, which count from 0. Inside `jit`, the last two make that run's value NaN.

    Examples:
        Resting (action 0) makes the stock high, and harvesting (action 1) low.

        >>> import jaxpomdp as jp
        >>> transition = [[[0, 1], [0, 1]], [[1, 0], [1, 0]]]
        >>> mdp = jp.MDP(transition, reward=[[0, 1], [0, 3]], discount=1)
        >>> runs = jp.simulate(mdp, {"patient": [0, 1], "greedy": [1, 1]}, years=4, replicates=10, start=0)
        >>> runs.stock[0, 0].tolist()
        [0.0, 1.0, 0.0, 1.0]
        >>> runs.summary()["value"].round(6).tolist()
        [6.0, 4.0]
    """
    check_count("years", years)
    check_count("replicates", replicates)
    environment = as_environment(problem, start=start, survey_first=survey_first, last_survey=last_survey)
    environment, named = environment._lasting(years), by_name(policies)
    what = f"simulating {replicates:,} replicates of {years:,} years"
    numbers = len(named) * replicates * years
    checks.check_memory(what, numbers, copies=environment._numbers_held, remedy="use fewer, in several calls")
    weight = checks.discount_factor(environment._discount if discount is None else discount)
    seed = checks.index("seed", seed, SEEDS)

    runs = []
    for name, policy in named.items():
        own = environment
        if isinstance(problem, MDP | POMDP) and is_memoryless(policy):  # It has nothing else to act on.
            own = dataclasses.replace(environment, survey_first=True)  # type: ignore[call-arg]
        runs.append(_run_policy(own, own._actor(policy, years), seed, years, replicates))
        if not is_traced(runs[-1]):
            check_faults(own, runs[-1], f"the policy {name!r}" if len(named) > 1 else "the policy")
    if isinstance(environment, ProblemEnvironment):
        return _simulation(environment.problem, named, runs, weight)
    all_runs, value, cost = _by_policy(runs, weight)
    arrays = all_runs.state, all_runs.observation, all_runs.action, all_runs.reward, all_runs.cost, all_runs.is_running
    return Episodes(tuple(named), *arrays, value, cost)
