"""What the terminal shows of any advice. The page begins with the same words."""

from collections.abc import Iterator

from jaxpomdp.advice.result import Advice
from jaxpomdp.formats.text import amount
from jaxpomdp.management.mandate import Basis
from jaxpomdp.reporting import assessment_wording, futures_wording, wording
from jaxpomdp.reporting.wording import Table


def headline(advice: Advice) -> str:
    """The quota, the years that it holds for, and its change."""
    if advice.quota is None:
        return f"No quota for {advice.year}"
    last_year = advice.year + advice.options.get("interval", 1) - 1
    years = advice.year if last_year == advice.year else f"each year from {advice.year} to {last_year}"
    change = "after a closure"
    if advice.last_quota > 0:
        change = f"{futures_wording.signed(advice.quota / advice.last_quota - 1)} from {amount(advice.last_quota)}"
    return f"Quota for {years}: {amount(advice.quota)} ({change})"


def lead(advice: Advice) -> Iterator[str]:
    """Why, the stock's status, and how far the advice can be trusted."""
    yield advice.reason
    if advice.msy is None:
        return
    yield (
        f"The stock in {advice.year} is estimated at {wording.estimate(advice)}, or {advice.b_ratio:.2f} of Bmsy. "
        f"Its maximum sustainable yield (MSY) is about {amount(advice.msy)} a year."
    )
    if advice.risk is not None:
        yield from (futures_wording.risk(advice), futures_wording.cost(advice))
    elif advice.lower is not None:
        yield wording.proof(advice)


def short_evidence(advice: Advice) -> Iterator[str | Table]:
    """The main table of the advice's basis, and any comparison of models."""
    if advice.quota is not None:
        match advice._basis:
            case Basis.FUTURES:
                yield from (futures_wording.catch_options(advice), futures_wording.value(advice))
            case Basis.SURVEYED:
                yield from (wording.policies(advice), wording.best_rule(advice), wording.better_survey(advice))
            case Basis.ASSESSED:
                yield assessment_wording.reference_points(advice.tables)
    if "models" in advice.tables:
        yield wording.models(advice)
        yield "Regret / collapse risk of each row's policy, if the column's model is true:"
        yield wording.comparison(advice)
    if "curves" in advice.tables:
        yield assessment_wording.curves(advice.tables)
