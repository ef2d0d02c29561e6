"""`solve` and `solve_average`: they check their options, and hand the problem to the right solver.

A solver is given the problem *detached*, without its derivatives. `gradients` attaches them to the result.
"""

import contextlib
import dataclasses
import functools
from typing import Any, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpomdp.errors import InputError, check_choice, check_count
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.numerics.threads import serial_lapack
from jaxpomdp.problems.models import MDP, POMDP, Problem
from jaxpomdp.solvers import average, dynamic, gradients, induction, pomdp, stopping
from jaxpomdp.solvers.policy import SolvedPolicy
from jaxpomdp.solvers.solutions import AverageSolution, MDPSolution, POMDPSolution, Solution
from jaxpomdp.solvers.stepwise import Stepwise
from jaxpomdp.solvers.stopping import Convergence, Driver, Limits, ProgressCallback, Stopgap

_POMDP_RTOL = 1e-3
_DEFAULT_MAX_ITERATIONS = 10**7  # In effect no limit: a solver that gains nothing stops as "stalled".
_AVERAGE_MAX_ITERATIONS = 100_000
_LARGEST_INT32 = 2**31 - 1
_SERIAL_STATES = 1000  # Up to this many, an LU factorisation gains nothing from threads.
_VALUE_SWEEPS_PER_STEP = 25  # A sweep is cheap, so several are taken for each return to Python.

Tree = TypeVar("Tree")


def detach(tree: Tree) -> Tree:
    """The same arrays, without derivatives."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def _check_tolerance(name: str, value: float | Array | None) -> Array:
    """One positive number, or zero if none was given."""
    if value is None:
        return checks.numbers(name, 0)
    if np.shape(value) != ():
        raise InputError(f"{name} has shape {np.shape(value)}; it must be one number")
    return checks.non_negative(name, value, zero=False)


def check_limits(
    problem: Problem, tolerance: float | Array | None, rtol: float | Array | None, max_iterations: int | None
) -> Limits:
    """The user's limits, checked and with their defaults."""
    if max_iterations is not None:
        check_count("max_iterations", max_iterations)
    if tolerance is None and rtol is None and isinstance(problem, POMDP):
        rtol = _POMDP_RTOL
    iterations: Any = np.int32(min(max_iterations or _DEFAULT_MAX_ITERATIONS, _LARGEST_INT32))
    return detach(Limits(_check_tolerance("tolerance", tolerance), _check_tolerance("rtol", rtol), iterations))


def working_elements(problem: Problem) -> int:
    """About how many numbers solving the problem holds at once, beside the problem's own."""
    if isinstance(problem, POMDP):
        return pomdp.working_elements(problem)
    actions, states, _ = problem.transition.shape
    if problem.transition.explicit_chain:  # A few copies of the policy's chain, and of the Q-values.
        return 3 * states * (states + actions)
    return states * (8 * actions + 64)  # Copies of the Q-values, and the vectors that an iterative solve keeps.


def prepare(
    problem: Problem,
    limits: Limits,
    timeout: float | None,
    progress: bool | ProgressCallback | None,
    memory: float | None = None,
) -> tuple[Any, Driver]:
    """Check what every solver needs. Return the problem detached, and a driver whose clock is running."""
    if problem.reward.ndim != 2:
        raise InputError("this is a batch of problems; solve it with jax.vmap")
    if timeout is not None:
        checks.non_negative("timeout", timeout)
    if memory is not None:
        checks.non_negative("memory", memory, zero=False)
    if callable(progress):
        driver = Driver(timeout, progress, memory)
    else:
        driver = Driver(timeout, stopping.print_progress if progress else None, memory)
    detached = detach(problem)
    if driver.needs_host and is_traced((detached, limits)):
        raise InputError("timeout=, memory= and progress= cannot be used inside jit or vmap; use max_iterations=")
    if isinstance(problem, MDP):
        checks.check_memory(f"solving a problem of {len(problem.reward):,} states", working_elements(problem))
    return detached, driver


