"""One stock's assessment as it is reported: its fit, its tables and the warnings about them."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxpomdp.advice import cautions
from jaxpomdp.advice.evidence import Evidence
from jaxpomdp.advice.fit import Fit
from jaxpomdp.assessment.alternatives import sensitivity_table
from jaxpomdp.assessment.diagnostics.adequacy import diagnose
from jaxpomdp.assessment.diagnostics.retrospective import PEELS, retrospective_table
from jaxpomdp.assessment.history import History, summarised
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.management.decision import Decision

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
    def of(cls, fit: Fit, peels: int = PEELS, sensitivity: bool = False) -> Self:
        """Check a fit of one stock, with so many retrospective refits, and perhaps under other assumptions."""
        posterior, (name,) = fit._posterior, fit.stocks
        history, (checks, refits) = posterior.history, diagnose(posterior, peels)
        tables = {
            "posterior": fit._parameter_table(),
            "reference_points": posterior.reference_table(),
            "trajectories": posterior.trajectory_table(),
            "series": history.fit_table(),
            "retrospective": retrospective_table(refits),
            "diagnostics": pd.DataFrame(checks),
        }
        tables["reference_points"].insert(0, "stock", name)
        if sensitivity:
            tables["sensitivity"] = sensitivity_table(posterior)
        warnings = [*cautions.about_fit(posterior), *cautions.about_checks(checks)]
        warnings += cautions.about_status(history) if posterior.converged else []
        return cls(name, posterior, tables, warnings + [_NARROW] * posterior.settings.is_gp, fit._reading_notes())

    @property
    def history(self) -> History:
        """The stock's past under each draw."""
        return self.posterior.history

    def as_evidence(self, decision: Decision) -> Evidence:
        """Its medians are of the draws that have a surplus and a stock, as those of the futures are."""
        history = self.history
        escapement = summarised(history.biomass)["median"] - np.nan_to_num(history.catch)
        observed = max(float(np.nanmin(escapement)), 0.0), float(np.nanmax(escapement))
        checked = Evidence({"observed_range": observed}, self.tables, self.warnings)
        brief = decision.brief
        if decision.quota is None or brief.no_forecast:
            return checked

        start, draws = brief.start, brief.start.truth.draws
        low, estimate, high = map(float, summarised(start.biomass).values())
        by_draw: dict[str, Any] = {"b_ratio": start.b_ratio, "msy": draws.msy, "capacity": draws.capacity}
        figures: dict[str, object] = {"estimate": estimate, "interval": (low, high)}
        figures |= {name: float(np.median(values)) for name, values in by_draw.items()}
        if decision.course is None and decision.recommended.policies:  # The POMDP's policy, with no limits.
            (policy,) = decision.recommended.policies
            figures |= {"lower": max(float(policy.lower), 0.0), "upper": float(policy.upper)}
        return checked.plus(Evidence(figures))
