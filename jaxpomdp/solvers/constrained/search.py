"""The search over prices. Which are tried is heuristic; the bounds hold for any.

Plot each trial's policy at its cost and value. Each limit keeps a *chord*, from a safe policy on its left to a risky
one on its right. The chord's slope is the price at which the two are equally good, so any policy above the chord does
better at that price. Trying it either finds such a policy, which replaces one end, or settles the limit.

Prices are tried in pairs, side by side, and every trial serves every limit.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpomdp.numerics.compiling import is_staging, jit
from jaxpomdp.numerics.loops import for_each
from jaxpomdp.numerics.threads import in_threads, workers_by_default
from jaxpomdp.problems.models import MDP
from jaxpomdp.solvers import point_based, stopping
from jaxpomdp.solvers.constrained.trials import Task, Trial, quick_trial, try_price
from jaxpomdp.solvers.stopping import Convergence, Driver, Limits, Round

# For POMDPs, whose trials are slow and inexact. An MDP's search goes on until it is exact.
_NEAR_PRICES = 0.05  # Prices within this share of each other would give much the same policy.
_WORTHWHILE_SHARE = 1 / 4  # Of the gap. A limit rests once its chord promises less than this.

_SOLVING_SHARE = 3 / 4  # Of the time that is left, the most that a pair's solves may take. Evaluation needs the rest.


class _Point(NamedTuple):
    """A policy's cost and value."""

    cost: Float[Array, "*limit"]
    value: Float[Array, "*limit"]


class Standing(NamedTuple):
    """What is known for each limit."""

    policy: Any  # The best that meets the limit; or if none does, the safest.
    best: _Point
    upper: Float[Array, "*limit"]
    safe: _Point
    risky: _Point
    settled: Bool[Array, "*limit"]  # The present chord's price has been tried.


class State(NamedTuple):
    """The search between pairs of trials."""

    standing: Standing
    least_cost: Float[Array, ""]  # No policy's cost is below this.
    next_prices: Float[Array, " 2"]
    timed_out: Bool[Array, ""]  # Whether any trial did.


def _try_prices(task: Task, limits: Limits, prices: Float[Array, " 2"], driver: Driver | None) -> list[Trial]:
    if driver is None:
        both = for_each(lambda price: try_price(task, limits, price), prices)
        return [jax.tree.map(lambda array, position=position: array[position], both) for position in range(2)]
    at_once = min(len(prices), workers_by_default())
    seconds = driver.seconds_left and driver.seconds_left * _SOLVING_SHARE * at_once / len(prices)
    return list(in_threads(lambda price: jax.block_until_ready(try_price(task, limits, price, seconds)), list(prices)))


def _step(
    task: Task, limits: Limits, state: State, convergence: Convergence, driver: Driver | None = None
) -> tuple[State, Convergence]:
    """Try the next pair. There is no driver inside `jit`."""
    return _continue(task, limits, state, convergence, _try_prices(task, limits, state.next_prices, driver))


def run(task: Task, limits: Limits, driver: Driver) -> tuple[State, Convergence]:
    """Search for as long as the driver allows, beginning with the two extremes: no price, and safety alone."""
    extremes = jnp.array([0, jnp.inf], task.cost.dtype)
    if is_staging((task, limits)):
        return driver.run(_step, task, limits, *_begin(task, limits, *_try_prices(task, limits, extremes, None)))

    def rounds() -> Iterator[Round[State]]:
        first = Round(*_begin(task, limits, *_try_prices(task, limits, extremes, driver)))
        yield first
        yield from stopping.rounds(functools.partial(_step, driver=driver), task, limits, *first)

    def stopgap() -> tuple[State, Convergence]:
        state, convergence = _begin(task, limits, *(quick_trial(task, limits, price) for price in extremes))
        return state, stopping.with_status(convergence, stopping.RUNNING)._replace(iterations=jnp.int32(0))

    has_change_limits = getattr(task.problem, "change_limits", None) is not None  # No blind policy keeps to them.
    return driver.follow(rounds(), None if has_change_limits else stopgap)


@jit(work="brief")
def _begin(task: Task, limits: Limits, unlimited: Trial, safest: Trial) -> tuple[State, Convergence]:
    def for_limit(limit: Float[Array, ""]) -> Standing:
        point = _Point(unlimited.cost, unlimited.value)
        alone = Standing(unlimited.policy, point, unlimited.priced_upper, point, point, settled=jnp.bool_(False))
        standing = _keep_best(task, limit, alone, safest)
        return standing._replace(safe=standing.best)

    least_cost = jnp.maximum(-safest.priced_upper / task.effective_horizon, task.cost.min())
    start = stopping.initial_convergence(task.problem)
    state, convergence = _assess(
        task, limits, jax.vmap(for_limit)(task.limit), least_cost, _any_timed_out([unlimited, safest]), start
    )
    is_valid = (start.code == stopping.RUNNING) & jnp.isfinite(task.cost.sum() + task.limit.sum() + task.start.sum())
    return state, convergence._replace(code=jnp.where(is_valid, convergence.code, stopping.INVALID))


