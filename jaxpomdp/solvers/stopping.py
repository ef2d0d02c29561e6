"""When a solver stops, and the loop that runs it until then."""

import dataclasses
import sys
import time
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics.compiling import is_staging, jit
from jaxpomdp.problems.models import POMDP, Problem

# Compiled code cannot hold a string, so it holds the status's position here, its *code*. Users see both.
STATUSES = (
    "converged",
    "stalled",
    "max_iterations",
    "timeout",
    "invalid",
    "interrupted",
    "multichain",
    "running",
    "infeasible",
)
CONVERGED, STALLED, MAX_ITERATIONS, TIMEOUT, INVALID, INTERRUPTED, MULTICHAIN, RUNNING, INFEASIBLE = range(
    len(STATUSES)
)


class Limits(NamedTuple):
    """A solver has converged once its gap is within either tolerance. One that was not asked for is zero."""

    tolerance: Float[Array, ""]
    rtol: Float[Array, ""]
    max_iterations: Int[Array, ""]

    @property
    def has_tolerance(self) -> Bool[Array, ""]:
        """Whether either tolerance was asked for."""
        return self.tolerance + self.rtol > 0


class Convergence(NamedTuple):
    """How far a solver has come. For a discounted MDP, the bounds are on the mean value over states."""

    code: Int[Array, ""]
    iterations: Int[Array, ""]
    lower: Float[Array, ""]
    upper: Float[Array, ""]

    @property
    def solution_fields(self) -> dict[str, Array]:
        """The fields that every solution has."""
        return {"iterations": self.iterations, "_code": self.code}


@dataclasses.dataclass(frozen=True)
class Progress:
    """What a `progress` function is told after each step.

    The bounds are on a POMDP's value at its start belief, an MDP's mean value over states, or the gain.

    Attributes:
        iterations: The number of sweeps or rounds so far.
        seconds: The time since the solve began, compilation included.
        lower: The lower bound so far.
        upper: The upper bound so far.
    """

    iterations: int
    seconds: float
    lower: float
    upper: float


State = TypeVar("State")
# A step's first argument is the problem, or a solver's own view of it.
Step = Callable[[Any, Limits, State, Convergence], tuple[State, Convergence]]
ProgressCallback = Callable[[Progress], object]


def initial_convergence(problem: Problem, discounted_forever: bool = True) -> Convergence:
    """No iterations, and infinite bounds. A problem built from bad values inside `jit` is marked invalid.

    `discounted_forever` is for a discounted sum over all years, which needs a discount below 1.
    """
    discount = problem.discount
    valid = (discount >= 0) & (discount < 1 if discounted_forever else discount <= 1) & is_well_formed(problem)
    infinity = jnp.array(jnp.inf, problem.reward.dtype)
    code = jnp.where(valid, RUNNING, INVALID).astype(jnp.int32)
    return Convergence(code, iterations=jnp.int32(0), lower=-infinity, upper=infinity)


def is_well_formed(problem: Problem) -> Bool[Array, ""]:
    """Whether the problem is free of NaN and infinity, and allows an action in every state."""
    leaves = [leaf for leaf in jax.tree.leaves(problem) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    finite = jnp.isfinite(sum(leaf.sum() for leaf in leaves))
    if isinstance(problem, POMDP):
        limits = problem.change_limits
        return finite if limits is None else finite & (limits.lowest <= limits.highest).all()
    return finite if problem.allowed is None else finite & problem.allowed.any(1).all()


def update_convergence(
    limits: Limits,
    convergence: Convergence,
    lower: Float[Array, ""],
    upper: Float[Array, ""],
    converged: Bool[Array, ""],
    stalled: Bool[Array, ""],
) -> Convergence:
    """Count one more iteration, with these bounds. The first reason to stop that holds gives the status."""
    iterations = convergence.iterations + 1
    reasons = [jnp.isnan(upper - lower), converged, stalled, iterations >= limits.max_iterations]
    code = jnp.select(reasons, [INVALID, CONVERGED, STALLED, MAX_ITERATIONS], RUNNING)
    return Convergence(code.astype(jnp.int32), iterations, lower, upper)


class _Loop(NamedTuple, Generic[State]):
    """What one step hands to the next."""

    state: State
    convergence: Convergence


@jit("step")
def _compiled_loop(
    step: Step[State], problem: Any, limits: Limits, state: State, convergence: Convergence, iterations: Int[Array, ""]
) -> _Loop[State]:
    """Take steps until the solver stops, or has counted at least this many more `iterations`."""

    def unfinished(loop: _Loop[State]) -> Array:
        return (loop.convergence.code == RUNNING) & (loop.convergence.iterations - convergence.iterations < iterations)

    def advance(loop: _Loop[State]) -> _Loop[State]:
        return _Loop(*step(problem, limits, loop.state, loop.convergence))

    return jax.lax.while_loop(unfinished, advance, _Loop(state, convergence))


def print_progress(progress: Progress) -> None:
    """The callback behind `progress=True`."""
    print(
        f"{progress.seconds:8.2f} s  iteration {progress.iterations:<5} lower {progress.lower:<12.7g} "
        f"upper {progress.upper:<12.7g} gap {progress.upper - progress.lower:.3g}",
        file=sys.stderr,
    )


class Driver:
    """Runs a solver in one compiled loop, or step by step where it must watch the time or report.

    The clock starts when the driver is made.
    """

    def __init__(self, timeout: float | None, callback: ProgressCallback | None) -> None:
        self.timeout = timeout
        self.callback = callback
        self.start_time = time.monotonic()

    @property
    def needs_host(self) -> bool:
        """Whether Python must run between steps."""
        return self.timeout is not None or self.callback is not None

    def run(
        self,
        step: Step[State],
        problem: Any,
        limits: Limits,
        state: State,
        convergence: Convergence,
        batch: int | None = 1,
    ) -> tuple[State, Convergence]:
        """Repeat `step` until the solver stops, returning to Python, if need be, after each `batch` of iterations.

        The clock is not read before the first batch, so that there is a policy to return.
        A `batch` of None is for a step that compiles its own parts: outside `jit`, Python always drives it.
        """
        if is_staging((problem, limits)) or (batch and not self.needs_host):
            return _compiled_loop(step, problem, limits, state, convergence, limits.max_iterations)
        while int(convergence.code) == RUNNING:
            step_start = time.monotonic()
            is_first = int(convergence.iterations) == 0
            result: tuple[State, Convergence]
            if batch:
                result = _compiled_loop(step, problem, limits, state, convergence, jnp.int32(batch))
            else:
                result = step(problem, limits, state, convergence)
            state, convergence = jax.block_until_ready(result)
            # The next step is expected to take as long as this one. But the first one's time may be nearly all
            # compilation, which says nothing of the second's.
            expected_seconds = 0 if is_first else time.monotonic() - step_start
            convergence = self._report(convergence, expected_seconds)
        return state, convergence

    def _report(self, convergence: Convergence, expected_seconds: float) -> Convergence:
        """Call back; and stop if the next step is expected to end late, or the callback raises `StopIteration`."""
        seconds = time.monotonic() - self.start_time
        late = self.timeout is not None and seconds + expected_seconds >= self.timeout
        code = TIMEOUT if late else RUNNING
        try:
            if self.callback is not None:
                self.callback(
                    Progress(int(convergence.iterations), seconds, float(convergence.lower), float(convergence.upper))
                )
        except StopIteration:
            code = INTERRUPTED
        if int(convergence.code) != RUNNING:  # The solver's own reason comes first.
            return convergence
        return convergence._replace(code=jnp.int32(code))
