"""Self-contained HTML reports, with their tables as CSV."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

import jaxpomdp
from jaxpomdp.advice.assessed_stock import AssessedStock
from jaxpomdp.advice.assessment import PROJECTION_YEARS
from jaxpomdp.advice.cautions import amount
from jaxpomdp.advice.result import HOCKEY_STICK, Advice, PrecautionaryAdvice
from jaxpomdp.analysis.closed_loop.api import unconverged_warnings
from jaxpomdp.analysis.closed_loop.results import ClosedLoop
from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import write_atomically
from jaxpomdp.formats.tables import write_csv
from jaxpomdp.inference.fit import Fit
from jaxpomdp.reporting import (
    advice_plots,
    assessment_plots,
    assessment_wording,
    closed_loop_plots,
    closed_loop_wording,
    precautionary_plots,
    precautionary_wording,
    wording,
)
from jaxpomdp.reporting.figures import data_uri


def render_page(template: str, **values: Any) -> str:
    """Fill a template in. Everything put into it is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxpomdp.reporting"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.globals.update(version=jaxpomdp.__version__, projection_years=PROJECTION_YEARS)
    environment.filters.update(amount=amount, data_uri=data_uri)
    return environment.get_template(template).render(**values)


def write_page(page: str, tables: Mapping[str, pd.DataFrame], directory: str | os.PathLike[str]) -> Path:
    """Write each table as CSV, and then the page, whose path is returned."""
    for name, table in tables.items():
        write_csv(Path(directory) / f"{name}.csv", table)
    return write_atomically(Path(directory) / "report.html", page)


def write_assessment(stock: AssessedStock, directory: str | os.PathLike[str], advice: Advice | None = None) -> Path:
    """The page of an assessment, which leads with the decision if there is advice."""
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
    return write_page(page, stock.tables, directory)


def _write_closed_loop(runs: ClosedLoop, directory: str | os.PathLike[str]) -> Path:
    tables = closed_loop_wording.tables(runs)
    page = render_page(
        "closed_loop.html",
        runs=runs,
        tables=tables,
        cautions=unconverged_warnings(runs),
        words=closed_loop_wording,
        plots=closed_loop_plots,
    )
    return write_page(page, tables, directory)


def write_report(result: Advice | Fit | ClosedLoop, directory: str | os.PathLike[str]) -> Path:
    """Write a result as `report.html`, which needs no other file, and a CSV file for each of its tables.

    Args:
        result: What `advise` or `closed_loop` returned, or a fit of one stock. A fit's report needs five retrospective
            refits.
        directory: The folder to write to. It is made if need be, and files of the same names are replaced.

    Returns:
        The page's path.

    Raises:
        InputError: If `result` is none of these, is a fit of several stocks, or is advice without its evidence.
    """
    if isinstance(result, ClosedLoop):
        return _write_closed_loop(result, directory)
    if isinstance(result, Fit):
        return write_assessment(AssessedStock.of_fit(result), directory)
    if not isinstance(result, Advice):
        raise InputError(f"write_report takes the result of advise, fit or closed_loop, not {type(result).__name__}")
    if result.quota is not None and not result.tables.keys() & {"policies", "catch_options", "catch_forecast"}:
        raise InputError("this advice was made with evidence=False, so has nothing to report; advise again without it")
    if result.status == HOCKEY_STICK or isinstance(result, PrecautionaryAdvice):
        return write_assessment(AssessedStock.of_advice(result), directory, result)
    template = "withheld.html" if result.quota is None else "advice.html"
    page = render_page(template, advice=result, wording=wording, plots=advice_plots)
    return write_page(page, result.tables, directory)
