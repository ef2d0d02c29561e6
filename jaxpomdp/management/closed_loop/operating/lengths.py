"""The mean length of the catch, as the ICES rfb rule reads it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.management.closed_loop.operating.cohorts import AtAge, Schedules
from jaxpomdp.management.closed_loop.operating.protocol import ByReplicate
from jaxpomdp.numerics.compiling import jit

_SAMPLED_YEARS = 201  # For the median age at first capture. It is odd, so that the median is an age.


class LengthIndicator(NamedTuple):
    """The mean length of the catch from the length at first capture Lc up, over the length that F = M would give."""

    length: Float[Array, "age 1"]
    first_capture: Float[Array, ""]
    reference: Float[Array, ""]  # 0.75·Lc + 0.25·L∞.

    def __call__(self, caught: AtAge) -> ByReplicate:
        """From the catch in numbers. With no catch, there is no length."""
        measured = jnp.where(self.length >= self.first_capture, caught, 0)
        count = measured.sum(0)
        mean_length = (self.length * measured).sum(0) / jnp.where(count > 0, count, 1)
        return jnp.where(count > 0, mean_length / self.reference, jnp.nan)


@jit(work="brief")
def length_indicator(
    schedules: Schedules, length: Float[Array, "age 1"], linf: Array, f_msy: Array, recruitment_sd: Array
) -> LengthIndicator:
    """Lc is the length of the first age with half of the peak catch in numbers, in a median year at Fmsy.

    Strong cohorts raise the peak, so that age is often above the one at equilibrium.
    """
    at_equilibrium = schedules.caught(schedules.per_recruit(f_msy[None]), f_msy[None])
    cohort_noise = np.random.default_rng(0).standard_normal((len(length), _SAMPLED_YEARS)).astype(length.dtype)
    caught = at_equilibrium * jnp.exp(recruitment_sd * cohort_noise)
    first_capture = jnp.median(length[(caught >= caught.max(0, keepdims=True) / 2).argmax(0), 0])
    return LengthIndicator(length, first_capture, 0.75 * first_capture + 0.25 * linf)
