"""Compiling a stock's solver while its fit is still running. A wrong guess costs only time."""

import numpy as np
from jaxtyping import Array

from jaxpomdp.advice.assessment import actions_at
from jaxpomdp.advice.grid import Grid, choose_grid
from jaxpomdp.ecology.noise import LogNormal, Noise
from jaxpomdp.ecology.reference_points import ESCAPEMENTS, ReferencePoints
from jaxpomdp.ecology.transitions import Dynamics
from jaxpomdp.inference.posterior import MIXTURE_DRAWS
from jaxpomdp.inference.priors import DEFAULT_PRIORS, LogNormalPrior
from jaxpomdp.inference.series import Series
from jaxpomdp.numerics import checks
from jaxpomdp.solvers.api import solve


def _beverton_holt(r: np.ndarray, capacity: np.ndarray, escapement: np.ndarray) -> np.ndarray:
    return (1 + r[:, None]) * escapement / (1 + (r / capacity)[:, None] * escapement)


def _prior_draws(name: str, z_scores: np.ndarray) -> np.ndarray:
    prior = DEFAULT_PRIORS["beverton-holt"][name]
    assert isinstance(prior, LogNormalPrior)
    return prior.median * np.exp(prior.log_sd * z_scores)


def likely_grid(series: Series, sigma_m: float) -> Grid | None:
    """The grid for a rough Beverton-Holt fit, which weighs draws from the priors by least squares."""
    series = series.normalised()
    biomass, catch, next_biomass = series.survey_pairs()
    if (usable := next_biomass > 0).sum() < 2:
        return None
    z_scores = np.random.default_rng(0).normal(size=(2, 4000))
    r = _prior_draws("r", z_scores[0])
    capacity = _prior_draws("K", z_scores[1])
    errors = np.log(_beverton_holt(r, capacity, (biomass - catch)[usable]) / next_biomass[usable])
    variance = np.maximum((errors**2).mean(1), sigma_m**2 / 2 + 1e-4)
    log_likelihood = -usable.sum() / 2 * (np.log(variance) + (errors**2).mean(1) / variance)
    best = np.argsort(-log_likelihood)[:200]
    weights = np.exp(log_likelihood[best] - log_likelihood.max())
    mean_curve = np.average(_beverton_holt(r[best], capacity[best], ESCAPEMENTS), 0, weights)
    sigma_g = np.sqrt(max(float(np.average(variance[best], 0, weights)) - sigma_m**2 / 2, 0.03**2))
    return choose_grid(ReferencePoints.of_curve(ESCAPEMENTS, mean_curve, 1), series, sigma_g, sigma_m)


class _StandIn(Dynamics):
    """Arbitrary growth whose arrays have a posterior's shapes, and so compile the same programs."""

    def outcomes(self, escapement: Array) -> tuple[Array, Noise]:
        grown = np.tile(np.sqrt(escapement), (MIXTURE_DRAWS, 1))
        return checks.finite("grown", grown), LogNormal(np.full((MIXTURE_DRAWS, 1), 0.2))


def warm_up(series: Series, sigma_m: float) -> None:
    """Take one round on a problem of the size that the stock is likely to need."""
    if grid := likely_grid(series, sigma_m):
        problem = grid.problem(_StandIn(), sigma_m=0.1)
        actions_at(solve(problem, max_iterations=1), np.asarray(problem.start)[None])
