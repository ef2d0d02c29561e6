"""Joining the other processes of a run, each of which takes its own devices."""

import os
import socket
import sys
from typing import TYPE_CHECKING

from jaxpomdp.errors import InputError
from jaxpomdp.runtime import configure, set_flags

if TYPE_CHECKING:
    from jaxpomdp.numerics.gpus import Share

_WAIT_AT_EXIT = 30 * 24 * 3600  # Seconds; in effect no limit. Process 0 may have much to write after the rest are done.


def _under_slurm() -> bool:
    """Whether `srun` started several tasks. A plain command inside an allocation is not one of them."""
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1


def _check_options(coordinator: str | None, num_processes: int | None, process_id: int | None) -> None:
    if coordinator is None or num_processes is None or process_id is None:
        raise InputError(
            "give --coordinator, --num-processes and --process-id together, or start the command with srun"
        )
    if not 0 <= process_id < num_processes:
        raise InputError(
            f"--process-id is {process_id}; with {num_processes} processes it runs from 0 to {num_processes - 1}"
        )
    _, colon, port = coordinator.rpartition(":")
    if not colon or not port.isdigit():
        raise InputError(f"--coordinator is {coordinator!r}; it must be HOST:PORT")


def _what_was_taken(share: "Share") -> str:
    from jaxpomdp.numerics import devices, threads

    gpus = f"GPU{'s' * (len(share.names) > 1)} {', '.join(share.names)}"
    if share.sharers > 1:
        gpus += f", shared among {share.sharers} processes"
    local = devices.local_devices()
    if not devices.is_on_cpu():
        return f"{len(local)} × {local[0].device_kind}" + f" ({gpus})" * bool(share.names)
    cores = f"{threads.cores()} CPU core{'s' * (threads.cores() > 1)}"
    return cores + f". It took {gpus}, but JAX runs on no GPU here; see jaxpomdp doctor" * bool(share.names)


def join_cluster(
    coordinator: str | None = None, num_processes: int | None = None, process_id: int | None = None
) -> bool:
    """Join the other processes of a run, and `configure` JAX. Call it before computing anything.

    A `sweep` is then shared among them. Each process takes its part of the GPUs that it can see, and says on standard
    error which it took. Under Slurm's `srun` no argument is needed. With no argument and no `srun`, it runs alone.

    Args:
        coordinator: Where process 0 listens, as "HOST:PORT". There is no authentication, so use a private network.
        num_processes: How many processes share the work.
        process_id: This process's number, from 0.

    Returns:
        Whether this is process 0, which should write any final files.

    Raises:
        InputError: If only some of the arguments are given, or one is not valid.
    """
    if not _under_slurm():
        if coordinator is None and num_processes is None and process_id is None:
            configure()
            return True
        _check_options(coordinator, num_processes, process_id)
    set_flags()
    import jax

    from jaxpomdp.numerics import gpus, processes

    # A coordinator on the loopback address listens there alone, not on every interface.
    is_loopback = coordinator is not None and coordinator.startswith(("127.", "localhost:"))
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow the signal that ends a job.
    jax.distributed.initialize(
        coordinator,
        num_processes,
        process_id,
        coordinator_bind_address=coordinator if is_loopback else None,
        shutdown_timeout_seconds=_WAIT_AT_EXIT,
    )
    share = gpus.take_share()
    configure()
    who = f"Process {processes.index()} of {processes.count()}, on {socket.gethostname()},"
    print(f"{who} uses {_what_was_taken(share)}.", file=sys.stderr)
    return processes.index() == 0
