"""Counting what a program would cost an accelerator, by running it with counters threaded through its loops.

- A *decision* is a conditional, or one test of a loop whose length depends on data. A GPU asks the host about each.
- A *step* is one pass through a loop of fixed length, whether or not the loop is unrolled.
- *Arithmetic* is two operations for each term of a matrix product. Any other operation counts one for each element of
  its largest array, unless it only relabels or repeats an array.

The counts are of the traced program, so do not depend on the machine. A sort or a factorisation is one operation here,
though a compiler may make a loop of it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

_FREE = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "convert_element_type", "iota", "stop_gradient"}
_READS_A_PART = {"gather", "slice", "dynamic_slice"}
_DECISION, _STEP, _PRODUCT, _OTHER = np.eye(4, dtype=np.float32)


class Counts(NamedTuple):
    decisions: float = 0
    steps: float = 0
    in_products: float = 0
    other_arithmetic: float = 0

    @property
    def product_share(self) -> float:
        return self.in_products / (self.in_products + self.other_arithmetic)

    def plus(self, other: Sequence[float]) -> "Counts":
        return Counts(*(own + float(more) for own, more in zip(self, other, strict=True)))


def _arithmetic(equation: JaxprEqn) -> Any:
    name = equation.primitive.name
    inputs, outputs = ([math.prod(v.aval.shape) for v in side] for side in (equation.invars, equation.outvars))  # type: ignore[attr-defined]
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return _PRODUCT * 2 * outputs[0] * math.prod(equation.invars[0].aval.shape[axis] for axis in summed)  # type: ignore[attr-defined]
    if name == "dynamic_update_slice":
        return _OTHER * inputs[1]
    if name.startswith("scatter"):
        return _OTHER * inputs[2]
    return _OTHER * (name not in _FREE) * max(outputs if name in _READS_A_PART else inputs + outputs, default=0)


def _while(equation: JaxprEqn, arguments: list[Any]) -> tuple[list[Any], Any]:
    for_test, for_body = equation.params["cond_nconsts"], equation.params["body_nconsts"]
    test_constants, body_constants = arguments[:for_test], arguments[for_test : for_test + for_body]

    def go_on(loop: tuple[list[Any], Any]) -> Any:
        return _run(equation.params["cond_jaxpr"], test_constants + loop[0])[0][0]

    def advance(loop: tuple[list[Any], Any]) -> tuple[list[Any], Any]:
        state, counts = loop
        following, more = _run(equation.params["body_jaxpr"], body_constants + state)
        if (members := go_on(loop)).ndim:  # Under `vmap`, each member has its own test, and stops when that fails.
            following = [
                jnp.where(members.reshape(members.shape + (1,) * (new.ndim - members.ndim)), new, old)
                for new, old in zip(following, state, strict=True)
            ]
        return following, counts + more + _DECISION

    return jax.lax.while_loop(lambda loop: go_on(loop).any(), advance, (arguments[for_test + for_body :], _DECISION))


def _scan(equation: JaxprEqn, arguments: list[Any]) -> tuple[list[Any], Any]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    if "ft_in" in equation.params:  # JAX 0.12 describes the arguments by a tree of three parts.
        first_carried, carried, _ = map(len, equation.params["ft_in"].unpack())
    else:
        first_carried, carried = equation.params["num_consts"], equation.params["num_carry"]

    def advance(loop: tuple[list[Any], Any], slices: list[Any]) -> tuple[tuple[list[Any], Any], list[Any]]:
        results, more = _run(body, arguments[:first_carried] + loop[0] + slices)
        return (results[:carried], loop[1] + more + _STEP), results[carried:]

    first = arguments[first_carried : first_carried + carried], 0 * _STEP
    inputs = arguments[first_carried + carried :]
    (state, counts), stacked = jax.lax.scan(advance, first, inputs, length, equation.params["reverse"])
    return state + stacked, counts


def _equation(equation: JaxprEqn, arguments: list[Any]) -> tuple[list[Any], Any]:
    name, parameters = equation.primitive.name, equation.params
    if name == "while":
        return _while(equation, arguments)
    if name == "scan":
        return _scan(equation, arguments)
    if name == "cond":
        branches = [lambda given, branch=branch: _run(branch, given) for branch in parameters["branches"]]
        results, counts = jax.lax.switch(arguments[0], branches, arguments[1:])
        return results, counts + _DECISION
    if name == "custom_linear_solve":
        lengths = parameters["const_lengths"]
        constants = arguments[lengths.matvec + lengths.vecmat :][: lengths.solve]
        return _run(parameters["jaxprs"].solve, constants + arguments[sum(lengths) :])
    if name != "reduce" and (called := parameters.get("jaxpr") or parameters.get("call_jaxpr")):
        return _run(called, arguments)
    results = equation.primitive.bind(*arguments, **parameters)
    return (results if equation.primitive.multiple_results else [results]), _arithmetic(equation)


def _run(program: ClosedJaxpr | Jaxpr, arguments: Sequence[Any]) -> tuple[list[Any], Any]:
    """A traced program's results, and its counts."""
    jaxpr, constants = (program.jaxpr, program.consts) if isinstance(program, ClosedJaxpr) else (program, [])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [variable.val if isinstance(variable, Literal) else values[variable] for variable in variables]

    fixed, traced = 0 * _STEP, 0 * _STEP
    for equation in jaxpr.eqns:
        results, counts = _equation(equation, read(equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
        if isinstance(counts, np.ndarray):  # Those that are known now are added now, which keeps the program small.
            fixed = fixed + counts
        else:
            traced = traced + counts
    return read(jaxpr.outvars), fixed + traced


def with_counts(function: Callable[..., Any]) -> Callable[..., tuple[Any, Any]]:
    """A compiled function that returns the same results, and the fields of their `Counts` as an array."""

    def counted(*arguments: Any) -> tuple[Any, Any]:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results, counts = _run(program, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results), counts

    return jax.jit(counted)


def count(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Counts]:
    """One call's results and counts."""
    results, counts = with_counts(function)(*arguments)
    return results, Counts().plus(counts)
