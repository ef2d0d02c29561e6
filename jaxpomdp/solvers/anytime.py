"""Solving within a budget: the best bounds so far, from any series of solvers.

Every round of every solver gives true bounds. So the policy with the highest lower bound, and the lowest upper bound,
may come from different ones.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.numerics import memory
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers import first_bounds, point_based, stopping
from jaxpomdp.solvers.policy import SolvedPolicy
from jaxpomdp.solvers.stopping import Convergence, Driver, Limits, Round

_MEMORY_SHARE = 1 / 4  # Of the machine's, that a solver may grow to when only the time is limited.
_LARGEST_REWARD = 1e30  # The searches on the host are in float32.
_ROUNDING_GAP = 40  # In units of ε·|V|/(1 − γ). A gap this small is the allowance for rounding, and cannot close.


class Answer(NamedTuple):
    """What a round has proven."""

    policy: SolvedPolicy
    lower: float
    upper: float
    rounds: int = 1  # How many this counts as.

    @classmethod
    def of(cls, policy: SolvedPolicy, convergence: Convergence) -> Self:
        """The answer in a compiled solver's terms."""
        return cls(policy, float(convergence.lower), float(convergence.upper))


def is_finite(problem: POMDP) -> bool:
    """Whether the problem is free of NaN and infinity, has a discount in range, and has values that cannot overflow."""
    discount, largest_reward = float(problem.discount), float(np.abs(np.asarray(problem.reward)).max())
    is_in_range = 0 <= discount <= 1 and largest_reward < _LARGEST_REWARD
    return is_in_range and all(np.isfinite(np.asarray(leaf)).all() for leaf in jax.tree.leaves(problem))


def budget(driver: Driver) -> float | None:
    """The numbers that a solver may grow to hold, or None if it is not to grow."""
    if not driver.allows_growth:
        return None
    return (driver.memory or _MEMORY_SHARE * memory.limit()) / working_dtype().itemsize


def after_first_bounds(problem: POMDP, horizon: int | None, answers: Iterator[Answer]) -> Iterator[Answer]:
    """These answers, after one that is ready almost at once."""
    first = first_bounds.improve(problem) if horizon is None else first_bounds.within_horizon(problem, horizon)
    yield Answer.of(first.policy, first.convergence)._replace(rounds=0)
    yield from answers


class _Scale(NamedTuple):
    """What the target gap depends on, of a problem. Unlike the problem, it has the same shape for all."""

    reward: Float[Array, ""]  # The largest in size.
    discount: Float[Array, ""]


@jit("horizon", work="brief")
def _assess(
    scale: _Scale, limits: Limits, previous: Convergence, lower: Array, upper: Array, horizon: int | None
) -> Convergence:
    gap, years = upper - lower, horizon or 1 / (1 - scale.discount)
    is_rounding = gap <= _ROUNDING_GAP * np.finfo(gap.dtype).eps * (jnp.abs(upper) + scale.reward) * years
    converged = gap <= point_based.target_gap(scale, limits, lower, upper, horizon)
    return stopping.update_convergence(limits, previous, lower, upper, converged, stalled=is_rounding)


def best_so_far(
    problem: POMDP, limits: Limits, horizon: int | None, answers: Iterator[Answer]
) -> Iterator[Round[SolvedPolicy]]:
    """The best of the answers after each, until that meets a limit. If they run out first, the solve has stalled."""
    number = working_dtype().type
    scale = _Scale(np.abs(np.asarray(problem.reward)).max(), problem.discount)
    best = None
    convergence = Convergence(*jax.device_put((np.int32(stopping.RUNNING), np.int32(0), number(0), number(0))))
    for answer in answers:
        if best is not None:  # A NaN fails both comparisons, so is kept, and the solve ends as invalid.
            better = best if answer.lower <= best.lower else answer
            upper = best.upper if answer.upper >= best.upper else answer.upper
            answer = Answer(better.policy, better.lower, upper, answer.rounds)
        best = answer
        lower, upper = jax.device_put((number(best.lower), number(best.upper)))
        if best.rounds or not np.isfinite(best.upper - best.lower):
            convergence = _assess(scale, limits, convergence, lower, upper, horizon)
        else:
            convergence = convergence._replace(lower=lower, upper=upper)
        yield Round(best.policy, convergence)
    assert best is not None
    yield Round(best.policy, stopping.with_status(convergence, stopping.STALLED))
