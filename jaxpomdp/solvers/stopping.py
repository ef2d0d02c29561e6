"""When a solver stops, and the loop that runs it until then."""

import dataclasses
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics.compiling import is_staging, jit
from jaxpomdp.numerics.rounding import format_bounds
from jaxpomdp.numerics.threads import in_background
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
    """A solver has converged once its gap is within either tolerance. One that was not asked for is zero.

    `widening` is how far each of a POMDP's bounds is to be moved outwards afterwards, which the gap must allow for.
    """

    tolerance: Float[Array, ""]
    rtol: Float[Array, ""]
    max_iterations: Int[Array, ""]
    widening: Float[Array, ""] | None = None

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
Stopgap = Callable[[], tuple[State, Convergence]]  # Gives a crude result quickly, with the status running.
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


class Round(NamedTuple, Generic[State]):
    """A solver after a step."""

    state: State
    convergence: Convergence


@jit("step")
def _compiled_loop(
    step: Step[State], problem: Any, limits: Limits, state: State, convergence: Convergence, iterations: Int[Array, ""]
) -> Round[State]:
    """Take steps until the solver stops, or has counted at least this many more `iterations`."""

    def unfinished(loop: Round[State]) -> Array:
        return (loop.convergence.code == RUNNING) & (loop.convergence.iterations - convergence.iterations < iterations)

    def advance(loop: Round[State]) -> Round[State]:
        return Round(*step(problem, limits, loop.state, loop.convergence))

    return jax.lax.while_loop(unfinished, advance, Round(state, convergence))


def in_batches(step: Step[State], iterations: int) -> Step[State]:
    """The step that takes this many of those in one compiled loop."""
    return functools.partial(_compiled_loop, step, iterations=jax.device_put(np.int32(iterations)))


def with_status(convergence: Convergence, code: int) -> Convergence:
    """Outside `jit`, the same bounds with another status."""
    return convergence._replace(code=jax.device_put(np.int32(code)))


def print_progress(progress: Progress) -> None:
    """The callback behind `progress=True`."""
    lower, upper = format_bounds(progress.lower, progress.upper, 7)
    print(
        f"{progress.seconds:8.2f} s  iteration {progress.iterations:<5} lower {lower:<12} "
        f"upper {upper:<12} gap {progress.upper - progress.lower:.3g}",
        file=sys.stderr,
    )


def rounds(
    step: Step[State], problem: Any, limits: Limits, state: State, convergence: Convergence
) -> Iterator[Round[State]]:
    """Take steps from Python until the solver stops."""
    while int(convergence.code) == RUNNING:
        state, convergence = jax.block_until_ready(step(problem, limits, state, convergence))
        yield Round(state, convergence)


class Driver:
    """Runs a solver in one compiled loop, or step by step where it must watch the time or report.

    The clock starts when the driver is made. `memory` is the bytes that a solver may grow to, if the user has said.
    Without `grows`, a solver keeps its first size whatever its budget.
    """

    def __init__(
        self, timeout: float | None, callback: ProgressCallback | None, memory: float | None = None, grows: bool = True
    ) -> None:
        self.grows = grows
        self.timeout = timeout
        self.callback = callback
        self.memory = memory
        self.start_time = time.monotonic()

    @property
    def seconds_left(self) -> float | None:
        """Until the deadline, if there is one."""
        return None if self.timeout is None else max(self.start_time + self.timeout - time.monotonic(), 0)

    @property
    def allows_growth(self) -> bool:
        """Whether the user has set a budget, and so would rather wait than see a solver stall."""
        return self.grows and (self.timeout is not None or self.memory is not None)

    @property
    def needs_host(self) -> bool:
        """Whether Python must run between steps."""
        return any(option is not None for option in (self.timeout, self.memory, self.callback))

    def run(
        self,
        step: Step[State],
        problem: Any,
        limits: Limits,
        state: State,
        convergence: Convergence,
        batch: int | None = 1,
        stopgap: Stopgap[State] | None = None,
    ) -> tuple[State, Convergence]:
        """Repeat `step` until the solver stops, returning to Python, if need be, after each `batch` of iterations.

        A `batch` of None is for a step that compiles its own parts: outside `jit`, Python always drives it.
        `stopgap` is as for `follow`.
        """
        if is_staging((problem, limits)) or (batch and not self.needs_host):
            return _compiled_loop(step, problem, limits, state, convergence, limits.max_iterations)
        if int(convergence.code) != RUNNING:
            return state, convergence
        steps = rounds(in_batches(step, batch) if batch else step, problem, limits, state, convergence)
        return self.follow(steps, stopgap)

    def follow(self, steps: Iterator[Round[State]], stopgap: Stopgap[State] | None = None) -> Round[State]:
        """The last of these steps that is ready in time. Only the last of all may have a status other than running.

        A step that is still running at the deadline is left to finish in the background, since neither compiling nor a
        compiled program can be interrupted. There must be a policy to return, so the first is waited for, unless a
        quick `stopgap` can stand in for it. A timeout of zero cannot be kept, and asks for the first step.
        """
        state, convergence = stopgap() if stopgap and self.timeout else next(steps)
        reported, durations = 0, [0.0]
        while True:
            if int(convergence.iterations) > reported:
                reported = int(convergence.iterations)
                convergence = self._report(convergence)
            if int(convergence.code) != RUNNING:
                return Round(state, convergence)
            step_start = time.monotonic()
            # One step's time may be nearly all compilation, which says nothing of the next one's.
            following = self._next_in_time(steps, expected_seconds=min(durations[-2:]))
            if following is None:
                return Round(state, with_status(convergence, TIMEOUT))
            state, convergence = following
            durations.append(time.monotonic() - step_start)

    def _next_in_time(self, steps: Iterator[Round[State]], expected_seconds: float) -> Round[State] | None:
        if (seconds_left := self.seconds_left) is None:
            return next(steps)
        if seconds_left <= expected_seconds:
            return None
        step = in_background(lambda: next(steps))
        finished, _ = futures.wait([step], min(seconds_left, threading.TIMEOUT_MAX))
        return step.result() if finished else None

    def _report(self, convergence: Convergence) -> Convergence:
        """Call back, and stop if that raises `StopIteration`. The solver's own reason to stop comes first."""
        seconds = time.monotonic() - self.start_time
        try:
            if self.callback is not None:
                self.callback(
                    Progress(int(convergence.iterations), seconds, float(convergence.lower), float(convergence.upper))
                )
        except StopIteration:
            if int(convergence.code) == RUNNING:
                return with_status(convergence, INTERRUPTED)
        return convergence
