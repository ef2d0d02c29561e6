"""Holding a rule to the limits on change and on risk.

The rule is *projected*, and scaled down until its risk is within the limit. A projection cannot refit the model. In its
later years each draw's stock is read from the latest survey, and the quota moves part of the way to what the rule
would want then. That makes a table of quotas by last quota and survey, whose value can also be proven.
"""

import dataclasses
import enum
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpomdp.management.brief import Recommendation
from jaxpomdp.management.forecasts import Outlook, Projection, constant_catch, project
from jaxpomdp.management.mandate import REOPENING, Mandate
from jaxpomdp.management.planning.limited import followed
from jaxpomdp.management.procedures.controller import FollowedController
from jaxpomdp.management.rules import precautionary
from jaxpomdp.problems.limits import ChangeLimits
from jaxpomdp.solvers.constrained.solutions import ConstrainedPOMDPSolution
from jaxpomdp.solvers.post_decision.action_tables import ActionTable

_SCALES = (1, 0.85, 0.7, 0.55, 0.4, 0.25, 0.1)  # Of what the rule wants. They are tried in turn.
_LEAST_GAIN = 1 / 3  # Even a stock with little noise has a trend to follow.


class SetBy(enum.StrEnum):
    """What has the last word on a quota."""

    RULE = "rule"
    RISES = "limit on rises"
    CUTS = "limit on cuts"
    RISK = "limit on risk"
    CLOSURE = "closure"  # The rule wants nothing.
    REBUILDING = "rebuilding"  # The risk limit cannot be met even with no fishing.
    FAILED_FIT = "failed fit"  # It did not converge, so there is no quota.


class Course(NamedTuple):
    """A quota within the limits, and the policy that follows it."""

    outlook: Outlook
    policy: ActionTable | ConstrainedPOMDPSolution
    controller: FollowedController
    projection: Projection
    waived: bool  # Whether this year's cut is free of its limit.
    set_by: SetBy

    @property
    def quota(self) -> float:
        """The quota for the first year."""
        return self.controller.first_quota


def _set_by(quota: float, wanted: float) -> SetBy:
    """If it is not the limit on risk. The ladder's rungs are exact only to the working precision."""
    if math.isclose(quota, wanted, rel_tol=1e-6):
        return SetBy.RULE if quota > 0 else SetBy.CLOSURE
    return SetBy.CUTS if quota > wanted else SetBy.RISES


def within_change(mandate: Mandate, wanted: float, last_quota: float, msy: float, is_low: bool) -> tuple[float, SetBy]:
    """The nearest quota that the limits on change allow."""
    least = 0 if is_low else (1 - mandate.max_decrease) * last_quota
    most = (1 + mandate.max_increase) * last_quota if last_quota > 0 else REOPENING * msy
    quota = float(np.clip(wanted, least, most if mandate.max_increase < math.inf else None))
    return quota, _set_by(quota, wanted)


def _gain(outlook: Outlook) -> float:
    """The weight of a new survey: the steady gain of a Kalman filter for a random walk, seen once in each interval."""
    step_variance = outlook.mandate.interval * np.median(outlook.draws.sigma_g) ** 2
    survey_variance = np.median(outlook.draws.index_sd) ** 2
    predicted = step_variance / 2 + np.sqrt(step_variance**2 / 4 + step_variance * survey_variance)
    return max(_LEAST_GAIN, float(predicted / (predicted + survey_variance))) if survey_variance > 0 else 1.0


def _nearest_rung(quotas: Float[np.ndarray, " action"], catch: Any) -> Int[np.ndarray, "..."]:
    """On the log scale. A catch far below the lowest rung is nearer to zero."""
    edges = np.sqrt(quotas[1:-1]) * np.sqrt(quotas[2:])
    return np.searchsorted(np.append(quotas[1] / 2, edges), catch)


