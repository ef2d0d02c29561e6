"""Digests of code, of values and of traced programs, by which earlier work is known to still apply.

Code is *covered* if `of_code` changes whenever it does: this package's, that of the libraries that compute, and the
basics of Python. Any other, such as a user's function or class, is *foreign*. It may read anything, so only a fresh
trace shows what it computes now.

A digest is None where nothing can be shown, and the work must then be done again.
"""

import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "numpyro", "optax", "scipy")
# No program can import JAX with a package of its own under one of these names, as it can with `code` or `test`.
_PYTHON_BASICS = ("builtins", "collections", "copyreg", "functools")
_COVERED_PACKAGES = {"jaxpomdp", *_LIBRARIES, *_PYTHON_BASICS}
UNPICKLABLE = (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError)


def _source_digest(package: Path) -> bytes:
    """An installation without its source shares nothing with any other process."""
    files = {path.relative_to(package).as_posix(): path.read_bytes() for path in package.rglob("*.py")}
    return hashlib.sha256(repr(sorted(files.items())).encode()).digest() if files else os.urandom(32)


# Read now, beside the first imports, since the files may be upgraded while this process is still running the old code.
_SOURCE = _source_digest(Path(__file__).parent.parent)


@functools.cache
def of_code() -> str:
    """The digest of this package's source, and of the versions of the libraries that compute."""
    versions = [importlib.metadata.version(library) for library in _LIBRARIES]
    return hashlib.sha256(_SOURCE + repr(versions).encode()).hexdigest()


def _code_if_foreign(value: object) -> object | None:
    """A function or class itself, or else the value's class. A local function is foreign, for what it closes over."""
    is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType) or hasattr(value, "__wrapped__")
    code = value if is_code else type(value)
    package = (getattr(code, "__module__", None) or "").partition(".")[0]
    return None if package in _COVERED_PACKAGES and "<" not in getattr(code, "__qualname__", "") else code


class _ForeignCodeFinder(pickle.Pickler):
    """Visits all that a value holds, as pickling does."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.found: set[int] = set()

    def reducer_override(self, value: Any) -> Any:
        # An array in a function, as in `partial(jnp.interp, fp=table)`, can be changed in place.
        if (code := value if isinstance(value, np.ndarray) else _code_if_foreign(value)) is None:
            return NotImplemented
        self.found.add(id(code))
        return tuple, ()


def foreign_code(value: object) -> frozenset[int]:
    """The identities of all in a static value that could change unseen; or its own, if it cannot be searched."""
    finder = _ForeignCodeFinder()
    try:
        finder.dump(value)
    except UNPICKLABLE:
        return frozenset([id(value)])
    return frozenset(finder.found)


class CoveredPickler(pickle.Pickler):
    """Refuses foreign code."""

    def reducer_override(self, value: Any) -> Any:
        if (code := _code_if_foreign(value)) is not None:
            raise pickle.PicklingError(f"{code} is foreign")
        return NotImplemented


class Describer(CoveredPickler):
    """Writes equal values as equal bytes in any process. They are never read back."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # Otherwise the bytes would depend on which equal parts are the same object.

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | jax.Array):
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(value) if is_key else value)
            return tuple, (str(value.dtype), array.shape, array.tolist() if array.dtype == object else array.tobytes())
        super().reducer_override(value)
        # numpyro's distributions order their fields differently in each process.
        if hasattr(value, "tree_flatten") and hasattr(value, "__dict__") and not isinstance(value, type):
            return type(value), tuple(sorted(vars(value).items()))
        return NotImplemented


def of_value(value: object) -> str | None:
    """The digest of all that a value holds; None if that includes foreign code."""
    buffer = io.BytesIO()
    try:
        Describer(buffer).dump(value)
    except UNPICKLABLE:
        return None
    return hashlib.sha256(buffer.getvalue()).hexdigest()


def _wiring(program: Any, known: dict[int, str | None]) -> str | None:
    """The digest of a traced program's arrays, and of which result goes where. `known` has those already found."""
    numbers: dict[object, int] = {}  # Of its variables, as they appear.
    inner: list[str | None] = []

    def described(part: object) -> object:
        if isinstance(part, tuple | list):
            return [described(item) for item in part]
        if isinstance(part, Var):
            return numbers.setdefault(part, len(numbers))
        if isinstance(part, Literal):
            return part.val if np.ndim(part.val) else None
        if isinstance(part, ClosedJaxpr | Jaxpr):
            inner.append(_wiring(part, known))
        return None

    if id(program) not in known:
        jaxpr = getattr(program, "jaxpr", program)
        steps = [(step.invars, step.outvars, list(step.params.values())) for step in jaxpr.eqns]
        wires = described([jaxpr.constvars, jaxpr.invars, steps, jaxpr.outvars])
        constants = list(getattr(program, "consts", ()))
        is_unknown = None in inner or any(isinstance(constant, jax.Ref) for constant in constants)
        known[id(program)] = None if is_unknown else of_value((wires, constants, inner))
    return known[id(program)]


def of_program(traced: jax.stages.Traced) -> str | None:
    """The digest of a traced program's operations and constants; None if it calls back to Python, or reads a `Ref`.

    The lowered text has the operations and the scalars. But it leaves out large constants, and any input that is not
    used, so does not tell which is which.
    """
    text = traced.lower().as_text()
    calls_back = any("custom_call" in line and "callback" in line for line in text.splitlines())
    if calls_back or (wiring := _wiring(traced.jaxpr, {})) is None:
        return None
    return of_value((text, wiring))
