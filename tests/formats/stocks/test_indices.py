import re

import numpy as np
import pandas as pd
import pytest
import typer

import jaxpomdp as jp
from jaxpomdp.cli.options import READING
from jaxpomdp.cli.run import recorded
from jaxpomdp.formats.stocks.reader import read_each_stock
from tests.formats.stocks.tables import known, read, read_one, said, saved

SE = 0.472381  # √ln(1 + cv²) for a cv of 0.5.

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    ("header", "row", "options", "expected", "note"),
    [
        ("index,se,timing", "0,0.5,0.25", {}, {"index": 0, "se": 0.5, "timing": 0.25}, ""),
        ("Index,CV", "7,50%", {}, {"index": 7, "se": SE}, ""),
        ("index_Q1,cv", "7,0.5", {}, {"index_Q1": 7, "se_Q1": SE}, ""),
        ("index_Q1,cv_q1,index_b,se_b", "7,0.5,,0.1", {}, {"index_Q1": 7, "se_Q1": SE}, ""),
        ("index,index_se,index_upper", "7,0.5,9", {}, {"index": 7, "se": 0.5}, "Not used: 'index_upper'"),
        ("index_SSB,index_catch", "7,8", {}, {"index_SSB": 7, "index_catch": 8}, ""),
        ("index_a,se_b", "7,0.5", {}, {"index_a": 7}, "'se_b'"),
        ("index_a,index_b,cv", "7,8,0.5", {}, {"index_a": 7, "index_b": 8}, "cv_NAME"),
        ("index_a,index_b", "7,-999", {}, {"index_a": 7}, "-999"),
        ("Survey index,Survey index CV", "7,0.5", {}, {"index": 7, "se": SE}, "'Survey index'"),
        ("CPUE1,CPUE2,NAO index", "7,8,-1", {}, {"index_CPUE1": 7, "index_CPUE2": 8}, "'CPUE2'"),
        ("biomass,cv,index", "9,0.5,7", {}, {"biomass": 9, "cv": 0.5, "index": 7}, ""),
        ("biomass,index", "9,A", {}, {"biomass": 9}, ""),
        ("biomass,CPUE", "9,7", {}, {"biomass": 9}, "--index"),
        ("biomass,CPUE", "9,7", {"index": "cpue"}, {"biomass": 9, "index": 7}, ""),
        ("biomass,cv", "9,0.5", {"index": "biomass"}, {"index": 9, "se": SE}, ""),
        ("north,south", "7,8", {"index": ["north", "south"]}, {"index_north": 7, "index_south": 8}, ""),
        ("index_a,index_b,index_c", "7,8,9", {"index": "a,c"}, {"index_a": 7, "index_c": 9}, "Not used: 'index_b'"),
    ],
)
def test_which_columns_are_indices(tmp_path, header, row, options, expected, note):
    stock = read_one(saved(tmp_path, f"year,catch,{header}\n2000,1,{row}\n"), **options)
    assert list(stock.rows)[:3] == ["year", "biomass", "catch"]
    assert list(stock.rows)[3:] == [name for name in expected if name != "biomass"]
    assert known(stock) == {name: [value] for name, value in {"year": 2000, "catch": 1, **expected}.items()}
    assert note in said(stock) if note else not stock.notes


