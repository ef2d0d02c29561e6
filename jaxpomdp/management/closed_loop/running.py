"""Running procedures on their replicates, each by the loop that suits it."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpomdp.management.closed_loop.environment import run_compiled
from jaxpomdp.management.closed_loop.hosted import first_decision, run_hosted
from jaxpomdp.management.closed_loop.manager import Manager, Place
from jaxpomdp.management.closed_loop.operating.protocol import OperatingModel, StockYear
from jaxpomdp.management.closed_loop.world import Outcome, Scenario, World, open_world
from jaxpomdp.management.procedures.protocol import is_self_contained
from jaxpomdp.numerics import schedule, threads
from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.numerics.compiling import is_staging

# The replicates in a block on a CPU. Fewer are not worth a thread, and more no longer stay in the processor's cache.
_BLOCK_SIZES = (64, 250)


class Runs(NamedTuple):
    """Some procedures' runs of some replicates, which are every array's last axis."""

    past: StockYear
    reference: dict[str, Any]
    outcomes: dict[str, Outcome]

    @classmethod
    def of(cls, world: World, outcomes: dict[str, Outcome]) -> "Runs":
        """On the host, unless they are traced."""
        runs = cls(dataclasses.replace(world.past, other={}), world.reference, outcomes)
        return runs if is_traced(runs) else jax.tree.map(np.asarray, runs)


def joined(blocks: list[Runs], replicates: int) -> Runs:
    """Blocks as one, without any replicates that only filled the last."""
    return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., :replicates], *blocks)


def open_block(truth: OperatingModel, scenario: Scenario, replicates: range, size: int) -> World:
    """The last replicate is repeated up to `size`, so that all blocks share their programs."""
    return open_world(truth, scenario, np.minimum(replicates.start + np.arange(size, dtype=np.int32), replicates[-1]))


def _checked(outcome: Outcome, manager: Manager, place: Place) -> Outcome:
    if is_traced(outcome):
        return outcome
    outcome = jax.tree.map(np.asarray, outcome)
    # A bad quota spoils the stock, and a bad stock the later quotas. Blame goes to whichever came first.
    spoilt = ~np.isfinite(outcome.stock + outcome.fishing + outcome.catch).all(1)
    place.check_quotas(outcome.quota[: spoilt.argmax() + 1 if spoilt.any() else None], manager.lag)
    place.check_truth(outcome)
    return outcome


def _if_in_jax(truth: OperatingModel, manager: Manager, world: World, place: Place) -> Outcome | None:
    """The compiled loop's outcome; None if it cannot hold the procedure, as when its memory changes shape."""
    with contextlib.suppress(Exception):  # Any fault that is not about tracing shows again in the host's loop.
        return run_compiled(truth, manager, world, place)
    return None


def run_procedure(
    truth: OperatingModel, manager: Manager, world: World, place: Place, progress: Callable[[float], object]
) -> Outcome:
    """A procedure that answers NumPy arrays with a JAX array is compiled. `progress` gets the share that is done."""
    place.check_offered(manager, world.past)
    if is_self_contained(manager.procedure) or is_staging((truth, manager, world)):
        return _checked(run_compiled(truth, manager, world, place), manager, place)
    try:
        first = first_decision(manager, world, place)
    except (AttributeError, TypeError):  # As when it uses something that only JAX's arrays have.
        if (outcome := _if_in_jax(truth, manager, world, place)) is None:
            raise
        return _checked(outcome, manager, place)
    if is_traced(first):
        return run_compiled(truth, manager, world, place)
    if isinstance(first.quota, jax.Array) and (outcome := _if_in_jax(truth, manager, world, place)) is not None:
        return _checked(outcome, manager, place)
    return run_hosted(truth, manager, world, place, first, progress)


def _block_size(replicates: int) -> int:
    """An accelerator takes them all. A CPU's cores each take a like number of equal blocks."""
    least, most = _BLOCK_SIZES
    if schedule.current() != schedule.CPU:
        return replicates
    workers = max(1, min(threads.cores(), replicates // least))
    return math.ceil(replicates / (workers * math.ceil(replicates / (workers * most))))


def run_all(
    truth: OperatingModel,
    managers: Mapping[str, Manager],
    scenario: Scenario,
    replicates: int,
    progress: Callable[[int, int], object],
) -> Runs:
    """Self-contained procedures run in blocks, side by side. Any other is given all replicates at once."""
    size = replicates if is_staging((truth, dict(managers), scenario)) else _block_size(replicates)
    in_blocks = [name for name, one in managers.items() if size < replicates and is_self_contained(one.procedure)]
    whole = [name for name in managers if name not in in_blocks]
    total = replicates * len(managers)

    def run_block(block: range) -> Runs:
        world = open_block(truth, scenario, block, size)
        places = (Place(name, truth.first_year, block) for name in in_blocks)
        outcomes = {
            place.name: run_procedure(truth, managers[place.name], world, place, lambda _: None) for place in places
        }
        return Runs.of(world, outcomes)

    outcomes: dict[str, Outcome] = {}
    if in_blocks:
        blocks = []
        for block in threads.in_threads(
            run_block, (range(replicates)[first:][:size] for first in range(0, replicates, size))
        ):
            blocks.append(block)
            progress(min(len(blocks) * size, replicates) * len(in_blocks), total)
        runs = joined(blocks, replicates)
        if not whole:
            return runs
        outcomes = runs.outcomes

    def show(share: float) -> None:
        progress(int(replicates * (len(outcomes) + share)), total)

    world = open_block(truth, scenario, range(replicates), replicates)
    for name in whole:
        outcomes[name] = run_procedure(
            truth, managers[name], world, Place(name, truth.first_year, range(replicates)), show
        )
        show(0)
    return Runs.of(world, outcomes)
