"""A rule's quota under each growth curve."""

import dataclasses
from collections.abc import Callable
from typing import Any

import pandas as pd

from jaxpomdp.assessment.api import StockFit, fit_any, reconstruct
from jaxpomdp.assessment.history import summarised
from jaxpomdp.assessment.priors import is_of_indices
from jaxpomdp.assessment.series import Series
from jaxpomdp.errors import InputError
from jaxpomdp.numerics.threads import in_threads

_RIVALS = ("beverton-holt", "logistic", "fox", "pella-tomlinson", "ricker")


def compare_curves(
    series: Series, chosen: StockFit, quota_of: Callable[[StockFit], float]
) -> tuple[pd.DataFrame, list[str]]:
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
            posterior = chosen if rival is None else fit_any(series, rival)
            quota = quota_of(posterior)
        except InputError as error:
            return f"The comparison leaves out {curve}: {error}."
        draws = reconstruct(posterior).reference_draws()
        medians = {name: float(summarised(values)["median"]) for name, values in draws.items()}
        return {"curve": curve, "quota": quota, **medians, "converged": posterior.converged}

    rows = list(in_threads(row, dict.fromkeys([settings.name, *_RIVALS])))
    return pd.DataFrame([row for row in rows if isinstance(row, dict)]), [row for row in rows if isinstance(row, str)]
