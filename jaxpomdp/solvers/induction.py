"""Backward induction, for an MDP with a horizon. The notation is in `__init__`.

It works back from the last year, a run of years at a time. If it is stopped before the first, the years that are left
repeat the earliest decision that it has made, and their values are extrapolated, with an error to match.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics.compiling import is_staging, jit
from jaxpomdp.numerics.linear import rounding_allowance
from jaxpomdp.problems.models import MDP
from jaxpomdp.solvers import dynamic, first_bounds, stopping
from jaxpomdp.solvers.dynamic import Answer
from jaxpomdp.solvers.stopping import Convergence, Driver, Round

_EXTRAPOLATION_TERMS = 16  # Sizes the allowance for rounding in the geometric sum, and in adding it on.


class _Stage(NamedTuple):
    """The optimal values from some year to the horizon, their error, and the values of the year after."""

    values: Float[Array, " state"]
    error: Float[Array, ""]
    later_values: Float[Array, " state"]


@jit("years")
def _back_up(mdp: MDP, later: _Stage, years: int) -> tuple[_Stage, Answer]:
    """The solution for the `years` before a stage, exact but for ties and rounding. It has a row for each.

    Let u_t be the computed backup of u_{t+1}, from u_horizon = 0, and suppose that

        u_{t+1} − below  ≤  v_π,t+1  ≤  v*_{t+1}  ≤  u_{t+1} + above.

    T and T_π are monotone, and scale a constant by γ. So v*_t ≤ T u_{t+1} + γ·above ≤ u_t + ρ/2 + γ·above, and
    v_π,t ≥ T_π u_{t+1} − γ·below ≥ u_t − ρ/2 − τ − γ·below. The interval's width, above + below, thus follows

        error_t = γ·error_{t+1} + ρ + τ.

    The error returned is the largest of any year, so that it holds for every row.
    """

    def year_before(later: _Stage, _: None) -> tuple[_Stage, Answer]:
        values, policy = dynamic.greedy(dynamic.q_values_of(mdp, later.values))
        error = mdp.discount * later.error + dynamic.backup_allowance(mdp, later.values, values)
        return _Stage(values, error, later.values), Answer(values, policy, error)

    first, by_year = jax.lax.scan(year_before, later, length=years, reverse=True)
    return first, by_year._replace(error=by_year.error.max())


@jit(work="brief")
def _extrapolated(mdp: MDP, stage: _Stage, years: Int[Array, " year"]) -> tuple[Float[Array, "year state"], Array]:
    """The values j = `years` before a stage, if its policy π is repeated until then; and the largest of their errors.

    Let u be the stage's values, and d = u less those of the year after. Then Tu ≤ u + γ·max d + ρ/2, and
    T_π u ≥ u + γ·min d − ρ/2 − τ. Each further backup moves the values by at most γ times what the one before could.
    So with G = 1 + γ + ... + γ^(j−1), both the optimum and the policy's value lie in an interval of the width

        γ^j·error + G·(γ·span d + ρ + τ),

    which holds u + G·γ·(min d + max d)/2. For j = 0 these are the stage's own figures.
    """
    discount, count = mdp.discount, years.astype(stage.values.dtype)
    log_weight = jnp.where(years > 0, count * jnp.log(discount), 0)
    total_weight = jnp.where(discount < 1, -jnp.expm1(log_weight) / (1 - discount), count)
    change = discount * (stage.values - stage.later_values)
    shift = total_weight * (change.min() + change.max()) / 2
    yearly_error = jnp.ptp(change) + dynamic.backup_allowance(mdp, stage.later_values, stage.values)
    rounding = rounding_allowance(jnp.abs(shift) + (years > 0) * jnp.abs(stage.values).max(), _EXTRAPOLATION_TERMS)
    error = jnp.exp(log_weight) * stage.error + total_weight * yearly_error + rounding
    return stage.values[None, :] + shift[:, None], error.max()


@jit(work="brief")
def _convergence(mdp: MDP, stage: _Stage, solved: Int[Array, ""], left: Int[Array, ""]) -> Convergence:
    """The bounds on the first year's mean value, with some years solved and some left."""
    values, error = _extrapolated(mdp, stage, left[None])
    is_valid = stopping.is_well_formed(mdp) & (mdp.discount >= 0) & (mdp.discount <= 1) & jnp.isfinite(error)
    code = jnp.select([~is_valid, left == 0], [stopping.INVALID, stopping.CONVERGED], stopping.RUNNING)
    return Convergence(code.astype(jnp.int32), solved, values.mean() - error, values.mean() + error)


def solve(mdp: MDP, horizon: int, driver: Driver) -> tuple[Answer, Convergence]:
    """The solution for `horizon` decisions, or as much of it as the driver allows. Row t is for year t."""
    is_watched = driver.needs_host and not is_staging(mdp)
    run_length = first_bounds.brief_sweeps(mdp) if is_watched else horizon
    runs: list[Answer] = []  # The last years first.

    def rounds() -> Iterator[Round[tuple[_Stage, int]]]:
        zeros: Any = np.zeros(len(mdp.reward), mdp.reward.dtype)
        stage = _Stage(zeros, zeros[0], zeros)
        for left in range(horizon, 0, -run_length):
            years = min(left, run_length)
            stage, run = _back_up(mdp, stage, years)
            runs.append(run)
            counts: Any = np.int32(horizon - left + years), np.int32(left - years)
            yield Round((stage, len(runs)), _convergence(mdp, stage, *counts))

    if not is_watched:
        _, convergence = next(rounds())
        return runs[0], convergence

    (stage, count), convergence = driver.follow(map(jax.block_until_ready, rounds()))
    parts: list[Any] = jax.device_get(runs[:count])  # A run that ends after the deadline is not counted.
    if left := horizon - int(convergence.iterations):
        values, error = _extrapolated(mdp, stage, jnp.arange(left, 0, -1))
        parts.append((values, np.broadcast_to(parts[-1].policy[0], values.shape), error))
    by_year, policies, errors = zip(*reversed(parts), strict=True)
    return Answer(*jax.device_put((np.concatenate(by_year), np.concatenate(policies), np.max(errors)))), convergence
