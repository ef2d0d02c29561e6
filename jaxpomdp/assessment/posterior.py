"""The fitted model of a stock with a survey of biomass and no index: its draws, and their use as growth."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.assessment.diagnostics.convergence import Diagnostics
from jaxpomdp.assessment.models.gaussian_process import GPLikelihood
from jaxpomdp.assessment.models.likelihood import CurveLikelihood, Parameters
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.ecology.growth import CURVES
from jaxpomdp.ecology.noise import LogNormal, Noise, Normal
from jaxpomdp.ecology.transitions import Dynamics
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.numerics.compiling import jit

# Transitions are averaged over this many draws. Each costs a binned matrix; fewer would add Monte Carlo error.
MIXTURE_DRAWS = 128

Draws = dict[str, Float[np.ndarray, "chain draw"]]


@jit()
def _predict(
    likelihood: CurveLikelihood | GPLikelihood, draws: Parameters, escapement: Float[Array, " state"], scale: float
) -> tuple[Float[Array, "draw state"], Float[Array, "draw ..."]]:
    """Each draw's next stock in the data's units, and the scale of its noise in the fit's."""
    next_stock, sd = jax.lax.map(lambda parameters: likelihood.predict(parameters, escapement / scale), draws)
    return jnp.where(escapement[None, :] > 0, next_stock * scale, 0), sd


class DrawnGrowth(eqx.Module, Dynamics):
    """Growth under some of a posterior's draws. It is a pytree, so every stock can share a program that takes one."""

    likelihood: CurveLikelihood | GPLikelihood
    draws: Parameters
    scale: float
    mean_function: Callable[[Array], Array] | None = eqx.field(static=True)
    noise: str = eqx.field(static=True)  # As in `FitSettings`.

    def outcomes(self, escapement: Float[Array, " state"]) -> tuple[Float[Array, "draw state"], Noise]:
        next_stock, sd = _predict(self.likelihood, self.draws, escapement, self.scale)
        if self.mean_function is not None:
            prior_mean = self.mean_function(escapement / self.scale) * self.scale
            next_stock = next_stock + jnp.where(escapement > 0, prior_mean, 0)[None, :]
        if self.noise == "normal":
            return next_stock, Normal(sd * self.scale)
        return next_stock, LogNormal(sd, "mean" if self.noise == "lognormal" else "median")


@dataclasses.dataclass(frozen=True)
class Posterior(Dynamics):
    """Draws for one stock, in units of its largest biomass."""

    settings: FitSettings
    series: Series  # In the data's units.
    scale: float  # That biomass, in the units that `outcomes` and `draws_in_data_units` are to use.
    likelihood: CurveLikelihood | GPLikelihood
    mean_function: Callable[[Array], Array] | None  # A Gaussian process's, unless it is zero.
    draws: Draws
    fixed: dict[str, float]
    diagnostics: Diagnostics
    prior_draws: dict[str, Float[np.ndarray, " draw"]]

    @property
    def converged(self) -> bool:
        """Whether the diagnostics give no reason to distrust the draws."""
        return self.diagnostics.converged

    @property
    def sigma_g(self) -> float:
        """The median process noise."""
        return float(np.median(self._all_parameters["sigma_g"]))

    @property
    def _all_parameters(self) -> dict[str, Any]:
        """The draws of each fitted parameter, and the value of each fixed one."""
        return self.draws | self.fixed

    def draws_in_data_units(self) -> Draws:
        """The draws in the data's units. The parameters of a user's own curve stay as they are."""
        return self._in_data_units(self.draws)

    def prior_draws_in_data_units(self) -> dict[str, Float[np.ndarray, " draw"]]:
        """Likewise for the draws from the priors."""
        return self._in_data_units(self.prior_draws)

    def _in_data_units(self, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        values: dict[str, Any] = draws | self.fixed
        if self.settings.name in CURVES:
            values = CURVES[self.settings.name]._rescale(values, self.scale)
        in_stock_units = []
        if self.settings.is_additive:
            in_stock_units.append("sigma_g")
        if self.settings.is_gp:
            in_stock_units += ["length", "amplitude"]
        return {name: values[name] * (self.scale if name in in_stock_units else 1) for name in self.draws}

    def spaced_draws(self, most: int) -> dict[str, Any]:
        """Up to `most` draws, evenly spaced through all chains. A fixed value is repeated for each."""
        count = next(iter(self.draws.values())).size
        chosen = np.linspace(0, count - 1, min(count, most)).astype(int)
        return {
            name: np.resize(values, count)[chosen].astype(working_dtype())
            for name, values in self._all_parameters.items()
        }

    def growth(self, draws: int = MIXTURE_DRAWS) -> DrawnGrowth:
        """The growth of up to this many draws."""
        noise = "normal" if self.settings.is_additive else self.settings.noise
        return DrawnGrowth(self.likelihood, self.spaced_draws(draws), self.scale, self.mean_function, noise)

    def outcomes(
        self, escapement: Float[Array, " state"], draws: int = MIXTURE_DRAWS
    ) -> tuple[Float[Array, "draw state"], Noise]:
        return self.growth(draws).outcomes(escapement)
