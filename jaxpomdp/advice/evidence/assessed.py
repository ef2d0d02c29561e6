"""The stock's assessment, as evidence for a quota."""

import numpy as np

from jaxpomdp.advice.assessment import Assessment
from jaxpomdp.advice.cautions import about_range
from jaxpomdp.advice.evidence import Evidence
from jaxpomdp.assessment.history import summarised
from jaxpomdp.formats.text import amount
from jaxpomdp.management.decision import Decision


def weigh(assessment: Assessment, decision: Decision) -> Evidence:
    """Its medians are of the draws that have a surplus and a stock, as those of the futures are."""
    history, quota = assessment.history, decision.quota
    escapement = summarised(history.biomass)["median"] - np.nan_to_num(history.catch)
    observed = max(float(np.nanmin(escapement)), 0.0), float(np.nanmax(escapement))
    checked = Evidence({"observed_range": observed}, assessment.tables, assessment.warnings)
    if quota is None:
        return checked

    present, (msy, b_msy, _) = assessment.posterior.present, history.reference
    usable = (msy > 0) & ((present.biomass > 0) | ~present.biomass.any())
    low, estimate, high = map(float, summarised(present.biomass[usable]).values())
    by_draw = {"b_ratio": present.biomass / b_msy, "msy": msy, "capacity": present.capacity}
    warnings = about_range([max(estimate - quota, 0)] if quota > 0 else [], observed)
    figures = {"estimate": estimate, "interval": (low, high), "outside_range": bool(warnings)}
    figures |= {name: float(np.median(values[usable])) for name, values in by_draw.items()}
    if decision.course is None and decision.recommended.policies:  # The POMDP's policy, with no limits.
        (policy,) = decision.recommended.policies
        figures |= {"lower": max(float(policy.lower), 0.0), "upper": float(policy.upper)}
    if decision.course is None and quota > (largest := np.nanmax(history.catch)):
        warnings.append(f"The quota is above any catch on record, of which the largest is {amount(largest)}.")
    if quota > low:
        warnings.append(
            "The quota may be more than the whole stock. Check that the catch and the biomass are of the same fish."
        )
    return Evidence(figures, warnings=warnings).plus(checked)
