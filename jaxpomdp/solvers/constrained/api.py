"""`solve_constrained`: it checks its arguments, runs the search over prices, and attaches derivatives."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxpomdp.errors import InputError
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.loops import for_each
from jaxpomdp.numerics.rounding import round_down
from jaxpomdp.problems.models import MDP, POMDP, Problem, as_belief
from jaxpomdp.solvers import stopping
from jaxpomdp.solvers.api import check_limits, detach, prepare
from jaxpomdp.solvers.constrained import search
from jaxpomdp.solvers.constrained.solutions import (
    ConstrainedMDPSolution,
    ConstrainedPOMDPSolution,
    ConstrainedSolution,
    Frontier,
)
from jaxpomdp.solvers.constrained.trials import Task, with_reward
from jaxpomdp.solvers.stopping import Convergence, Driver, Limits, ProgressCallback

_MDP_RTOL = 1e3  # In units of ε/(1 − γ), which is about the least that rounding leaves.

Cost = ArrayLike | Callable[[Array, Array], ArrayLike]


def _tabulate_cost(problem: Problem, cost: Cost) -> Float[Array, "state action"]:
    shape = states, _ = problem.reward.shape
    if callable(cost):
        cost = cost(*jnp.meshgrid(problem.grids.states, problem.grids.actions, indexing="ij"))
    table = checks.finite("cost", cost)
    if table.shape not in ((states,), (states, 1)):
        checks.check_shape("cost", table.shape, shape, "state, action")
    return jnp.broadcast_to(table.reshape(states, -1), shape)


def _start(problem: Problem, start: ArrayLike | None) -> Float[Array, " state"]:
    states = len(problem.reward)
    if isinstance(problem, POMDP):
        if start is not None:
            raise InputError("start= is for MDPs; a POMDP has its own start belief")
        return problem.start
    if start is None:
        start = np.full(states, 1 / states) if problem.grids.start is None else problem.grids.start
    if np.ndim(start) == 0:
        return jax.nn.one_hot(checks.index("start", start, states), states, dtype=problem.reward.dtype)
    return as_belief("start", start, states)


@jit(work="brief")
def _solutions(task: Task, limits: Limits, state: search.State, convergence: Convergence) -> ConstrainedSolution:
    """Every limit's solution along a first axis, without the problem."""
    standing = state.standing
    reasons = [
        jnp.broadcast_to(convergence.code == stopping.INVALID, task.limit.shape),
        ~search.meets_limit(task, standing),
        search.has_converged(task, limits, standing),
    ]
    code: Int[Array, " limit"] = jnp.select(
        reasons, [stopping.INVALID, stopping.INFEASIBLE, stopping.CONVERGED], convergence.code
    )
    fields: dict[str, Any] = {
        "problem": None,
        "limit": task.limit,
        "lower": standing.best.value,
        "upper": jnp.maximum(standing.upper, standing.best.value),  # The dual bound is lower if the limit is not met.
        "cost": standing.best.cost,
        "least_cost": jnp.broadcast_to(state.least_cost, task.limit.shape),
        "iterations": jnp.broadcast_to(convergence.iterations, task.limit.shape),
        "_code": code.astype(jnp.int32),
    }
    if isinstance(task.problem, POMDP):
        return ConstrainedPOMDPSolution(_policy=standing.policy, **fields)
    start = jnp.broadcast_to(task.start[None], standing.policy.shape)
    return ConstrainedMDPSolution(policy=standing.policy, start=start, **fields)


def _attach_derivatives(task: Task, solution: ConstrainedSolution) -> ConstrainedSolution:
    """The figures unchanged, with the derivatives that they have if the policy is held fixed."""
    if isinstance(solution, ConstrainedMDPSolution):
        solution = dataclasses.replace(solution, start=task.start)
    lower = solution._total_in(task.problem, solution.lower)
    total_cost = solution.cost * detach(task.effective_horizon)
    cost = solution._total_in(with_reward(task.problem, task.cost), total_cost) / task.effective_horizon
    return dataclasses.replace(
        solution,
        lower=lower,
        upper=solution.upper + (lower - detach(lower)),
        cost=solution.cost + (cost - detach(cost)),
    )


def _warn_if_unmet(solutions: ConstrainedSolution, timed_out: bool) -> None:
    unmet = np.asarray(solutions._code) == stopping.INFEASIBLE
    if unmet.any():
        position = np.flatnonzero(unmet)[np.asarray(solutions.limit)[unmet].argmax()]
        limit, cost, least = (
            float(figure[position]) for figure in (solutions.limit, solutions.cost, solutions.least_cost)
        )
        verdict = "No policy meets" if least > limit else f"No policy was found{' in time' * timed_out} that meets"
        warnings.warn(
            f"{verdict} the limit of {limit:g}. The safest found is returned: its cost is {cost:.4g}, and none can be "
            f"below {round_down(least, 4):.4g}.",
            stacklevel=3,
        )


