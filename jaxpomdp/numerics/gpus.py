"""Dividing a machine's GPUs among its processes, before JAX starts and claims them.

Left alone, JAX takes every GPU that it can see. Under Slurm it takes the one numbered `SLURM_LOCALID` instead, which
leaves the rest idle if a node has one task, and does not exist if each task was given its own.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jax

from jaxpomdp.numerics import processes

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
_MEMORY_SETTINGS = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_PREALLOCATE")
_JAX_MEMORY_SHARE = 0.75  # Of each GPU, which it reserves when it starts.


class Share(NamedTuple):
    """One process's part of the GPUs that it can see."""

    positions: list[int]  # Among those that it can see, which is how JAX numbers them.
    names: list[str]
    sharers: int  # The processes that use each of them.


def _listed(variable: str | None) -> list[str]:
    """CUDA takes -1 for no device, and Slurm writes NoDevFiles for it."""
    return [name for name in (variable or "").replace(" ", "").split(",") if name not in ("", "-1", "NoDevFiles")]


def visible(environment: Mapping[str, str], device_files: Path = Path("/dev")) -> list[str]:
    """The GPUs that this process can see, by names that mean the same to every process on the machine."""
    variable = next((environment[name] for name in _VISIBLE if name in environment), None)
    if variable is None:
        return sorted((path.name.removeprefix("nvidia") for path in device_files.glob("nvidia[0-9]*")), key=int)
    # Where Slurm confines each task to its own GPUs, every task numbers them from 0. This has the node's numbers.
    on_node = _listed(environment.get("SLURM_STEP_GPUS"))
    return on_node if len(on_node) == len(_listed(variable)) else _listed(variable)


def share_of(process: int, seen: Mapping[int, Sequence[str]]) -> Share:
    """The processes of a machine that see the same GPUs take them in turn. If there are too few, they share."""
    names = seen[process]
    rivals = sorted(other for other, its_names in seen.items() if its_names == names)
    turn = rivals.index(process)
    if not names:
        return Share([], [], 1)
    positions = list(range(turn % len(names), len(names), len(rivals)))
    return Share(positions, [names[position] for position in positions], len(rivals[positions[0] :: len(names)]))


def take_share() -> Share:
    """Agree on this process's GPUs with the others, and limit JAX to them. `JAX_LOCAL_DEVICE_IDS` overrules that."""
    names = visible(os.environ)
    seen = {process: _listed(text) for process, text in processes.exchange_with_neighbours(",".join(names)).items()}
    share = share_of(processes.index(), seen)
    if chosen := os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        positions = [int(position) for position in chosen.split(",")]
        return Share(positions, [name for position, name in enumerate(names) if position in positions], 1)
    if share.positions:
        for setting in ("jax_cuda_visible_devices", "jax_rocm_visible_devices"):
            jax.config.update(setting, ",".join(map(str, share.positions)))
    if share.sharers > 1 and not any(setting in os.environ for setting in _MEMORY_SETTINGS):
        os.environ[_MEMORY_SETTINGS[0]] = f"{_JAX_MEMORY_SHARE / share.sharers:.3f}"
    return share
