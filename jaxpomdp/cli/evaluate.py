"""`jaxpomdp evaluate`."""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated

import typer

import jaxpomdp as jp
from jaxpomdp.cli import options, output, reading, terminal
from jaxpomdp.formats.files import safe_name
from jaxpomdp.reporting import contents
from jaxpomdp.runs.folders import OutputFolder


@reading.reads_stocks
def evaluate(
    file: Annotated[Path, typer.Argument(help=reading.STOCKS_HELP)],
    stock: options.Stock = None,
    growth: options.Curve = "beverton-holt",
    sigma_m: options.SigmaM = 0.1,
    prior: options.Priors = None,
    timing: options.Timing = None,
    years: Annotated[int, typer.Option(help="The number of managed years.")] = 50,
    replicates: Annotated[int, typer.Option(help="The runs of each procedure in each case.")] = 500,
    interval: Annotated[
        int | None, typer.Option(help="The years that a quota holds; by default each procedure's own, 1 or 2.")
    ] = None,
    lag: Annotated[int, typer.Option(help="How many of the last years' indices are not yet published.")] = 1,
    observe: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The index that the procedures see, or biomass; by default the longest that is still running.",
        ),
    ] = None,
    with_advice: Annotated[
        bool,
        typer.Option(
            "--with-advice",
            help="Also test what advise would say. This is slow: a fit for each case, replicate and decision.",
        ),
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The report's folder; by default evaluation/STOCK.")
    ] = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Test the standard procedures on simulated futures of one stock. The same command resumes a stopped run."""
    priors, timings = options.parse_priors(prior), options.parse_timing(timing)
    jp.configure()
    from jaxpomdp.advice.evaluation import Design, evaluate_stock
    from jaxpomdp.assessment.settings import FitSettings
    from jaxpomdp.formats.tables import records
    from jaxpomdp.reporting.closed_loop_wording import risk_by_case
    from jaxpomdp.reporting.evaluation import evaluation_files, evaluation_tables, findings

    def folder_of(name: str) -> OutputFolder:
        folder = output.folder(out or Path("evaluation", safe_name(name)), file)
        folder.check(contents.CLOSED_LOOP)
        return folder

    settings = FitSettings(growth, sigma_m, priors=priors, seed=seed, timing=timings)
    design = Design(years, replicates, interval, lag, observe, with_advice)
    if with_advice and sys.stderr.isatty():
        print(f"--with-advice needs up to {design.advice_fits:,} full fits, of a second or more each.", file=sys.stderr)
    with terminal.counter("Evaluating") as progress:
        result = evaluate_stock(file, stock, settings, design, lambda name: folder_of(name).journal(), progress)
        tables = evaluation_tables(result)
        report = folder_of(result.stock.name).write(evaluation_files(result, tables))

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
                | {"index": result.truth.index_name, "growth": growth, "sigma_m": sigma_m, "seed": seed},
                "blocks": result.blocks,
                "reused": result.reused,
                "set_aside": result.set_aside,
                "report": str(report),
            }
        )
        return
    terminal.say(result.stock.name, "bold")
    terminal.say(f"Risk, the share of {years} years below Blim, ± its Monte Carlo error (? is too close to call):")
    terminal.show_table(*risk_by_case(tables["summary"]))
    for line in (*findings(tables["summary"]), *result.stock.notes):
        terminal.say(line)
    terminal.say(f"The truth is the stock's own fitted model, and the procedures saw {result.truth.index_name}.")
    for warning in result.warnings:
        terminal.say(f"Warning: {warning}", "yellow")
    terminal.say_what_was_reused(result.reused, result.set_aside)
    terminal.say(f"Report: {report}")
