"""The report of a portfolio."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxpomdp.advice.portfolio import POLICIES, Portfolio
from jaxpomdp.formats.tables import records
from jaxpomdp.formats.text import percent
from jaxpomdp.management import rules
from jaxpomdp.management.planning.surveyed import proven_share
from jaxpomdp.reporting.figures import series_style, single_panel, with_legend
from jaxpomdp.reporting.report import page_files, render_page
from jaxpomdp.reporting.wording import Table
from jaxpomdp.runs.folders import Files


def relative_values(portfolio: Portfolio) -> Table:
    """Each policy's value as a share of the POMDP's, averaged over stocks."""
    rows = []
    for sigma_m, shares in portfolio.values.groupby("sigma_m", sort=False)["relative_value"]:
        rows.append([f"{sigma_m:g}", *(f"{share:.1%}" for share in shares)])
    return Table(["Survey error", *POLICIES], rows)


def tally(portfolio: Portfolio) -> str:
    """How many stocks there are, and what became of them."""
    summary = portfolio.summary
    counts = ", ".join(f"{count} {status}" for status, count in summary["status"].value_counts().items())
    survey_errors = ", ".join(f"{sigma_m:g}" for sigma_m in summary["sigma_m"].unique())
    return f"Stocks: {summary['stock'].nunique()}. Survey error: {survey_errors}. Assessments: {counts}."


def rule_counts(portfolio: Portfolio) -> list[str]:
    """A sentence or two for each rule that some quotas come from."""
    summary, mandate, sentences = portfolio.summary, portfolio.mandate, []
    if mandate.precautionary and summary["set_by"].notna().any():
        counts = ", ".join(f"{name} {count}" for name, count in summary["set_by"].value_counts().items())
        promise = f"adds at most {percent(mandate.risk)} to the risk of being below {mandate.limit:g} of Bmsy"
        if portfolio.settings.is_additive or mandate.is_empirical:
            promise = f"limits only the change of quota for this {'rule' if mandate.is_empirical else 'model'}"
        sentences.append(f"Precautionary advice {promise}. Its quotas are set by: {counts}.")
    for name in rules.names():
        rule = rules.named(name)
        if name == mandate.rule:
            sentences.append(rule.description)
        elif count := summary["stock"][summary["solver"] == rule.title].nunique():
            sentences.append(f"Stocks advised by the {rule.title}, with no limits: {count}. {rule.description}")
    return sentences


def _rebuilding_plot(rows: pd.DataFrame) -> Figure:
    """The share of stocks rebuilt under each policy, at one survey error."""
    figure, axes = single_panel("Years ahead", "Stocks rebuilt")
    for index, (name, line) in enumerate(rows.groupby("policy", sort=False)):
        axes.plot(line["years_ahead"], line["share_rebuilt"], label=name, **series_style(index))
    axes.set_ylim(0, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return with_legend(figure, columns=4)


def portfolio_files(portfolio: Portfolio) -> Files:
    """The tables and the page."""
    page = render_page(
        "portfolio.html",
        portfolio=portfolio,
        tally=tally(portfolio),
        rules=rule_counts(portfolio),
        has_precaution=portfolio.mandate.precautionary,
        values=relative_values(portfolio),
        plots=[(sigma_m, _rebuilding_plot(rows)) for sigma_m, rows in portfolio.rebuilt.groupby("sigma_m", sort=False)],
        proven_share=proven_share,
        stocks=zip(records(portfolio.summary), [record["warnings"] for record in portfolio.records], strict=True),
    )
    return page_files(page, {"summary": portfolio.summary, "rebuilt": portfolio.rebuilt, "values": portfolio.values})
