"""Conditioning an operating model on a real stock: each draw of its fit becomes one possible truth."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxpomdp.assessment.diagnostics.adequacy import convergence_check
from jaxpomdp.assessment.models.record import SURVEY, ObservedSeries, observed_series
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.assessment.series import Series
from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.management.closed_loop.operating import chance
from jaxpomdp.management.closed_loop.operating.fitted import FittedProduction, StockDraw
from jaxpomdp.management.closed_loop.operating.surplus_production import LIMIT
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import working_dtype

# `Fit.operating_model` quotes both.
_RUNNING_YEARS = 3  # A series is still running if its last value is within so many years of the newest of any.
_RECENT_VALUES = 5  # An index's future standard error is the median of its last few.
_STALE_YEARS = 5  # With a longer gap before the first quota, a rule that follows the index's trend starts blind.


class NoStockError(InputError):
    """Nothing is left of the stock."""


class Conditioned(NamedTuple):
    """An operating model, with the reasons for caution about it."""

    truth: FittedProduction
    warnings: list[str]


def _last_observed(series: ObservedSeries) -> int:
    return int(np.flatnonzero(~np.isnan(series.value))[-1])


def choose_series(all_series: list[ObservedSeries], name: str | None) -> int:
    """The position of the named series, or else of the one with most values among those that are still running."""
    usable = {i: one for i, one in enumerate(all_series) if not np.isnan(one.value).all()}
    if name is not None:
        by_label = {one.label: i for i, one in usable.items()}
        label = f"index_{name}" if name not in by_label and f"index_{name}" in by_label else name
        check_choice("index", label, by_label)
        return by_label[label]
    newest = max(map(_last_observed, usable.values()))
    running = [i for i, one in usable.items() if newest - _last_observed(one) <= _RUNNING_YEARS]
    return max(running, key=lambda i: ((usable[i].value > 0).sum(), _last_observed(usable[i])))


def followed_series(series: Series, name: str | None = None) -> ObservedSeries:
    """The one that `choose_series` finds, without its errors."""
    all_series = observed_series(series, 0)
    return all_series[choose_series(all_series, name)]


def _usable_draws(draws: StockDraw, first_year: int) -> tuple[Bool[np.ndarray, " draw"], list[str]]:
    """Those with reference points to be judged against and a stock to manage, with a warning about any others."""
    has_surplus, has_stock = np.asarray(draws.msy) > 0, np.asarray(draws.biomass) > 0
    if not has_surplus.any():
        raise InputError("the fitted model has no surplus at any stock size, so no Bmsy or Blim; try another curve")
    if not (has_surplus & has_stock).any():
        raise NoStockError(
            f"the catch of {first_year - 1} leaves no stock in any draw of the fit; add a later survey, or check that "
            "the catch and the biomass are in the same units"
        )
    reasons = (
        (has_surplus, "have no surplus, and so no Bmsy or Blim"),
        (has_stock, f"have no stock left after the catch of {first_year - 1}"),
    )
    return has_surplus & has_stock, [
        f"{(~kept).sum():,} of the fit's {kept.size:,} draws {reason}. They are left out, which understates the risk."
        for kept, reason in reasons
        if not kept.all()
    ]


def _about_start(posterior: Posterior, series: ObservedSeries, years: int) -> Iterator[str]:
    """`years` is the number of past ones."""
    history = posterior.history
    if not posterior.settings.is_sampled:
        yield "This is a single best fit, so every replicate has the same parameters, which understates the risk."
    if np.isnan(history.catch[years - 1]):
        yield (
            f"The catch of {history.year[years - 1]} is unknown, so a procedure that starts from the last catch takes "
            "an earlier one."
        )
    if years - (last := _last_observed(series)) > _STALE_YEARS:
        yield (
            f"The last value of {series.label} is from {history.year[last]}. The operating model resumes it in "
            f"{history.year[0] + years}, so the first quotas rest on old data."
        )


def condition(
    posterior: Posterior, index: str | None = None, autocorrelation: float = 0.0, limit: float = LIMIT
) -> Conditioned:
    """`Fit.operating_model` documents the arguments."""
    settings = posterior.settings
    settings.check_lognormal_curve("an operating model")
    if not posterior.converged:
        raise InputError(f"the fit gives no operating model. {convergence_check(posterior).finding}")
    checked_autocorrelation = chance.checked_autocorrelation(autocorrelation)
    checked_limit = checks.between("limit", limit, 0, np.inf)
    all_series = observed_series(posterior.series, settings.sigma_m)
    position = choose_series(all_series, index)
    series = all_series[position]

    history, present, first_year = posterior.history, posterior.present, posterior.series.quota_year
    years = first_year - int(history.year[0])
    recent_se = np.median(series.se[~np.isnan(series.value)][-_RECENT_VALUES:])
    fields: dict[str, Any] = {
        "growth": present.growth,
        "sigma_g": present.sigma_g,
        "catchability": present.catchability[position],
        "index_sd": np.hypot(settings.sigma_m if series.label == SURVEY else recent_se, present.extra_error[position]),
        "past_biomass": history.biomass[:, :years],
        "biomass": present.biomass,
        "capacity": present.capacity,
        "msy": history.reference.msy,
        "b_msy": history.reference.b_msy,
        "index_power": present.index_power[position],
        "gain": present.productivity,
        "gain_sd": present.productivity_sd,
        "persistence": present.persistence,
    }
    draws = StockDraw(**fields)
    usable, left_out = _usable_draws(draws, first_year)

    def as_array(values: Any) -> jax.Array:
        return jnp.asarray(values, working_dtype())

    truth = FittedProduction(
        draws=jax.tree.map(lambda by_draw: as_array(np.asarray(by_draw)[usable]), draws),
        catch=as_array(history.catch[:years]),
        index=as_array(series.value[:years]),
        timing=as_array(series.timing[_last_observed(series)]),
        unit=as_array(present.unit),
        autocorrelation=checked_autocorrelation,
        limit=checked_limit,
        curve=cast(Callable[..., Any], settings.model),
        order=settings.order,
        mean_one=settings.noise == "lognormal",
        quota_year=first_year,
        index_name=series.label,
        absolute=series.label == SURVEY,
    )
    return Conditioned(truth, [*_about_start(posterior, series, years), *left_out])
