"""A proposal for a few parameters with any shape of posterior, and many *minor* ones whose posterior is nearly normal.

A mixture over all of them would spend its components, and its long tails, on directions that need neither. So the
mixture is over the few, and the minor ones follow by linear regression on those. An index's error is such a parameter.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxpomdp.assessment.samplers.mixture import Mixture, Points, effective_size

# Tuned choices. They change how closely a proposal fits, and so the speed of sampling, but not its result.
_WIDE_FACTOR, _WIDE_SHARE = 1.6, 0.15  # Some proposals are wider than the fit, or a chain would stick in the tails.
_MINOR_DEGREES_OF_FREEDOM = 16

Minor = Bool[np.ndarray, " parameter"]


def _with_intercept(points: Points) -> Points:
    return np.hstack([np.ones((len(points), 1)), points])


def _shrunk_covariance(residuals: Points, weights: Float[np.ndarray, " point"]) -> Float[np.ndarray, "minor minor"]:
    """The correlations are shrunk by the share of their squares that sampling error would explain."""
    count = residuals.shape[1]
    covariance = (weights * residuals.T) @ residuals / weights.sum() + 1e-10 * np.eye(count)
    variance = np.diag(covariance)
    between = covariance - np.diag(variance)
    squares = (between**2 / np.outer(variance, variance)).sum()
    noise = count * (count - 1) / effective_size(weights)
    return np.diag(variance) + (1 - noise / squares if squares > noise else 0) * between


class Proposal(NamedTuple):
    """The minor parameters are [1, the others]·slope + root·t, for independent Student variables t."""

    is_minor: Minor
    mixture: Mixture
    slope: Float[np.ndarray, "regressor minor"]
    root: Float[np.ndarray, "minor minor"]  # Lower triangular.

    @classmethod
    def independent(
        cls, centre: Float[np.ndarray, " parameter"], spread: Float[np.ndarray, " parameter"], is_minor: Minor
    ) -> Self:
        """With no correlations."""
        mixture = Mixture(np.ones(1), centre[None, ~is_minor], np.diag(spread[~is_minor])[None])
        slope = np.vstack([centre[is_minor], np.zeros(((~is_minor).sum(), is_minor.sum()))])
        return cls(is_minor, mixture, slope, np.diag(spread[is_minor]))

    @classmethod
    def fitted(
        cls, points: Points, weights: Float[np.ndarray, " point"], is_minor: Minor, rng: np.random.Generator
    ) -> Self:
        """To weighted points."""
        mixture = Mixture.fitted(points[:, ~is_minor], weights, rng).widened(_WIDE_FACTOR, _WIDE_SHARE)
        regressors, minor, scale = _with_intercept(points[:, ~is_minor]), points[:, is_minor], np.sqrt(weights)[:, None]
        slope = np.linalg.lstsq(scale * regressors, scale * minor)[0]
        return cls(
            is_minor, mixture, slope, np.linalg.cholesky(_shrunk_covariance(minor - regressors @ slope, weights))
        )

    def sample(self, count: int, rng: np.random.Generator) -> Points:
        """Independent draws."""
        points = np.empty((count, self.is_minor.size))
        points[:, ~self.is_minor] = others = self.mixture.sample(count, rng)
        t = rng.standard_t(_MINOR_DEGREES_OF_FREEDOM, (count, len(self.root)))
        points[:, self.is_minor] = _with_intercept(others) @ self.slope + t @ self.root.T
        return points

    def log_density(self, points: Points) -> Float[np.ndarray, " point"]:
        """Up to a constant, which is the same for all points."""
        others = points[:, ~self.is_minor]
        t = (points[:, self.is_minor] - _with_intercept(others) @ self.slope) @ np.linalg.inv(self.root).T
        of_minor = -(_MINOR_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(t**2 / _MINOR_DEGREES_OF_FREEDOM).sum(1)
        return self.mixture.log_density(others) + of_minor
