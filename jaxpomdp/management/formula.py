"""The precautionary rule's arithmetic, and the limits on change. docs/precautionary.md explains each term.

Advice, projections and closed loops all use these functions. They differ only in where the `Status` comes from.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.assessment.status import Status
from jaxpomdp.management.procedures.protocol import Quota, Record, last_known
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.parameters import parameter

REFERENCE_YEARS = 30  # From the index's first value. A mean over all years would follow the rule's own cuts down.
RECENT_VALUES = 5
USUAL_RATE = 0.1  # The u_msy whose factor is 1.
REOPENING = 0.1  # Of the MSY, for a stock of at least Bmsy.
LARGEST_SWING = 1.5  # In the index's logarithm, so that one wild value cannot make a stock look erratic.
YIELDING_CAUTION = 0.5  # With a smaller factor for risk, the limit on cuts gives way in proportion.
# Refits of the default model put about half of a lasting change in a relative index down to the stock's status.
_RESPONSE = 0.5
_TINY = 1e-30


def _power(base: Any, exponent: Any) -> Array:
    """With finite derivatives at zero."""
    return jnp.where(base > _TINY, jnp.where(base > _TINY, base, 1) ** exponent, jnp.where(exponent == 0, 1, 0))


def _mean(values: Record, counts: Any) -> Quota:
    return jnp.where(counts, values, 0).sum(1) / jnp.maximum(counts.sum(1), 1)


def _ratio(numerator: Quota, denominator: Quota) -> Quota:
    """1 if there is no index to compare with."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 1)


class Past(NamedTuple):
    """What the whole record says."""

    mean_catch: Any  # In the reference years, as is the next.
    mean_index: Any
    swing: Any  # The mean size of the log ratio of each value to the one two before. The last value is left out.

    @classmethod
    def of(cls, catch: Record, index: Record) -> Self:
        """An index of zero counts as missing, as it does in a fit."""
        is_known = index > 0
        age = (is_known.cumsum(1) > 0).cumsum(1)
        is_reference = (age > 0) & (age <= REFERENCE_YEARS)
        in_order = jnp.take_along_axis(jnp.where(is_known, index, 1), jnp.argsort(~is_known, axis=1), 1)
        swings = jnp.minimum(jnp.abs(jnp.log(in_order[:, 2:] / in_order[:, :-2])), LARGEST_SWING)
        is_paired = jnp.arange(swings.shape[1])[None] < is_known.sum(1, keepdims=True) - 3
        means = _mean(catch, is_reference & ~jnp.isnan(catch)), _mean(index, is_reference & is_known)
        return cls(*means, _mean(swings, is_paired))


class Recent(NamedTuple):
    """The index's last value, and the mean of its last few. Both are zero if it has none."""

    last: Any
    mean: Any

    @classmethod
    def of(cls, index: Record) -> Self:
        """As `last_known` finds them."""
        values = last_known(jnp.where(index > 0, index, jnp.nan), RECENT_VALUES).T
        return cls(jnp.where(values[:, -1] > 0, values[:, -1], 0), _mean(values, values > 0))

    @property
    def level(self) -> Quota:
        """Where the index stands, with some of its error averaged out."""
        return (self.last + self.mean) / 2


class Figures(NamedTuple):
    """All that the formula reads."""

    status: Status
    past: Past
    recent: Recent
    last_quota: Any


# The catch that a rule wants, from the figures, the years that it holds and the factor for risk. It is a pytree.
CatchFormula = Callable[[Figures, int, Any], Quota]


class HeldFit(NamedTuple):
    """A fit that is not made again. The stock follows the index, and the reference points stay."""

    status: Status
    level: Any  # Of the index, when the stock has that status.
    response: Any  # The power of the index that the stock follows.

    @classmethod
    def of(cls, status: Status, level: Any, absolute: bool) -> Self:
        """An `absolute` index is a survey of biomass."""
        return cls(status, level, np.asarray(1 if absolute else _RESPONSE, working_dtype()))

    def at(self, recent: Recent) -> Status:
        """With no recent index, the stock is taken to be where it was."""
        change = _power(jnp.where(recent.level > 0, _ratio(recent.level, self.level), 1), self.response)
        return self.status._replace(b_ratio=self.status.b_ratio * change, low=self.status.low * change)


