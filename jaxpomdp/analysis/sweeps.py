"""`sweep`: build and solve a grid of problems with one compiled program.

A *member* is one combination of parameter values. The members are dealt out among processes, each process cuts its
own into equal *chunks*, and one call of the program solves a chunk, sharded over that process's devices.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from jaxpomdp.analysis.build_functions import check_names, describe
from jaxpomdp.analysis.closed_loop.results import ClosedLoop
from jaxpomdp.analysis.sweep_tasks import SOLVED_COLUMNS, Members, Results, Task, task_for
from jaxpomdp.errors import InputError
from jaxpomdp.numerics import checks, processes, threads
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.numerics.compiling import compiler_options
from jaxpomdp.problems.models import Problem
from jaxpomdp.solvers.solutions import Solution

if TYPE_CHECKING:
    import pandas as pd

_MOST_IN_LOCKSTEP = 32  # On an accelerator. More members fill it better, but all wait for the slowest.
_MOST_MEMBERS = 10**7  # A product of lists is refused above this, before its values are laid out.


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """What `sweep` returns. `to_frame` gives its table.

    Attributes:
        solutions: Each member's solution, in the table's order; None without `keep_solutions`.
    """

    _columns: dict[str, np.ndarray]
    solutions: tuple[Solution, ...] | None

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


def _local_members(order: Int[np.ndarray, " member"], job: str) -> list[int]:
    """This process's members. It repeats one if need be, since all processes' results must stack."""
    local = list(processes.local_share(order.tolist(), job))
    busiest = math.ceil(len(order) / jax.process_count())
    return local + [order[0]] * (busiest - len(local))


class _Layout(NamedTuple):
    """How much of a sweep runs at once."""

    lockstep: int  # Members that each device solves together.
    chunks_in_flight: int


def _layout(members: int, devices: int, member_bytes: float, memory: float) -> _Layout:
    """A CPU core gains nothing from lockstep, so there each member runs alone, and stops as soon as it is done."""
    fit_in_memory = max(1, int(memory // member_bytes))
    if jax.default_backend() == "cpu":
        to_fill_cores = math.ceil(threads.cores() / devices)
        return _Layout(lockstep=1, chunks_in_flight=max(1, min(to_fill_cores, fit_in_memory // devices)))
    return _Layout(lockstep=min(_MOST_IN_LOCKSTEP, fit_in_memory, math.ceil(members / devices)), chunks_in_flight=1)


def _solve_chunks(
    solve_member: Callable[[dict[str, Array]], Results], members: Members, local: list[int], layout: _Layout
) -> Iterator[tuple[Int[np.ndarray, " member"], Results]]:
    """Compile once, and give each chunk's members and results in turn. The last member is repeated to fill a chunk."""
    devices = jax.local_devices()
    chunk_size = layout.lockstep * len(devices)
    chunks = np.pad(local, (0, -len(local) % chunk_size), mode="edge").reshape(-1, chunk_size)
    mesh = Mesh(np.array(devices), ("members",))
    by_member = PartitionSpec("members")

    def parameters_of(chunk: np.ndarray) -> dict[str, Array]:
        parameters = {name: values[chunk].astype(working_dtype()) for name, values in members.items()}
        return jax.device_put(parameters, NamedSharding(mesh, by_member))

    def on_device(parameters: dict[str, Array]) -> Results:
        return jax.vmap(solve_member)(parameters) if layout.lockstep > 1 else jax.lax.map(solve_member, parameters)

    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=by_member, out_specs=by_member, check_vma=False)
    program = jax.jit(sharded, compiler_options=compiler_options()).lower(parameters_of(chunks[0])).compile()

    def solve_chunk(chunk: np.ndarray) -> Results:
        return jax.device_get(program(parameters_of(chunk)))

    return zip(chunks, threads.in_threads(solve_chunk, chunks, layout.chunks_in_flight), strict=True)


def _refuse_invalid(task: Task, members: Members, invalid: Int[np.ndarray, " member"]) -> None:
    """Raise for the first of any `invalid` members."""
    if invalid.size > 0:
        parameters = {name: float(values[invalid[0]]) for name, values in members.items()}
        raise InputError(f"the member {describe(parameters)} is invalid: {task.why_invalid(parameters)}")


def _gather(by_chunk: list[Results], local_count: int, order: Int[np.ndarray, " member"]) -> Results:
    """All processes' results, without the repeats, in the grid's order."""
    local = jax.tree.map(lambda *arrays: np.concatenate(arrays)[:local_count], *by_chunk)
    position_in_order = np.argsort(order)

    def in_grid_order(by_process: np.ndarray) -> np.ndarray:
        # Members were dealt to the processes in turn, so reading across processes gives the solving order.
        in_solving_order = by_process.swapaxes(0, 1).reshape(-1, *by_process.shape[2:])
        return in_solving_order[position_in_order]

    return jax.tree.map(in_grid_order, processes.gather(local))


def sweep(
    build: Callable[..., Problem | ClosedLoop],
    grid: "Mapping[str, Any] | pd.DataFrame",
    *,
    simulate: bool | Mapping[str, Any] = False,
    keep_solutions: bool = False,
    memory: float | None = None,
    progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> Sweep:
    """Build and solve a problem for every combination of parameter values, compiling once.

    Each combination is a *member*. Members are cut into chunks that are sharded over this process's
    devices. Under `jax.distributed` each process takes a share, and all return the whole result.

    Args:
        build: Makes an MDP or POMDP from keyword arguments, which arrive as traced scalars. Or it returns what
            `closed_loop` does, and the table then has the runs' summary.
        grid: A list of values for each parameter; the last varies fastest. Or a DataFrame, whose
            rows are the members.
        simulate: True to simulate each member's policy on its own problem too, or a dict of options for `simulate`.
        keep_solutions: Return every solution too. Memory then grows with the number of members.
        memory: Bytes that the members being solved may use at once; by default a quarter of the device's.
        progress: Called with the number of this process's members done, and their total.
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
    task = task_for(build, members, options, simulate, keep_solutions)
    budget = checks.memory_limit() / 4 if memory is None else float(checks.non_negative("memory", memory, zero=False))

    order = _solving_order(members)
    job = repr(([(name, values.tobytes()) for name, values in members.items()], options, simulate, keep_solutions))
    local = _local_members(order, job)
    layout = _layout(len(local), jax.local_device_count(), task.member_bytes, budget)

    by_chunk = []
    for chunk, results in _solve_chunks(task.run, members, local, layout):
        if jax.process_count() == 1:  # Otherwise all must reach the gather, and fail together.
            _refuse_invalid(task, members, chunk[task.is_invalid(results)])
        by_chunk.append(results)
        if progress is not None:
            progress(min(len(by_chunk) * chunk.size, len(local)), len(local))

    results = _gather(by_chunk, len(local), order)
    _refuse_invalid(task, members, np.flatnonzero(task.is_invalid(results)))
    return Sweep(task.columns(members, results), task.solutions(results))
