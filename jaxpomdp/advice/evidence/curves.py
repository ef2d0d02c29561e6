"""A rule's quota under each growth curve."""

import dataclasses
from typing import Any

import pandas as pd

from jaxpomdp.advice.evidence import Evidence
from jaxpomdp.assessment.api import fit_stock
from jaxpomdp.assessment.history import summarised
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.assessment.priors import is_of_indices
from jaxpomdp.errors import InputError
from jaxpomdp.management.decision import decide
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.numerics.threads import in_threads

_RIVALS = ("beverton-holt", "logistic", "fox", "pella-tomlinson", "ricker")


def compare_curves(chosen: Posterior, mandate: Mandate) -> Evidence:
    """A row for the chosen curve and each rival, and a warning for any left out. Rivals keep the priors they share."""
    settings = chosen.settings
    shared = {
        name: prior
        for name, prior in (settings.priors or {}).items()
        if name in ("K", "sigma_g") or is_of_indices(name)
    }

    def row(curve: str) -> dict[str, Any] | str:
        try:
            rival = dataclasses.replace(settings, growth=curve, priors=shared) if curve != settings.name else None
            posterior = chosen if rival is None else fit_stock(chosen.series, rival)
            quota = decide(posterior, mandate).quota or 0.0
        except InputError as error:
            return f"The comparison leaves out {curve}: {error}."
        draws = posterior.history.reference_draws()
        medians = {name: float(summarised(values)["median"]) for name, values in draws.items()}
        return {"curve": curve, "quota": quota, **medians, "converged": posterior.converged}

    rows = list(in_threads(row, dict.fromkeys([settings.name, *_RIVALS])))
    table = pd.DataFrame([row for row in rows if isinstance(row, dict)])
    return Evidence(tables={"curves": table}, warnings=[row for row in rows if isinstance(row, str)])