def _tabulate(
    outlook: Outlook, limits: ChangeLimits, now: float, later: Float[np.ndarray, " observation"]
) -> ActionTable:
    """The table, from the catch that is wanted now and after each survey."""
    quotas, gain = outlook.quotas, _gain(outlook)
    lowest, highest, waiver = map(np.asarray, (limits.lowest, limits.highest, limits.waiver))
    last = quotas[:, None]
    # Q′ = Q^(1 − gain)·wanted^gain, except from a closure.
    moved = np.where(last > 0, last ** (1 - gain) * later**gain, later)
    next_action = np.clip(_nearest_rung(quotas, moved), np.where(waiver, 0, lowest[:-1, None]), highest[:-1, None])
    return ActionTable(int(np.clip(_nearest_rung(quotas, now), lowest[-1], highest[-1])), next_action.astype(np.int32))


def _course(outlook: Outlook, recommended: Recommendation, waived: bool, scale: float, wanted: float) -> Course:
    """Want this catch now, and `scale` times what the rule wants later. With `waived`, this year's cut is free."""
    mandate, own = outlook.mandate, recommended.quota
    if recommended.is_exact:
        allowed, _ = within_change(mandate, wanted, outlook.last_quota, outlook.msy, waived)
        outlook = dataclasses.replace(outlook, exact_quota=allowed)
    else:
        wanted, own = outlook.quotas[_nearest_rung(outlook.quotas, [wanted, own])]
    formula = recommended.later or precautionary.wanted_catch
    later = scale * formula(outlook, outlook.b_ratio_at(outlook.surveys))
    table = _tabulate(outlook, outlook.change_limits(waived), wanted, later)
    grids: Any = outlook.quotas, outlook.surveys
    controller = FollowedController(table.tables(mandate.interval), *grids)

    quota = controller.first_quota
    is_scaled_down = _set_by(quota, own) is SetBy.RISES and _set_by(quota, wanted) is not SetBy.RISES
    set_by = SetBy.RISK if is_scaled_down or waived != outlook.is_low else _set_by(quota, own)
    return Course(outlook, table, controller, project(outlook, controller), waived, set_by)


def _planned_course(outlook: Outlook, policy: ConstrainedPOMDPSolution, wanted: float, is_boldest: bool) -> Course:
    """A limit on change sets the quota if the policy takes the last one that it allows on the way to `wanted`."""
    controller, first_year = followed(policy), outlook.change_limits(outlook.is_low).first_year
    quota, (least, most) = controller.first_quota, outlook.quotas[[first_year.lowest, first_year.highest]]
    is_held = wanted < quota <= least or wanted > quota >= most
    set_by = _set_by(quota, wanted if is_held else quota) if is_boldest or is_held else SetBy.RISK
    return Course(outlook, policy, controller, project(outlook, controller), outlook.is_low, set_by)


def within_limits(outlook: Outlook, recommended: Recommendation) -> Course:
    """The first of the rule's own policies that meets the risk limit, or else its least cautious scaling that does."""
    risk, wanted = outlook.mandate.risk, recommended.quota
    for position, policy in enumerate(recommended.policies):
        if (course := _planned_course(outlook, policy, wanted, position == 0)).projection.risk <= risk:
            return course
    if (course := _course(outlook, recommended, outlook.is_low, 1, wanted)).projection.risk <= risk:
        return course
    if constant_catch(outlook, 0).risk > risk:
        return _course(outlook, recommended, True, 1, wanted=0)._replace(set_by=SetBy.REBUILDING)
    wanted = min(wanted, float(np.median(outlook.draws.biomass)))  # Scaling more than the stock would change nothing.
    # The risk limit comes before that on cuts. A stock for which they clash counts as low.
    for waived, scale in itertools.product(dict.fromkeys([outlook.is_low, True]), _SCALES):
        if (course := _course(outlook, recommended, waived, scale, scale * wanted)).projection.risk <= risk:
            return course
    return _course(outlook, recommended, True, 0, wanted=0)
