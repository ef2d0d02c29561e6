"""The default rule: `formula.Formula` on the stock's own fit, with its arithmetic written out."""

import functools
from typing import Any

import jax
import numpy as np

from jaxpomdp.formats.text import amount, exact
from jaxpomdp.management import formula as terms
from jaxpomdp.management.brief import Brief, Recommendation, Rule, Term
from jaxpomdp.management.closed_loop.conditioning import followed_series
from jaxpomdp.management.formula import Figures, Formula, Working
from jaxpomdp.numerics.compiling import jit


@jit("interval", work="brief")
def _working(formula: Formula, figures: Figures, caution: float, interval: int) -> Working:
    return formula.working(figures, interval, caution)


def _figures_read(brief: Brief) -> list[Term]:
    (status, past, recent, _), series, start = brief.outlook.figures, brief.posterior.series, brief.start
    followed = followed_series(series)
    years = series.year[followed.value > 0]
    last_reference = min(years[0] + terms.REFERENCE_YEARS - 1, series.year[-1])
    reference, last_few = f"mean of {years[0]} to {last_reference}", years[-terms.RECENT_VALUES :]
    swing = f"mean size of ln(value / the value two before), each at most {terms.LARGEST_SWING:g}, without the last"

    def averaged(draws: Any) -> str:
        return f"geometric mean of the fit, whose median is {amount(np.median(draws))}"

    return [
        Term("B", f"B/Bmsy in {brief.year}", averaged(start.b_ratio), status.b_ratio),
        Term("M", "MSY", averaged(start.truth.draws.msy), status.msy),
        Term("U", "Harvest rate at the MSY", averaged(start.u_msy), status.u_msy),
        Term("C", "Past catch", reference, past.mean_catch),
        Term("J", f"Past {followed.label}", reference, past.mean_index),
        Term("R", f"Recent {followed.label}", f"mean of {last_few[0]} to {last_few[-1]}", recent.mean),
        Term("I", f"Last {followed.label}", str(years[-1]), recent.last),
        Term("V", "Its swing", swing, past.swing),
        brief.last_quota_term,
    ]


def _terms(constants: Formula, brief: Brief, caution: float, working: Working) -> list[Term]:
    own = jax.tree.map(lambda value: f"{float(value):.3g}", constants)
    base = f"{own.share} × ({own.msy_weight} × M + {1 - float(constants.msy_weight):.3g} × C)"
    return [
        *_figures_read(brief),
        Term("a", "Base", base, working.base),
        Term("b", "For the index", f"(R / J) ^ {own.index_power}", working.for_index),
        Term("c", "For the stock", f"B ^ {own.status_power}", working.for_status),
        Term("d", "For its turnover", f"({terms.USUAL_RATE:g} / U) ^ {own.rate_power}", working.for_rate),
        Term("e", "For the swing", f"1 / (1 + (V / {own.halving_swing}) ^ {own.swing_power})", working.for_swing),
        Term("f", "For risk", "1, or less if the limit on risk needs it", caution),
        Term("T", "Target", "a × b × c × d × e × f", working.target),
        Term("O", "Least start", f"{terms.REOPENING:g} × M × min(B, 1) ^ 2", working.reopening),
        Term("S", "Start", "max(Q, O)", working.start),
        Term("g", "Part of the way to the target", f"S × (T / S) ^ {working.step:.3g}", working.steered),
        Term("h", "If B is below 1", f"min(B, 1) ^ {own.low_power}", working.if_low),
        Term("k", "If the last value has dipped", f"min(I / R, 1) ^ {own.dip_power}", working.if_dipped),
        Term("W", "Before the limits on change", "g × h × k", working.wanted),
    ]


def _in_words(working: Working, brief: Brief) -> str:
    b_ratio, start = brief.status.b_ratio, exact(working.start)
    if working.reopening > brief.last_quota:
        start = f"its least start of {start} (a tenth of the MSY, or less for a stock below Bmsy)"
    causes = {
        f"since its own average of the fit, a geometric mean, puts the stock at {b_ratio:.2f} of Bmsy": working.if_low,
        "since the last index is below its recent mean": working.if_dipped,
    }
    cuts = [f"{1 - factor:.0%} {cause}" for cause, factor in causes.items() if factor < 0.995]
    words = (
        "The precautionary rule starts from past catches and the MSY, follows the index and the fit, and takes off a "
        f"margin for safety. That gives a target of {exact(working.target)}. It moves only part of the way there, from "
        f"{start} to {exact(working.steered)}."
    )
    return f"{words} It then takes off {', and '.join(cuts)}." if cuts else words


def _recommend(constants: Formula, brief: Brief) -> Recommendation:
    def working(caution: float) -> Working:
        figures = brief.outlook.figures
        return Working(*map(float, _working(constants, figures, np.float64(caution), brief.mandate.interval)))

    return Recommendation(
        working(1.0).wanted,
        later=constants,
        with_caution=lambda caution: working(caution).wanted,
        explained=lambda caution: (
            _in_words(own := working(caution), brief),
            _terms(constants, brief, caution, own),
        ),
    )


def rule_of(constants: Formula) -> Rule:
    """With these constants."""
    return Rule(
        title="precautionary rule",
        description="The quota comes from the precautionary rule, a formula that was optimised on simulated stocks.",
        recommend=functools.partial(_recommend, constants),
        tables={"working": "Each line follows from those above it. ^ raises to a power."},
    )


RULE = rule_of(Formula())
