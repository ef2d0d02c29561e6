import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpomdp.numerics.arrays import (
    argmax,
    argmax_of_product,
    dot,
    draw,
    draw_and_recycle,
    draw_from_rows,
    interpolation_weights,
)


@pytest.mark.parametrize("points", [1, 2, 9])
def test_interpolation_weights_match_numpys_interpolation(points):
    rng = np.random.default_rng(0)
    grid = np.sort(rng.uniform(0, 1, points))
    values = np.concatenate([rng.uniform(-0.5, 1.5, 30), grid])  # Inside, beyond both ends, and on every point.
    expected = np.stack([np.interp(values, grid, at_one_point) for at_one_point in np.eye(points)], axis=1)
    np.testing.assert_allclose(interpolation_weights(jnp.asarray(grid), jnp.asarray(values)), expected, atol=1e-12)


@pytest.mark.parametrize("outcomes", [1, 8, 9])  # Bisection needs one more step just past a power of two.
def test_every_way_to_draw_inverts_the_cumulative_distribution(outcomes):
    rng = np.random.default_rng(0)
    weights = rng.random((6, outcomes)) * (rng.random((6, outcomes)) < 0.6)  # With zeros, and not normalised.
    weights[np.arange(6), rng.integers(outcomes, size=6)] = 1
    row = rng.integers(6, size=200)
    uniform = np.concatenate([np.zeros(20), np.full(20, 1 - 1e-12), rng.random(160)])
    cumulative = weights[row].cumsum(1)
    expected = [np.searchsorted(sums, u * sums[-1], side="right") for sums, u in zip(cumulative, uniform, strict=True)]
    assert (weights[row, expected] > 0).all()

    uniform = jnp.asarray(uniform)
    np.testing.assert_array_equal(draw(jnp.asarray(cumulative), uniform), expected)
    np.testing.assert_array_equal(draw_from_rows(jnp.asarray(weights), jnp.asarray(row), uniform), expected)
    np.testing.assert_array_equal(draw_and_recycle(jnp.asarray(weights[row]), uniform)[0], expected)


def test_a_recycled_uniform_gives_an_independent_draw():
    first, second = np.array([0.2, 0.0, 0.5, 0.3]), np.array([0.6, 0.1, 0.3])
    draws = 1000
    uniform = (jnp.arange(draws) + 0.5) / draws  # Evenly spaced, so that the frequencies are exact.
    first_outcome, uniform = draw_and_recycle(jnp.tile(first, (draws, 1)), uniform)
    second_outcome, _ = draw_and_recycle(jnp.tile(second, (draws, 1)), uniform)
    counts = np.zeros((first.size, second.size))
    np.add.at(counts, (np.asarray(first_outcome), np.asarray(second_outcome)), 1)
    np.testing.assert_allclose(counts / draws, np.outer(first, second), atol=1e-12)


def test_argmax_matches_numpys_on_scores_that_are_compiled_with_it():
    def net_scores(terms, rewards, discount):
        return terms.sum(2) - ((rewards.max() - rewards / 7) / discount)[None]

    rng = np.random.default_rng(0)
    compiled = jax.jit(lambda *inputs: argmax(net_scores(*inputs)))
    for _ in range(20):
        inputs = rng.normal(size=(192, 3, 5)).astype(np.float32), rng.normal(size=3), 0.9
        np.testing.assert_array_equal(compiled(*inputs), net_scores(*inputs).argmax(1))


@pytest.mark.parametrize("inner", [1, 2, 30])
def test_both_argmaxes_take_the_lowest_index_of_a_tie(inner):
    rng = np.random.default_rng(inner)
    left, right = rng.normal(size=(200, inner)), rng.normal(size=(inner, 8))
    whole_left, whole_right = left.round(), right.round()  # Their products are exact, so they tie often.
    for highest in (argmax, argmax_of_product):
        compiled = jax.jit(lambda left, right, highest=highest: highest(dot(left, right)))
        np.testing.assert_array_equal(compiled(left, right), (left @ right).argmax(1))
        np.testing.assert_array_equal(compiled(whole_left, whole_right), (whole_left @ whole_right).argmax(1))
