"""The key of a compiled program: a digest of all that tracing could depend on, found without tracing.

- The function's name, its static arguments, and the structure, shapes and types of the others.
- This package's source, and the versions of Python and of the libraries that trace.
- The device, the processor's instruction set, the schedule, JAX's settings and XLA's flags.

A user's own function or class could change unseen, so a call that involves one has no key. See `retracing`.
"""

import functools
import hashlib
import io
import os
import platform
import sys
from typing import Any, NamedTuple

from jaxpomdp.numerics import devices, digests


class Call(NamedTuple):
    """What decides which program a call needs, within one process."""

    function: str
    work: str
    static: tuple[tuple[str, Any], ...]
    structure: Any  # Of the other arguments, by name.
    arrays: tuple[tuple[tuple[int, ...], str, bool], ...]  # Their leaves' shapes, types, and whether those are weak.
    settings: str  # JAX's, which include its default device.
    schedule: str


class Key(NamedTuple):
    """A call's digest, and the order in which its program takes the leaves.

    That is not the order of `jax.tree.leaves`, which for numpyro's distributions changes from process to process.
    """

    digest: str
    order: list[int]


class _Leaf:
    """Stands for an array among the arguments."""

    def __init__(self, index: int) -> None:
        self.index = index


class _CallDescriber(digests.Describer):
    """Also notes the order of the leaves in what it writes."""

    def __init__(self, file: io.BytesIO, call: Call) -> None:
        super().__init__(file)
        self.arrays = call.arrays
        self.order: list[int] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _Leaf):
            self.order.append(value.index)
            return _Leaf, self.arrays[value.index]
        return super().reducer_override(value)


def pickled(value: object) -> bytes | None:
    """The value's bytes, unless it refers to code that the key does not cover."""
    buffer = io.BytesIO()
    try:
        digests.CoveredPickler(buffer).dump(value)
    except digests.UNPICKLABLE:
        return None
    return buffer.getvalue()


def _instruction_set() -> str:
    """Machines that share a home folder may differ in this, and a program is compiled for the one it ran on."""
    try:
        with open("/proc/cpuinfo") as description:
            return next(line for line in description if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.processor()


@functools.cache
def _installation(device: devices.Device) -> bytes:
    """The code and the machine."""
    machine = [platform.machine(), _instruction_set(), device.device_kind, device.client.platform_version]
    return repr((digests.of_code(), sys.version, machine, os.environ.get("XLA_FLAGS"))).encode()


def key_of(call: Call) -> Key | None:
    """The key of this call in any process, if it has one."""
    buffer = io.BytesIO()
    describer = _CallDescriber(buffer, call)
    try:
        example = call.structure.unflatten(map(_Leaf, range(len(call.arrays))))
        describer.dump(call._replace(structure=example, arrays=()))
    except digests.UNPICKLABLE:
        return None
    if sorted(describer.order) != list(range(len(call.arrays))):
        return None
    return Key(hashlib.sha256(_installation(devices.default_device()) + buffer.getvalue()).hexdigest(), describer.order)
