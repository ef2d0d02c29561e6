"""Why the quota is what it is, and the warnings that only precautionary advice has."""

from collections.abc import Iterator

import numpy as np

from jaxpomdp.advice.cautions import amount
from jaxpomdp.management.forecasts import Projection
from jaxpomdp.management.limits import Decision, SetBy
from jaxpomdp.management.outlook import Outlook
from jaxpomdp.management.planning.surveyed import PROJECTION_YEARS


def percent(share: float) -> str:
    """A limit as its user gave it."""
    return f"{100 * share:.3g}%"


def _rebuilding(outlook: Outlook, unfished: Projection) -> str:
    precaution = outlook.precaution
    risk = unfished.yearly_risk
    safe_years = np.flatnonzero(risk <= precaution.risk)
    if risk[0] <= precaution.risk:
        outcome = "The stock is above the limit now, but the fit is so noisy that it often falls there by itself."
    elif safe_years.size:
        outcome = (
            f"With no catch, the probability of being below the limit falls to {percent(precaution.risk)} in "
            f"{outlook.truth.first_year + safe_years[0]}."
        )
    else:
        outcome = f"After {PROJECTION_YEARS} years of that, the probability of being below the limit is {risk[-1]:.1%}."
    return (
        f"The stock cannot meet the risk limit of {percent(precaution.risk)} even unfished, when its risk is "
        f"{unfished.risk:.1%}. So this is rebuilding advice, to take no catch. {outcome}"
    )


def reason(outlook: Outlook, decision: Decision, unfished: Projection) -> str:
    """What sets the quota."""
    precaution, wanted = outlook.precaution, amount(decision.wanted)
    match decision.set_by:
        case SetBy.REBUILDING:
            return _rebuilding(outlook, unfished)
        case SetBy.CLOSURE:
            return (
                f"The rule closes the fishery, since it would take under {percent(precaution.shape.closing)} of the "
                f"MSY. With a probability of {percent(precaution.risk)}, the stock is below "
                f"{np.quantile(outlook.b_ratio, precaution.risk):.2f} of Bmsy."
            )
        case SetBy.RISK:
            return f"The quota is less than the rule alone would give, to hold the risk to {percent(precaution.risk)}."
        case SetBy.RISES if outlook.last_quota == 0:
            return f"The rule would take {wanted}, but a closed fishery reopens at no more than half of the MSY."
        case SetBy.RISES:
            return f"The rule would take {wanted}, but the quota may rise by only {percent(precaution.max_increase)}."
        case SetBy.CUTS:
            return f"The rule would take {wanted}, but the quota may fall by only {percent(precaution.max_decrease)}."
    if decision.waived and decision.quota < (1 - precaution.max_decrease) * outlook.last_quota:
        low_level = precaution.low_level
        return (
            f"The stock counts as low, with a probability of {(outlook.b_ratio < low_level).mean():.0%} of being below "
            f"{low_level:g} of Bmsy. So the rule's cut is not held to {percent(precaution.max_decrease)}."
        )
    return "This is the rule's own quota. Neither the limit on risk nor those on change alter it."


def cautions(outlook: Outlook, decision: Decision, unfished: Projection) -> Iterator[str]:
    """Beside those about the fit."""
    if decision.set_by is SetBy.REBUILDING:
        yield _rebuilding(outlook, unfished)
    if decision.quota > outlook.msy and decision.set_by is SetBy.CUTS:
        yield f"The limit on cuts keeps the quota above the maximum sustainable yield (MSY), of {amount(outlook.msy)}."
    if decision.quota > np.quantile(outlook.draws.biomass, 0.05):
        yield "The quota may be more than the whole stock. Check that the catch and the biomass are of the same fish."
    yield from outlook.warnings
