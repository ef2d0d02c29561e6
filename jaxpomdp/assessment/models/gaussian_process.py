"""Gaussian-process (GP) growth: next year's stock, regressed on the escapement s.

    next = m(s) + g(s) + σ·ε,   cov[g(u), g(v)] = a²·[k(u, v) − k(u, 0)·k(0, v)/k(0, 0)]

Here m is the mean function, k the kernel, and ε standard normal. The covariance is that of a GP conditioned on
g(0) = 0. The function g is integrated out, so the sampler sees only the kernel's length scale, the noise σ and,
if it is not fixed, the amplitude a.

Below, y holds the residuals next − m(s) of the data, and K = cov[g] + σ²·I is their covariance. With the
Cholesky factor K = L·Lᵀ, the *whitener* is W = L⁻¹, so that K⁻¹ = Wᵀ·W.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpomdp.assessment.priors import Parameters
from jaxpomdp.assessment.series import Series
from jaxpomdp.ecology.growth import CURVES
from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import dot, working_dtype

Kernel = Callable[[Array, Array, Array], Array]

# Data are padded to one of a few sizes, so that stocks share a compiled sampler. The cost of a fit grows with the
# cube of the size, which is why these are closer together than a curve's, and why there is a largest.
_PADDED_SIZES = (48, 72, 128, 384)
_MAX_PAIRS = _PADDED_SIZES[-1]


def squared_exponential(u: Array, v: Array, length: Array) -> Array:
    """The default kernel, which gives smooth curves.

    Args:
        u: Escapements, in units of the largest biomass.
        v: Other escapements, which broadcast against `u`.
        length: The length scale ℓ, in the same units.

    Returns:
        The correlation `exp[−(u − v)²/(2ℓ²)]` of growth at each pair.
    """
    return jnp.exp(-0.5 * ((u - v) / length) ** 2)


@dataclasses.dataclass(frozen=True)
class GaussianProcess:
    """Growth of unknown shape, for `fit` and `advise`. Their `priors` set "amplitude", "length" and "sigma_g".

    Args:
        mean: What growth is pulled towards where there are no data. None is a next stock of zero,
            which is precautionary. A curve's name, such as "beverton-holt", is fitted to the same
            data first. A function of the escapement is in the data's units.
        kernel: `kernel(u, v, length)`, the correlation between escapements, in units of the largest biomass.
            By default it is the squared exponential.
    """

    mean: str | Callable[[Array], ArrayLike] | None = None
    kernel: Kernel = squared_exponential

    def __post_init__(self) -> None:
        if not (self.mean is None or callable(self.mean)):
            check_choice("mean", self.mean, CURVES)
        if not callable(self.kernel):
            raise InputError(f"kernel is {self.kernel!r}; it must be a function of (u, v, length)")


def _whitener(covariance: Float[Array, "pair pair"]) -> Float[Array, "pair pair"]:
    """The inverse of the Cholesky factor."""
    factor = jnp.linalg.cholesky(covariance, symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)


def _unnormalised_log_density(
    covariance: Float[Array, "pair pair"], residual: Float[Array, " pair"]
) -> Float[Array, ""]:
    """−½·yᵀK⁻¹y − ½·log|K|, which is −½·|W·y|² + Σ log Wᵢᵢ.

    Differentiating through a Cholesky factor costs far more than the known derivative with respect to K,

        ½·(α·αᵀ − K⁻¹),    α = K⁻¹y.

    So K is held constant, and a term is added whose value is zero and whose first derivative is that one.
    """
    constant_covariance = jax.lax.stop_gradient(covariance)
    whitener = _whitener(constant_covariance)
    whitened = dot(whitener, residual)
    alpha = dot(whitened, whitener)
    derivative = (jnp.outer(alpha, alpha) - dot(whitener.T, whitener)) / 2
    value = jnp.log(jnp.diag(whitener)).sum() - dot(whitened, whitened) / 2
    return value + (derivative * (covariance - constant_covariance)).sum()


class GPLikelihood(eqx.Module):
    """The marginal likelihood of one normalised series, and the predictions that follow from it."""

    kernel: Kernel = eqx.field(static=True)
    escapement: Float[Array, " pair"]
    residual: Float[Array, " pair"]  # The next stock, less the mean function.
    is_data: Bool[Array, " pair"]  # False for padding.

    @classmethod
    def of(cls, series: Series, kernel: Kernel, mean: Callable[[Array], Array] | None, order: str) -> Self:
        """Take the pairs of consecutive surveys with a known catch between them."""
        pairs = series.survey_pairs()
        if order == "harvest-first":
            escapement, next_stock = pairs.biomass - pairs.catch, pairs.next_biomass
        else:  # The whole stock grows, and the catch comes out of the result.
            escapement, next_stock = pairs.biomass, pairs.next_biomass + pairs.catch
        count = escapement.size
        if count > _MAX_PAIRS:
            raise InputError(f"the series has {count} year-to-year changes; a GP takes at most {_MAX_PAIRS}")
        residual = next_stock
        if mean is not None:
            prior_mean = checks.finite("mean(escapement)", mean(checks.finite("escapement", escapement)))
            residual = next_stock - np.asarray(prior_mean)
        padded_size = min(size for size in _PADDED_SIZES if size >= count)

        def pad(values: np.ndarray, dtype: Any) -> Any:
            return np.pad(values, (0, padded_size - count)).astype(dtype)

        return cls(kernel, pad(escapement, working_dtype()), pad(residual, working_dtype()), pad(np.ones(count), bool))

    @property
    def comparisons(self) -> int:
        """How many pairs of surveys there are."""
        return int(np.asarray(self.is_data).sum())

    def _prior_covariance(self, parameters: Parameters, u: Array, v: Array) -> Array:
        """cov[g(u), g(v)], for escapements that broadcast against each other."""
        length = parameters["length"]
        zero = jnp.zeros((), u.dtype)
        through_zero = self.kernel(u, zero, length) * self.kernel(zero, v, length) / self.kernel(zero, zero, length)
        return parameters["amplitude"] ** 2 * (self.kernel(u, v, length) - through_zero)

    def _data_covariance(self, parameters: Parameters) -> Float[Array, "pair pair"]:
        """K. Padding lies at s = 0, so is independent of the rest; with residual 0 and variance 1, it adds nothing."""
        of_growth = self._prior_covariance(parameters, self.escapement[:, None], self.escapement[None, :])
        return of_growth + jnp.diag(jnp.where(self.is_data, parameters["sigma_g"] ** 2, 1))

    def __call__(self, parameters: Parameters) -> Float[Array, " draw"]:
        """Of each draw in turn."""
        return jax.lax.map(self.log_likelihood, parameters)

    def log_likelihood(self, parameters: Parameters) -> Float[Array, ""]:
        """log N(y; 0, K), for "amplitude", "length" and "sigma_g"."""
        count = self.is_data.sum(dtype=self.residual.dtype)
        unnormalised = _unnormalised_log_density(self._data_covariance(parameters), self.residual)
        return unnormalised - count * math.log(2 * math.pi) / 2

    def predict(
        self, parameters: Parameters, escapement: Float[Array, " state"]
    ) -> tuple[Float[Array, " state"], Float[Array, " state"]]:
        """The next stock's mean, less the mean function, and its standard deviation with the noise."""
        # If c is the covariance of g(s) with the data, g(s) has mean (W·c)·(W·y) and variance var[g(s)] − |W·c|².
        whitener = _whitener(self._data_covariance(parameters))
        with_data = self._prior_covariance(parameters, escapement[:, None], self.escapement[None, :])
        whitened = dot(with_data, whitener.T)
        prior_variance = self._prior_covariance(parameters, escapement, escapement)
        variance = jnp.maximum(prior_variance - (whitened**2).sum(1), 0)
        mean = dot(whitened, dot(whitener, self.residual))
        return mean, jnp.sqrt(variance + parameters["sigma_g"] ** 2)
