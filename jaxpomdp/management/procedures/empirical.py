"""Procedures that fit no model: constant catch, and the ICES rules for data-limited stocks."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.management.procedures.limits import checked_limits, within
from jaxpomdp.management.procedures.protocol import BuiltIn, Quota, Record, last_known, latest, records
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.parameters import parameter

# ICES's figures.
_TREND_CAP = 0.2
_BUFFER_YEARS = 3
_TRIGGER_OVER_LOWEST = 1.4


def _trend(index: Record) -> Quota:
    """r, the mean of the last two indices over that of the three before; 1 if there are fewer than five."""
    last_five = last_known(index, 5)
    values = jnp.where(jnp.isnan(last_five[:1]), 1, last_five)
    earlier, later = values[:3].mean(0), values[3:].mean(0)
    return jnp.where(earlier > 0, later / jnp.where(earlier > 0, earlier, 1), 1)


def _assessed_catch(catch: Record, index: Record, last_quota: Quota) -> Quota:
    """The catch in the year of the last index, which is the last that an assessor would have; else the last quota."""
    return latest(catch, otherwise=last_quota, known_in=index)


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
    """The ICES "2 over 3" procedure: the last catch times the index's trend, held within 20% of the last quota.

    The trend is the mean of the last two indices over that of the three before. Before the cap comes a precautionary
    cut, at most once in three years, unless the stock's status is known to be good.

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
        wanted = _assessed_catch(catch, index, memory.quota) * _trend(index) * jnp.where(is_cut, 1 - self.buffer, 1)
        quota = within(wanted, memory.quota, _TREND_CAP, _TREND_CAP)
        return quota, _TrendMemory(quota, jnp.where(is_cut, 0, memory.years_since_buffer) + self.interval)


class _SafeguardMemory(NamedTuple):
    quota: Quota
    lowest_index: Float[Array, " replicate"]  # Before management began. The last of those years is published late.
    years_managed: Int[Array, ""]


def _lowest(index: Record, years_left_out: int | Int[Array, ""]) -> Float[Array, " replicate"]:
    """The lowest index above zero, leaving out so many of the last years; infinite if there is none."""
    is_early = np.arange(index.shape[1]) < index.shape[1] - years_left_out
    return jnp.where(is_early[None, :] & (index > 0), index, jnp.inf).min(1)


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
            raise InputError("the rfb rule needs length_ratio, the mean length of the catch over its reference")
        if memory is None:
            memory = _SafeguardMemory(latest(catch), _lowest(index, 0), jnp.int32(0))
        lowest_index = jnp.minimum(memory.lowest_index, _lowest(index, memory.years_managed))
        trigger = _TRIGGER_OVER_LOWEST * jnp.where(lowest_index < jnp.inf, lowest_index, 0)
        last_index = latest(index, otherwise=trigger)
        is_low = last_index < trigger
        safeguard = jnp.where(is_low, last_index / jnp.where(is_low, trigger, 1), 1)
        pressure = 1.0 if length_ratio is None else latest(length_ratio, otherwise=1.0)
        base = memory.quota if self.base == "quota" else _assessed_catch(catch, index, memory.quota)
        wanted = base * _trend(index) * pressure * safeguard * self.multiplier
        quota = jnp.where(is_low, wanted, within(wanted, memory.quota, self.max_decrease, self.max_increase))
        return quota, _SafeguardMemory(quota, lowest_index, memory.years_managed + self.interval)


class HarvestRateRule(BuiltIn):
    """A procedure in the form of ICES's chr: the last index times a constant rate, and times a safeguard b.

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
        is_low = last_index < self.trigger
        wanted = self.rate * last_index * jnp.where(is_low, last_index / jnp.where(is_low, self.trigger, 1), 1)
        limited = within(wanted, last_quota, self.max_decrease, self.max_increase)
        quota = jnp.where(is_low | (last_quota == 0), wanted, limited)
        return quota, quota