def _mdp_answer(solver: Stepwise) -> Any:
    return solver.state.answer


def _average_answer(solver: Stepwise) -> Any:
    return solver.state


def _begin_mdp(mdp: MDP, limits: Limits, method: str | None) -> Stepwise:
    step, batch = (dynamic.value_step, _VALUE_SWEEPS_PER_STEP) if method == "value" else (dynamic.policy_step, 1)
    return Stepwise(mdp, limits, *dynamic.initialise(mdp), step, _mdp_answer, batch)


def _begin_average(mdp: MDP, limits: Limits) -> Stepwise:
    return Stepwise(mdp, limits, *average.initialise(mdp), average.step, _average_answer)


def _mdp_solution(mdp: MDP, answer: dynamic.Answer, convergence: Convergence) -> MDPSolution:
    values = gradients.attach_values(mdp, answer.policy, answer.values) if is_traced(mdp) else answer.values
    return MDPSolution(
        problem=mdp, policy=answer.policy, values=values, error=answer.error, **convergence.solution_fields
    )


def _average_solution(mdp: MDP, iterate: average.Iterate, convergence: Convergence) -> AverageSolution:
    midpoint = (convergence.lower + convergence.upper) / 2
    estimates = jnp.stack([midpoint, convergence.lower, convergence.upper])
    if is_traced(mdp):
        estimates = gradients.attach_gain(mdp, iterate.policy, iterate.values, estimates)
    gain, lower, upper = estimates
    return AverageSolution(
        problem=mdp,
        policy=iterate.policy,
        gain=gain,
        lower=lower,
        upper=upper,
        gains=iterate.residual,
        values=iterate.values,
        **convergence.solution_fields,
    )


def _pomdp_solution(problem: POMDP, policy: SolvedPolicy, convergence: Convergence) -> POMDPSolution:
    lower, upper = convergence.lower, convergence.upper
    if is_traced(problem):
        lower, upper = gradients.attach_bounds(problem, policy, jnp.stack([lower, upper]))
    return POMDPSolution(problem=problem, lower=lower, upper=upper, _policy=policy, **convergence.solution_fields)


def iterate_mdp(
    mdp: MDP, limits: Limits, driver: Driver, method: str, stopgap: Stopgap[dynamic.Iterate] | None = None
) -> tuple[dynamic.Answer, Convergence]:
    """Value or policy iteration on a detached problem, for as long as the driver allows."""
    with serial_lapack if len(mdp.reward) <= _SERIAL_STATES else contextlib.nullcontext():
        solver = _begin_mdp(mdp, limits, method).finish(driver, stopgap)
        jax.block_until_ready((solver.state, solver.convergence))  # The limit on threads must outlast the work.
    return solver.answer, solver.convergence


def _solve_mdp(
    mdp: MDP, detached: MDP, limits: Limits, driver: Driver, method: str, horizon: int | None
) -> MDPSolution:
    states = len(mdp.reward)
    if horizon is not None:
        checks.check_memory(f"a horizon of {horizon:,} over {states:,} states", horizon * states, 2, "shorten it")
        return _mdp_solution(mdp, *induction.solve(detached, horizon, driver))
    stopgap = functools.partial(dynamic.first_answer, detached, limits)
    return _mdp_solution(mdp, *iterate_mdp(detached, limits, driver, method, stopgap))


def _told_of_widening(callback: ProgressCallback, widening: float) -> ProgressCallback:
    return lambda told: callback(dataclasses.replace(told, lower=told.lower - widening, upper=told.upper + widening))


