"""Self-contained HTML reports, with their tables as CSV."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

import jaxpomdp
from jaxpomdp.advice.assessment import Assessment
from jaxpomdp.advice.cautions import amount
from jaxpomdp.advice.fit import Fit
from jaxpomdp.advice.result import HOCKEY_STICK, Advice, PrecautionaryAdvice
from jaxpomdp.errors import InputError
from jaxpomdp.formats.tables import as_csv
from jaxpomdp.management.closed_loop.api import unconverged_warnings
from jaxpomdp.management.closed_loop.results import ClosedLoop
from jaxpomdp.management.planning.surveyed import PROJECTION_YEARS
from jaxpomdp.reporting import (
    advice_plots,
    assessment_plots,
    assessment_wording,
    closed_loop_plots,
    closed_loop_wording,
    contents,
    precautionary_plots,
    precautionary_wording,
    wording,
)
from jaxpomdp.reporting.figures import data_uri
from jaxpomdp.runs.folders import Files, OutputFolder


def render_page(template: str, **values: Any) -> str:
    """Fill a template in. Everything put into it is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxpomdp.reporting"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.globals.update(version=jaxpomdp.__version__, projection_years=PROJECTION_YEARS)
    environment.filters.update(amount=amount, data_uri=data_uri)
    return environment.get_template(template).render(**values)


def page_files(page: str, tables: Mapping[str, pd.DataFrame]) -> Files:
    """Each table as CSV, and then the page."""
    return {f"{name}.csv": as_csv(table) for name, table in tables.items()} | {contents.PAGE: page.encode()}


def assessment_files(stock: Assessment, advice: Advice | None = None) -> Files:
    """The report of an assessment, which leads with the decision if there is advice."""
    page = render_page(
        "precautionary.html" if isinstance(advice, PrecautionaryAdvice) else "assessment.html",
        stock=stock,
        advice=advice,
        wording=wording,
        words=assessment_wording,
        plots=assessment_plots,
        decision=precautionary_wording,
        decision_plots=precautionary_plots,
        loop_words=closed_loop_wording,
    )
    return page_files(page, stock.tables)


def advice_files(advice: Advice) -> Files:
    """The report of any kind of advice."""
    if advice.quota is not None and not advice.tables.keys() & {"policies", "catch_options", "catch_forecast"}:
        raise InputError("this advice was made with evidence=False, so has nothing to report; advise again without it")
    if advice.status == HOCKEY_STICK or isinstance(advice, PrecautionaryAdvice):
        return assessment_files(Assessment.of_advice(advice), advice)
    template = "withheld.html" if advice.quota is None else "advice.html"
    return page_files(render_page(template, advice=advice, wording=wording, plots=advice_plots), advice.tables)


def _closed_loop_files(runs: ClosedLoop) -> Files:
    tables = closed_loop_wording.tables(runs)
    page = render_page(
        "closed_loop.html",
        runs=runs,
        tables=tables,
        cautions=unconverged_warnings(runs),
        words=closed_loop_wording,
        plots=closed_loop_plots,
    )
    return page_files(page, tables)


def write_report(result: Advice | Fit | ClosedLoop, directory: str | os.PathLike[str]) -> Path:
    """Write a result as `report.html`, which needs no other file, and a CSV file for each of its tables.

    Args:
        result: What `advise` or `closed_loop` returned, or a fit of one stock. A fit's report needs five retrospective
            refits.
        directory: The folder to write to. It is made if need be. An earlier run's files are removed, and all others
            are left alone.

    Returns:
        The page's path.

    Raises:
        InputError: If `result` is none of these, is a fit of several stocks, or is advice without its evidence; or if
            a file that jaxpomdp did not write, or that has been changed since, has one of the names.
    """
    folder = OutputFolder(Path(directory))
    if isinstance(result, ClosedLoop):
        return folder.write(_closed_loop_files(result))
    if isinstance(result, Fit):
        folder.check(contents.ASSESSMENT)  # Before the refits.
        return folder.write(assessment_files(Assessment.of_fit(result)))
    if not isinstance(result, Advice):
        raise InputError(f"write_report takes the result of advise, fit or closed_loop, not {type(result).__name__}")
    return folder.write(advice_files(result))
