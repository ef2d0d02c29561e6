"""Hidden models, alone and with a late survey and limits on change and on risk."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import jaxpomdp as jp
from experiments.benchmarks.measure import Row, against, in_fresh_process, timed
from experiments.models import rival_tipping_points

_RESOLUTIONS = ((16, 48, 24), (32, 48, 24), (64, 48, 24), (16, 96, 48))  # Draws, stocks and survey values.


def _figures(solve: Any) -> tuple[Any, dict[str, Any]]:
    first, _ = timed(solve)
    seconds, solution = timed(solve)
    return solution, {
        "first": first,
        "seconds": seconds,
        "lower": float(solution.lower),
        "upper": float(solution.upper),
    }


def tipping_points(count: int) -> dict[str, Any]:
    problem = jp.hidden_model(rival_tipping_points(count))
    return _figures(lambda: jp.solve(problem))[1]


def albacore(path: str, draws: int, stocks: int, surveys: int) -> dict[str, Any]:
    """The stock may be below 0.3·Bmsy in 5% of discounted years."""
    fit = jp.fit(pd.read_csv(path), plain=True)  # The default model leaves these limits barely in reach.
    fitted = fit.hidden_model(draws, stocks=stocks, surveys=surveys, survey_lag=1, max_decrease=0.3, max_increase=0.2)
    best, figures = _figures(lambda: jp.solve_constrained(fitted.problem, fitted.b_ratio < 0.3, 0.05))
    quota = float(fitted.problem.grids.actions[best.next_action()])
    return figures | {"risk": float(best.cost), "quota": quota, "pairs": int(best.iterations)}


def _describe(run: dict[str, Any]) -> str:
    return f"{run['lower']:.5g} to {run['upper']:.5g}; {run['seconds']:.1f} s, or {run['first']:.0f} s with compilation"


def rows(data: Path) -> Iterator[Row]:
    five, ten = (in_fresh_process(tipping_points, count) for count in (5, 10))
    yield against(
        "Five tipping points: gap", 100 * (1 - five["lower"] / five["upper"]), "at most", 2.5, "%", _describe(five)
    )
    yield against("Five tipping points: time", five["seconds"], "at most", 5, " s")
    yield Row("Five tipping points: lower bound", f"{five['lower']:.4f}", "above 1.66", five["lower"] > 1.66)
    yield Row("Ten tipping points", _describe(ten))

    path = data / "indices" / "albacore.csv"
    if not path.exists():
        yield Row("Albacore with every limit", "skipped: no reference data")
        return
    for resolution in _RESOLUTIONS:
        run = in_fresh_process(albacore, str(path), *resolution)
        name = "Albacore, {} draws of {} stocks, {} surveys".format(*resolution)
        detail = f"risk {run['risk']:.3f}, first quota {run['quota']:.1f}, {run['pairs']} pairs of prices"
        yield Row(name, f"{_describe(run)}; {run['gigabytes']:.1f} GB; {detail}")
        if resolution == _RESOLUTIONS[0]:
            yield against("Albacore: time", run["seconds"], "at most", 6, " s")
            yield against("Albacore: memory", run["gigabytes"], "at most", 2, " GB")
            yield against("Albacore: lower over upper", 100 * run["lower"] / run["upper"], "at least", 85, "%")
