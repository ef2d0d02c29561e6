"""Closed loops that can be stopped and resumed: each block of replicates is filed as soon as it is finished.

An entry holds all that happened, and not only the quotas. Fixed quotas leave a small stock unstable, so replaying them
could grow a rounding error into a different run.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpomdp.errors import check_count
from jaxpomdp.management.closed_loop.manager import Manager, Place
from jaxpomdp.management.closed_loop.operating.protocol import OperatingModel
from jaxpomdp.management.closed_loop.results import ClosedLoop, as_result
from jaxpomdp.management.closed_loop.running import Runs, open_block, run_procedure
from jaxpomdp.management.closed_loop.world import Outcome, Scenario
from jaxpomdp.management.procedures.protocol import Procedure, is_self_contained
from jaxpomdp.numerics import threads
from jaxpomdp.runs.resumable import Done, Filing, Mapped, resumable_map

# The most replicates in a block. These do not depend on the machine, so that a run can resume on another.
_COMPILED_BLOCK = 50  # A few seconds' work for a procedure that refits in JAX.
_HOSTED_BLOCK = 8  # Some minutes' for one that fits in full, and spreads these over the cores itself.


class Trial(NamedTuple):
    """One closed loop, in which every procedure is tried."""

    truth: OperatingModel
    scenario: Scenario


class _Block(NamedTuple):
    """Some replicates of one procedure in one trial. It holds all that their outcome depends on."""

    trial: Trial
    name: str
    manager: Manager
    replicates: range
    size: int  # With the repeats that fill a last block.

    def run(self, progress: Callable[[float], object]) -> dict[str, np.ndarray]:
        truth, scenario = self.trial
        world = open_block(truth, scenario, self.replicates, self.size)
        place = Place(self.name, truth.first_year, self.replicates)
        filled = run_procedure(truth, self.manager, world, place, progress)
        return {name: np.asarray(values)[:, : len(self.replicates)] for name, values in filled._asdict().items()}


def _blocks(trial: Trial, managers: Mapping[str, Manager], replicates: int) -> list[_Block]:
    blocks = []
    for name, manager in managers.items():
        most = _COMPILED_BLOCK if is_self_contained(manager.procedure) else _HOSTED_BLOCK
        size = math.ceil(replicates / math.ceil(replicates / most))  # Even blocks leave little of the last to fill.
        for first in range(0, replicates, size):
            blocks.append(_Block(trial, name, manager, range(replicates)[first : first + size], size))
    return sorted(blocks, key=lambda block: block.replicates.start)  # So threads begin with different programs.


def _run_blocks(blocks: list[_Block], folder: Path, progress: Callable[[int, int], object]) -> Mapped:
    total = sum(len(block.replicates) for block in blocks)
    unfinished: dict[int, float] = {}  # The runs that each job has still to do.

    def show(*_: int) -> None:
        progress(total - math.ceil(sum(unfinished.values())), total)

    def run_in_this_thread(job: int) -> dict[str, np.ndarray]:
        def show_share(share: float) -> None:
            unfinished[job] = (1 - share) * len(blocks[job].replicates)
            show()

        return blocks[job].run(show_share)

    def run(waiting: Iterator[int]) -> Iterator[Done]:
        unfinished.update({job: len(blocks[job].replicates) for job in waiting})
        show()
        compiled = [job for job in unfinished if is_self_contained(blocks[job].manager.procedure)]
        hosted = [job for job in unfinished if not is_self_contained(blocks[job].manager.procedure)]
        side_by_side = threads.in_threads(lambda job: blocks[job].run(lambda _: None), compiled)
        in_turn = map(run_in_this_thread, hosted)  # A hosted block is long, and an interrupt stops only this thread.
        for job, outcome in zip(compiled + hosted, itertools.chain(side_by_side, in_turn), strict=True):
            del unfinished[job]
            yield Done(job, outcome)

    filing = Filing(folder, lambda job: blocks[job].name, blocks.__getitem__)
    return resumable_map(len(blocks), run, filing, show, "closed loops")


def run_in_blocks(
    trials: Mapping[str, Trial],
    procedures: Mapping[str, Procedure],
    replicates: int,
    folder: Path,
    progress: Callable[[int, int], object] = lambda *_: None,
    interval: int = 1,
) -> tuple[dict[str, ClosedLoop], Mapped]:
    """The result of `closed_loop` for each trial, and how its blocks were come by.

    `progress` gets the runs done, and their total. A block with a user's own truth or procedure is not filed.
    """
    check_count("replicates", replicates)
    managers = {
        key: {name: Manager.of(name, procedure, interval, trial.scenario.lag) for name, procedure in procedures.items()}
        for key, trial in trials.items()
    }
    blocks = {key: _blocks(trial, managers[key], replicates) for key, trial in trials.items()}
    mapped = _run_blocks([block for own in blocks.values() for block in own], folder, progress)

    runs, results = {}, iter(mapped.results)
    for key, (truth, scenario) in trials.items():
        by_procedure: dict[str, list[dict[str, np.ndarray]]] = {name: [] for name in procedures}
        for block in blocks[key]:
            by_procedure[block.name].append(next(results))
        outcomes = {
            name: Outcome._make(np.hstack([part[field] for part in parts]) for field in Outcome._fields)
            for name, parts in by_procedure.items()
        }
        world = open_block(truth, scenario, range(replicates), replicates)
        runs[key] = as_result(Runs.of(world, outcomes), managers[key], truth.first_year, scenario)
    return runs, mapped
