"""What the rule is set beside: other catches, the POMDP's policies with and without the limits, and ICES's rules."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpomdp.assessment.history import summarised
from jaxpomdp.management.closed_loop.api import closed_loop
from jaxpomdp.management.closed_loop.cases import standard_cases
from jaxpomdp.management.forecasts import Projection, constant_catch, project
from jaxpomdp.management.limits import Decision
from jaxpomdp.management.outlook import Outlook
from jaxpomdp.management.planning.hidden_draws import last_known
from jaxpomdp.management.planning.limited import Bounds, Plan, plan
from jaxpomdp.management.planning.surveyed import PROJECTION_YEARS
from jaxpomdp.management.procedures.controller import FollowedController
from jaxpomdp.management.procedures.empirical import ConstantCatch, RbRule, TwoOverThree
from jaxpomdp.solvers.constrained.api import solve_constrained
from jaxpomdp.solvers.constrained.solutions import ConstrainedPOMDPSolution

NO_FISHING, LAST_CATCH, RULE, POMDP, UNCONSTRAINED = "no fishing", "last catch", "rule", "POMDP", "unconstrained"
REPLICATES = 500  # Of the closed loop.
_FRONTIER_LIMITS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4)
_PRICE_PAIRS = 3  # A limit on work and not on time, so that a run can be repeated exactly.
_FREE_QUOTAS = (1 / 10, 3)  # The least and the most with no limits, of the MSY; unless the stock calls for more span.


class Evidence(NamedTuple):
    """The tables, by the names of their files."""

    tables: dict[str, pd.DataFrame]
    cost_of_limits: tuple[float, float]  # Bounds on the share of the best value that they take away.


def _solve(planned: Plan, limit: Any) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No policy")  # The frontier's table says which limits are not met.
        return solve_constrained(planned.problem, planned.cost, limit, max_iterations=_PRICE_PAIRS)


def _without_limits(outlook: Outlook) -> ConstrainedPOMDPSolution:
    """The problem keeps its shapes, and so its compiled programs. Its quotas reach to the whole stock."""
    stock = float(np.median(outlook.draws.biomass))
    least, most = _FREE_QUOTAS[0] * min(outlook.msy, stock), max(_FREE_QUOTAS[1] * outlook.msy, stock)
    quotas = np.append(0, np.geomspace(least, most, outlook.quotas.size - 1))
    free: dict[str, Any] = {"quotas": quotas, "max_decrease": 1, "max_increase": None, "reopening_quota": None}
    return _solve(plan(outlook, **outlook.quota_rules(waived_now=True) | free), 1)


def _followed(solution: ConstrainedPOMDPSolution) -> FollowedController:
    grids: Any = solution.problem.grids
    return FollowedController(solution._tables(), grids.actions, grids.observations)


def _option_row(quota: float, projection: Projection, last_quota: float) -> dict[str, float]:
    values = summarised(projection.values)
    return {
        "quota": quota,
        "change": quota / last_quota - 1 if last_quota > 0 else math.nan,
        "next_biomass": float(np.median(projection.biomass[1])),
        "next_b_ratio": float(np.median(projection.b_ratio[1])),
        "next_risk": projection.yearly_risk[1],
        "risk": projection.risk,
        "prob1": projection.yearly_risk.mean(),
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


def _stacked(tables: dict[str, pd.DataFrame], key: str) -> pd.DataFrame:
    return pd.concat(tables, names=[key]).reset_index(key).reset_index(drop=True)


def _rule_table(outlook: Outlook, decision: Decision) -> pd.DataFrame:
    last_quota, survey = np.meshgrid(outlook.quotas, outlook.surveys, indexing="ij")
    quota = outlook.quotas[decision.rule.next_action]
    return pd.DataFrame({"last_quota": last_quota.ravel(), "survey": survey.ravel(), "quota": quota.ravel()})


def _closed_loop_table(outlook: Outlook, controllers: dict[str, FollowedController]) -> pd.DataFrame:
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
    return _stacked(summaries, "case")


def weigh(outlook: Outlook, decision: Decision, planned: Plan, proven: Bounds) -> Evidence:
    """Solve the POMDP at several limits on risk and with none, and follow each option through the same futures."""
    risk = outlook.precaution.risk
    limits = sorted({risk, *_FRONTIER_LIMITS})
    frontier = _solve(planned, limits)
    limited, free = frontier[limits.index(risk)], _without_limits(outlook)
    controllers = {RULE: decision.controller, POMDP: _followed(limited), UNCONSTRAINED: _followed(free)}

    constant = {NO_FISHING: 0.0, LAST_CATCH: last_known(outlook.truth.catch) or 0.0}
    quotas = constant | {name: controller.first_quota for name, controller in controllers.items()}
    projections = {name: constant_catch(outlook, quota) for name, quota in constant.items()}
    projections |= {name: project(outlook, controller) for name, controller in controllers.items()}

    tables = {
        "catch_options": pd.DataFrame(
            {"option": name} | _option_row(quota, projections[name], outlook.last_quota)
            for name, quota in quotas.items()
        ),
        "projections": _stacked(
            {name: _by_year(projection, outlook.truth.first_year) for name, projection in projections.items()}, "option"
        ),
        "frontier": pd.DataFrame(
            {
                "limit": limits,
                "lower": np.maximum(frontier.lower, 0),  # No catch is negative.
                "upper": np.where(frontier.feasible, [proven.dual.at(limit) for limit in limits], np.nan),
                "risk": np.asarray(frontier.cost),
                "feasible": np.asarray(frontier.feasible),
                "quota": [_followed(frontier[position]).first_quota for position in range(len(limits))],
            }
        ),
        "rule": _rule_table(outlook, decision),
        "closed_loop": _closed_loop_table(outlook, {name: controllers[name] for name in (RULE, POMDP)}),
    }
    # The best value within the limits is at least that of the rule, or of the POMDP's policy if that keeps to them.
    least_within = max(proven.lower, float(limited.lower) if limited.feasible else 0)
    kept = proven.upper / max(float(free.lower), proven.upper), least_within / max(float(free.upper), proven.upper)
    return Evidence(tables, (1 - kept[0], 1 - kept[1]))
