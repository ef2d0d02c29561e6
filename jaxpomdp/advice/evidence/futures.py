"""A course within the limits: its risks and bounds, beside other catches, the POMDP's policies and ICES's rules."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxpomdp.advice.evidence import Evidence
from jaxpomdp.assessment.history import summarised
from jaxpomdp.errors import InputError
from jaxpomdp.formats.tables import stacked
from jaxpomdp.formats.text import amount
from jaxpomdp.management.brief import Recommendation
from jaxpomdp.management.closed_loop.api import closed_loop
from jaxpomdp.management.closed_loop.cases import standard_cases
from jaxpomdp.management.forecasts import Outlook, Projection, constant_catch, project
from jaxpomdp.management.limits import Course, SetBy
from jaxpomdp.management.mandate import PROJECTION_YEARS
from jaxpomdp.management.planning import limited
from jaxpomdp.management.planning.hidden_draws import last_known
from jaxpomdp.management.planning.limited import Bounds, RiskProblem, followed
from jaxpomdp.management.procedures.empirical import ConstantCatch, RbRule, TwoOverThree
from jaxpomdp.management.procedures.protocol import Procedure
from jaxpomdp.solvers.post_decision.action_tables import ActionTable

NO_FISHING, LAST_CATCH, RULE, POMDP, UNCONSTRAINED = "no fishing", "last catch", "rule", "POMDP", "unconstrained"
REPLICATES = 500  # Of the closed loop.
_FRONTIER_LIMITS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4)


def _option_row(quota: float, projection: Projection, outlook: Outlook) -> dict[str, float]:
    values, last_quota = summarised(projection.values), outlook.last_quota
    return {
        "quota": quota,
        "change": quota / last_quota - 1 if last_quota > 0 else math.nan,
        "next_biomass": float(np.median(projection.biomass[1])),
        "next_b_ratio": float(np.median(projection.b_ratio[1])),
        "next_risk": projection.yearly_risk[1],
        "risk": projection.risk,
        "added_risk": projection.risk - outlook.unfished.risk,
        "prob1": projection.risk,
        "prob3": projection.yearly_risk.max(),
        "value": projection.values.mean(),
        "value_q05": float(values["q05"]),
        "value_q95": float(values["q95"]),
    }


def _by_year(projection: Projection, first_year: int) -> pd.DataFrame:
    columns: dict[str, Any] = {"year": first_year + np.arange(PROJECTION_YEARS), "risk": projection.yearly_risk}
    for quantity in ("b_ratio", "catch"):
        quantiles = summarised(getattr(projection, quantity)[:PROJECTION_YEARS].T)
        columns |= {f"{quantity}_{name}": values for name, values in quantiles.items()}
    return pd.DataFrame(columns)


def _rule_table(outlook: Outlook, table: ActionTable) -> pd.DataFrame:
    last_quota, survey = np.meshgrid(outlook.quotas, outlook.surveys, indexing="ij")
    quota = outlook.quotas[table.next_action]
    return pd.DataFrame({"last_quota": last_quota.ravel(), "survey": survey.ravel(), "quota": quota.ravel()})


def _closed_loop_table(outlook: Outlook, controllers: dict[str, Procedure]) -> pd.DataFrame:
    """The loop's surveys are at least a year old."""
    simple = {NO_FISHING: ConstantCatch(0), LAST_CATCH: ConstantCatch(), "2 over 3": TwoOverThree(), "rb": RbRule()}
    procedures: dict[str, Any] = simple | controllers
    options: Any = {"replicates": REPLICATES, "lag": max(outlook.lag - 1, 0), "seed": outlook.seed}
    summaries = {
        case.name: closed_loop(
            case.truth(outlook.truth), procedures, years=PROJECTION_YEARS, **options | dict(case.scenario)
        ).summary()
        for case in standard_cases(PROJECTION_YEARS)
    }
    return stacked(summaries, "case")


def _about_robustness(loop: pd.DataFrame, course: Course) -> Iterator[str]:
    """The cases in which the rule adds too much risk. As fitted, the projection judges that, since it has more runs."""
    by_case = loop.pivot(index="case", columns="procedure", values="prob1").reindex(loop["case"].unique())
    risk = course.outlook.mandate.risk
    by_case.loc[by_case.index[0], [RULE, NO_FISHING]] = [course.projection.risk, course.outlook.unfished.risk]
    added = by_case[RULE] - by_case[NO_FISHING]
    if cases := [f"{case} ({100 * share:.1f})" for case, share in added[added > risk].items()]:
        yield (
            f"The advised rule fails {len(cases)} of {len(added)} simulated tests of robustness. In these it adds more "
            f"than the {100 * risk:.3g} points of risk that are allowed: {', '.join(cases)}."
        )


