"""What set a quota, and the warnings about its size."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpomdp.advice.evidence import Evidence
from jaxpomdp.assessment.diagnostics.adequacy import convergence_check
from jaxpomdp.formats.text import amount, exact, percent
from jaxpomdp.management.brief import Brief, Term
from jaxpomdp.management.decision import Decision
from jaxpomdp.management.forecasts import Projection
from jaxpomdp.management.formula import REOPENING, YIELDING_CAUTION, reopening
from jaxpomdp.management.limits import Course, SetBy
from jaxpomdp.management.mandate import PROJECTION_YEARS, Basis, Mandate

_NO_RISKS = (
    "Only the change of quota is limited, since this fit's draws are not curves with lognormal noise whose risk could "
    "be found. The POMDP's bounds, projections and risks are those of its own policy, with no limits."
)
_NOT_ICES = "ICES has no such limits for its hockey stick, and would advise {}. --no-precautionary gives that."
_NO_LENGTHS = "mean_length is not used. The rules rfb and chr read it, given --reference-length."


def _is_rebuilding(course: Course | None) -> bool:
    return course is not None and course.outlook.unfished.yearly_risk[0] > 0.5


def _rebuilding(course: Course) -> str:
    outlook = course.outlook

    def when(projection: Projection) -> str:
        (safe_years,) = np.nonzero(projection.yearly_risk <= outlook.mandate.risk)
        return (
            str(outlook.truth.first_year + safe_years[0]) if safe_years.size else f"over {PROJECTION_YEARS} years away"
        )

    return (
        "The stock is more likely than not below Blim, so this is rebuilding advice. The year when that probability "
        f"falls to {percent(outlook.mandate.risk)} is {when(course.projection)} under the advice, and "
        f"{when(outlook.unfished)} with no catch. A depleted stock often grows more slowly than its fit says."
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
    brief, recommended, quota = decision.brief, decision.recommended, decision.quota or 0.0
    mandate, would = brief.mandate, f"The rule would take {exact(recommended.quota)}"
    if recommended.allowed:
        return "" if recommended.explained else "It was tested with limits of its own, so no others alter it."
    reopens = quota > (1 + mandate.max_increase) * brief.last_quota * (1 + 1e-6)
    eased = ""
    if reopens:
        eased = (
            f" The usual limit on rises, {percent(mandate.max_increase)}, does not apply to a quota that is so small a "
            "share of the MSY."
        )
    if decision.set_by is SetBy.RISK:
        least = brief.outlook.allowed().least
        safe = f"the quota is set so that fishing adds at most {percent(mandate.risk)} to the risk"
        if recommended.quota < least:
            return (
                f"{would}, and the limit on cuts would raise that to {exact(least)}. The limit on cuts gives way: "
                f"{safe}."
            )
        return f"{would}, but {safe}." + " The limit on cuts gives way." * (quota < least) + eased
    if decision.set_by is SetBy.RISES:
        if reopens:
            return f"{would}, but a fishery that is closed, or nearly so, reopens at no more than a tenth of the MSY."
        return f"{would}, but the quota may rise by only {percent(mandate.max_increase)}."
    if quota < (1 - mandate.max_decrease) * brief.last_quota * (1 - 1e-6):
        eased = (
            f" The usual limit on cuts, {percent(mandate.max_decrease)}, is eased, since the chance of a stock below "
            f"{mandate.low_level:g} of Bmsy is over 5%."
        )
    if decision.set_by is SetBy.CUTS:
        return f"{would}, but the quota may fall by only {percent(round(1 - quota / brief.last_quota, 2))}.{eased}"
    own = "The rule closes the fishery." if quota == 0 else "" if recommended.explained else "This is its own quota."
    planned = f" It plans for the limits, and would take {exact(recommended.quota)} with none."
    return (own + (eased or (planned if recommended.policies else " No limit on change or risk alters it."))).strip()


def _limit_terms(brief: Brief, course: Course, symbols: Collection[str]) -> list[Term]:
    """These go on from a rule's lines, which have those symbols. They include W, what it wants, and f, for risk."""
    outlook, mandate, (least, most) = course.outlook, brief.mandate, course.allowed
    kept = f"{1 - mandate.max_decrease:g} × Q × min(L / {mandate.low_level:g}, 1) ^ 2"
    least_start = f"{REOPENING:g} of the MSY, or less for a stock below Bmsy"
    needed = [
        brief.last_quota_term,
        Term("O", "A rise that is always allowed", least_start, float(reopening(outlook.status))),
    ]
    terms = [
        *(term for term in needed if term.symbol not in symbols),
        Term(
            "L", "B/Bmsy if the stock is low", "5th percentile of a lognormal that matches the fit", outlook.status.low
        ),
        Term("X", "Least allowed", f"{kept} × min(f / {YIELDING_CAUTION:g}, 1)", least),
    ]
    if most == math.inf:
        return [*terms, Term("A", "Advised quota", "max(W, X)", course.quota)]
    terms.append(Term("Y", "Most allowed", f"max({1 + mandate.max_increase:g} × Q, O)", most))
    return [*terms, Term("A", "Advised quota", "min(max(W, X), Y)", course.quota)]


