import jax
import numpy as np
import pytest

from jaxpomdp.numerics.small_matrices import cholesky_and_inverse


@pytest.mark.parametrize("rows", [1, 4, 9])
def test_factors_and_their_inverses_are_numpys(rows):
    vectors = np.random.default_rng(rows).normal(size=(3, rows, 2 * rows))
    matrices = vectors @ vectors.mT
    factor, inverse = jax.jit(cholesky_and_inverse)(matrices)
    np.testing.assert_allclose(factor, np.linalg.cholesky(matrices), atol=1e-12)
    np.testing.assert_allclose(inverse, np.linalg.inv(np.linalg.cholesky(matrices)), atol=1e-12)


def test_a_matrix_that_is_not_positive_definite_has_no_factor():
    assert np.isnan(jax.jit(cholesky_and_inverse)(np.array([[[1.0, 2], [2, 1]]]))[0]).any()
