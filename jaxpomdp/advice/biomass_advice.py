"""The quota that maximises discounted catch from a survey of absolute biomass, with the evidence for it."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxpomdp.advice.cautions import cautions
from jaxpomdp.advice.evidence import surveyed as evidence
from jaxpomdp.advice.evidence.comparison import compare_models
from jaxpomdp.advice.fit import Fit
from jaxpomdp.advice.result import Advice
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.ecology.growth import Logistic
from jaxpomdp.ecology.harvest import harvest_pomdp
from jaxpomdp.ecology.noise import LogNormal
from jaxpomdp.management.planning.grid import COMMONEST_SIZE
from jaxpomdp.management.planning.surveyed import SolvedStock, SurveyedStock, actions_at, assess, fit_stock
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.threads import cores, in_background, side_by_side
from jaxpomdp.solvers.api import solve

_REPLICATES = 2000  # The standard error of a simulated risk is then at most 1.1 percentage points.
_GROWTH_TABLE_ROWS = 100
_GROWTH_TABLE_TOP = 1.2  # For a stock with no grid: a little beyond its largest biomass.
_ON_TIME = (
    "There is no survey for {year}, so this quota rests on the predicted stock. The policy and its bounds assume that "
    "every later survey comes on time, before its own year's quota is set."
)


def _prepare_solver() -> None:
    """Compile or load the solver for the commonest grid, by one round on an arbitrary problem."""
    problem = harvest_pomdp(Logistic(1.0, 0.5), np.linspace(0, 1, COMMONEST_SIZE), LogNormal(0.1), LogNormal(0.1))
    actions_at(solve(problem, max_iterations=1), np.asarray(problem.start)[None])


def solved(fitted: SurveyedStock, discount: float) -> SolvedStock:
    """On the grid that suits the stock."""
    return assess(fitted, fitted.suitable_grid(), discount)


def _growth_table_escapements(fitted: SurveyedStock) -> np.ndarray:
    if not isinstance(fitted, SolvedStock):
        return np.linspace(0, _GROWTH_TABLE_TOP, _GROWTH_TABLE_ROWS)
    stocks = fitted.grid.stocks
    return np.linspace(0, stocks[-1], _GROWTH_TABLE_ROWS) if fitted.grid.is_even else stocks


def _advice_from_fit(name: str, fitted: SurveyedStock, discount: float) -> Advice:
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


def _advice_with_quota(name: str, assessment: SolvedStock, discount: float) -> Advice:
    """What the fit says, with the quota and its bounds."""
    advice = _advice_from_fit(name, assessment, discount)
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
        outside_range=assessment.escapement_beyond_data is not None,
        options=advice.options | grid_options,
        notes=[] if assessment.quota_year_is_surveyed else [_ON_TIME.format(year=advice.year)],
    )


def _with_evidence(advice: Advice, assessment: SolvedStock) -> Advice:
    policies = evidence.compared_policies(assessment)
    # The longest go first, so that the cores finish together.
    sensitivity, simulation, tuned_rules, better_survey, next_survey, hindcast = side_by_side(
        lambda: evidence.sensitivity_table(assessment),
        lambda: assessment.project(policies, _REPLICATES),
        lambda: evidence.tuned_rules_table(assessment),
        lambda: evidence.value_of_better_survey(assessment),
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
    return dataclasses.replace(advice, better_survey=better_survey, tables=advice.tables | tables)


def advise_from_biomass(
    name: str,
    series: Series,
    notes: list[str],
    settings: FitSettings,
    discount: float,
    with_evidence: bool,
    compare: bool,
    begin_stage: Callable[[str], object],
) -> Advice:
    """Fit the stock, solve its POMDP, and weigh the evidence."""
    begin_stage("Fitting the growth model")
    if cores() > 1:  # The sampler needs only one.
        in_background(_prepare_solver)
    fitted = fit_stock(series, settings, discount)
    if fitted.reference.has_surplus:
        begin_stage("Solving the POMDP")
        assessment = solved(fitted, discount)
        advice = _advice_with_quota(name, assessment, discount)
        if with_evidence:
            begin_stage("Weighing the evidence")
            advice = _with_evidence(advice, assessment)
    else:
        advice = _advice_from_fit(name, fitted, discount)

    warnings, tables = advice.warnings, advice.tables
    if compare:
        begin_stage("Comparing models")
        comparison = compare_models(series, fitted, discount)
        warnings, tables = warnings + comparison.warnings, tables | comparison.tables
    return dataclasses.replace(advice, notes=notes + advice.notes, warnings=warnings, tables=tables)
