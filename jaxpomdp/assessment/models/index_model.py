"""The model of a stock with relative indices, as a function of its named parameters."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxpomdp.assessment.models.likelihood import Parameters
from jaxpomdp.assessment.models.state_space import Path, StateSpace, Trajectories, Unknowns
from jaxpomdp.assessment.priors import FISHING_PRESSURE, is_of_indices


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
