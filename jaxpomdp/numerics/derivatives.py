"""Derivatives where JAX's own would be a silent zero."""

import functools
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxpomdp.errors import InputError
from jaxpomdp.numerics.arrays import is_traced

_STEP_WIDTH = 0.1  # Of the logistic curve that stands in for a threshold, in the logarithm of the ratio to it.
_TINY = 1e-12


class NoGradientError(InputError):
    """The message names a way to get one."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _guarded(tree: Any, message: str) -> Any:
    return tree


@_guarded.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> NoReturn:
    raise NoGradientError(message)


def without_gradient(tree: Any, message: str) -> Any:
    """The same tree, about to be rounded or drawn from. Differentiating it raises an error with this message."""
    floats, others = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(_guarded(floats, message), others) if is_traced(floats) else tree


def is_below(values: Any, threshold: Any) -> Any:
    """1 where a positive quantity is below a threshold, and otherwise 0; with the derivative of a smooth step.

    The mean of that derivative over many runs estimates that of the probability, as a kernel estimates a density.
    """
    exact = (values < threshold).astype(values.dtype)
    if not is_traced((values, threshold)):
        return exact
    ratio = jnp.maximum(values, _TINY * threshold) / jnp.where(threshold > 0, threshold, 1)
    smooth = jax.nn.sigmoid(-jnp.log(jnp.where(threshold > 0, ratio, 1)) / _STEP_WIDTH) * (threshold > 0)
    return exact + (smooth - jax.lax.stop_gradient(smooth))
