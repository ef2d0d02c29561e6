"""`jaxpomdp evaluate`."""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated

import typer

import jaxpomdp as jp
from jaxpomdp.cli import options, terminal
from jaxpomdp.cli.run import Run, recorded
from jaxpomdp.formats.files import safe_name
from jaxpomdp.reporting import contents


@recorded(options.DECIDING, options.FITTING, options.READING)
def evaluate(
    run: Run,
    file: options.Table,
    stock: options.Stock = None,
    years: options.Years = 50,
    replicates: options.Replicates = 500,
    interval: Annotated[
        int | None, typer.Option(help="The years that a quota holds; by default each procedure's own, 1 or 2.")
    ] = None,
    lag: Annotated[int, typer.Option(help=options.LAG_HELP)] = 1,
    observe: options.Observe = None,
    life_history: options.LifeHistory = None,
    with_advice: Annotated[
        bool | None,
        typer.Option(
            "--with-advice/--without-advice",
            help="Also test what advise would say, with a fit for each case, replicate and decision. That is slow, so "
            "by default it is done only if a rule or a limit is chosen.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The report's folder; by default evaluation/STOCK.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Test the standard procedures on simulated futures of one stock. The same command resumes a stopped run."""
    jp.configure()
    from jaxpomdp.advice.advise import ReadStock
    from jaxpomdp.advice.evaluation import Design, evaluate_stock
    from jaxpomdp.assessment.settings import FitSettings
    from jaxpomdp.formats.tables import records
    from jaxpomdp.management.mandate import Mandate
    from jaxpomdp.reporting.closed_loop_wording import risk_by_case
    from jaxpomdp.reporting.evaluation import evaluation_files, evaluation_tables, findings

    settings = FitSettings(**run.options(options.FITTING))
    mandate = Mandate.of(**run.options(options.DECIDING.keys() - {"interval"}))  # That is every procedure's.
    with_advice = mandate != Mandate() if with_advice is None else with_advice
    design = Design(years, replicates, interval, lag, observe, with_advice, options.parse_life_history(life_history))
    read = ReadStock.read(run.table(file), stock, settings, mandate)
    folder = run.folder(out or Path("evaluation", safe_name(read.name)), contents.CLOSED_LOOP)
    if with_advice and sys.stderr.isatty():
        print(f"The advice needs up to {design.advice_fits:,} fits, of 0.1 s or more each.", file=sys.stderr)
    with terminal.counter("Evaluating") as progress:
        result = evaluate_stock(read, mandate, design, folder.journal(), progress)
        tables = evaluation_tables(result)
        report = folder.write(evaluation_files(result, tables))

    if json:
        terminal.show_json(
            {
                "stock": result.stock.name,
                "first_year": result.truth.first_year,
                "summary": records(tables["summary"]),
                "terms": records(tables["terms"]),
                "warnings": result.warnings,
                "notes": result.stock.notes,
                "options": dataclasses.asdict(design)
                | run.options(["growth", "sigma_m", "seed", "rule", "precautionary", "risk", "limit"])
                | {"index": result.truth.index_name},
                "blocks": len(result.blocks.results),
                "reused": result.blocks.reused,
                "set_aside": result.blocks.set_aside,
                "report": str(report),
            }
        )
        return
    terminal.say(result.stock.name, "bold")
    terminal.say(f"Risk, the share of {years} years below Blim, ± its Monte Carlo error (? is too close to call):")
    terminal.show_table(*risk_by_case(tables["summary"], mandate.risk))
    for line in (*findings(tables["summary"], mandate.risk), *result.stock.notes):
        terminal.say(line)
    terminal.say(f"The truth is the stock's own fitted model, and the procedures saw {result.truth.index_name}.")
    for warning in result.warnings:
        terminal.say(f"Warning: {warning}", "yellow")
    terminal.say_what_was_reused(result.blocks.reused, result.blocks.set_aside)
    terminal.say(f"Report: {report}")
