"""The model of a stock with relative indices by its named parameters, their draws, and what follows from them."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxpomdp.assessment.history import History, Present, SeriesFit
from jaxpomdp.assessment.models.likelihood import Parameters
from jaxpomdp.assessment.models.observation import Readings, observed_series, padded
from jaxpomdp.assessment.models.state_space import Path, StateSpace, Trajectories, Unknowns
from jaxpomdp.assessment.models.survey_draws import MIXTURE_DRAWS
from jaxpomdp.assessment.priors import FISHING_PRESSURE, is_of_indices
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.ecology.noise import LogNormal, Noise
from jaxpomdp.ecology.reference_points import MaximumYield
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.numerics.compiling import jit


class IndexModel(eqx.Module):
    """A state-space model as a function of named parameters, of which some are fixed.

    A series' parameters are named by its position, as in "tau_0", so that stocks share their compiled programs.
    """

    state_space: StateSpace
    fixed: dict[str, np.floating]
    pressure_prior: dist.Distribution | None  # See `FISHING_PRESSURE`.

    def unknowns(self, parameters: Parameters) -> Unknowns:
        """From draws of the parameters that are not fixed."""
        zero = jnp.zeros_like(next(iter(parameters.values())))
        values = parameters | {name: zero + value for name, value in self.fixed.items()}
        positions = range(self.state_space.observation.diffuse.size)
        return Unknowns(
            growth={name: value for name, value in values.items() if name != "sigma_g" and not is_of_indices(name)},
            sigma_g=values["sigma_g"],
            depletion=values["depletion"],
            log_q=jnp.log(jnp.stack([values.get(f"q_{i}", zero + 1) for i in positions])),
            tau=jnp.stack([values.get(f"tau_{i}", zero) for i in positions]),
        )

    def draw(
        self, parameters: Parameters, state_noise: Path, catchability_noise: Float[Array, "series draw"]
    ) -> tuple[Trajectories, Parameters]:
        """Trajectories, and the fishing pressure on each if it has a prior, which their weights then include."""
        unknowns = self.unknowns(parameters)
        drawn = self.state_space.draw(unknowns, state_noise, catchability_noise)
        if self.pressure_prior is None:
            return drawn, {}
        log_pressure = self.state_space.log_fishing_pressure(unknowns, drawn.log_biomass)
        pressure = jnp.exp(log_pressure)
        log_prior = self.pressure_prior.log_prob(pressure) + log_pressure  # As a density of its logarithm.
        log_weight = jnp.where(self.pressure_prior.support(pressure), drawn.log_weight + log_prior, -jnp.inf)
        return drawn._replace(log_weight=log_weight), {FISHING_PRESSURE: pressure}

    def most_probable(self, parameters: Parameters) -> tuple[Trajectories, Parameters]:
        """As `draw`, at the centre of each guide."""
        unknowns = self.unknowns(parameters)
        no_noise = jnp.zeros((self.state_space.catch.size, unknowns.sigma_g.size), unknowns.sigma_g.dtype)
        return self.draw(parameters, no_noise, jnp.zeros_like(unknowns.tau))

    def __call__(self, parameters: Parameters) -> Float[Array, ""]:
        """Laplace's approximation to the log likelihood of one set of parameters."""
        best, _ = self.most_probable({name: value[None] for name, value in parameters.items()})
        return best.log_weight[0]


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
