"""Checking, calling and solving a user's `build` function, which makes a problem from named parameters."""

from collections.abc import Callable, Iterable, Mapping
from inspect import Parameter, signature
from typing import Any

import numpy as np

from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.numerics.checks import TRACING_ERRORS
from jaxpomdp.problems.models import MDP, POMDP, Problem
from jaxpomdp.solvers.api import solve, solve_average
from jaxpomdp.solvers.constrained.api import solve_constrained

Build = Callable[..., Problem]


def check_names(build: Callable[..., Any], names: Iterable[Any]) -> None:
    """Refuse parameters that `build` does not take, and the lack of any that it needs."""
    if not callable(build):
        raise InputError(f"build is a {type(build).__name__}; it must be a function from parameters to a problem")
    given = list(names)
    declared = signature(build).parameters.values()
    if not given:
        raise InputError("no parameters were given; pass a dict such as {'sigma_m': ...}")
    keyword_kinds = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
    defaults = {parameter.name: parameter.default for parameter in declared if parameter.kind in keyword_kinds}
    takes_any_name = any(parameter.kind == Parameter.VAR_KEYWORD for parameter in declared)
    if not takes_any_name:
        for name in given:
            check_choice("parameter", name, defaults)
    missing = [name for name, default in defaults.items() if default is Parameter.empty and name not in given]
    if missing:
        raise InputError(f"build needs a value for {', '.join(missing)}; add it, or give it a default")


def call_build(build: Callable[..., Any], parameters: Mapping[str, Any]) -> Any:
    """Call `build`, explaining the usual mistakes."""
    try:
        return build(**parameters)
    except TRACING_ERRORS as error:
        raise InputError(
            f"build is traced by JAX, so it cannot use {', '.join(parameters)} in an `if`, a size or a NumPy call; "
            "use jax.numpy, and note that a noise of zero needs no special case"
        ) from error


def build_problem(build: Build, parameters: Mapping[str, Any]) -> Problem:
    """Likewise, where it must make a problem."""
    return as_problem(call_build(build, parameters))


def as_problem(problem: object) -> Problem:
    """Refuse anything else that `build` made."""
    if not isinstance(problem, MDP | POMDP):
        raise InputError(f"build returned {type(problem).__name__}; it must return an MDP or a POMDP")
    return problem


def solve_as_asked(problem: Any, average: bool = False, **options: Any) -> Any:
    """Solve for the discounted value, for that within a limit on a cost, or for the long-run average."""
    if "cost" in options or "limit" in options:
        if average or "cost" not in options or np.ndim(options.get("limit", [])) != 0:
            raise InputError("a constraint needs cost= and a single limit=, and cannot be on the long-run average")
        return solve_constrained(problem, **options)
    return solve_average(problem, **options) if average else solve(problem, **options)


def describe(parameters: Mapping[Any, Any]) -> str:
    """Write parameters as name=value."""
    return ", ".join(f"{name}={float(value):g}" for name, value in parameters.items())
