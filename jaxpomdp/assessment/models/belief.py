"""A Gaussian belief about a vector z, and the two steps of a Kalman filter: conditioning it, and moving it.

There is a belief for each draw of the parameters, along the last axis. z has named *parts*, and a step works only on
those that it changes. The part `PAST` holds copies of earlier values. Nothing depends on it, so its covariance with
itself is not kept.

A belief may also carry one `error`, a draw of z less its mean. That goes through the same linear steps with noise of
its own, so that at the end, mean + error is a joint draw of the present and the past, given all the data.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

ByDraw = Float[Array, " draw"]
Vector = dict[str, Any]  # By part, with axes [entry, draw] or fewer. A part that is left out is zero.
Loadings = Sequence[tuple[str, Any, Any]]  # The terms of a sum hᵀz: each has a part, an entry and a coefficient.

PAST = "past"
# A wild value has a Cauchy distribution of about this scale: on the log scale, a factor of e.
_WILD_SCALE = 1.0
LEAST_VARIANCE = 1e-8  # Of a prediction, or exact data would make the likelihood infinite.


class Reading(NamedTuple):
    """What a belief says of a sum hᵀz."""

    mean: ByDraw
    variance: ByDraw
    covariance: Vector  # With z.
    error: ByDraw | None


def _densities(error: Any, variance: Any, wild_share: Any) -> tuple[Any, Any, Any]:
    """An error's density as a usual one and as a wild one, each times its share; and a wild one's log slope over it."""
    xp = error.__array_namespace__()
    squared_scale = _WILD_SCALE**2 + 2 * variance
    wild_precision = 2 / (squared_scale + error**2)
    usual = (1 - wild_share) * xp.exp(-(error**2) / (2 * variance)) / xp.sqrt(2 * xp.pi * variance)
    return usual, wild_share * xp.sqrt(squared_scale) * wild_precision / (2 * xp.pi), wild_precision


def chance_of_wild(error: Any, variance: Any, wild_share: Any) -> Any:
    """The probability that an error is wild, if a usual one has this variance. It takes NumPy's arrays or JAX's."""
    usual, wild, _ = _densities(error, variance + LEAST_VARIANCE, wild_share)
    return wild / (usual + wild + 1e-30)


class Surprise(NamedTuple):
    """What an observation's likelihood L says about its predicted mean m."""

    log_likelihood: Any
    slope: Any  # d log L/dm.
    curvature: Any  # −d² log L/dm².

    @classmethod
    def of(cls, innovation: Any, variance: Any, wild_share: Any = None) -> Self:
        """Of a normal innovation, of which a share may instead be wild."""
        if wild_share is None:
            precision = 1 / variance
            return cls(
                -(innovation**2 * precision + jnp.log(2 * jnp.pi * variance)) / 2, innovation * precision, precision
            )
        usual, wild, wild_precision = _densities(innovation, variance, wild_share)
        usual_precision, chance = 1 / variance, wild / (usual + wild)
        difference = usual_precision - wild_precision
        precision = usual_precision - chance * difference
        # The two explanations disagree about z, which adds to its variance.
        disagreement = chance * (1 - chance) * (difference * innovation) ** 2
        return cls(jnp.log(usual + wild), innovation * precision, precision - disagreement)

    @classmethod
    def of_sign(cls, mean: ByDraw, variance: ByDraw) -> Self:
        """Of learning that a sum is above zero.

        With a = max(2 − mean/sd, 0), −log Φ(mean/sd) is about a³/(2a + 8), which needs no special function.
        """
        inverse_sd = jax.lax.rsqrt(variance)
        a = jnp.maximum(2 - mean * inverse_sd, 0)
        b = 1 / (a + 4)
        return cls(-(a**3) * b / 2, (a * b) ** 2 * (a + 6) * inverse_sd, (1 - 64 * b**3) * inverse_sd**2)

    def unless(self, is_void: Array) -> Self:
        """Where an observation could have been anything, it says nothing."""
        return type(self)(*(jnp.where(is_void, 0, values) for values in self))


def _plus(vector: Vector, factor: Any, other: Vector) -> Vector:
    """vector + factor·other."""
    return vector | {part: vector.get(part, 0) + factor * values for part, values in other.items()}


