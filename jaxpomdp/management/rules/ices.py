"""The ICES hockey stick, for a stock that is assessed with a surplus-production model.

The harvest rate comes from the fit's medians. Doubt enters only afterwards, in the catch that this rate would give.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpomdp.ecology.rules import ICES_CLOSURE, ICES_PERCENTILE, ICES_TRIGGER, share_of_rate
from jaxpomdp.formats.text import amount, exact
from jaxpomdp.management.brief import Brief, Recommendation, Rule, Term
from jaxpomdp.management.formula import UNLIMITED, Figures

_SHOWN_PERCENTILES = (5, 15, 25, ICES_PERCENTILE, 50)


def _share(b_ratio: Any) -> Any:
    """Of u_msy."""
    return share_of_rate(b_ratio, ICES_TRIGGER) * (b_ratio >= ICES_CLOSURE)


def _later(full_catch: Any, median: Any, mean: Any, figures: Figures, interval: int, caution: Any) -> Any:
    """All draws of the stock are taken to change as their geometric mean does."""
    change = figures.status.b_ratio / mean
    return caution * full_catch * change * _share(jnp.asarray(median * change))


def _in_words(year: int, b_ratio: float, catch: float) -> str:
    if b_ratio < ICES_CLOSURE:
        return f"The ICES hockey stick allows no catch, since the stock in {year} is below {ICES_CLOSURE} of Bmsy."
    rate = "the harvest rate of the MSY"
    if b_ratio < ICES_TRIGGER:
        rate = f"{b_ratio / ICES_TRIGGER:.0%} of {rate}, since the stock is below {ICES_TRIGGER} of Bmsy"
    return (
        f"The ICES hockey stick fishes at {rate}. To allow for doubt about the stock's size, it takes the "
        f"{ICES_PERCENTILE}th percentile of the catch at that rate, which is {exact(catch)}."
    )


def _recommend(brief: Brief) -> Recommendation:
    start, year, is_limited = brief.start, brief.year, brief.mandate.precautionary
    b_ratio, u_msy = float(np.median(start.b_ratio)), float(np.median(start.u_msy))
    rate, stock = u_msy * float(_share(np.asarray(b_ratio))), float(np.percentile(start.biomass, ICES_PERCENTILE))
    is_closed = b_ratio < ICES_CLOSURE

    def explained(caution: float) -> tuple[str, list[Term]]:
        cut = f"0, since B is below {ICES_CLOSURE}" if is_closed else f"U × min(B / {ICES_TRIGGER}, 1)"
        percentile = f"{ICES_PERCENTILE}th percentile of the fit, whose median is {amount(np.median(start.biomass))}"
        terms = [
            Term("B", f"B/Bmsy in {year}", "median of the fit", b_ratio),
            Term("U", "Harvest rate at the MSY", "median of the fit", u_msy),
            Term("F", "Harvest rate", cut, rate),
            Term("S", f"Stock in {year}", percentile, stock),
            Term("C", "The ICES rule's catch", "F × S", rate * stock),
        ]
        if is_limited and not is_closed:
            terms.append(Term("f", "For risk", "1, or less if the limit on risk needs it", caution))
            terms.append(Term("W", "Before the limits on change", "C × f", rate * stock * caution))
        return _in_words(year, b_ratio, rate * stock), terms

    later = jax.tree_util.Partial(_later, u_msy * stock, b_ratio, brief.status.b_ratio) if is_limited else None
    catches = rate * np.percentile(start.biomass, _SHOWN_PERCENTILES)
    return Recommendation(
        rate * stock,
        later,
        explained=explained,
        allowed=UNLIMITED if is_closed else None,  # No limit on cuts may keep such a fishery open.
        tables={"catch_forecast": pd.DataFrame({"percentile": _SHOWN_PERCENTILES, "catch": catches})},
        options={"percentile": ICES_PERCENTILE},
    )


RULE = Rule(
    title="ICES hockey stick",
    description="The quota comes from the ICES hockey stick.",
    recommend=_recommend,
    tables={
        "working": "Each line follows from those above it.",
        "catch_forecast": "The catch at the rule's harvest rate, by percentile. ICES advises the 35th.",
    },
)