def _status_and_reason(decision: Decision, in_words: str) -> tuple[str, str]:
    """`in_words` is the rule's own account of its quota, if it has one."""
    brief, rule, recommended, quota, set_by, course = decision
    if set_by is SetBy.FAILED_FIT:
        own = "The procedure's own fit did not converge, so it gives no quota."
        return "unconverged", own if brief.posterior.converged else convergence_check(brief.posterior).finding
    if quota is None:
        return "no surplus", _no_surplus(brief.fit.settings.name)
    if not brief.mandate.precautionary:
        status = str(brief.solved.solution.status) if brief.basis is Basis.SURVEYED else rule.title
        return status, f"{in_words or rule.description} No limit on risk or on change binds it."
    if course is None:
        status = rule.title if recommended.allowed else "limited change"
    else:
        status = "rebuilding" if _is_rebuilding(course) else "precautionary"
    return status, f"{in_words or rule.description} {_within_limits(decision)}".strip()


def weigh(decision: Decision) -> Evidence:
    """A reason that calls for caution is among the warnings too."""
    brief, rule, recommended, quota, set_by, course = decision
    mandate, settings = brief.mandate, brief.fit.settings
    warnings, tables, in_words = list(recommended.warnings), dict(recommended.tables), ""
    if quota is not None and recommended.explained is not None:
        in_words, terms = recommended.explained(1.0 if course is None else course.caution)
        if course is not None and not recommended.allowed:
            terms += _limit_terms(brief, course, [term.symbol for term in terms])
        tables["working"] = pd.DataFrame(terms)
    status, reason = _status_and_reason(decision, in_words)
    if status == "limited change":
        warnings.append(_NO_RISKS)
    elif course is not None and status == "rebuilding":
        warnings.insert(0, _rebuilding(course))
    elif quota is None or (status == rule.title and not mandate.precautionary):
        warnings.insert(0, reason)
    if mandate.rule == "ices" and quota not in (None, recommended.quota):
        warnings.insert(0, _NOT_ICES.format(exact(recommended.quota)))
    notes = [_NO_LENGTHS] * (brief.data.mean_length is not None and mandate.reference_length is None)

    chosen = mandate.rule_for(brief.data, settings)
    figures = {
        "year": brief.year,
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
    return Evidence(figures, tables, warnings, notes, {**options, **limits, **recommended.options})


def about_quota(decision: Decision, figures: Mapping[str, Any]) -> Evidence:
    """From the figures that the other evidence has found."""
    brief, quota = decision.brief, decision.quota
    if quota is None or "estimate" not in figures:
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
    if quota > (largest := np.nanmax(brief.data.catch)):
        warnings.append(f"The quota is above any catch on record, of which the largest is {exact(largest)}.")
    cut, rise, last = Mandate.max_decrease, Mandate.max_increase, brief.last_quota
    if not (brief.mandate.precautionary or (1 - cut) * last <= quota <= (1 + rise) * last):
        warnings.append(
            f"The quota is not within −{cut:.0%} and +{rise:.0%} of the last, {exact(last)}. The default, "
            "--precautionary, limits both change and risk."
        )
    return Evidence({"outside_range": bool(beyond)}, warnings=warnings)
