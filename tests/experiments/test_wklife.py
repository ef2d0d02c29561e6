import numpy as np
import pandas as pd
import pytest

from experiments import wklife
from jaxpomdp.management.closed_loop.operating import life_history


def test_schedules_match_the_stored_ones(data):
    stored = pd.read_csv(data / "wklife" / "at_age.csv")
    for stock in pd.read_csv(data / "wklife" / "stocks.csv").itertuples():
        ages = (int(stock.fbar_min), int(stock.fbar_max))
        ours = life_history.at_age(stock.linf, stock.k, stock.t0, stock.a50, (stock.a, stock.b), ages)
        theirs = stored[stored["stock"] == stock.stock][["m", "weight", "maturity", "selectivity"]]
        np.testing.assert_allclose(np.transpose(ours[:4]), theirs, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_reference_points_match_the_stored_ones(data):
    table = wklife.reference_points(pd.read_csv(data / "wklife" / "stocks.csv"))
    assert len(table) == 36
    assert table["relative_difference"].abs().max() < 1e-4


@pytest.mark.slow
def test_the_study_reproduces_the_published_risks_and_resumes(data, tmp_path, capsys):
    """For the stock that is furthest from them."""
    arguments = ["--data", str(data), "--out", str(tmp_path), "--stocks", "smn", "--refits", "48"]
    wklife.main(arguments)
    overview = pd.read_csv(tmp_path / "overview.csv").set_index("rule")
    assert overview["largest_risk_difference"]["2over3"] < 0.07
    assert overview["largest_risk_difference"]["rfb"] < 0.05
    assert overview["prob1"]["percentile"] < overview["their_prob1"][["2over3", "rfb"]].min()
    # The reference has 32 replicates of a cruder filter, so ours must be no worse, to three standard errors.
    reference = pd.read_csv(data / "wklife" / "percentile_rule.csv")
    ours = pd.read_csv(tmp_path / "rules.csv").query("rule == 'percentile'")
    both = ours.merge(reference, on=["stock", "history"], suffixes=("", "_reference"))
    margin = 3 * (1 + 48 / 32) ** 0.5
    assert len(both) == 2
    assert (both["prob1"] - both["risk"] < margin * both["prob1_se"]).all()
    assert (both["catch_over_msy_reference"] - both["catch_over_msy"] < margin * both["catch_over_msy_se"]).all()
    assert "Rose fish" in capsys.readouterr().out
    wklife.main(arguments)
    assert "Rose fish" not in capsys.readouterr().out
