"""The search: several starts climb side by side in *rounds*, and the best checkpoint is kept.

It has *stages*. In each, all starts set out from the leading point, and their learning rates fall along a cosine. The
starts are in two teams, which in an *open* stage use different methods. In any other, both use the last winner's.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics import retracing, threads
from jaxpomdp.numerics.compiling import filter_jit, is_staging, jit
from jaxpomdp.numerics.trees import choose
from jaxpomdp.optimisation.ascent import EVOLUTION, GRADIENT, Aim, Climber, Objective, Point, Scalar, Score, climb

_ROUNDS = 20
_HIGHEST_RATES = {GRADIENT: 0.1, EVOLUTION: 0.35}  # In each parameter's own scale.
_RATE_FACTORS = (1.0, 0.4, 2.0, 0.15)  # Of the starts that share a method, in turn.
_LAST_RATE = 0.03  # As a share of a stage's first.
CAUTION = 2.0  # A checkpoint is within the limit if its cost is so many standard errors below it.
_LEAST_ALLOWANCE = 0.002  # Of the cost's scale, for a simulator without noise.
_SETTLED_GAIN = 1e-3  # The search has converged if its last fifth added at most this share to the value.
_FEWEST_STEPS = 10  # With fewer, that cannot be told.


class Stage(NamedTuple):
    """A part of the search."""

    share: float  # Of the steps.
    rate: float  # A factor on its learning rates.
    is_open: bool


RACE = (Stage(0.15, 1.0, is_open=True), Stage(0.6, 1.0, is_open=False), Stage(0.25, 0.3, is_open=True))


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a search is to do."""

    steps: int
    starts: int
    methods: tuple[int, ...]
    stages: tuple[Stage, ...] = RACE
    in_threads: bool = False  # Each start in a thread of its own; otherwise each team is a batch.


class Standing(NamedTuple):
    """What one round hands to the next. The first two have a first axis of starts."""

    climbers: Climber
    scores: Score
    methods: Int[Array, " 2"]  # Each team's.
    best_point: Point
    best: Score
    earlier_value: Scalar  # That of the best, before the last fifth of the search.
    faulty_point: Point  # The latest checkpoint whose runs had a fault; NaN if there was none.
    steps: Int[Array, ""]

    @property
    def has_converged(self) -> Bool[Array, ""]:
        """Whether the value had stopped rising."""
        late_gain = self.best.value - self.earlier_value
        negligible = jnp.maximum(_SETTLED_GAIN * jnp.abs(self.best.value), self.best.value_se)
        return (late_gain <= negligible) & (self.steps >= _FEWEST_STEPS)


class _Round(NamedTuple):
    """A stretch of the search."""

    number: Any
    steps: Any
    first_rate: Any  # As shares of the highest.
    last_rate: Any
    begins_stage: Any
    is_open: Any
    is_late: Any


def excess(score: Score, limit: Scalar | None, caution: float = CAUTION) -> Float[Array, "..."]:
    """How far the cost is over the limit, with so many standard errors added; infinite for a fault."""
    over = 0 if limit is None else jnp.maximum(score.cost + caution * score.cost_se - limit, 0)
    return jnp.where(jnp.isnan(score.value), jnp.inf, over)


def is_better(one: Score, other: Score, limit: Scalar | None, caution: float = CAUTION) -> Bool[Array, ""]:
    """The smaller excess wins, and otherwise the higher value."""
    first, second = excess(one, limit, caution), excess(other, limit, caution)
    return jnp.where(first == second, one.value > other.value, first < second)


@filter_jit(work="scalars")
def score_of(objective: Objective, point: Point) -> Score:
    """Compiled once, for all of a search's checkpoints."""
    return objective.score(point)


@filter_jit(work="scalars")
def _climb_together(
    objective: Objective, method: int, aim: Aim | None, climbers: Climber, rates: Array, steps: Array, seeds: Array
) -> Climber:
    def one(climber: Climber, rates: Array, seeds: Int[Array, " 3"]) -> Climber:
        # These keys are apart from those of the numbered replicates, on which a policy is judged.
        stream = jax.random.fold_in(jax.random.key(seeds[0]), np.uint32(2**32 - 1))
        key = jax.random.fold_in(jax.random.fold_in(stream, seeds[1]), seeds[2])
        return climb(objective, method, aim, climber, rates, steps, key)

    return jax.vmap(one)(climbers, rates, seeds)


def _entry(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda values: values[index], tree)


@jit("starts", "methods", work="brief")
def _first_standing(point: Point, score: Score, starts: int, methods: tuple[int, ...]) -> Standing:
    climbers, scores = jax.tree.map(lambda one: jnp.broadcast_to(one, (starts, *one.shape)), (Climber.at(point), score))
    teams = jnp.array([methods[0], methods[-1]], jnp.int32)
    return Standing(climbers, scores, teams, point, score, score.value, point * jnp.nan, jnp.int32(0))


