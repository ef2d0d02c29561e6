"""Advice within the limit on risk, in words and short tables, for the terminal and the report."""

import math

import pandas as pd

from jaxpomdp.advice.evidence import futures
from jaxpomdp.advice.result import Advice
from jaxpomdp.assessment.models.record import SURVEY
from jaxpomdp.formats.text import amount, percent
from jaxpomdp.management.closed_loop.cases import Case, standard_cases
from jaxpomdp.management.mandate import PROJECTION_YEARS
from jaxpomdp.management.planning.surveyed import proven_share
from jaxpomdp.reporting import wording
from jaxpomdp.reporting.assessment_wording import chance
from jaxpomdp.reporting.wording import Table

OPTION_NAMES = {
    futures.NO_FISHING: "No fishing",
    futures.LAST_CATCH: "Last catch",
    futures.RULE: "The rule (advised)",
    futures.POMDP: "POMDP",
    futures.UNCONSTRAINED: "POMDP, no limits",
}


def signed(change: float) -> str:
    """A share by which something changes."""
    return "" if math.isnan(change) else "0%" if abs(change) < 0.005 else f"{change:+.0%}".replace("-", "−")


def risk(advice: Advice) -> str:
    """Now, and in future beside what is accepted."""
    return (
        f"The probability that the stock is below the limit, {advice.options['limit']:g} of Bmsy, is "
        f"{chance(advice.below_limit or 0)}. "
        f"The risk, or share of the next {PROJECTION_YEARS} years below that limit (Prob1), is {advice.risk:.1%} under "
        f"this advice and {advice.unfished_risk:.1%} with no fishing. The limit on what fishing may add is "
        f"{percent(advice.options['risk'])}. In the worst year, the probability is {advice.worst_risk:.1%} (Prob3)."
    )


def cost(advice: Advice) -> str:
    """Of the limits, and of the rule's caution within them."""
    assert advice.lower is not None and advice.upper is not None and advice.capacity is not None
    share = proven_share(advice.lower, advice.upper, advice.capacity)
    if share is None:
        return "In the fitted model no policy can earn anything from this stock."
    assert advice.cost_of_limits is not None
    least, most = math.floor(100 * advice.cost_of_limits[0]), math.ceil(100 * advice.cost_of_limits[1])
    span = f"{least}% to {most}%" if least else f"at most {most}%"
    caution = "is more cautious than they require, in case the model is wrong: it " * (advice.rule == "precautionary")
    return (
        f"The limits on risk and on change cost {span} of the best possible discounted catch. The rule {caution}is "
        f"proven to earn {math.floor(100 * share)}% or more of the best within them."
    )


def value(advice: Advice) -> str:
    """The bounds, and the range that they say nothing of."""
    assert advice.lower is not None and advice.upper is not None and advice.value_range is not None
    lower, upper = wording.bounds(advice.lower, advice.upper)
    low, high = advice.value_range
    return (
        f"On average over {advice.options['bound_draws']} draws of the fit, the rule's discounted catch is at least "
        f"{lower} when it is rounded to the POMDP's grid, and no policy's within the limits is above {upper}. What "
        f"this stock will give is less sure: over the whole posterior, 90% of runs earn from {amount(low)} to "
        f"{amount(high)}."
    )


def catch_options(advice: Advice) -> Table:
    """What each option does to the stock, next year and if it is kept to."""
    rows = [
        [
            OPTION_NAMES[row["option"]],
            amount(row["quota"]),
            signed(row["change"]),
            amount(row["next_biomass"]),
            f"{row['next_b_ratio']:.2f}",
            f"{row['next_risk']:.1%}",
            f"{row['risk']:.1%}",
            f"{row['added_risk']:.1%}",
            f"{row['prob3']:.1%}",
            amount(row["value"]),
        ]
        for _, row in advice.tables["catch_options"].iterrows()
    ]
    next_year = [f"{title} {advice.year + 1}" for title in ("Stock", "B/Bmsy", "Below limit")]
    return Table(["Option", f"Quota {advice.year}", "Change", *next_year, "Risk", "Added", "Worst year", "Value"], rows)


def working(advice: Advice) -> Table:
    """The rule's arithmetic, with digits enough to redo it."""
    rows = advice.tables["working"].itertuples(index=False)
    return Table(["", "Term", "Working", "Value"], [[*row[:3], amount(row[3], 4)] for row in rows])


def frontier(advice: Advice) -> Table:
    """The POMDP at each limit on risk."""

    def cells(row: pd.Series) -> list[str]:
        if not row["feasible"]:
            return ["not met", "", ""]
        return [amount(row["quota"]), *wording.bounds(row["lower"], row["upper"])]

    rows = [[percent(row["limit"]), *cells(row)] for _, row in advice.tables["frontier"].iterrows()]
    return Table(["Limit on added risk", f"Quota {advice.year}", "Earns at least", "None earns above"], rows)


def cases() -> list[Case]:
    """Those of the closed loop."""
    return standard_cases(PROJECTION_YEARS)


def limits(advice: Advice) -> str:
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