@jit(work="brief")
def _continue(
    task: Task, limits: Limits, state: State, convergence: Convergence, trials: list[Trial]
) -> tuple[State, Convergence]:
    def for_limit(limit: Float[Array, ""], standing: Standing) -> Standing:
        for trial in trials:
            upper = jnp.minimum(standing.upper, trial.priced_upper + trial.price * task.effective_horizon * limit)
            standing = _move_chord(task, limit, _keep_best(task, limit, standing, trial), trial)._replace(upper=upper)
        return standing

    standing = jax.vmap(for_limit)(task.limit, state.standing)
    return _assess(task, limits, standing, state.least_cost, state.timed_out | _any_timed_out(trials), convergence)


def _any_timed_out(trials: list[Trial]) -> Bool[Array, ""]:
    return jnp.stack([trial.timed_out for trial in trials]).any()


def _choose(condition: Bool[Array, ""], chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old), chosen, otherwise)


def _keep_best(task: Task, limit: Float[Array, ""], standing: Standing, trial: Trial) -> Standing:
    """Of two policies, take the one that exceeds the limit by less; or if that is a tie, the one that earns more."""
    best = standing.best
    meets, best_meets = trial.cost <= limit + task.slack, best.cost <= limit + task.slack
    is_tie = jnp.where(meets | best_meets, meets & best_meets, jnp.abs(trial.cost - best.cost) <= task.slack)
    is_better = jnp.where(is_tie, trial.value > best.value, trial.cost < best.cost)
    policy, point = _choose(is_better, (trial.policy, _Point(trial.cost, trial.value)), (standing.policy, best))
    return standing._replace(policy=policy, best=point)


def _chord_price(task: Task, standing: Standing) -> Float[Array, "*limit"]:
    """The chord's slope; zero if the risky end gains nothing."""
    safe, risky = standing.safe, standing.risky
    extra_cost = (risky.cost - safe.cost) * task.effective_horizon
    return jnp.where(extra_cost > 0, jnp.maximum(risky.value - safe.value, 0) / extra_cost, 0)


def _are_near(task: Task, price: Float[Array, "*#limit"], other: Float[Array, "*#limit"]) -> Bool[Array, "*limit"]:
    share = 16 * jnp.finfo(price.dtype).eps if isinstance(task.problem, MDP) else _NEAR_PRICES
    return jnp.abs(price - other) <= share * price


def _move_chord(task: Task, limit: Float[Array, ""], standing: Standing, trial: Trial) -> Standing:
    """While no policy meets the limit, the chord is drawn for the safest one's cost."""
    safe, price = standing.safe, _chord_price(task, standing)
    attainable = jnp.maximum(limit, standing.best.cost) + task.slack
    height = trial.value - safe.value - price * task.effective_horizon * (trial.cost - safe.cost)
    is_above = height > price * task.effective_horizon * task.slack
    is_safe = trial.cost <= attainable
    moves = is_above | (safe.cost > attainable)
    point = _Point(trial.cost, trial.value)
    return standing._replace(
        safe=_choose(moves & is_safe, point, safe),
        risky=_choose(moves & ~is_safe, point, standing.risky),
        settled=~moves & (standing.settled | _are_near(task, price, trial.price)),
    )


def meets_limit(task: Task, standing: Standing) -> Bool[Array, " limit"]:
    """Whether each limit's policy meets it."""
    return standing.best.cost <= task.limit + task.slack


def has_converged(task: Task, limits: Limits, standing: Standing) -> Bool[Array, " limit"]:
    """Whether each limit is met, with a gap within the tolerances."""
    lower, upper = standing.best.value, standing.upper
    return meets_limit(task, standing) & (upper - lower <= point_based.target_gap(task.problem, limits, lower, upper))


def _assess(
    task: Task,
    limits: Limits,
    standing: Standing,
    least_cost: Float[Array, ""],
    timed_out: Bool[Array, ""],
    previous: Convergence,
) -> tuple[State, Convergence]:
    """Choose the next prices, from the limits with the widest gaps. The search has stalled once none is open.

    But if a trial was short of time, more time might have closed the gap, so the status is a timeout.
    """
    price = _chord_price(task, standing)
    gap = jnp.maximum(standing.upper - standing.best.value, 0)
    converged = has_converged(task, limits, standing)
    is_open = ~converged & ~standing.settled & (price > 0)
    if not isinstance(task.problem, MDP):
        on_chord = standing.safe.value + price * task.effective_horizon * (task.limit - standing.safe.cost)
        is_open &= (on_chord - standing.best.value > _WORTHWHILE_SHARE * gap) | (previous.iterations == 0)

    first = price[jnp.where(is_open, gap, -1).argmax()]
    has_other_price = is_open & ~_are_near(task, price, first)
    # With nothing else to try, go lower. A frontier is concave, so a chord from its safe end is too steep; and the
    # upper bound's manager, who is better informed, needs less of a price.
    second = jnp.where(has_other_price.any(), price[jnp.where(has_other_price, gap, -1).argmax()], first / 3)
    convergence = stopping.update_convergence(
        limits, previous, standing.best.value.mean(), standing.upper.mean(), converged.all(), ~is_open.any()
    )
    code = jnp.where(timed_out & (convergence.code == stopping.STALLED), stopping.TIMEOUT, convergence.code)
    return State(standing, least_cost, jnp.stack([first, second]), timed_out), convergence._replace(code=code)
