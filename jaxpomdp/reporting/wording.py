"""Advice in words and short tables, shared by the terminal and the report.

The templates call these by name. All but `posterior`, `models` and `comparison` need advice that has a quota.
"""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from jaxpomdp.advice.result import Advice
from jaxpomdp.assessment.history import QUANTILES
from jaxpomdp.formats.text import amount, exact
from jaxpomdp.management.mandate import PROJECTION_YEARS
from jaxpomdp.management.planning.surveyed import proven_share
from jaxpomdp.numerics.rounding import round_down, round_up

_INPUT_NAMES = {
    "productivity": "Productivity (MSY)",
    "K": "Carrying capacity K",
    "sigma_g": "Process noise",
    "sigma_m": "Survey error",
    "discount": "Discount",
}


class Table(NamedTuple):
    """Text cells; the first column names the row."""

    header: list[str]
    rows: list[list[str]]


def bounds(lower: float, upper: float) -> tuple[str, str]:
    """Two bounds as amounts, rounded away from each other."""
    return amount(round_down(lower, 4), 4), amount(round_up(upper, 4), 4)


def proof(advice: Advice) -> str:
    """How close to optimal the policy is proven to be."""
    assert advice.lower is not None and advice.upper is not None and advice.capacity is not None
    share = proven_share(advice.lower, advice.upper, advice.capacity)
    if share is None:
        return "In the fitted model no policy can earn anything from this stock."
    percent = int(share * 1e4) / 100  # Rounded down, to stay true.
    lower, upper = bounds(advice.lower, advice.upper)
    return (
        f"In the fitted model the POMDP's policy is proven to earn at least {percent:.2f}% of the best possible "
        f"discounted catch, which lies between {lower} and {upper}."
    )


def estimate(advice: Advice) -> str:
    """The stock, with its interval."""
    assert advice.estimate is not None and advice.interval is not None
    low, high = advice.interval
    return f"{amount(advice.estimate)} (90% interval {amount(low)} to {amount(high)})"


def in_brief(table: pd.DataFrame) -> Table:
    """Any table, such as a rule's own."""
    rows = [[exact(cell) if isinstance(cell, float) else str(cell) for cell in row] for row in table.itertuples(False)]
    return Table([str(name).capitalize() for name in table], rows)


def policies(advice: Advice) -> Table:
    """The POMDP beside the standard harvest control rules."""
    table = advice.tables["policies"]
    event = "Recovery" if "recovery_chance" in table else "Collapse"
    rows = [
        [name, exact(quota), amount(value, 4), f"{probability:.1%}"]
        for name, quota, value, probability in table.to_numpy()
    ]
    return Table(["Policy", f"Quota {advice.year}", "Value", f"{event} in {PROJECTION_YEARS} years"], rows)


def posterior(tables: Mapping[str, pd.DataFrame]) -> Table:
    """The parameters and their diagnostics."""
    rows = []
    for name, low, median, high, r_hat, ess in tables["posterior"][
        ["parameter", *QUANTILES, "r_hat", "ess"]
    ].to_numpy():
        diagnostics = [f"{r_hat:.3f}", f"{ess:,.0f}"] if pd.notna(r_hat) else ["", ""]
        rows.append([name, amount(median), f"{amount(low)} to {amount(high)}", *diagnostics])
    return Table(["Parameter", "Median", "90% interval", "R-hat", "Effective draws"], rows)


def sensitivity(advice: Advice) -> Table:
    """Elasticities of the value."""
    rows = [
        [_INPUT_NAMES[row["parameter"]], amount(row["at"]), f"{row['elasticity']:+.3f}%"]
        for _, row in advice.tables["sensitivity"].iterrows()
    ]
    return Table(["Input", "Now", "Value, if 1% higher"], rows)


def better_survey(advice: Advice) -> str:
    """What halving the survey's error is worth."""
    if advice.options["sigma_m"] == 0:
        return "The survey is taken to be exact, so a better one adds nothing."
    assert advice.better_survey is not None
    low, high = advice.better_survey
    least, most = bounds(low, max(high, 0))
    gain = f"between {least} and {most}" if low > 0 else f"at most {most}"
    return f"Halving the error of future surveys is worth {gain} in discounted catch."


def _rule_in_words(row: pd.Series) -> str:
    """A row of the table "tuned_rules", as an instruction."""
    if row["rule"] == "constant escapement":
        return f"take whatever the survey shows above {amount(row['escapement'])}"
    if row["rule"] == "constant fraction":
        return f"take {row['fraction']:.1%} of the survey"
    if row["limit"] < 0.01 * row["trigger"]:  # A hockey stick whose limit is too small to mention.
        return (
            f"take {row['fraction']:.1%} of a survey above {amount(row['trigger'])}, "
            "and a share that falls evenly to nothing below that"
        )
    return (
        f"take nothing when the survey is below {amount(row['limit'])} and {row['fraction']:.1%} of it above "
        f"{amount(max(row['trigger'], row['limit']))}, with the share rising evenly in between"
    )


def best_rule(advice: Advice) -> str:
    """The best rule that can be written down."""
    row = advice.tables["tuned_rules"].iloc[0]
    return (
        f"The best simple rule is a {row['rule']}: {_rule_in_words(row)}. "
        f"It earns {row['share']:.1%} of the POMDP's value."
    )


def tuned_rules(advice: Advice) -> Table:
    """All three tuned rules."""
    rows = [
        [f"{row['rule'].capitalize()}: {_rule_in_words(row)}", f"{row['share']:.1%}"]
        for _, row in advice.tables["tuned_rules"].iterrows()
    ]
    return Table(["Rule", "Share of the POMDP's value"], rows)


def models(advice: Advice) -> Table:
    """Each model's fit, beside the worst that its policy can meet."""
    table = advice.tables["models"][["model", "quota", "crps", "worst_regret", "worst_collapse_risk"]].to_numpy()
    rows = [
        [name, "none" if pd.isna(quota) else exact(quota), amount(crps), f"{lost:.0%}", f"{risk:.0%}"]
        for name, quota, crps, lost, risk in table
    ]
    return Table(["Model", f"Quota {advice.year}", "Forecast error", "Worst regret", "Worst collapse risk"], rows)


def comparison(advice: Advice) -> Table:
    """Each policy's regret and collapse risk under each model."""
    rows = []
    for policy, by_model in advice.tables["comparison"].groupby("policy", sort=False):
        results = zip(by_model["regret"], by_model["collapse_risk"], strict=True)
        cells = [f"{regret:.0%}\N{NO-BREAK SPACE}/\N{NO-BREAK SPACE}{risk:.0%}" for regret, risk in results]
        rows.append([str(policy), *cells])
    return Table(["Policy", *advice.tables["models"]["model"]], rows)
