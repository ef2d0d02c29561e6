"""The random numbers and the fishing histories that the built-in operating models share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import toeplitz
from jaxtyping import Array, Float, Key

from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.management.closed_loop.operating.protocol import ByYear
from jaxpomdp.numerics import checks, schedule
from jaxpomdp.numerics.arrays import dot, working_dtype

Keys = Key[Array, " replicate"]
History = str | Float[Array, " year"]

# The fishing histories of Fischer, De Oliveira and Kell (2020).
_HISTORIES = ("one-way", "random")
_HISTORY_YEARS = 100
_RISING_YEARS = 25
COLLAPSE = 1e-3  # Of the unfished stock, as in that study.
MOST_LOG_SD = 3  # A larger standard deviation of a logarithm is surely a percentage.


def split(keys: Keys, count: int) -> list[Keys]:
    """Independent streams, each with a key for every replicate."""
    return list(jax.vmap(lambda key: jax.random.split(key, count), out_axes=1)(keys))


def normals(keys: Keys, years: int) -> ByYear:
    """Standard normal numbers. They are drawn in float32, so that a seed gives the same runs in either precision."""
    return jax.vmap(lambda key: jax.random.normal(key, (years,), jnp.float32), out_axes=1)(keys).astype(working_dtype())


def uniforms(keys: Keys, years: int) -> ByYear:
    """Likewise, uniform on [0, 1)."""
    drawn = jax.vmap(lambda key: jax.random.uniform(key, (years,), jnp.float32), out_axes=1)(keys)
    return drawn.astype(working_dtype())


def autocorrelated(keys: Keys, years: int, autocorrelation: Float[Array, ""]) -> ByYear:
    """Standard normal numbers that follow e′ = ρ·e + √(1 − ρ²)·z."""

    def next_year(last: Array, fresh: Array) -> tuple[Array, Array]:
        return autocorrelation * last + jnp.sqrt(1 - autocorrelation**2) * fresh, last

    fresh = normals(keys, years + 1)
    if schedule.current().block_size(years, years) < years:
        return jax.lax.scan(next_year, fresh[0], fresh[1:])[1]
    # In one product: year t has ρᵗ⁻ˢ of what year s added.
    added = jnp.concatenate([fresh[:1], jnp.sqrt(1 - autocorrelation**2) * fresh[1:years]])
    powers = jnp.cumprod(jnp.full(years, autocorrelation, fresh.dtype).at[0].set(1))
    return dot(jnp.tril(toeplitz(powers)), added)


def checked_autocorrelation(value: object) -> Float[Array, ""]:
    """Refuse one outside (−1, 1)."""
    return checks.between("autocorrelation", value, -1, 1, ends=False)


def checked_history(history: object) -> History:
    """The name of a fishing history, or each year's fishing as a multiple of that at the MSY."""
    if isinstance(history, str):
        check_choice("history", history, _HISTORIES)
        return history
    multiples = checks.non_negative("history", history)
    if multiples.ndim != 1 or multiples.size == 0:
        raise InputError(
            f"history has shape {multiples.shape}; it must be 'one-way', 'random', or a list with each past year's "
            "fishing as a multiple of that at the MSY"
        )
    return multiples


def past_fishing(history: History, keys: Keys, f_msy: Array, f_crash: Array) -> ByYear:
    """Each year's fishing before management, as one column if all replicates share it.

    `f_crash` is the least fishing that the stock cannot sustain.
    """
    if not isinstance(history, str):
        return (history * f_msy)[:, None]
    year = np.arange(1, _HISTORY_YEARS + 1, dtype=working_dtype())[:, None]
    if history == "one-way":
        # Half of Fmsy, and then a geometric rise to 0.8·Fcrash.
        risen = np.maximum(year - (_HISTORY_YEARS - _RISING_YEARS), 0) / _RISING_YEARS
        return (0.5 * f_msy) ** (1 - risen) * (0.8 * f_crash) ** risen
    # Straight from zero to a random share of Fcrash half-way, and straight on to another.
    middle, end = uniforms(keys, 2) * f_crash
    half = _HISTORY_YEARS // 2
    return jnp.where(year <= half, middle * (year - 1) / (half - 1), middle + (end - middle) * (year - half) / half)
