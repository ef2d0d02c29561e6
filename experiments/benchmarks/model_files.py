"""Standard model files, side by side with APPL."""

import contextlib
import io
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import jaxpomdp as jp
from experiments.benchmarks import appl
from experiments.benchmarks.measure import Row, against, compiled_time, in_fresh_process, timed
from experiments.models import paradox
from jaxpomdp.cli.main import run

SECONDS = 30
_SMALL = ("Tiger.pomdp", "cheese.95.pomdp", "4x3.95.pomdp")
_SIMULATED = ("Tiger.pomdp", "4x3.95.pomdp", "TagAvoid.pomdp", "RockSample_7_8.pomdpx")
_LARGE = {
    "Hallway.pomdp": "both bounds better",
    "Hallway2.pomdp": "both bounds better",
    "TagAvoid.pomdp": "lower better, gap at most 1.25 times",
    "RockSample_7_8.pomdpx": "both bounds better, under 4 GB",
}


def command(model: str, policy: str | None, seconds: float) -> dict[str, Any]:
    """`jaxpomdp solve`, with nothing compiled beforehand."""
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.redirect_stderr(io.StringIO()):
        run(["solve", model, "--timeout", str(seconds), "--json", *(["--output", policy] if policy else [])])
    return dict(json.loads(output.getvalue()))


def converted(model: str, target: str) -> dict[str, Any]:
    jp.write_problem(jp.read_problem(model), target)
    return {}


def round_trip() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        path = jp.write_problem(paradox(), Path(folder, "headline.pomdpx"))
        reading, dense = timed(lambda: jp.read_problem(path))
    problems = paradox(), dense
    built, read = (jp.solve(problem, tolerance=2e-3) for problem in problems)
    times = [compiled_time(lambda p=problem: jp.solve(p, tolerance=2e-3)) for problem in problems]  # type: ignore[misc]
    apart = max(abs(float(built.lower - read.lower)), abs(float(built.upper - read.upper)))
    return {"ratio": times[1] / times[0], "reading": reading, "apart": apart}


def _met(name: str, ours: dict[str, Any], theirs: Any) -> bool:
    if name.startswith("Tag"):
        return bool(
            ours["lower"] > theirs["lower"]
            and ours["upper"] - ours["lower"] <= 1.25 * (theirs["upper"] - theirs["lower"])
        )
    return bool(ours["lower"] > theirs["lower"] and ours["upper"] < theirs["upper"] and ours["gigabytes"] < 4)


def _recorded(folder: Path, name: str) -> dict[str, float]:
    row: Any = pd.read_csv(folder / "appl.csv", index_col="model").loc[name]
    return {**row, "wall": row["seconds"]}


def _side_by_side(name: str, folder: Path, program: str | None, scratch: Path) -> list[Row]:
    model, policy, copy = folder / name, scratch / "out.policyx", scratch / name
    theirs = appl.solve(program, model, SECONDS) if program else _recorded(folder, name)
    ours = in_fresh_process(command, str(model), str(policy), SECONDS - 3)  # Starting and writing take the rest.
    both = [
        f"{side['lower']:.6g} to {side['upper']:.6g} in {side['wall']:.{1 if side['wall'] < 10 else 0}f} s"
        for side in (ours, theirs)
    ]
    result = f"{both[0]}, {ours['gigabytes']:.1f} GB; APPL {both[1]}"
    rows = [
        Row(
            name,
            result,
            _LARGE.get(name, "gap at most 0.001"),
            _met(name, ours, theirs) if name in _LARGE else ours["converged"],
        )
    ]
    if program and name in _SIMULATED:
        in_fresh_process(converted, str(model), str(copy))
        value, error = appl.evaluate(program, copy, policy)
        agrees = ours["lower"] - 3 * error <= value <= ours["upper"] + 3 * error
        rows.append(
            Row(
                "… our policy and model file, in APPL's simulator",
                f"{value:.4g} ± {error:.2g}",
                "within our bounds",
                agrees,
            )
        )
    return rows


def rows(folder: Path, program: str | None) -> Iterator[Row]:
    """Without the peer, its figures are those recorded beside the models."""
    trip = in_fresh_process(round_trip)
    detail = f"bounds {trip['apart']:.0e} apart; {trip['reading']:.1f} s to read"
    yield against("Headline read back from .pomdpx: solve time", trip["ratio"], "at most", 3, "×", detail)
    if not (program or (folder / "appl.csv").exists()):
        yield Row("Standard models", "not run: give --pomdpsol, or --data with models/appl.csv")
        return
    with tempfile.TemporaryDirectory() as scratch:
        for name in (*_SMALL, *_LARGE):
            if (folder / name).exists():
                yield from _side_by_side(name, folder, program, Path(scratch))
            else:
                yield Row(name, f"not run: --data must hold models/{name}")
