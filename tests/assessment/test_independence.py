import numpy as np
import pytest
from scipy.stats import norm

import jaxpomdp as jp
from jaxpomdp.assessment.samplers.independence import Evaluated, first_proposal, learn_proposal, run_chains


def draws_from(log_density, seed, minor=0):
    def density(points, rng):
        return Evaluated(log_density(points, rng), 2 * points)

    rng = np.random.default_rng(seed)
    proposal = learn_proposal(
        density, first_proposal(rng.normal(0, 3, (1000, 2 + minor)), np.arange(2 + minor) >= 2), rng
    )
    chains = run_chains(density, proposal, rng, chains=2, warmup=100, draws=2000, thinning=5)
    np.testing.assert_array_equal(chains.extras, 2 * chains.points)
    return chains.points.reshape(-1, 2 + minor).T


@pytest.mark.parametrize("seed", range(3))
def test_separate_modes_get_their_shares(seed):
    def two_modes(points, _):
        return np.logaddexp(
            np.log(0.8) + norm.logpdf(points, -3, 0.5).sum(1), np.log(0.2) + norm.logpdf(points, 3, 0.3).sum(1)
        )

    x, _ = draws_from(two_modes, seed)
    assert (x > 0).mean() == pytest.approx(0.2, abs=0.03)
    assert x[x > 0].std() == pytest.approx(0.3, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_random_density_with_a_cliff_is_sampled_exactly(seed):
    def noisy_half_banana(points, rng):
        x, y = points.T
        spread = np.minimum(np.abs(x), 1)  # It varies, so that a biased use of the noise would move x.
        noise = spread * rng.standard_normal(x.size) - spread**2 / 2
        return np.where(x > 0, norm.logpdf(x) + norm.logpdf(y, x**2, 0.3) + noise, np.nan)

    x, y = draws_from(noisy_half_banana, seed)
    assert x.mean() == pytest.approx(np.sqrt(2 / np.pi), abs=0.04)
    assert (y - x**2).std() == pytest.approx(0.3, rel=0.07)


def test_many_minor_parameters_are_sampled_exactly_though_they_are_skewed_and_correlated():
    """Each is the logarithm of a gamma variable, shifted by x and by a third of the one before."""

    def chained(points, _):
        own = points[:, 2:] - points[:, :1] - points[:, 1:-1] / 3
        return norm.logpdf(points[:, :2]).sum(1) + (12 * own - np.exp(own)).sum(1)

    points = draws_from(chained, 0, minor=20)
    own = np.exp(points[2:] - points[0] - points[1:-1] / 3)
    assert points[0].std() == pytest.approx(1, abs=0.06)
    assert [own.mean(), own.var(), np.mean((own - 12) ** 3)] == pytest.approx([12, 12, 24], rel=0.15)
    assert own.mean() == pytest.approx(12, abs=0.08)


def test_a_density_that_is_nowhere_finite_is_refused():
    with pytest.raises(jp.InputError, match="no finite likelihood"):
        draws_from(lambda points, _: np.full(len(points), -np.inf), 0)
