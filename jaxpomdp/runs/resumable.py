"""A map over jobs that can be stopped and resumed, and shared among processes."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxpomdp.formats.files import check_writable
from jaxpomdp.numerics import digests, processes
from jaxpomdp.runs import journal
from jaxpomdp.runs.journal import Result


class Filing(NamedTuple):
    """Where a run files its results, and under what."""

    folder: Path
    name_of: Callable[[int], str]  # For a person who looks in the folder.
    inputs_of: Callable[[int], object]  # All that a job's result depends on, beside jaxpomdp's code and JAX's settings.


class Done(NamedTuple):
    """A job that has been run."""

    job: int
    result: Result
    is_lasting: bool = True  # Not if another try could end differently, as after a lack of memory. It is not filed.
    stops_run: bool = False  # No more jobs are then begun.


@dataclasses.dataclass(frozen=True)
class Mapped:
    """The results of a run, and how they were come by."""

    results: list[Result]  # In the jobs' order. After a job that stops the run, the last may be missing.
    reused: int  # Those that an earlier run had finished.
    set_aside: int  # Entries in the folder that are for other inputs or other code.


def resumable_map(
    count: int,
    run: Callable[[Iterator[int]], Iterator[Done]],
    filing: Filing | None,
    progress: Callable[[int, int], object],
    description: str,
) -> Mapped:
    """The result of each of `count` jobs: from the folder if it is there, and otherwise from whichever process runs it.

    Args:
        count: The jobs are numbered from zero, and are begun in that order.
        run: Takes jobs as it has room for them, from any thread, and yields each one as it is done.
        filing: With None, nothing is kept.
        progress: Called with the number of jobs done, and their total.
        description: Of the whole run. Processes that differ in this, or in their code, are refused.
    """
    paths: list[Path | None] = [None] * count
    if filing is not None:
        check_writable(filing.folder)
        paths = [journal.entry_path(filing.folder, filing.name_of(job), filing.inputs_of(job)) for job in range(count)]
    results: dict[int, Result] = {}
    reused: set[int] = set()

    def work(jobs: processes.Jobs) -> bytes:
        def needs_running(job: int) -> bool:
            if (path := paths[job]) is None or (result := journal.read_entry(path)) is None:
                return True
            results[job] = result
            reused.add(job)
            jobs.count_one_done()
            return False

        for done in run(filter(needs_running, jobs)):
            results[done.job] = done.result
            if done.is_lasting and (path := paths[done.job]) is not None:
                journal.write_entry(path, done.result)
            if done.stops_run:
                jobs.cancel()
            progress(jobs.count_one_done(), count)
        return journal.as_text([list(results.items()), list(reused)]).encode() if processes.count() > 1 else b""

    for process, message in enumerate(processes.share_out(count, f"{digests.of_code()} {description}", work)):
        if process != processes.index():
            its_results, its_reused = journal.from_text(message)
            results.update(its_results)
            reused.update(its_reused)
    if len(results) == count and (reused or processes.count() > 1):  # The last to be done may not have been run here.
        progress(count, count)
    in_order = [results[job] for job in itertools.takewhile(results.__contains__, range(count))]
    return Mapped(in_order, len(reused), 0 if filing is None else len(journal.entries(filing.folder) - set(paths)))
