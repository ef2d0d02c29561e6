"""What the terminal shows of any advice. The page begins with the same words."""

from collections.abc import Iterator

from jaxpomdp.advice.result import Advice
from jaxpomdp.formats.text import amount, exact
from jaxpomdp.management.mandate import PROJECTION_YEARS, Basis
from jaxpomdp.reporting import assessment_wording, futures_wording, sheet_wording, wording
from jaxpomdp.reporting.wording import Table

_NO_MODEL = "The status and the risk come from a fitted model, which has no say in this quota."


def headline(advice: Advice) -> str:
    """The quota, the years that it holds for, and its change."""
    if advice.quota is None:
        return f"No quota for {advice.year}"
    last_year = advice.year + advice.options.get("interval", 1) - 1
    years = advice.year if last_year == advice.year else f"each year from {advice.year} to {last_year}"
    change = "after a closure"
    if advice.last_quota > 0:
        change = f"{sheet_wording.signed(advice.quota / advice.last_quota - 1)} from {sheet_wording.last_quota(advice)}"
    return f"Quota for {years}: {exact(advice.quota)} ({change})"


def lead(advice: Advice) -> dict[str, str]:
    """The reason, the stock's status and the risk, each by its heading."""
    tables, parts = advice.tables, {"Why": [advice.reason]}
    if "changes" in tables:
        parts["Change"] = [sheet_wording.main_change(advice)]
    if advice.msy is not None:
        parts["Stock"] = [
            "" if advice._rule.needs_fit else _NO_MODEL,
            f"At the start of {advice.year} the stock is estimated at {wording.estimate(advice)}, or "
            f"{advice.b_ratio:.2f} of Bmsy.",
            sheet_wording.interim(advice) if "assumptions" in tables else "",
            f"The maximum sustainable yield (MSY) is about {amount(advice.msy)} a year.",
        ]
    if "catch_scenarios" in tables:
        parts["Risk"] = [sheet_wording.next_years_risk(advice)]
    if "catch_options" in tables:
        parts["Long run"] = [futures_wording.risk(advice), futures_wording.quotas_ahead(advice)]
    if advice.risk is None and advice.lower is not None:
        parts["Proof"] = [wording.proof(advice)]
    return {heading: " ".join(filter(None, sentences)) for heading, sentences in parts.items()}


def short_evidence(advice: Advice) -> Iterator[str | Table]:
    """The sheet's main tables, that of the advice's basis, and any comparison of models."""
    if "working" in advice.tables and advice.rule != "precautionary":  # Whose working is long.
        yield sheet_wording.working(advice)
    if "changes" in advice.tables:
        yield sheet_wording.changes(advice)
    if "catch_scenarios" in advice.tables:
        yield sheet_wording.scenarios(advice)
    if advice.msy is not None:
        match advice._basis:
            case Basis.FUTURES:
                yield f"Policies that are followed for {PROJECTION_YEARS} years:"
                yield from (futures_wording.policies(advice), futures_wording.cost(advice))
            case Basis.SURVEYED:
                yield from (wording.policies(advice), wording.best_rule(advice), wording.better_survey(advice))
            case Basis.ASSESSED:
                yield sheet_wording.reference_points(advice)
    if "models" in advice.tables:
        yield wording.models(advice)
        yield "Regret / collapse risk of each row's policy, if the column's model is true:"
        yield wording.comparison(advice)
    if "curves" in advice.tables:
        yield assessment_wording.curves(advice.tables)
