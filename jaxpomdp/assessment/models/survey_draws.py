"""The draws for a stock with a survey of biomass and no index, and what follows from them."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.assessment.history import History, Present, SeriesFit
from jaxpomdp.assessment.models.gaussian_process import GPLikelihood
from jaxpomdp.assessment.models.likelihood import CurveLikelihood, Filtered, Parameters
from jaxpomdp.assessment.models.observation import SURVEY
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.ecology.noise import LogNormal, Noise, Normal
from jaxpomdp.ecology.reference_points import ESCAPEMENTS, MaximumYield
from jaxpomdp.ecology.transitions import Dynamics
from jaxpomdp.errors import InputError
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.numerics.compiling import jit

# Transitions are averaged over this many draws. Each costs a binned matrix; fewer would add Monte Carlo error.
MIXTURE_DRAWS = 128
_CURVE_DRAWS = 2000  # The most in a history. A Gaussian process, whose draws cost far more, has `MIXTURE_DRAWS`.


@jit()
def _predict(
    likelihood: CurveLikelihood | GPLikelihood, draws: Parameters, escapement: Float[Array, " state"], scale: float
) -> tuple[Float[Array, "draw state"], Float[Array, "draw ..."]]:
    """Each draw's next stock in the data's units, and the scale of its noise in the fit's."""
    next_stock, sd = jax.lax.map(lambda parameters: likelihood.predict(parameters, escapement / scale), draws)
    return jnp.where(escapement[None, :] > 0, next_stock * scale, 0), sd


@jit(work="brief")
def _filter_each(likelihood: CurveLikelihood, draws: Parameters) -> Filtered:
    return jax.vmap(likelihood.filtered, out_axes=-1)(draws)


def _smoothed(filtered: Any, predictable: np.ndarray, years: int, seed: int) -> Float[np.ndarray, "draw year"]:
    """A trajectory for each draw, on the link scale, sampled backwards from a `Filtered` on the host."""
    before, prediction, _ = filtered
    noise = np.random.default_rng(seed).standard_normal(before.mean[:years].shape)
    stock = np.zeros_like(noise)
    for t in reversed(range(years)):
        mean, variance = before.mean[t], before.variance[t]
        if t + 1 < years and predictable[t + 1]:
            # Given next year's stock x′:   x ~ N(m + A·(x′ − m⁻), P − A·cov),    A = cov/P⁻.
            gain = prediction.covariance[t] / prediction.variance[t]
            mean = mean + gain * (stock[t + 1] - prediction.mean[t])
            variance = np.maximum(variance - gain * prediction.covariance[t], 0)
        stock[t] = mean + np.sqrt(variance) * noise[t]
    return stock.T


