"""`sweep`: build and solve a grid of problems, compiling once.

A *member* is one combination of parameter values. The workers of all the processes take members from one queue.
"""

import dataclasses
import itertools
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from jaxpomdp.analysis import sweep_workers
from jaxpomdp.analysis.build_functions import check_names, describe
from jaxpomdp.analysis.closed_loop.results import ClosedLoop
from jaxpomdp.analysis.sweep_results import Collection
from jaxpomdp.analysis.sweep_tasks import SOLVED_COLUMNS, Members, Task, parameters_of, task_for
from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import check_writable
from jaxpomdp.numerics import checks, devices, processes, schedule, threads
from jaxpomdp.problems.models import Problem
from jaxpomdp.solvers.solutions import Solution

if TYPE_CHECKING:
    import pandas as pd

_MOST_MEMBERS = 10**7  # A product of lists is refused above this, before its values are laid out.


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """What `sweep` returns. `to_frame` gives its table.

    Attributes:
        solutions: Each member's solution, in the table's order; None without `keep_solutions`.
        reused: How many members were taken from the `folder`, and not solved again.
        set_aside: How many results in the `folder` are of other members, problems or options, and were left alone.
    """

    _columns: dict[str, np.ndarray]
    solutions: tuple[Solution, ...] | None
    reused: int = 0
    set_aside: int = 0

    def to_frame(self) -> "pd.DataFrame":
        """The results, as a table.

        Returns:
            A row for each member, with its parameters, lower, upper, converged and status. For MDPs the
                bounds are the mean value ∓ `error`. A simulated sweep adds `simulated`, the mean value of
                the runs, and its standard error `simulated_se`. A sweep of closed loops has a row for each member and
                procedure instead, with the columns of `ClosedLoop.summary`.
        """
        import pandas as pd

        return pd.DataFrame(self._columns)

    def __repr__(self) -> str:
        return repr(self.to_frame())


def _checked_values(name: str, given: Any) -> Float[np.ndarray, " value"]:
    """One parameter's values, as a flat array of finite numbers."""
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} has the values {given!r}; only numbers can be swept") from error
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"{name} has the values {given!r}; it needs a list that is flat and not empty")
    if not np.isfinite(values).all():
        raise InputError(f"{name}={values[~np.isfinite(values)][0]} is not a finite number")
    if name in SOLVED_COLUMNS:
        raise InputError(f"a parameter cannot be called {name!r}, which is a column of the results; rename it")
    return values


def _members(grid: Any) -> Members:
    """Every combination of a mapping's lists, or the rows of a DataFrame."""
    lists = {name: _checked_values(name, given) for name, given in grid.items()}
    if not isinstance(grid, Mapping):
        return lists
    count = np.prod([float(values.size) for values in lists.values()])
    if count > _MOST_MEMBERS:
        raise InputError(f"the grid has {count:,.0f} members; the limit is {_MOST_MEMBERS:,}")
    return {name: mesh.ravel() for name, mesh in zip(lists, np.meshgrid(*lists.values(), indexing="ij"), strict=True)}


def _solving_order(members: Members) -> Int[np.ndarray, " member"]:
    """Each parameter's extremes go first, since an invalid value is nearly always one of them."""
    extremes = []
    for values in members.values():
        extremes += [int(values.argmin()), int(values.argmax())]
    everyone = range(len(next(iter(members.values()))))
    return np.array(list(dict.fromkeys(itertools.chain(extremes, everyone))))  # Each where it first appears.


