"""How much memory this process may use. A machine's is limited by its container, and by what Slurm granted."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath

from jaxpomdp.numerics import devices, processes

_ASSUMED = 16e9  # Bytes, where the system does not say.
_SLURM_UNIT = 2**20
# Each of `--mem`, `--mem-per-cpu` and `--mem-per-gpu` sets a variable. The second says how many of those a node has.
_SLURM_GRANTS = {
    "SLURM_MEM_PER_NODE": None,
    "SLURM_MEM_PER_CPU": "SLURM_CPUS_ON_NODE",
    "SLURM_MEM_PER_GPU": "SLURM_GPUS_ON_NODE",
}


def _physical() -> float:
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        return _ASSUMED


def _control_group_limits(root: Path) -> Iterator[float]:
    """Those of this process's Linux control group and of each above it, in either version of cgroups."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, name = membership.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")  # Version 1, or 2.
        group = PurePosixPath(name.lstrip("/"))
        for level in (group, *group.parents):  # A container sees its own group as the top one.
            with contextlib.suppress(OSError, ValueError):  # There is no such file, or it says "max".
                yield float((root / "sys/fs/cgroup" / mount / level / file).read_text())


def _slurm_limits(environment: Mapping[str, str]) -> Iterator[float]:
    """What the job was granted on this node, which not every cluster enforces by a control group. Zero means all."""
    for amount, count in _SLURM_GRANTS.items():
        with contextlib.suppress(KeyError, ValueError):
            if granted := int(environment[amount]) * (int(environment[count]) if count else 1):
                yield float(granted * _SLURM_UNIT)


def on_host(root: Path = Path("/")) -> float:
    """Bytes of the host's memory. The processes of one run on it, or of one Slurm step, share that equally."""
    whole = min([_physical(), *_control_group_limits(root), *_slurm_limits(os.environ)])
    slurm_tasks = len(os.environ.get("SLURM_GTIDS", "").split(","))
    return whole / max(processes.on_this_host(), slurm_tasks)


def limit() -> float:
    """Bytes on the default device or, where that is the CPU, on the host."""
    statistics = devices.default_device().memory_stats()
    return float(statistics["bytes_limit"]) if statistics and "bytes_limit" in statistics else on_host()
