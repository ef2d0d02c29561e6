"""What set a quota, and the warnings about its size."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpomdp.advice.evidence import Evidence
from jaxpomdp.assessment.diagnostics.adequacy import convergence_check
from jaxpomdp.formats.text import amount, percent
from jaxpomdp.management.decision import Decision
from jaxpomdp.management.forecasts import Outlook, constant_catch
from jaxpomdp.management.limits import SetBy
from jaxpomdp.management.mandate import PROJECTION_YEARS, Basis, Mandate

_NO_RISKS = (
    "Only the change of quota is limited, since this fit's draws are not curves with lognormal noise whose risk could "
    "be found. The POMDP's bounds, projections and risks are those of its own policy, with no limits."
)


def _rebuilding(outlook: Outlook) -> str:
    mandate, unfished = outlook.mandate, constant_catch(outlook, 0)
    risk = unfished.yearly_risk
    safe_years = np.flatnonzero(risk <= mandate.risk)
    if risk[0] <= mandate.risk:
        outcome = "The stock is above the limit now, but the fit is so noisy that it often falls there by itself."
    elif safe_years.size:
        outcome = (
            f"With no catch, the probability of being below the limit falls to {percent(mandate.risk)} in "
            f"{outlook.truth.first_year + safe_years[0]}."
        )
    else:
        outcome = f"After {PROJECTION_YEARS} years of that, the probability of being below the limit is {risk[-1]:.1%}."
    return (
        f"The stock cannot meet the risk limit of {percent(mandate.risk)} even unfished, when its risk is "
        f"{unfished.risk:.1%}. So this is rebuilding advice, to take no catch. {outcome}"
    )


def _no_surplus(growth: str) -> str:
    if growth == "gp":
        remedy = (
            "The default prior suits an unfished stock near equilibrium. Try --growth gp-bold, a bolder prior, or "
            "--growth gp-curve, which takes a fitted curve as the mean."
        )
    else:
        remedy = "Try another --growth."
    return (
        "The fitted model predicts no surplus at any stock size, so it gives no quota: its best policy would be to "
        f"take the whole stock at once. {remedy}"
    )


def _within_limits(decision: Decision) -> str:
    brief, wanted = decision.brief, amount(decision.recommended.quota)
    mandate, risk = brief.mandate, percent(brief.mandate.risk)
    match decision.set_by:
        case SetBy.REBUILDING:
            return _rebuilding(brief.outlook)
        case SetBy.RISK if decision.course and decision.course.waived != brief.outlook.is_low:
            return f"The rule would take {wanted}. The limit on cuts gives way, to hold the risk to {risk}."
        case SetBy.RISK:
            return f"The rule would take {wanted}, but the quota is set to hold the risk to {risk}."
        case SetBy.RISES if brief.last_quota == 0:
            return f"The rule would take {wanted}, but a closed fishery reopens at no more than half of the MSY."
        case SetBy.RISES:
            return f"The rule would take {wanted}, but the quota may rise by only {percent(mandate.max_increase)}."
        case SetBy.CUTS:
            return f"The rule would take {wanted}, but the quota may fall by only {percent(mandate.max_decrease)}."
    own = "The rule closes the fishery." if decision.quota == 0 else "This is the rule's own quota."
    is_planned = bool(decision.recommended.policies)
    unaltered = f"It plans for the limits, and would take {wanted} with none." if is_planned else "No limit alters it."
    if (decision.quota or 0) < (1 - mandate.max_decrease) * brief.last_quota * (1 - 1e-6):
        return (
            f"{own} Its cut is not held to {percent(mandate.max_decrease)}, since the stock counts as low: there is "
            f"over a {risk} chance that it is below {mandate.low_level:g} of Bmsy."
        )
    return f"{own} {unaltered}"


def weigh(decision: Decision) -> Evidence:
    """A reason that calls for caution is among the warnings too."""
    brief, rule, recommended, quota, set_by, course = decision
    mandate, (series, settings) = brief.mandate, (brief.posterior.series, brief.posterior.settings)
    warnings = list(recommended.warnings)
    if set_by is SetBy.FAILED_FIT:
        own = "The procedure's own fit did not converge, so it gives no quota."
        status, reason = "unconverged", own if brief.posterior.converged else convergence_check(brief.posterior).finding
    elif quota is None:
        status, reason = "no surplus", _no_surplus(settings.name)
    elif not mandate.precautionary:
        status = str(brief.solved.solution.status) if brief.basis is Basis.SURVEYED else rule.title
        reason = f"{rule.description} No limit on risk or on change binds it."
    else:
        status = "limited change" if course is None else "rebuilding" if set_by is SetBy.REBUILDING else "precautionary"
        reason = _within_limits(decision)
        if mandate.rule is not None or course is None:
            reason = f"{rule.description} {reason}"
        if course is None:
            warnings.append(_NO_RISKS)
    if status in ("unconverged", "no surplus", "rebuilding", rule.title):
        warnings.insert(0, reason)

    chosen = mandate.rule_for(series, settings)
    figures = {
        "year": series.quota_year,
        "rule": chosen if isinstance(chosen, str) else rule.title,
        "quota": quota,
        "wanted": None if quota is None else recommended.quota,
        "last_quota": brief.last_quota,
        "set_by": str(set_by),
        "reason": reason,
        "status": status,
    }
    options = {
        "growth": settings.name,
        "sigma_m": settings.sigma_m,
        "discount": mandate.discount,
        "seed": settings.seed,
    }
    limits = mandate.limits if mandate.precautionary else {}
    return Evidence(figures, recommended.tables, warnings, options={**options, **limits, **rule.options})


def about_quota(decision: Decision, figures: Mapping[str, Any]) -> Evidence:
    """From the figures that the other evidence has found."""
    brief, quota = decision.brief, decision.quota
    if quota is None:
        return Evidence()
    # With no catch, the stock's size now is not the advice's doing.
    escapements = [max(figures["estimate"] - quota, 0)] if quota > 0 else []
    if brief.basis is Basis.SURVEYED:
        escapements.append(brief.solved.reference.optimal_escapement * brief.solved.scale)
    least, greatest = figures["observed_range"]
    beyond = [escapement for escapement in escapements if not 0.9 * least <= escapement <= 1.1 * greatest]
    warnings = [
        f"The advice takes the stock outside the observed range: to an escapement of about {amount(escapement)}, where "
        f"the data run from {amount(least)} to {amount(greatest)}. Growth there rests on the model's shape alone."
        for escapement in beyond[:1]
    ]
    if quota > figures["interval"][0]:
        warnings.append(
            "The quota may be more than the whole stock. Check that catch and biomass are of the same fish."
        )
    if quota > 2 * (msy := figures["msy"]):
        warnings.append(f"The quota is {quota / msy:.1f} times the maximum sustainable yield, so cannot be repeated.")
    if quota > (largest := np.nanmax(brief.posterior.series.catch)):
        warnings.append(f"The quota is above any catch on record, of which the largest is {amount(largest)}.")
    cut, rise, last = Mandate.max_decrease, Mandate.max_increase, brief.last_quota
    if not (brief.mandate.precautionary or (1 - cut) * last <= quota <= (1 + rise) * last):
        warnings.append(
            f"The quota is not within −{cut:.0%} and +{rise:.0%} of the last catch, {amount(last)}. The default, "
            "--precautionary, limits both change and risk."
        )
    return Evidence({"outside_range": bool(beyond)}, warnings=warnings)
