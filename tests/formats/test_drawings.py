"""Drawings of policy graphs."""

import re

import numpy as np
import pytest
from defusedxml import ElementTree

import jaxpomdp as jp
from experiments.models import sumatran_tiger
from tests.helpers import small_harvest


def texts(path):
    return [element.text for element in ElementTree.parse(path).iter("{http://www.w3.org/2000/svg}text")]


def arcs(path):
    return re.findall(r'n(\d+) -> n(\d+) \[label="(.*)"\]', path.read_text())


def test_the_tiger_in_its_own_words(tmp_path):
    graph = jp.policy_graph(jp.solve(sumatran_tiger(), tolerance=1e-4))
    shown = texts(jp.draw_graph(graph, tmp_path / "a.svg"))
    assert {"0: manage", "11: survey", "12: surrender", "start"} <= set(shown)
    assert (shown.count("seen"), shown.count("not seen")) == (13, 13)
    assert "1405.28" in " ".join(shown)
    assert {("11", "12", "not seen"), ("11", "0", "seen")} <= set(arcs(jp.draw_graph(graph, tmp_path / "a.dot")))
    with pytest.raises(jp.InputError, match="suffix"):
        jp.draw_graph(graph, tmp_path / "a.png")


def test_parallel_arcs_become_ranges_that_match_the_links(tmp_path):
    graph = jp.policy_graph(jp.solve(small_harvest()), 3)
    drawn, surveys = arcs(jp.draw_graph(graph, tmp_path / "a.gv")), np.asarray(graph.problem.grids.observations)
    assert len({(node, target) for node, target, _ in drawn}) == len(drawn)
    links = np.full(graph.links.shape, -1)
    for node, target, label in drawn:
        for run in label.replace("always", "0 to 9").split(", "):
            ends = [float(end) for end in run.split(" to ")]
            links[int(node), (surveys > ends[0] - 1e-6) & (surveys < ends[-1] + 1e-6)] = int(target)
    possible = np.asarray(graph.possible)
    np.testing.assert_array_equal(links[possible], np.asarray(graph.links)[possible])


def test_names_stay_text(tmp_path):
    tiger, hostile = sumatran_tiger(), '<b>&amp;"\\N\0'
    names = {"actions": [hostile, "b", "c"]}
    problem = jp.POMDP(tiger.transition, tiger.observation, tiger.reward, start=tiger.start, names=names)
    graph = jp.policy_graph(jp.solve(problem), 2)
    assert '0: <b>&amp;"\\N' in texts(jp.draw_graph(graph, tmp_path / "a.svg"))
    assert r'"0: <b>&amp;amp;\"\\N "' in jp.draw_graph(graph, tmp_path / "a.dot").read_text()
