"""`jaxpomdp advise`."""

import importlib
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxpomdp as jp
from jaxpomdp.cli import options, terminal
from jaxpomdp.cli.run import Run, recorded
from jaxpomdp.formats.files import safe_name
from jaxpomdp.reporting import contents

if TYPE_CHECKING:
    from jaxpomdp.advice.result import Advice

_STAGES = 4  # Fitting, deciding, weighing the evidence and writing the report.


def _show(advice: "Advice") -> None:
    """Print the advice for a person to read."""
    from jaxpomdp.reporting.summary import headline, lead, short_evidence  # It loads JAX, which `--help` must not.

    terminal.say(advice.stock, "bold")
    terminal.say(
        headline(advice), "bold red" if advice.quota is None or advice.status == "rebuilding" else "bold green"
    )
    for part in (*lead(advice), *short_evidence(advice), *advice.notes):
        if isinstance(part, str):
            terminal.say(part)
        else:
            terminal.show_table(*part)
    for warning in advice.warnings:
        if warning != advice.reason:
            terminal.say(f"Warning: {warning}", "yellow")


@recorded(options.DECIDING, options.FITTING, options.READING)
def advise(
    run: Run,
    file: Annotated[Path | None, typer.Argument(help=f"{options.STOCKS_HELP} By default, a simulated stock.")] = None,
    stock: options.Stock = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The report's folder; by default advice/STOCK.")
    ] = None,
    compare: Annotated[bool, typer.Option(help="Also decide under other growth models.")] = False,
    json: options.Json = False,
) -> None:
    """Fit a growth model to one stock, and give its next quota with the evidence."""
    jp.configure()
    from jaxpomdp.advice.advise import ReadStock, advise_on
    from jaxpomdp.assessment.settings import FitSettings
    from jaxpomdp.management.decision import find_rule
    from jaxpomdp.management.mandate import Mandate

    settings, mandate = FitSettings(**run.options(options.FITTING)), Mandate(**run.options(options.DECIDING))
    read = ReadStock.read(file and run.table(file), stock, settings, mandate)
    basis, rule = mandate.basis_for(read.series, settings), find_rule(mandate.rule_for(read.series, settings))
    folder = run.folder(out or Path("advice", safe_name(read.name)), contents.of_advice(basis, rule.tables, compare))

    # The report's imports are made while the sampler runs.
    threading.Thread(target=importlib.import_module, args=["jaxpomdp.reporting.report"]).start()
    with terminal.stages(_STAGES) as begin_stage:
        advice = advise_on(read.fitted(begin_stage), mandate, True, compare, begin_stage)
        begin_stage("Writing the report")
        from jaxpomdp.reporting.report import advice_files

        report = folder.write(advice_files(advice))
    if json:
        terminal.show_json(advice.to_dict() | {"report": str(report)})
        return
    _show(advice)
    terminal.say(f"Report: {report}")
