"""Fitting stocks: from a series to its model, its draws and its posterior."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
from jaxtyping import Array

from jaxpomdp.assessment.diagnostics.convergence import Diagnostics
from jaxpomdp.assessment.models.gaussian_process import GaussianProcess
from jaxpomdp.assessment.models.growth_draws import GrowthDraws
from jaxpomdp.assessment.models.state_space import StateSpace
from jaxpomdp.assessment.models.stock_model import StockModel, stock_model
from jaxpomdp.assessment.models.trajectories import Trajectories, draw_trajectories
from jaxpomdp.assessment.posterior import Posterior, Unfitted
from jaxpomdp.assessment.priors import FISHING_PRESSURE, of_curve
from jaxpomdp.assessment.samplers.estimate import estimate
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.ecology.growth import CURVES
from jaxpomdp.errors import InputError
from jaxpomdp.numerics import retracing, schedule
from jaxpomdp.numerics.threads import in_threads, serial_lapack


def _mean_function(series: Series, settings: FitSettings) -> Callable[[Array], Array] | None:
    """A Gaussian process's mean, in units of the largest biomass; None if it is zero, or there is no such process."""
    mean = settings.model.mean if isinstance(settings.model, GaussianProcess) and not series.indices else None
    if mean is None:
        return None
    if callable(mean):
        scale = series.scale
        return lambda escapement: cast(Array, mean(escapement * scale)) / scale
    curve = fit_stock(series.normalised(), FitSettings(mean, sigma_m=0, order=settings.order, method="map")).growth
    return lambda escapement: curve.outcomes(escapement)[0][0]  # The mode is the only draw.


def _derived(stock: StockModel, trajectories: Trajectories) -> dict[str, np.ndarray]:
    """The logarithms of what the filter integrated out, but users see among the parameters."""
    record = cast(StateSpace, stock.model.likelihood).record
    log_q = trajectories.log_catchability(stock.series.quota_year - stock.series.year[0])
    is_informed = np.asarray(record.is_diffuse & record.by_year.observed.any(0))
    pressure = {} if record.pressure is None else {FISHING_PRESSURE: trajectories.log_pressure}
    return pressure | {f"q_{i}": log_q[i] for i in np.flatnonzero(is_informed)}


def _as_reported(values: dict[str, Any], stock: StockModel, settings: FitSettings) -> dict[str, np.ndarray]:
    """By the user's names, and in the data's units. The parameters of a user's own curve stay as they are."""
    names = {name: inner for name, inner in stock.names.items() if inner in values}
    if not stock.series.indices:
        scale, values = stock.series.scale, values | stock.model.fixed
        if settings.name in CURVES:
            values = CURVES[settings.name]._rescale(values, scale)
        amounts = ["sigma_g"] * settings.is_additive + ["length", "amplitude"] * settings.is_gp
        values = {name: value * (scale if name in amounts else 1) for name, value in values.items()}
    return {name: values[inner] for name, inner in names.items()}


@schedule.on_host()
def fit_stock(
    series: Series, settings: FitSettings, earlier: Posterior | None = None, widening: float = 1.0
) -> Posterior:
    """Sample a stock's posterior, or find its best single fit.

    `earlier` is a fit of the same model to much the same data, which saves most of the work. `widening` multiplies the
    standard deviation of each prior's logarithm.
    """
    with retracing.unchanging(settings), serial_lapack:  # A user's own curve is traced once.
        mean_function = _mean_function(series, settings)
        stock = stock_model(series, settings, mean_function, widening)
        model, start = stock.model, earlier.proposal if earlier and earlier.converged else None
        draws, diagnostics, proposal = estimate(model, stock.prior_draws, settings, start)
        shape = next(iter(draws.values())).shape
        parameters = {name: np.resize(values, np.prod(shape)) for name, values in (draws | model.fixed).items()}

        likelihood: Any = model.likelihood
        trajectories = None
        if isinstance(likelihood, StateSpace):
            trajectories = draw_trajectories(likelihood, parameters, settings.seed)
            derived = {name: logs.reshape(shape) for name, logs in _derived(stock, trajectories).items()}
            draws |= {name: np.exp(logs) for name, logs in derived.items()}
            diagnostics = diagnostics.with_derived(derived)
            likelihood = dataclasses.replace(likelihood, record=cast(Any, None))

    reported = _as_reported(draws, stock, settings)
    converged, r_hat, ess, divergences = diagnostics
    r_hat, ess = ({name: by_name[stock.names[name]] for name in reported} for by_name in (r_hat, ess))
    growth = {"sigma_g": parameters["sigma_g"], **of_curve(cast(Any, parameters))}
    unit, noise = 1.0 if series.indices else series.scale, "normal" if settings.is_additive else settings.noise
    return Posterior(
        settings=settings,
        data=series,
        series=stock.series,
        draws=reported,
        prior_draws=_as_reported(stock.prior_draws, stock, settings),
        diagnostics=Diagnostics(converged, r_hat, ess, divergences),
        parameters=parameters,
        growth=GrowthDraws(likelihood, growth, unit, mean_function, noise),
        trajectories=trajectories,
        proposal=proposal,
    )


def try_to_fit(series: Series, settings: FitSettings) -> Posterior | Unfitted:
    """The posterior, or why there is none."""
    try:
        return fit_stock(series, settings)
    except InputError as error:
        return Unfitted(settings, series, str(error))


def fit_stocks(
    stocks: Mapping[str, Series | str], settings: FitSettings, progress: Callable[[int, int], object]
) -> dict[str, Posterior | Unfitted | str]:
    """Side by side. A string says why a stock could not be read."""

    def posterior_or_reason(series: Series | str) -> Posterior | Unfitted | str:
        return series if isinstance(series, str) else try_to_fit(series, settings)

    results = {}
    with retracing.unchanging(settings):  # Nor is it traced for each stock.
        for name, result in zip(stocks, in_threads(posterior_or_reason, stocks.values()), strict=True):
            results[name] = result
            progress(len(results), len(stocks))
    return results
