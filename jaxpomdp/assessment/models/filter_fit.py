"""A fit to catches and one index that is quick enough to repeat at every decision of a closed loop.

The stock grows by Beverton-Holt's curve after each catch C. With x its log biomass and I the index,

    x′ = log f(eˣ − C) + η,    η ~ N(−σg²/2, σg²)            log I = log q + x + ε,    ε ~ N(0, σm²)

An extended Kalman filter integrates out x, and log q as a second state with a diffuse prior. Adaptive importance
sampling draws the *parameters*: r, K, σg, σm and the first year's depletion. That last is drawn because its
prior is too wide for the filter to linearise across.

Everything here is for one replicate, in units of its largest catch, with draws along the last axis. Unlike
`index_fit.py`, this is approximate, and can be traced.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import stats

from jaxpomdp.assessment.models.state_space import UNKNOWN_CATCH_SD
from jaxpomdp.numerics.arrays import dot

_DIFFUSE_VARIANCE = 100.0  # Of log q. Far more would cost float32 the precision of the other variances.
_LEAST_ESCAPEMENT = 0.05  # Of the stock, whatever the catch. The filter needs some to take the logarithm of.

# These decide how precise the fit is, and not what it estimates.
_DRAWS = 768
_TAIL_DEGREES = 6  # Of the proposal's Student distribution.
_ENOUGH_DRAWS = 100  # Effective ones. With fewer, the proposal is adapted and the draws are made again.
_MOST_ROUNDS = 8
_LEAST_DRAWS = 30  # A fit that ends with fewer effective draws has not converged.
_TEMPERATURES = 0.7 ** np.arange(20)

ByDraw = Float[Array, " draw"]


class Priors(NamedTuple):
    """Normal priors on the logarithms of r, K, σg, σm and the depletion."""

    mean: Float[Array, " 5"]
    sd: Float[Array, " 5"]


class Data(NamedTuple):
    """NaN is unknown. The stock's history begins with its first known catch."""

    catch: Float[Array, " year"]
    log_index: Float[Array, " year"]
    catchability_variance: Float[Array, ""]  # Zero for a survey of absolute biomass.

    @classmethod
    def of(cls, catch: Float[Array, " year"], index: Float[Array, " year"], unit: Array, absolute: bool) -> "Data":
        """A relative index is centred on a stock of ten times the unit, well within the prior of its catchability."""
        observed = index > 0
        log_index = jnp.log(jnp.where(observed, index, 1))
        centre = jnp.log(unit) if absolute else log_index.sum() / jnp.maximum(observed.sum(), 1) - np.log(10.0).item()
        known = ~jnp.isnan(catch)
        return cls(
            jnp.where(known, jnp.where(known, catch, 0) / unit, jnp.nan),
            jnp.where(observed, log_index - centre, jnp.nan),
            jnp.asarray(0 if absolute else _DIFFUSE_VARIANCE, catch.dtype),
        )


class _Filter(NamedTuple):
    """The Gaussian belief about log biomass x and log catchability, and the likelihood of the indices so far."""

    x: ByDraw
    log_q: ByDraw
    x_variance: ByDraw
    covariance: ByDraw
    q_variance: ByDraw
    log_likelihood: ByDraw


def _filter(data: Data, log_parameters: Float[Array, "parameter draw"]) -> _Filter:
    """The belief at the start of the year after the last."""
    r, capacity, sigma_g, sigma_m, depletion = jnp.exp(log_parameters)
    crowding = r / capacity

    def observe(belief: _Filter, log_index: Float[Array, ""]) -> _Filter:
        with_x, with_q = belief.x_variance + belief.covariance, belief.covariance + belief.q_variance
        variance = with_x + with_q + sigma_m**2
        is_observed = ~jnp.isnan(log_index)
        innovation = jnp.nan_to_num(log_index) - belief.x - belief.log_q
        precision = is_observed / variance
        return _Filter(
            x=belief.x + with_x * precision * innovation,
            log_q=belief.log_q + with_q * precision * innovation,
            x_variance=belief.x_variance - with_x**2 * precision,
            covariance=belief.covariance - with_x * with_q * precision,
            q_variance=belief.q_variance - with_q**2 * precision,
            log_likelihood=belief.log_likelihood - (precision * innovation**2 + is_observed * jnp.log(variance)) / 2,
        )

    def grow(belief: _Filter, catch: Float[Array, ""]) -> _Filter:
        # With the escapement s = B − C, f = (1 + r)·s/(1 + r·s/K), and d log f/dx = (B/s)/(1 + r·s/K).
        stock = jnp.exp(belief.x)
        escapement = jnp.maximum(stock - jnp.nan_to_num(catch), _LEAST_ESCAPEMENT * stock)
        thinning = 1 / (1 + crowding * escapement)
        is_known = ~jnp.isnan(catch)
        slope = jnp.where(is_known, stock / escapement * thinning, 1)
        return belief._replace(
            x=jnp.where(is_known, jnp.log((1 + r) * escapement * thinning) - sigma_g**2 / 2, belief.x),
            x_variance=slope**2 * belief.x_variance + sigma_g**2 + ~is_known * UNKNOWN_CATCH_SD**2,
            covariance=slope * belief.covariance,
        )

    def one_year(belief: _Filter, year: tuple[Array, Array, Bool[Array, ""]]) -> tuple[_Filter, None]:
        catch, log_index, has_begun = year
        return jax.lax.cond(has_begun, lambda: grow(observe(belief, log_index), catch), lambda: belief), None

    zero = jnp.zeros_like(r)
    first = _Filter(jnp.log(capacity * depletion), zero, sigma_g**2, zero, zero + data.catchability_variance, zero)
    has_begun = (~jnp.isnan(data.catch)).cumsum() > 0
    return jax.lax.scan(one_year, first, (data.catch, data.log_index, has_begun))[0]