class Belief(NamedTuple):
    """With the log likelihood of all that it was conditioned on."""

    mean: Vector
    covariance: dict[tuple[str, str], Float[Array, "entry entry draw"]]  # Of each pair of parts, once.
    log_likelihood: ByDraw
    error: Vector | None = None
    noise: Float[Array, "use draw"] | None = None  # Standard normals for the error. Each step takes the first.

    @classmethod
    def of_zero(cls, sizes: Mapping[str, int], zero: ByDraw, noise: Float[Array, "use draw"] | None) -> Self:
        """Certain that z is zero."""
        mean = {part: jnp.zeros((size, zero.size), zero.dtype) for part, size in sizes.items()}
        pairs = [pair for pair in itertools.combinations_with_replacement(sizes, 2) if pair != (PAST, PAST)]
        covariance = {(a, b): jnp.zeros((sizes[a], sizes[b], zero.size), zero.dtype) for a, b in pairs}
        return cls(mean, covariance, zero, None if noise is None else mean, noise)

    def unit(self, part: str, entry: Any = 0) -> Vector:
        """The direction of one entry."""
        return {part: (jnp.arange(len(self.mean[part])) == entry).astype(self.log_likelihood.dtype)[:, None]}

    def read(self, loadings: Loadings) -> Reading:
        """The sum with these loadings."""

        def total(vector: Vector) -> Any:
            return sum(coefficient * vector[part][entry] for part, entry, coefficient in loadings)

        def with_part(own: str) -> Any:
            blocks = {b: block.swapaxes(0, 1) for (a, b), block in self.covariance.items() if a == own}
            return total(blocks | {a: block for (a, b), block in self.covariance.items() if b == own})

        covariance = {part: with_part(part) for part in self.mean}
        return Reading(
            total(self.mean), total(covariance), covariance, None if self.error is None else total(self.error)
        )

    def _with_products(self, *pairs: tuple[Vector, Vector]) -> Self:
        """Add left·rightᵀ to the covariance, for pairs whose sum is symmetric."""
        covariance = dict(self.covariance)
        for (left, right), (a, b) in itertools.product(pairs, covariance):
            if a in left and b in right:
                covariance[a, b] += left[a][:, None] * right[b][None]
        return self._replace(covariance=covariance)

    def _with_error(self, direction: Vector, change: Any, variance: Any) -> Self:
        """Change the error along a direction, with fresh noise."""
        assert self.error is not None and self.noise is not None
        change += jnp.sqrt(jnp.maximum(variance, 0)) * self.noise[0]
        return self._replace(error=_plus(self.error, change, direction), noise=jnp.roll(self.noise, -1, 0))

    def moved(self, direction: Vector, constant: Any, loadings: Loadings = (), variance: Any = 0.0) -> Self:
        """Add a step along a direction. Its length is a constant, plus a sum of z, plus noise of its own."""
        mean, spread, shared, error = self.read(loadings) if loadings else (0, 0, {}, 0)
        moved = self._with_products((direction, _plus(shared, spread + variance, direction)), (shared, direction))
        moved = moved._replace(mean=_plus(self.mean, constant + mean, direction))
        return moved if self.error is None else moved._with_error(direction, error, variance)

    def conditioned(
        self, reading: Reading, surprise: Surprise, noise_variance: Any = 0.0, absorbed: tuple[Vector, Any] = ({}, 0)
    ) -> Self:
        """After observing a sum with noise. A belief that is then no longer normal keeps its mean and covariance.

        `absorbed` has a direction e, with hᵀe = 1, and the innovation. It says that z took a step along e just before,
        whose variance the surprise allowed for. That may be infinite, as it is for a catchability that nothing is yet
        known of. With c = P·h, s = hᵀc + noise, and d = c − s·e,

            mean′ = mean + e·innovation + slope·d,        P′ = P − (e + curvature·d)·dᵀ − c·eᵀ.
        """
        (direction, innovation), total = absorbed, reading.variance + noise_variance
        rest, backwards = _plus(reading.covariance, -total, direction), _plus({}, -1, direction)
        updated = self._with_products(
            (_plus(backwards, -surprise.curvature, rest), rest), (reading.covariance, backwards)
        )
        updated = updated._replace(
            mean=_plus(_plus(self.mean, innovation, direction), surprise.slope, rest),
            log_likelihood=self.log_likelihood + surprise.log_likelihood,
        )
        if reading.error is None:
            return updated
        # A negative curvature widens the belief, which a gain cannot do, so fresh noise makes up the covariance.
        precision = jnp.maximum(surprise.curvature, 0)
        updated = updated._with_error(_plus(direction, precision, rest), -reading.error, noise_variance)
        return updated._with_error(rest, 0.0, 2 * precision - total * precision**2 - surprise.curvature)
