"""Self-contained HTML reports, with their tables as CSV."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

import jaxpomdp
from jaxpomdp.advice.assessment import Assessment
from jaxpomdp.advice.fit import Fit
from jaxpomdp.advice.previous import for_next_year
from jaxpomdp.advice.result import Advice
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.errors import InputError
from jaxpomdp.formats.tables import as_csv
from jaxpomdp.formats.text import amount, exact, percent
from jaxpomdp.management.closed_loop.api import unconverged_warnings
from jaxpomdp.management.closed_loop.results import ClosedLoop
from jaxpomdp.management.mandate import PROJECTION_YEARS, Basis
from jaxpomdp.reporting import (
    advice_plots,
    assessment_plots,
    assessment_wording,
    closed_loop_plots,
    closed_loop_wording,
    contents,
    futures_wording,
    sheet_plots,
    sheet_wording,
    summary,
    wording,
)
from jaxpomdp.reporting.figures import data_uri
from jaxpomdp.runs.folders import Files, OutputFolder
from jaxpomdp.runs.settings import RunRecord

# The modules whose functions the templates call.
_WORDING = (summary, wording, sheet_wording, futures_wording, assessment_wording, closed_loop_wording)
_PLOTS = (advice_plots, sheet_plots, assessment_plots, closed_loop_plots)


def render_page(template: str, **values: Any) -> str:
    """Fill a template in. Everything put into it is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxpomdp.reporting"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.globals.update(version=jaxpomdp.__version__, projection_years=PROJECTION_YEARS)
    environment.globals.update({module.__name__.rpartition(".")[2]: module for module in _WORDING + _PLOTS})
    environment.filters.update(amount=amount, exact=exact, percent=percent, data_uri=data_uri)
    return environment.get_template(template).render(**values)


def page_files(page: str, tables: Mapping[str, pd.DataFrame]) -> Files:
    """Each table as CSV, and then the page."""
    return {f"{name}.csv": as_csv(table) for name, table in tables.items()} | {contents.PAGE: page.encode()}


def assessment_files(stock: Assessment) -> Files:
    """The report of a fit."""
    return page_files(render_page("assessment.html", stock=stock, advice=None), stock.tables)


def advice_files(advice: Advice) -> Files:
    """The sheet, and then the template that is named after its basis."""
    if not advice._has_evidence and advice.quota is not None and advice._basis is not Basis.ASSESSED:
        raise InputError("this advice was made with evidence=False, so has nothing to report; advise again without it")
    stock, fit = None, advice.fit._result
    if isinstance(fit, Posterior):
        stock = Assessment(advice.stock, fit, advice.tables, advice.warnings, advice.notes)
    page = render_page("advice.html", advice=advice, stock=stock, basis=advice._basis, captions=advice._rule.tables)
    return {contents.FOR_NEXT_YEAR: for_next_year(advice), **page_files(page, advice.tables)}


def _write_closed_loop(runs: ClosedLoop, directory: Path) -> Path:
    tables = closed_loop_wording.tables(runs)
    page = render_page("closed_loop.html", runs=runs, tables=tables, cautions=unconverged_warnings(runs))
    sizes = {"procedures": runs.procedures, "intervals": runs._intervals, "replicates": runs.stock.shape[1]}
    record = RunRecord("closed_loop", sizes | vars(runs._scenario))
    return OutputFolder(directory, record).write(page_files(page, tables))


def write_report(
    result: Advice | Fit | ClosedLoop, directory: str | os.PathLike[str], *, sensitivity: bool = False
) -> Path:
    """Write a result as `report.html`, which needs no other file, with its tables as CSV and its `settings.toml`.

    Args:
        result: What `advise` or `closed_loop` returned, or a fit of one stock. A fit's report needs five retrospective
            refits.
        directory: The folder to write to. It is made if need be. An earlier run's files are removed, and all others
            are left alone.
        sensitivity: For a fit, add the table of `Fit.sensitivity` and a plot of it.

    Returns:
        The page's path.

    Raises:
        InputError: If `result` is none of these, is a fit of several stocks, or is advice without its evidence; or if
            a file that jaxpomdp did not write, or that has been changed since, has one of the names.
    """
    if sensitivity and not isinstance(result, Fit):
        raise InputError("sensitivity is for the report of a fit, such as advice.fit")
    if isinstance(result, ClosedLoop):
        return _write_closed_loop(result, Path(directory))
    if not isinstance(result, Advice | Fit):
        raise InputError(f"write_report takes the result of advise, fit or closed_loop, not {type(result).__name__}")
    folder = OutputFolder(Path(directory), result._record)
    if isinstance(result, Advice):
        return folder.write(advice_files(result))
    folder.check(contents.ASSESSMENT + contents.SENSITIVITY * sensitivity)  # Before the refits.
    return folder.write(assessment_files(Assessment.of(result, sensitivity=sensitivity)))
