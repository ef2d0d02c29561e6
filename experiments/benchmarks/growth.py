"""How far the gap closes within a timeout, on problems that stall without one."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxpomdp as jp
from experiments.benchmarks.measure import Row, against, in_fresh_process, timed
from experiments.benchmarks.model_files import command
from experiments.models import gouldian_finch, paradox


def headline() -> dict[str, Any]:
    first, _ = timed(lambda: jp.solve(paradox(), tolerance=5e-4, timeout=60))
    seconds, solution = timed(lambda: jp.solve(paradox(), tolerance=5e-4, timeout=60))
    return {"first": first, "seconds": seconds, "gap": float(solution.upper - solution.lower)}


def _bounds(problem: jp.POMDP, timeout: float) -> dict[str, Any]:
    solution = jp.solve(problem, tolerance=1e-6, timeout=timeout)
    return {"lower": float(solution.lower), "upper": float(solution.upper)}


def quiet_stock() -> dict[str, Any]:
    return _bounds(paradox(sigma_g=0.02, sigma_m=0.15), timeout=60)


def finch(table: str) -> dict[str, Any]:
    return _bounds(gouldian_finch(table), timeout=20)


def _interval(figures: dict[str, Any]) -> str:
    return f"{figures['lower']:.6g} to {figures['upper']:.6g}, in {figures['gigabytes']:.1f} GB"


def rows(data: Path) -> Iterator[Row]:
    """All but the first include their compilation."""
    figures = in_fresh_process(headline)
    detail = f"gap {figures['gap']:.2g}; {figures['first']:.0f} s with compilation"
    yield against("Headline to a gap of 0.0005, compiled", figures["seconds"], "at most", 5, " s", detail)
    figures = in_fresh_process(quiet_stock)
    gap = figures["upper"] - figures["lower"]
    yield against("The same with σg 0.02 and σm 0.15: gap after 60 s", gap, "at most", 0.015, "", _interval(figures))

    table, model = data / "conservation" / "gouldian_finch.csv", data / "models" / "RockSample_11_11.pomdpx"
    if not (table.exists() and model.exists()):
        yield Row("Gouldian finch and RockSample 11×11", "not run: --data must hold conservation/ and models/")
        return
    figures = in_fresh_process(finch, str(table))
    yield Row("Gouldian finch after 20 s", _interval(figures), "upper at most 85.17", figures["upper"] <= 85.17)
    figures = in_fresh_process(command, str(model), None, 120)
    is_met = figures["lower"] >= 20 and figures["gigabytes"] < 8
    yield Row("RockSample 11×11 after 120 s", _interval(figures), "lower at least 20, under 8 GB", is_met)
