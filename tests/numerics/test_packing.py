import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from jaxpomdp.numerics.packing import pack


def mixtures(packing, columns):
    used = np.broadcast_to(columns, (len(packing.column), *columns.shape[1:]))
    return np.einsum("tp,tpr->tr", packing.weight, np.take_along_axis(used, packing.column[..., None], 1))


@given(seed=st.integers(0, 10**6), shared=st.booleans())
def test_enough_pivots_reach_the_optimum_of_an_independent_solver(seed, shared):
    rng = np.random.default_rng(seed)
    targets, gains = rng.dirichlet(np.full(5, 2), 4), rng.normal(0.5, 1, (4, 30))
    columns = rng.dirichlet(np.ones(5), (1 if shared else 4, 30))
    packing = pack(targets, columns, gains, pivots=60)
    for index, target in enumerate(targets):
        best = linprog(-gains[index], A_ub=columns[index % len(columns)].T, b_ub=target)
        assert packing.weight[index] @ gains[index, packing.column[index]] == pytest.approx(-best.fun, rel=1e-3)


@given(seed=st.integers(0, 10**6), pivots=st.integers(0, 40))
def test_the_mixture_never_exceeds_the_target(seed, pivots):
    """The entries span dozens of orders of magnitude, and some are zero."""
    rng = np.random.default_rng(seed)
    targets = rng.dirichlet(np.full(8, 0.1), 50) * (rng.random((50, 8)) > 0.1)
    columns = rng.dirichlet(np.full(8, 0.1), (1, 40)) * (rng.random((1, 40, 8)) > 0.5)
    packing = pack(targets, columns, rng.random((50, 40)), pivots)
    assert (packing.weight >= 0).all()
    assert (mixtures(packing, columns) <= targets).all()
    assert packing.weight.any() == (pivots > 0)
