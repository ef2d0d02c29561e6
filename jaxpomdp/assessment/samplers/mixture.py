"""Mixtures of Student's t distributions, fitted to weighted points, to propose draws from. They live on the host."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

Points = Float[np.ndarray, "point parameter"]

# Tuned choices. They change how closely a proposal fits, and so the speed of sampling, but not its result.
_DEGREES_OF_FREEDOM = 8
_EM_STEPS = 8
_POINTS_PER_COMPONENT = 8  # Effective points, for each parameter.
_MAX_COMPONENTS = 8
_FITTED_POINTS = 6000
_POOLING_POINTS = 3


def effective_size(weights: Float[np.ndarray, " point"]) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def systematic_choice(
    weights: Float[np.ndarray, " point"], count: int, rng: np.random.Generator
) -> Int[np.ndarray, " chosen"]:
    """Positions, each chosen as often as its weight calls for, to within one."""
    return np.searchsorted(weights.cumsum() / weights.sum(), (rng.random() + np.arange(count)) / count)


class Mixture(NamedTuple):
    """Component k is mean[k] + root[k]·t, for a standard multivariate t."""

    share: Float[np.ndarray, " component"]
    mean: Float[np.ndarray, "component parameter"]
    root: Float[np.ndarray, "component parameter parameter"]  # Lower triangular.

    @classmethod
    def fitted(cls, points: Points, weights: Float[np.ndarray, " point"], rng: np.random.Generator) -> Self:
        """By expectation-maximisation, with as many components as the points can support."""
        parameters = points.shape[1]
        size = effective_size(weights)
        components = int(np.clip(size / (_POINTS_PER_COMPONENT * parameters), 1, _MAX_COMPONENTS))
        chosen, counts = np.unique(systematic_choice(weights, _FITTED_POINTS, rng), return_counts=True)
        points, weights = points[chosen], counts / _FITTED_POINTS
        size = effective_size(weights)

        centred = points - weights @ points
        pooled = (weights * centred.T) @ centred + 1e-10 * np.eye(parameters)
        seeds = rng.choice(len(points), components, replace=False, p=weights)
        mixture = cls(
            np.full(components, 1 / components), points[seeds], np.tile(np.linalg.cholesky(pooled), (components, 1, 1))
        )
        for _ in range(_EM_STEPS if components > 1 else 1):
            log_joint = mixture._log_joint(points)
            membership = np.exp(log_joint - log_joint.max(0))
            membership *= weights / membership.sum(0)
            share = membership.sum(1)
            mean = membership @ points / share[:, None]
            offsets = points - mean[:, None]
            scatter = (membership[:, None, :] * offsets.mT) @ offsets
            # Each covariance is drawn towards the pooled one, as if by a few more points, so that none collapses.
            prior = _POOLING_POINTS / size
            covariance = (scatter + prior * pooled) / (share + prior)[:, None, None]
            mixture = cls(share, mean, np.linalg.cholesky(covariance))
        return mixture

    def widened(self, factor: float, share: float) -> Self:
        """With a wider copy of every component."""
        return type(self)(
            np.concatenate([(1 - share) * self.share, share * self.share]),
            np.concatenate([self.mean, self.mean]),
            np.concatenate([self.root, factor * self.root]),
        )

    def sample(self, count: int, rng: np.random.Generator) -> Points:
        """Independent draws."""
        component = rng.choice(self.share.size, count, p=self.share / self.share.sum())
        t = rng.standard_normal((count, self.mean.shape[1]))
        t /= np.sqrt(rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1)) / _DEGREES_OF_FREEDOM)
        return self.mean[component] + np.einsum("nij,nj->ni", self.root[component], t)

    def log_density(self, points: Points) -> Float[np.ndarray, " point"]:
        """Up to a constant that depends only on the number of parameters."""
        return logsumexp(self._log_joint(points), axis=0)

    def _log_joint(self, points: Points) -> Float[np.ndarray, "component point"]:
        whitened = (points - self.mean[:, None]) @ np.linalg.inv(self.root).mT
        distance = np.einsum("kni,kni->kn", whitened, whitened)
        log_volume = np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(1)
        exponent = (_DEGREES_OF_FREEDOM + points.shape[1]) / 2
        return (np.log(self.share) - log_volume)[:, None] - exponent * np.log1p(distance / _DEGREES_OF_FREEDOM)