def reopening(status: Status) -> Any:
    """A quota that is never too large a rise. Without it, a fishery that had closed could not open again."""
    return REOPENING * status.msy * jnp.minimum(status.b_ratio, 1) ** 2


class Working(NamedTuple):
    """Each step of the formula. The target is the product of all before it, and of the factor for risk."""

    base: Any
    for_index: Any
    for_status: Any
    for_rate: Any
    for_swing: Any
    target: Any
    reopening: Any
    start: Any
    step: Any  # The share of the way to the target, on the log scale.
    steered: Any
    if_low: Any
    if_dipped: Any
    wanted: Any


def _constant(value: float, low: float, high: float = math.inf) -> Any:
    return eqx.field(default=value, metadata=parameter(low, high))


class Formula(eqx.Module):
    """The defaults are those that `experiments/default_rule` finds. The upper bounds keep a quota steady."""

    share: Float[Array, ""] = _constant(0.57, 0.01)
    msy_weight: Float[Array, ""] = _constant(0.16, 0, 1)
    index_power: Float[Array, ""] = _constant(0.61, 0)
    status_power: Float[Array, ""] = _constant(0.36, 0)
    rate_power: Float[Array, ""] = _constant(0.27, 0)
    halving_swing: Float[Array, ""] = _constant(0.55, 0.05)
    swing_power: Float[Array, ""] = _constant(3.09, 0.5)
    gain: Float[Array, ""] = _constant(0.3, 0.02, 0.3)
    low_power: Float[Array, ""] = _constant(1.17, 0, 1.5)
    dip_power: Float[Array, ""] = _constant(0.76, 0, 1)

    def working(self, figures: Figures, interval: int, caution: Any = 1.0) -> Working:
        """For a quota that holds for so many years. `caution` is the factor for risk."""
        status, past, recent, last_quota = figures
        base = self.share * (self.msy_weight * status.msy + (1 - self.msy_weight) * past.mean_catch)
        factors = (
            _power(jnp.where(recent.mean > 0, _ratio(recent.mean, past.mean_index), 1), self.index_power),
            _power(status.b_ratio, self.status_power),
            _power(USUAL_RATE / status.u_msy, self.rate_power),
            1 / (1 + _power(past.swing / self.halving_swing, self.swing_power)),
        )
        target = caution * base * math.prod(factors)
        start, step = jnp.maximum(last_quota, reopening(status)), 1 - (1 - self.gain) ** interval
        steered = start * _power(_ratio(target, start), step)
        if_low = _power(jnp.minimum(status.b_ratio, 1), self.low_power)
        if_dipped = _power(jnp.minimum(_ratio(recent.last, recent.mean), 1), self.dip_power)
        wanted = steered * if_low * if_dipped
        return Working(base, *factors, target, reopening(status), start, step, steered, if_low, if_dipped, wanted)

    def __call__(self, figures: Figures, interval: int, caution: Any = 1.0) -> Quota:
        """The catch that it wants, before the limits on change."""
        return self.working(figures, interval, caution).wanted


class Allowed(NamedTuple):
    """The least and the most that a quota may be."""

    least: Any
    most: Any

    def nearest(self, wanted: float) -> float:
        """To the catch that is wanted, on the host."""
        return min(max(wanted, float(self.least)), float(self.most))


UNLIMITED = Allowed(0.0, math.inf)


class ChangeLimit(NamedTuple):
    """Shares of the last quota. Each fades gradually, so that no small change in the data can move a quota far."""

    max_decrease: Any
    max_increase: Any  # It may be infinite.
    low_level: Any  # Of Bmsy. Cuts are held in full only if the stock's 5th percentile is above it.

    @jit(work="brief")
    def allowed(self, last_quota: Any, status: Status, caution: Any = 1.0) -> Allowed:
        """After this quota."""
        held = jnp.minimum(status.low / self.low_level, 1) ** 2 * jnp.minimum(caution / YIELDING_CAUTION, 1)
        is_free = jnp.isinf(self.max_increase)
        most = jnp.maximum((1 + jnp.where(is_free, 0, self.max_increase)) * last_quota, reopening(status))
        return Allowed((1 - self.max_decrease) * last_quota * held, jnp.where(is_free, jnp.inf, most))
