"""`Status`: the few figures of a fit that a harvest rule reads.

They are means over the fast sampler's weighted points, with the filter's own mean for the stock. That leaves far less
sampling error than a summary of the draws has. A real stock takes many points, so that its quota hardly depends on the
seed. A closed loop takes few, of the same model and priors.
"""

import dataclasses
import functools
import math
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxpomdp.assessment import priors
from jaxpomdp.assessment.models.model import Model, Points
from jaxpomdp.assessment.models.record import Record
from jaxpomdp.assessment.models.state_space import StateSpace, filtered_density, surplus_peak
from jaxpomdp.assessment.models.stock_model import stock_model
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.assessment.samplers import estimate, importance
from jaxpomdp.assessment.samplers.proposal import Proposal
from jaxpomdp.assessment.series import CAPACITY_OVER_CATCH
from jaxpomdp.assessment.settings import DEFAULT_SIGMA_M, FitSettings
from jaxpomdp.ecology.growth import BevertonHolt, bent
from jaxpomdp.numerics import retracing, schedule
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.loops import in_blocks

_PRECISE_POINTS = 20_000  # Effective ones, as for the next two.
_QUICK_POINTS, _FEWEST_POINTS = 40, 5
_QUICK_EFFORT = importance.Effort(points=256, kept_rounds=1, most_rounds=8)
_LOW_DEVIATE = NormalDist().inv_cdf(0.05)
_LEAST_HARVEST_RATE = 1e-5  # At the MSY. A curve with less has no surplus.
_FIRST_SURVEY = priors.LogNormalPrior(0.6, 1.5)  # Of the capacity. It is so vague that the survey itself decides.


class Status(NamedTuple):
    """All but the last are geometric means over the posterior."""

    b_ratio: Any  # B/Bmsy at the start of the quota's year.
    msy: Any
    u_msy: Any
    low: Any  # The 5th percentile of B/Bmsy, if that is lognormal.

    def moved(self, by: float, more_variance: float) -> "Status":
        """After a change in the mean and the variance of log(B/Bmsy)."""
        variance = (math.log(self.low / self.b_ratio) / _LOW_DEVIATE) ** 2 + more_variance
        b_ratio = self.b_ratio * math.exp(by)
        return self._replace(b_ratio=b_ratio, low=b_ratio * math.exp(_LOW_DEVIATE * math.sqrt(max(variance, 0))))


class _Logs(NamedTuple):
    """At each point of the parameters."""

    b_ratio: Any
    msy: Any
    u_msy: Any
    variance: Any  # Of the first.

    def status(self, weight: Any) -> Status:
        """From NumPy's arrays or JAX's. The weights add up to one."""
        xp = weight.__array_namespace__()
        b_ratio, msy, u_msy, variance = ((weight * values).sum() for values in self)
        sd = xp.sqrt(variance + (weight * (self.b_ratio - b_ratio) ** 2).sum())
        return Status(*map(xp.exp, (b_ratio, msy, u_msy, b_ratio + _LOW_DEVIATE * sd)))


def _sampled(
    model: Model, proposal: Proposal, key: PRNGKeyArray, wanted: Any, effort: importance.Effort
) -> tuple[Status, importance.Sample]:
    state_space: Any = model.likelihood

    def of_block(points: Points) -> tuple[Array, _Logs]:
        log_density, last = filtered_density(model, points)
        parameters = model.with_fixed(model.constrained(points))
        size, grown = surplus_peak(bent(state_space.curve, priors.of_curve(parameters)), parameters["K"])
        b_msy = grown if state_space.order == "harvest-first" else size
        logs = _Logs(last.mean - jnp.log(b_msy), jnp.log(grown - size), jnp.log((grown - size) / b_msy), last.variance)
        counts = jnp.isfinite(sum(logs)) & (grown - size > _LEAST_HARVEST_RATE * size)
        return jnp.where(counts, log_density, -jnp.inf), jax.tree.map(lambda one: jnp.where(counts, one, 0), logs)

    density = functools.partial(in_blocks, of_block, on_cpu=estimate.block_size(len(model.priors)))
    sample = importance.sample(density, proposal, key, wanted, effort)
    return sample.extras.status(jax.nn.softmax(sample.log_weight, axis=None)), sample


