"""Validation of the arrays that problems are made from, and of the memory that they need.

Arrays with values are checked on the host, and an error names the entry at fault. Inside `jit`, `vmap` or `grad`
nothing can be raised about a value, so a bad row or parameter becomes NaN, and `solve` reports the status "invalid".
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.errors import InputError
from jaxpomdp.numerics import memory
from jaxpomdp.numerics.arrays import is_traced, working_dtype

# A row of probabilities whose sum is this close to 1 is normalised, and any other is refused. It admits rows that
# were computed in float32.
ROW_TOLERANCE = 1e-4
_REAL_KINDS = "biuf"  # NumPy's codes for booleans, signed and unsigned integers, and floats.
_ALWAYS_FITS = 1e8  # Bytes. For less, the limit is not looked up.
# What JAX raises when a function needs the actual value of a traced argument.
TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def entry_name(name: str, index: tuple[object, ...]) -> str:
    """An entry of an array, written as the user would index it."""
    return f"{name}[{', '.join(str(position) for position in index)}]" if index else name


def _first_index(mask: Bool[np.ndarray, "..."]) -> tuple[int, ...]:
    return tuple(np.argwhere(mask)[0])


def numbers(name: str, value: object) -> Any:
    """Convert to the working precision: a NumPy array, or a JAX array if the value is traced."""
    if is_traced(value):
        return jnp.asarray(value).astype(working_dtype())
    try:
        array = np.asarray(value)
        if array.dtype.kind not in _REAL_KINDS:
            raise TypeError(array.dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or a rectangular array of real numbers") from error
    check_memory(f"{name} of shape {array.shape}", array.size, copies=2)
    return array.astype(working_dtype(), copy=False)


def finite(name: str, value: object, remedy: str = "every entry must be a finite number") -> Float[Array, "..."]:
    """Convert to a JAX array, refusing NaN and infinity. A traced value is passed unchecked."""
    array = numbers(name, value)
    if not is_traced(array) and not np.isfinite(array).all():
        index = _first_index(~np.isfinite(array))
        raise InputError(f"{entry_name(name, index)} is {array[index]}; {remedy}")
    return jnp.asarray(array)


def distributions(name: str, value: object, over: str) -> Float[Array, "*batch outcome"]:
    """Check that the last axis holds probabilities, and normalise them. `over` names that axis in an error."""
    array = numbers(name, value)
    total = array.sum(-1, keepdims=True)
    if is_traced(array):
        valid = (jnp.abs(total - 1) <= ROW_TOLERANCE) & (array.min(-1, keepdims=True) >= 0)
        return array / jnp.where(valid, total, jnp.nan)
    if not (array >= 0).all():  # Unlike a test for negatives, this catches NaN.
        index = _first_index(~(array >= 0))
        raise InputError(f"{entry_name(name, index)} is {array[index]:g}; a probability must be between 0 and 1")
    departure = np.abs(total - 1)
    if departure.max() > ROW_TOLERANCE:
        worst = np.unravel_index(departure.argmax(), departure.shape)
        row = entry_name(name, (*worst[:-1], ":"))
        raise InputError(f"{row} sums to {total[worst]:.6g}; each row over {over} must sum to 1")
    return jnp.asarray(array / total)


def non_negative(name: str, value: object, *, zero: bool = True) -> Float[Array, "..."]:
    """Refuse a parameter that is negative or not finite. With `zero=False`, refuse zero too."""
    array = numbers(name, value)
    large_enough = array >= 0 if zero else array > 0
    valid = large_enough & (array < np.inf)
    if is_traced(array):
        return jnp.where(valid, array, jnp.nan)
    if not valid.all():
        index = _first_index(~valid)
        bound = "zero or more" if zero else "above zero"
        raise InputError(f"{entry_name(name, index)} is {array[index]:g}; it must be a finite number, {bound}")
    return jnp.asarray(array)


def between(name: str, value: object, least: float, most: float, *, ends: bool = True) -> Float[Array, ""]:
    """Refuse anything but one finite number in a range. With `ends=False`, refuse the range's ends too."""
    number = numbers(name, value)
    if number.shape != ():
        raise InputError(f"{name} has shape {number.shape}; it must be one number (jp.sweep takes several)")
    inside = (number >= least) & (number <= most) if ends else (number > least) & (number < most)
    valid = inside & (abs(number) < np.inf)
    if is_traced(number):
        return jnp.where(valid, number, jnp.nan)
    if not valid:
        words = ("at least", "at most") if ends else ("above", "below")
        limits = [f"{word} {end:g}" for word, end in zip(words, (least, most), strict=True) if np.isfinite(end)]
        raise InputError(f"{name} is {number:g}; it must be a finite number {' and '.join(limits)}".strip())
    return number  # It stays on the host until a program takes it, which is quicker for one number.


def index(name: str, value: Any, size: int) -> Int[Array, ""]:
    """Refuse an index that JAX would silently clamp or round."""
    array = jnp.asarray(value)
    is_integer = array.shape == () and jnp.issubdtype(array.dtype, jnp.integer)
    if not is_integer or (not is_traced(value) and not 0 <= int(value) < size):
        raise InputError(f"{name} is {value!r}; it must be an index from 0 to {size - 1}")
    return array.astype(jnp.int32)


def discount_factor(value: object) -> Float[Array, ""]:
    """Refuse a discount that is not one number from 0 to 1. The range of a traced one is left to the solver."""
    array = numbers("discount", value)
    if array.shape != ():
        raise InputError(f"discount has shape {array.shape}; it must be one number (jp.sweep takes several)")
    if not is_traced(array) and not 0 <= array <= 1:
        raise InputError(f"discount is {array:g}; it must be between 0 and 1 (0.95 for a rate of about 5%)")
    return jnp.asarray(array)


def check_shape(name: str, shape: tuple[int, ...], expected: tuple[int, ...], axes: str) -> None:
    """Refuse an array whose shape does not fit the rest of the problem. `axes` names the expected axes."""
    shape = tuple(shape)
    if shape != expected:
        transposed = len(expected) > 1 and shape == expected[::-1]
        hint = "; transpose it" if transposed else ""
        raise InputError(f"{name} has shape {shape}; its axes must be [{axes}], so {expected}{hint}")


def check_memory(what: str, elements: float, copies: float = 1, remedy: str = "use a coarser grid") -> None:
    """Refuse work that holds `copies` arrays of this many numbers, if they cannot fit, before any is allocated."""
    needed = float(elements) * copies * working_dtype().itemsize
    if needed > _ALWAYS_FITS and needed > (limit := memory.limit()):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and there is {limit / 1e9:,.1f} GB; {remedy}"
        )
