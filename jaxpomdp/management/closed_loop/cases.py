"""The futures in which procedures are tried on a real stock: as fitted, and in ways that the fit could be wrong."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx

from jaxpomdp.management.closed_loop.operating import chance
from jaxpomdp.management.closed_loop.operating.fitted import FittedProduction


class Case(NamedTuple):
    """One way that the future may be."""

    name: str
    description: str
    scenario: Mapping[str, float]  # Options of `closed_loop`.
    autocorrelation: float = 0.0

    def truth(self, fitted: FittedProduction) -> FittedProduction:
        """The operating model for this case."""
        autocorrelation = chance.checked_autocorrelation(self.autocorrelation)
        return eqx.tree_at(lambda model: model.autocorrelation, fitted, autocorrelation)


def standard_cases(years: int) -> list[Case]:
    """The fit itself, and then three ways in which it would flatter a procedure."""
    good_years = years // 5
    return [
        Case("as fitted", "The stock and its index go on as the fit describes them.", {}),
        Case(
            "drifting index",
            "The index's catchability grows by 2% a year, so the stock looks ever larger than it is.",
            {"index_drift": 0.02},
        ),
        Case(
            "lower productivity",
            f"Surplus production falls by 30% for good in managed year {good_years + 1}. MSY, Bmsy and Blim stay as "
            "they were fitted.",
            {"productivity": 0.7, "change_after": good_years},
        ),
        Case(
            "bad runs and overcatch",
            "Good and bad years come in runs (an autocorrelation of 0.6), and catches average 10% over the quota, with "
            "a log-sd of 0.1.",
            {"catch_bias": 1.1, "catch_sd": 0.1},
            autocorrelation=0.6,
        ),
    ]
