"""The draws of a fit as growth models, and the equilibria of each."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.assessment.models.gaussian_process import GPLikelihood
from jaxpomdp.assessment.models.state_space import StateSpace
from jaxpomdp.assessment.priors import Parameters
from jaxpomdp.ecology.noise import LogNormal, Noise, Normal
from jaxpomdp.ecology.reference_points import MaximumYield
from jaxpomdp.ecology.transitions import Dynamics
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.numerics.compiling import jit

# Transitions are averaged over this many draws. Each costs a binned matrix; fewer would add Monte Carlo error.
MIXTURE_DRAWS = 128
# A search tries so many sizes, and then as many between the neighbours of the best. That finds it to 0.1%.
_SEARCHED = 128
_SIZES = np.geomspace(1e-4, 30, _SEARCHED)  # In units of the largest biomass.
_DEPLETIONS = np.linspace(0.005, 1, _SEARCHED)  # With an index, in units of each draw's K.

Sizes = Float[np.ndarray, "draw point"]


@jit(work="scalars")
def _predict(
    likelihood: StateSpace | GPLikelihood, draws: Parameters, escapement: Float[Array, "#draw state"], scale: float
) -> tuple[Float[Array, "draw state"], Float[Array, "draw ..."]]:
    """Each draw's next stock in the data's units, and the scale of its noise in the fit's."""
    escapement = jnp.broadcast_to(escapement, (len(draws["sigma_g"]), escapement.shape[1]))
    next_stock, sd = jax.lax.map(lambda own: likelihood.predict(*own), (draws, escapement / scale))
    return jnp.where(escapement > 0, next_stock * scale, 0), sd


class GrowthDraws(eqx.Module, Dynamics):
    """In the fit's units. It is a pytree, so every stock can share a program that takes one."""

    likelihood: StateSpace | GPLikelihood  # Only for its predictions, so a state-space model has no record.
    parameters: dict[str, Any]  # The growth model's, chain after chain. A fixed value is repeated for each draw.
    scale: float  # The fit's unit, in the units that the methods are to use.
    mean_function: Callable[[Array], Array] | None = eqx.field(static=True)  # A Gaussian process's, unless it is zero.
    noise: str = eqx.field(static=True)  # As in `FitSettings`.

    def spaced(self, most: int = MIXTURE_DRAWS) -> Self:
        """With up to this many draws, evenly spaced through all chains."""
        count = len(self.parameters["sigma_g"])
        chosen = np.linspace(0, count - 1, most).astype(int) if most < count else slice(None)
        parameters = {name: values[chosen].astype(working_dtype()) for name, values in self.parameters.items()}
        return dataclasses.replace(self, parameters=parameters)

    def _predicted(self, escapement: Any) -> tuple[Float[Array, "draw state"], Float[Array, "draw ..."]]:
        next_stock, sd = _predict(self.likelihood, self.parameters, escapement, self.scale)
        if self.mean_function is not None:
            prior_mean = self.mean_function(escapement.ravel() / self.scale).reshape(escapement.shape) * self.scale
            next_stock = next_stock + jnp.where(escapement > 0, prior_mean, 0)
        return next_stock, sd

    def outcomes(self, escapement: Float[Array, " state"]) -> tuple[Float[Array, "draw state"], Noise]:
        next_stock, sd = self.spaced()._predicted(escapement[None, :])
        if self.noise == "normal":
            return next_stock, Normal(sd * self.scale)
        return next_stock, LogNormal(sd, "mean" if self.noise == "lognormal" else "median")

    def grown(self, size: Sizes) -> Sizes:
        """What each draw's own sizes grow to, before noise."""
        return np.asarray(self._predicted(jnp.asarray(size.astype(working_dtype())))[0], float)

    def _near_best(self, score: Callable[[Sizes, Sizes], Sizes], has_capacity: bool) -> tuple[Sizes, Sizes]:
        """Sizes close around that with the highest score, and what they grow to."""
        units = self.parameters["K"] if has_capacity else np.ones(len(self.parameters["sigma_g"]))
        size = self.scale * np.outer(units, _DEPLETIONS if has_capacity else _SIZES)
        best = score(size, self.grown(size)).argmax(1)
        low, high = (size[np.arange(len(size)), np.clip(best + step, 0, _SEARCHED - 1)] for step in (-1, 1))
        size = np.linspace(low, high, _SEARCHED, axis=1)
        return size, self.grown(size)

    def maximum_yield(self, order: str, has_capacity: bool) -> MaximumYield:
        """`has_capacity` says that the parameter K is the carrying capacity."""
        return MaximumYield.of_curves(*self._near_best(lambda size, grown: grown - size, has_capacity), order)

    def capacity(self) -> Float[np.ndarray, " draw"]:
        """The largest stock that sustains itself. Not every curve has it as a parameter."""

        def sustained(size: Sizes, grown: Sizes) -> Sizes:
            return np.where(grown >= size, size, 0)

        return sustained(*self._near_best(sustained, False)).max(1)
