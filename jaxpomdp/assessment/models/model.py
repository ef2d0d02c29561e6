"""The posterior of a stock's parameters, as a numpyro model. Every sampler and search is given this."""

import threading
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions import biject_to

from jaxpomdp.assessment.priors import Parameters, Priors

# numpyro keeps one stack of effect handlers for the whole process, so only one thread may trace a model at a time.
_TRACING_LOCK = threading.RLock()

Points = Float[Array, "parameter draw"]  # Any real numbers, which `Model.constrained` maps into the priors' supports.


class Model(eqx.Module):
    """Calling it runs the numpyro model. As a pytree, it takes new data and priors without being compiled again."""

    likelihood: Callable[[Parameters], Float[Array, " draw"]]  # Gives the logarithm, for many draws at once.
    priors: Priors
    fixed: dict[str, np.floating]

    def __call__(self, draws: int = 1) -> None:
        """With so many independent copies of the parameters."""
        with numpyro.plate("draw", draws):
            free = {name: numpyro.sample(name, prior) for name, prior in self.priors.items()}
            numpyro.factor("data", self.likelihood(self.with_fixed(free)))

    @property
    def names(self) -> list[str]:
        """Of a point's coordinates, in the order that `jit` gives a dictionary's keys."""
        return sorted(self.priors)

    def with_fixed(self, free: Parameters) -> Parameters:
        """All the parameters, with one shape."""
        zero = jnp.zeros_like(next(iter(free.values())))
        return free | {name: zero + value for name, value in self.fixed.items()}

    def constrained(self, points: Points) -> Parameters:
        """The free parameters at these points."""
        return {name: biject_to(self.priors[name].support)(row) for name, row in zip(self.names, points, strict=True)}

    def unconstrained(self, free: Parameters) -> Points:
        """The inverse of `constrained`."""
        return jnp.stack([biject_to(self.priors[name].support).inv(free[name]) for name in self.names])

    def log_terms(self, points: Points) -> dict[str, Float[Array, " draw"]]:
        """The log density of each parameter, and that of the "data"."""
        with _TRACING_LOCK, handlers.block():
            sites = handlers.trace(handlers.substitute(self, self.constrained(points))).get_trace(points.shape[1])
        return {name: site["fn"].log_prob(site["value"]) for name, site in sites.items() if site["type"] == "sample"}

    def log_jacobian(self, points: Points) -> Float[Array, " draw"]:
        """What turns a density of the parameters into one of the points."""
        maps = (biject_to(self.priors[name].support) for name in self.names)
        terms = (one.log_abs_det_jacobian(row, one(row)) for one, row in zip(maps, points, strict=True))
        return sum(terms, jnp.zeros_like(points[0]))

    def log_density(self, points: Points) -> Float[Array, " draw"]:
        """Of the posterior, up to a constant."""
        return sum(self.log_terms(points).values()) + self.log_jacobian(points)
