"""The terms of ICES's rules for data-limited stocks. Advice on a real stock and closed loops both use these."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpomdp.management.procedures.protocol import RECENT_YEARS, Record

ByReplicate = Float[Array, " replicate"]

LATER_YEARS, EARLIER_YEARS = 2, 3  # Of the index's trend.
TRIGGER_OVER_LOWEST = 1.4


def _mean(values: Record, counts: Any) -> ByReplicate:
    """NaN if none counts. Its derivatives stay finite."""
    total, count = jnp.where(counts, values, 0).sum(1), counts.sum(1)
    return jnp.where(count > 0, total / jnp.maximum(count, 1), jnp.nan)


def trend_means(index: Record) -> tuple[ByReplicate, ByReplicate]:
    """The mean of the two years that end with the last value, and that of the three before. Gaps are left out."""
    recent = jnp.asarray(index[:, -RECENT_YEARS:])
    is_known, position = ~jnp.isnan(recent), np.arange(recent.shape[1], dtype=np.int32)[None]
    age = jnp.where(is_known, position, 0).max(1, keepdims=True) - position
    is_later = age < LATER_YEARS
    return _mean(recent, is_known & is_later), _mean(recent, is_known & ~is_later & (age < LATER_YEARS + EARLIER_YEARS))


def trend(index: Record) -> ByReplicate:
    """r, the ratio of those means; 1 if the earlier one is zero or unknown."""
    later, earlier = trend_means(index)
    return jnp.where(earlier > 0, later, 1) / jnp.where(earlier > 0, earlier, 1)


def lowest(index: Record, is_reference: Bool[Any, " year"]) -> ByReplicate:
    """The lowest value above zero in those years; infinite if there is none."""
    return jnp.where(is_reference[None, :] & (index > 0), index, jnp.inf).min(1)


def safeguard(last_index: Any, trigger: Any) -> ByReplicate:
    """b, the last index over the trigger, or 1 if that is less."""
    is_low = last_index < trigger
    return jnp.where(is_low, last_index / jnp.where(is_low, trigger, 1), 1)


def lightly_fished(catch: Record, index: Record, length_ratio: Record) -> Bool[Array, "replicate year"]:
    """The years that have a harvest rate, and a mean length above its reference."""
    return (length_ratio > 1) & (index > 0) & ~jnp.isnan(catch)


def mean_rate(catch: Record, index: Record, counts: Bool[Any, "replicate year"]) -> ByReplicate:
    """H, the mean of catch over index in those years; NaN if there are none."""
    return _mean(jnp.where(counts, catch, 0) / jnp.where(counts, index, 1), counts)


def is_unlimited(safeguard: Any, last_quota: Any) -> Any:
    """Whether the limits on change are lifted: for a low index, and after a closure."""
    return (safeguard < 1) | (last_quota == 0)
