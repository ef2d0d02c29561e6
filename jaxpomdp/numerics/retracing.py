"""Programs for calls that involve a user's own function or class.

JAX knows such code by its identity, so would reuse a trace after a variable that the code reads has changed. Here every
call is traced afresh, and only a program with the very same operations and constants is spared compiling.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.extend.core import jaxpr_as_fun

from jaxpomdp.numerics import digests
from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.numerics.program_keys import Call
from jaxpomdp.numerics.threads import Once

_MOST_PROGRAMS = 64  # In memory at once.

Program = Callable[[list[Any]], Any]  # From the leaves of a call's arguments to its result.


class _Hold(NamedTuple):
    """Some foreign code that is taken not to change, and the programs that have been traced with it."""

    code: frozenset[int]
    programs: dict[Call, Once]


_holds: dict[object, _Hold] = {}  # The oldest first. They serve every thread.


@contextlib.contextmanager
def unchanging(*values: object) -> Iterator[None]:
    """Within the block, take the foreign code in these values not to change, so that each call is traced only once.

    It is for one piece of work that makes the same call many times.
    """
    leaves, structure = jax.tree.flatten(values)
    token = object()
    _holds[token] = _Hold(digests.foreign_code(([leaf for leaf in leaves if not eqx.is_array(leaf)], structure)), {})
    try:
        yield
    finally:
        del _holds[token]


@functools.lru_cache(_MOST_PROGRAMS)
def _compiled_with(digest: str, work: str, settings: str) -> Once:
    return Once()


def _trace(function: Program, call: Call, arrays: list[Any], options: dict[str, Any]) -> Program:
    trace, result = jax.make_jaxpr(function, return_shape=True)(arrays)
    structure = jax.tree.structure(result)
    if is_traced(trace.consts):  # The code reads a variable that is being differentiated or mapped.
        compiled = jax.jit(jaxpr_as_fun(trace))
    else:
        fresh = compiled = jax.jit(jaxpr_as_fun(trace), compiler_options=options)
        if (digest := digests.of_program(fresh.trace(*arrays))) is not None:
            compiled = _compiled_with(digest, call.work, call.settings).get(lambda: fresh)
    return lambda arrays: jax.tree.unflatten(structure, compiled(*arrays))


def program_for(
    function: Program, call: Call, code: frozenset[int], arrays: list[Any], options: dict[str, Any]
) -> Program:
    """What a call with this foreign `code` computes now. JAX must never have traced `function` itself before."""
    hold = next((hold for hold in list(_holds.values()) if code <= hold.code), None)
    program = Once() if hold is None else hold.programs.setdefault(call, Once())
    return program.get(lambda: _trace(function, call, arrays, options))
