"""`jaxpomdp sweep`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxpomdp as jp
from jaxpomdp.cli import options, terminal
from jaxpomdp.cli.run import Run, recorded
from jaxpomdp.reporting import contents

if TYPE_CHECKING:
    import pandas as pd

_SIMULATED_YEARS = 200  # The help for --replicates states this.
_MAX_SHOWN_MEMBERS = 40  # The CSV file and the JSON output have them all.


def _parse_grid(assignments: list[str]) -> dict[str, list[float]]:
    """Each parameter's values, from arguments such as sigma_m=0,0.1,0.2."""
    by_name = options.parse_assignments(assignments, "sigma_m=0,0.1,0.2")
    return {name: options.parse_number_list(name, values) for name, values in by_name.items()}


def _show_members(members: "pd.DataFrame") -> None:
    shown = members.drop(columns="converged").head(_MAX_SHOWN_MEMBERS)
    rows = [[cell if isinstance(cell, str) else f"{cell:.6g}" for cell in row] for row in shown.to_numpy()]
    terminal.show_table(list(shown.columns), rows)
    unconverged = int((~members["converged"]).sum())
    if unconverged:
        terminal.say(
            f"{unconverged} of {len(members)} members stopped short of the tolerance; their bounds still hold.",
            "yellow",
        )


@recorded()
def sweep(
    run: Run,
    parameters: Annotated[
        list[str],
        typer.Argument(
            metavar="NAME=VALUES...",
            help="The curve's parameters (r, K, and C, m or theta), sigma_g, sigma_m and optionally discount.",
        ),
    ],
    growth: Annotated[str, typer.Option(metavar="NAME", help=f"One of {options.CURVES}.")] = "beverton-holt",
    noise: Annotated[str, typer.Option(metavar="NAME", help="normal, lognormal, proportional or uniform.")] = "normal",
    binning: Annotated[str, typer.Option(metavar="NAME", help="linear, density or sarsop.")] = "linear",
    points: Annotated[int, typer.Option(help="Stock sizes on the grid.")] = 100,
    top: Annotated[float | None, typer.Option(help="The largest stock on the grid; by default 2K.")] = None,
    tolerance: Annotated[float | None, typer.Option(help="The gap to aim for; by default 0.1% of the value.")] = None,
    replicates: Annotated[
        int, typer.Option(min=0, help="Also simulate each policy this many times, for 200 years.")
    ] = 0,
    out: options.Out = Path("sweep"),
    seed: Annotated[int, typer.Option(help="The seed of the random numbers.")] = 0,
    json: options.Json = False,
    coordinator: options.Coordinator = None,
    num_processes: options.NumProcesses = None,
    process_id: options.ProcessId = None,
) -> None:
    """Solve a harvest POMDP for every combination of parameter values. The same command resumes a stopped run."""
    grid = _parse_grid(parameters)
    folder = run.folder(out, contents.SWEEP)
    journal = folder.journal()
    is_leader = jp.join_cluster(coordinator, num_processes, process_id)
    from jaxpomdp.analysis.harvest_sweeps import named_build
    from jaxpomdp.formats.tables import as_csv, records
    from jaxpomdp.numerics.processes import check_agreement
    from jaxpomdp.reporting.figures import render
    from jaxpomdp.reporting.sweep_plot import sweep_plot

    build = named_build(growth, noise, binning, points, top, grid)
    check_agreement(repr((growth, noise, binning, points, top)))  # The sweep itself checks the rest.
    simulate = {"years": _SIMULATED_YEARS, "replicates": replicates, "seed": seed} if replicates > 0 else False
    with terminal.counter("Solving") as progress:
        result = jp.sweep(build, grid, simulate=simulate, progress=progress, folder=journal, tolerance=tolerance)
    if not is_leader:
        return
    members = result.to_frame()
    plot_path, table_path = out / "sweep.png", out / "sweep.csv"
    folder.write({plot_path.name: render(sweep_plot(members, list(grid)), "png"), table_path.name: as_csv(members)})

    if json:
        terminal.show_json(
            {
                "members": records(members),
                "reused": result.reused,
                "set_aside": result.set_aside,
                "table": str(table_path),
                "plot": str(plot_path),
            }
        )
        return
    _show_members(members)
    terminal.say_what_was_reused(result.reused, result.set_aside)
    terminal.say(f"Wrote {len(members)} members to {table_path} and {plot_path}")
