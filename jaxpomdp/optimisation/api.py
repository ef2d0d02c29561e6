"""`optimise_policy`: it checks its arguments, runs the search, and scores the result afresh."""

import dataclasses
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpomdp.errors import InputError, check_count
from jaxpomdp.numerics import checks, devices, retracing, schedule, threads
from jaxpomdp.numerics.compiling import filter_jit, is_staging, jit
from jaxpomdp.numerics.derivatives import without_gradient
from jaxpomdp.numerics.parameters import Parameters, count_parameters
from jaxpomdp.numerics.trees import choose
from jaxpomdp.optimisation.ascent import EVOLUTION, GRADIENT, Aim, Point, Scalar, Score
from jaxpomdp.optimisation.networks import NeuralPolicy
from jaxpomdp.optimisation.result import METHODS, STATUSES, OptimisedPolicy, SearchProgress
from jaxpomdp.optimisation.search import CAUTION, Plan, Standing, excess, is_better, score_of, search
from jaxpomdp.optimisation.simulated import Simulated, Sizes
from jaxpomdp.optimisation.warm_start import warm_start
from jaxpomdp.problems.models import Problem
from jaxpomdp.problems.policies import POMDPPolicy, TabularPolicy
from jaxpomdp.simulation.api import as_environment
from jaxpomdp.simulation.environments import Environment
from jaxpomdp.simulation.rollouts import SEEDS, check_faults

# By default a step simulates about so many years, in a number of replicates within the range; and likewise a score.
_STEP_YEARS, _STEP_REPLICATES = 12_000, (8, 128)
_SCORE_YEARS, _SCORE_REPLICATES = 400_000, (256, 4096)
# Evolution takes so many times a gradient's replicates, for a like time. With no gradient, it does all the work.
_PAIRED, _PAIRED_ALONE = 2, 4
_STEPS, _STEPS_ALONE = 600, 1000
_FRESH_SCORES = 4  # The result's figures come from this many times the replicates of a score.
_NOT_DIFFERENTIABLE = (
    "optimise_policy has no gradient; hold the policy that it found fixed, and differentiate jp.simulate, which at an "
    "optimum gives the same"
)


