"""A closed loop that can be stopped and resumed: each block of replicates is filed as soon as it is finished.

An entry holds all that happened, and not only the quotas. Fixed quotas leave a small stock unstable, so replaying them
could grow a rounding error into a different run.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxpomdp
from jaxpomdp.analysis.closed_loop.manager import Manager, Place
from jaxpomdp.analysis.closed_loop.results import ClosedLoop, as_result
from jaxpomdp.analysis.closed_loop.running import Runs, open_block, run_procedure
from jaxpomdp.analysis.closed_loop.world import Outcome, Scenario
from jaxpomdp.ecology.operating.protocol import OperatingModel
from jaxpomdp.ecology.procedures.protocol import Procedure, is_self_contained
from jaxpomdp.errors import check_count
from jaxpomdp.formats.saved import journal, stored_runs
from jaxpomdp.numerics import threads
from jaxpomdp.numerics.arrays import working_dtype

# The most replicates in a block. These do not depend on the machine, so that a run can resume on another.
_COMPILED_BLOCK = 50  # A few seconds' work for a procedure that refits in JAX.
_HOSTED_BLOCK = 8  # Some minutes' for one that fits in full, and spreads these over the cores itself.


class Resumed(NamedTuple):
    """The runs, and how they were come by."""

    runs: ClosedLoop
    entries: list[Path]  # One for each block of each procedure.
    reused: int  # How many of those an earlier run had finished.


class _Job(NamedTuple):
    """One block of one procedure."""

    name: str
    replicates: range
    size: int  # With the repeats that fill a last block.
    path: Path


def _plan_jobs(
    truth: OperatingModel, managers: Mapping[str, Manager], scenario: Scenario, replicates: int, folder: Path
) -> list[_Job]:
    """Each has a file that is named after all that its result depends on."""
    shared = [stored_runs.description((truth, scenario)), jaxpomdp.__version__, working_dtype().name]
    jobs = []
    for name, manager in managers.items():
        most = _COMPILED_BLOCK if is_self_contained(manager.procedure) else _HOSTED_BLOCK
        size = math.ceil(replicates / math.ceil(replicates / most))  # Even blocks leave little of the last to fill.
        inputs = [*shared, stored_runs.description(manager), size]
        for first in range(0, replicates, size):
            block = range(replicates)[first : first + size]
            jobs.append(_Job(name, block, size, journal.entry_path(folder, name, [*inputs, block.start, block.stop])))
    return sorted(jobs, key=lambda job: job.replicates.start)  # So threads begin by compiling different procedures.


def run_resumably(
    truth: OperatingModel,
    procedures: Mapping[str, Procedure],
    scenario: Scenario,
    replicates: int,
    folder: Path,
    progress: Callable[[int, int], object] = lambda *_: None,
    interval: int = 1,
) -> Resumed:
    """As `closed_loop`, for a built-in truth and procedures. `progress` gets the runs done, and their total."""
    check_count("replicates", replicates)
    managers = {name: Manager.of(name, procedure, interval, scenario.lag) for name, procedure in procedures.items()}
    jobs = _plan_jobs(truth, managers, scenario, replicates, folder)
    finished: dict[_Job, Outcome] = {}

    def show(running: int = 0, share: float = 0.0) -> None:
        progress(sum(len(job.replicates) for job in finished) + int(running * share), replicates * len(managers))

    def run(job: _Job, show_share: Callable[[float], object] = lambda _: None) -> Outcome:
        world = open_block(truth, scenario, job.replicates, job.size)
        place = Place(job.name, truth.first_year, job.replicates)
        filled = run_procedure(truth, managers[job.name], world, place, show_share)
        outcome: Outcome = jax.tree.map(lambda values: np.asarray(values)[:, : len(job.replicates)], filled)
        stored_runs.write_block(job.path, outcome._asdict())
        return outcome

    for job in jobs:
        if arrays := stored_runs.read_block(job.path, Outcome._fields, (scenario.years, len(job.replicates))):
            finished[job] = jax.tree.map(np.asarray, Outcome._make(arrays.values()))
    reused = len(finished)
    show()

    compiled = [job for job in jobs if job not in finished and is_self_contained(managers[job.name].procedure)]
    hosted = [job for job in jobs if job not in finished and job not in compiled]
    # A hosted block is long, so it runs in this thread, which an interrupt can stop.
    in_turn = (run(job, functools.partial(show, len(job.replicates))) for job in hosted)
    for job, outcome in zip(
        compiled + hosted, itertools.chain(threads.in_threads(run, compiled), in_turn), strict=True
    ):
        finished[job] = outcome
        show()

    outcomes = {
        name: jax.tree.map(lambda *blocks: np.hstack(blocks), *(finished[job] for job in jobs if job.name == name))
        for name in managers
    }
    runs = Runs.of(open_block(truth, scenario, range(replicates), replicates), outcomes)
    return Resumed(as_result(runs, managers, truth.first_year), [job.path for job in jobs], reused)
