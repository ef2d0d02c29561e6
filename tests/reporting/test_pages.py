"""Reports need no other file, and the check of that reads the whole page."""

import base64
from pathlib import Path

import pytest

from jaxpomdp.advice import portfolio
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.reporting.figures import data_uri, single_panel
from jaxpomdp.reporting.portfolio import portfolio_files
from jaxpomdp.runs import journal
from tests.reporting.pages import outside_references

OUTSIDE = "https://example.org/x"


@pytest.fixture(scope="module")
def page():
    """A portfolio's page, from a stored result, so that nothing is fitted or solved."""
    record = journal.read_entry(Path(__file__).parent.parent / "fixtures" / "v1-portfolio-entry.json")
    record |= {"stock": "a", "sigma_m": 0.1}
    result = portfolio.Portfolio([record], [], FitSettings(), Mandate(precautionary=False))
    return portfolio_files(result)["report.html"].decode()


def embedded(svg):
    return f'<img src="data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}">'


def test_the_portfolio_page_refers_to_nothing_outside(page):
    assert '<img src="data:image/svg+xml' in page
    assert outside_references(page) == []


@pytest.mark.parametrize(
    "markup",
    [
        f'<a href="{OUTSIDE}">More</a>',
        f"<script src={OUTSIDE}></script>",
        f'<img srcset="{OUTSIDE} 2x">',
        f'<meta http-equiv="refresh" content="0; url={OUTSIDE}">',
        f"<p style=\"background: url('{OUTSIDE}')\">",
        f"<style>@font-face {{ src: url({OUTSIDE}) }}</style>",
        f'<style>@import "{OUTSIDE}";</style>',
        embedded(f'<svg><image xlink:href="{OUTSIDE}"/></svg>'),
        embedded(f'<svg><path fill="url({OUTSIDE})"/></svg>'),
        embedded(f'<?xml-stylesheet href="{OUTSIDE}"?><svg/>'),
    ],
)
def test_a_reference_after_the_last_image_is_caught(page, markup):
    assert page.index("</body>") > page.rindex("<img")
    assert outside_references(page.replace("</body>", f"{markup}</body>")) == [OUTSIDE]


def test_a_neighbouring_file_is_outside_too():
    assert outside_references('<a href="#top"></a><img src="plot.png">') == ["plot.png"]


def test_a_plots_namespaces_and_metadata_pass_but_its_links_do_not():
    figure, axes = single_panel("x", "y")
    source = data_uri(figure)
    assert b"http://www.w3.org/2000/svg" in base64.b64decode(source.partition(",")[2])
    assert outside_references(f'<img src="{source}">') == []
    axes.set_title("Linked", url=OUTSIDE)
    assert outside_references(f'<img src="{data_uri(figure)}">') == [OUTSIDE]
