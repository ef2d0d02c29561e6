"""Advice within the limit on risk, in words and short tables, for the terminal and the report."""

import math

import pandas as pd

from jaxpomdp.advice.evidence import futures
from jaxpomdp.advice.result import Advice
from jaxpomdp.assessment.models.record import SURVEY
from jaxpomdp.formats.text import amount, exact, percent
from jaxpomdp.management.closed_loop.cases import Case, standard_cases
from jaxpomdp.management.mandate import PROJECTION_YEARS
from jaxpomdp.management.planning.surveyed import proven_share
from jaxpomdp.reporting.sheet_wording import probability
from jaxpomdp.reporting.wording import Table

_ICES_RISK = 0.05
_YEARS_AHEAD = 5
OPTION_NAMES = {
    futures.NO_FISHING: "No fishing",
    futures.LAST_CATCH: "Last catch, every year",
    futures.RULE: "The rule (advised)",
    futures.POMDP: "POMDP",
    futures.UNCONSTRAINED: "POMDP, no limits",
}


def risk(advice: Advice) -> str:
    """In the long run, beside what is accepted here and at ICES. What is added is found from the printed figures."""
    assert advice.risk is not None and advice.unfished_risk is not None
    worst = advice.tables["catch_options"].set_index("option")["prob3"]
    verdict = "is met" if worst[futures.RULE] <= _ICES_RISK else "is not met"
    verdict += ", even with no fishing" * bool(worst[futures.NO_FISHING] > _ICES_RISK)
    added = round(100 * advice.risk, 1) - round(100 * advice.unfished_risk, 1)
    rule = "the precautionary rule then takes over" if advice.rule == "procedure" else "the rule is followed"
    rule += ", within the limits on risk and change," * (advice.rule == "ices")  # ICES's own has none.
    return (
        f"If {rule} for {PROJECTION_YEARS} years, the stock is below Blim in {probability(advice.risk)} of them, "
        f"against {probability(advice.unfished_risk)} with no fishing. So fishing adds {added:.1f} points, where "
        f"{100 * advice.options['risk']:.3g} are allowed. ICES's own test, {_ICES_RISK:.0%} in every year, {verdict}."
    )


def quotas_ahead(advice: Advice) -> str:
    """Where the rule is heading."""
    catches = advice.tables["projections"].set_index(["option", "year"])["catch_median"]
    year = advice.year + _YEARS_AHEAD
    return f"The median catch in {year} is then {amount(catches[futures.RULE, year], 2)}."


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


def is_shown(advice: Advice, option: str) -> bool:
    """The POMDP's policy is not if it earns less than the rule, since its search has then stopped short."""
    value = advice.tables["catch_options"].set_index("option")["value"]
    return option != futures.POMDP or bool(value[option] >= value[futures.RULE])


def policies(advice: Advice) -> Table:
    """What each does to the stock and earns, if it is kept to."""
    rows = [
        [
            OPTION_NAMES[row["option"]] + " (too risky)" * (row["added_risk"] > advice.options["risk"]),
            exact(row["quota"]),
            probability(row["risk"]),
            probability(row["prob3"]),
            amount(row["value"]),
            f"{amount(row['value_q05'])} to {amount(row['value_q95'])}",
        ]
        for _, row in advice.tables["catch_options"].iterrows()
        if is_shown(advice, row["option"])
    ]
    return Table(["Policy", "First catch", "Risk (Prob1)", "Worst year (Prob3)", "Value", "In 90% of futures"], rows)


def frontier(advice: Advice) -> Table:
    """The POMDP at each limit on risk. Its bounds are for a few draws, so are shown as shares, and not as values."""

    def cells(row: pd.Series) -> list[str]:
        if not (row["feasible"] and advice.upper):
            return ["not met", ""]
        return [f"{math.floor(100 * row['lower'] / advice.upper)}%", f"{math.ceil(100 * row['upper'] / advice.upper)}%"]

    rows = [[percent(row["limit"]), *cells(row)] for _, row in advice.tables["frontier"].iterrows()]
    return Table(["Limit on added risk", "The POMDP's policy earns", "None earns above"], rows)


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
        f"A quota may rise by {rise}, and fall by {percent(options['max_decrease'])} unless the stock is low. "
        "From almost no catch it may rise faster. Future "
        f"quotas follow {series}, and each has {timing}. Discount: {options['discount']}."
    )
