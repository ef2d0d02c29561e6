"""Tests of whether residuals look like independent noise. Each gives a p-value, which is small if they do not."""

import math

import numpy as np
from jaxtyping import Float
from scipy import special

Residuals = Float[np.ndarray, " observation"]

LJUNG_BOX_LAGS = 4


def runs_test(residuals: Residuals) -> float:
    """The exact probability of so few runs of one sign, if the signs' order were random."""
    positive = residuals > 0
    above, below = int(positive.sum()), int((~positive).sum())
    if not above or not below:
        return float(2.0 ** (1 - positive.size))  # The chance that fair signs all agree.
    runs = 1 + int((positive[1:] != positive[:-1]).sum())

    def orders(runs_above: int, runs_below: int) -> int:
        return math.comb(above - 1, runs_above - 1) * math.comb(below - 1, runs_below - 1)

    as_few = sum(orders(k // 2, (k + 1) // 2) + orders((k + 1) // 2, k // 2) for k in range(2, runs + 1))
    return as_few / math.comb(above + below, above)


def autocorrelation_test(residuals: Residuals) -> float:
    """The Ljung-Box test: n·(n + 2)·Σ ρₖ²/(n − k) is χ², with a degree of freedom for each lag k."""
    centred = residuals - residuals.mean()
    n, lags = centred.size, np.arange(1, LJUNG_BOX_LAGS + 1)
    correlation = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
    return float(special.chdtrc(LJUNG_BOX_LAGS, n * (n + 2) * (correlation**2 / (n - lags)).sum()))
