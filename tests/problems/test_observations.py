import jax
import jax.numpy as jnp
import numpy as np

from jaxpomdp.problems.observations import Observation


def test_a_likelihood_that_ignores_the_action_is_computed_once_for_a_batch_of_actions():
    table = np.random.default_rng(0).dirichlet(np.ones(3), (1, 5))
    observation = Observation(jnp.asarray(table), actions=4)
    # With out_axes=None, vmap refuses a result that it computed for each action.
    shared = jax.vmap(lambda action: observation.likelihood(action, jnp.int32(2)), out_axes=None)(jnp.arange(4))
    np.testing.assert_allclose(shared, table[0, :, 2], rtol=1e-6)