@jit(work="scalars")
def _precise(model: Model, proposal: Proposal, seed: ArrayLike) -> Status:
    return _sampled(model, proposal, jax.random.fold_in(jax.random.key(seed), 2), _PRECISE_POINTS, estimate.EFFORT)[0]


@schedule.on_host()
def status_of(posterior: Posterior) -> Status:
    """Only a fit to indices is wide enough to need more points than its draws, and only the fast sampler has them."""
    series, settings = posterior.series, posterior.settings
    if series.indices and posterior.proposal is not None:
        with retracing.unchanging(settings):
            found = _precise(stock_model(series, settings).model, posterior.proposal, np.int32(settings.seed))
        return Status(*map(float, found))
    biomass, (msy, b_msy, _) = posterior.present.biomass, posterior.history.reference
    counts = (biomass > 0) & (msy > 0)
    b_ratio, msy, b_msy = (biomass / b_msy)[counts], msy[counts], b_msy[counts]
    logs = _Logs(np.log(b_ratio), np.log(msy), np.log(msy / b_msy), 0.0)
    return Status(*map(float, logs.status(np.full(msy.size, 1 / msy.size))))


def _default_priors(absolute: bool) -> dict[str, Any]:
    """Those of `fit`, in units of the largest survey of biomass, or else of the rough capacity."""
    curve: dict[str, Any] = priors.DEFAULT_PRIORS[str(FitSettings.growth)]
    if absolute:
        return curve | {"depletion": _FIRST_SURVEY, "tau_0": DEFAULT_SIGMA_M}
    chosen = curve | priors.INDEX_PRIORS | priors.ADDITIONS
    return {"tau_0" if name == "tau" else name: one for name, one in chosen.items() if name != priors.FISHING_PRESSURE}


def first_proposal(absolute: bool) -> Proposal:
    """For `quick_status`. It is as wide as the priors."""
    free = [prior for _, prior in sorted(_default_priors(absolute).items()) if not isinstance(prior, float)]
    median, log_sd = jnp.asarray(free, working_dtype()).T
    return Proposal.independent(jnp.log(median), log_sd, components=1)


def quick_status(
    catch: Float[Array, " year"], index: Float[Array, " year"], proposal: Proposal, absolute: bool
) -> tuple[Status, Proposal, Array]:
    """For one replicate of a closed loop, with a proposal for its next fit and whether this one converged."""
    unit = jnp.nan_to_num(index).max() if absolute else CAPACITY_OVER_CATCH * jnp.nan_to_num(catch).max()
    scale = jnp.where(unit > 0, unit, 1)
    if absolute:  # The history begins with the first survey.
        catch = jnp.where((index > 0).cumsum() > 0, catch, jnp.nan)
    record = Record.of_one_index(catch / scale, index / scale, absolute, reversible=False)
    if not absolute:
        median, log_sd = priors.INDEX_PRIORS[priors.FISHING_PRESSURE]
        record = dataclasses.replace(record, pressure=jnp.array([np.log(median), log_sd], catch.dtype))
    chosen = _default_priors(absolute)
    fixed: Any = {name: value for name, value in chosen.items() if isinstance(value, float)}
    free = {name: prior.distribution() for name, prior in chosen.items() if name not in fixed}
    model = Model(StateSpace(BevertonHolt, FitSettings.order, FitSettings.noise, record), free, fixed)
    status, sample = _sampled(model, proposal, jax.random.key(0), _QUICK_POINTS, _QUICK_EFFORT)
    converged = sample.effective_size >= _FEWEST_POINTS
    proposal = jax.tree.map(functools.partial(jnp.where, converged), sample.proposal, first_proposal(absolute))
    is_fitted = sample.effective_size > 0  # Otherwise no stock could have given the data, and none is taken to be left.
    status = status._replace(b_ratio=is_fitted * status.b_ratio, msy=unit * status.msy, low=is_fitted * status.low)
    return status, proposal, converged
