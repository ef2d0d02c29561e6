"""Holding a rule to the limits on change and on risk.

The rule is *projected* with today's fit held. If it adds too much to the risk of the unfished stock, all that it aims
at, now and later, is multiplied by the largest *caution* that keeps the limit. A caution of zero is no fishing, which
adds nothing. So the limit can always be kept, and the quota falls gradually as it begins to bind.
"""

import enum
import math
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpomdp.management.brief import Recommendation
from jaxpomdp.management.forecasts import Outlook, Projection, project
from jaxpomdp.management.formula import Allowed, Formula, Recent
from jaxpomdp.management.planning.limited import followed
from jaxpomdp.management.procedures.precautionary import HeldRule
from jaxpomdp.management.procedures.protocol import BuiltIn, Procedure, Quota, Record
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.solvers.constrained.solutions import ConstrainedPOMDPSolution
from jaxpomdp.solvers.post_decision.action_tables import ActionTable

_TOLERANCE = 1e-3  # Of the caution itself, since the quota can be in proportion to it.
_MOST_HALVINGS = 20  # Of the range in which the caution is sought.


class SetBy(enum.StrEnum):
    """What has the last word on a quota."""

    RULE = "rule"
    RISES = "limit on rises"
    CUTS = "limit on cuts"
    RISK = "limit on risk"
    CLOSURE = "closure"  # The rule wants nothing.
    FAILED_FIT = "failed fit"  # It did not converge, so there is no quota.

    @classmethod
    def of(cls, quota: float, wanted: float) -> "SetBy":
        """If it is not the limit on risk."""
        if math.isclose(quota, wanted, rel_tol=1e-6):
            return cls.RULE if quota > 0 else cls.CLOSURE
        return cls.CUTS if quota > wanted else cls.RISES


class _Projected(BuiltIn):
    """This year's quota, and then a rule."""

    first_quota: Any
    rule: HeldRule
    caution: Any

    @property
    def interval(self) -> int:
        return self.rule.interval

    def __call__(self, catch: Record, index: Record, memory: Quota | None) -> tuple[Quota, Quota]:
        if memory is None:
            quota = jnp.full(len(catch), self.first_quota, catch.dtype)
        else:
            quota = self.rule.quota(Recent.of(index), memory, self.caution).astype(catch.dtype)
        return quota, quota


class Course(NamedTuple):
    """A quota within the limits, and what follows it."""

    outlook: Outlook
    quota: float
    set_by: SetBy
    procedure: Procedure
    projection: Projection
    caution: float = 1.0
    plan: ConstrainedPOMDPSolution | None = None  # If the procedure follows one.

    @property
    def added_risk(self) -> float:
        """Over that of the same futures with no fishing."""
        return self.projection.risk - self.outlook.unfished.risk

    @property
    def allowed(self) -> Allowed:
        """This year."""
        return self.outlook.allowed(self.caution)

    @property
    def cut_is_free(self) -> bool:
        """In the POMDP, where the limit on cuts either holds in full or not at all."""
        return self.outlook.is_low or self.allowed.least < self.outlook.allowed().least

    def as_policy(self) -> ActionTable | ConstrainedPOMDPSolution:
        """Of the POMDP. A rule is rounded to its ladder, and reads the latest survey alone."""
        if self.plan is not None:
            return self.plan
        quotas = self.outlook.quotas
        limits = self.outlook.change_limits(self.cut_is_free)
        lowest, highest, waiver = map(np.asarray, (limits.lowest, limits.highest, limits.waiver))
        last, survey = np.meshgrid(quotas, np.maximum(self.outlook.surveys, self.outlook.surveys[1] / 2), indexing="ij")
        later = _nearest_rung(quotas, _after(cast(_Projected, self.procedure), last, survey))
        next_action = np.clip(later, np.where(waiver, 0, lowest[:-1, None]), highest[:-1, None])
        first_action = np.clip(_nearest_rung(quotas, self.quota), lowest[-1], highest[-1])
        return ActionTable(int(first_action), next_action.astype(np.int32))


@jit(work="brief")
def _after(projected: _Projected, last_quota: Any, survey: Any) -> Quota:
    return projected.rule.quota(Recent(survey, survey), last_quota, projected.caution)


def _nearest_rung(quotas: Float[np.ndarray, " action"], catch: Any) -> Int[np.ndarray, "..."]:
    """On the log scale. A catch far below the lowest rung is nearer to zero."""
    edges = np.sqrt(quotas[1:-1]) * np.sqrt(quotas[2:])
    return np.searchsorted(np.append(quotas[1] / 2, edges), catch)


def _course(outlook: Outlook, recommended: Recommendation, caution: float) -> Course:
    wanted = recommended.quota
    if caution < 1:  # Scaling more than the stock would change nothing.
        stock = float(np.median(outlook.draws.biomass))
        wanted = recommended.with_caution(caution) if recommended.with_caution else caution * min(wanted, stock)
    quota = (recommended.allowed or outlook.allowed(caution)).nearest(wanted)
    first_quota, factor = checks.numbers("the quota", [quota, caution])
    procedure = _Projected(first_quota, outlook.held_rule(recommended.later or Formula()), factor)
    is_cut_for_risk = caution < 1 and quota < (recommended.allowed or outlook.allowed()).nearest(recommended.quota)
    set_by = SetBy.RISK if is_cut_for_risk else SetBy.of(quota, wanted)
    return Course(outlook, float(quota), set_by, procedure, project(outlook, procedure), caution)


def _planned_course(outlook: Outlook, plan: ConstrainedPOMDPSolution, wanted: float, is_boldest: bool) -> Course:
    """A limit on change sets the quota if the policy takes the last one that it allows on the way to `wanted`."""
    controller, first_year = followed(plan), outlook.change_limits(outlook.is_low).first_year
    quota, (least, most) = controller.first_quota, outlook.quotas[[first_year.lowest, first_year.highest]]
    is_held = wanted < quota <= least or wanted > quota >= most
    set_by = SetBy.of(quota, wanted if is_held else quota) if is_boldest or is_held else SetBy.RISK
    return Course(outlook, quota, set_by, controller, project(outlook, controller), plan=plan)


def within_limits(outlook: Outlook, recommended: Recommendation) -> Course:
    """The first of the rule's own policies that keeps the limit on risk, or else the rule with enough caution."""
    risk = outlook.mandate.risk
    for position, plan in enumerate(recommended.policies):
        if (course := _planned_course(outlook, plan, recommended.quota, position == 0)).added_risk <= risk:
            return course
    is_final = recommended.allowed is not None and recommended.later is None
    if (course := _course(outlook, recommended, 1.0)).added_risk <= risk or is_final:
        return course
    safe = _course(outlook, recommended, 0.0)
    for halving in range(1, _MOST_HALVINGS + 1):
        step = 2**-halving
        if (bolder := _course(outlook, recommended, safe.caution + step)).added_risk <= risk:
            safe = bolder
        if step <= _TOLERANCE * safe.caution:
            break
    return safe
