"""Four real stocks with indices, under the priors and the order of events of their reference fits by JABBA.

JABBA also penalises a stock outside 0.02 to 1.3 of K, which is left out here.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxpomdp as jp

_VAGUE = "inverse-gamma(0.001, 0.001)"
_BLANK_SE = 0.09  # JABBA's stand-in.


class Case(NamedTuple):
    """Each prior is a median and the standard deviation of the logarithm."""

    growth: str = "logistic"
    r: tuple[float, float] = (0.2, 0.5)
    capacity: float | None = None  # By default eight times the largest catch.
    depletion: tuple[float, float] = (0.9, 0.246)
    sigma_g: str = "inverse-gamma(4, 0.01)"
    tau: str | float = _VAGUE
    fixed_error: float = 0.001  # JABBA adds this to every standard error.


CASES = {
    "albacore": Case(),
    "lobster": Case(),
    "bet": Case("fox", depletion=(1.0, 0.198), sigma_g=_VAGUE, tau=0.0, fixed_error=0.01),
    "swos": Case(r=(0.42, 0.37), capacity=200_000, depletion=(1.0, 0.246), fixed_error=0.2),
}


def capacity_prior(case: Case, table: pd.DataFrame) -> tuple[float, float]:
    """The median of K, and the standard deviation of its logarithm."""
    return case.capacity or 8 * float(table["catch"].max()), 0.833


def fit_case(name: str, data: Path, **options: Any) -> jp.Fit:
    """Fit one of `CASES`, whose table is in the folder of reference data."""
    case = CASES[name]
    table = pd.read_csv(data / "indices" / f"{name}.csv")
    for index in table.filter(regex="^index").columns:
        column = index.replace("index", "se")
        table[column] = np.hypot(table[column].fillna(_BLANK_SE) if column in table else 0.0, case.fixed_error)
    priors = {
        "r": f"lognormal{case.r}",
        "K": f"lognormal{capacity_prior(case, table)}",
        "depletion": f"lognormal{case.depletion}",
        "sigma_g": case.sigma_g,
        "tau": case.tau,
    }
    return jp.fit(
        table, case.growth, order="growth-first", noise="lognormal-median", priors=priors, plain=True, **options
    )
