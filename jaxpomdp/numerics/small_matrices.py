"""Cholesky factors and triangular solves for small matrices.

These stand in for `jnp.linalg`, which must not be given a batch of matrices in a program that several threads run at
once. On a CPU, jaxlib's LAPACK kernels split a batch among XLA's threads, and block one of those same threads until the
parts are done. With as many programs running as XLA has threads, all of them wait, and none is left to do the work.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Matrices = Float[Array, "*batch row row"]


def cholesky_and_inverse(matrix: Matrices) -> tuple[Matrices, Matrices]:
    """The lower triangular L with L·Lᵀ = `matrix`, and L⁻¹. They hold NaN unless the matrix is positive definite.

    Eliminating below each pivot of [matrix, I], and dividing its row by the pivot's root, leaves [Lᵀ, L⁻¹].
    """
    size = matrix.shape[-1]
    rows = jnp.arange(size)[:, None]

    def eliminate(pivot: Array, both: Array) -> Array:
        scale = jax.lax.rsqrt(both[..., pivot, pivot])[..., None, None]
        row, column = both[..., pivot, None, :] * scale, both[..., :, pivot, None] * scale
        is_below, is_pivot = (jnp.broadcast_to(test, both.shape) for test in (rows > pivot, rows == pivot))
        return jnp.where(is_below, both - column * row, jnp.where(is_pivot, row, both))

    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), matrix.shape)
    both = jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, identity], -1))
    return jnp.tril(both[..., :size].mT), both[..., size:]
