"""`advise`: from a stock's history to its next quota, with the evidence for it."""

import dataclasses
import importlib.resources
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpomdp.advice import evidence
from jaxpomdp.advice.assessment import Assessment, FittedStock, assess, check_discount, fit_stock
from jaxpomdp.advice.cautions import cautions
from jaxpomdp.advice.comparison import compare_models
from jaxpomdp.advice.index_advice import advise_from_indices, hockey_stick_quota
from jaxpomdp.advice.result import Advice
from jaxpomdp.advice.stock_series import check_names, read_series
from jaxpomdp.advice.warming import warm_up
from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks.reader import Source
from jaxpomdp.inference.fit import Fit
from jaxpomdp.inference.index_fit import fit_indices
from jaxpomdp.inference.index_history import reconstruct_indexed
from jaxpomdp.inference.priors import GivenPriors
from jaxpomdp.inference.series import Series
from jaxpomdp.inference.settings import GrowthModel, Settings, Timing
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.threads import cores, in_threads

_REPLICATES = 2000  # The standard error of a simulated risk is then at most 1.1 percentage points.
_GROWTH_TABLE_ROWS = 100
_GROWTH_TABLE_TOP = 1.2  # For a stock with no grid: a little beyond its largest biomass.
_SIMULATED = "No file was given, so this advice is for a simulated stock that comes with jaxpomdp."


class _Stock(NamedTuple):
    name: str
    series: Series
    notes: list[str]  # On how it was read.


def read_one_stock(data: Source | None, stock: str | None, settings: Settings) -> _Stock:
    """The table's only stock, or the named one. With no table, the simulated stock."""
    with importlib.resources.as_file(importlib.resources.files("jaxpomdp") / "simulated-stock.csv") as bundled:
        stocks = read_series(bundled if data is None else data, stock)
    name = next(iter(stocks))
    if len(stocks) > 1:
        raise InputError(f"the table has {len(stocks)} stocks; choose one with --stock, such as {name!r}")
    series, notes = stocks[name]
    assert not isinstance(series, str)  # `read_series` raises for a bad stock that is alone.
    check_names(stocks, settings)
    sigma_m = settings.sigma_m
    if not np.isnan(series.cv).all() and not series.indices:
        notes.append(
            f"Past surveys have the errors of the cv column; future ones, and any without a cv, have {sigma_m:g}."
        )
    return _Stock(name, series, notes)


def _side_by_side(*jobs: Callable[[], Any]) -> Iterator[Any]:
    """The jobs' results in order. Each compiles its own programs, which threads do at the same time."""
    return in_threads(lambda job: job(), jobs)


def _fit_while_compiling_solver(series: Series, settings: Settings, discount: float) -> FittedStock:
    jobs: list[Callable[[], Any]] = [lambda: fit_stock(series, settings, discount)]
    if cores() > 1:
        jobs.append(lambda: warm_up(series, settings.sigma_m))
    fitted, *_ = _side_by_side(*jobs)
    return fitted


class BareQuota(NamedTuple):
    """Advice without its evidence or diagnostics."""

    quota: float | None  # In the data's units; None if the model has no surplus.
    converged: bool


def _solved(fitted: FittedStock, discount: float) -> Assessment:
    return assess(fitted, fitted.suitable_grid(), discount)


def bare_quota(series: Series, settings: Settings, discount: float) -> BareQuota:
    """The steps of `advise` that its quota depends on, and no others."""
    if series.indices:
        posterior = fit_indices(series, settings)
        return BareQuota(hockey_stick_quota(reconstruct_indexed(posterior)), posterior.converged)
    fitted = fit_stock(series, settings, discount)
    quota = _solved(fitted, discount).quota * fitted.scale if fitted.reference.has_surplus else None
    return BareQuota(quota, fitted.posterior.converged)


def _growth_table_escapements(fitted: FittedStock) -> np.ndarray:
    if not isinstance(fitted, Assessment):
        return np.linspace(0, _GROWTH_TABLE_TOP, _GROWTH_TABLE_ROWS)
    stocks = fitted.grid.stocks
    return np.linspace(0, stocks[-1], _GROWTH_TABLE_ROWS) if fitted.grid.is_even else stocks


def _advice_from_fit(name: str, fitted: FittedStock, discount: float) -> Advice:
    """What the fit alone can say, which is all that there is for a stock with no surplus."""
    settings = fitted.posterior.settings
    least, greatest = fitted.observed_range
    fit = Fit({name: dataclasses.replace(fitted.posterior, scale=fitted.scale)})
    escapements = checks.finite("stocks", _growth_table_escapements(fitted))
    return Advice(
        stock=name,
        year=fitted.quota_year,
        status="no surplus",
        observed_range=(least * fitted.scale, greatest * fitted.scale),
        warnings=cautions(fitted),
        options={"growth": settings.name, "sigma_m": settings.sigma_m, "discount": discount, "seed": settings.seed},
        fit=fit,
        tables={
            "posterior": fit.to_frame().drop(columns=["stock", "status", "reason"]),
            "history": evidence.data_table(fitted),
            "growth": evidence.growth_table(fitted, escapements),
        },
    )


