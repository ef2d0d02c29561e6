"""Everything that an assessment reports about one stock's fit."""

from typing import NamedTuple

import pandas as pd

from jaxpomdp.assessment.api import StockFit, reconstruct
from jaxpomdp.assessment.diagnostics.adequacy import Check, checks_of_fit, checks_of_refits
from jaxpomdp.assessment.diagnostics.retrospective import Refit, refits, retrospective_table
from jaxpomdp.assessment.history import History

PEELS = 5  # Retrospective refits, by custom.


class Review(NamedTuple):
    """A fit, its stock's past, and the checks on both."""

    posterior: StockFit
    history: History
    refits: list[Refit]
    checks: list[Check]

    def tables(self) -> dict[str, pd.DataFrame]:
        """By the names of their files."""
        return {
            "reference_points": self.history.reference_table(),
            "trajectories": self.history.trajectory_table(),
            "series": self.history.fit_table(),
            "retrospective": retrospective_table(self.refits),
            "diagnostics": pd.DataFrame(self.checks),
        }


def review(posterior: StockFit, peels: int = PEELS) -> Review:
    """Reconstruct and check a fit, with so many retrospective refits."""
    history = reconstruct(posterior)
    peeled = refits(posterior, history, peels)
    checks = [*checks_of_fit(posterior, history), *(checks_of_refits(history, peeled) if peels else [])]
    return Review(posterior, history, peeled, checks)