def find_frontier(
    problem: Problem, cost: Cost, limit: ArrayLike, limits: Limits, driver: Driver, start: ArrayLike | None = None
) -> tuple[Frontier, Convergence]:
    """`solve_constrained`, with its stopping rules checked. It gives no warning, so threads need not silence one."""
    given = checks.finite("limit", limit)
    if given.ndim > 1 or given.size == 0:
        raise InputError(f"limit has shape {given.shape}; it must be one number, or a list of them")
    task = Task(problem, _tabulate_cost(problem, cost), given.reshape(-1), _start(problem, start))

    detached = detach(task)
    state, convergence = search.run(detached, limits, driver)
    solutions = _solutions(detached, limits, state, convergence)
    if is_traced(task):
        solutions = for_each(lambda solution: _attach_derivatives(task, solution), solutions)
    figures = solutions.limit, solutions.lower, solutions.upper, solutions.cost, solutions.feasible
    return Frontier(*figures, problem, solutions), convergence


def solve_constrained(
    problem: Problem,
    cost: Cost,
    limit: ArrayLike,
    *,
    start: ArrayLike | None = None,
    tolerance: float | Array | None = None,
    rtol: float | Array | None = None,
    max_iterations: int = 1000,
    timeout: float | None = None,
    progress: bool | ProgressCallback | None = None,
) -> Any:
    """Find the best policy whose cost is within a limit, and prove how far from optimal it can be.

    A policy's cost is `(1 − γ)·E Σ γᵗ·cost[s, a]`. If `cost` is 1 in some states and 0 in the rest, that is the
    discounted share of years spent in them.

    The policy never acts at random. The best policy may have to, so the gap often stays open, with the status
    "stalled". If no policy is found that meets the limit, the status is "infeasible", there is a warning, and the
    policy is the safest. Without `timeout` and `progress` this works under `jit`, `vmap` and `grad`; derivatives hold
    the policy fixed.

    Args:
        problem: An `MDP` or a `POMDP`, with a discount below 1.
        cost: `cost[s, a]`; or `cost[s]`; or a function of (state, action) arrays from the problem's grids, such as
            `lambda stock, quota: stock < 0.2`.
        limit: The most that the cost may be. With a list of limits, one search gives the whole frontier.
        start: For an MDP, the first state's index or distribution. By default it is that of its file, or uniform.
        tolerance: Stop once the gap, `upper - lower`, is this small.
        rtol: Stop once the gap is this share of the value. With neither, as for `solve`.
        max_iterations: Stop after this many pairs of prices on the cost. Each price takes one solve.
        timeout: As for `solve`, but no solver grows. A step is a pair of prices, whose solves are cut short if need be.
        progress: As for `solve`. With several limits, the bounds are their means.

    Returns:
        A `ConstrainedMDPSolution` or a `ConstrainedPOMDPSolution`; or for a list of limits, a `Frontier` of them.

    Raises:
        InputError: If the cost does not fit the problem, an option is invalid, or the discount is 1.

    Examples:
        Resting (action 0) makes the stock high, and harvesting (action 1) low. It may be low for a tenth of the time.

        >>> import jaxpomdp as jp
        >>> rest, harvest, skim = [[0, 1], [0, 1]], [[1, 0], [1, 0]], [[1, 0], [0, 1]]
        >>> mdp = jp.MDP([rest, harvest, skim], reward=[[0, 1, 0], [0, 3, 1]], discount=0.9)
        >>> best = jp.solve_constrained(mdp, cost=[1, 0], limit=0.1, start=1)
        >>> best.policy.tolist(), round(float(best.lower), 2), round(float(best.upper), 2)
        ([0, 2], 10.0, 11.22)
    """
    if not isinstance(problem, MDP | POMDP):
        raise InputError(f"solve_constrained takes an MDP or a POMDP, not {type(problem).__name__}")
    if not is_traced(problem.discount) and (problem.discount == 1).any():
        raise InputError("discount is 1, so the total reward may be infinite; give a discount below 1")
    if tolerance is None and rtol is None and isinstance(problem, MDP):
        rtol = _MDP_RTOL * jnp.finfo(problem.reward.dtype).eps / (1 - problem.discount.max())
    limits = check_limits(problem, tolerance, rtol, max_iterations)
    _, driver = prepare(problem, limits, timeout, progress)
    frontier, convergence = find_frontier(problem, cost, limit, limits, driver, start)
    if not is_traced(frontier._solutions):
        _warn_if_unmet(frontier._solutions, timed_out=int(convergence.code) == stopping.TIMEOUT)
    return frontier if np.ndim(limit) else frontier[0]