@pytest.mark.parametrize(
    ("header", "row", "options", "message"),
    [
        ("index", "-1", {}, "line 2: index is '-1'"),
        ("index_a,se_a", "700,35", {}, "se_a is '35'; it must be a standard error on the log scale"),
        ("index,timing", "7,6", {}, "timing is '6'; it must be the share of the year"),
        ("index_a,index_a", "7,6", {}, "have one name"),
        ("Price index", "7", {}, "or a relative index with --index"),
        ("biomass", "7", {"index": "cpue"}, "no column named 'cpue'"),
        ("cpue", "7", {"index": "cpue", "biomass": "cpue"}, "would serve twice"),
        ("cpue", "7", {"index": 3}, "--index is 3"),
        ("cpue", "7", {"se_file": "se.csv"}, "--index-file; give that too"),
    ],
)
def test_bad_indices_are_named(tmp_path, header, row, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        jp.read_stocks(saved(tmp_path, f"year,catch,{header}\n2000,1,{row}\n"), **options)


@pytest.mark.parametrize("series", ["biomass", "CPUE"])
def test_row_numbers_are_no_index(series):
    frame = pd.DataFrame({"year": range(2000, 2008), series: [9.0, 3, 7, 8, 2, 6, 5, 4], "catch": 1.0})
    for rows in (frame, frame[frame[series] > 6], frame.sort_values(series)):
        pd.testing.assert_frame_equal(jp.read_stocks(rows.reset_index()), jp.read_stocks(rows))


@pytest.mark.parametrize("seed", range(8))
def test_the_result_reads_back_as_the_same_stocks(tmp_path, seed):
    rng = np.random.default_rng(seed)
    kinds = [["biomass", "cv"], ["index", "se"], ["index_LL 1", "timing_LL 1"], ["index_ssb", "se_ssb"]]
    parts = []
    for stock in "abcd":
        columns = [name for kind in rng.choice(4, rng.integers(1, 4), replace=False) for name in kinds[kind]]
        values = np.where(rng.random((6, len(columns))) < 0.3, np.nan, rng.random((6, len(columns))))
        values[0] = 0.5
        parts.append(pd.DataFrame(values, columns=columns).assign(stock=stock, year=range(1990, 1996), catch=0.25))
    source = pd.concat(parts, ignore_index=True)
    result = jp.read_stocks(source.sample(frac=1, random_state=seed).sort_values("stock"))
    pd.testing.assert_frame_equal(result, source, check_like=True)
    first = read(source)
    for again in (read(result), read(saved(tmp_path, result.to_csv()))):
        assert list(again) == list(first)
        for name, stock in again.items():
            pd.testing.assert_frame_equal(stock.rows, first[name].rows, check_like=True)


@pytest.fixture
def jabba(tmp_path):
    return {
        "source": saved(tmp_path, "Yr,LL,PS\n2000,1,\n2001,2,10\n2002,,20\n2003,4,30\n"),
        "index_file": saved(tmp_path, '"","Yr","JPN","US"\n"1",2001,1.5,NA\n"2",2002,1.25,7\n', "cpue.csv"),
        "se_file": saved(tmp_path, "Yr;b;a\n2001;0,2;\n2002;;0,3\n", "se.csv"),
    }


def test_jabbas_three_tables(jabba):
    stock = read_one(**jabba)
    assert known(stock) == {
        "year": [2000, 2001, 2002, 2003],
        "catch": [1, 12, None, 34],
        "index_JPN": [None, 1.5, 1.25, None],
        "se_JPN": [None, 0.2, None, None],
        "index_US": [None, None, 7, None],
        "se_US": [None, None, 0.3, None],
    }
    for words in ("sum of 'LL', 'PS'", "'PS' is blank in 2000", "'LL' has a gap in 2002", "by position"):
        assert words in said(stock)
    assert list(known(read_one(**jabba, index="US", catch="PS"))) == ["year", "catch", "index_US", "se_US"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Yr,LL,PS,Total\n2001,2,10,12\n", [12]),
        ("Yr,Landings,Discards\n2001,2,10\n", [12]),
        ("Yr,SWO\n2001,12\n", [12]),
        ("Yr,biomass,catch\n2001,99,12\n", [12]),
        ("Yr,LL,PS\n2000,1,1\n2001,,\n2002,2,2\n", [2, None, 4]),
        ("Yr,LL,PS\n2000,1,\n2001,,\n2002,,2\n", [1, None, 2]),
    ],
)
def test_the_catch_beside_an_index_file(tmp_path, jabba, text, expected):
    columns = known(read_one(**jabba | {"source": saved(tmp_path, text)}))
    assert columns["catch"][: len(expected)] == expected


@pytest.mark.parametrize(
    ("role", "text", "message"),
    [
        ("se_file", "Yr,a\n2001,0.2\n", "give one for each index"),
        ("index_file", "Yr,a,b\n2001,1,x\n", "other.csv, line 2: b is 'x'"),
        ("index_file", "Yr,a,b\n1,1,2\n", "no year in common"),
        ("source", "stock,year,catch\na,2001,1\nb,2001,1\n", "one stock's indices"),
    ],
)
def test_jabbas_tables_must_agree(tmp_path, jabba, role, text, message):
    with pytest.raises(ValueError, match=message):
        jp.read_stocks(**jabba | {role: saved(tmp_path, text, "other.csv")})


def test_the_command_line_passes_the_index_options(jabba):
    app, found = typer.Typer(), {}

    @app.command()
    @recorded(READING)
    def show(run, file: str):
        found.update(read_each_stock(run.table(file)))

    files = [jabba["source"], "--index-file", jabba["index_file"], "--se-file", jabba["se_file"]]
    app([*map(str, files), "--index", "US", "--index", "JPN"], standalone_mode=False)
    assert known(found["cod"]) == known(read_one(**jabba))
