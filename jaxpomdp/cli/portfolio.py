"""`jaxpomdp portfolio`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxpomdp as jp
from jaxpomdp.cli import cluster, options, output, reading, terminal
from jaxpomdp.reporting import contents


@reading.reads_stocks
def portfolio(
    file: Annotated[Path, typer.Argument(help=reading.STOCKS_HELP)],
    sigma_m: Annotated[
        str, typer.Option("--sigma-m", metavar="LIST", help="Survey errors, such as 0,0.05,0.1.")
    ] = "0.1",
    growth: options.Growth = "beverton-holt",
    discount: options.Discount = 0.95,
    prior: options.Priors = None,
    timing: options.Timing = None,
    out: options.Out = Path("portfolio"),
    seed: options.Seed = 0,
    json: options.Json = False,
    coordinator: cluster.Coordinator = None,
    num_processes: cluster.NumProcesses = None,
    process_id: cluster.ProcessId = None,
    precautionary: options.Precautionary = None,
    risk: options.Risk = None,
    limit: options.Limit = None,
    max_decrease: options.MaxDecrease = None,
    max_increase: options.MaxIncrease = None,
    interval: options.Interval = None,
) -> None:
    """Fit, solve and project every stock of a table. The same command resumes a stopped run."""
    survey_errors = options.parse_number_list("--sigma-m", sigma_m)
    priors, timings = options.parse_priors(prior), options.parse_timing(timing)
    folder = output.folder(out, file)
    folder.check(contents.PORTFOLIO)
    journal = folder.journal()
    is_leader = jp.join_cluster(coordinator, num_processes, process_id)
    from jaxpomdp.advice.portfolio import run_portfolio
    from jaxpomdp.formats.tables import records
    from jaxpomdp.management.mandate import Precaution
    from jaxpomdp.reporting.portfolio import portfolio_files, relative_values, rule_counts, tally

    precaution = Precaution.of(
        precautionary, risk=risk, limit=limit, max_decrease=max_decrease, max_increase=max_increase, interval=interval
    )
    with terminal.counter("Assessing") as progress:
        result = run_portfolio(
            file, journal, survey_errors, growth, discount, seed, progress, priors, timings, precaution
        )
    if not is_leader:
        return
    report = folder.write(portfolio_files(result))

    if json:
        terminal.show_json(
            {
                "stocks": records(result.summary),
                "values": records(result.values),
                "reused": result.reused,
                "set_aside": result.set_aside,
                "notes": result.readings,
                "report": str(report),
            }
        )
        return
    terminal.say(tally(result))
    for note in result.readings:
        terminal.say(note)
    terminal.say_what_was_reused(result.reused, result.set_aside)
    for sentence in rule_counts(result):
        terminal.say(sentence)
    if not result.values.empty:
        terminal.say("Value as a share of the POMDP's:")
        terminal.show_table(*relative_values(result))
    terminal.say(f"Quotas and warnings: {out / 'summary.csv'}")
    terminal.say(f"Report: {report}")
