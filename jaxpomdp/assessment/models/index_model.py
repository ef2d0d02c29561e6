"""The fitted model of a stock with relative indices: its named parameters, and their draws."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxpomdp.assessment.diagnostics.convergence import Diagnostics
from jaxpomdp.assessment.models.likelihood import Parameters
from jaxpomdp.assessment.models.state_space import Path, StateSpace, Trajectories, Unknowns
from jaxpomdp.assessment.posterior import MIXTURE_DRAWS, Draws
from jaxpomdp.assessment.priors import FISHING_PRESSURE, is_of_indices
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.ecology.noise import LogNormal, Noise
from jaxpomdp.errors import InputError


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


@dataclasses.dataclass(frozen=True)
class IndexPosterior:
    """Draws for one stock with indices, in the data's units."""

    settings: FitSettings
    series: Series
    model: IndexModel
    parameters: dict[str, Float[np.ndarray, " draw"]]  # Those with a prior, as `model` names them, chain after chain.
    draws: Draws  # As users name them, with the diffuse catchabilities too.
    log_biomass: Float[np.ndarray, "draw year"]  # At the start of each year, and of the year after the last.
    log_q: Float[np.ndarray, "draw series"]
    diagnostics: Diagnostics
    prior_draws: dict[str, Float[np.ndarray, " draw"]]

    @property
    def converged(self) -> bool:
        """Whether the diagnostics give no reason to distrust the draws."""
        return self.diagnostics.converged

    def draws_in_data_units(self) -> Draws:
        """The draws, which are in the data's units already."""
        return dict(self.draws)

    def prior_draws_in_data_units(self) -> dict[str, Float[np.ndarray, " draw"]]:
        """Likewise for the draws from the priors."""
        return self.prior_draws

    def outcomes(self, escapement: Float[Array, " state"]) -> tuple[Float[Array, "draw state"], Noise]:
        """As for any `Dynamics`, provided that a survey of biomass holds the draws to one scale."""
        if not self.series.scale:
            raise InputError(
                "a fit to relative indices alone cannot stand for growth in a harvest problem, which would redraw the "
                "stock's unknown scale every year; jp.advise gives a quota from it"
            )
        chosen = np.linspace(0, len(self.log_biomass) - 1, min(len(self.log_biomass), MIXTURE_DRAWS)).astype(int)
        unknowns = self.model.unknowns(
            {name: jnp.asarray(values[chosen, None]) for name, values in self.parameters.items()}
        )
        grown = self.model.state_space.curve(**unknowns.growth)(escapement[None, :])
        return grown, LogNormal(unknowns.sigma_g, "mean" if self.settings.noise == "lognormal" else "median")
