"""One stock's assessment as it is reported: its fit, its tables and the warnings about them."""

from typing import NamedTuple, Self

import pandas as pd

from jaxpomdp.advice import cautions
from jaxpomdp.advice.fit import Fit
from jaxpomdp.assessment.diagnostics.adequacy import diagnose
from jaxpomdp.assessment.diagnostics.retrospective import PEELS, retrospective_table
from jaxpomdp.assessment.history import History
from jaxpomdp.assessment.posterior import Posterior

_NARROW = (
    "A Gaussian process's reference points are those of its mean curve, and it takes the surveys as exact. "
    "The intervals leave out both doubts, so are too narrow."
)


class Assessment(NamedTuple):
    """What the report of a fit shows."""

    name: str
    posterior: Posterior
    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    notes: list[str]  # On how the table was read.

    @classmethod
    def of(cls, fit: Fit, peels: int = PEELS) -> Self:
        """Check a fit of one stock, with so many retrospective refits."""
        posterior, (name,) = fit._posterior, fit.stocks
        history, (checks, refits) = posterior.history, diagnose(posterior, peels)
        tables = {
            "posterior": fit._parameter_table(),
            "reference_points": history.reference_table(),
            "trajectories": history.trajectory_table(),
            "series": history.fit_table(),
            "retrospective": retrospective_table(refits),
            "diagnostics": pd.DataFrame(checks),
        }
        tables["reference_points"].insert(0, "stock", name)
        warnings = [*cautions.about_fit(posterior), *cautions.about_checks(checks), *cautions.about_status(history)]
        return cls(name, posterior, tables, warnings + [_NARROW] * posterior.settings.is_gp, fit._reading_notes())

    @property
    def history(self) -> History:
        """The stock's past under each draw."""
        return self.posterior.history
