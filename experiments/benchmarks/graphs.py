"""The search for small policy graphs, and a choice of surveys."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxpomdp as jp
from experiments.benchmarks.measure import Row, in_fresh_process, timed
from experiments.models import gouldian_finch, paradox, sumatran_tiger


def graph(name: str, max_nodes: int, finch_table: str) -> dict[str, Any]:
    builders = {"Sumatran tiger": sumatran_tiger, "Gouldian finch": lambda: gouldian_finch(finch_table)}
    solution = jp.solve(builders.get(name, paradox)())
    seconds, found = timed(lambda: jp.policy_graph(solution, max_nodes))
    return {"seconds": seconds, "share": found.share}


def survey_choice(stocks: int, r: float, timeout: float | None) -> dict[str, Any]:
    surveys = {
        "none": jp.Survey(None),
        "logbooks": jp.Survey(jp.LogNormal(0.4), cost=0.004),
        "trawl": jp.Survey(jp.LogNormal(0.1), cost=0.02),
    }
    problem = jp.harvest_pomdp(jp.Ricker(r, 1.0), np.linspace(0, 1.5, stocks), jp.LogNormal(0.15), surveys)
    first, _ = timed(lambda: jp.solve(problem))
    seconds, solution = timed(lambda: jp.solve(problem, timeout=timeout))
    return {"first": first, "seconds": seconds, "lower": float(solution.lower), "upper": float(solution.upper)}


def rows(data: Path) -> Iterator[Row]:
    table = data / "conservation" / "gouldian_finch.csv"
    for name, max_nodes in (("Sumatran tiger", 13), ("Gouldian finch", 6), ("Headline problem", 6)):
        measure = f"{name}: a graph of {max_nodes} nodes"
        if name == "Gouldian finch" and not table.exists():
            yield Row(measure, "skipped: no reference data")
            continue
        run = in_fresh_process(graph, name, max_nodes, str(table))
        yield Row(measure, f"{run['share']:.2%} of the upper bound, in {run['seconds']:.1f} s")

    for stocks, r, timeout in ((61, 0.75, None), (61, 0.75, 30), (121, 0.75, None), (61, 0.3, None), (61, 0.3, 30)):
        run = in_fresh_process(survey_choice, stocks, r, timeout)
        bounds = f"{run['lower']:.4f} to {run['upper']:.4f}, a gap of {1 - run['lower'] / run['upper']:.2%}"
        times = f"{run['seconds']:.1f} s" + ("" if timeout else f", or {run['first']:.0f} s with compilation")
        measure = f"Three surveys, {stocks} stocks, r = {r}" + (f", timeout {timeout}" if timeout else "")
        yield Row(measure, f"{bounds}; {times}; {run['gigabytes']:.1f} GB")