def _advice_with_quota(name: str, assessment: Assessment, discount: float) -> Advice:
    """What the fit says, with the quota and the evidence for it."""
    advice = _advice_from_fit(name, assessment, discount)
    policies = evidence.compared_policies(assessment)
    sensitivity, tuned_rules, better_survey, simulation, next_survey, hindcast = _side_by_side(
        lambda: evidence.sensitivity_table(assessment),
        lambda: evidence.tuned_rules_table(assessment),
        lambda: evidence.value_of_better_survey(assessment),
        lambda: assessment.project(policies, _REPLICATES),
        lambda: evidence.next_survey_table(assessment, policies),
        lambda: evidence.hindcast_table(assessment, policies),
    )
    tables = {
        "policies": evidence.policies_table(assessment, policies, simulation),
        "history": evidence.history_table(assessment),
        "next_survey": next_survey,
        "hindcast": hindcast,
        "projections": evidence.projections_table(assessment, simulation),
        "sensitivity": sensitivity,
        "tuned_rules": tuned_rules,
    }
    scale = assessment.scale
    estimate = assessment.estimate
    grid = assessment.grid
    grid_options = {"grid_points": grid.stocks.size, "quota_step": grid.quota_step(assessment.quota) * scale}
    if not grid.is_even:
        grid_options["grid_widening"] = grid.widening
    return dataclasses.replace(
        advice,
        quota=assessment.quota * scale,
        estimate=estimate.mean * scale,
        interval=(estimate.low * scale, estimate.high * scale),
        lower=assessment.lower * scale,
        upper=float(assessment.solution.upper) * scale,
        status=str(assessment.solution.status),
        msy=assessment.reference.msy * scale,
        capacity=assessment.reference.capacity * scale,
        better_survey=better_survey,
        outside_range=assessment.escapement_beyond_data is not None,
        options=advice.options | grid_options,
        tables=advice.tables | tables,
    )


def advise(
    data: Source | None = None,
    *,
    stock: str | None = None,
    growth: GrowthModel = "beverton-holt",
    sigma_m: float = 0.1,
    discount: float = 0.95,
    priors: GivenPriors | None = None,
    timing: Timing | None = None,
    compare: bool = False,
    seed: int = 0,
    progress: Callable[[str], object] | None = None,
) -> Advice:
    """Fit a growth model to one stock, solve its POMDP, and give the next quota.

    If the last row's catch is blank, the quota is for that year; otherwise it is for the next,
    from the predicted stock. `write_report` turns the result into a page and CSV files.

    A stock with a relative index gets the ICES hockey stick's quota instead, with an assessment's diagnostics. No POMDP
    is solved for it, so `discount` has no effect.

    The POMDP's policy is compared with three harvest control rules. "CE", constant escapement, leaves the
    escapement that is best after discounting. "MSY" takes the harvest rate of the classical maximum sustainable
    yield of the mean growth curve, whatever the discount; `Advice.msy` is that yield. "TAC", total allowable
    catch, takes 80% of that rate. The "MSY" of `standard_rules` differs: it takes the discounted optimum's rate.

    Args:
        data: Anything that `read_stocks` takes. By default, a simulated stock.
        stock: Which stock, if the table has several.
        growth: The growth model, as for `fit`.
        sigma_m: The survey's lognormal error; 0.1 is about 10%.
        discount: The weight of next year's catch, above 0 and below 1.
        priors: Replacements for the default priors, as for `fit`.
        timing: When in the year the indices are observed, as for `fit`.
        compare: Also fit rival growth models, and evaluate each one's policy under all of them. With an index, give
            the quota under each curve.
        seed: The seed of the sampler and the projections.
        progress: Called with a few words as each stage begins.

    Returns:
        The quota and its evidence. The quota is None if the model predicts no surplus at any stock size.

    Raises:
        InputError: If the table or an option is not valid, no one stock is chosen, the series is too short
            to fit, or nothing is known of the stock in its last year.

    Examples:
        >>> import jaxpomdp as jp
        >>> advice = jp.advise()  # The simulated stock.
        >>> advice.year
        2025
        >>> advice.lower > 0.98 * advice.upper  # The policy is proven to be within 2% of the best.
        True
        >>> advice.tables["policies"]["policy"].tolist()
        ['POMDP', 'CE', 'MSY', 'TAC']
    """
    settings = Settings(growth, sigma_m, priors=priors, seed=seed, timing=timing)
    check_discount(discount)
    begin_stage = progress or (lambda _: None)
    name, series, notes = read_one_stock(data, stock, settings)
    if series.indices:
        return advise_from_indices(name, series, notes, settings, compare, begin_stage)

    begin_stage("Fitting the growth model")
    fitted = _fit_while_compiling_solver(series, settings, discount)
    if fitted.reference.has_surplus:
        begin_stage("Solving the POMDP")
        assessment = _solved(fitted, discount)
        begin_stage("Weighing the evidence")
        advice = _advice_with_quota(name, assessment, discount)
    else:
        advice = _advice_from_fit(name, fitted, discount)

    warnings = [_SIMULATED, *advice.warnings] if data is None else advice.warnings
    tables = advice.tables
    if compare:
        begin_stage("Comparing models")
        comparison = compare_models(series, fitted, discount)
        warnings = warnings + comparison.warnings
        tables = tables | comparison.tables
    return dataclasses.replace(advice, notes=notes, warnings=warnings, tables=tables)
