import numpy as np
import pytest

from jaxpomdp.formats.stocks import units
from tests.formats.stocks.tables import known, read, read_one, said, saved

POUND = 0.45359237e-3  # In tonnes, by definition.
TONNES = {
    **dict.fromkeys(["t", "mt", "MT", "tonne", "Metric Tons", "Thousand Kilograms", "t/yr", "kg x 1,000"], 1),
    **dict.fromkeys(["1000 t", "'000 t", "000s tonnes", "mt x 1000", "kt", "10^3 t", "10³ t", "1e3 t"], 1e3),
    **dict.fromkeys(["thousand pounds", "1000 lbs", "lbs x 1000", "Thousand Pounds Whole Weight"], 1e3 * POUND),
    **dict.fromkeys(["Million lbs.", "lbs x 1000000", "millions of pounds"], 1e6 * POUND),
    "Pounds - Gutted Weight": POUND,
    "short tons": 2000 * POUND,
    "long tons": 2240 * POUND,
    "Grams": 1e-6,
    "Million Metric Tons": 1e6,
}
OTHERS = {
    "count": ["Number of individuals (fisheries)", "Number x 1,000,000", "Adult Fish", "N"],
    "relative": ["kg/tow", "Kilograms per hour", "kg h-1", "N/km2", "ratio", "B/Bmsy", "Billion Eggs", "%"],
    "any": ["thousands", "E03"],
    "unknown": ["M lbs", "lbs x 1000001", "boxes"],
}


def test_units_as_databases_write_them():
    assert {text: units.parse(text)[:2] for text in TONNES} == {
        text: ("mass", pytest.approx(size)) for text, size in TONNES.items()
    }
    for dimension, texts in OTHERS.items():
        assert [units.parse(text).dimension for text in texts] == [dimension] * len(texts)
    assert [units.parse(text) for text in ("", "NA", "select units")] == [None] * 3


def test_the_share_caught_does_not_depend_on_the_units(tmp_path):
    rng = np.random.default_rng(0)
    lines = ["stock,year,biomass,biomass units,catch,catch units"]
    shares = rng.uniform(0.01, 0.9, 60)
    for stock, share in enumerate(shares):
        size_unit, catch_unit = rng.choice(list(TONNES), 2)
        size, catch = 5000 / TONNES[size_unit], 5000 * share / TONNES[catch_unit]
        lines.append(f'{stock},2000,{size:.9e},"{size_unit}",{catch:.9e},"{catch_unit}"')
    stocks = read(saved(tmp_path, "\n".join(lines))).values()
    np.testing.assert_allclose([stock.rows["catch"][0] / stock.rows["biomass"][0] for stock in stocks], shares)


@pytest.mark.parametrize(
    ("header", "options", "column", "catch"),
    [
        ("year,Abundance (numbers),Catch (numbers)", {}, "biomass", 2),
        ("year,Abundance (thousands),Catch", {}, "biomass", 2),
        ("year,Biomass (t/km2),Catch (t/km2)", {}, "biomass", 2),
        ("year,Biomass (age 3+),Catch (t)", {}, "biomass", 2),
        ("year,Abundance (numbers),Catch (t)", {}, "index", 2),
        ("year,Abundance (numbers),Catch (t)", {"catch_factor": 3}, "biomass", 6),
        ("year,Biomass (t),Catch (numbers)", {}, "index", 2),
        ("year,Biomass (kg/tow),Catch (t)", {}, "index", 2),
        ("year,Biomass (kg/tow),Catch (t)", {"biomass": "biomass"}, "biomass", 2),
        ("year,SSB (million eggs),Catch", {}, "index", 2),
        ("year,Relative biomass,Catch", {"catch_factor": 3}, "index", 6),
        ("year,B/Bmsy,Catch", {}, "index", 2),
        ("year,biomass,catch\n,kg/tow,t", {}, "index", 2),
        ("Units,t,kg\nyear,biomass,catch", {}, "biomass", 0.002),
    ],
)
def test_a_stock_size_is_a_biomass_only_in_units_like_the_catchs(tmp_path, header, options, column, catch):
    stock = read_one(saved(tmp_path, f"{header}\n2000,9,2\n"), **options)
    assert known(stock) == {"year": [2000], column: [9], "catch": [catch]}
    assert column == "biomass" or "relative index" in said(stock)


def test_headings_in_different_weights_convert_when_there_are_several_stocks(tmp_path):
    stocks = read(saved(tmp_path, "stock,year,SSB (t),Catch (short tons)\na,2000,9,2\nb,2000,9,1\n"))
    assert known(stocks["b"])["catch"] == [0.907185] and "multiplied by 0.907185" in said(stocks["b"])
