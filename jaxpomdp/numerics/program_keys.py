"""The key of a compiled program: a digest of all that tracing could depend on, found without tracing.

- The function's name, its static arguments, and the structure, shapes and types of the others.
- This package's source, and the versions of Python and of the libraries that trace.
- The device, the processor's instruction set, the schedule, JAX's settings and XLA's flags.

A user's own function or class could change unseen, so a call that involves one has no key.
"""

import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import sys
import types
from pathlib import Path
from typing import Any, NamedTuple

from jaxpomdp.numerics import devices

_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "numpyro", "optax", "scipy")
_COVERED_PACKAGES = {"jaxpomdp", *_LIBRARIES, *sys.stdlib_module_names} - {"__main__"}
_UNPICKLABLE = (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError)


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


class _CoveredPickler(pickle.Pickler):
    """Refuses any code that the key does not cover. Pickling itself refuses lambdas and local functions."""

    def reducer_override(self, value: Any) -> Any:
        code = value if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType) else type(value)
        if (code.__module__ or "").partition(".")[0] not in _COVERED_PACKAGES:
            raise pickle.PicklingError(f"{code} is not covered by the key")
        return NotImplemented


class _Leaf:
    """Stands for an array among the arguments."""

    def __init__(self, index: int) -> None:
        self.index = index


class _Describer(_CoveredPickler):
    """Writes equal calls as equal bytes, which are never read back, and notes the order of the leaves in them."""

    def __init__(self, file: io.BytesIO, call: Call) -> None:
        super().__init__(file)
        self.fast = True  # Otherwise the bytes would depend on which equal parts are the same object.
        self.arrays = call.arrays
        self.order: list[int] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _Leaf):
            self.order.append(value.index)
            return _Leaf, self.arrays[value.index]
        super().reducer_override(value)
        if hasattr(value, "tree_flatten") and hasattr(value, "__dict__") and not isinstance(value, type):
            return type(value), tuple(sorted(vars(value).items()))
        return NotImplemented


def pickled(value: object) -> bytes | None:
    """The value's bytes, unless it refers to code that the key does not cover."""
    buffer = io.BytesIO()
    try:
        _CoveredPickler(buffer).dump(value)
    except _UNPICKLABLE:
        return None
    return buffer.getvalue()


def _instruction_set() -> str:
    """Machines that share a home folder may differ in this, and a program is compiled for the one it ran on."""
    try:
        with open("/proc/cpuinfo") as description:
            return next(line for line in description if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.processor()


def _source_digest() -> bytes:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


# Read now, beside the first imports, since the files may be upgraded while this process is still running the old code.
_SOURCE = _source_digest()


@functools.cache
def _installation(device: devices.Device) -> bytes:
    """The code and the machine."""
    versions = [importlib.metadata.version(library) for library in _LIBRARIES]
    machine = [platform.machine(), _instruction_set(), device.device_kind, device.client.platform_version]
    return _SOURCE + repr((sys.version, versions, machine, os.environ.get("XLA_FLAGS"))).encode()


def key_of(call: Call) -> Key | None:
    """The key of this call in any process, if it has one."""
    buffer = io.BytesIO()
    describer = _Describer(buffer, call)
    try:
        example = call.structure.unflatten(map(_Leaf, range(len(call.arrays))))
        describer.dump(call._replace(structure=example, arrays=()))
    except _UNPICKLABLE:
        return None
    if sorted(describer.order) != list(range(len(call.arrays))):
        return None
    return Key(hashlib.sha256(_installation(devices.default_device()) + buffer.getvalue()).hexdigest(), describer.order)