def _solve_pomdp(
    problem: POMDP, detached: POMDP, limits: Limits, driver: Driver, method: str, horizon: int | None
) -> POMDPSolution:
    seek_structure = method == "auto" and not is_traced(problem)  # That needs the problem's values.
    widening = 0.0
    if seek_structure and horizon is None:
        problem, widening = pomdp.as_post_decision(problem)
        detached = problem
    if widening:
        limits = limits._replace(widening=checks.numbers("widening", widening))
        driver.callback = driver.callback and _told_of_widening(driver.callback, widening)
    policy, convergence = pomdp.run(
        detached, limits, driver, horizon, use_post_decision=method != "general", seek_blocks=seek_structure
    )
    if widening:
        convergence = convergence._replace(lower=convergence.lower - widening, upper=convergence.upper + widening)
    return _pomdp_solution(problem, policy, convergence)


@overload
def solve(
    problem: MDP,
    *,
    tolerance: float | Array | None = None,
    rtol: float | Array | None = None,
    max_iterations: int | None = None,
    timeout: float | None = None,
    memory: float | None = None,
    progress: bool | ProgressCallback | None = None,
    method: str | None = None,
    horizon: int | None = None,
) -> MDPSolution: ...
@overload
def solve(
    problem: POMDP,
    *,
    tolerance: float | Array | None = None,
    rtol: float | Array | None = None,
    max_iterations: int | None = None,
    timeout: float | None = None,
    memory: float | None = None,
    progress: bool | ProgressCallback | None = None,
    method: str | None = None,
    horizon: int | None = None,
) -> POMDPSolution: ...
def solve(
    problem: Problem,
    *,
    tolerance: float | Array | None = None,
    rtol: float | Array | None = None,
    max_iterations: int | None = None,
    timeout: float | None = None,
    memory: float | None = None,
    progress: bool | ProgressCallback | None = None,
    method: str | None = None,
    horizon: int | None = None,
) -> MDPSolution | POMDPSolution:
    """Find a policy, and prove how far from optimal it can be.

    The result holds the best policy found and true bounds, whatever stopped the solver, unless its
    `status` is "invalid". Without `timeout`, `memory` and `progress` this works under `jit`, `vmap` and `grad`.

    Args:
        problem: An `MDP` or a `POMDP`.
        tolerance: Stop once the gap (a POMDP's `upper - lower`, an MDP's `error`) is this small.
        rtol: Stop once the gap is this share of the value. With neither, a POMDP aims at
            `rtol=1e-3` and an MDP at nearly the working precision.
        max_iterations: Stop after this many sweeps or rounds.
        timeout: Seconds to return within, compilation included. A step that is still running then
            finishes in the background. Only the first bounds are always waited for, which take about a
            second. With limits on change, or with a timeout of 0, that is the whole first step.
        memory: Bytes that a POMDP's solver may grow to. With this or a `timeout`, a solver that would
            stall grows and goes on. With a `timeout` alone, it may take a quarter of the machine's.
        progress: True to print the bounds after each step, or a function that is given a
            `Progress`, and may raise `StopIteration`.
        method: For an MDP, "policy" (the default) or "value" iteration. For a POMDP, "auto" (the
            default) uses any structure that it finds, and "general" uses none.
        horizon: Solve for this many decisions rather than for ever. An MDP is then solved exactly,
            in one pass back from the last year, which only `timeout` and `progress` can stop.

    Returns:
        An `MDPSolution` for an MDP, and a `POMDPSolution` for a POMDP.

    Raises:
        InputError: If an option is invalid, the discount is 1 without a horizon, or the work cannot fit in memory.

    Examples:
        A stock is low or high. Resting (action 0) makes it high, and harvesting (action 1) low.

        >>> import jaxpomdp as jp
        >>> transition = [[[0, 1], [0, 1]], [[1, 0], [1, 0]]]
        >>> solution = jp.solve(jp.MDP(transition, reward=[[0, 1], [0, 3]], discount=0.9))
        >>> solution.status, solution.policy.tolist()
        ('converged', [0, 1])
        >>> [round(value, 2) for value in solution.values.tolist()]
        [14.21, 15.79]
    """
    if not isinstance(problem, MDP | POMDP):
        raise InputError(f"solve takes an MDP or a POMDP, not {type(problem).__name__}")
    limits = check_limits(problem, tolerance, rtol, max_iterations)
    detached, driver = prepare(problem, limits, timeout, progress, memory)
    if horizon is not None:
        check_count("horizon", horizon)
    elif not is_traced(detached.discount) and float(detached.discount) == 1:
        remedy = "use solve_average" if isinstance(problem, MDP) else "give a discount below 1"
        raise InputError(f"discount is 1, so the total reward may be infinite; give a horizon, or {remedy}")

    if isinstance(problem, MDP):
        method = method or "policy"
        check_choice("method", method, ("policy", "value"))
        return _solve_mdp(problem, detached, limits, driver, method, horizon)

    method = method or "auto"
    if method in ("policy", "value"):
        raise InputError(f"method={method!r} is for MDPs; a POMDP's solver is chosen from its structure")
    check_choice("method", method, ("auto", "general"))
    return _solve_pomdp(problem, detached, limits, driver, method, horizon)