def _sizes(years: int, replicates: int | None, judged: int | None, shared_by: int) -> Sizes:
    in_step = int(np.clip(_STEP_YEARS // years, *_STEP_REPLICATES)) if replicates is None else int(replicates)
    judged = int(judged or max(int(np.clip(_SCORE_YEARS // years, *_SCORE_REPLICATES)), 2 * in_step))
    return Sizes(int(years), in_step, _PAIRED * in_step, -(-judged // shared_by) * shared_by, shared_by)


def _print_progress(now: SearchProgress) -> None:
    line = f"{now.seconds:8.2f} s  step {now.steps:<6} value {now.value:<12.7g} cost {now.cost:<10.4g}"
    print(line, " and ".join(now.methods), file=sys.stderr)


@filter_jit(work="scalars")
def _judged_runs(objective: Simulated, point: Point) -> Any:
    return objective.judged_runs(point)._replace(state=None, notes=None)


def _report_fault(objective: Simulated, point: Point, whose: str) -> None:
    """For a score that is NaN. Run it again, keeping all that happened."""
    check_faults(objective.environment, _judged_runs(objective, point), whose, int(objective.first_judged))
    raise InputError(f"under {whose}, the sum of a run's rewards or costs is too large to hold; scale them down")


@jit(work="brief")
def _pooled(scores: list[Score]) -> Score:
    value, value_se, cost, cost_se = map(jnp.stack, zip(*scores, strict=True))
    return Score(
        value.mean(), jnp.linalg.norm(value_se) / len(scores), cost.mean(), jnp.linalg.norm(cost_se) / len(scores)
    )


def _fresh_score(objective: Simulated, point: Point, whose: str, in_threads: bool) -> Score:
    """On the replicates that follow those of the search's scores."""

    def of_block(block: int) -> Score:
        later = dataclasses.replace(objective, first_judged=jnp.int32(block * objective.sizes.judged))
        score = score_of(later, point)
        if not is_staging(score) and not np.isfinite(score).all():
            _report_fault(later, point, whose)
        return score

    return _pooled(list((threads.in_threads if in_threads else map)(of_block, range(1, 1 + _FRESH_SCORES))))


@jit("judged", work="brief")
def _aim(limit: Scalar, score: Score, judged: int) -> Aim:
    """The value's scale has its spread over runs, in case its mean is near zero. A limit of zero takes the cost's."""
    value_scale = jnp.abs(score.value) + score.value_se * judged**0.5
    cost_scale = jnp.where(limit != 0, jnp.abs(limit), jnp.abs(score.cost) + score.cost_se * judged**0.5)
    return Aim(limit, *(jnp.where(scale > 0, scale, 1) for scale in (value_scale, cost_scale)))


def _reporter(progress: bool | Callable[[SearchProgress], object], began: float) -> Callable[[Standing], object]:
    def report(standing: Standing) -> None:
        methods = tuple(
            METHODS[method] for method in sorted(set(standing.methods[: len(standing.scores.value)].tolist()))
        )
        best = float(standing.best.value), float(standing.best.cost)
        now = SearchProgress(int(standing.steps), time.monotonic() - began, *best, methods)
        (progress if callable(progress) else _print_progress)(now)

    return report if progress else lambda _: None


def _warn(objective: Simulated, standing: Standing, result: OptimisedPolicy, limit: Any) -> None:
    if not np.isnan(standing.faulty_point).any():
        try:
            _report_fault(objective, standing.faulty_point, "a policy that was tried")
        except InputError as error:
            warnings.warn(f"The search passed over a fault: {error}.", stacklevel=3)
    if result.status == "infeasible":
        warnings.warn(
            f"No policy was found within the limit of {float(limit):g}. The one returned has the least cost, "
            f"{float(result.cost):.4g} ± {float(result.cost_standard_error):.2g}.",
            stacklevel=3,
        )


def _objective(
    world: Environment, policy: Any, sizes: Sizes, discount: Scalar, seed: Array
) -> tuple[Simulated, tuple[int, ...]]:
    """With the methods that can climb it."""
    world._actor(policy, sizes.years)  # It refuses what is not a policy.
    if isinstance(policy, POMDPPolicy | TabularPolicy) or not count_parameters(policy):
        raise InputError(
            f"the policy, a {type(policy).__name__}, has no parameters to optimise; make it an equinox module with "
            "floating-point fields, or a jax.tree_util.Partial of a function and its parameters"
        )
    objective = Simulated(Parameters.of(policy), world, discount, seed, jnp.int32(0), sizes)
    if objective.has_gradient():
        return objective, (GRADIENT, EVOLUTION)
    return dataclasses.replace(objective, sizes=sizes._replace(paired=_PAIRED_ALONE * sizes.replicates)), (EVOLUTION,)


class _Candidate(NamedTuple):
    """A policy, with its score on fresh replicates."""

    policy: Any
    score: Score


def _result(
    objective: Simulated,
    given: _Candidate,
    found: _Candidate,
    limit: Scalar | None,
    standing: Standing,
    ending: str | None,
) -> OptimisedPolicy:
    """The better of the two. Here a cost counts as over the limit only if it clearly is."""
    keeps_given = is_better(given.score, found.score, limit, caution=-CAUTION)
    policy, score = choose(keeps_given, *eqx.filter((given, found), eqx.is_array))
    arrays, others = eqx.partition((found.policy, objective.environment), eqx.is_array)
    reasons: dict[str, Any] = {  # The first that holds is the status.
        "invalid": jnp.isnan(given.score.value + found.score.value),
        "infeasible": excess(score, limit, caution=-CAUTION) > 0,
        **({ending: True} if ending else {"converged": standing.has_converged, "max_steps": True}),
    }
    return OptimisedPolicy(
        value=score.value,
        standard_error=score.value_se,
        cost=score.cost,
        cost_standard_error=score.cost_se,
        start_value=given.score.value,
        steps=standing.steps,
        replicates=_FRESH_SCORES * objective.sizes.judged,
        _code=jnp.select(list(reasons.values()), list(map(STATUSES.index, reasons))).astype(jnp.int32),
        _discount=objective.discount,
        _years=objective.sizes.years,
        _arrays=(policy, arrays[1]),
        _others=others,
    )


def optimise_policy(
    environment: Environment | Problem,
    policy: Any,
    *,
    years: int = 100,
    discount: float | Array | None = None,
    limit: float | Array | None = None,
    seed: int | Array = 0,
    steps: int | None = None,
    replicates: int | None = None,
    judged: int | None = None,
    starts: int = 2,
    timeout: float | None = None,
    progress: bool | Callable[[SearchProgress], object] = False,
) -> OptimisedPolicy:
    """Find the parameters with which a policy earns most in a simulator.

    The gradient through the simulator races an evolution strategy, which needs none, and the better goes on. The search
    is local, and its result is an estimate, not a bound. It can be swept with `sweep`, but not differentiated.

    Args:
        environment: An `Environment`, or a problem, which stands for `environment(problem)`.
        policy: Any pytree that `simulate` takes, such as a `NeuralPolicy`, a rule or your own equinox module. In an
            operating model's environment, it may be a procedure. Every floating-point number in it is optimised, except
            in static fields, and except for a built-in procedure's limits on change.
        years: The length of a run.
        discount: The weight of next year's reward; by default a problem's own, and otherwise 1.
        limit: The most that the mean cost in a year may be, with the years weighted by the discount.
        seed: The seed of the random numbers.
        steps: The number of steps that each start takes; by default 600, or 1,000 if there is no gradient.
        replicates: The number of runs behind a step's gradient; by default enough for 12,000 years, from 8 to 128.
        judged: The number of runs that score each checkpoint; by default enough for 400,000 years, from 256 to 4,096.
            The result has four times as many.
        starts: How many searches run side by side, with different methods or learning rates.
        timeout: Seconds, with compilation. The search takes fewer steps, if need be, to end by then. The policy that
            was given is scored in any case.
        progress: True to print each round's best value; or a function that is given a `SearchProgress`, and may raise
            `StopIteration` to end the search.

    Returns:
        The best policy, with its value and cost on fresh replicates. If the policy that was given does better on those,
            it is returned unchanged.

    Raises:
        InputError: If an option is not valid, or the policy has no parameters. Also for a wrong shape, a NaN or an
            action out of range under the policy given or the one found, with its year and replicate. One that arises
            only along the way gives a warning.

    Examples:
        A logistic stock gives most if half of its capacity is left.

        >>> import jax.numpy as jnp
        >>> import jaxpomdp as jp
        >>> class Pond(jp.Environment):
        ...     def reset(self, key):
        ...         return 0.6, 0.6
        ...     def step(self, stock, quota, key):
        ...         left = stock - jnp.minimum(quota, stock)
        ...         grown = left + 0.5 * left * (1 - left)
        ...         return jp.Step(grown, grown, reward=stock - left)
        >>> best = jp.optimise_policy(Pond(), jp.ConstantEscapement(0.3), years=100, steps=40, starts=1)
        >>> print(f"{best.policy.escapement:.1f}")
        0.5
    """
    began = time.monotonic()
    check_count("years", years)
    check_count("starts", starts)
    for name, count in {"steps": steps, "replicates": replicates, "judged": judged}.items():
        if count is not None:
            check_count(name, count, 2 if name == "judged" else 1)
    seconds = None if timeout is None else float(checks.non_negative("timeout", timeout))
    world, seed = as_environment(environment)._lasting(years), checks.index("seed", seed, SEEDS)
    weight = checks.discount_factor(world._discount if discount is None else discount)
    most = None if limit is None else jnp.asarray(checks.between("limit", limit, -np.inf, np.inf))
    world, policy, weight, most = without_gradient((world, policy, weight, most), _NOT_DIFFERENTIABLE)
    is_traced = is_staging((world, policy, weight, most, seed))
    if is_traced and (timeout is not None or progress):
        raise InputError("timeout and progress need Python between rounds, so cannot be used inside jit or a sweep")
    shared_by = 1 if is_traced else len(devices.local_devices())  # A sweep shares its members among them instead.
    in_threads = not is_traced and shared_by == 1 and schedule.current() == schedule.CPU
    objective, methods = _objective(world, policy, _sizes(years, replicates, judged, shared_by), weight, seed)
    origin, sizes = jnp.zeros_like(objective.parameters.scale), objective.sizes

    with retracing.unchanging(objective):
        given = _Candidate(objective.parameters.start, _fresh_score(objective, origin, "the policy given", in_threads))
        if isinstance(policy, NeuralPolicy):
            warmed = warm_start(world, policy, weight, most, seed, sizes.years, sizes.replicates)
            objective = dataclasses.replace(objective, parameters=Parameters.of(warmed))
        before_score = time.monotonic()
        score = jax.block_until_ready(score_of(objective, origin))
        score_seconds = time.monotonic() - before_score
        standing, ending = search(
            objective,
            Plan(
                int(steps or (_STEPS if GRADIENT in methods else _STEPS_ALONE)),
                int(starts),
                methods,
                in_threads=in_threads,
            ),
            origin,
            score,
            None if most is None else _aim(most, score, sizes.judged),
            seed,
            _reporter(progress, began),
            None if seconds is None else began + seconds - _FRESH_SCORES * score_seconds,
            score_seconds,
        )
        point = standing.best_point
        found = _Candidate(
            objective.parameters.at(point), _fresh_score(objective, point, "the policy found", in_threads)
        )
    result = _result(objective, given, found, most, standing, ending)
    if not is_traced:
        _warn(objective, standing, result, most)
    return result
