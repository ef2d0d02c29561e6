"""Checking a stock's series, and giving it the model that its settings ask for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.assessment.models.gaussian_process import GaussianProcess, GPLikelihood
from jaxpomdp.assessment.models.model import Model
from jaxpomdp.assessment.models.record import Record
from jaxpomdp.assessment.models.state_space import StateSpace
from jaxpomdp.assessment.priors import FISHING_PRESSURE, draw_from, log_moments, status_year
from jaxpomdp.assessment.series import Series, TooShortError
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.errors import InputError
from jaxpomdp.numerics.arrays import working_dtype

_MIN_COMPARISONS = 3  # As many as the simplest curves have parameters: r, K and sigma_g.


class StockModel(NamedTuple):
    """One stock, ready to be fitted. With no index, amounts are in units of its largest biomass."""

    model: Model  # A series' parameters are named by its position, as in "tau_0", so that stocks share their programs.
    series: Series  # The years that are fitted, in the data's units.
    names: dict[str, str]  # The model's name for each of the user's that has a prior, in the order to report them.
    prior_draws: dict[str, Float[np.ndarray, " draw"]]  # By the model's names.


def _check_indexed(series: Series, settings: FitSettings) -> None:
    if settings.is_gp or settings.name == "myers":
        raise InputError(
            f"growth is {settings.name}, which has no carrying capacity K to measure a starting depletion against; "
            "for a stock with an index, choose another curve, such as logistic, fox or beverton-holt"
        )
    if settings.name == "custom" and "K" not in (settings.priors or {}):
        raise InputError("for a stock with an index, a curve of your own needs a parameter K, its carrying capacity")
    if settings.noise == "normal":
        raise InputError("noise is 'normal'; for a stock with an index it must be lognormal or lognormal-median")
    if np.isnan(series.catch).all():
        raise InputError("no catch is known; a fit needs the catches of the years that the index covers")
    if series.rough_capacity == 0:
        raise InputError("no catch is above zero, so nothing tells the size of the stock that the index follows")


def _check_length(comparisons: int, series: Series) -> None:
    if comparisons < _MIN_COMPARISONS:
        what = "surveys follow a year with a known catch below the biomass"
        raise TooShortError(
            f"the series is too short: only {comparisons} of its "
            f"{'index values follow an earlier one' if series.indices else what}, "
            f"and a fit needs at least {_MIN_COMPARISONS}"
        )


def stock_model(
    series: Series, settings: FitSettings, mean_function: Callable[[Array], Array] | None = None, widening: float = 1.0
) -> StockModel:
    """`mean_function` is a Gaussian process's, and `widening` spreads the priors."""
    if series.indices:
        _check_indexed(series, settings)
        series = series.in_years(slice(np.isnan(series.catch).argmin(), None))  # From its first known catch.
        if settings.timing is not None:
            series = series.with_timing(settings.timing)
    free, fixed, derived = settings.priors_for(series, widening)

    likelihood: StateSpace | GPLikelihood
    if isinstance(growth := settings.model, GaussianProcess):
        likelihood = GPLikelihood.of(series.normalised(), growth.kernel, mean_function, settings.order)
        _check_length(likelihood.comparisons, series)
    else:
        moments = {} if settings.method == "mle" else {name: log_moments(prior) for name, prior in derived.items()}
        statuses = {year: moments[name] for name in moments if (year := status_year(name))}
        scaled = series if series.indices else series.normalised()
        priors = statuses, moments.get(FISHING_PRESSURE)
        record = Record.of(scaled, settings.sigma_m, settings.is_additive, free | fixed, *priors)
        _check_length(record.comparisons, series)
        likelihood = StateSpace(growth, settings.order, settings.noise, record)

    inner = {index.own(stem): f"{stem}_{i}" for stem in ("tau", "q") for i, index in enumerate(series.indices)}

    def renamed(values: dict[str, Any]) -> dict[str, Any]:
        return {inner.get(name, name): value for name, value in values.items()}

    prior_draws = jax.device_get(draw_from(renamed(free | derived)))
    if series.indices and np.max(prior_draws.get("K", fixed.get("K", np.inf))) < np.nanmax(series.catch) / 2:
        raise InputError(
            f"the prior for K lies far below the largest catch, {np.nanmax(series.catch):g}; "
            "for a stock with an index, priors are in the data's units"
        )
    model = Model(likelihood, renamed(free), renamed({name: working_dtype().type(one) for name, one in fixed.items()}))
    names = {name: inner.get(name, name) for name in [*free, *derived, *inner] if name not in fixed}
    return StockModel(model, series, names, prior_draws)
