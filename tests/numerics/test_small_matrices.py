import jax
import numpy as np
import pytest

from jaxpomdp.numerics.small_matrices import downdated_cholesky, solve_lower, solve_upper


@pytest.mark.parametrize(("rows", "terms"), [(1, 3), (4, 0), (9, 5)])
def test_factors_and_solves_are_numpys(rows, terms):
    rng = np.random.default_rng(rows)
    diagonal, target = rng.uniform(20, 30, (2, rows, 3))
    vectors, weights = rng.normal(size=(6, rows, 3)), rng.uniform(0, 0.5, (6, 3))
    factor = jax.jit(downdated_cholesky)(diagonal, vectors, weights, terms)
    lower, upper = (jax.jit(solve)(factor, target) for solve in (solve_lower, solve_upper))
    for member in range(3):
        used = vectors[:terms, :, member]
        expected = np.linalg.cholesky(np.diag(diagonal[:, member]) - (used.T * weights[:terms, member]) @ used)
        np.testing.assert_allclose(factor[..., member].T, expected, atol=1e-12)
        np.testing.assert_allclose(expected @ lower[:, member], target[:, member])
        np.testing.assert_allclose(expected.T @ upper[:, member], target[:, member])


def test_a_matrix_that_is_not_positive_definite_has_no_factor():
    assert np.isnan(jax.jit(downdated_cholesky)(np.ones((2, 1)), np.ones((1, 2, 1)), np.full((1, 1), 2.0), 1)).any()
