"""Made-up files in the shapes of real ones that are easy to misread, each with its right reading."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import jaxpomdp as jp
from jaxpomdp.cli.options import READING
from jaxpomdp.cli.run import recorded
from jaxpomdp.formats.stocks.reader import read_each_stock
from tests.formats.stocks.tables import known, said, saved, workbook

FILES = Path(__file__).with_name("inputs")
PLAIN = pd.read_csv(FILES / "plain.csv").to_dict("list")
CATCH = pd.read_csv(FILES / "catch.csv")["Catch"].tolist()
SURVEY = pd.read_csv(FILES / "survey.csv")["Trawl"].tolist()
TWELVE_YEARS = {"year": list(range(2001, 2013)), "catch": CATCH}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def in_the_folder(monkeypatch):
    monkeypatch.chdir(FILES)


def stocks(command):
    """What a command reads, given these arguments."""
    app, found = typer.Typer(), {}

    @app.command()
    @recorded(READING)
    def show(run, file: str):
        found.update(read_each_stock(run.table(file)))

    app(shlex.split(command), standalone_mode=False)
    return found


def stock(command):
    (only,) = stocks(command).values()
    return only


@pytest.mark.parametrize(
    ("command", "expected", "note"),
    [
        ("mixed-tabs-spaces.txt", TWELVE_YEARS | {"index": SURVEY}, ""),
        ("tac-row.csv", PLAIN, "'2024 (TAC)'"),
        ("fleets-with-named-total.csv --index-file survey.csv", TWELVE_YEARS | {"index_Trawl": SURVEY}, "sum of"),
        ("fleets-with-tac.csv --index-file survey.csv", TWELVE_YEARS | {"index_Trawl": SURVEY}, "used: 'Total TAC'"),
        ("landings-discards-total.csv", PLAIN, "'Total' is the sum of 'Landings', 'Discards'"),
        ("second-catch.csv --catch Catch --catch 'Recreational catch'", PLAIN, "sum of"),
        ("second-catch.csv --catch 'Catch + Recreational catch'", PLAIN, "sum of"),
        ("index-sample-size.csv", PLAIN, "Not used: 'index_n'"),
        ("index-stderr.csv", PLAIN | {"se": [0.198042] * 30}, "'index_stderr'"),  # √ln(1 + 0.2²).
        (
            "errors-and-second-survey.csv",
            TWELVE_YEARS | {"index": SURVEY, "se": [0.4] * 6 + [0.1] * 6},
            "'Acou', 'seAcou'",
        ),
        (
            "cv-for-chosen-index.csv --index cpuestd",
            TWELVE_YEARS | {"index": SURVEY, "se": [0.472381] * 6 + [0.0997513] * 6},
            "",
        ),
        ("index-own-times.csv", TWELVE_YEARS | {"index": SURVEY, "timing": [0.875] * 12}, "'year.index1'"),
        ("spanish-headings.csv --year Año --catch Desembarque", TWELVE_YEARS | {"index": SURVEY}, ""),
    ],
)
def test_one_stock(command, expected, note):
    assert known(stock(command)) == expected
    assert note in said(stock(command))


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("two-digit-years.csv", "two digits"),
        ("part-year.csv", "line 31: the year is '2023 (Jan-Jun)', so its catch may not be a whole year's; leave"),
        ("regions.csv", "give --stock-column 'Region'"),
        ("second-catch.csv", "--catch 'Catch' --catch 'Recreational catch'"),
        ("spanish-headings.csv", "name them with --year and --catch"),
    ],
)
def test_refusals(file, message):
    with pytest.raises(jp.InputError, match=re.escape(message)):
        jp.read_stocks(file)


@pytest.mark.parametrize(
    ("command", "column", "expected"),
    [
        ("regions.csv --stock-column Region", "biomass", {"1": (4, 92), "2": (4, 93)}),
        (
            "species-catch.csv --index-file species-index.csv",
            "index",
            {"Alpha bream": (120, 9.1), "Beta crab": (7800, 10.9)},
        ),
        ("catch.csv --index-file herd-count.csv --biomass 'herd population'", "biomass", {"catch": (120, 1820)}),
        ("ram-long.csv", "biomass", {"AAA": (120, 1820)}),
        (
            "spanish-headings.csv --year Año --catch Desembarque --stock-column Especie",
            "index",
            {"PEZ UNO": (120, 9.1)},
        ),
    ],
)
def test_the_stocks_and_their_first_years(command, column, expected):
    found = {name: known(each) for name, each in stocks(command).items()}
    assert {name: (rows["catch"][0], rows[column][0]) for name, rows in found.items()} == expected
    for rows in found.values():
        assert set(rows) == {"year", "catch", column}
        assert rows["year"] == TWELVE_YEARS["year"]


def test_a_survey_with_its_sd_and_variance_is_one_index():
    table = pd.read_csv("survey-with-errors.csv")
    found = stock("catch.csv --index-file survey-with-errors.csv")
    assert list(known(found)) == ["year", "catch", "index_Spring_kg", "se_Spring_kg"]
    assert known(found)["index_Spring_kg"] == SURVEY
    se = np.sqrt(np.log1p(table["Spring_var_kg"] / table["Spring_kg"] ** 2))
    np.testing.assert_allclose(found.rows["se_Spring_kg"], se)
    assert "Not used: 'Spring_var_kg'" in said(found)


@pytest.mark.parametrize(
    ("file", "effort", "options"),
    [
        ("effort-index.csv", "Effort index", ""),
        ("catch-and-effort.csv", "effort", ""),
        ("catch-and-effort.csv", "effort", "--index effort"),
        ("catch-and-effort.csv", "effort", "--effort effort"),
    ],
)
def test_effort_gives_an_index_of_catch_over_effort(file, effort, options):
    table = pd.read_csv(file)
    np.testing.assert_allclose(stock(f"{file} {options}").rows["index"], table["catch"] / table[effort])


def test_a_second_survey_is_used_with_its_errors_when_named():
    columns = known(stock("errors-and-second-survey.csv --index CPUE --index Acou"))
    assert [columns[name][0] for name in ("index_CPUE", "se_CPUE", "index_Acou", "se_Acou")] == [9.1, 0.4, 1911, 0.15]


@pytest.mark.parametrize(
    "file",
    ["tac-row", "landings-discards-total", "index-stderr", "index-sample-size", "effort-index", "index-own-times"],
)
def test_resaved_forms_and_the_result_itself_read_alike(tmp_path, file):
    expected = jp.read_stocks(f"{file}.csv").drop(columns="stock")
    frame, text = pd.read_csv(f"{file}.csv"), Path(f"{file}.csv").read_text()
    header, *lines = text.splitlines()
    german = "\r\n".join(["Titel", header.replace(",", ";"), *(x.replace(",", ";").replace(".", ",") for x in lines)])
    rows = [list(frame.columns), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]
    for source in (frame, saved(tmp_path, german.encode("utf-16")), workbook(tmp_path / "a.xlsx", data=rows), expected):
        pd.testing.assert_frame_equal(jp.read_stocks(source).drop(columns="stock"), expected)