def _beside_others(course: Course, planned: RiskProblem, proven: Bounds) -> Evidence:
    """Solve the POMDP at several limits on risk and with none, and follow each option through the same futures."""
    outlook, risk = course.outlook, course.outlook.mandate.risk
    risks = sorted({risk, *_FRONTIER_LIMITS})
    frontier = dict(zip(risks, limited.best_within(planned, proven.unfished_risk + np.array(risks)), strict=True))
    best, free = frontier[risk], limited.best_without_limits(outlook)
    policies = {POMDP: followed(best), UNCONSTRAINED: followed(free)}

    last_catch = last_known(outlook.truth.catch) or 0.0
    quotas = {NO_FISHING: 0.0, LAST_CATCH: last_catch, RULE: course.quota}
    projections = {
        NO_FISHING: outlook.unfished,
        LAST_CATCH: constant_catch(outlook, last_catch),
        RULE: course.projection,
    }
    for name, policy in policies.items():
        quotas[name], projections[name] = policy.first_quota, project(outlook, policy)

    tables = {
        "catch_options": pd.DataFrame(
            {"option": name} | _option_row(quota, projections[name], outlook) for name, quota in quotas.items()
        ),
        "projections": stacked(
            {name: _by_year(projection, outlook.truth.first_year) for name, projection in projections.items()}, "option"
        ),
        "frontier": pd.DataFrame(
            {
                "limit": limit,
                "lower": max(float(solution.lower), 0.0),  # No catch is negative.
                "upper": proven.dual.at(proven.unfished_risk + limit) if solution.feasible else np.nan,
                "risk": float(solution.cost) - proven.unfished_risk,
                "feasible": bool(solution.feasible),
                "quota": followed(solution).first_quota,
            }
            for limit, solution in frontier.items()
        ),
        "closed_loop": _closed_loop_table(outlook, {RULE: course.procedure, POMDP: policies[POMDP]}),
    }
    if isinstance(table := course.as_policy(), ActionTable):
        tables["rule"] = _rule_table(outlook, table)
    # The best value within the limits is at least that of the rule, or of the POMDP's policy if that keeps to them.
    least_within = max(proven.lower, float(best.lower) if best.feasible else 0)
    kept = proven.upper / max(float(free.lower), proven.upper), least_within / max(float(free.upper), proven.upper)
    return Evidence(
        {"cost_of_limits": (1 - kept[0], 1 - kept[1])}, tables, list(_about_robustness(tables["closed_loop"], course))
    )


def _cautions(course: Course, recommended: Recommendation) -> Iterator[str]:
    msy = course.outlook.msy
    if recommended.later is None and course.plan is None:
        yield "The risks, values and bounds are those of taking this quota, and then following the precautionary rule."
    if course.quota > msy and course.set_by is SetBy.CUTS:
        yield f"The limit on cuts keeps the quota above the maximum sustainable yield (MSY), of {amount(msy)}."
    yield from course.outlook.warnings


def weigh(course: Course, recommended: Recommendation, in_full: bool) -> Evidence:
    """The risks and the bounds and, `in_full`, the other options."""
    outlook, values = course.outlook, course.projection.values
    planned = limited.risk_problem(outlook, **outlook.quota_rules(course.cut_is_free))
    proven, unfished = limited.bounds(planned, course.as_policy(), outlook.mandate.risk), outlook.unfished
    if not np.isfinite([proven.lower, proven.upper]).all():
        raise InputError("the fitted model gives values that are not finite; try another growth curve")
    figures = {
        "lower": proven.lower,
        "upper": proven.upper,
        "below_limit": float(unfished.yearly_risk[0]),
        "risk": course.projection.risk,
        "worst_risk": float(course.projection.yearly_risk.max()),
        "unfished_risk": unfished.risk,
        "value": float(values.mean()),
        "value_range": (float(np.quantile(values, 0.05)), float(np.quantile(values, 0.95))),
    }
    options: dict[str, Any] = {
        "survey": outlook.truth.index_name,
        "survey_lag": outlook.lag,
        "bound_draws": limited.RESOLUTION.draws,
    }
    options["bound_risk"] = proven.risk - proven.unfished_risk
    evidence = Evidence(figures, warnings=list(_cautions(course, recommended)), options=options)
    return evidence.plus(_beside_others(course, planned, proven)) if in_full else evidence
