"""`jaxpomdp fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxpomdp as jp
from jaxpomdp.cli import options, reading, terminal
from jaxpomdp.formats.files import check_writable

if TYPE_CHECKING:
    import pandas as pd


def _show_fits(fits: "pd.DataFrame") -> None:
    """A line for each stock, with its posterior medians and its worst R-hat; then why any fit failed."""
    from jaxpomdp.advice.cautions import amount

    parameters = fits["parameter"].dropna().unique()
    lines = []
    for stock, rows in fits.groupby("stock", sort=False):
        line = [str(stock), rows["status"].iloc[0]]
        if rows["median"].notna().all():
            line += [amount(median) for median in rows["median"]]
            line.append(f"{rows['r_hat'].max():.3f}")
        lines.append(line)
    terminal.show_table(["Stock", "Status", *(f"Median {name}" for name in parameters), "R-hat"], lines)
    for failure in fits[fits["status"] == "failed"].itertuples():
        terminal.say(f"{failure.stock}: {failure.reason}", "yellow")


@reading.reads_stocks
def fit(
    file: Annotated[Path, typer.Argument(help=reading.STOCKS_HELP)],
    stock: Annotated[str | None, typer.Option(metavar="NAME", help="Fit only this stock.")] = None,
    growth: options.Growth = "beverton-holt",
    sigma_m: options.SigmaM = 0.1,
    out: options.Out = Path("fits"),
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Fit a growth model to every stock of a table."""
    check_writable(out)
    jp.configure()
    from jaxpomdp.advice.cautions import PROCESS_ONLY
    from jaxpomdp.formats.tables import records, write_csv

    is_gaussian_process = growth.startswith("gp")  # These are fitted without survey error.
    survey_error = None if is_gaussian_process else sigma_m
    cautions = [PROCESS_ONLY] if is_gaussian_process else []
    with terminal.warnings_shown() as warnings, terminal.counter("Fitting") as progress:
        fits = jp.fit(file, growth, stock=stock, sigma_m=survey_error, seed=seed, progress=progress).to_frame()
    path = write_csv(out / "fits.csv", fits)

    if json:
        terminal.show_json({"fits": records(fits), "warnings": warnings + cautions, "table": str(path)})
        return
    _show_fits(fits)
    for caution in cautions:
        terminal.say(caution, "yellow")
    terminal.say(f"Summaries and diagnostics: {path}")
