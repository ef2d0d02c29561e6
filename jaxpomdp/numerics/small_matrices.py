"""Cholesky factors and triangular solves for a batch of small matrices, with the batch along the last axis.

These stand in for `jnp.linalg`, which must not be given a batch of matrices in a program that several threads run at
once. On a CPU, jaxlib's LAPACK kernels split a batch among XLA's threads, and block one of those same threads until the
parts are done. With as many programs running as XLA has threads, all of them wait, and none is left to do the work.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Vectors = Float[Array, "row batch"]
Factor = Float[Array, "column row batch"]  # A lower triangular L, by columns.


def downdated_cholesky(
    diagonal: Vectors, vectors: Float[Array, "term row batch"], weights: Float[Array, "term batch"], terms: Array
) -> Factor:
    """The L with L·Lᵀ = diag(`diagonal`) − Σ w·b·bᵀ over the first `terms` vectors b and weights w, or else NaN.

    The sums are loops, which a CPU runs several times as fast as reductions over a first axis.
    """
    rows = jnp.arange(len(diagonal))[:, None]

    def add_column(j: Array, factor: Factor) -> Factor:
        column = jnp.where(rows == j, diagonal, 0)
        column = jax.lax.fori_loop(
            0, terms, lambda t, rest: rest - vectors[t] * (weights[t] * vectors[t, j])[None], column
        )
        column = jax.lax.fori_loop(0, j, lambda k, rest: rest - factor[k] * factor[k, j][None], column)
        return factor.at[j].set(jnp.where(rows >= j, column, 0) * jax.lax.rsqrt(column[j])[None])

    return jax.lax.fori_loop(0, len(diagonal), add_column, jnp.zeros((len(diagonal), *diagonal.shape), diagonal.dtype))


def solve_lower(factor: Factor, target: Vectors) -> Vectors:
    """L⁻¹·target."""

    def substitute(rest: Vectors, j: Array) -> tuple[Vectors, Array]:
        entry = rest[j] / factor[j, j]
        return rest - factor[j] * entry[None], entry

    return jax.lax.scan(substitute, target, jnp.arange(len(target)))[1]


def solve_upper(factor: Factor, target: Vectors) -> Vectors:
    """L⁻ᵀ·target."""

    def substitute(later: Vectors, j: Array) -> tuple[Vectors, None]:
        return later.at[j].set((target[j] - (factor[j] * later).sum(0)) / factor[j, j]), None

    return jax.lax.scan(substitute, jnp.zeros_like(target), jnp.arange(len(target)), reverse=True)[0]
