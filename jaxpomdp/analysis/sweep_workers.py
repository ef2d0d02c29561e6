"""Running a sweep's members on this process's devices.

A *worker* takes the next members whenever it has room, and gives each one's results. A CPU has a worker for each core,
which runs one member at a time. An accelerator has one, which runs many in lockstep.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from jaxpomdp.analysis import lockstep
from jaxpomdp.analysis.sweep_tasks import Members, Results, Solving, Task
from jaxpomdp.numerics import devices, memory, processes, schedule, threads
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.numerics.compiling import compiler_options
from jaxpomdp.solvers.stepwise import Stepwise

_HOST_SHARE, _ACCELERATOR_SHARE = 0.25, 0.75  # Of the memory, by default. An accelerator's is this process's alone.
_LOCKSTEP_COPIES = 3  # Of what one solve needs: for the batches that wait, and for the branches that are not taken.

Worker = Iterator[tuple[int, Results]]
Compiler = Callable[[Callable[..., Any]], Callable[..., Any]]


class Layout(NamedTuple):
    """How much of a sweep runs at once on each device."""

    width: int  # The members that a worker has in lockstep.
    workers: int


def layout(members: int, member_bytes: float, budget: float | None) -> Layout:
    """It depends on the size of the whole sweep, not on how much is left, so a resumed one runs the same programs."""
    local = len(devices.local_devices())
    if budget is None:
        budget = memory.limit() * (_HOST_SHARE / local if devices.is_on_cpu() else _ACCELERATOR_SHARE)
    fit_in_memory = int(budget // member_bytes)
    most_in_lockstep = schedule.current().members_in_lockstep
    if most_in_lockstep == 1:
        return Layout(width=1, workers=max(1, min(math.ceil(threads.cores() / local), fit_in_memory)))
    even_share = math.ceil(members / (local * processes.count()))
    return Layout(width=max(1, min(most_in_lockstep, fit_in_memory // _LOCKSTEP_COPIES, even_share)), workers=1)


def compile_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """For the first arguments that it is given. Threads that come at the same time wait for the one program."""
    program = threads.Once()

    def call(*arguments: Any) -> Any:
        def compile_for_these() -> Any:
            return jax.jit(function, compiler_options=compiler_options()).lower(*arguments).compile()

        return program.get(compile_for_these)(*arguments)

    return call


def _parameters(members: Members, chosen: int | Sequence[int], device: devices.Device) -> dict[str, Array]:
    return jax.device_put({name: values[chosen].astype(working_dtype()) for name, values in members.items()}, device)


def _one_by_one(
    run: Callable[..., Results], members: Members, waiting: Iterator[int], device: devices.Device
) -> Worker:
    for member in waiting:
        yield member, jax.device_get(run(_parameters(members, member, device)))


def _batch_by_batch(
    run: Callable[..., Results], members: Members, waiting: Iterator[int], device: devices.Device, width: int
) -> Worker:
    while True:
        taken, padded = lockstep.take_padded(waiting, width)
        if not taken:
            return
        results = jax.device_get(run(_parameters(members, padded, device)))
        for slot, member in enumerate(taken):
            yield member, jax.tree.map(lambda array, slot=slot: array[slot], results)


def workers_on(
    device: devices.Device,
    task: Task,
    members: Members,
    waiting: Iterator[int],
    layout: Layout,
    compiler: Compiler = compile_once,
) -> list[Worker]:
    """A device's workers, which draw on the `waiting` members. Nothing is compiled until one of them has taken some."""
    if layout.width == 1:
        run = compiler(task.run)
        return [_one_by_one(run, members, waiting, device) for _ in range(layout.workers)]
    if not (isinstance(task, Solving) and task.is_stepwise):
        return [_batch_by_batch(compiler(jax.vmap(task.run)), members, waiting, device, layout.width)]
    begin, advance, finish = (compiler(jax.vmap(part)) for part in (task.begin, Stepwise.advance, task.finish))
    programs = lockstep.Programs(lambda chosen: begin(_parameters(members, chosen, device)), advance, finish)
    return [lockstep.solve_all(programs, waiting, layout.width)]
