"""A stock's catches, indices and survey, laid out for the filter."""

from collections.abc import Container, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.assessment.series import Index, Series
from jaxpomdp.numerics.arrays import working_dtype

SURVEY = "biomass"  # The absolute survey's label among the series.
_SHORTEST_PADDING = 80  # Years. The filter stops at a series' real end, so its padding costs it no steps.
_FIRST_VALUES = 3  # An index's first value is compared with the median of so many.


def padded_length(years: int) -> int:
    """The first of 80, 160, 320, … that holds a series, so that series share their compiled programs."""
    return int(_SHORTEST_PADDING * 2 ** max(0, np.ceil(np.log2(years / _SHORTEST_PADDING))))


class ObservedSeries(NamedTuple):
    """An index or the absolute survey, with its blanks for errors and timing filled."""

    label: str  # Its column: "biomass", "index" or "index_NAME".
    value: Float[np.ndarray, " year"]  # NaN where there is none, or it is zero.
    se: Float[np.ndarray, " year"]
    timing: Float[np.ndarray, " year"]
    catchability: str | None  # The names of its parameters. The survey has neither.
    extra_error: str | None


def _filled(values: Float[np.ndarray, " year"]) -> Float[np.ndarray, " year"]:
    """Blanks take the median of the other years, or zero if there are none."""
    known = ~np.isnan(values)
    return np.where(known, values, np.median(values[known]) if known.any() else 0.0)


def _of_index(index: Index) -> ObservedSeries:
    value = np.where(index.observed, index.value, np.nan)
    return ObservedSeries(
        index.own("index"), value, _filled(index.se), _filled(index.timing), index.own("q"), index.own("tau")
    )


def observed_series(series: Series, sigma_m: float, additive: bool = False) -> list[ObservedSeries]:
    """A stock's indices, and then its survey if it has one. A survey of zero counts only if its error is additive."""
    found = [_of_index(index) for index in series.indices]
    value = np.where(series.biomass >= 0 if additive else series.biomass > 0, series.biomass, np.nan)
    if not found or not np.isnan(value).all():
        se = series.survey_sd(sigma_m, additive)
        found.append(ObservedSeries(SURVEY, value, se, np.zeros(value.size), None, None))
    return found


class Year(NamedTuple):
    """One year's data. Stacked, each field gains a first axis of years."""

    catch: Float[Array, "*year"]  # Zero if it is not known.
    is_known: Bool[Array, "*year"]  # Whether the step to the next year is: it needs a catch that the stock can give.
    follows_a_catch: Bool[Array, "*year"]  # Whether this catch and the one before are both above zero.
    catch_sd: Float[Array, "*year"] | None  # Of its logarithm; NaN where the table gives none.
    value: Float[Array, "*year series"]  # On the link scale, less the record's `centre`.
    observed: Bool[Array, "*year series"]
    order: Int[Array, "*year series"]  # The series' positions, with those that are observed first.
    is_first: Bool[Array, "*year series"]  # Whether nothing earlier can predict the value.
    oddity: Float[Array, "*year series"]  # How far such a value lies from the median of the first few.
    rebound: Float[Array, "*year series"]  # How far the series' next value lies above this one, if it does.
    se: Float[Array, "*year series"]
    timing: Float[Array, "*year series"]
    status: Float[Array, "*year 2"] | None  # The mean and the precision of a prior on log(B/Bmsy).


