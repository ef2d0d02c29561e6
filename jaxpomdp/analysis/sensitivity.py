"""`sensitivity`: how a problem's value responds to its parameters.

The problem is solved once, outside any trace. It is then built again under `grad`, and the solution's value is
differentiated with the policy held fixed, as `solvers.gradients` describes.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.analysis.build_functions import Build, build_problem, check_names, solve_as_asked
from jaxpomdp.errors import InputError
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.compiling import filter_jit
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers.post_decision import solver as post_decision
from jaxpomdp.solvers.solutions import Solution

if TYPE_CHECKING:
    import pandas as pd


@filter_jit()
def _value_and_gradient(
    build: Build, parameters: dict[str, Array], solution: Solution
) -> tuple[Float[Array, ""], dict[str, Array]]:
    return jax.value_and_grad(lambda point: solution._value_in(build_problem(build, point)))(parameters)


def derivatives_table(build: Build, parameters: Mapping[str, Any], solution: Solution) -> "pd.DataFrame":
    """The table of `sensitivity`, for a solution of `build(**parameters)` that is already at hand."""
    import pandas as pd

    point = {name: checks.numbers(name, value) for name, value in parameters.items()}
    value, gradient = jax.device_get(_value_and_gradient(build, point, solution))
    at = np.array([float(point[name]) for name in point])
    derivative = np.array([float(gradient[name]) for name in point])
    elasticity = derivative * at / value if value != 0 else np.nan
    columns = {"at": at, "value": float(value), "derivative": derivative, "elasticity": elasticity}
    return pd.DataFrame({"parameter": list(point), **columns, "converged": bool(solution.converged)})


def sensitivity(build: Build, parameters: Mapping[str, Any], **options: Any) -> "pd.DataFrame":
    """The derivative and elasticity of a problem's value with respect to each parameter, from one solve.

    The value is a POMDP's `lower`, or an MDP's mean over its states. An elasticity is the
    percentage change in value for a 1% change in the parameter; it is NaN where the value is zero.

    Args:
        build: Makes an MDP or POMDP from keyword arguments, with JAX operations.
        parameters: One number for each parameter.
        **options: For `solve`. With `average=True`, for `solve_average`, and the value is the gain.
            With `cost` and `limit`, for `solve_constrained`.

    Returns:
        A table with columns parameter, at, value, derivative, elasticity and converged.

    Raises:
        InputError: If the parameters are not single numbers that `build` takes, or `build` cannot be traced.

    Examples:
        A yearly reward has the value reward/(1 − discount).

        >>> import jaxpomdp as jp
        >>> def build(reward, discount):
        ...     return jp.MDP([[[1.0]]], [[reward]], discount)
        >>> table = jp.sensitivity(build, {"reward": 2.0, "discount": 0.9})
        >>> table["derivative"].round(3).tolist(), table["elasticity"].round(3).tolist()
        ([10.0, 200.0], [1.0, 9.0])
    """
    check_names(build, parameters)
    for name, value in parameters.items():
        if checks.finite(name, value).shape != ():
            raise InputError(f"{name} is {value!r}; it must be one number (jp.sweep takes several)")
    problem = build_problem(build, parameters)
    if isinstance(problem, POMDP) and not post_decision.applies(problem) and "cost" not in options:
        options = {"method": "general"} | options  # Structure that is found in values may not survive a change in them.
    return derivatives_table(build, parameters, solve_as_asked(problem, **options))
