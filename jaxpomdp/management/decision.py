"""`decide`: the one place where a posterior becomes a quota, for advice, portfolios and closed loops alike."""

import math
from typing import Any, NamedTuple

from jaxpomdp.assessment.api import fit_stock, try_to_fit
from jaxpomdp.assessment.posterior import Posterior, Unfitted
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.errors import InputError
from jaxpomdp.management import rules
from jaxpomdp.management.brief import Brief, Recommendation, Rule
from jaxpomdp.management.limits import Course, SetBy, within_limits
from jaxpomdp.management.mandate import Basis, Mandate
from jaxpomdp.management.procedures.as_rule import as_rule
from jaxpomdp.management.procedures.precautionary import PrecautionaryRule
from jaxpomdp.management.procedures.protocol import Procedure
from jaxpomdp.management.procedures.tuned import TunedProcedure
from jaxpomdp.management.rules import precautionary


class Decision(NamedTuple):
    """A quota, in the data's units, and how it was come by."""

    brief: Brief
    rule: Rule
    recommended: Recommendation
    quota: float | None  # None if the rule needs a fit, and that has no surplus or did not converge.
    set_by: SetBy
    course: Course | None = None  # If the quota was held to the limit on risk.


def find_rule(chosen: str | Procedure) -> Rule:
    """From what `Mandate.rule_for` gives."""
    if isinstance(chosen, PrecautionaryRule):  # Its quick refit stands for the fit that is at hand.
        return precautionary.rule_of(chosen.formula)
    if isinstance(chosen, TunedProcedure):
        return chosen._as_rule()
    return rules.named(chosen) if isinstance(chosen, str) else as_rule(chosen)


def _has_surplus(brief: Brief) -> bool:
    if brief.basis is Basis.SURVEYED:
        return brief.surveyed.reference.has_surplus
    return bool(brief.posterior.history.reference.msy.any())


def fit_for(series: Series, settings: FitSettings, mandate: Mandate) -> Posterior | Unfitted:
    """A stock that cannot be fitted is an error, unless the rule needs no fit."""
    return (fit_stock if find_rule(mandate.rule_for(series, settings)).needs_fit else try_to_fit)(series, settings)


def decide(fit: Posterior | Unfitted, mandate: Mandate, memory: Any = None) -> Decision:
    """Ask the rule for its quota, and hold that to the limits."""
    mandate.check_for(fit.settings)
    brief = Brief(fit, mandate, memory)
    rule = find_rule(mandate.rule_for(fit.data, fit.settings))
    if rule.needs_fit and not brief.posterior.converged:
        return Decision(brief, rule, Recommendation(0.0), None, SetBy.FAILED_FIT)
    if rule.needs_fit and not _has_surplus(brief):
        return Decision(brief, rule, Recommendation(0.0), None, SetBy.CLOSURE)

    recommended = rule.recommend(brief)
    if not recommended.converged:
        return Decision(brief, rule, recommended, None, SetBy.FAILED_FIT)
    if not 0 <= (wanted := recommended.quota) < math.inf:
        raise InputError(f"the fitted model gives a quota of {wanted:g}; try another growth curve")
    if not mandate.precautionary:
        return Decision(brief, rule, recommended, wanted, SetBy.of(wanted, wanted))
    if brief.basis is Basis.FUTURES and (rule.needs_fit or not brief.no_forecast):
        course = within_limits(brief.outlook, recommended)
        return Decision(brief, rule, recommended, course.quota, course.set_by, course)
    # With no futures to find a risk in, only the change can be limited.
    quota = (recommended.allowed or mandate.change_limit.allowed(brief.last_quota, brief.status)).nearest(wanted)
    return Decision(brief, rule, recommended, quota, SetBy.of(quota, wanted))