@jit("methods", work="brief")
def _before_round(
    standing: Standing, now: _Round, aim: Aim | None, methods: tuple[int, ...], seed: Int[Array, ""]
) -> tuple[Standing, Float[Array, "start 3"], Int[Array, "start 3"]]:
    """At a new stage, gather the starts at the leader. Give their rates, and the seeds of their steps."""
    climbers, starts = standing.climbers, len(standing.scores.value)

    def merit(score: Score) -> Array:
        """A climber that is a little over the limit may still lead."""
        penalty = 0 if aim is None else 2 * climbers.price(aim).max() * jnp.maximum(score.cost - aim.limit, 0)
        return jnp.nan_to_num(score.value - penalty, nan=-jnp.inf)

    # The gradient wins a tie, unless it has always been zero.
    is_blind = (standing.methods[jnp.arange(starts) % 2] == GRADIENT) & (climbers.usual_length == 0)
    winner = jnp.lexsort([is_blind, -merit(standing.scores)])[0]
    leader = jnp.where(merit(standing.best) > merit(standing.scores).max(), standing.best_point, climbers.point[winner])
    gathered = Climber.at(leader)._replace(log_price=climbers.log_price[winner], allowance=climbers.allowance[winner])
    teams = jnp.where(now.is_open, jnp.array([methods[0], methods[-1]], jnp.int32), standing.methods[winner % 2])
    gathered = jax.tree.map(lambda one: jnp.broadcast_to(one, (starts, *one.shape)), gathered)
    standing = choose(now.begins_stage, standing._replace(climbers=gathered, methods=teams), standing)

    start = jnp.arange(starts, dtype=jnp.int32)
    turn = jnp.where(standing.methods[0] == standing.methods[1], start, start // 2) % len(_RATE_FACTORS)
    highest = jnp.array([_HIGHEST_RATES[GRADIENT], _HIGHEST_RATES[EVOLUTION]])[standing.methods[start % 2]]
    own = highest * jnp.array(_RATE_FACTORS)[turn]
    rates = jnp.stack([own * now.first_rate, own * now.last_rate, highest], axis=1).astype(leader.dtype)
    return standing, rates, jnp.stack(jnp.broadcast_arrays(seed, now.number, start), axis=1)


@jit("order", work="brief")
def _after_round(
    standing: Standing, now: _Round, aim: Aim | None, batches: list[tuple[Climber, list[Score]]], order: tuple[int, ...]
) -> Standing:
    """`order` lists the starts as the batches hold them."""
    climbers = jax.tree.map(lambda *parts: jnp.concatenate(parts), *(climbers for climbers, _ in batches))
    scores = jax.tree.map(lambda *parts: jnp.stack(parts), *(score for _, scores in batches for score in scores))
    climbers, scores = _entry((climbers, scores), np.argsort(order))
    if aim is not None:
        # Checkpoints must pass on the judge's replicates, which may be luckier or unluckier than the steps' own.
        unit = jnp.maximum(jnp.nan_to_num(scores.cost_se), _LEAST_ALLOWANCE * aim.cost_scale)
        error = jnp.nan_to_num(scores.cost + (CAUTION + 0.5) * unit - aim.limit)
        allowance = climbers.allowance + jnp.clip(error / 2, -unit, unit)
        climbers = climbers._replace(allowance=jnp.clip(allowance, 0, (CAUTION + 3) * unit))
    best, faulty_point = (standing.best_point, standing.best), standing.faulty_point
    for start in range(len(order)):
        point, score = _entry((climbers.point, scores), start)
        best = choose(is_better(score, best[1], aim and aim.limit), (point, score), best)
        faulty_point = jnp.where(jnp.isnan(score.value), point, faulty_point)
    earlier_value = jnp.where(now.is_late, standing.earlier_value, best[1].value)
    return Standing(climbers, scores, standing.methods, *best, earlier_value, faulty_point, standing.steps + now.steps)


def _run_round(
    objective: Objective, plan: Plan, aim: Aim | None, seed: Any, standing: Standing, now: _Round
) -> Standing:
    is_traced = is_staging(standing)
    prepared = _before_round(standing, now, aim, plan.methods, seed)
    standing, rates, seeds = prepared if is_traced else jax.device_get(prepared)

    def run_batch(starts: np.ndarray) -> tuple[Climber, list[Score]]:
        def by(method: int) -> Climber:
            climbers, own_rates, own_seeds = _entry((standing.climbers, rates, seeds), starts)
            return _climb_together(objective, method, aim, climbers, own_rates, now.steps, own_seeds)

        method = standing.methods[starts[0] % 2]
        if is_traced:
            branches = [functools.partial(by, method) for method in plan.methods]
            climbers = jax.lax.switch(method - plan.methods[0], branches)
        else:
            climbers = jax.device_get(by(int(method)))
        return climbers, [score_of(objective, point) for point in climbers.point]

    everyone = np.arange(plan.starts)
    batches = list(everyone[:, None]) if plan.in_threads else [everyone[team::2] for team in range(min(plan.starts, 2))]
    each: Any = threads.in_threads if plan.in_threads else map
    results = list(each(lambda starts: jax.block_until_ready(run_batch(starts)), batches))
    return _after_round(standing, now, aim, results, tuple(np.concatenate(batches).tolist()))


def _round(stages: Sequence[Stage], number: int, done: float, stride: float, steps: int) -> tuple[_Round, float]:
    """The round that goes on from this share of the search, and the share at its end. It keeps to one stage."""
    ends = np.cumsum([stage.share for stage in stages])
    place = int(np.searchsorted(ends, done + 1e-9))
    stage, end = stages[place], min(done + stride, ends[place])
    first, last = (
        stage.rate * (_LAST_RATE + (1 - _LAST_RATE) * math.sin(math.pi / 2 * (ends[place] - share) / stage.share) ** 2)
        for share in (done, end)
    )
    begins = math.isclose(done, ends[place] - stage.share, abs_tol=1e-9)
    # A stage's rate rises from zero over its first round, while Adam learns its scales.
    numbers = (
        np.int32(number),
        np.int32(steps),
        np.float32(0 if begins and end < ends[place] else first),
        np.float32(last),
    )
    return _Round(*numbers, np.bool(begins), np.bool(stage.is_open), np.bool(done > 0.8 - 1e-9)), float(end)


def _planned_rounds(plan: Plan) -> list[_Round]:
    rounds: list[_Round] = []
    done = 0.0
    while done < 1 - 1e-9:
        now, end = _round(plan.stages, len(rounds), done, 1 / _ROUNDS, 0)
        rounds.append(now._replace(steps=np.int32(round(end * plan.steps) - round(done * plan.steps))))
        done = end
    return [now for now in rounds if now.steps]


class _Pace:
    """Fits the whole search before a deadline, with fewer steps and rounds if need be."""

    def __init__(self, plan: Plan, deadline: float, score_seconds: float) -> None:
        self.plan, self.deadline, self.score_seconds = plan, deadline, score_seconds
        self.done, self.rounds = 0.0, 0
        self.step_seconds: float | None = None
        self.is_hurried = False

    def next_round(self) -> _Round | None:
        """None once the search is over, or there is no time for another."""
        left = self.deadline - time.monotonic()
        if self.done > 1 - 1e-9 or left < self.score_seconds:
            self.is_hurried |= self.done < 1 - 1e-9
            return None
        self.rounds += 1
        if self.step_seconds is None or self.rounds <= 2:  # One round compiles, and the next times a step.
            return _round(self.plan.stages, self.rounds, 0.0, 1e-6, 1)[0]
        # Rounds are few enough that scoring takes at most a quarter of the time.
        stride = min(max(1 / _ROUNDS, 4 * self.score_seconds / left * (1 - self.done)), 1 - self.done)
        now, end = _round(self.plan.stages, self.rounds, self.done, stride, 0)
        seconds = 0.9 * left * (end - self.done) / (1 - self.done) - self.score_seconds
        wanted = max(round((end - self.done) * self.plan.steps), 1)
        steps = int(np.clip(seconds / self.step_seconds, 1, wanted))
        self.done, self.is_hurried = end, self.is_hurried or steps < wanted
        return now._replace(steps=np.int32(steps))

    def took(self, now: _Round, seconds: float) -> None:
        """Learn from a round."""
        self.step_seconds = max(seconds - self.score_seconds, seconds / 10) / int(now.steps)


def search(
    objective: Objective,
    plan: Plan,
    point: Point,
    score: Score,
    aim: Aim | None = None,
    seed: Any = 0,
    report: Callable[[Standing], object] = lambda _: None,
    deadline: float | None = None,
    score_seconds: float = 0.0,
) -> tuple[Standing, str | None]:
    """Go on from a point with this score. Give the last standing, and why it ended early, if it did.

    A round that is running at the `deadline`, on `time.monotonic`, is left to finish in the background. `report` may
    raise `StopIteration`.
    """
    standing = _first_standing(point, score, plan.starts, plan.methods)
    run = functools.partial(_run_round, objective, plan, aim, jnp.asarray(seed, jnp.int32))
    if is_staging((objective, standing, aim, seed)):
        stacked = jax.tree.map(lambda *each: np.stack(each), *_planned_rounds(plan))
        return jax.lax.scan(lambda standing, now: (run(standing, now), None), standing, stacked)[0], None
    pace = None if deadline is None else _Pace(plan, deadline, score_seconds)
    with retracing.unchanging(objective):
        for now in _planned_rounds(plan) if pace is None else iter(pace.next_round, None):
            if pace is None:
                standing = run(standing, now)
            else:
                began, job = time.monotonic(), threads.in_background(functools.partial(run, standing, now))
                if not futures.wait([job], min(pace.deadline - began, 1e6)).done:
                    return standing, "timeout"
                standing = job.result()
                pace.took(now, time.monotonic() - began)
            try:
                report(standing)
            except StopIteration:
                return standing, "interrupted"
    return standing, "timeout" if pace is not None and pace.is_hurried else None
