"""`jaxpomdp portfolio`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxpomdp as jp
from jaxpomdp.cli import options, terminal
from jaxpomdp.cli.run import Run, recorded
from jaxpomdp.reporting import contents

# Each stock's last quota is its own last catch.
_DECIDING = {
    name: option for name, option in options.DECIDING.items() if name not in ("last_quota", *options.ONE_STOCKS_OWN)
}


@recorded(_DECIDING, options.FITTING, options.READING)
def portfolio(
    run: Run,
    file: options.Table,
    sigma_m: Annotated[
        str, typer.Option("--sigma-m", metavar="LIST", help="Survey errors, such as 0,0.05,0.1.")
    ] = "0.1",
    out: options.Out = Path("portfolio"),
    json: options.Json = False,
    coordinator: options.Coordinator = None,
    num_processes: options.NumProcesses = None,
    process_id: options.ProcessId = None,
) -> None:
    """Advise on every stock of a table. The same command resumes a stopped run."""
    survey_errors = options.parse_number_list("--sigma-m", sigma_m)
    folder = run.folder(out, contents.PORTFOLIO)
    journal = folder.journal()
    is_leader = jp.join_cluster(coordinator, num_processes, process_id)
    from jaxpomdp.advice.portfolio import run_portfolio
    from jaxpomdp.assessment.settings import FitSettings
    from jaxpomdp.formats.tables import records
    from jaxpomdp.management.mandate import Mandate
    from jaxpomdp.reporting.portfolio import portfolio_files, relative_values, rule_counts, tally

    all_settings = [FitSettings(**run.options(options.FITTING, sigma_m=error)) for error in survey_errors]
    with terminal.counter("Assessing") as progress:
        result = run_portfolio(run.table(file), journal, all_settings, Mandate.of(**run.options(_DECIDING)), progress)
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
