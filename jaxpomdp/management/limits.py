"""Holding a rule to the limits on change and on risk.

The rule is *projected*, and scaled down until its risk is within the limit. A projection cannot refit the model. In its
later years each draw's stock is read from the latest survey, and the quota moves part of the way to what the rule
would want then. That makes a table of quotas by last quota and survey, whose value can also be proven.
"""

import dataclasses
import enum
import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpomdp.management.brief import Recommendation
from jaxpomdp.management.forecasts import Projection, constant_catch, project
from jaxpomdp.management.mandate import REOPENING, Mandate
from jaxpomdp.management.outlook import Outlook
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


def _scaled_down(outlook: Outlook, recommended: Recommendation) -> Course:
    """The least cautious form of the rule that meets the risk limit."""
    risk, quotas, now = outlook.mandate.risk, outlook.quotas, recommended.quota
    formula = recommended.later or precautionary.wanted_catch
    later = formula(outlook, outlook.surveys[:, None] / outlook.survey_at_b_msy)
    own = now if recommended.is_exact else quotas[_nearest_rung(quotas, now)]
    change_limits = functools.cache(outlook.change_limits)

    def attempt(waived: bool, scale: float, wanted: float = now) -> Course:
        table = _tabulate(outlook, change_limits(waived), scale * wanted, scale * later)
        grids: Any = quotas, outlook.surveys
        controller = FollowedController(table.tables(outlook.mandate.interval), *grids)
        aim = _nearest_rung(quotas, scale * wanted)
        is_for_risk = waived != outlook.is_low or aim <= table.first_action < _nearest_rung(quotas, now)
        set_by = SetBy.RISK if is_for_risk else _set_by(controller.first_quota, own)
        return Course(outlook, table, controller, project(outlook, controller), waived, set_by)

    unscaled = attempt(outlook.is_low, 1)
    if unscaled.projection.risk <= risk:
        return unscaled
    if constant_catch(outlook, 0).risk > risk:
        return attempt(True, 1, wanted=0)._replace(set_by=SetBy.REBUILDING)
    # The risk limit comes before that on cuts. A stock for which they clash counts as low.
    for waived, scale in itertools.product(dict.fromkeys([outlook.is_low, True]), _SCALES):
        if (course := attempt(waived, scale)).projection.risk <= risk:
            return course
    return attempt(True, 0)


def within_limits(outlook: Outlook, recommended: Recommendation) -> Course:
    """The first of the rule's own policies that meets the risk limit, or else its quota and formula scaled down."""
    for policy in recommended.policies:
        controller = followed(policy)
        if (projection := project(outlook, controller)).risk <= outlook.mandate.risk:
            quota = controller.first_quota
            set_by = SetBy.RISK if quota < recommended.quota else SetBy.RULE if quota > 0 else SetBy.CLOSURE
            return Course(outlook, policy, controller, projection, outlook.is_low, set_by)
    if recommended.is_exact:
        allowed, _ = within_change(outlook.mandate, recommended.quota, outlook.last_quota, outlook.msy, outlook.is_low)
        outlook = dataclasses.replace(outlook, exact_quota=allowed)
    return _scaled_down(outlook, recommended)
