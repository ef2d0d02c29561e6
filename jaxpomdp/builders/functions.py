"""A user's functions of named scalars, evaluated at every combination of their values."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.problems.grids import Grids

# The arguments that vary together along one axis of a result, such as every variable over the states. Each array has
# that axis first. An axis with no arguments has length one.
Axis = Mapping[str, Array | np.ndarray]
ActionValues = Shaped[Array | np.ndarray, "action ..."]


def argument_names(what: str, function: object, available: Iterable[str]) -> list[str]:
    """The available names that a function takes: all of them, if it has `**keywords`.

    Any other parameter must have a default. `what` names the function in an error.
    """
    if not callable(function):
        raise InputError(f"{what} is {function!r}; it must be a function")
    names = list(available)
    parameters = inspect.signature(function).parameters
    takes_any_name = False
    for parameter in parameters.values():
        if parameter.kind == parameter.VAR_KEYWORD:
            takes_any_name = True
        elif parameter.default is parameter.empty:
            check_choice(f"argument of {what}:", parameter.name, names)
    return [name for name in names if takes_any_name or name in parameters]


def _numeric_shape(value: object) -> tuple[int, ...] | None:
    """The shape of a number or an array; None for anything else."""
    return np.shape(value) if isinstance(value, Array | np.ndarray | np.number | int | float) else None


def _as_numbers(what: str, result: Any, outputs: list[str] | None, grids: Grids) -> Float[Array, "*output"]:
    """Check what one call of a function returned, and convert it: to a scalar or, given `outputs`, to a vector."""
    if outputs is not None and isinstance(result, Mapping) and set(result) == set(outputs):
        result = [result[name] for name in outputs]
    items = list(result) if outputs is not None and isinstance(result, tuple | list) else [result]
    shapes = [_numeric_shape(item) for item in items]

    if outputs is None:
        wanted = "one number"
        valid = shapes == [()]
    else:
        wanted = f"one number for each of {', '.join(outputs)}"
        as_scalars = shapes == [()] * len(outputs)
        as_vector = shapes == [(len(outputs),)]
        valid = as_scalars or as_vector
    if not valid:
        if None not in shapes:
            returned = f"shape {', '.join(map(str, shapes))}"
        elif isinstance(result, Mapping):
            returned = f"the keys {list(result)}"
        else:
            returned = type(result).__name__
        # One trace serves every state and action, so the first is as much at fault as any.
        where = "the first state" if isinstance(grids.states, jax.core.Tracer) else grids.describe(0, 0)
        raise InputError(f"{what} returned {returned} at {where}; it must return {wanted}")

    vector = jnp.concatenate([jnp.asarray(item, working_dtype()).ravel() for item in items])
    return vector[0] if outputs is None else vector


def tabulate(
    what: str, function: Callable[..., Any], axes: list[Axis], grids: Grids, outputs: list[str] | None = None
) -> Float[Array, "..."]:
    """Call a function at every combination of one position along each axis.

    Args:
        what: The function's name, for an error.
        function: Takes any of the axes' arguments, by name.
        axes: The arguments that vary along each axis of the result.
        grids: For describing a state in an error.
        outputs: The names of the numbers that the function returns, in a dict or in this order. By default it returns
            just one.

    Returns:
        An array with an axis for each of `axes` and, given `outputs`, a last one for them.
    """
    taken = argument_names(what, function, [name for axis in axes for name in axis])

    def call_once(*positions: Axis) -> Array:
        arguments = {name: value for position in positions for name, value in position.items() if name in taken}
        return _as_numbers(what, function(**arguments), outputs, grids)

    # The last `vmap` to be applied makes the first axis of the result.
    call_all: Callable[..., Array] = call_once
    for index, axis in reversed(list(enumerate(axes))):
        length = len(next(iter(axis.values()))) if axis else 1
        in_axes = [0 if other == index else None for other in range(len(axes))]
        call_all = jax.vmap(call_all, in_axes, axis_size=length)
    try:
        return jax.jit(call_all)(*map(dict, axes))
    except checks.TRACING_ERRORS as error:
        raise InputError(
            f"{what} is traced by JAX, so it cannot use its arguments in an `if`, as a list's index or in a NumPy "
            "call; use jnp.where, JAX arrays and jax.numpy"
        ) from error


def action_values(grids: Grids) -> ActionValues:
    """What a function is given as `action`: a named action's index, and otherwise its number."""
    return grids.actions if grids.names.actions is None else np.arange(grids.actions.size, dtype=np.int32)


def tabulate_allowed(
    allowed: Callable[..., Any], variables: Axis, actions: ActionValues, grids: Grids
) -> Bool[Array, "state action"]:
    """The mask that a function of the variables and the action gives."""
    return tabulate("allowed", allowed, [variables, {"action": actions}], grids) != 0
