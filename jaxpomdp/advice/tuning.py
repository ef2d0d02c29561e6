"""Tuning a procedure to one real stock, in the cases of an evaluation, and then testing it afresh."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpomdp.advice.advise import ReadStock
from jaxpomdp.advice.evaluation import Design, Evaluation, Testbed, standard_procedures
from jaxpomdp.errors import InputError, check_choice, check_count
from jaxpomdp.management.closed_loop.cases import in_any_case
from jaxpomdp.management.closed_loop.environment import ManagedYear
from jaxpomdp.management.closed_loop.performance import in_kobe_green
from jaxpomdp.management.environments import environment
from jaxpomdp.management.forecasts import Outlook
from jaxpomdp.management.formula import Formula
from jaxpomdp.management.indicators import TRIGGER_OVER_LOWEST
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.management.procedures.empirical import ConstantCatch, HarvestRateRule
from jaxpomdp.management.procedures.protocol import Procedure
from jaxpomdp.management.procedures.recurrent import NeuralProcedure
from jaxpomdp.management.procedures.tuned import TESTED_SHARE, TunedProcedure
from jaxpomdp.numerics import threads
from jaxpomdp.optimisation.api import optimise_policy
from jaxpomdp.runs.resumable import Done, Filing, resumable_map
from jaxpomdp.simulation.api import simulate

KINDS = {"precautionary": "precautionary rule", "harvest-rate": "harvest-rate rule", "recurrent": "recurrent network"}
TUNED, UNTUNED = "tuned", "before tuning"
NEIGHBOURS = ("tuned, safer", "tuned, bolder")  # They show what another aim would cost or gain.
STEADINESS = 0.2  # What a change of catch costs, against the catch itself. Without it, pulses would pay.
_KOBE_STEP = 0.1  # Between the neighbours' chances and the one that was asked for.
_LEFT_OUT = "hockey stick"  # Its refits would take a quarter of the time, and its limited form is there.
_UNFISHED_REPLICATES = 8192


@dataclasses.dataclass(frozen=True)
class Goal:
    """What is to be tuned, and for what."""

    kind: str = "precautionary"
    kobe_green: float | None = None  # Otherwise the limit is the mandate's, on risk.
    steps: int = 400

    def __post_init__(self) -> None:
        check_choice("procedure", self.kind, KINDS)
        check_count("steps", self.steps)
        if self.kobe_green is not None and not 0 < self.kobe_green < 1:
            raise InputError(f"kobe_green is {self.kobe_green:g}; it must be above 0 and below 1 (0.6 for 60%)")


class Tuning(NamedTuple):
    """A tuned procedure, with the tests of it and of its rivals."""

    goal: Goal
    tuned: TunedProcedure
    cost: float  # Its risk or its share of years outside Kobe green, on the search's own fresh replicates.
    cost_se: float
    unfished_cost: float
    evaluation: Evaluation
    reused: int  # Searches and blocks that an earlier run had finished.


def _reward(year: ManagedYear) -> Any:
    return year.catch - STEADINESS * abs(year.catch - year.last_catch)


def _with_way_out(cost: Any, year: ManagedYear) -> Any:
    """The same cost. Its derivative also falls as a very low stock grows, where that of a step is flat."""
    depth = jnp.maximum(jnp.log(0.3 / (year.stock + 0.01)), 0)
    return cost + (depth - jax.lax.stop_gradient(depth))


def _risk(year: ManagedYear) -> Any:
    return _with_way_out(year.below_limit, year)


def _outside_green(year: ManagedYear) -> Any:
    return _with_way_out(1 - in_kobe_green(year.stock, year.fishing), year)


def _untuned(kind: str, testbed: Testbed) -> Procedure:
    mandate, truth = testbed.mandate, testbed.truth
    if kind == "recurrent":
        return NeuralProcedure(mandate.max_increase, interval=mandate.interval, memory=16)
    outlook = Outlook.of(testbed.stock.posterior, mandate, 0.0, truth.index_name)
    if kind == "precautionary":
        return outlook.held_rule(Formula())
    rate, trigger = outlook.past.mean_catch / outlook.past.mean_index, np.nanmin(truth.index)
    limits = {name: mandate.limits[name] for name in ("max_decrease", "max_increase", "interval")}
    return HarvestRateRule(rate / 2, TRIGGER_OVER_LOWEST * float(trigger), **limits)  # Much as ICES sets them.


def _limits(goal: Goal, risk: float, unfished: float) -> dict[str, float]:
    """On the cost, for the procedure that was asked for and for those of its neighbours that are possible."""
    if goal.kobe_green is None:
        limits = [unfished + share * risk for share in (1, 0.5, 2)]
    elif 1 - goal.kobe_green <= unfished:
        raise InputError(
            f"kobe_green is {goal.kobe_green:g}, but even with no fishing only {1 - unfished:.0%} of years are green; "
            "ask for less"
        )
    else:
        limits = [1 - goal.kobe_green + step for step in (0, -_KOBE_STEP, _KOBE_STEP)]
    return {name: limit for name, limit in zip((TUNED, *NEIGHBOURS), limits, strict=True) if unfished < limit < 1}


def _searches(
    world: Any, start: Procedure, limits: dict[str, float], options: dict[str, Any], folder: Path, progress: Any
) -> tuple[dict[str, dict[str, Any]], int]:
    """The result for each limit, filed as it is found; and how many of them were filed already."""
    names = list(limits)

    def search(job: int) -> Done:
        best = optimise_policy(world, start, limit=limits[names[job]], starts=1, **options)
        numbers = [np.asarray(leaf) for leaf in jax.tree.leaves(best.policy)]
        return Done(job, {"numbers": numbers, "cost": float(best.cost), "cost_se": float(best.cost_standard_error)})

    def run(waiting: Iterator[int]) -> Iterator[Done]:
        return threads.in_threads(search, list(waiting))

    filing = Filing(folder / "searches", names.__getitem__, lambda job: (world, start, limits[names[job]], options))
    mapped = resumable_map(len(names), run, filing, progress, "searches")
    return dict(zip(names, mapped.results, strict=True)), mapped.reused


def _as_tuned(procedure: Procedure, goal: Goal, evaluation: Evaluation) -> TunedProcedure:
    truth, mandate, tail = evaluation.truth, evaluation.mandate, (1 - TESTED_SHARE) / 2
    runs = [(one.catch, one.index) for one in evaluation.runs.values()]
    own = np.concatenate([np.stack(pair)[:, list(evaluation.procedures).index(TUNED)] for pair in runs], axis=1)
    limits = (1.0 if goal.kind == "recurrent" else mandate.max_decrease), mandate.max_increase
    arrays = limits, (truth.catch, truth.index), np.quantile(own, [tail, 1 - tail], axis=1).swapaxes(0, 1)
    about = KINDS[goal.kind], truth.index_name, truth.first_year, evaluation.lag
    return TunedProcedure(procedure, *about, *map(jnp.asarray, arrays))


def tune_stock(
    stock: ReadStock, mandate: Mandate, design: Design, goal: Goal, folder: Path, counter: Callable[[str], Any]
) -> Tuning:
    """Finished searches and blocks are filed in the folder. `counter` gives a context for each stage's progress."""
    if goal.kind == "recurrent" and (mandate.max_increase == math.inf or mandate.max_decrease != Mandate.max_decrease):
        raise InputError("a recurrent procedure needs a finite max_increase, and has no max_decrease; leave those out")
    testbed = Testbed.of(stock, mandate, design)
    cost = _risk if goal.kobe_green is None else _outside_green
    truth = in_any_case(testbed.cases, testbed.truth, design.years)
    world = environment(truth, lag=testbed.lag, reward=_reward, cost=cost)
    seed = (stock.settings.seed + 1) % 2**31  # The tests take the seed itself, so meet other replicates.
    unfished = simulate(world, ConstantCatch(0), years=design.years, replicates=_UNFISHED_REPLICATES, seed=seed)
    unfished_cost = float(np.mean(unfished.mean_cost))
    start, limits = _untuned(goal.kind, testbed), _limits(goal, mandate.risk, unfished_cost)
    options = {"years": design.years, "seed": seed, "steps": goal.steps}
    with counter("Searching") as progress:
        found, reused = _searches(world, start, limits, options, folder, progress)

    structure = jax.tree.structure(start)
    procedures = {name: jax.tree.unflatten(structure, map(jnp.asarray, one["numbers"])) for name, one in found.items()}
    procedures |= {} if goal.kind == "recurrent" else {UNTUNED: jax.tree.map(jnp.asarray, start)}
    procedures |= {name: one for name, one in standard_procedures(testbed.truth, design).items() if name != _LEFT_OUT}
    with counter("Testing") as progress:
        evaluation = testbed.tried(procedures, folder, progress)
    tuned, own = _as_tuned(procedures[TUNED], goal, evaluation), found[TUNED]
    return Tuning(
        goal, tuned, own["cost"], own["cost_se"], unfished_cost, evaluation, reused + evaluation.blocks.reused
    )
