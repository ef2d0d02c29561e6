"""A mixture of Student's t distributions to propose points from, and fitting it to weighted points."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpomdp.numerics.arrays import contract, dot
from jaxpomdp.numerics.small_matrices import cholesky_and_inverse

Points = Float[Array, "parameter point"]
ByPoint = Float[Array, " point"]

# Tuned choices. They change how closely a proposal fits, and so the speed of sampling, but not its result.
_EM_STEPS = 4
_FIRST_SPREAD = 0.3  # Of the components' centres, in standard deviations, so that they can come to differ.
_WIDE_SHARE, _WIDE_FACTOR = 0.06, 1.5  # With several components, the last is a wider copy of the whole.
_LEAST_SHARE = 0.01
_POOLING_POINTS = 3  # Each covariance is drawn towards the whole one, as if by so many points, so that none collapses.


def _half_degrees(parameters: int) -> int:
    """Of freedom. The more parameters there are, the more points long tails would waste."""
    return 2 + parameters // 3


def _evenly_spread(key: PRNGKeyArray, dimensions: int, count: int) -> Float[Array, "dimension point"]:
    """Uniform numbers: multiples of the primes' roots, modulo one, with a random shift. They cover a cube evenly."""
    numbers = np.arange(2, 20 * dimensions)
    primes = numbers[(numbers[:, None] % numbers == 0).sum(1) == 1][:dimensions]
    strides = (np.sqrt(primes) % 1 * 2**32).astype(np.uint32)[:, None]
    bits = strides * jnp.arange(count, dtype=jnp.uint32)[None] + jax.random.bits(key, (dimensions, 1), jnp.uint32)
    return ((bits >> 9) + 0.5) / 2**23  # As many bits as float32 has, so that both precisions get the same.


class Proposal(NamedTuple):
    """Component k is centre[k] + root[k]·t, for a standard multivariate t."""

    share: Float[Array, " component"]
    centre: Float[Array, "component parameter"]
    root: Float[Array, "component parameter parameter"]  # Lower triangular.
    inverse_root: Float[Array, "component parameter parameter"]
    evidence: Float[Array, ""]  # The effective points that it was fitted to.

    @classmethod
    def independent(cls, centre: Any, sd: Any, components: int) -> Self:
        """With no correlations, from NumPy's vectors or JAX's."""
        xp, dtype = sd.__array_namespace__(), sd.dtype
        offsets = np.random.default_rng(0).normal(0, _FIRST_SPREAD * (components > 1), (components, len(centre)))
        root, inverse = (xp.tile(xp.diag(diagonal), (components, 1, 1)) for diagonal in (sd, 1 / sd))
        centres = centre[None] + sd[None] * offsets.astype(dtype)
        return cls(xp.full(components, 1 / components, dtype), centres, root, inverse, xp.zeros((), dtype))

    def repeated(self, count: int, dtype: Any) -> Self:
        """For each of so many replicates, along a new first axis."""
        return jax.tree.map(lambda values: jnp.broadcast_to(values.astype(dtype), (count, *values.shape)), self)

    def sample(self, key: PRNGKeyArray, count: int) -> Points:
        """Each point has the mixture's distribution, and together they cover it more evenly than by chance."""
        parameters = self.centre.shape[1]
        half = _half_degrees(parameters)
        uniform = _evenly_spread(key, parameters + half + 1, count).astype(self.centre.dtype)
        # Minus the sum of k uniform numbers' logarithms is half a χ² with 2k degrees of freedom.
        student = ndtri(uniform[:parameters]) * jax.lax.rsqrt(-jnp.log(uniform[parameters:-1]).mean(0))[None]
        component = (uniform[-1][None] > self.share.cumsum()[:-1, None]).sum(0)
        by_component = self.centre[:, :, None] + dot(self.root, student)
        return jnp.take_along_axis(by_component, component[None, None], 0)[0]

    def _log_joint(self, points: Points) -> Float[Array, "component point"]:
        parameters = len(points)
        degrees = 2 * _half_degrees(parameters)
        distance = (dot(self.inverse_root, points[None] - self.centre[:, :, None]) ** 2).sum(1)
        log_height = jnp.log(self.share) - jnp.log(jnp.diagonal(self.root, axis1=1, axis2=2)).sum(1)
        return log_height[:, None] - (degrees + parameters) / 2 * jnp.log1p(distance / degrees)

    def log_density(self, points: Points) -> ByPoint:
        """Up to a constant that depends only on the number of parameters."""
        return logsumexp(self._log_joint(points), axis=0)

    def refitted(self, points: Points, counts: ByPoint, memory: Float[Array, ""]) -> Self:
        """By expectation-maximisation. Each point counts so many times, and this mixture counts as `memory` points."""
        components = len(self.share)
        remembered = memory * self.share

        def moments(counts: Float[Array, "component point"]) -> tuple[Array, Array, Array]:
            total = counts.sum(1) + remembered
            centre = (dot(counts, points.T) + remembered[:, None] * self.centre) / total[:, None]
            offsets, shift = points[None] - centre[:, :, None], self.centre - centre
            earlier = dot(self.root, self.root.mT) + shift[:, :, None] * shift[:, None, :]
            return total, centre, dot(offsets * counts[:, None], offsets.mT) + remembered[:, None, None] * earlier

        def improve(_: Array, last: Self) -> Self:
            total, centre, scatter = moments(jax.nn.softmax(last._log_joint(points), axis=0) * counts[None])
            share = total / total.sum()
            if components > 1:
                middle = dot(share, centre)
                apart = centre - middle[None]
                whole = scatter.sum(0) / total.sum() + contract("k,ki,kj->ij", share, apart, apart)
                covariance = (scatter + _POOLING_POINTS * whole[None]) / (total + _POOLING_POINTS)[:, None, None]
                centre, covariance = centre.at[-1].set(middle), covariance.at[-1].set(_WIDE_FACTOR**2 * whole)
                share = share[:-1] + _LEAST_SHARE
                share = jnp.append((1 - _WIDE_SHARE) * share / share.sum(), _WIDE_SHARE)
            else:
                covariance = scatter / total[:, None, None]
            return type(self)(share, centre, *cholesky_and_inverse(covariance), total.sum())

        return jax.lax.fori_loop(0, _EM_STEPS if components > 1 else 1, improve, self)
