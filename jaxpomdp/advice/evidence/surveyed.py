"""The POMDP of a stock with a survey of biomass, as evidence for a quota.

MSY is the maximum sustainable yield, and K the carrying capacity. The thresholds decide only what is said.
"""

import math
from collections.abc import Iterator

import numpy as np

from jaxpomdp.advice.cautions import about_fit
from jaxpomdp.advice.evidence import Evidence
from jaxpomdp.advice.evidence import surveyed_tables as tables
from jaxpomdp.formats.text import amount
from jaxpomdp.management.decision import Decision
from jaxpomdp.management.mandate import PROJECTION_YEARS
from jaxpomdp.management.planning.surveyed import SolvedStock, proven_share
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.threads import side_by_side
from jaxpomdp.problems.two_stage import OneKernel

_MAX_UNFISHED_RISK = 0.1
_MAX_RELATIVE_GAP = 0.02  # Ten times the gap that the solver aims at.
_REPLICATES = 2000  # The standard error of a simulated risk is then at most 1.1 percentage points.
_GROWTH_TABLE_ROWS = 100
_GROWTH_TABLE_TOP = 1.2  # For a stock with no grid: a little beyond its largest biomass.
_ON_TIME = (
    "There is no survey for {year}, so this quota rests on the predicted stock. The policy and its bounds assume that "
    "every later survey comes on time, before its own year's quota is set."
)
_LOGNORMAL = "The fit's surveys have normal errors, but the POMDP's have lognormal ones."


def unfished_collapse_risk(solved: SolvedStock) -> float:
    """The exact probability that a stock at K, left alone, collapses within `PROJECTION_YEARS` years."""
    stocks = solved.grid.stocks
    reference = solved.reference
    transition = solved.problem.transition
    assert isinstance(transition, OneKernel)
    growth = np.asarray(transition.kernel)  # From escapement to next stock, which with no catch is the whole year.
    # The probability of being at each stock without ever having collapsed.
    surviving = np.eye(stocks.size)[np.abs(stocks - reference.capacity).argmin()]
    for _ in range(PROJECTION_YEARS):
        surviving = np.where(stocks >= reference.collapsed, surviving @ growth, 0)
    return float(1 - surviving.sum())


def _about_policy(solved: SolvedStock) -> Iterator[str]:
    if (risk := unfished_collapse_risk(solved)) > _MAX_UNFISHED_RISK:
        yield (
            f"The fitted stock collapses even unfished: it has a {risk:.0%} chance of falling below a tenth of K "
            f"within {PROJECTION_YEARS} years. Such a model favours taking the stock early; try another growth curve."
        )
    if solved.reference.optimal_escapement < solved.reference.collapsed:
        rate = 1 / solved.discount - 1
        yield (
            f"Discounting favours depletion: at a discount rate of {rate:.1%} a year, it pays to fish this "
            "stock to below a tenth of K. The quota maximises discounted catch, not the stock's survival; try a "
            "discount nearer to 1."
        )


def _about_accuracy(solved: SolvedStock) -> Iterator[str]:
    grid, scale, reference = solved.grid, solved.scale, solved.reference
    if grid.coarse_quota:
        yield (
            f"The grid is at its size limit of {grid.stocks.size} points, so a quota step "
            f"({amount(grid.quota_step(reference.msy) * scale)}) is more than a fifth of the MSY "
            f"({amount(reference.msy * scale)})."
        )
    share = proven_share(solved.lower, float(solved.solution.upper), reference.capacity)
    if share is None or share >= 1 - _MAX_RELATIVE_GAP:
        return
    percent = math.floor(share * 1000) / 10
    if grid.is_even:
        yield f"The solver could only prove that the policy earns {percent}% of the best possible value."
    else:
        yield (
            f"The policy is proven to earn at least {percent}% of the best possible value, and "
            "may earn more. So small a stock needs an uneven grid, on which the solver's upper bound is looser."
        )


def _with_quota(decision: Decision, quota: float) -> Evidence:
    """The policy's lower bound is no proof of a quota that the limits have changed."""
    solved = decision.brief.solved
    scale, grid, reference, estimate = solved.scale, solved.grid, solved.reference, solved.estimate
    figures = {
        "estimate": estimate.mean * scale,
        "interval": (estimate.low * scale, estimate.high * scale),
        "b_ratio": estimate.mean / reference.b_msy,
        "msy": reference.msy * scale,
        "capacity": reference.capacity * scale,
        "lower": solved.lower * scale if quota == decision.recommended.quota else None,
        "upper": float(solved.solution.upper) * scale,
    }
    warnings = [*_about_policy(solved), *_about_accuracy(solved)]
    notes = [_LOGNORMAL] * (solved.posterior.settings.noise == "normal")
    notes += [] if solved.quota_year_is_surveyed else [_ON_TIME.format(year=solved.series.quota_year)]
    options = {"grid_points": grid.stocks.size, "quota_step": grid.quota_step(solved.quota) * scale}
    return Evidence(figures, {}, warnings, notes, options | ({} if grid.is_even else {"grid_widening": grid.widening}))


def _beside_others(solved: SolvedStock) -> Evidence:
    policies = tables.compared_policies(solved)
    # The longest go first, so that the cores finish together.
    sensitivity, simulation, tuned_rules, better_survey, next_survey, hindcast = side_by_side(
        lambda: tables.sensitivity_table(solved),
        lambda: solved.project(policies, _REPLICATES),
        lambda: tables.tuned_rules_table(solved),
        lambda: tables.value_of_better_survey(solved),
        lambda: tables.next_survey_table(solved, policies),
        lambda: tables.hindcast_table(solved, policies),
    )
    by_name = {
        "policies": tables.policies_table(solved, policies, simulation),
        "history": tables.history_table(solved),
        "next_survey": next_survey,
        "hindcast": hindcast,
        "projections": tables.projections_table(solved, simulation),
        "sensitivity": sensitivity,
        "tuned_rules": tuned_rules,
    }
    return Evidence({"better_survey": better_survey}, by_name)


def weigh(decision: Decision, in_full: bool) -> Evidence:
    """The fitted curve; with a quota, its bounds; and, `in_full`, the standard rules and the sensitivities."""
    brief, stock = decision.brief, decision.brief.surveyed
    escapements = np.linspace(0, _GROWTH_TABLE_TOP, _GROWTH_TABLE_ROWS)
    if decision.quota is not None:
        grid = brief.solved.grid
        escapements = np.linspace(0, grid.stocks[-1], _GROWTH_TABLE_ROWS) if grid.is_even else grid.stocks
    curve = tables.growth_table(stock, checks.finite("stocks", escapements))
    by_name = {"history": tables.data_table(stock), "growth": curve}
    evidence = Evidence({"observed_range": stock.observed_range}, by_name, about_fit(stock.posterior))
    if decision.quota is None:
        return evidence
    evidence = evidence.plus(_with_quota(decision, decision.quota))
    return evidence.plus(_beside_others(brief.solved)) if in_full else evidence
