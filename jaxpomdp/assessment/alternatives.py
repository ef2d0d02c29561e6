"""Fitting a stock again under other assumptions, to see how much its status rests on them."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxpomdp.assessment import knowledge
from jaxpomdp.assessment.api import fit_stock
from jaxpomdp.assessment.history import QUANTILES, summarised
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.assessment.priors import ADDITIONS, is_of_any_curve
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.errors import InputError
from jaxpomdp.numerics.threads import in_threads

USUAL_CURVES = ("beverton-holt", "logistic", "fox", "pella-tomlinson", "ricker")
AS_FITTED = "as fitted"
_WIDENING = 1.5  # The manual quotes it.
_QUANTITIES = ("b_ratio", "u_ratio", "msy")

Result = TypeVar("Result")


class Alternative(NamedTuple):
    """All that a fit depends on."""

    series: Series
    settings: FitSettings
    widening: float = 1.0


def other_curves(posterior: Posterior, names: Iterable[str], keeps_priors: bool = True) -> dict[str, Alternative]:
    """Each keeps those of the user's priors that mean the same for it."""
    series, settings = posterior.series, posterior.settings
    is_comparable = keeps_priors and not settings.is_gp and settings.name != "myers"
    shared = {
        name: prior
        for name, prior in (settings.priors or {}).items()
        if is_comparable
        and (name == "K" or is_of_any_curve(name) or (isinstance(prior, str) and knowledge.parse(prior)))
    }
    others = [name for name in names if name != settings.name]
    return {name: Alternative(series, dataclasses.replace(settings, growth=name, priors=shared)) for name in others}


def usual_alternatives(posterior: Posterior) -> dict[str, Alternative]:
    """Without each index, under other curves, with wider priors, and without the additions to the plain model."""
    series, settings = posterior.series, posterior.settings
    found = {}
    if len(series.indices) + bool(series.scale) > 1:
        for index in series.indices:
            found[f"without {index.own('index')}"] = Alternative(series.without_index(index.name), settings)
    found |= other_curves(posterior, USUAL_CURVES)
    if settings.method != "mle":
        found["wider priors"] = Alternative(series, settings, _WIDENING)
        if series.indices and not settings.plain:
            priors = {name: prior for name, prior in (settings.priors or {}).items() if name not in ADDITIONS}
            found["plain model"] = Alternative(series, dataclasses.replace(settings, priors=priors, plain=True))
    return found


def try_each(
    fits: Mapping[str, Posterior | Alternative], use: Callable[[Posterior], Result]
) -> dict[str, Result | InputError]:
    """Fit the alternatives side by side. Each name gets what `use` makes of its posterior, or why there is nothing."""

    def attempt(one: Posterior | Alternative) -> Result | InputError:
        try:
            return use(one if isinstance(one, Posterior) else fit_stock(one.series, one.settings, None, one.widening))
        except InputError as error:
            return error

    return dict(zip(fits, in_threads(attempt, fits.values()), strict=True))


def _status_row(posterior: Posterior) -> dict[str, Any]:
    if not posterior.converged:
        return {"status": "unconverged", "reason": "the fit did not converge"}
    draws = posterior.history.reference_draws()
    row = {f"{name}_{level}": float(value) for name in _QUANTITIES for level, value in summarised(draws[name]).items()}
    return row | {"status": "converged", "below_b_msy": float(np.mean(draws["b_ratio"] < 1)), "reason": ""}


def sensitivity_table(posterior: Posterior) -> pd.DataFrame:
    """A row for the fit itself, and one for each of the `usual_alternatives`."""
    results = try_each({AS_FITTED: posterior, **usual_alternatives(posterior)}, _status_row)
    rows = [
        {"run": name} | ({"status": "failed", "reason": str(row)} if isinstance(row, InputError) else row)
        for name, row in results.items()
    ]
    figures = [f"{name}_{level}" for name in _QUANTITIES for level in QUANTILES]
    return pd.DataFrame(rows, columns=["run", "status", *figures, "below_b_msy", "reason"])
