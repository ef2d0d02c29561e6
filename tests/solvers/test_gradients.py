import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpomdp as jp
from experiments.models import paradox
from tests.helpers import by_precision, random_arrays, small_harvest


def differences(function, point, step=1e-6):
    return np.array(
        [(function(point + step * e) - function(point - step * e)) / (2 * step) for e in np.eye(len(point))]
    )


@pytest.mark.parametrize("options", [{}, {"method": "value"}, {"horizon": 6}])
def test_mdp_gradients_match_central_differences(options):
    @jax.jit
    def values(p):
        def reward(stock, quota):
            return p[4] * jnp.minimum(stock, quota) - 0.1 * quota**2

        mdp = jp.harvest_mdp(
            jp.BevertonHolt(p[0], p[1]), np.linspace(0, 2, 30), jp.LogNormal(p[2]), discount=p[3], reward=reward
        )
        return jp.solve(mdp, **options).values.ravel()[:30]

    point = np.array([0.7, 1.1, 0.2, 0.93, 1.5])
    with jax.enable_x64(True):
        expected = differences(values, point).T
    np.testing.assert_allclose(jax.jacfwd(values)(point), expected, rtol=1e-4, atol=by_precision(1e-6, 1e-4))
    np.testing.assert_allclose(jax.grad(lambda p: values(p).sum())(point), expected.sum(0), rtol=1e-4)


def test_the_gradient_in_raw_rewards_is_the_occupancy():
    transition, _, reward = random_arrays(0, states=5, actions=3)
    allowed = np.arange(15).reshape(5, 3) % 4 > 0
    policy = np.asarray(jp.solve(jp.MDP(transition, reward, 0.9, allowed)).policy)
    occupancy = np.linalg.inv(np.eye(5) - 0.9 * transition[policy, np.arange(5)])[0]
    slope = jax.grad(lambda r: jp.solve(jp.MDP(transition, r, 0.9, allowed)).values[0])(jnp.asarray(reward))
    np.testing.assert_allclose(slope, np.eye(3)[policy] * occupancy[:, None], atol=by_precision(1e-12, 1e-5))


@pytest.mark.slow
def test_the_published_headline_gradient():
    slopes = jax.grad(lambda p: jp.solve(paradox(*p), tolerance=2e-3).lower)(jnp.array([0.15, 0.1, 0.75]))
    np.testing.assert_allclose(slopes, [-3.71, -2.29, 4.16], rtol=0.01)


@pytest.mark.slow
def test_dense_pomdp_gradients_in_raw_arrays():
    one, other = random_arrays(4), random_arrays(5)

    def lower(p):
        transition, observation, reward = (a + p[i] * (b - a) for i, (a, b) in enumerate(zip(one, other, strict=True)))
        start = jnp.array([p[4], 0.3, 0.7 - p[4]])
        return jp.solve(jp.POMDP(transition, observation, reward, p[3], start), tolerance=1e-9).lower

    point = jnp.array([0.1, 0.1, 0.1, 0.7, 0.4])
    np.testing.assert_allclose(jax.jacfwd(lower)(point), differences(lower, point, 1e-4), rtol=0.01, atol=1e-3)


@pytest.mark.slow
def test_jit_and_vmap_of_gradients_with_zero_noise_in_the_batch():
    def lower(p):
        return jp.solve(small_harvest(*p), tolerance=1e-5, max_iterations=4).lower

    points = jnp.array([[0.8, 0.15, 0.2, 0.9], [0.8, 0.15, 0.0, 0.9], [0.77, 0.0, 0.0, 0.9]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lower)))(points)
    np.testing.assert_allclose(values, [lower(point) for point in points], rtol=1e-4)
    np.testing.assert_allclose(slopes[0], differences(lower, points[0], 3e-3), rtol=0.05)
    assert np.isfinite(slopes).all()
    assert slopes[1, 2] == slopes[2, 1] == slopes[2, 2] == 0


def test_a_second_derivative_of_a_pomdp_is_refused_rather_than_wrong():
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(lambda r: jp.solve(small_harvest(r)).lower)(0.8)
