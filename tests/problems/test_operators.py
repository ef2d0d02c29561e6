import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

from jaxpomdp.problems.hidden import block_diagonal
from jaxpomdp.problems.operators import Dense
from jaxpomdp.problems.two_stage import Interpolated, PostDecision

rng = np.random.default_rng(0)
KERNEL = rng.dirichlet(np.ones(7), 7)
FEW, MANY = rng.dirichlet(np.ones(7), (3, 7)), rng.dirichlet(np.ones(7), (20, 7))
POST_DECISION = np.array([[KERNEL[max(s - 2 * a, 0)] for s in range(7)] for a in range(4)])
KERNELS, POSITIONS = rng.dirichlet(np.ones(4), (2, 4)), rng.choice([0, 0.3, 1, 2.5, 3], (2, 3, 4))
SHARES = np.maximum(1 - np.abs(POSITIONS[..., None] - np.arange(4)), 0)
BLOCKS = np.einsum("mase,met->mast", SHARES, KERNELS)
HIDDEN = np.array([block_diag(*BLOCKS[:, action]) for action in range(3)])


@pytest.mark.parametrize(
    ("operator", "tensor"),
    [
        (PostDecision(jnp.asarray(KERNEL), 4, 2), POST_DECISION),
        (Dense(jnp.asarray(FEW)), FEW),
        (Dense(jnp.asarray(MANY)), MANY),
        pytest.param(
            block_diagonal(Interpolated(jnp.asarray(KERNELS), jnp.asarray(POSITIONS)), 2),
            HIDDEN,
            marks=pytest.mark.slow,
        ),
        (block_diagonal(Dense(jnp.asarray(BLOCKS)), 2), HIDDEN),
    ],
)
def test_products_match_the_full_tensor(operator, tensor):
    actions, states, _ = tensor.shape
    beliefs, action = rng.dirichlet(np.ones(states), 9), jnp.asarray(rng.integers(actions, size=9), jnp.int32)
    weights = rng.dirichlet(np.ones(actions), states)
    np.testing.assert_allclose(operator, tensor)
    for key in (1, (1, 2), (slice(None), 3, 4), (..., 2), (np.array([0, 1]), np.array([2, 3]), np.array([4, 5]))):
        np.testing.assert_allclose(operator[key], tensor[key])
    np.testing.assert_allclose(operator.expect(jnp.asarray(beliefs[0])), (tensor @ beliefs[0]).T)
    np.testing.assert_allclose(
        operator.predict(jnp.asarray(beliefs), action), np.einsum("ns,nst->nt", beliefs, tensor[action])
    )
    np.testing.assert_allclose(
        operator.expect_each(jnp.asarray(beliefs), action), np.einsum("nt,nst->ns", beliefs, tensor[action])
    )
    np.testing.assert_allclose(operator.chain(weights), np.einsum("sa,ast->st", weights, tensor))
    drawn = operator.sample(jnp.full(1000, 1), jnp.full(1000, 5), (jnp.arange(1000.0) + 0.5) / 1000)
    np.testing.assert_allclose(np.bincount(drawn, minlength=states) / 1000, tensor[1, 5], atol=1.1e-3)


def test_a_shift_longer_than_the_grid_is_refused():
    with pytest.raises(ValueError, match="stride of 9 reach beyond the 7 states"):
        PostDecision(jnp.asarray(KERNEL), 2, 9)
