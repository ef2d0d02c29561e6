import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm

import jaxpomdp as jp
from jaxpomdp.assessment.samplers import estimate, importance
from jaxpomdp.assessment.samplers.proposal import Proposal
from tests.helpers import simulated_stock, surveyed_model


def draws_from(log_density, seed, parameters=2):
    def draw(key):
        first = Proposal.independent(jnp.zeros(parameters), jnp.full(parameters, 3.0), 7)
        effort = importance.Effort(points=4096, kept_rounds=24, most_rounds=48)
        weighted = importance.sample(lambda points: (log_density(points), None), first, key, 8000, effort)
        return importance.resampled(weighted, key, 8000)

    return np.asarray(jax.jit(draw)(jax.random.key(seed)))


@pytest.mark.parametrize("seed", range(2))
def test_separate_modes_get_their_shares(seed):
    def two_modes(points):
        return jnp.logaddexp(
            np.log(0.8) + norm.logpdf(points, -3, 0.5).sum(0), np.log(0.2) + norm.logpdf(points, 3, 0.3).sum(0)
        )

    x, _ = draws_from(two_modes, seed)
    assert (x > 0).mean() == pytest.approx(0.2, abs=0.03)
    assert x[x > 0].std() == pytest.approx(0.3, rel=0.1)


def test_a_curved_density_with_a_cliff_is_sampled_exactly():
    def half_banana(points):
        x, y = points
        return jnp.where(x > 0, norm.logpdf(x) + norm.logpdf(y, x**2, 0.3), jnp.nan)

    x, y = draws_from(half_banana, 0)
    assert x.mean() == pytest.approx(np.sqrt(2 / np.pi), abs=0.04)
    assert (y - x**2).std() == pytest.approx(0.3, rel=0.07)


def test_many_parameters_are_sampled_exactly_though_they_are_skewed_and_correlated():
    """Each is the logarithm of a gamma variable, shifted by x and by a third of the one before."""

    def chained(points):
        own = points[2:] - points[:1] - points[1:-1] / 3
        return norm.logpdf(points[:2]).sum(0) + (12 * own - jnp.exp(own)).sum(0)

    points = draws_from(chained, 0, parameters=22)
    own = np.exp(points[2:] - points[0] - points[1:-1] / 3)
    assert points[0].std() == pytest.approx(1, abs=0.06)
    assert [own.mean(), own.var(), np.mean((own - 12) ** 3)] == pytest.approx([12, 12, 24], rel=0.15)
    assert own.mean() == pytest.approx(12, abs=0.08)


def test_a_density_that_is_nowhere_finite_is_refused():
    with pytest.raises(jp.InputError, match="no finite likelihood"):
        jp.fit(simulated_stock(), lambda a: lambda s: jnp.nan * a * s, priors={"a": dist.LogNormal(0.0, 1.0)})


@pytest.mark.slow
def test_stocks_of_different_lengths_can_be_sampled_in_one_mapped_call():
    models, proposals = zip(*(surveyed_model(simulated_stock(years, years)) for years in (25, 40)), strict=True)

    def draw(model, proposal):
        return estimate.draw_points(model, proposal, 0, 1000.0, 1000)[0]

    stacked = (jax.tree.map(lambda *leaves: np.stack(leaves), *each) for each in (models, proposals))
    for together, *own in zip(jax.jit(jax.vmap(draw))(*stacked), models, proposals, strict=True):
        np.testing.assert_allclose(together, draw(*own), rtol=1e-6)
