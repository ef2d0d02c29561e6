import datetime
import re

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from jaxpomdp.assessment.reading import read_series
from jaxpomdp.cli.main import run
from tests.formats.stocks.tables import saved, workbook

CLEAN = "stock,year,biomass,catch\nÅland cod,2019,12345.5,1200\nÅland cod,2020,,980.25\nÅland cod,2021,1100000,\n"
EXPECTED = pd.DataFrame(
    {
        "stock": "Åland cod",
        "year": [2019, 2020, 2021],
        "biomass": [12345.5, np.nan, 1.1e6],
        "catch": [1200, 980.25, np.nan],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands": CLEAN.replace("12345.5", '"12,345.5"').replace("1200", '"1,200"').replace("1100000", '"1,100,000"'),
    "thousands with points": GERMAN.replace("12345", "12.345").replace("1200", "1.200").replace("1100000", "1.100.000"),
    "thousands with spaces": GERMAN.replace("12345", "12\u202f345").replace("1100000", "1 100 000"),
    "titles and notes": f"sep=,\nYear, biomass and catch of cod\n\n{CLEAN}"
    ",Total,1112345.5,2180.25\n,,,\n* Source: ICES, 2022\n",
    "headings": CLEAN.replace("stock,year,biomass,catch", " Stock , YR ,SSB (t),Landings [tonnes]"),
    "units in names": CLEAN.replace("biomass,catch", "Total_biomass_kg,Harvest in kg"),
    "missing": CLEAN.replace(",,", ",NA,").replace(",\n", ",–\n"),
    "unsorted": "\n".join(np.array(CLEAN.split("\n"))[[0, 3, 1, 2]]),
    "seasons": CLEAN.replace("2019", "2019/20").replace("2020,", "2020-2021,").replace("2021,11", "2021/22*,11"),
    "dates": CLEAN.replace("2019", "2019-07-01").replace("2020", "31/12/2020").replace("2021", "1 Jan 2021"),
}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(tmp_path, form):
    pd.testing.assert_frame_equal(jp.read_stocks(saved(tmp_path, FORMS[form])), EXPECTED)


def test_workbooks_and_frames(tmp_path):
    rows = [
        ["Cod"],
        [],
        [None, "Stock", "Date", "TB", "Catch"],
        [None, "Åland cod", datetime.date(2019, 3, 1), 12345.5, "1200"],
    ]
    rows += [[None, "Åland cod", 2020, "-", 980.25], [None, "Åland cod", "2021", 1.1e6]]
    pd.testing.assert_frame_equal(
        jp.read_stocks(workbook(tmp_path / "a.xlsx", notes=[["Read me"]], data=rows)), EXPECTED
    )
    with pytest.raises(ValueError, match="choose one with --sheet"):
        jp.read_stocks(workbook(tmp_path / "b.xlsx", north=rows, south=rows))
    pd.testing.assert_frame_equal(jp.read_stocks(EXPECTED.set_index("year").convert_dtypes()), EXPECTED)


@pytest.mark.parametrize(
    ("text", "option", "settled", "row"),
    [
        ("year,SSB,TB,catch\n2001,5,8,1\n", "--biomass", {"biomass": "tb"}, [8, 1]),
        ("year;biomass;catch\n2001;1,234;1,100\n", "--decimal", {"decimal": ","}, [1.234, 1.1]),
        ("year;biomass;catch\n2001;1.234;100\n", "--decimal", {"decimal": ","}, [1234, 100]),
        ("year,Biomass ('000 t),Catch (t)\n2001,5,400\n", "--catch-factor 0.001", {"catch_factor": 0.001}, [5, 0.4]),
        ("year,biomass,catch\n,t,kg\n2001,5,400\n", "--catch-factor 0.001", {"catch_factor": 0.001}, [5, 0.4]),
        ("year,biomass,Harvest rate,take\n2001,5,0.2,1\n", "--catch", {"catch": "take"}, [5, 1]),
    ],
)
def test_doubt_names_the_option_that_settles_it(tmp_path, capsys, text, option, settled, row):
    assert run(["fit", str(saved(tmp_path, text)), "--out", str(tmp_path)]) == 2
    assert option in capsys.readouterr().err
    np.testing.assert_allclose(
        jp.read_stocks(tmp_path / "cod.csv", **settled).loc[0, ["biomass", "catch"]].tolist(), row
    )
    ((name, value),) = settled.items()
    run(["fit", str(tmp_path / "cod.csv"), f"--{name.replace('_', '-')}", str(value), "--out", str(tmp_path)])
    assert "too short" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("year,biomass,catch\n", "no rows"),
        ("year,biomass\n2001,5\n", "no column for 'catch'"),
        ("year,biomass,catch\n2001,5,1\n\n2001,6,1\n", "line 2 and line 4: duplicate year 2001"),
        ("year,biomass,catch\n2001,5,1\n2002,-6,1\n", "line 3: biomass is '-6'"),
        ("year,biomass,catch\n2001,5,lots\n", "line 2: catch is 'lots'"),
        ("year,biomass,catch\n2000,5,1\n2001.5,5,1\n", "line 3: year is '2001.5'"),
        ("year,biomass,catch\n2000,5,1\n,5,1\n2002,5,1\n", "line 3: year is ''"),
        ("year,biomass,catch\n1/2/03,5,1\n", "all four digits"),
        ("year,biomass,catch\n2001,5,1,9\n", "line 2 has 4 cells"),
        ("year;biomass;catch\n2001;5.5;1,5\n", "decimal points, as in '5.5' on line 2, and decimal commas"),
        ("year,biomass,catch,cv\n2001,5,1,20\n", "line 2: cv is '20'"),
        ("year,biomass,catch\n" + "1,1,1\n" * 1_000_002, "the limit is 1,000,000"),
        (b"PK\x03\x04 and no more", "the workbook is damaged"),
    ],
    ids=range(14),
)
def test_bad_tables_are_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        jp.read_stocks(saved(tmp_path, text))


def test_the_ram_database_gives_each_stock_its_best_columns_in_matching_units(tmp_path):
    names = ["stockid", "stocklong", "year", "TB", "SSB", "TC", "TL", "TBdivTBmsy"]
    values = [
        ["COD", "Atlantic cod", 2000, 9, 5, 2, 1, 0.5],
        ["HAKE", "Hake", 2000, None, 5, None, 1, None],
        ["SEAL", "Seal", 2000, 9, 5, 2, None, None],
        ["CRAB", "Crab", 2000, 9, None, 2, None, None],
    ]  # Made up.
    units = [
        ["stockid", "TB", "SSB", "TC", "TL"],
        ["COD", *["MT"] * 4],
        ["SEAL", "E00", "MT", "MT"],
        ["CRAB", "E00", None, "MT"],
    ]
    path = workbook(tmp_path / "ram.xlsx", timeseries_units_views=units, timeseries_values_views=[names, *values])
    with pytest.warns(UserWarning, match="different units, TB \\(E00\\) and TC \\(MT\\)"):
        table = jp.read_stocks(path)
    assert table.to_numpy().tolist() == [["COD", 2000, 9, 2], ["HAKE", 2000, 5, 1], ["SEAL", 2000, 5, 2]]
    assert "column TB (MT), and catch from TC (MT)" in read_series(path, "Atlantic cod")["COD"].notes[0]
    assert jp.read_stocks(pd.DataFrame(values, columns=names), biomass="SSB")["biomass"].tolist() == [5, 5, 5]
    with pytest.raises(ValueError, match="are Atlantic cod"):
        read_series(path, "atlantik cod")
