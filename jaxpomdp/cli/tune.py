"""`jaxpomdp tune`."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

import jaxpomdp as jp
from jaxpomdp.cli import options, terminal
from jaxpomdp.cli.run import Run, recorded
from jaxpomdp.formats.files import safe_name
from jaxpomdp.reporting import contents

_LIMITS = {name: option for name, option in options.LIMITS.items() if name != "last_quota"}


@recorded(_LIMITS, options.FITTING, options.READING)
def tune(
    run: Run,
    file: options.Table,
    stock: options.Stock = None,
    procedure: Annotated[
        str, typer.Option(metavar="NAME", help="What to tune: precautionary, harvest-rate or recurrent.")
    ] = "precautionary",
    kobe_green: Annotated[
        float | None, typer.Option(metavar="X", help="Aim for this share of years in Kobe green, and not at --risk.")
    ] = None,
    life_history: options.LifeHistory = None,
    years: options.Years = 50,
    replicates: options.Replicates = 300,
    lag: Annotated[
        int | None, typer.Option(help=f"{options.LAG_HELP} By default, as many as in the table, up to two.")
    ] = None,
    observe: options.Observe = None,
    steps: Annotated[int, typer.Option(help="The steps of each search.")] = 400,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder; by default tuning/STOCK-PROCEDURE-YEAR.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Optimise a procedure for one stock, for advise --rule to apply. The same command resumes a stopped run."""
    jp.configure()
    from jaxpomdp.advice.advise import ReadStock
    from jaxpomdp.advice.evaluation import Design
    from jaxpomdp.advice.tuning import Goal, tune_stock
    from jaxpomdp.assessment.settings import FitSettings
    from jaxpomdp.formats.tables import records
    from jaxpomdp.management.mandate import Mandate
    from jaxpomdp.reporting.tuning import findings, is_met, trade_off_table, tuning_files, tuning_tables

    settings, mandate = FitSettings(**run.options(options.FITTING)), Mandate.of(**run.options(_LIMITS))
    goal = Goal(procedure, kobe_green, steps)
    design = Design(years, replicates, None, lag, observe, life_history=options.parse_life_history(life_history))
    read = ReadStock.read(run.table(file), stock, settings, mandate)
    # Tuning again on later data must not replace the procedure that is in force.
    by_default = Path("tuning", f"{safe_name(read.name)}-{procedure}-{read.series.quota_year}")
    folder = run.folder(out or by_default, contents.TUNING)
    result = tune_stock(read, mandate, design, goal, folder.journal(), terminal.counter)
    tables = tuning_tables(result)
    with tempfile.TemporaryDirectory() as scratch:
        saved = jp.save(result.tuned, Path(scratch, contents.PROCEDURE)).read_bytes()
    report = folder.write({contents.PROCEDURE: saved, **tuning_files(result, tables)})

    evaluation, sentences = result.evaluation, findings(result, tables["trade_offs"])
    if json:
        about = {
            "stock": read.name,
            "first_year": result.tuned.first_year,
            "met": is_met(result),
            "findings": sentences,
        }
        terminal.show_json(
            about
            | {name: records(tables[name]) for name in ("trade_offs", "constants", "summary")}
            | {"warnings": evaluation.warnings, "notes": evaluation.stock.notes, "reused": result.reused}
            | {"procedure": str(report.with_name(contents.PROCEDURE)), "report": str(report)}
        )
        return
    terminal.say(read.name, "bold")
    terminal.say(sentences[0], "bold green" if is_met(result) else "bold red")
    for line in (*sentences[1:], *evaluation.stock.notes):
        terminal.say(line)
    terminal.show_table(*trade_off_table(tables["trade_offs"]))
    for warning in evaluation.warnings:
        terminal.say(f"Warning: {warning}", "yellow")
    terminal.say_what_was_reused(result.reused, evaluation.blocks.set_aside)
    terminal.say(f"Procedure: {report.with_name(contents.PROCEDURE)}")
    terminal.say(f"Report: {report}")
