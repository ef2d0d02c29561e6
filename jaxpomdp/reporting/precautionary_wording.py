"""Precautionary advice in words and short tables, shared by the terminal and the report."""

import math

import pandas as pd

from jaxpomdp.advice.cautions import amount
from jaxpomdp.advice.evidence import futures as evidence
from jaxpomdp.advice.precaution.cautions import percent
from jaxpomdp.advice.result import PrecautionaryAdvice
from jaxpomdp.assessment.models.observation import SURVEY
from jaxpomdp.management.closed_loop.cases import Case, standard_cases
from jaxpomdp.management.planning.surveyed import PROJECTION_YEARS, proven_share
from jaxpomdp.reporting import wording
from jaxpomdp.reporting.assessment_wording import chance
from jaxpomdp.reporting.wording import Table

OPTION_NAMES = {
    evidence.NO_FISHING: "No fishing",
    evidence.LAST_CATCH: "Last catch",
    evidence.RULE: "The rule (advised)",
    evidence.POMDP: "POMDP",
    evidence.UNCONSTRAINED: "POMDP, no limits",
}


def years(advice: PrecautionaryAdvice) -> str:
    """Those for which the quota holds."""
    interval = advice.options["interval"]
    return str(advice.year) if interval == 1 else f"each year from {advice.year} to {advice.year + interval - 1}"


def _signed(change: float) -> str:
    return "" if math.isnan(change) else "0%" if abs(change) < 0.005 else f"{change:+.0%}".replace("-", "−")


def change(advice: PrecautionaryAdvice) -> str:
    """From the last quota."""
    assert advice.quota is not None
    if advice.last_quota == 0:
        return "after a closure"
    return f"{_signed(advice.quota / advice.last_quota - 1)} from {amount(advice.last_quota)}"


def status(advice: PrecautionaryAdvice) -> str:
    """The stock as the quota's year begins."""
    return (
        f"The stock in {advice.year} is estimated at {wording.estimate(advice)}, or {advice.b_ratio:.2f} of Bmsy. "
        f"The probability that it is below the limit, {advice.options['limit']:g} of Bmsy, is "
        f"{chance(advice.below_limit)}."
    )


def risk(advice: PrecautionaryAdvice) -> str:
    """Beside what is accepted."""
    return (
        f"The risk, or discounted share of future years below that limit, is {advice.risk:.1%} under this advice and "
        f"{advice.unfished_risk:.1%} with no fishing. At most {percent(advice.options['risk'])} is accepted."
    )


def cost(advice: PrecautionaryAdvice) -> str:
    """Of the limits, and of the rule's caution within them."""
    assert advice.lower is not None and advice.upper is not None and advice.capacity is not None
    share = proven_share(advice.lower, advice.upper, advice.capacity)
    if share is None:
        return "In the fitted model no policy can earn anything from this stock."
    if advice.status == "rebuilding":
        return (
            "The rule reopens the fishery as surveys show the stock recovering. It is proven to earn "
            f"{math.floor(100 * share)}% or more of the best possible discounted catch at as little risk."
        )
    assert advice.cost_of_limits is not None
    least, most = math.floor(100 * advice.cost_of_limits[0]), math.ceil(100 * advice.cost_of_limits[1])
    span = f"{least}% to {most}%" if least else f"at most {most}%"
    return (
        f"The limits on risk and on change cost {span} of the best possible discounted catch. The rule is more "
        f"cautious than they require, in case the model is wrong: it is proven to earn {math.floor(100 * share)}% or "
        "more of the best within them."
    )


def value(advice: PrecautionaryAdvice) -> str:
    """The bounds, and the range that they say nothing of."""
    assert advice.lower is not None and advice.upper is not None
    lower, upper = wording.bounds(advice.lower, advice.upper)
    low, high = advice.value_range
    rivals = "at as little risk" if advice.status == "rebuilding" else "within the limits"
    return (
        f"On average over {advice.options['bound_draws']} draws of the fit, the rule's discounted catch is at least "
        f"{lower}, and no policy's {rivals} is above {upper}. What this stock "
        f"will give is less sure: over the whole posterior, 90% of runs earn from {amount(low)} to {amount(high)}."
    )


def catch_options(advice: PrecautionaryAdvice) -> Table:
    """What each option does to the stock, next year and if it is kept to."""
    rows = [
        [
            OPTION_NAMES[row["option"]],
            amount(row["quota"]),
            _signed(row["change"]),
            amount(row["next_biomass"]),
            f"{row['next_b_ratio']:.2f}",
            f"{row['next_risk']:.1%}",
            f"{row['risk']:.1%}",
            f"{row['prob3']:.1%}",
            amount(row["value"]),
        ]
        for _, row in advice.tables["catch_options"].iterrows()
    ]
    next_year = [f"{title} {advice.year + 1}" for title in ("Stock", "B/Bmsy", "Below limit")]
    return Table(["Option", f"Quota {advice.year}", "Change", *next_year, "Risk", "Worst year", "Value"], rows)


def frontier(advice: PrecautionaryAdvice) -> Table:
    """The POMDP at each limit on risk."""

    def cells(row: pd.Series) -> list[str]:
        if not row["feasible"]:
            return ["not met", "", ""]
        return [amount(row["quota"]), *wording.bounds(row["lower"], row["upper"])]

    rows = [[percent(row["limit"]), *cells(row)] for _, row in advice.tables["frontier"].iterrows()]
    return Table(["Limit on risk", f"Quota {advice.year}", "Earns at least", "None earns above"], rows)


def cases() -> list[Case]:
    """Those of the closed loop."""
    return standard_cases(PROJECTION_YEARS)


def limits(advice: PrecautionaryAdvice) -> str:
    """What was asked for, and what is assumed of the surveys."""
    options = advice.options
    rise = "any amount" if options["max_increase"] is None else percent(options["max_increase"])
    series = "the survey of biomass" if options["survey"] == SURVEY else f"the column {options['survey']}"
    lag = options["survey_lag"]
    timing = {0: "that year's own value", 1: "the value of the year before"}.get(
        lag, f"the value of {lag} years before"
    )
    return (
        f"A quota may rise by {rise}, and fall by {percent(options['max_decrease'])} unless the stock is low. Future "
        f"quotas follow {series}, and each has {timing}. Discount: {options['discount']}."
    )
