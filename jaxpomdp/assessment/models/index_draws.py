"""The draws for a stock with relative indices, and what follows from them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.assessment.history import History, Present, SeriesFit
from jaxpomdp.assessment.models.index_model import IndexModel
from jaxpomdp.assessment.models.likelihood import Parameters
from jaxpomdp.assessment.models.observation import Readings, observed_series, padded
from jaxpomdp.assessment.models.state_space import Path
from jaxpomdp.assessment.models.survey_draws import MIXTURE_DRAWS
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.ecology.noise import LogNormal, Noise
from jaxpomdp.ecology.reference_points import MaximumYield
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.numerics.compiling import jit

_DEPLETIONS = np.linspace(0, 1, 2001)  # The shares of K at which each draw's surplus is sought.
_DIFFUSE_VARIANCE = 1e6  # Stands for the flat prior of a log catchability, in the filter for one-step residuals.


class _Year(NamedTuple):
    """The model in one year, about a draw's log biomass x. Stacked, each field gains a first axis of years."""

    grown: Float[Array, " draw"]  # g(x).
    slope: Float[Array, " draw"]  # dg/dx.
    process_variance: Float[Array, " draw"]  # On arriving in the year.
    readings: Readings


@jit(work="brief")
def _each_year(model: IndexModel, parameters: Parameters, path: Path) -> _Year:
    state_space, unknowns = model.state_space, model.unknowns(parameters)

    def one_year(year: Array, x: Float[Array, " draw"]) -> _Year:
        grown, slope = jax.jvp(lambda x: jnp.log(state_space.next_stock(unknowns, year, x)), (x,), (jnp.ones_like(x),))
        readings = state_space.observation.readings(year, unknowns.log_q, unknowns.tau)
        return _Year(grown, slope, state_space.process_variance(unknowns, year), readings)

    return jax.vmap(one_year)(jnp.arange(len(path)), path)


@jit()
def _curves(model: IndexModel, parameters: Parameters) -> tuple[Float[Array, "point draw"], Float[Array, "point draw"]]:
    """Sizes from zero to each draw's K, and what they grow to."""
    growth = model.unknowns(parameters).growth
    size = _DEPLETIONS.astype(growth["K"].dtype)[:, None] * growth["K"]
    return size, model.state_space.curve(**growth)(size)


def _one_step_residuals(draws: "IndexDraws", years: _Year) -> Float[np.ndarray, "year series"]:
    """By a Kalman filter on the model as linearised about the posterior's mean, with the catchabilities as states.

    The first value of an index with a diffuse catchability cannot be predicted, so has no residual.
    """
    path = draws.log_biomass.mean(0)
    grown, slope, variance, (log_stock, weight, timing) = jax.tree.map(lambda values: values.mean(-1, float), years)
    fixed_and_free = draws.model.fixed | draws.parameters
    noise_mean = -np.mean(fixed_and_free["sigma_g"] ** 2) / 2 * draws.model.state_space.observation.mean_one
    unseen = np.array(draws.model.state_space.observation.diffuse)

    # The state is the deviation from the path, and then each series' unknown log catchability.
    mean = np.zeros(1 + unseen.size)
    mean[0] = np.mean(np.log(fixed_and_free["depletion"] * fixed_and_free["K"])) + noise_mean - path[0]
    covariance = np.diag([0.0, *(_DIFFUSE_VARIANCE * unseen)])
    residuals = np.full((path.size - 1, unseen.size), np.nan)
    for t in range(path.size - 1):
        covariance[0, 0] += variance[t]
        for i in np.flatnonzero(weight[t]):
            loading = np.eye(mean.size)[1 + i]
            loading[0] = 1 - timing[t, i] + timing[t, i] * slope[t]
            innovation = log_stock[t, i] - (1 - timing[t, i]) * path[t] - timing[t, i] * grown[t] - loading @ mean
            innovation_variance = loading @ covariance @ loading + 1 / weight[t, i]
            gain = covariance @ loading / innovation_variance
            mean += gain * innovation
            covariance -= np.outer(gain, gain) * innovation_variance
            residuals[t, i] = np.nan if unseen[i] else innovation / np.sqrt(innovation_variance)
            unseen[i] = False
        mean[0] = grown[t] + noise_mean + slope[t] * mean[0] - path[t + 1]
        covariance[0, :] *= slope[t]
        covariance[:, 0] *= slope[t]
    return residuals


@dataclasses.dataclass(frozen=True)
class IndexDraws:
    """In the data's units, chain after chain."""

    model: IndexModel
    parameters: dict[str, Float[np.ndarray, " draw"]]  # Those with a prior, as `model` names them.
    log_biomass: Float[np.ndarray, "draw year"]  # At the start of each year, and of the year after the last.
    log_q: Float[np.ndarray, "draw series"]

    def outcomes(self, escapement: Float[Array, " state"]) -> tuple[Float[Array, "draw state"], Noise]:
        """As for any `Dynamics`."""
        chosen = np.linspace(0, len(self.log_biomass) - 1, min(len(self.log_biomass), MIXTURE_DRAWS)).astype(int)
        state_space = self.model.state_space
        unknowns = self.model.unknowns(jax.tree.map(lambda values: jnp.asarray(values[chosen, None]), self.parameters))
        grown = state_space.curve(**unknowns.growth)(escapement[None, :])
        return grown, LogNormal(unknowns.sigma_g, "mean" if state_space.observation.mean_one else "median")

    def history(self, series: Series, settings: FitSettings) -> History:
        """Its years end with that of the quota."""
        model, count = self.model, series.year.size
        parameters: dict[str, Any] = {name: values.astype(working_dtype()) for name, values in self.parameters.items()}
        opening = self.log_biomass[:, :count]
        years = jax.tree.map(
            lambda values: values[:count], jax.device_get(_each_year(model, parameters, padded(opening.T)))
        )
        one_step = _one_step_residuals(self, years)
        added_years = int(not np.isnan(series.catch[-1]))

        def extended(values: np.ndarray, filler: float = np.nan) -> np.ndarray:
            return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, added_years)], constant_values=filler)

        fits = []
        for i, one in enumerate(observed_series(series, settings.sigma_m)):
            tau = np.reshape((model.fixed | parameters).get(f"tau_{i}", 0.0), (-1, 1))
            variance = one.se**2 + tau**2
            log_fitted = self.log_q[:, [i]] + (1 - one.timing) * opening + one.timing * years.grown.T
            fitted = np.exp(log_fitted - variance / 2 * model.state_space.observation.mean_one)
            if np.isnan(one.value).all():  # Its catchability is then unknown.
                fitted = np.full_like(fitted, np.nan)
            columns = (one.value, fitted, np.sqrt(np.median(variance, 0)), one.timing, one_step[:, i])
            fits.append(SeriesFit(one.label, *map(extended, columns)))

        size, grown = (np.asarray(values, float).T for values in _curves(model, parameters))
        return History(
            year=series.year[0] + np.arange(count + added_years),
            catch=extended(series.catch),
            biomass=np.exp(self.log_biomass[:, : count + added_years]),
            reference=MaximumYield.of_curves(size, grown, settings.order),
            series=fits,
        )

    def present(self, history: History, settings: FitSettings) -> Present:
        """The history's last year."""
        own = jax.device_get(self.model.unknowns(jax.tree.map(jnp.asarray, self.parameters)))
        fields: Any = own.growth["K"], own.growth, 1.0, own.sigma_g, np.exp(self.log_q.T), own.tau
        return Present(history.biomass[:, -1], *fields)