class Record(eqx.Module):
    """A catchability with no prior is *diffuse*: its logarithm has a flat one, and the filter integrates it out."""

    by_year: Year
    first: Int[Array, ""]  # The position of the year in which the stock's history begins.
    years: Int[Array, ""] | None  # Before padding. With None, the filter takes every row, so has a gradient in reverse.
    is_diffuse: Bool[Array, " series"]
    centre: Float[Array, " series"]  # Keeps the unknown part of log q small, whatever the index's units.
    pressure: Float[Array, " 2"] | None  # The mean and sd of a prior on the logarithm of the fishing pressure.
    is_absolute: bool = eqx.field(static=True)  # Whether the only series is a survey of biomass.
    is_timed: bool = eqx.field(static=True)  # Whether any value is from after the start of its year.

    @classmethod
    def of(
        cls,
        series: Series,
        sigma_m: float,
        additive: bool = False,
        parameters: Container[str] = (),
        statuses: Mapping[int, tuple[float, float]] | None = None,
        pressure: tuple[float, float] | None = None,
    ) -> Self:
        """On the host. `parameters` are the model's names, and each prior is the mean and sd of a logarithm."""
        observed_ones = observed_series(series, sigma_m, additive)
        value = np.transpose([one.value if additive else np.log(one.value) for one in observed_ones])
        observed, is_known = ~np.isnan(value), ~np.isnan(series.catch)
        is_diffuse = np.array([one.label != SURVEY and one.catchability not in parameters for one in observed_ones])
        centre, oddity = np.zeros(is_diffuse.size), np.zeros_like(value)
        is_first = observed & (observed.cumsum(0) == 1) & is_diffuse
        for year, i in np.argwhere(is_first):
            own = value[observed[:, i], i]
            centre[i] = own.mean() - np.log(series.rough_capacity)
            oddity[year, i] = own[0] - np.median(own[:_FIRST_VALUES])
        if not series.indices:
            predictable = series.predictable(observed[:, 0])
            is_first = observed & ~predictable[:, None]
            is_known &= ~series.emptied & (observed[:, 0] | predictable)

        status = np.zeros((series.year.size, 2))
        for year, (mean, sd) in (statuses or {}).items():
            status[year - series.year[0]] = mean, sd**-2
        is_caught, timing = series.catch > 0, np.transpose([one.timing for one in observed_ones])
        columns: dict[str, Any] = {
            "catch": np.where(is_known, series.catch, 0.0),
            "is_known": is_known,
            "follows_a_catch": is_caught & np.append(False, is_caught[:-1]),
            "catch_sd": None if series.catch_cv is None else np.sqrt(np.log1p(series.catch_cv**2)),
            "value": np.nan_to_num(value - centre),
            "observed": observed,
            "order": np.argsort(~observed, kind="stable").astype(np.int32),
            "is_first": is_first,
            "oddity": oddity,
            "rebound": np.fmax(pd.DataFrame(value).bfill().shift(-1).to_numpy() - value, 0),
            "se": np.transpose([one.se for one in observed_ones]),
            "timing": timing,
            "status": status if statuses else None,
        }
        arrays: dict[str, Any] = {
            "by_year": Year(**jax.tree.map(_padded, columns)),
            "first": np.int32(0),
            "years": np.int32(series.year.size),
            "is_diffuse": is_diffuse,
            "centre": centre.astype(working_dtype()),
            "pressure": None if pressure is None else np.array(pressure, working_dtype()),
        }
        return cls(**arrays, is_absolute=not series.indices, is_timed=bool(timing.any()))

    @classmethod
    def of_one_index(
        cls, catch: Float[Array, " year"], index: Float[Array, " year"], absolute: bool, reversible: bool
    ) -> Self:
        """For a closed loop, so it can be traced. NaN is unknown, and the history begins with the first known catch."""
        is_known = ~jnp.isnan(catch)
        has_begun, catch = is_known.cumsum() > 0, jnp.where(is_known, catch, 0)
        observed = ((index > 0) & has_begun)[:, None]
        value = jnp.log(jnp.where(observed, index[:, None], 1))
        zero, is_caught = jnp.zeros_like(value), catch > 0
        by_year = Year(
            catch=catch,
            is_known=is_known,
            follows_a_catch=is_caught & jnp.pad(is_caught[:-1], (1, 0)),
            catch_sd=None,
            value=value,
            observed=observed,
            order=jnp.zeros(observed.shape, jnp.int32),
            is_first=observed & (observed.cumsum(0) == 1) & (not absolute),
            oddity=zero,
            rebound=zero,
            se=zero,
            timing=zero,
            status=None,
        )
        first, is_diffuse = (~has_begun).sum(), jnp.full(1, not absolute)
        years = None if reversible else jnp.asarray(len(catch), first.dtype)
        return cls(by_year, first, years, is_diffuse, zero[0], None, is_absolute=absolute, is_timed=False)

    @property
    def comparisons(self) -> int:
        """How many values can be predicted from earlier ones."""
        return int((np.asarray(self.by_year.observed) & ~np.asarray(self.by_year.is_first)).sum())


def _padded(values: np.ndarray) -> Any:
    """With zeros after the last year, and room for one more."""
    padding = [(0, padded_length(len(values) + 1) - len(values))] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values.astype(working_dtype()) if values.dtype.kind == "f" else values, padding)
