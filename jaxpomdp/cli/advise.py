"""`jaxpomdp advise`."""

import importlib
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxpomdp as jp
from jaxpomdp.cli import options, terminal
from jaxpomdp.cli.run import Run, recorded, take_last_years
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
    for part in (*lead(advice).values(), *short_evidence(advice), *advice.notes):
        if isinstance(part, str):
            terminal.say(part)
        else:
            terminal.show_table(*part)
    for warning in advice.warnings:
        if warning != advice.reason:
            terminal.say(f"Warning: {warning}", "yellow")


@recorded(options.DECIDING, options.FORECAST, options.FITTING, options.READING)
def advise(
    run: Run,
    file: Annotated[Path | None, typer.Argument(help=f"{options.STOCKS_HELP} By default, a simulated stock.")] = None,
    stock: options.Stock = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The report's folder; by default advice/STOCK, or with --previous advice/STOCK-YEAR."
        ),
    ] = None,
    previous: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Last year's folder. Its settings and quota are taken over, and the change is explained.",
            is_eager=True,
            callback=take_last_years,
        ),
    ] = None,
    compare: Annotated[bool, typer.Option(help="Also decide under other growth models.")] = False,
    json: options.Json = False,
) -> None:
    """Fit a growth model to one stock, and give its next quota with the evidence."""
    jp.configure()
    from jaxpomdp.advice.advise import ReadStock, advise_on
    from jaxpomdp.advice.previous import Previous
    from jaxpomdp.assessment.settings import FitSettings
    from jaxpomdp.management.decision import find_rule
    from jaxpomdp.management.mandate import Mandate

    listed = run.given["catches"]
    forecast = run.options(options.FORECAST, catches=listed and options.parse_number_list("--catches", listed))
    settings = FitSettings(**run.options(options.FITTING))
    mandate = Mandate.of(**run.options(options.DECIDING), **forecast)
    earlier = Previous.read(previous) if previous else None
    read = ReadStock.read(file and run.table(file), stock, settings, mandate)
    mandate = earlier.continued(mandate, read.series) if earlier else mandate
    basis, rule = mandate.basis_for(read.series, settings), find_rule(mandate.rule_for(read.series, settings))
    name = f"{read.name}-{mandate.for_year}" if earlier else read.name
    names = contents.of_advice(basis, rule.tables, compare, previous=bool(earlier), catches=bool(listed))
    folder = run.folder(out or Path("advice", safe_name(name)), names)

    # The report's imports are made while the sampler runs.
    threading.Thread(target=importlib.import_module, args=["jaxpomdp.reporting.report"]).start()
    with terminal.stages(_STAGES) as begin_stage:
        advice = advise_on(read.fitted(mandate, begin_stage), mandate, True, compare, begin_stage, earlier)
        begin_stage("Writing the report")
        from jaxpomdp.reporting.report import advice_files

        report = folder.write(advice_files(advice))
    if json:
        terminal.show_json(advice.to_dict() | {"report": str(report)})
        return
    _show(advice)
    terminal.say(f"Report: {report}")
