import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.stats import multivariate_normal

import jaxpomdp as jp
from jaxpomdp.assessment.models.gaussian_process import GPLikelihood, squared_exponential
from jaxpomdp.assessment.series import Series
from tests.helpers import simulated_stock

POINT = {"amplitude": 0.2, "length": 0.4, "sigma_g": 0.06}


def gappy():
    table = simulated_stock().drop(index=[10, 11])
    table.loc[20, "catch"] = np.nan
    table.loc[30, "biomass"] = np.nan
    return table


def textbook(table, points, amplitude, length, sigma_g):
    """An ordinary GP, conditioned on an exact observation of zero at zero."""
    rows = table.set_index("year")[["biomass", "catch"]] / table["biomass"].max()
    pairs = rows.join(rows["biomass"].rename("next").rename(lambda year: year - 1)).dropna().round(10)
    x, y = np.r_[0, pairs["biomass"] - pairs["catch"]], np.r_[0, pairs["next"]]

    def kernel(u, v):
        return amplitude**2 * np.exp(-(np.subtract.outer(u, v) ** 2) / (2 * length**2))

    joint = kernel(x, x) + np.diag(np.r_[0, np.full(y.size - 1, sigma_g**2)])
    evidence = multivariate_normal(cov=joint).logpdf(y) - multivariate_normal(cov=joint[0, 0]).logpdf(0)
    weights = np.linalg.solve(joint, kernel(x, points)).T
    return evidence, weights @ y, np.sqrt(amplitude**2 - (weights * kernel(points, x)).sum(1) + sigma_g**2)


def likelihood_of(table):
    series = Series.from_records(*(table[name].to_numpy() for name in ("year", "biomass", "catch")))
    return GPLikelihood.of(series.normalised(), squared_exponential, None, "harvest-first")


def test_likelihood_slopes_and_predictions_match_the_textbook():
    table, points = gappy(), np.linspace(0, 1.5, 20)
    model, (evidence, mean, sd) = likelihood_of(table), textbook(table, points, **POINT)
    assert model.comparisons == 39 - 3 - 1 - 2
    value, slopes = jax.jit(jax.value_and_grad(lambda point: model.log_likelihood(point)))(POINT)
    assert value == pytest.approx(evidence, abs=1e-8)
    np.testing.assert_allclose(model.predict(POINT, jnp.asarray(points)), (mean, sd), atol=1e-8, rtol=0)
    for name, at in POINT.items():
        up, down = (textbook(table, points, **POINT | {name: at + step})[0] for step in (1e-6, -1e-6))
        assert slopes[name] == pytest.approx((up - down) / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_the_posterior_matches_quadrature_and_ignores_units():
    table = gappy()
    fit, model = jp.fit(table, "gp"), likelihood_of(table)
    length, noise = (axis.ravel() for axis in np.meshgrid(np.geomspace(0.1, 3, 40), np.geomspace(0.03, 0.3, 40)))
    logs = jax.vmap(lambda ell, sd: model.log_likelihood({"amplitude": 0.125, "length": ell, "sigma_g": sd}))(
        length, noise
    )
    weights = jax.nn.softmax(logs - np.log(length / 0.5) ** 2 / 0.5 - np.log(noise / 0.05) ** 2 / 2)
    assert fit.converged
    for name, grid in (("length", length), ("sigma_g", noise)):
        assert fit.draws[name].mean() / table["biomass"].max() == pytest.approx(float(weights @ grid), rel=0.03)
    larger = jp.fit(table.assign(biomass=table["biomass"] * 10, catch=table["catch"] * 10), "gp")
    small, large = (jp.harvest_mdp(f, np.linspace(0, top, 30)) for f, top in ((fit, 1500), (larger, 15000)))
    np.testing.assert_allclose(small.transition[0], large.transition[0], atol=1e-9)


@pytest.mark.slow
def test_the_mean_and_every_prior_can_be_replaced():
    table, far = simulated_stock(), np.array([0.0, 1e4])
    curve = jp.BevertonHolt(0.6, 1000.0)
    priors = {"amplitude": dist.LogNormal(-2.0, 0.1), "length": 0.3}
    own = jp.fit(table, jp.GaussianProcess(mean=curve), priors=priors, method="map")
    assert set(own.draws) == {"amplitude", "sigma_g"}
    # Far from the data, only the mean function is left.
    assert own.outcomes(far)[0][0, 1] == pytest.approx(curve(1e4))
    with pytest.warns(UserWarning, match="process error only"):
        assert abs(jp.fit(table, "gp", sigma_m=0.1).outcomes(far)[0][:, 1]).max() < 1e-3
