"""Compiled programs, kept on disk so that a later run need not even trace them.

JAX's own cache is keyed by the traced program, so still pays for tracing and lowering, which take many times longer
than loading does. `program_keys` has the key that is used here. An entry that is damaged, or cannot be loaded, is
replaced.
"""

import contextlib
import copyreg
import functools
import glob
import pickle
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxpomdp.numerics import cache_folder, devices
from jaxpomdp.numerics.program_keys import Call, key_of, pickled

_folder: Path | None = None  # That of JAX's own cache.


def keep_in(folder: Path | None) -> None:
    """Keep programs beside JAX's own cache in this folder from now on, or nowhere."""
    global _folder
    _folder = folder


def are_kept() -> bool:
    """Whether there is a folder, and calls are run in the ordinary way by a single process."""
    settings = jax.config.values
    is_ordinary = not (settings["jax_disable_jit"] or settings["jax_debug_nans"])
    return _folder is not None and is_ordinary and jax.process_count() == 1


def _default_layout() -> Any:
    return getattr(jax.typeof(0.0), "layout", None)


@functools.cache
def _types_survive_pickling() -> bool:
    """A program is pickled with the types of its arrays. In JAX 0.12 those hold a singleton, which must stay one."""
    if (layout := _default_layout()) is not None:
        copyreg.pickle(type(layout), lambda value: (_default_layout, ()) if value is layout else value.__reduce_ex__(2))
    array_type = jax.typeof(np.zeros(2))
    return bool(pickle.loads(pickle.dumps(array_type)) == array_type)


def discard_jaxs_entries(name: str) -> None:
    """Delete what JAX's own cache holds for the programs of this name."""
    if _folder is not None:
        for path in _folder.glob(f"{glob.escape(name)}-*"):
            with contextlib.suppress(OSError):
                path.unlink()


class Program(NamedTuple):
    """An executable, which takes and returns lists of arrays, and where those belong in a call's pytrees."""

    executable: jax.stages.Compiled
    argument_order: list[int]
    result_order: list[int]
    result_structure: Any

    def __call__(self, arrays: list[Any]) -> Any:
        results = self.executable([arrays[index] for index in self.argument_order])
        return self.result_structure.unflatten([results[index] for index in self.result_order])


def _load(content: bytes) -> tuple[jax.stages.Compiled, Any]:
    if b"lapack_" in content:  # JAX finds LAPACK's routines only when it lowers a call to one.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    (code, arguments, results), numbered_result = pickle.loads(content)
    device = devices.default_device()
    return serialize_executable.deserialize_and_load(
        code, arguments, results, backend=device.client, execution_devices=[device]
    ), numbered_result


def _compile(
    path: Path, function: Callable[..., Any], call: Call, order: list[int], arrays: list[Any], options: dict[str, Any]
) -> tuple[jax.stages.Compiled, Any]:
    """The executable, and its result with each array's place in the list. Both are written to `path`."""
    numbered_result = None

    def of_lists(ordered: list[Any]) -> list[Any]:
        nonlocal numbered_result
        arguments = call.structure.unflatten([ordered[place] for place in np.argsort(order)])
        results, structure = jax.tree.flatten(function(**dict(call.static), **arguments))
        numbered_result = jax.tree.unflatten(structure, range(len(results)))
        return results

    # A program that came from JAX's own cache loses its code when it is written out again. A name that was never used
    # before keeps it from coming from there, and finds the needless copy that JAX makes.
    of_lists.__name__ = f"{function.__name__}_{uuid.uuid4().hex}"
    executable = jax.jit(of_lists, compiler_options=options).lower([arrays[index] for index in order]).compile()
    discard_jaxs_entries(f"jit_{of_lists.__name__}")
    # Not every back end can write out every program.
    with contextlib.suppress(
        ValueError, TypeError, NotImplementedError, pickle.PicklingError, jax.errors.JaxRuntimeError
    ):
        if content := pickled((serialize_executable.serialize(executable), numbered_result)):
            cache_folder.write(path, content)
    return executable, numbered_result


def load_or_compile(
    function: Callable[..., Any], call: Call, arrays: list[Any], options: Callable[[], dict[str, Any]]
) -> Program | None:
    """The program for this call, whose arguments have these leaves; or None if it has no key."""
    if _folder is None or not _types_survive_pickling() or (key := key_of(call)) is None:
        return None
    path = _folder / "programs" / f"{function.__name__}-{key.digest}"
    loaded = None
    if (content := cache_folder.read(path)) is not None:
        with contextlib.suppress(Exception):  # Whatever is wrong with the entry, compiling replaces it.
            loaded = _load(content)
    executable, numbered_result = loaded or _compile(path, function, call, key.order, arrays, options())
    return Program(executable, key.order, *jax.tree.flatten(numbered_result))
