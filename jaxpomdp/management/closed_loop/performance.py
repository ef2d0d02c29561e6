"""The performance statistics that agencies report, each with its Monte Carlo error.

Replicates are independent and their years are not, so every error comes from the spread among replicates. The
functions take NumPy arrays, which have nothing to compile, or JAX arrays, which can be traced. A share then has the
derivative of a smooth step.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpomdp.numerics.derivatives import is_below

Values = Float[np.ndarray | Array, "replicate year"]
_CLOSURE = 0.01  # Of the MSY. A year with less catch counts as closed, as in FLR.


class Estimate(NamedTuple):
    """A statistic, and its standard error, which is NaN for a single replicate."""

    value: Any
    se: Any


def _mean(by_replicate: Float[np.ndarray | Array, " replicate"]) -> Estimate:
    count = len(by_replicate)
    return Estimate(by_replicate.mean(), by_replicate.std() * ((count - 1) ** -0.5 if count > 1 else np.nan))


def _ratio(numerator: Float[np.ndarray | Array, " replicate"], denominator: Any) -> Estimate:
    """Of two means, with the delta method's error; zero if the second is."""
    xp = numerator.__array_namespace__()
    scale = xp.where(denominator.mean() > 0, denominator.mean(), np.inf)
    ratio = numerator.mean() / scale
    return Estimate(ratio, _mean((numerator - ratio * denominator) / scale).se)


def _median(values: Values, counted: Bool[np.ndarray | Array, "replicate year"] | bool = True) -> Estimate:
    """Over all replicates and years that count; zero if none does.

    Its error is Woodruff's: find the error ε of the share of values below the median, and take half the distance
    between the quantiles at ½ ± ε.
    """
    xp = values.__array_namespace__()
    counted = xp.broadcast_to(xp.asarray(counted), values.shape)
    kept = xp.where(counted.any(), xp.where(counted, values, np.nan), 0)
    median = xp.nanmedian(kept)
    error = _ratio((counted & (values <= median)).mean(1, dtype=values.dtype), counted.mean(1, dtype=values.dtype)).se
    low, high = xp.nanquantile(kept, xp.clip(xp.nan_to_num(xp.stack([0.5 - error, 0.5 + error])), 0, 1))
    return Estimate(median, xp.where(xp.isnan(error), np.nan, (high - low) / 2))


class Years(NamedTuple):
    """One procedure's runs in the years to be judged. Amounts are over each replicate's own reference points."""

    stock: Values  # In its own units, as is the next.
    b_lim: Float[np.ndarray | Array, "replicate 1"]
    over_b_msy: Values  # The stock.
    over_f_msy: Values  # The fishing.
    catch: Values  # Over the MSY.
    earlier_catch: Values  # Of the year before; NaN if that is unknown.
    is_decided: Bool[np.ndarray, " year"]  # Whether a new quota begins.
    unconverged: Values


def in_kobe_green(over_b_msy: Any, over_f_msy: Any) -> Any:
    """1 for a stock of at least Bmsy that is fished at no more than Fmsy, and otherwise 0."""
    return (1 - is_below(over_b_msy, 1)) * (
        1 - is_below(over_f_msy.__array_namespace__().ones_like(over_f_msy), over_f_msy)
    )


def statistics(years: Years) -> dict[str, Estimate]:
    """`ClosedLoop.summary` defines them."""
    xp, dtype = years.catch.__array_namespace__(), years.catch.dtype

    def share(happens: Any) -> Estimate:
        return _mean(happens.mean(1, dtype=dtype))

    below = is_below(years.stock, years.b_lim)
    is_known = ~xp.isnan(years.earlier_catch)
    earlier = xp.where(is_known, years.earlier_catch, years.catch)
    change = xp.abs(years.catch - earlier)
    return {
        "prob1": share(below),
        "prob2": _mean(is_below(xp.sort(years.stock, axis=1)[:, :1], years.b_lim)[:, 0]),
        "prob3": _mean(below[:, below.mean(0).argmax()]),
        "catch_over_msy": _median(years.catch),
        "mean_catch_over_msy": _mean(years.catch.mean(1)),
        "stock_over_b_msy": _median(years.over_b_msy),
        "variability": _ratio(change.sum(1), years.catch.sum(1)),
        "median_change": _median(
            change / xp.where(earlier > 0, earlier, 1), is_known & (earlier > 0) & years.is_decided[None]
        ),
        "closures": share(is_below(years.catch, _CLOSURE)),
        "kobe_green": share(in_kobe_green(years.over_b_msy, years.over_f_msy)),
        "unconverged": share(years.unconverged),
    }
