"""`jaxpomdp fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from warnings import catch_warnings

import typer

import jaxpomdp as jp
from jaxpomdp.cli import options, terminal
from jaxpomdp.cli.run import Run, recorded
from jaxpomdp.errors import InputError
from jaxpomdp.reporting import contents

if TYPE_CHECKING:
    import pandas as pd


def _show_fits(fits: "pd.DataFrame") -> None:
    """A line for each stock, with its posterior medians and its worst R-hat; then why any fit failed."""
    from jaxpomdp.assessment.priors import ADDITIONS, is_of_indices
    from jaxpomdp.formats.text import amount

    # Each stock names its own indices, so their parameters would make a column each.
    names = fits["parameter"].dropna().unique()
    parameters = [name for name in names if not (is_of_indices(name) or name in ADDITIONS)]
    lines = []
    for stock, rows in fits.groupby("stock", sort=False):
        medians = dict(zip(rows["parameter"], rows["median"], strict=True))
        line = [str(stock), rows["status"].iloc[0]]
        if rows["median"].notna().all():
            line += [amount(medians[name]) if name in medians else "" for name in parameters]
            line.append(f"{rows['r_hat'].max():.3f}")
        lines.append(line)
    terminal.show_table(["Stock", "Status", *(f"Median {name}" for name in parameters), "R-hat"], lines)
    for failure in fits[fits["status"] == "failed"].itertuples():
        terminal.say(f"{failure.stock}: {failure.reason}", "yellow")


@recorded(options.FITTING, options.READING)
def fit(
    run: Run,
    file: options.Table,
    stock: Annotated[str | None, typer.Option(metavar="NAME", help="Fit only this stock.")] = None,
    peels: Annotated[int, typer.Option(min=0, help="Retrospective refits, for the report of one stock.")] = 5,
    sensitivity: Annotated[
        bool, typer.Option(help="Also fit without each index, under other curves and with wider priors.")
    ] = False,
    out: options.Out = Path("fits"),
    json: options.Json = False,
) -> None:
    """Fit a growth model to every stock of a table. For one stock, also write its assessment as a report."""
    folder, table, fitting = (
        run.folder(out, contents.FITS + contents.SENSITIVITY * sensitivity),
        run.table(file),
        run.options(options.FITTING),
    )
    jp.configure()
    from jaxpomdp.advice.assessment import Assessment
    from jaxpomdp.advice.cautions import PROCESS_ONLY
    from jaxpomdp.assessment.reading import read_series
    from jaxpomdp.formats.tables import as_csv, records

    try:
        folder.check(contents.ASSESSMENT)
    except InputError:
        if len(read_series(table, stock)) == 1:  # Several stocks have no report.
            raise

    cautions = []
    if fitting["growth"].startswith("gp"):  # These are fitted without survey error.
        fitting["sigma_m"], cautions = None, [PROCESS_ONLY]
    with terminal.warnings_shown() as warnings, terminal.counter("Fitting") as progress:
        fitted = jp.fit(table, stock=stock, progress=progress, **fitting)
    fits = fitted.to_frame()
    path = out / "fits.csv"
    files = {path.name: as_csv(fits)}
    result = {"fits": records(fits), "table": str(path)}

    assessed = None
    if len(fitted.stocks) == 1:
        from jaxpomdp.reporting import assessment_wording
        from jaxpomdp.reporting.report import assessment_files

        with terminal.stages(2) as begin_stage:
            begin_stage("Checking the fit")
            assessed = Assessment.of(fitted, peels, sensitivity)
            begin_stage("Writing the report")
            files |= assessment_files(assessed)
        result["report"] = str(out / contents.PAGE)
        shown = ["reference_points", "diagnostics"] + ["sensitivity"] * sensitivity
        result |= {name: records(assessed.tables[name]) for name in shown}
        cautions += [
            caution for caution in assessed.warnings if not any(caution in said for said in warnings + cautions)
        ]
    elif (fits["status"] != "failed").any():
        with catch_warnings(action="ignore"):  # The table of fits already tells which failed or did not converge.
            tables = {"reference_points": fitted.reference_points()}
            tables |= {"sensitivity": fitted.sensitivity()} if sensitivity else {}
        files = {f"{name}.csv": as_csv(rows) for name, rows in tables.items()} | files
        result |= {name: records(rows) for name, rows in tables.items()}
    folder.write(files)

    if json:
        terminal.show_json(result | {"warnings": warnings + cautions})
        return
    _show_fits(fits)
    if assessed is not None and assessed.posterior.converged:
        terminal.say(assessment_wording.status(assessed), "bold")
        terminal.show_table(*assessment_wording.reference_points(assessed.tables))
    if assessed is not None and sensitivity:
        terminal.show_table(*assessment_wording.sensitivity(assessed.tables))
    for caution in cautions:
        terminal.say(caution, "yellow")
    terminal.say(f"Summaries and diagnostics: {path}")
    if assessed is not None:
        terminal.say(f"Report: {result['report']}")
