"""Procedures that fit no model: constant catch, and the ICES rules for data-limited stocks."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.management import indicators
from jaxpomdp.management.procedures.limits import checked_limits, within
from jaxpomdp.management.procedures.protocol import BuiltIn, Quota, Record, latest, records
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.parameters import parameter

# ICES's figures.
_TREND_CAP = 0.2
_BUFFER_YEARS = 3


class ConstantCatch(BuiltIn):
    """A procedure that sets the same quota every year.

    Args:
        quota: That quota. By default, it is the last catch before management began.
    """

    quota: Float[Array, ""] | None = eqx.field(metadata=parameter(low=0))

    def __init__(self, quota: float | None = None) -> None:
        self.quota = None if quota is None else checks.between("quota", quota, 0, np.inf)

    def __call__(self, catch: Record, index: Record, memory: Quota | None) -> tuple[Quota, Quota]:
        """The quota, and the memory for the next call."""
        catch, _ = records(catch, index)
        if memory is None:
            memory = latest(catch) if self.quota is None else jnp.full(len(catch), self.quota)
        return memory, memory


class _TrendMemory(NamedTuple):
    quota: Quota
    years_since_buffer: Float[Array, " replicate"]


class TwoOverThree(BuiltIn):
    """The ICES "2 over 3" procedure: the last quota times the index's trend, held within 20% of it.

    The trend is the mean index of its last two years over that of the three before. After the cap comes a precautionary
    cut, at most once in three years, unless the stock's status is known to be good. The first quota starts from the
    last catch.

    Args:
        buffer: The share that the precautionary cut takes.
        status: Whether to ask the operating model for `poor_status`, an outside judgement that is often wrong. Without
            it the status is unknown, so the cut comes whenever it may.
        interval: The years that a quota holds.
    """

    buffer: Float[Array, ""] = eqx.field(metadata=parameter(0, 1))
    status: bool = eqx.field(static=True)
    interval: int = eqx.field(static=True)

    def __init__(self, buffer: float = 0.2, *, status: bool = False, interval: int = 2) -> None:
        self.buffer = checks.between("buffer", buffer, 0, 1)
        self.status, self.interval = bool(status), interval

    @property
    def observes(self) -> tuple[str, ...]:
        """The further observations that it needs."""
        return ("poor_status",) if self.status else ()

    def __call__(
        self, catch: Record, index: Record, memory: _TrendMemory | None, poor_status: Record | None = None
    ) -> tuple[Quota, _TrendMemory]:
        """The quota, and the memory for the next call."""
        catch, index = records(catch, index)
        if memory is None:
            memory = _TrendMemory(latest(catch), jnp.full(len(catch), jnp.inf, catch.dtype))
        may_be_poor = True if poor_status is None else latest(poor_status, otherwise=1.0) > 0
        is_cut = may_be_poor & (memory.years_since_buffer >= _BUFFER_YEARS)
        capped = within(memory.quota * indicators.trend(index), memory.quota, _TREND_CAP, _TREND_CAP)
        quota = capped * jnp.where(is_cut, 1 - self.buffer, 1)
        return quota, _TrendMemory(quota, jnp.where(is_cut, 0, memory.years_since_buffer) + self.interval)


class _SafeguardMemory(NamedTuple):
    quota: Quota
    lowest_index: Float[Array, " replicate"]  # Before management began. The last of those years is published late.
    years_managed: Int[Array, ""]

    @classmethod
    def of(cls, memory: "_SafeguardMemory | None", catch: Record, index: Record) -> "_SafeguardMemory":
        """At a decision. The first starts from the last catch."""
        if memory is None:
            memory = cls(latest(catch), jnp.full(len(catch), jnp.inf, catch.dtype), jnp.int32(0))
        lowest = indicators.lowest(index, memory.is_unmanaged(index))
        return memory._replace(lowest_index=jnp.minimum(memory.lowest_index, lowest))

    def is_unmanaged(self, record: Record) -> Bool[Any, " year"]:
        """The years before management began."""
        return np.arange(record.shape[1]) < record.shape[1] - self.years_managed

    def safeguard(self, index: Record) -> Quota:
        """With no index, it is 1."""
        trigger = indicators.TRIGGER_OVER_LOWEST * jnp.where(self.lowest_index < jnp.inf, self.lowest_index, 0)
        return indicators.safeguard(latest(index, otherwise=trigger), trigger)

    def after(self, quota: Quota, interval: int) -> "_SafeguardMemory":
        """For the next decision."""
        return self._replace(quota=quota, years_managed=self.years_managed + interval)


def _stabilised(rule: "RbRule | ChrRule | HarvestRateRule", wanted: Quota, last: Quota, safeguard: Quota) -> Quota:
    limited = within(wanted, last, rule.max_decrease, rule.max_increase)
    return jnp.where(indicators.is_unlimited(safeguard, last), wanted, limited)


def _no_lengths(rule: str) -> InputError:
    return InputError(f"the {rule} rule needs length_ratio, the mean length of the catch over its reference")


class RbRule(BuiltIn):
    """The ICES rb procedure, or with `lengths` the rfb: the last quota times r·f·b and a multiplier.

    r is the trend of `TwoOverThree`. f is the operating model's `length_ratio`, or else 1. The safeguard b is the last
    index over a trigger, or 1 if that is less. The trigger is 1.4 times the lowest index from before management.

    Args:
        multiplier: ICES takes 0.5 for rb. For rfb it takes 0.95 if von Bertalanffy's k is below 0.2, or else 0.9.
        lengths: Whether to use f.
        max_decrease: The largest cut, as a share of the last quota; None for no limit.
        max_increase: Likewise the largest rise. Both limits are lifted while b is below 1.
        base: "quota" multiplies the last quota, as ICES does. "catch" takes the catch in the last index's year.
        interval: The years that a quota holds.
    """

    multiplier: Float[Array, ""] = eqx.field(metadata=parameter(low=0))
    max_decrease: Float[Array, ""] | None
    max_increase: Float[Array, ""] | None
    lengths: bool = eqx.field(static=True)
    base: str = eqx.field(static=True)
    interval: int = eqx.field(static=True)

    def __init__(
        self,
        multiplier: float = 0.5,
        *,
        lengths: bool = False,
        max_decrease: float | None = 0.3,
        max_increase: float | None = 0.2,
        base: str = "quota",
        interval: int = 2,
    ) -> None:
        check_choice("base", base, ("quota", "catch"))
        self.multiplier = checks.between("multiplier", multiplier, 0, np.inf)
        self.max_decrease, self.max_increase = checked_limits(max_decrease, max_increase)
        self.lengths, self.base, self.interval = bool(lengths), base, interval

    @property
    def observes(self) -> tuple[str, ...]:
        """The further observations that it needs."""
        return ("length_ratio",) if self.lengths else ()

    def __call__(
        self, catch: Record, index: Record, memory: _SafeguardMemory | None, length_ratio: Record | None = None
    ) -> tuple[Quota, _SafeguardMemory]:
        """The quota, and the memory for the next call."""
        catch, index = records(catch, index)
        if self.lengths and length_ratio is None:
            raise _no_lengths("rfb")
        memory = _SafeguardMemory.of(memory, catch, index)
        safeguard = memory.safeguard(index)
        pressure = 1.0 if length_ratio is None else latest(length_ratio, otherwise=1.0)
        base = memory.quota if self.base == "quota" else latest(catch, otherwise=memory.quota, known_in=index)
        wanted = base * indicators.trend(index) * pressure * safeguard * self.multiplier
        quota = _stabilised(self, wanted, memory.quota, safeguard)
        return quota, memory.after(quota, self.interval)


class ChrRule(BuiltIn):
    """The ICES chr procedure: the last index times a harvest rate H, the safeguard b of `RbRule`, and a multiplier.

    H is the mean of catch over index, in the years before management whose `length_ratio` was above 1. A replicate that
    has no such year keeps its last quota.

    Args:
        multiplier: ICES takes 0.5.
        max_decrease: The largest cut, as a share of the last quota; None for no limit.
        max_increase: Likewise the largest rise. Both limits are lifted while b is below 1, and after a closure.
        interval: The years that a quota holds.
    """

    multiplier: Float[Array, ""] = eqx.field(metadata=parameter(low=0))
    max_decrease: Float[Array, ""] | None
    max_increase: Float[Array, ""] | None
    interval: int = eqx.field(static=True)

    def __init__(
        self,
        multiplier: float = 0.5,
        *,
        max_decrease: float | None = 0.3,
        max_increase: float | None = 0.2,
        interval: int = 1,
    ) -> None:
        self.multiplier = checks.between("multiplier", multiplier, 0, np.inf)
        self.max_decrease, self.max_increase = checked_limits(max_decrease, max_increase)
        self.interval = interval

    @property
    def observes(self) -> tuple[str, ...]:
        """The further observations that it needs."""
        return ("length_ratio",)

    def __call__(
        self, catch: Record, index: Record, memory: _SafeguardMemory | None, length_ratio: Record | None = None
    ) -> tuple[Quota, _SafeguardMemory]:
        """The quota, and the memory for the next call."""
        catch, index = records(catch, index)
        if length_ratio is None:
            raise _no_lengths("chr")
        memory = _SafeguardMemory.of(memory, catch, index)
        counts = indicators.lightly_fished(catch, index, length_ratio) & memory.is_unmanaged(index)[None]
        rate, safeguard = jnp.nan_to_num(indicators.mean_rate(catch, index, counts)), memory.safeguard(index)
        wanted = latest(index) * rate * safeguard * self.multiplier
        quota = jnp.where(counts.any(1), _stabilised(self, wanted, memory.quota, safeguard), memory.quota)
        return quota, memory.after(quota, self.interval)


class HarvestRateRule(BuiltIn):
    """`ChrRule` with its constants given: the last index times a rate, and times a safeguard b.

    b is the last index over the trigger, or 1 if that is less.

    Args:
        rate: The quota for each unit of the index.
        trigger: In the index's units. ICES takes 1.4 times its lowest value.
        max_decrease: The largest cut, as a share of the last quota; None for no limit.
        max_increase: Likewise the largest rise. Both limits are lifted while b is below 1, and after a closure.
        interval: The years that a quota holds.
    """

    rate: Float[Array, ""] = eqx.field(metadata=parameter(low=0))
    trigger: Float[Array, ""] = eqx.field(metadata=parameter(low=0))
    max_decrease: Float[Array, ""] | None
    max_increase: Float[Array, ""] | None
    interval: int = eqx.field(static=True)

    def __init__(
        self,
        rate: float,
        trigger: float,
        *,
        max_decrease: float | None = 0.3,
        max_increase: float | None = 0.2,
        interval: int = 1,
    ) -> None:
        self.rate, self.trigger = checks.between("rate", rate, 0, np.inf), checks.between("trigger", trigger, 0, np.inf)
        self.max_decrease, self.max_increase = checked_limits(max_decrease, max_increase)
        self.interval = interval

    def __call__(self, catch: Record, index: Record, memory: Quota | None) -> tuple[Quota, Quota]:
        """The quota, and the memory for the next call."""
        catch, index = records(catch, index)
        last_quota, last_index = latest(catch) if memory is None else memory, latest(index)
        safeguard = indicators.safeguard(last_index, self.trigger)
        quota = _stabilised(self, self.rate * last_index * safeguard, last_quota, safeguard)
        return quota, quota
