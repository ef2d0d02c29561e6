"""The fit that a closed loop repeats at every decision: the plain Beverton-Holt model, with one round of few points.

It is for one replicate, and can be traced, mapped over replicates and differentiated. Its random numbers are always the
same, so its result is a function of the data and of the proposal alone.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float
from scipy.special import ndtri

from jaxpomdp.assessment.models.model import Model, Points
from jaxpomdp.assessment.models.record import Record
from jaxpomdp.assessment.models.state_space import StateSpace, filtered_density
from jaxpomdp.assessment.samplers import importance
from jaxpomdp.assessment.samplers.proposal import Proposal
from jaxpomdp.ecology.growth import BevertonHolt
from jaxpomdp.numerics.loops import in_blocks

NAMES = ("K", "depletion", "r", "sigma_g", "tau_0")  # In a model's order.
_WORTHLESS_ERROR = 2.0  # On the log scale. An index with so much is often fifty times out.

# These decide how precise the fit is, and not what it estimates.
_EFFORT = importance.Effort(points=768, kept_rounds=1, most_rounds=10)
_BLOCK = 256
_ENOUGH_DRAWS = 170  # Effective ones. With fewer, the proposal is adapted and the draws are made again.
_LEAST_DRAWS = 30  # A fit that ends with fewer has not converged.
_STOCK_NOISE = ndtri(np.arange(1, _EFFORT.points + 1) * np.e % 1)  # Evenly spread, and unrelated to the points.

ByDraw = Float[Array, " draw"]
ByYear = Float[Array, " year"]


class LogNormals(NamedTuple):
    """Priors, by the mean and standard deviation of each logarithm, in the order of `NAMES`."""

    mean: Float[Array, " parameter"]
    sd: Float[Array, " parameter"]


class Draws(NamedTuple):
    """Weighted draws of the posterior."""

    r: ByDraw
    capacity: ByDraw
    biomass: ByDraw  # At the start of the year after the last.
    log_weight: ByDraw
    converged: Bool[Array, ""]
    is_refuted: Bool[Array, ""]  # Whether the model can explain the index only as noise.


def _log_density(
    catch: ByYear, index: ByYear, priors: LogNormals, absolute: bool, points: Points, reversible: bool = False
) -> tuple[ByDraw, ByDraw]:
    """With a draw of the last log biomass at each point."""
    record = Record.of_one_index(catch, index, absolute, reversible)
    state_space = StateSpace(BevertonHolt, "harvest-first", "lognormal", record)
    by_name = {name: dist.LogNormal(mean, sd) for name, mean, sd in zip(NAMES, *priors, strict=True)}
    model = Model(state_space, by_name, {})
    log_density, last = in_blocks(functools.partial(filtered_density, model), points, _BLOCK)
    log_biomass = last.mean + jnp.sqrt(last.variance) * _STOCK_NOISE.astype(points.dtype)
    is_possible = jnp.isfinite(jnp.exp(log_biomass))
    return jnp.where(is_possible, log_density, -jnp.inf), jnp.where(is_possible, log_biomass, 0)


def _sample(catch: ByYear, index: ByYear, priors: LogNormals, proposal: Proposal, absolute: bool) -> importance.Sample:
    density = functools.partial(_log_density, catch, index, priors, absolute)
    return importance.sample(density, proposal, jax.random.key(0), _ENOUGH_DRAWS, _EFFORT)


def _as_result(sample: importance.Sample) -> tuple[Draws, Proposal]:
    drawn = dict(zip(NAMES, jnp.exp(sample.points[0]), strict=True))
    converged = sample.effective_size >= _LEAST_DRAWS
    log_weight, biomass = sample.log_weight[0], jnp.exp(sample.extras[0])
    is_refuted = (jax.nn.softmax(log_weight) * drawn["tau_0"]).sum() > _WORTHLESS_ERROR
    return Draws(drawn["r"], drawn["K"], biomass, log_weight, converged, is_refuted), sample.proposal


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def fit(catch: ByYear, index: ByYear, priors: LogNormals, proposal: Proposal, absolute: bool) -> tuple[Draws, Proposal]:
    """Sample the posterior, and give a proposal for a later fit. One from similar data seldom needs adapting."""
    return _as_result(_sample(catch, index, priors, proposal, absolute))


@fit.defjvp
def _derivative(absolute: bool, given: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """The posterior does not depend on the proposal, so the last round's points are held fixed."""
    catch, index, priors, proposal = given
    sample = _sample(catch, index, priors, proposal, absolute)
    # A point that has no weight may have no derivative either, so the best stands in for it.
    points, log_weight = sample.points[0], sample.log_weight[0]
    points = jnp.where(jax.nn.softmax(log_weight)[None] > 0, points, points[:, log_weight.argmax(), None])

    def result(catch: ByYear, index: ByYear, priors: LogNormals) -> tuple[Draws, Proposal]:
        again = _log_density(catch, index, priors, absolute, points, reversible=True)
        of_weight, of_biomass = (values - jax.lax.stop_gradient(values) for values in again)  # Zero, with a slope.
        moved = sample._replace(log_weight=sample.log_weight + of_weight[None], extras=sample.extras + of_biomass[None])
        return _as_result(moved)

    return jax.jvp(result, given[:3], tangents[:3])
