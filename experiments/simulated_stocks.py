"""Simulated stocks with catches and an index, whose truth is known: to test whether a fit's intervals hold it.

They follow Schaefer's model, with the index and growth both on the stock before the catch. Their parameters come from
plausible ranges, not from the fit's priors.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

# The harvest rate over u_msy at the start, the middle and the end; and the range of the starting depletion.
HISTORIES = {
    "one-way trip": ((0.1, 1.2, 2.2), (0.85, 1.0)),
    "down and up": ((0.3, 2.2, 0.4), (0.85, 1.0)),
    "depleted, then rebuilt": ((1.6, 0.8, 0.5), (0.15, 0.45)),
    "depleted throughout": ((1.3, 1.7, 1.3), (0.15, 0.45)),
    "lightly fished": ((0.2, 0.6, 0.7), (0.6, 1.0)),
}


class SimulatedStock(NamedTuple):
    """A table to fit, and the truth behind it."""

    table: pd.DataFrame
    history: str
    msy: float
    b_ratio: float  # B/Bmsy in the last year.


def simulated_stock(seed: int) -> SimulatedStock:
    """Consecutive seeds take each history in turn."""
    rng = np.random.default_rng(seed)
    history = list(HISTORIES)[seed % len(HISTORIES)]
    effort, depletion = HISTORIES[history]
    years = int(rng.integers(20, 51))
    r, capacity, catchability = np.exp(rng.uniform(np.log([0.15, 1e3, 1e-4]), np.log([0.8, 1e6, 1.0])))
    sigma_g, sigma_index = rng.uniform([0.03, 0.1], [0.15, 0.3])

    harvest_rate = r / 2 * np.interp(np.linspace(0, 2, years), [0, 1, 2], effort) * rng.lognormal(0, 0.15, years)
    biomass, catch = np.zeros(years), np.zeros(years)
    stock = capacity * rng.uniform(*depletion)
    for year in range(years):
        biomass[year], catch[year] = stock, min(harvest_rate[year], 0.9) * stock
        stock = (stock + r * stock * (1 - stock / capacity) - catch[year]) * rng.lognormal(0, sigma_g)

    index = catchability * biomass * rng.lognormal(0, sigma_index, years)
    index[: rng.integers(0, years // 3)] = np.nan  # The catches begin first,
    index[rng.random(years) < 0.1] = np.nan  # and the index has gaps.
    table = pd.DataFrame({"year": 2025 - years + np.arange(years), "catch": catch, "index": index})
    return SimulatedStock(table, history, r * capacity / 4, biomass[-1] / (capacity / 2))
