import pandas as pd
import pytest

import jaxpomdp as jp
from experiments import conservation
from experiments.models import gouldian_finch
from tests.helpers import graph_value


@pytest.mark.slow
def test_the_study_without_the_finchs_table(tmp_path, capsys):
    conservation.main(["--out", str(tmp_path), "--data", str(tmp_path)])
    assert "The finch is left out" in capsys.readouterr().out
    tiger = pd.read_csv(tmp_path / "tiger.csv")
    assert tiger[["manage", "survey"]].to_numpy().tolist() == [[10, 2], [5, 1], [2, 0]]
    assert tiger["value"].tolist() == pytest.approx([1405.29, 1442.08, 1386.05], abs=0.005)
    cost = pd.read_csv(tmp_path / "monitoring.csv", index_col="monitoring_cost")["total_cost"]
    assert cost[0] == pytest.approx(114)  # That of a manager who always knows the level.
    assert 147.883 < cost[4] < 147.890
    for _, sizes in pd.read_csv(tmp_path / "sizes.csv").dropna().groupby("problem"):
        assert sizes["value"].is_monotonic_increasing and (sizes["nodes"] <= sizes["max_nodes"]).all()


@pytest.mark.slow
def test_six_nodes_for_the_finch(data):
    graph = jp.policy_graph(jp.solve(gouldian_finch(data / "conservation" / "gouldian_finch.csv")), 6)
    assert len(graph.actions) <= 6
    assert float(graph.value) == pytest.approx(graph_value(graph), abs=1e-9)
    assert 0.96 * 85.168 < graph.value < 85.108 < graph.upper  # A fine grid of beliefs puts the optimum between these.
