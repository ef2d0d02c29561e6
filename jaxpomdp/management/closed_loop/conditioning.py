"""Conditioning an operating model on a real stock: each draw of its fit becomes one possible truth."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxpomdp.assessment.api import StockFit, reconstruct
from jaxpomdp.assessment.history import History
from jaxpomdp.assessment.models.index_model import IndexPosterior
from jaxpomdp.assessment.models.observation import SURVEY, ObservedSeries, observed_series
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.ecology.reference_points import ESCAPEMENTS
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

ByDraw = Float[np.ndarray, " draw"]


class NothingToManageError(InputError):
    """No draw of a fit has both a surplus and a stock."""


class Conditioned(NamedTuple):
    """An operating model, with the reasons for caution about it."""

    truth: FittedProduction
    warnings: list[str]


def check_conditionable(settings: FitSettings) -> None:
    """Refuse a model that the operating model cannot follow. This needs no fit."""
    if settings.is_gp:
        raise InputError(
            "growth is a Gaussian process, whose draws are not single curves that a replicate could keep; "
            "for precautionary advice or an operating model, fit a curve such as beverton-holt or pella-tomlinson"
        )
    if settings.is_additive:
        raise InputError("noise is 'normal'; for an operating model it must be lognormal or lognormal-median")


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


def _draws_with_indices(
    posterior: IndexPosterior, history: History, position: int, series: ObservedSeries
) -> StockDraw:
    """The reconstruction already ends at the start of the first managed year."""
    unknowns = jax.device_get(posterior.model.unknowns(jax.tree.map(jnp.asarray, posterior.parameters)))
    recent_se = np.median(series.se[~np.isnan(series.value)][-_RECENT_VALUES:])
    fields: dict[str, Any] = {
        "growth": unknowns.growth,
        "sigma_g": unknowns.sigma_g,
        "catchability": np.exp(posterior.log_q[:, position]),
        "index_sd": np.hypot(
            posterior.settings.sigma_m if series.label == SURVEY else recent_se, unknowns.tau[position]
        ),
        "past_biomass": history.biomass[:, :-1],
        "biomass": history.biomass[:, -1],
        "capacity": unknowns.growth["K"],
        "msy": history.reference.msy,
        "b_msy": history.reference.b_msy,
    }
    return StockDraw(**fields)


def _after_last_catch(posterior: Posterior, parameters: dict[str, Any], biomass: ByDraw, catch: float) -> ByDraw:
    """Each draw's biomass a year on, with process noise; zero if that draw could not have given the catch."""
    settings, sigma_g = posterior.settings, parameters["sigma_g"]
    taken_first = catch if settings.order == "harvest-first" else 0.0
    escapement = jnp.asarray(np.maximum(biomass - taken_first, 0) / posterior.scale, working_dtype())
    grown = np.asarray(jax.vmap(posterior.likelihood.predict)(parameters, escapement)[0]) * posterior.scale
    noise = np.random.default_rng([settings.seed, 1]).standard_normal(biomass.size)  # Apart from the smoother's stream.
    factor = np.exp(sigma_g * noise - (settings.noise == "lognormal") * sigma_g**2 / 2)
    return np.where(biomass > taken_first, np.maximum(grown - (catch - taken_first), 0), 0) * factor


def _draws_with_survey(posterior: Posterior, history: History) -> StockDraw:
    """The reconstruction ends with the table, so if the last catch is known, the stock is taken through that year."""
    if np.isnan(history.biomass[:, -1]).all():
        raise InputError(
            f"nothing is known of the stock in {history.year[-1]}: the last survey above zero was in "
            f"{history.observed_years[-1]}, and a catch since then is missing or above the biomass; add a survey or "
            "the missing catches"
        )
    count = len(history.biomass)
    parameters = posterior.spaced_draws(count)
    biomass = history.biomass
    if not np.isnan(last_catch := history.catch[-1]):
        biomass = np.column_stack([biomass, _after_last_catch(posterior, parameters, biomass[:, -1], last_catch)])
    size = ESCAPEMENTS * posterior.scale
    grown = np.asarray(posterior.outcomes(checks.finite("escapement", size), count)[0])
    fields: dict[str, Any] = {
        "growth": {name: values for name, values in parameters.items() if name != "sigma_g"},
        "sigma_g": parameters["sigma_g"],
        "catchability": np.ones(count),
        "index_sd": np.full(count, posterior.settings.sigma_m),
        "past_biomass": biomass[:, :-1],
        "biomass": biomass[:, -1],
        "capacity": np.where(grown >= size, size, 0).max(1),  # Not every curve has it as a parameter.
        "msy": history.reference.msy,
        "b_msy": history.reference.b_msy,
    }
    return StockDraw(**fields)


def _usable_draws(draws: StockDraw, first_year: int) -> tuple[Bool[np.ndarray, " draw"], list[str]]:
    """Those with reference points to be judged against and a stock to manage, with a warning about any others."""
    has_surplus, has_stock = np.asarray(draws.msy) > 0, np.asarray(draws.biomass) > 0
    if not has_surplus.any():
        raise NothingToManageError(
            "the fitted model has no surplus at any stock size, so no Bmsy or Blim; try another curve"
        )
    if not (has_surplus & has_stock).any():
        raise NothingToManageError(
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


def _about_start(posterior: StockFit, history: History, series: ObservedSeries, years: int) -> Iterator[str]:
    """`years` is the number of past ones."""
    if not posterior.converged:
        yield "The fit did not converge, so the operating model's draws may not stand for the posterior."
    if posterior.settings.method != "nuts":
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
    posterior: StockFit, index: str | None = None, autocorrelation: float = 0.0, limit: float = LIMIT
) -> Conditioned:
    """`Fit.operating_model` documents the arguments."""
    settings = posterior.settings
    check_conditionable(settings)
    checked_autocorrelation = chance.checked_autocorrelation(autocorrelation)
    checked_limit = checks.between("limit", limit, 0, np.inf)
    all_series = observed_series(posterior.series, settings.sigma_m)
    position = choose_series(all_series, index)
    series = all_series[position]

    history = reconstruct(posterior)
    if isinstance(posterior, IndexPosterior):
        draws, unit = _draws_with_indices(posterior, history, position, series), 1.0
    else:
        draws, unit = _draws_with_survey(posterior, history), posterior.scale
    years = draws.past_biomass.shape[1]
    first_year = int(history.year[0]) + years
    usable, left_out = _usable_draws(draws, first_year)

    def as_array(values: Any) -> jax.Array:
        return jnp.asarray(values, working_dtype())

    truth = FittedProduction(
        draws=jax.tree.map(lambda by_draw: as_array(np.asarray(by_draw)[usable]), draws),
        catch=as_array(history.catch[:years]),
        index=as_array(series.value[:years]),
        timing=as_array(series.timing[_last_observed(series)]),
        unit=as_array(unit),
        autocorrelation=checked_autocorrelation,
        limit=checked_limit,
        curve=cast(Callable[..., Any], settings.model),
        order=settings.order,
        mean_one=settings.noise == "lognormal",
        quota_year=first_year,
        index_name=series.label,
        absolute=series.label == SURVEY,
    )
    return Conditioned(truth, [*_about_start(posterior, history, series, years), *left_out])