def _run_members(
    task: Task,
    members: Members,
    collection: Collection,
    budget: float | None,
    progress: Callable[[int, int], object],
    description: str,
) -> None:
    """Collect every member's results, from whichever process takes it. Raise if one is invalid."""
    order = _solving_order(members)
    layout = sweep_workers.layout(order.size, task.member_bytes, budget)

    def work(jobs: processes.Jobs) -> bytes:
        def needs_solving(member: int) -> bool:
            if is_filed := collection.reuse(member):
                jobs.count_one_done()
            return not is_filed

        waiting = filter(needs_solving, map(order.item, jobs))
        by_device = [sweep_workers.workers_on(each, task, members, waiting, layout) for each in devices.local_devices()]
        for member, results in threads.merged(list(itertools.chain(*by_device))):
            collection.add(member, results)
            if task.is_invalid(results):
                jobs.cancel()
            progress(jobs.count_one_done(), order.size)
        return collection.as_message() if processes.count() > 1 else b""

    for process, message in enumerate(processes.share_out(order.size, description, work)):
        if process != processes.index():
            collection.add_message(message)
    for member in order.tolist():  # Any that was never begun comes after an invalid one.
        if task.is_invalid(collection.results_of(member)):
            parameters = parameters_of(members, member)
            raise InputError(f"the member {describe(parameters)} is invalid: {task.why_invalid(parameters)}")
    if collection.reused or processes.count() > 1:  # The last to be done may not have been solved here.
        progress(order.size, order.size)


def sweep(
    build: Callable[..., Problem | ClosedLoop],
    grid: "Mapping[str, Any] | pd.DataFrame",
    *,
    simulate: bool | Mapping[str, Any] = False,
    keep_solutions: bool = False,
    memory: float | None = None,
    progress: Callable[[int, int], object] | None = None,
    folder: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Sweep:
    """Build and solve a problem for every combination of parameter values, compiling once.

    Each combination is a *member*. Every device takes the next members as it has room for them. After `join_cluster`
    so does every process, and all return the whole result.

    Args:
        build: Makes an MDP or POMDP from keyword arguments, which arrive as traced scalars. Or it returns what
            `closed_loop` does, and the table then has the runs' summary.
        grid: A list of values for each parameter; the last varies fastest. Or a DataFrame, whose
            rows are the members.
        simulate: True to simulate each member's policy on its own problem too, or a dict of options for `simulate`.
        keep_solutions: Return every solution too. Memory then grows with the number of members.
        memory: Bytes that the members being solved on a device may use at once; by default a quarter of the
            host's, or three quarters of an accelerator's.
        progress: Called with the number of members done, and their total.
        folder: Where to file each member as it is finished. The same sweep then resumes from there if it is stopped.
        **options: `tolerance`, `rtol`, `max_iterations`, `method` or `horizon`, for `solve`. With
            `average=True`, they are for `solve_average`, whose bounds are on the gain. With `cost` and `limit`,
            they are for `solve_constrained`, and the table gains `policy_cost`.

    Returns:
        Each member's bounds and status.

    Raises:
        InputError: If the grid does not suit `build`, `build` cannot be traced, or a member's problem is invalid.

    Examples:
        A yearly reward has the value reward/(1 − discount).

        >>> import jaxpomdp as jp
        >>> def build(reward, discount):
        ...     return jp.MDP([[[1.0]]], [[reward]], discount)
        >>> table = jp.sweep(build, {"reward": [1, 2], "discount": [0.5, 0.9]}).to_frame()
        >>> table["lower"].round(3).tolist()
        [2.0, 10.0, 4.0, 20.0]
    """
    check_names(build, grid)
    members = _members(grid)
    budget = None if memory is None else float(checks.non_negative("memory", memory, zero=False))
    if folder is not None:
        check_writable(Path(folder))
    with schedule.use(schedule.current()):  # The same in every trace and every thread.
        task = task_for(build, members, options, simulate, keep_solutions)
        collection = Collection(task, members, None if folder is None else Path(folder))
        grid_bytes = [(name, values.tobytes()) for name, values in members.items()]
        settings = re.sub(r" at 0x\w+", "", repr((options, simulate)))  # Addresses differ between processes.
        description = f"{grid_bytes} {settings} {collection.shapes}"
        _run_members(task, members, collection, budget, progress or (lambda *_: None), description)
    results = collection.stacked()
    return Sweep(task.columns(members, results), task.solutions(results), collection.reused, collection.set_aside())
