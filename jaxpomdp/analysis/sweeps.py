"""`sweep`: build and solve a grid of problems, compiling once.

A *member* is one combination of parameter values. The workers of all the processes take members from one queue.
"""

import dataclasses
import itertools
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxpomdp.analysis import sweep_workers
from jaxpomdp.analysis.build_functions import check_names, describe
from jaxpomdp.analysis.sweep_tasks import SOLVED_COLUMNS, Members, Results, Task, parameters_of, task_for
from jaxpomdp.errors import InputError
from jaxpomdp.management.closed_loop.results import ClosedLoop
from jaxpomdp.numerics import checks, devices, digests, schedule, threads
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.optimisation.result import OptimisedPolicy
from jaxpomdp.problems.models import Problem
from jaxpomdp.runs.resumable import Done, Filing, Mapped, resumable_map
from jaxpomdp.solvers.solutions import Solution

if TYPE_CHECKING:
    import pandas as pd

_MOST_MEMBERS = 10**7  # A product of lists is refused above this, before its values are laid out.


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """What `sweep` returns. `to_frame` gives its table.

    Attributes:
        solutions: Each member's solution or `OptimisedPolicy`, in the table's order; None without `keep_solutions`.
        reused: How many members were taken from the `folder`, and not solved again.
        set_aside: How many results in the `folder` are of other members, problems, options or code.
    """

    _columns: dict[str, np.ndarray]
    solutions: tuple[Solution | OptimisedPolicy, ...] | None
    reused: int = 0
    set_aside: int = 0

    def to_frame(self) -> "pd.DataFrame":
        """The results, as a table.

        Returns:
            A row for each member, with its parameters, lower, upper, converged and status. For MDPs the
                bounds are the mean value ∓ `error`. A simulated sweep adds `simulated`, the mean value of
                the runs, and its standard error `simulated_se`. A sweep of closed loops has a row for each member and
                procedure instead, with the columns of `ClosedLoop.summary`. One of `optimise_policy` has its result's
                figures and status.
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
    folder: Path | None,
    budget: float | None,
    progress: Callable[[int, int], object],
    description: str,
) -> tuple[Results, Mapped]:
    """Every member's results, along a first axis in the grid's order. Raise if one is invalid."""
    order = _solving_order(members)  # The member of each job.
    job_of = np.argsort(order)
    layout = sweep_workers.layout(order.size, task.member_bytes, budget)
    traced = jax.jit(task.run).trace({name: jax.ShapeDtypeStruct((), working_dtype()) for name in members})
    leaves, structure = jax.tree.flatten(traced.out_info)

    def parameters(job: int) -> dict[str, float]:
        return parameters_of(members, order[job])

    def run(jobs: Iterator[int]) -> Iterator[Done]:
        waiting = map(order.item, jobs)
        by_device = [sweep_workers.workers_on(each, task, members, waiting, layout) for each in devices.local_devices()]
        for member, results in threads.merged(list(itertools.chain(*by_device))):
            job, is_invalid = job_of.item(member), bool(task.is_invalid(results))
            entry = {"parameters": parameters(job), "arrays": [np.asarray(leaf) for leaf in jax.tree.leaves(results)]}
            yield Done(job, entry, is_lasting=not is_invalid, stops_run=is_invalid)

    filing = None
    if folder is not None and (program := digests.of_program(traced)) is not None:
        filing = Filing(folder, lambda _: "member", lambda job: (program, parameters(job)))
    elif folder is not None:
        warnings.warn("build calls back to Python or reads a Ref, so no member is filed or reused", stacklevel=3)
    mapped = resumable_map(order.size, run, filing, progress, f"{description} {[leaf.shape for leaf in leaves]}")
    for job, entry in enumerate(mapped.results):
        if task.is_invalid(jax.tree.unflatten(structure, entry["arrays"])):
            raise InputError(f"the member {describe(parameters(job))} is invalid: {task.why_invalid(parameters(job))}")
    by_member = (mapped.results[job]["arrays"] for job in job_of)
    return jax.tree.unflatten(structure, [np.stack(arrays) for arrays in zip(*by_member, strict=True)]), mapped


def sweep(
    build: Callable[..., Problem | ClosedLoop | OptimisedPolicy],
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
            `closed_loop` or `optimise_policy` does, and the table then has the figures of that.
        grid: A list of values for each parameter; the last varies fastest. Or a DataFrame, whose
            rows are the members.
        simulate: True to simulate each member's policy on its own problem too, or a dict of options for `simulate`.
        keep_solutions: Return every solution too. Memory then grows with the number of members.
        memory: Bytes that the members being solved on a device may use at once; by default a quarter of the
            host's, or three quarters of an accelerator's.
        progress: Called with the number of members done, and their total.
        folder: Where to file each member as it is finished. The same sweep then resumes from there if it is stopped.
            A member is reused only if all that it computes is unchanged, including any variable that `build` reads.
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
    path = None if folder is None else Path(folder)
    with schedule.use(schedule.current()):  # The same in every trace and every thread.
        task = task_for(build, members, options, simulate, keep_solutions)
        grid_bytes = [(name, values.tobytes()) for name, values in members.items()]
        settings = re.sub(r" at 0x\w+", "", repr((options, simulate)))  # Addresses differ between processes.
        show = progress or (lambda *_: None)
        results, mapped = _run_members(task, members, path, budget, show, f"{grid_bytes} {settings}")
    return Sweep(task.columns(members, results), task.solutions(results), mapped.reused, mapped.set_aside)