def solve_average(
    mdp: MDP,
    *,
    tolerance: float | Array | None = None,
    rtol: float | Array | None = None,
    max_iterations: int = _AVERAGE_MAX_ITERATIONS,
    timeout: float | None = None,
    progress: bool | ProgressCallback | None = None,
) -> AverageSolution:
    """Maximise the long-run average reward, or gain, with bounds on it.

    Args:
        mdp: The problem. Its discount is ignored.
        tolerance: Stop once the gap, `upper - lower`, is this small.
        rtol: Stop once the gap is this share of the gain. With neither, the aim is 1e-10 of the
            gain, or as little as the precision permits.
        max_iterations: Stop after this many sweeps.
        timeout: As for `solve`. A step is up to about 200 sweeps.
        progress: As for `solve`.

    Returns:
        The policy, its `gain` and the bounds. The gain and the bounds can be differentiated.

    Raises:
        InputError: If the problem is not an MDP, an option is invalid, or the work cannot fit in memory.

    Examples:
        Harvesting a low stock earns 1 a year. Resting it first earns 3 every other year.

        >>> import jaxpomdp as jp
        >>> transition = [[[0, 1], [0, 1]], [[1, 0], [1, 0]]]
        >>> solution = jp.solve_average(jp.MDP(transition, reward=[[0, 1], [0, 3]]))
        >>> solution.policy.tolist(), round(float(solution.gain), 6)
        ([0, 1], 1.5)
    """
    if not isinstance(mdp, MDP):
        raise InputError(f"solve_average takes an MDP, not {type(mdp).__name__}")
    limits = check_limits(mdp, tolerance, rtol, max_iterations)
    detached, driver = prepare(mdp, limits, timeout, progress)
    solver = _begin_average(detached, limits).finish(driver)
    return _average_solution(mdp, solver.answer, solver.convergence)


def begin(
    problem: Problem,
    *,
    average: bool = False,
    tolerance: float | Array | None = None,
    rtol: float | Array | None = None,
    max_iterations: int | None = None,
    method: str | None = None,
    horizon: int | None = None,
) -> Stepwise:
    """What `solve`, or with `average` `solve_average`, does under tracing before its first step.

    The options must be ones that they accept. An MDP with a horizon has no steps.
    """
    limits = check_limits(problem, tolerance, rtol, max_iterations or (_AVERAGE_MAX_ITERATIONS if average else None))
    if isinstance(problem, POMDP):
        return pomdp.begin(problem, limits, horizon, use_post_decision=method != "general", seek_blocks=False)
    return _begin_average(problem, limits) if average else _begin_mdp(problem, limits, method)


def solution_of(solver: Stepwise) -> Solution:
    """What they return after its last."""
    problem, answer, convergence = solver.problem, solver.answer, solver.convergence
    if isinstance(problem, POMDP):
        return _pomdp_solution(problem, answer, convergence)
    if isinstance(answer, average.Iterate):
        return _average_solution(problem, answer, convergence)
    return _mdp_solution(problem, answer, convergence)
