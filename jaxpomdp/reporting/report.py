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
from jaxpomdp.advice.result import HOCKEY_STICK, Advice
from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import write_atomically
from jaxpomdp.formats.tables import write_csv
from jaxpomdp.inference.fit import Fit
from jaxpomdp.reporting import advice_plots, assessment_plots, assessment_wording, wording
from jaxpomdp.reporting.figures import data_uri


def render_page(template: str, **values: Any) -> str:
    """Fill a template in. Everything put into it is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxpomdp.reporting"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.globals.update(version=jaxpomdp.__version__, projection_years=PROJECTION_YEARS)
    environment.filters.update(amount=amount, data_uri=data_uri)
    return environment.get_template(template).render(**values)


def _write(page: str, tables: Mapping[str, pd.DataFrame], directory: str | os.PathLike[str]) -> Path:
    for name, table in tables.items():
        write_csv(Path(directory) / f"{name}.csv", table)
    return write_atomically(Path(directory) / "report.html", page)


def write_assessment(stock: AssessedStock, directory: str | os.PathLike[str], advice: Advice | None = None) -> Path:
    """The page of an assessment, which leads with the quota if there is advice."""
    page = render_page(
        "assessment.html", stock=stock, advice=advice, wording=wording, words=assessment_wording, plots=assessment_plots
    )
    return _write(page, stock.tables, directory)


def write_report(result: Advice | Fit, directory: str | os.PathLike[str]) -> Path:
    """Write advice or a fit as `report.html`, which needs no other file, and a CSV file for each of its tables.

    Args:
        result: What `advise` returned, or a fit of one stock. A fit's report needs five retrospective refits.
        directory: The folder to write to. It is made if need be, and files of the same names are replaced.

    Returns:
        The page's path.

    Raises:
        InputError: If `result` is neither, or is a fit of several stocks.
    """
    if isinstance(result, Fit):
        return write_assessment(AssessedStock.of_fit(result), directory)
    if not isinstance(result, Advice):
        raise InputError(f"write_report takes the result of advise or of fit, not {type(result).__name__}")
    if result.status == HOCKEY_STICK:
        return write_assessment(AssessedStock.of_advice(result), directory, result)
    template = "withheld.html" if result.quota is None else "advice.html"
    return _write(render_page(template, advice=result, wording=wording, plots=advice_plots), result.tables, directory)
