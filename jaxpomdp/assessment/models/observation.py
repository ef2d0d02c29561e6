"""The observation model: how a stock's indices and absolute survey read its biomass.

With x the log biomass at the start of a year, and g(x) that at its end before process noise, a series reads

    log I = log q + (1 − φ)·x + φ·g(x) + ε,        ε ~ N(0, se² + τ²)

Here q is the catchability, φ the timing, se the year's own standard error and τ the series' extra error. An absolute
survey is the series with q = 1, φ = 0 and τ = 0. For noise with mean one, ε has the mean −(se² + τ²)/2.
"""

from collections.abc import Container
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpomdp.assessment.models.likelihood import padded_length
from jaxpomdp.assessment.series import Index, Series
from jaxpomdp.numerics.arrays import working_dtype

SURVEY = "biomass"  # The absolute survey's label among the series.
_LEAST_ERROR = 1e-3  # An "exact" observation has this, since the weight of one with none would be infinite.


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


def observed_series(series: Series, sigma_m: float) -> list[ObservedSeries]:
    """A stock's indices, and then its survey if it has one."""
    found = [_of_index(index) for index in series.indices]
    if (series.biomass > 0).any():
        value = np.where(series.biomass > 0, series.biomass, np.nan)
        found.append(ObservedSeries(SURVEY, value, series.survey_sd(sigma_m), np.zeros(value.size), None, None))
    return found


def _common_trend(log_value: Float[np.ndarray, "year series"]) -> Float[np.ndarray, " year"]:
    """Each year's rough change in log biomass to the next, by the series alone; NaN before the first observation.

    It is the least-squares fit of log I = log q + x, with a like penalty on each yearly change in x.
    """
    years, count = log_value.shape
    year, series = np.nonzero(~np.isnan(log_value))
    of_observations = np.hstack([np.eye(years)[year], np.eye(count)[series]])
    of_changes = np.diff(np.eye(years, years + count), axis=0)
    targets = np.concatenate([log_value[year, series], np.zeros(years - 1)])
    level = np.linalg.lstsq(np.vstack([of_observations, of_changes]), targets)[0][:years]
    return np.where(np.arange(years) < year.min(), np.nan, np.diff(level, append=level[-1]))


def padded(values: np.ndarray) -> Any:
    """With zeros after the last year, and room for one more, so that stocks share their compiled programs."""
    padding = [(0, padded_length(len(values) + 1) - len(values))] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values if values.dtype == bool else values.astype(working_dtype()), padding)


class Readings(NamedTuple):
    """One year's observations, under each draw of the parameters."""

    log_stock: Float[Array, "series draw"]  # What each implies, up to an error and any unknown log catchability.
    weight: Float[Array, "series draw"]  # One over that error's variance; zero if there is no observation.
    timing: Float[Array, "series 1"]


class ObservationModel(eqx.Module):
    """A stock's series, laid out for the sampler.

    A catchability that has no prior is *diffuse*: its logarithm has a flat prior, and is drawn along with the stock's
    trajectory. Any other is a parameter like r.
    """

    log_value: Float[Array, "year series"]  # For a diffuse catchability, less `centre`.
    se: Float[Array, "year series"]
    timing: Float[Array, "year series"]
    observed: Bool[Array, "year series"]
    diffuse: Bool[Array, " series"]
    centre: Float[Array, " series"]  # Keeps the unknown part of log q small, whatever the index's units.
    trend: Float[Array, " year"]  # Where the search for the most probable trajectory begins. See `_common_trend`.
    mean_one: bool = eqx.field(static=True)

    @classmethod
    def of(cls, series: list[ObservedSeries], parameters: Container[str], scale: float, mean_one: bool) -> Self:
        """From the names of the parameters that have a prior or a fixed value, and the stock's rough size."""
        log_value = np.log([one.value for one in series]).T
        observed = ~np.isnan(log_value)
        diffuse = np.array([one.catchability is not None and one.catchability not in parameters for one in series])
        centre = np.where(diffuse, np.nansum(log_value, 0) / np.maximum(observed.sum(0), 1) - np.log(scale), 0)
        return cls(
            log_value=padded(np.nan_to_num(log_value - centre)),
            se=padded(np.transpose([one.se for one in series])),
            timing=padded(np.transpose([one.timing for one in series])),
            observed=padded(observed),
            diffuse=diffuse,  # type: ignore[arg-type]
            centre=centre.astype(working_dtype()),  # type: ignore[arg-type]
            trend=padded(_common_trend(log_value)),
            mean_one=mean_one,
        )

    @property
    def informed(self) -> Bool[Array, " series"]:
        """The diffuse catchabilities that some observation bears on. A retrospective refit may leave one with none."""
        return self.diffuse & self.observed.any(0)

    def readings(self, year: Array, log_q: Float[Array, "series draw"], tau: Float[Array, "series draw"]) -> Readings:
        """`log_q` is zero where it is diffuse."""
        variance = jnp.maximum(self.se[year][:, None] ** 2 + tau**2, _LEAST_ERROR**2)
        log_stock = self.log_value[year][:, None] - log_q + (variance / 2 if self.mean_one else 0)
        return Readings(log_stock, self.observed[year][:, None] / variance, self.timing[year][:, None])
