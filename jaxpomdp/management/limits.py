"""The precautionary rule, and the quota that it gives.

For each draw, the hockey stick's catch is u_msy·B·min(1, B/(trigger·Bmsy)). The rule wants a share of a low percentile
of those, the percentile being the accepted risk. Rises are limited, so a fishery would take decades to come back from
a tiny quota. The rule therefore wants either nothing, or at least a set share of the MSY.

The rule is then *projected*, and scaled down until its risk is within the limit. A projection cannot refit the model.
In its later years each draw's stock is read from the latest survey, and the quota moves part of the way to what the
rule would want then. That makes a table of quotas by last quota and survey, whose value can also be proven.
"""

import enum
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpomdp.management.forecasts import Projection, constant_catch, project
from jaxpomdp.management.outlook import Outlook
from jaxpomdp.management.procedures.controller import FollowedController
from jaxpomdp.problems.limits import ChangeLimits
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


class Decision(NamedTuple):
    """The rule for one stock."""

    rule: ActionTable
    controller: FollowedController
    projection: Projection
    wanted: float  # This year, before any limit.
    waived: bool  # Whether this year's cut is free of its limit.
    set_by: SetBy

    @property
    def quota(self) -> float:
        """The first."""
        return self.controller.first_quota


def wanted_catch(outlook: Outlook, b_ratio: Float[np.ndarray, "*case draw"]) -> Float[np.ndarray, "*case"]:
    """What the rule wants, from each draw's B/Bmsy."""
    shape = outlook.precaution.shape
    # u_msy·B = MSY·B/Bmsy.
    hockey_stick = np.asarray(outlook.draws.msy) * b_ratio * np.minimum(1, b_ratio / shape.trigger)
    catch = shape.share * np.quantile(hockey_stick, outlook.precaution.risk, axis=-1)
    return np.where(catch < shape.closing * outlook.msy, 0, np.maximum(catch, shape.least * outlook.msy))


def _gain(outlook: Outlook) -> float:
    """The weight of a new survey: the steady gain of a Kalman filter for a random walk, seen once in each interval."""
    step_variance = outlook.precaution.interval * np.median(outlook.draws.sigma_g) ** 2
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


def decide(outlook: Outlook) -> Decision:
    """The least cautious form of the rule that meets the risk limit."""
    risk = outlook.precaution.risk
    now = float(wanted_catch(outlook, outlook.b_ratio))
    later = wanted_catch(outlook, outlook.surveys[:, None] / outlook.survey_at_b_msy)

    change_limits = functools.cache(outlook.change_limits)

    def attempt(waived: bool, scale: float, wanted: float = now) -> Decision:
        rule = _tabulate(outlook, change_limits(waived), scale * wanted, scale * later)
        grids: Any = outlook.quotas, outlook.surveys
        controller = FollowedController(rule.tables(outlook.precaution.interval), *grids)
        unlimited = _nearest_rung(outlook.quotas, scale * wanted)
        if rule.first_action != unlimited:
            set_by = SetBy.CUTS if rule.first_action > unlimited else SetBy.RISES
        elif unlimited < _nearest_rung(outlook.quotas, now) or waived != outlook.is_low:
            set_by = SetBy.RISK
        else:
            set_by = SetBy.RULE if unlimited > 0 else SetBy.CLOSURE
        return Decision(rule, controller, project(outlook, controller), now, waived, set_by)

    unscaled = attempt(outlook.is_low, 1)
    if unscaled.projection.risk <= risk:
        return unscaled
    if constant_catch(outlook, 0).risk > risk:
        return attempt(True, 1, wanted=0)._replace(set_by=SetBy.REBUILDING)
    # The risk limit comes before that on cuts. A stock for which they clash counts as low.
    for waived, scale in itertools.product(dict.fromkeys([outlook.is_low, True]), _SCALES):
        if (decision := attempt(waived, scale)).projection.risk <= risk:
            return decision
    return attempt(True, 0)
