"""The plots of advice within the limit on risk. The template calls these by name."""

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxpomdp.advice.evidence import futures
from jaxpomdp.advice.result import Advice
from jaxpomdp.reporting.figures import GREY, PALETTE, series_style, single_panel, with_legend
from jaxpomdp.reporting.futures_wording import OPTION_NAMES

_DRAWN = (futures.RULE, futures.POMDP, futures.LAST_CATCH, futures.NO_FISHING)


def projections(advice: Advice, quantity: str) -> Figure:
    """Each option's median of "b_ratio" or "catch", and the band of the rule's runs."""
    figure, axes = single_panel("Year", "B/Bmsy" if quantity == "b_ratio" else "Catch")
    by_option = advice.tables["projections"].groupby("option")
    for index, option in enumerate(_DRAWN):
        rows = by_option.get_group(option)
        axes.plot(rows["year"], rows[f"{quantity}_median"], label=OPTION_NAMES[option], **series_style(index))
    rule = by_option.get_group(futures.RULE)
    band = rule[f"{quantity}_q05"], rule[f"{quantity}_q95"]
    axes.fill_between(rule["year"], *band, color=PALETTE[0], alpha=0.15, linewidth=0)
    assert advice.msy is not None
    level, label = (advice.options["limit"], "Limit") if quantity == "b_ratio" else (advice.msy, "MSY")
    axes.axhline(level, color=GREY, linewidth=1, label=label)
    axes.set_ylim(bottom=0)
    return with_legend(figure)


def frontier(advice: Advice) -> Figure:
    """Bounds on the best value at each limit on risk, and where the rule stands."""
    figure, axes = single_panel("Risk", "Discounted catch")
    met = advice.tables["frontier"].query("feasible")
    axes.plot(met["limit"], met["upper"], marker="v", label="Upper bound", color=GREY, linestyle=":")
    axes.plot(met["limit"], met["lower"], marker="o", label="POMDP", **series_style(1))
    assert advice.lower is not None and advice.risk is not None
    axes.plot(advice.risk, advice.lower, "D", color=PALETTE[0], label=OPTION_NAMES[futures.RULE], clip_on=False)
    axes.axvline(advice.options["risk"], color=GREY, linewidth=1)
    axes.set_xlim(left=0)
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return with_legend(figure)
