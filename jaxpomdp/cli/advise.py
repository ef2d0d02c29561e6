"""`jaxpomdp advise`."""

import importlib
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxpomdp as jp
from jaxpomdp.cli import options, output, reading, terminal
from jaxpomdp.formats.files import safe_name
from jaxpomdp.reporting import contents

if TYPE_CHECKING:
    from jaxpomdp.advice.result import Advice, PrecautionaryAdvice


_STAGES = 4  # Fitting, solving, weighing the evidence and writing the report. Comparing models adds one.


def _show_decision(advice: "PrecautionaryAdvice", quota: str) -> None:
    from jaxpomdp.reporting import precautionary_wording as words

    style = "bold red" if advice.status == "rebuilding" else "bold green"
    terminal.say(f"Quota for {words.years(advice)}: {quota} ({words.change(advice)}), {advice.status}", style)
    if advice.reason not in advice.warnings:
        terminal.say(advice.reason)
    for sentence in (words.status, words.risk, words.cost):
        terminal.say(sentence(advice))
    terminal.show_table(*words.catch_options(advice))
    terminal.say(words.value(advice))


def _show(advice: "Advice") -> None:
    """Print the advice for a person to read."""
    # These load JAX, which `--help` must not wait for.
    from jaxpomdp.advice.cautions import amount
    from jaxpomdp.advice.result import HOCKEY_STICK, PrecautionaryAdvice, quota_figures
    from jaxpomdp.reporting import assessment_wording, wording

    terminal.say(advice.stock, "bold")
    if advice.quota is None:
        terminal.say(f"No quota for {advice.year}", "bold red")
    elif isinstance(advice, PrecautionaryAdvice):
        _show_decision(advice, amount(advice.quota))
    elif advice.status == HOCKEY_STICK:
        terminal.say(f"Quota for {advice.year}: {amount(advice.quota)}, by the {HOCKEY_STICK}", "bold green")
        terminal.say(f"Stock in {advice.year}: {wording.estimate(advice)}")
        terminal.show_table(*assessment_wording.reference_points(advice.tables))
    else:
        figures = quota_figures(advice)
        terminal.say(f"Quota for {advice.year}: {amount(figures.quota)}", "bold green")
        terminal.say(f"Stock in {advice.year}: {wording.estimate(advice)}; MSY {amount(figures.msy)}")
        terminal.say(wording.proof(advice))
        terminal.show_table(*wording.policies(advice))
        terminal.say(wording.best_rule(advice))
        terminal.say(wording.better_survey(advice))
    if "models" in advice.tables:
        terminal.show_table(*wording.models(advice))
        terminal.say("Regret / collapse risk of each row's policy, if the column's model is true:")
        terminal.show_table(*wording.comparison(advice))
    if "curves" in advice.tables:
        terminal.show_table(*assessment_wording.curves(advice.tables))
    for note in advice.notes:
        terminal.say(note)
    for warning in advice.warnings:
        terminal.say(f"Warning: {warning}", "yellow")


@reading.reads_stocks
def advise(
    file: Annotated[Path | None, typer.Argument(help=f"{reading.STOCKS_HELP} By default, a simulated stock.")] = None,
    stock: options.Stock = None,
    growth: options.Growth = "beverton-holt",
    sigma_m: options.SigmaM = 0.1,
    discount: options.Discount = 0.95,
    prior: options.Priors = None,
    timing: options.Timing = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The report's folder; by default advice/STOCK.")
    ] = None,
    compare: Annotated[bool, typer.Option("--compare", help="Evaluate each model's policy under the others.")] = False,
    seed: options.Seed = 0,
    json: options.Json = False,
    precautionary: options.Precautionary = None,
    risk: options.Risk = None,
    limit: options.Limit = None,
    max_decrease: options.MaxDecrease = None,
    max_increase: options.MaxIncrease = None,
    last_quota: options.LastQuota = None,
    interval: options.Interval = None,
) -> None:
    """Fit a growth model to one stock, and give its next quota with the evidence."""
    jp.configure()
    from jaxpomdp.advice.advise import advise_on, read_one_stock
    from jaxpomdp.assessment.settings import FitSettings
    from jaxpomdp.management.mandate import Precaution
    from jaxpomdp.management.planning.surveyed import check_discount

    settings = FitSettings(
        growth, sigma_m, priors=options.parse_priors(prior), seed=seed, timing=options.parse_timing(timing)
    )
    check_discount(discount)
    limits = {"risk": risk, "limit": limit, "max_decrease": max_decrease, "max_increase": max_increase}
    precaution = Precaution.of(precautionary, **limits, last_quota=last_quota, interval=interval)
    read = read_one_stock(file, stock, settings)
    folder = output.folder(out or Path("advice", safe_name(read.name)), file)
    folder.check(contents.of_advice(precaution.applies_to(read.series), bool(read.series.indices), compare))

    # The report's imports are made while the sampler runs.
    threading.Thread(target=importlib.import_module, args=["jaxpomdp.reporting.report"]).start()
    with terminal.stages(_STAGES + compare) as begin_stage:
        advice = advise_on(
            read, settings, discount, precaution, evidence=True, compare=compare, begin_stage=begin_stage
        )
        begin_stage("Writing the report")
        from jaxpomdp.reporting.report import advice_files

        report = folder.write(advice_files(advice))
    if json:
        terminal.show_json(advice.to_dict() | {"report": str(report)})
        return
    _show(advice)
    terminal.say(f"Report: {report}")
