"""Made-up files in the shapes that agencies and assessment programs publish."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from tests.formats.stocks.tables import known, read, read_one, said, saved, workbook

FILES = Path(__file__).with_name("published")
YEARS = [2000, 2001, 2002, 2003, 2004]
BIOMASS = np.array([10172, 7893, 7345, 6645, 6985])
CATCH = [720, 643, 709, 826, 962]
SAG = "AssessmentKey,AssessmentYear,FishStock,Purpose,Year,StockSize,StockSizeDescription,StockSizeUnits,"
SAG += "CatchesLandingsUnits,Landings,Catches,Low_StockSize\n"

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    ("file", "options", "column", "sizes", "words"),
    [
        ("smart_units_row.xlsx", {}, "biomass", BIOMASS, ["Thousand Pounds", "0.453592"]),
        ("smart_units_row.xlsx", {"catch_factor": 0.453592}, "biomass", BIOMASS, []),
        ("smart_eggs.xlsx", {}, "index", 2 * BIOMASS, ["Million Eggs", "Metric Tons"]),
        ("sag_unit_columns.csv", {}, "index", BIOMASS, ["individuals", "tonnes"]),
        ("sag_unit_columns.csv", {"catch": "catches", "biomass": "SSB"}, "index", BIOMASS, ["individuals", "tonnes"]),
        ("sag_two_purposes.csv", {}, "biomass", BIOMASS, ["purpose Advice"]),
        ("sag_export_stocksize.csv", {}, "biomass", BIOMASS, []),
        ("sag_export_stocksize.csv", {"index": "StockSize"}, "index", BIOMASS, []),
        ("cpue_index.csv", {}, "index", 0.2 * BIOMASS, ["'CPUE'"]),
        ("cpue_index.csv", {"biomass": "CPUE"}, "biomass", 0.2 * BIOMASS, ["--index 'CPUE'"]),
        ("cmsy_headings.csv", {}, "index", BIOMASS, ["'bt'"]),
        ("cmsy_headings.csv", {"biomass": "bt"}, "biomass", BIOMASS, []),
        ("spict_long.txt", {}, "index", BIOMASS, ["SPiCT"]),
        ("dlm_years_across.csv", {}, "index", [1.13, 0.88, 0.82, 0.74, 0.78], []),
    ],
)
def test_one_stock_in_each_shape(file, options, column, sizes, words):
    stock = read_one(FILES / file, **options)
    columns = known(stock)
    assert set(columns) - {"timing"} == {"year", "catch", column}
    assert columns["year"][:5] == YEARS
    np.testing.assert_allclose(columns[column][:5], sizes, rtol=1e-6)
    np.testing.assert_allclose(columns["catch"][:5], CATCH, rtol=1e-4)
    assert all(word in said(stock) for word in words)


def test_stocksmart_stocks_side_by_side():
    table = jp.read_stocks(FILES / "smart_two_stocks.xlsx")
    assert table[table["year"] == 2000].to_numpy().tolist() == [
        ["Example perch - Outer Bank", 2000, 10172, 720],
        ["Example sole - Inner Bay", 2000, 5086, 360],
    ]


@pytest.mark.parametrize(
    ("file", "options", "reason"),
    [
        ("sag_stock_vanishes.csv", {}, "no biomass or index"),
        ("sag_stock_vanishes.csv", {"catch": "catches"}, "no catch and no biomass or index"),
        ("sag_export_stray_comma.csv", {}, "line 7 has 10 cells"),
    ],
)
def test_a_bad_stock_is_listed_and_the_other_read(file, options, reason):
    with pytest.warns(UserWarning, match=f"Left out: .*{reason}.*'abc.27.2'"):
        table = jp.read_stocks(FILES / file, **options)
    assert table.to_dict("list") == {"stock": ["xyz.27.1"] * 5, "year": YEARS, "biomass": [*BIOMASS], "catch": CATCH}


@pytest.mark.parametrize(("file", "error"), [("error_cell.xlsx", "#DIV/0!"), ("formula_errors.xlsx", "#REF!")])
def test_spreadsheet_errors_are_named(file, error):
    with pytest.raises(ValueError, match=rf"cell B3\): biomass is '{error}'"):
        jp.read_stocks(FILES / file)


def test_only_the_stock_with_a_spreadsheet_error_is_at_fault(tmp_path):
    rows = [["stock", "year", "biomass", "catch", "F"], ["a", 2000, 9, 1, "#DIV/0!"], ["a", 2001, "#N/A", 2]]
    rows += [["b", 2000, 9, "=C3*2"], ["c", "=B4+1", "=C4", "=D4"]]
    stocks = read(workbook(tmp_path / "a.xlsx", data=[[], *([None, None, *row] for row in rows)]))
    assert known(stocks["a"]) == {"year": [2000, 2001], "biomass": [9, None], "catch": [1, 2]}
    assert "cell F5): catch is '=C3*2'; the formula has no stored value" in stocks["b"].rows
    assert "cell D6): year is '=B4+1'" in stocks["c"].rows


def test_the_ram_database_gives_the_pair_with_the_most_usable_years():
    columns = known(read_one(FILES / "ram_sparse_column.xlsx"))
    assert columns == {"year": [*YEARS, 2005], "biomass": [100] * 6, "catch": [4] * 6}
    assert set(known(read_one(FILES / "ram_sparse_column.xlsx", index="SSB"))) == {"year", "catch", "index"}


def test_each_stock_of_an_ices_export_is_settled_by_itself(tmp_path):
    rows = """\
        1,2021,latest,Advice,2000,11,SSB,tonnes,tonnes,1,2,
        2,2022,latest,Advice,2000,12,SSB,tonnes,tonnes,1,3,
        3,2022,latest,Replaced,2000,13,SSB,tonnes,tonnes,1,4,
        4,2023,latest,Bench,2000,14,SSB,tonnes,tonnes,1,5,
        5,2022,landed,Advice,2000,50,SSB,tonnes,tonnes,6,,
        5,2022,landed,Advice,2001,51,SSB,tonnes,tonnes,7,9,
        6,2022,converted,Advice,2000,50,SSB,1000 t,tonnes,,7000,
        7,2022,ratio,Advice,2000,1.2,B/Bmsy,tonnes,tonnes,,2,
        8,2022,mislabelled,Advice,2000,1.6,SSB,tonnes,tonnes,,11000,
        9,2021,older,Advice,2000,30,SSB,tonnes,tonnes,,3,
        10,2022,older,Advice,2000,,,,tonnes,,4,
        11,2021,typo,Advice,2000,30,SSB,tonnes,tonnes,,3,
        12,2022,typo,Advice,2000,3O,SSB,tonnes,tonnes,,3,
        13,2022,shifted,Advice,2000,30,SSB,tonnes,tonnes,1,200,1300,
        14,2022,mixed,Advice,2000,30,SSB,tonnes,tonnes,,3,
        14,2022,mixed,Advice,2001,30,SSB,tonnes,kg,,3000,
        16,2022,undated,Advice,2000,30,SSB,tonnes,tonnes,,3,
        16,,undated,Advice,2000,30,SSB,tonnes,tonnes,,3,
        15,2022,empty,Advice,,,,,,,,
    """
    stocks = read(saved(tmp_path, SAG + rows))
    assert {name: known(stock) for name, stock in stocks.items() if not isinstance(stock.rows, str)} == {
        "latest": {"year": [2000], "biomass": [12], "catch": [3]},
        "landed": {"year": [2000, 2001], "biomass": [50, 51], "catch": [6, 7]},
        "converted": {"year": [2000], "biomass": [50], "catch": [7]},
        "ratio": {"year": [2000], "catch": [2], "index": [1.2]},
        "mislabelled": {"year": [2000], "catch": [11000], "index": [1.6]},
        "older": {"year": [2000], "biomass": [30], "catch": [3]},
    }
    notes = {"latest": "key 2", "landed": "discards", "mislabelled": "misstated", "older": "passed over"}
    assert all(words in said(stocks[name]) for name, words in notes.items())
    reasons = {"typo": "'3O'", "shifted": "13 cells", "mixed": "several units", "empty": "no catch"}
    reasons["undated"] = "assessment year is ''"
    assert all(words in stocks[name].rows for name, words in reasons.items())


def test_components_are_stocks_and_total_biomass_stands_in(tmp_path):
    text = "StockKeyLabel,AssessmentComponent,Year,StockSize,TBiomass,Catches\n"
    stocks = read(saved(tmp_path, text + "cod,North,2000,5,9,1\ncod,South,2000,6,9,1\nling,NA,2000,,9,1\n"))
    biomass = {name: known(stock)["biomass"] for name, stock in stocks.items()}
    assert biomass == {"cod (North)": [5], "cod (South)": [6], "ling": [9]}


def test_each_stock_of_a_stocksmart_workbook_is_settled_by_itself(tmp_path):
    columns = [
        ["Stock Name", "Stock ID", "Assessment Year", "Assessment Month", "Parameter", "Description", "Unit", None],
        [None, None, None, None, None, None, None, 2000],
        ["Perch", 1, 2022, 11, "Catch", "Landings", "lbs x 1000", 1000],
        ["Perch", 1, 2022, 11, "Abundance", "Recruitment - Age 3", "Million Recruits", 7],
        ["Perch", 1, 2022, 11, "Abundance", "Adults", "Thousand Metric Tons", 5],
        ["Perch", 1, 2022, 11, "Fmort", "Log F", "Rate", -2],
        ["Perch", 1, 2022, 9, "Catch", "Landings", "mt", 1],
        ["Perch", 1, 2022, 9, "Abundance", "Adults", "mt", 2],
        ["Snapper", 2, 2020, 1, "Catch", "Landings", "Number of Fish", 30],
        ["Snapper", 2, 2020, 1, "Abundance", "Adults", "Metric Tons", 400],
        ["Squid", 3, 2020, 1, "Catch", "Landings", "mt", 3],
    ]
    path = workbook(tmp_path / "a.xlsx", data=zip(*columns, strict=True), citation=[["Cite the year"]])
    stocks = read(path)
    assert known(stocks["Perch"]) == {"year": [2000], "biomass": [5], "catch": [0.453592]}
    assert known(stocks["Snapper"]) == {"year": [2000], "catch": [30], "index": [400]}
    assert "Metric Tons" in said(stocks["Snapper"]) and "Number of Fish" in said(stocks["Snapper"])
    assert "no biomass or index" in stocks["Squid"].rows

    stocks = read(path, catch_factor=2)
    assert known(stocks["Perch"])["catch"] == [2000] and "imply 0.000453592" in said(stocks["Perch"])
    assert known(stocks["Snapper"]) == {"year": [2000], "biomass": [400], "catch": [60]}


TWO_STOCKS = {
    "merged names": ",Cod,,Hake,\nYear,Biomass,Catch,Biomass,Catch\n2000,9,1,6,4\n2001,8,2,5,5\n2002,7,3,4,6\n",
    "own years": "Cod,,,,Hake\nYear,SSB,Catch,,Year,SSB,Catch\n"
    "2000,9,1,,2002,4,6\n2001,8,2,,2001,5,5\n2002,7,3,,2000,6,4\n",
    "in headings": "year,Cod_biomass,Cod_catch,catch Hake,biomass Hake\n2000,9,1,4,6\n2001,8,2,5,5\n2002,7,3,6,4\n",
    "years across": "Stock,Variable,Unit,2000,2001,2002,Total\nCod,Biomass,t,9,8,7,24\n,Catch,kg,1000,2000,3000,6000\n"
    "Hake,Biomass,t,6,5,4,15\nHake,Catch,t,4,5,6,15\n",
    "unlabelled": ",,X2000,X2001,X2002\nCod,SSB,9,8,7\nCod,Catch,1,2,3\nHake,SSB,6,5,4\nHake,Catch,4,5,6\n",
    "blocks": "Name,Cod\nYear,2000,2001,2002\nBiomass,9,8,7\nCatch,1,2,3\n"
    "Name,Hake\nYear,2002,2001,2000\nBiomass,4,5,6\nCatch,6,5,4\n",
    "stacked": "stock_name,year,metric,value,units\n"
    + "".join(
        f"Cod,{2000 + t},Abundance,{9 - t},mt\nCod,{2000 + t},Catch,{1 + t}000,kg\n"
        f"Hake,{2000 + t},Abundance,{6 - t},mt\nHake,{2000 + t},Catch,{4 + t},mt\n"
        for t in range(3)
    ),
}


@pytest.mark.parametrize("layout", TWO_STOCKS)
def test_other_layouts_of_two_stocks(tmp_path, layout):
    expected = {
        "stock": ["Cod"] * 3 + ["Hake"] * 3,
        "year": YEARS[:3] * 2,
        "biomass": [9.0, 8, 7, 6, 5, 4],
        "catch": [1.0, 2, 3, 4, 5, 6],
    }
    pd.testing.assert_frame_equal(jp.read_stocks(saved(tmp_path, TWO_STOCKS[layout])), pd.DataFrame(expected))


def test_a_full_dlmtool_file(tmp_path):
    text = """\
        Name,Data
        Name,Perch
        Species,Perca exempli
        Year,1,2,3
        Catch,5,6,7
        CV Catch,0.1
        Abundance index,NA,1.5,1.2
        CV Abundance index,0.3
        Index 1,4,3,2
        CV Index 1,0.1,,0.1
        Vuln Index 1,1,1,1
        Recruitment index,9,9,9
        Biomass Reference,40
        CAL_bins,2000,2001,2002,2003
    """
    assert {name: known(stock) for name, stock in read(saved(tmp_path, text)).items()} == {
        "Perch": {
            "year": [1, 2, 3],
            "catch": [5, 6, 7],
            "catch_cv": [0.1] * 3,
            "index_Abundance index": [None, 1.5, 1.2],
            "se_Abundance index": [0.29356] * 3,
            "index_1": [4, 3, 2],
            "se_1": [0.0997513, None, 0.0997513],
        }
    }


def test_years_across_without_a_catch_name_the_option(tmp_path):
    path = saved(tmp_path, "Year,2000,2001,2002\nTake,1,2,3\nCPUE,6,5,4\n")
    with pytest.raises(ValueError, match=r"across the columns.*'Take', 'CPUE'; name one with --catch"):
        read(path)
    assert known(read_one(path, catch="take")) == {"year": YEARS[:3], "catch": [1, 2, 3], "index": [6, 5, 4]}


def test_spict_times_become_years_and_timing(tmp_path):
    text = "time_start,time_end,fleet,obs\n## 1999,2000,1,5\n2000,2000.5,1,3\n2000.5,2001,1.0,4\n2001,2001.5,1,9\n"
    stock = read_one(saved(tmp_path, text + "2000.25,2000.25,2,1.5\n2001,2002,3,8\n2000,2001,999,70\n"))
    assert known(stock) == {
        "year": [2000, 2001],
        "catch": [7, None],
        "index_2": [1.5, None],
        "timing_2": [0.25, None],
        "index_3": [None, 8],
        "timing_3": [None, 0.5],
    }
    assert "only part of 2001" in said(stock)

    expected = {"year": [2000, 2001], "catch": [3, 4], "index": [None, 8], "timing": [None, 0.75]}
    assert known(read_one(saved(tmp_path, "timeC obsC timeI obsI\n2000 3 2001.75 8\n2001 4 NA NA\n"))) == expected
    columns = known(read_one(saved(tmp_path, "time,catch,index\n2000.75,3,\n2001.75,4,8\n")))
    assert columns == expected | {"timing": [0.75, 0.75]}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2000.5,2001.5,1,3\n", "line 2: the catch runs from 2000.5 to 2001.5"),
        ("2000,2001,1,3\n2000,2001,1,3\n", "line 3: the catch overlaps"),
        ("2000,2001,1,3\n2000.2,2000.2,2,1\n2000.8,2000.8,2,1\n", "line 4: fleet 2 has a second value in 2000"),
    ],
)
def test_spict_times_that_do_not_fit_years_are_named(tmp_path, rows, message):
    with pytest.raises(ValueError, match=message):
        jp.read_stocks(saved(tmp_path, "time_start,time_end,fleet,obs\n" + rows))


def test_no_fault_of_one_stock_touches_another(tmp_path):
    rows = 'a,2000,9.5,1\nb,2000,"9,5",1\nc,2000,9,1\nc,2000,8,1\nd,2000,-9,1\n'
    rows += ",2000,9,1\ne,2000,,\nf,20x0,9,1\na,2001,8,1"
    stocks = read(saved(tmp_path, "stock,year,biomass,catch\n" + rows))
    assert [known(stocks[name])["biomass"][0] for name in "ab"] == [9.5, 9.5]
    assert {name for name, stock in stocks.items() if isinstance(stock.rows, str)} == {"c", "d", "e", "f", "(no name)"}
    with pytest.raises(ValueError, match=r"none of the 2 stocks can be read\nc: line 2.*\nd: the table has no catch"):
        jp.read_stocks(saved(tmp_path, "stock,year,biomass,catch\nc,2000,x,1\nd,2000,9,\n"))
