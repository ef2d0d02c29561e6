"""Every column of numbers is used or named, and none becomes a catch or an index without evidence."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxpomdp as jp
from tests.formats.stocks.tables import known, read, read_one, said, saved, workbook

_RNG = np.random.default_rng(1)
YEARS = np.arange(2001, 2021)
INDEX = np.round(9 * np.exp(-0.06 * np.arange(20) + 0.15 * _RNG.normal(size=20)), 2)
SECOND = np.round(200 * INDEX * np.exp(0.2 * _RNG.normal(size=20)))
A, B, C = (_RNG.integers(low, high, 20) for low, high in ((80, 200), (20, 70), (5, 30)))
SD = np.round(INDEX * _RNG.uniform(0.15, 0.3, 20), 3)
LOG_SE = np.round(_RNG.uniform(0.1, 0.4, 20), 3)
QUOTA = np.repeat([400, 350], 10)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def table(headings, *columns, years=YEARS):
    return pd.DataFrame(dict(zip(["year", *headings.split(",")], [years, *columns], strict=True)))


def refusal(source, **options):
    with pytest.raises(jp.InputError) as caught:
        jp.read_stocks(source, **options)
    return str(caught.value)


def ending_in(last):
    return table("catch,index", A, INDEX, years=[*map(str, YEARS[:-1]), last])


@pytest.mark.parametrize("last", ["2020 (to Sept)", "Jan-Jun 2020", "2020-06", "2020 [partial]", "2020 (1-6)"])
def test_a_part_of_a_year_is_no_whole_years_catch(last):
    assert "whole year" in refusal(ending_in(last))
    assert known(read_one(ending_in(last).assign(catch=[*A[:-1], None])))["index"] == [*INDEX]


@pytest.mark.parametrize(
    ("last", "catch", "index"),
    [
        *((text, A[-1], INDEX[-1]) for text in ("2020 (provisional)", "2020*", "2020 (1)", "2020 (prel. data)")),
        *((text, np.nan, INDEX[-1]) for text in ("TAC 2020", "2020 (quota)", "2020 (advised)")),
        ("2020 (forecast)", np.nan, np.nan),
    ],
)
def test_remarks_on_a_year(last, catch, index):
    rows = read_one(ending_in(last)).rows.set_index("year").reindex(YEARS)
    np.testing.assert_array_equal(rows.loc[2020, ["catch", "index"]], [catch, index])


def test_a_footnote_or_a_comment_may_qualify_a_year(tmp_path):
    for text in ("year,catch,index\n2001,3,4\n2002,5*,6\n* {}\n", "year,catch,index,notes\n2001,3,4,\n2002,5,6,{}\n"):
        for remark in ("January to June only", "Landings through 30 September", "partial year"):
            assert "line 3: the year is '2002 (" in refusal(saved(tmp_path, text.format(remark)))
        for remark, catch in (("Agreed TAC", None), ("TAC exceeded", 5), ("Preliminary", 5), ("January-December", 5)):
            assert known(read_one(saved(tmp_path, text.format(remark))))["catch"] == [3, catch]


def test_a_remark_on_every_year_sets_none_apart():
    years = [f"{year} (Jul-Jun)" for year in YEARS]
    assert known(read_one(table("catch,index", A, INDEX, years=years)))["catch"] == [*A]


def test_years_across_the_columns_are_checked_too(tmp_path):
    text = "Year,2001,2002,2003,{}\nCatch,1,2,3,4\nCPUE,6,5,4,\nM,0.2\n"
    stock = read_one(saved(tmp_path, text.format("2004 (TAC)")))
    assert known(stock)["catch"] == [1, 2, 3] and "Not used: 'M'" in said(stock)
    assert "whole year" in refusal(saved(tmp_path, text.format("2004 (Jan-Jun)")))


@pytest.mark.parametrize("years", [np.sort((YEARS - 10) % 100), [98, 99, *YEARS[:-2] - 1], [201, *YEARS[1:]]])
def test_years_without_their_century_are_refused(years):
    assert "all four digits" in refusal(table("catch,index", A, INDEX, years=years))


def test_years_may_count_from_one_or_have_a_long_gap():
    for years in (YEARS - 2000, [1850, *YEARS[1:]]):
        assert known(read_one(table("catch,index", A, INDEX, years=years)))["year"] == [*years]


def test_no_row_is_lost_to_its_delimiters(tmp_path):
    for text in (
        "year catch index\n2001\t3\t4\n2002 5  6\n2003\t\t7",
        "year\tcatch\tindex\n2001 3\t4\n2002\t5 6\n2003 NA 7",
    ):
        expected = {"year": [2001, 2002, 2003], "catch": [3, 5, None], "index": [4, 6, 7]}
        assert known(read_one(saved(tmp_path, text))) == expected
    assert "line 3 has '2002;5;6' in one cell" in refusal(saved(tmp_path, "year,catch,index\n2001,3,4\n2002;5;6\n"))
    assert "line 3 has 2 values" in refusal(saved(tmp_path, "year catch index\n2001 3 4\n2002    6\n"))


@pytest.mark.parametrize(
    ("headings", "columns", "expected"),
    [
        ("Landings,Discards,Suma", (A, B, A + B), A + B),
        ("Trawl catch,Line catch,Total", (A, B, A + B), A + B),
        ("Harvest,Male harvest,Female harvest", (A + B, A, B), A + B),
        ("Total catch,Recreational catch", (A + B, B), A + B),
        ("Catch,Landings,Discards", (A + B + C, A, B), A + B + C),
        ("Total allowable catch,Landings,Catch value", (QUOTA, A, B), A),
        ("Landings,Discards", (A, 0 * B), A),
        ("Landings,Discards", (A, B), "--catch 'Landings' --catch 'Discards'"),
        ("Catch,Bycatch", (A, B), "--catch 'Catch' --catch 'Bycatch'"),
        ("Harvest,Sport", (A, B), "--catch 'Harvest' --catch 'Sport'"),
        ("Catch,Escapement,Total", (A, B, A + B), "choose it, or 'Catch', with --catch"),
        ("Landings,Total", (A, A + B), "choose one with --catch"),
        ("Total allowable catch", (QUOTA,), "no column for 'catch'"),
    ],
)
def test_the_catch_of_an_ordinary_table(headings, columns, expected):
    source = table(f"index,{headings}", INDEX, *columns)
    if isinstance(expected, str):
        assert expected in refusal(source)
    else:
        assert known(read_one(source))["catch"] == [*expected]


@pytest.mark.parametrize(
    ("headings", "columns", "expected"),
    [
        ("Gillnet,Seine,All gears", (A, B, A + B), A + B),
        ("Grand,Spain,France", (A + B, A, B), A + B),
        ("Spain,France,Subtotal,Discards", (A, B, A + B, C), A + B + C),
        ("Gillnet,Seine,Quota,Effort", (A, B, QUOTA, SECOND), A + B),
        ("Gillnet,Seine,Cupo", (A, B, QUOTA), "'Cupo' may be a quota"),
        ("Landings,Rainfall", (A, C), "'Rainfall' is not headed as a catch"),
        ("Catch,Recreational catch", (A, B), "--catch 'Catch' --catch 'Recreational catch'"),
        ("Spain,France,All countries", (A, B, A + B + C), "'All countries' is not the sum"),
    ],
)
def test_the_catch_of_a_table_of_fleets(headings, columns, expected):
    source, options = table(headings, *columns), {"index_file": table("Survey", INDEX)}
    if isinstance(expected, str):
        assert expected in refusal(source, **options)
    else:
        assert known(read_one(source, **options))["catch"] == [*expected]


def test_catches_that_are_added_keep_their_unit_and_an_unfished_last_year():
    source = table("Biomass (t),Trawl (kg),Line (kg)", SECOND, [*A[:-1], None], [*B[:-1], None])
    assert "--catch-factor 0.001" in refusal(source, catch=["Trawl", "Line"])
    rows = read_one(source, catch=["Trawl", "Line"], catch_factor=0.001).rows
    np.testing.assert_allclose(rows["catch"], [*(A + B)[:-1] / 1000, np.nan])


def test_names_shared_by_catches_and_indices_are_stocks_unless_they_are_fleets():
    stocks = read(table("cod_catch,hake_catch", A, B), index_file=table("hake_cpue,cod_cpue", SECOND, INDEX))
    assert {name: known(stock) for name, stock in stocks.items()} == {
        "cod": {"year": [*YEARS], "catch": [*A], "index": [*INDEX]},
        "hake": {"year": [*YEARS], "catch": [*B], "index": [*SECOND]},
    }
    assert known(read_one(table("LL,PS", A, B), index_file=table("LL,PS", INDEX, SECOND)))["catch"] == [*A + B]
    catches, indices = table("Cod,Hake", A, B), table("Cod,Hake", INDEX, SECOND)
    assert known(read_one(catches, index_file=indices, catch=["Cod", "Hake"]))["catch"] == [*A + B]
    assert list(known(read_one(catches, index_file=indices, catch="Hake"))) == ["year", "catch", "index_Hake"]
    assert "several stocks" in refusal(catches, index_file=table("Cod", INDEX))


@pytest.mark.parametrize("heading", ["index_hauls", "index_sample_size", "index_lcl", "index_var", "index_effort"])
def test_a_statistic_of_an_index_is_not_another(heading):
    stock = read_one(table(f"catch,index,{heading}", A, INDEX, B))
    assert list(known(stock)) == ["year", "catch", "index"] and f"Not used: '{heading}'" in said(stock)


@pytest.mark.parametrize("values", [SD, B, 3 * INDEX])
def test_an_unknown_addition_to_an_indexs_heading_is_asked_about_once(values):
    source = table("catch,index,index_x1", A, INDEX, values)
    assert "--index 'index' --index 'index_x1'" in refusal(source)
    settled = jp.read_stocks(source, index=["index", "index_x1"])
    assert [*jp.read_stocks(settled)["index_x1"]] == [*values]


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [("index_north", INDEX, SECOND), ("index_acoustic", INDEX, B), ("index_north", [None, *INDEX[1:]], B)],
)
def test_a_second_index_needs_a_surveys_name_or_behaviour(heading, first, second):
    assert known(read_one(table(f"catch,index,{heading}", A, first, second)))[heading] == [*second]


@pytest.mark.parametrize("heading", ["se", "index_se", "StdErr", "index_sd"])
def test_errors_on_a_doubtful_scale_are_asked_about(heading):
    source = table(f"catch,index,{heading}", A, INDEX, SD)
    assert f"--sd 'index={heading}'" in refusal(source)
    np.testing.assert_allclose(read_one(source, sd=heading).rows["se"], np.sqrt(np.log1p((SD / INDEX) ** 2)))
    np.testing.assert_allclose(jp.read_stocks(jp.read_stocks(source, se={"index": heading}))["se"], SD)


def test_options_give_any_series_its_errors_and_timing():
    source = table("catch,biomass,u,v,w,x,y", A, SECOND, INDEX, SECOND / 10, LOG_SE, YEARS + 0.25, B)
    stock = read_one(source, index="u", sd="biomass=v", cv=["u=w"], timing_column="x")
    np.testing.assert_allclose(stock.rows[["cv", "timing"]], [[0.1, 0.25]] * 20)
    np.testing.assert_allclose(stock.rows["se"], np.sqrt(np.log1p(LOG_SE**2)))
    assert "Not used: 'y'." in said(stock)
    assert "must say which of 'biomass', 'u'" in refusal(source, index="u", sd="v")
    assert "no column named 'z'" in refusal(source, sd="z")


@pytest.mark.parametrize(
    ("headings", "columns", "expected"),
    [
        ("Fall,Fall_cv", (INDEX, LOG_SE), ["index_Fall", "se_Fall"]),
        ("Spring_mean,Spring_lo,Spring_hi", (INDEX, INDEX - 1, INDEX + 1), ["index_Spring_mean"]),
        ("Mean,CV,N,Lower,Upper", (INDEX, LOG_SE, B, INDEX - 1, INDEX + 1), ["index_Mean", "se_Mean"]),
        ("Trawl,Effort,Temperature,Catch", (INDEX, SECOND, C, A), ["index_Trawl"]),
        ("JP_LL,JP_LL2", (INDEX, SECOND), ["index_JP_LL", "index_JP_LL2"]),
    ],
)
def test_the_indices_of_an_index_file(headings, columns, expected):
    assert list(known(read_one(table("Catch", A), index_file=table(headings, *columns))))[2:] == expected


def test_an_error_file_shows_that_every_column_is_an_index():
    catch, indices = table("Catch", A), table("US_NE,US_SE", INDEX, SECOND)
    assert "'US_SE' may be about an index" in refusal(catch, index_file=indices)
    assert known(read_one(catch, index_file=indices, se_file=table("a,b", SD, LOG_SE)))["se_US_SE"] == [*LOG_SE]


@pytest.mark.parametrize("heading", ["Fishing effort", "Days at sea", "Index of effort", "Hooks (1000s)"])
def test_effort_is_never_abundance(heading):
    np.testing.assert_allclose(read_one(table(f"catch,{heading}", A, SECOND)).rows["index"], A / SECOND)


def test_an_index_is_dated_by_its_own_times():
    later = [*(YEARS[2:] + 0.75), None, None]
    source = table("catch,time1,index1,time2,index2", A, YEARS + 0.25, INDEX, later, [*SECOND[2:], None, None])
    columns = known(read_one(source))
    assert columns["timing_index1"] == [0.25] * 20
    assert columns["index_index2"] == [None, None, *SECOND[2:]]
    assert columns["timing_index2"] == [None, None, *[0.75] * 18]


def test_options_name_the_columns_of_a_stacked_table():
    rows = [(area, 2001, kind, value) for area in "NS" for kind, value in (("catch", 3), ("cpue", 4 + (area == "S")))]
    source = pd.DataFrame(rows, columns=["Area", "Year", "Type", "Amount"]).assign(Lower=1.5)
    stocks = read(source, stock_column="Area", series_column="Type", value_column="Amount")
    assert {name: known(stock)["index"] for name, stock in stocks.items()} == {"N": [4], "S": [5]}
    assert "Not used: 'Lower'" in said(stocks["N"])
    assert "name one with --value-column" in refusal(source, series_column="Type")


def test_two_columns_may_name_a_stock_together():
    source = pd.concat([table("catch,index", A, INDEX).assign(Species="cod", Zone=zone) for zone in "NS"])
    assert "--stock-column 'Species' --stock-column 'Zone'" in refusal(source)
    assert list(read(source, stock_column=["Species", "Zone"])) == ["cod N", "cod S"]


def test_a_sheet_of_numbers_that_is_not_read_is_named(tmp_path):
    sheets = {
        "data": [["year", "catch", "index"], [2001, 3, 4]],
        "acoustic": [["year", "t"], [2001, 9]],
        "about": [["x"]],
    }
    assert "and not 'acoustic';" in said(read_one(workbook(tmp_path / "a.xlsx", **sheets)))


HEADINGS = [
    "biomass",
    "SSB upper",
    "cv",
    "se",
    "CPUE",
    "CPUE_cv",
    "cv_trawl",
    "index_trawl",
    "index_n",
    "timing",
    "Acou",
    "effort",
    "Landings",
    "Discards",
    "Total",
    "TAC",
    "F",
    "Recruits",
    "Survey index",
    "mean_length",
    "value",
    "Series",
    "sd",
    "Catch value",
    "index_b",
    "se_b",
    "Unnamed: 0",
]


@pytest.mark.parametrize("seed", range(150))
def test_a_column_either_changes_the_result_or_is_named(seed):
    rng = np.random.default_rng(seed)
    extra = rng.choice(HEADINGS, rng.integers(1, 6), replace=False)
    headings = rng.permutation(["catch", rng.choice(["index", "Abundance", "LPUE"]), *extra]).tolist()
    source = table(",".join(headings), *rng.uniform(0.1, 0.9, (len(headings), 20)))
    try:
        result = read_one(source)
    except jp.InputError as error:
        result = None
        assert re.search(r"--[a-z]", str(error))
    if result is None or isinstance(result.rows, str):
        assert result is None or re.search(r"--[a-z]", result.rows)
        return
    unused = " ".join(note for note in result.notes if note.startswith("Not used"))
    for heading in headings:
        changed = read_one(source.assign(**{heading: source[heading] * 1.01})).rows
        assert result.rows.equals(changed) == (repr(heading) in unused), heading
