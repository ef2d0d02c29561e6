"""Procedures that refit a surplus-production model at every decision."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpomdp.assessment import refit
from jaxpomdp.assessment.samplers.proposal import Proposal
from jaxpomdp.ecology.rules import ICES_CLOSURE, ICES_PERCENTILE, ICES_TRIGGER, share_of_rate
from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.management.procedures.limits import LimitedChange
from jaxpomdp.management.procedures.protocol import BuiltIn, Quota, Record, records
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.loops import for_each
from jaxpomdp.numerics.parameters import parameter

# Each is a median and the standard deviation of the logarithm. K is in units of the largest catch.
_PRIORS = {"r": (0.5, 1.0), "K": (8.0, 1.0), "sigma_g": (0.1, 0.7), "sigma_m": (0.2, 0.5), "depletion": (0.3, 0.84)}
_BAND = 0.2  # The 5th percentile is then the mean from the 4th to the 6th, and the median from the 45th to the 55th.


def _checked_priors(given: Mapping[str, tuple[float, float]]) -> refit.LogNormals:
    for name, prior in given.items():
        check_choice("parameter in priors", name, _PRIORS)
        if not isinstance(prior, tuple | list) or len(prior) != 2:
            raise InputError(
                f"the prior for {name} is {prior!r}; it must be a median and a log-sd, such as {_PRIORS[name]}"
            )
    median, log_sd = jnp.asarray(
        [
            [
                checks.between(f"the prior for {name}", value, 0, np.inf, ends=False)
                for value in given.get(name, default)
            ]
            for name, default in sorted(_PRIORS.items())
        ]
    ).T
    return refit.LogNormals(jnp.log(median), log_sd)


def _weighted_percentile(values: Float[Array, " draw"], weight: Float[Array, " draw"], percentile: Any) -> Array:
    """The mean over a narrow band of percentiles around it, which unlike any one draw has a useful derivative."""
    values, weight = jax.lax.sort((values, weight), num_keys=1)
    share = percentile / 100
    half_width = _BAND * share * (1 - share)
    in_band = jnp.diff(jnp.clip(weight.cumsum(), share - half_width, share + half_width), prepend=share - half_width)
    return (in_band * values).sum() / (2 * half_width)


class _Memory(NamedTuple):
    """Of one replicate's latest fit. Stacked, each field gains a first axis of replicates."""

    proposal: Proposal
    converged: Bool[Array, ""]


