import jax.numpy as jnp
import numpy as np
import pytest

from jaxpomdp.numerics.convergent import adjoint
from jaxpomdp.numerics.linear import fixed_point

STATES = 60
DISCOUNT = 0.95
rng = np.random.default_rng(0)
CHAINS = {
    "mixing": rng.dirichlet(np.full(STATES, 0.1), STATES),
    "cycle": np.roll(np.eye(STATES), 1, axis=1),  # Needs several restarts.
}
REWARDS = rng.normal(size=(STATES, 2))


def discounted_step(chain):
    return lambda values: DISCOUNT * jnp.asarray(chain) @ values


def exact_values(chain, rewards):
    return np.linalg.solve(np.eye(STATES) - DISCOUNT * chain, rewards)


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize("tolerance", [1e-2, 1e-11])
def test_fixed_point_returns_its_true_residual_which_bounds_its_error(name, tolerance):
    chain = CHAINS[name]
    values, residual = fixed_point(
        discounted_step(chain), jnp.asarray(REWARDS), jnp.zeros(REWARDS.shape), jnp.asarray(tolerance)
    )
    np.testing.assert_allclose(residual, REWARDS + DISCOUNT * chain @ np.asarray(values) - values, atol=1e-13)
    assert np.abs(residual).max() <= tolerance
    assert np.abs(values - exact_values(chain, REWARDS)).max() <= np.abs(residual).max() / (1 - DISCOUNT) + 1e-12


def test_fixed_point_keeps_a_guess_that_is_good_enough():
    chain = CHAINS["mixing"]
    guess = jnp.asarray(exact_values(chain, REWARDS) + 1e-6)
    values, _ = fixed_point(discounted_step(chain), jnp.asarray(REWARDS), guess, jnp.asarray(1e-4))
    np.testing.assert_array_equal(values, guess)


@pytest.mark.parametrize("name", CHAINS)
def test_the_adjoint_of_a_start_value_is_the_occupancy(name):
    chain = CHAINS[name]
    start = np.random.default_rng(1).dirichlet(np.ones(STATES))
    occupancy = adjoint(lambda values: jnp.asarray(start) @ values, discounted_step(chain), jnp.zeros(STATES))
    np.testing.assert_allclose(occupancy, exact_values(chain.T, start), atol=1e-7)