class SurveyDraws(eqx.Module, Dynamics):
    """In units of the largest biomass. It is a pytree, so every stock can share a program that takes one."""

    likelihood: CurveLikelihood | GPLikelihood
    parameters: dict[str, Any]  # Chain after chain. A fixed value is repeated for each draw.
    scale: float  # That biomass, in the units that the methods are to use.
    mean_function: Callable[[Array], Array] | None = eqx.field(static=True)  # A Gaussian process's, unless it is zero.
    noise: str = eqx.field(static=True)  # As in `FitSettings`.

    def spaced(self, most: int = MIXTURE_DRAWS) -> Self:
        """With up to this many draws, evenly spaced through all chains."""
        count = len(self.parameters["sigma_g"])
        chosen = np.linspace(0, count - 1, most).astype(int) if most < count else slice(None)
        parameters = {name: values[chosen].astype(working_dtype()) for name, values in self.parameters.items()}
        return dataclasses.replace(self, parameters=parameters)

    def outcomes(
        self, escapement: Float[Array, " state"], draws: int = MIXTURE_DRAWS
    ) -> tuple[Float[Array, "draw state"], Noise]:
        next_stock, sd = _predict(self.likelihood, self.spaced(draws).parameters, escapement, self.scale)
        if self.mean_function is not None:
            prior_mean = self.mean_function(escapement / self.scale) * self.scale
            next_stock = next_stock + jnp.where(escapement > 0, prior_mean, 0)[None, :]
        if self.noise == "normal":
            return next_stock, Normal(sd * self.scale)
        return next_stock, LogNormal(sd, "mean" if self.noise == "lognormal" else "median")

    def _curves(self, draws: int) -> tuple[Float[np.ndarray, "1 point"], Float[np.ndarray, "draw point"]]:
        """Sizes from zero to beyond any K, and what they grow to."""
        size = ESCAPEMENTS * self.scale
        return size[None], np.asarray(self.outcomes(checks.finite("escapement", size), draws)[0], float)

    def history(self, series: Series, settings: FitSettings) -> History:
        """A Gaussian process takes the surveys as exact, so its biomass is theirs, and is unknown between them."""
        likelihood, years = self.likelihood, series.year.size
        size, grown = self._curves(MIXTURE_DRAWS if settings.is_gp else _CURVE_DRAWS)
        observed = np.where(series.biomass > 0, series.biomass, np.nan)
        error, one_step = np.zeros(years), np.full(years, np.nan)
        biomass = fitted = np.tile(observed, (len(grown), 1))

        if isinstance(likelihood, CurveLikelihood):
            filtered = jax.device_get(_filter_each(likelihood, self.spaced(len(grown)).parameters))
            predictable, surveyed = np.asarray(likelihood.predictable)[:years], np.asarray(likelihood.surveyed)[:years]
            linked = _smoothed(filtered, predictable, years, settings.seed)
            error = np.asarray(likelihood.survey_sd, float)[:years]
            biomass = self.scale * (linked if settings.is_additive else np.exp(linked))
            biomass = np.where((predictable | surveyed) & (biomass > 0), biomass, np.nan)
            fitted = biomass * np.exp(-(error**2) / 2 if settings.noise == "lognormal" else 0)
            one_step[1:] = np.where((predictable & surveyed)[1:], np.median(filtered.residual[: years - 1], 1), np.nan)
            if settings.is_additive:
                error = error * self.scale / observed

        survey = SeriesFit(SURVEY, observed, fitted, error, np.zeros(years), one_step)
        return History(
            series.year, series.catch, biomass, MaximumYield.of_curves(size, grown, settings.order), [survey]
        )

    def present(self, history: History, settings: FitSettings) -> Present:
        """The history ends with the table, so if the last catch is known, the stock is taken through that year."""
        biomass, catch = history.biomass[:, -1], history.catch[-1]
        if np.isnan(biomass).all():
            raise InputError(
                f"nothing is known of the stock in {history.year[-1]}: the last survey above zero was in "
                f"{history.observed_years[-1]}, and a catch since then is missing or above the biomass; add a survey "
                "or the missing catches"
            )
        parameters = self.spaced(biomass.size).parameters
        sigma_g = parameters["sigma_g"]
        if not np.isnan(catch):
            taken_first = catch if settings.order == "harvest-first" else 0.0
            escapement = jnp.asarray(np.maximum(biomass - taken_first, 0) / self.scale, working_dtype())
            grown = np.asarray(jax.vmap(self.likelihood.predict)(parameters, escapement)[0]) * self.scale
            noise = np.random.default_rng([settings.seed, 1]).standard_normal(biomass.size)  # Not the smoother's.
            factor = np.exp(sigma_g * noise - (settings.noise == "lognormal") * sigma_g**2 / 2)
            biomass = np.where(biomass > taken_first, np.maximum(grown - (catch - taken_first), 0), 0) * factor
        size, curves = self._curves(biomass.size)
        capacity = np.where(curves >= size, size, 0).max(1)  # Not every curve has it as a parameter.
        growth = {name: values for name, values in parameters.items() if name != "sigma_g"}
        ones = np.ones((1, biomass.size))
        return Present(biomass, capacity, growth, self.scale, sigma_g, catchability=ones, extra_error=0 * ones)