class AssessedHockeyStick(BuiltIn):
    """The ICES hockey stick as a procedure, with a Beverton-Holt model that is refitted at every decision.

    The harvest rate is u_msy·min(1, B/(trigger·Bmsy)), from the medians of u_msy and of B/Bmsy at the start of the
    quota's year. The quota is a percentile of the catch at that rate. The fit is of the plain model, with priors of its
    own and few draws; `AdviceProcedure` uses that of `advise`, and takes far longer. If the model cannot follow the
    index at all, the quota is zero and the fit counts as unconverged.

    Args:
        percentile: From 0 to 100. ICES advises the 35th.
        trigger: The share of Bmsy below which the harvest rate is cut.
        closure: The quota is zero while the median of B/Bmsy is below this.
        by_draw: Give each draw its own harvest rate, in place of that of the medians. This is not ICES's rule.
        priors: Replacements for the lognormal priors, each as a median and a log-sd. By default `r` has (0.5, 1), `K`
            in units of the largest catch (8, 1), `sigma_g` (0.1, 0.7), the index's error `sigma_m` (0.2, 0.5), and
            the first year's `depletion` (0.3, 0.84).
        sample_depletion: Must be True: the first year's depletion is always sampled.
        absolute: Whether the index is a survey of absolute biomass, in the units of the catch.
        interval: The years that a quota holds.
    """

    percentile: Float[Array, ""] = eqx.field(metadata=parameter(0.1, 99.9))
    trigger: Float[Array, ""] = eqx.field(metadata=parameter(low=0))
    closure: Float[Array, ""]
    by_draw: bool = eqx.field(static=True)
    priors: refit.LogNormals
    absolute: bool = eqx.field(static=True)
    interval: int = eqx.field(static=True)

    def __init__(
        self,
        percentile: float = ICES_PERCENTILE,
        trigger: float = ICES_TRIGGER,
        *,
        closure: float = ICES_CLOSURE,
        by_draw: bool = False,
        priors: Mapping[str, tuple[float, float]] | None = None,
        sample_depletion: bool = True,
        absolute: bool = False,
        interval: int = 1,
    ) -> None:
        if not sample_depletion:
            raise InputError(
                f"sample_depletion is {sample_depletion!r}, but the depletion is always sampled, since a quota could "
                "otherwise be four times out; leave it out"
            )
        self.percentile = checks.between("percentile", percentile, 0, 100, ends=False)
        self.trigger = checks.between("trigger", trigger, 0, np.inf)
        self.closure, self.by_draw = checks.between("closure", closure, 0, np.inf), bool(by_draw)
        self.priors = _checked_priors(priors or {})
        self.absolute, self.interval = bool(absolute), interval

    def unconverged(self, memory: _Memory) -> Bool[Array, " replicate"]:
        """Tell whether the latest fits had too few effective draws.

        Args:
            memory: From the latest call.

        Returns:
            A flag for each replicate.
        """
        return ~memory.converged

    def __call__(self, catch: Record, index: Record, memory: _Memory | None) -> tuple[Quota, _Memory]:
        """The quota, and the memory for the next call."""
        catch, index = records(catch, index)
        if memory is None:
            proposal = Proposal.independent(*self.priors, components=1).repeated(len(catch), catch.dtype)
        else:
            proposal = memory.proposal
        return _decide_each(self, catch, index, proposal)

    def _decide(
        self, catch: Float[Array, " year"], index: Float[Array, " year"], proposal: Proposal
    ) -> tuple[Any, _Memory]:
        """For one replicate. With no catch on record, nothing tells the stock's size, and the quota is zero."""
        largest = jnp.nan_to_num(catch).max()
        unit, is_unknown = jnp.where(largest > 0, largest, 1), jnp.isnan(catch)
        catch = jnp.where(is_unknown, jnp.nan, jnp.nan_to_num(catch) / unit)  # NaN would spoil the unit's gradient.
        sample, proposal = refit.fit(catch, jnp.nan_to_num(index) / unit, self.priors, proposal, self.absolute)
        # For Beverton-Holt growth after the catch, with g = √(1 + r):  u_msy = 1 − 1/g,  Bmsy = K·g/(1 + g).
        root, weight = jnp.sqrt(1 + sample.r), jax.nn.softmax(sample.log_weight)
        u_msy, b_ratio = 1 - 1 / root, sample.biomass * (1 + root) / (sample.capacity * root)
        status = _weighted_percentile(b_ratio, weight, 50)
        if not self.by_draw:
            u_msy, b_ratio = _weighted_percentile(u_msy, weight, 50), status
        catches = u_msy * share_of_rate(b_ratio, self.trigger) * sample.biomass
        quota = jnp.where(status < self.closure, 0, largest * _weighted_percentile(catches, weight, self.percentile))
        return jnp.where(sample.is_refuted, 0, quota), _Memory(proposal, sample.converged & ~sample.is_refuted)


@jit(work="scalars")
def _decide_each(rule: AssessedHockeyStick, catch: Record, index: Record, proposal: Proposal) -> tuple[Quota, _Memory]:
    """For a gradient, each replicate's filter is run again, since keeping its every step would take gigabytes."""
    return for_each(jax.checkpoint(lambda *own: rule._decide(*own)), catch, index, proposal)


def percentile_rule(*, sample_depletion: bool = True, absolute: bool = False, interval: int = 2) -> LimitedChange:
    """Make a cautious procedure whose one setting suits slow and fast stocks alike.

    It is `AssessedHockeyStick` by draw, at the 5th percentile, with a trigger of 1.5·Bmsy and no closure. The quota is
    at most 1.2 times the last catch, or 12% of the largest past catch if that is more. Cuts are not limited.

    Args:
        sample_depletion: As for `AssessedHockeyStick`.
        absolute: Whether the index is a survey of absolute biomass, in the units of the catch.
        interval: The years that a quota holds.

    Returns:
        The procedure.
    """
    stick = AssessedHockeyStick(
        5, 1.5, closure=0, by_draw=True, sample_depletion=sample_depletion, absolute=absolute, interval=interval
    )
    return LimitedChange(stick, max_increase=0.2, reopening=0.12, base="catch")