@functools.cache
def _standard_draws(
    parameters: int,
) -> tuple[Float[np.ndarray, "parameter draw"], Float[np.ndarray, " draw"], Float[np.ndarray, " draw"]]:
    """Draws of a Student distribution with their log densities, and normal ones for the stock.

    They are quasi-random and always the same, so a quota is a function of the data alone.
    """
    uniform = stats.qmc.Halton(parameters + 2, seed=0).random(_DRAWS).T
    student = stats.norm.ppf(uniform[2:]) / np.sqrt(stats.chi2.ppf(uniform[1], _TAIL_DEGREES) / _TAIL_DEGREES)
    log_density = stats.multivariate_t(np.zeros(parameters), df=_TAIL_DEGREES).logpdf(student.T)
    return student, log_density, stats.norm.ppf(uniform[0])


class Proposal(NamedTuple):
    """The centre and the Cholesky factor of a Student distribution over the log parameters."""

    centre: Float[Array, " parameter"]
    factor: Float[Array, "parameter parameter"]

    @classmethod
    def of_priors(cls, priors: Priors) -> "Proposal":
        """Where a first fit begins."""
        return cls(priors.mean, jnp.diag(priors.sd))


class Sample(NamedTuple):
    """Weighted draws of the posterior."""

    log_parameters: Float[Array, "parameter draw"]
    biomass: ByDraw  # At the start of the year after the last.
    log_weight: ByDraw

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether it has enough effective draws for a percentile."""
        return _effective_draws(self.log_weight) >= _LEAST_DRAWS


def _effective_draws(log_weight: Float[Array, "*batch draw"]) -> Float[Array, "*batch"]:
    return 1 / (jax.nn.softmax(log_weight) ** 2).sum(-1)


def _sample(data: Data, priors: Priors, proposal: Proposal) -> Sample:
    count = len(proposal.centre)
    student, log_density, stock_noise = (jnp.asarray(values, data.catch.dtype) for values in _standard_draws(count))
    log_parameters = proposal.centre[:, None] + dot(proposal.factor, student)
    log_prior = -(((log_parameters - priors.mean[:, None]) / priors.sd[:, None]) ** 2).sum(0) / 2
    belief = _filter(data, log_parameters)
    biomass = jnp.exp(belief.x + jnp.sqrt(belief.x_variance) * stock_noise)
    log_weight = belief.log_likelihood + log_prior - log_density
    is_possible = jnp.isfinite(log_weight + biomass)
    return Sample(log_parameters, jnp.where(is_possible, biomass, 0), jnp.where(is_possible, log_weight, -1e30))


def _adapted(sample: Sample) -> Proposal:
    """The draws' weighted mean and covariance. If too few carry the weight, it is flattened until enough do."""
    tempered = _TEMPERATURES.astype(sample.log_weight.dtype)[:, None] * sample.log_weight[None, :]
    is_enough = (_effective_draws(tempered) >= _LEAST_DRAWS).at[-1].set(True)
    weight = jax.nn.softmax(tempered[is_enough.argmax()])
    centre = dot(sample.log_parameters, weight)
    deviation = sample.log_parameters - centre[:, None]
    return Proposal(centre, jnp.linalg.cholesky(dot(deviation * weight[None, :], deviation.T)))


class _Round(NamedTuple):
    used: Proposal
    sample: Sample
    next: Proposal
    number: Array


@jax.custom_jvp
def fit(data: Data, priors: Priors, proposal: Proposal) -> tuple[Sample, Proposal]:
    """Sample the posterior, and give a proposal for a later fit. One from similar data seldom needs adapting."""
    last = _adapt(data, priors, proposal)
    return last.sample, last.next


@fit.defjvp
def _fit_derivative(given: tuple[Data, Priors, Proposal], tangents: tuple[Data, Priors, Proposal]) -> tuple[Any, Any]:
    """The posterior does not depend on the proposal, so the last round's is held fixed."""
    last = _adapt(*given)
    sample, tangent = jax.jvp(lambda data, priors: _sample(data, priors, last.used), given[:2], tangents[:2])
    return (sample, last.next), (tangent, jax.tree.map(jnp.zeros_like, last.next))


def _adapt(data: Data, priors: Priors, proposal: Proposal) -> _Round:
    def another(last: _Round) -> _Round:
        sample = _sample(data, priors, last.next)
        return _Round(last.next, sample, _adapted(sample), last.number + 1)

    def falls_short(last: _Round) -> Array:
        is_enough = (last.number > 0) & (_effective_draws(last.sample.log_weight) >= _ENOUGH_DRAWS)
        return ~is_enough & (last.number < _MOST_ROUNDS)

    none = jnp.zeros(_DRAWS, data.catch.dtype)
    no_sample = Sample(jnp.stack([none] * len(proposal.centre)), none, none)
    return jax.lax.while_loop(falls_short, another, _Round(proposal, no_sample, proposal, jnp.int32(0)))
