"""How long the commands keep a user waiting, as whole processes. A *start* is the time that JAX alone takes."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxpomdp as jp
from experiments.benchmarks.measure import Row, against, in_fresh_process

_START = ("-c", "import jax.numpy as j; j.ones(1).block_until_ready()")
# In turn, from an empty cache. The second has the first's size of grid, as 58% of the RAM stocks do; the third has not.
_STOCKS = (
    ("The first `advise` ever", "european-plaice-north-sea", 12),
    ("`advise` on a new stock", "european-plaice-irish-sea", 4),
    ("`advise` on a stock that needs a new size of grid", "acadian-redfish-gulf-of-maine-georges-bank", 4),
)
_SMALL_MODELS = ("Tiger.pomdp", "cheese.95.pomdp", "4x3.95.pomdp")
_TIMEOUTS = (("Hallway.pomdp", 5), ("TagAvoid.pomdp", 5), ("Hallway2.pomdp", 20), ("RockSample_11_11.pomdpx", 20))


def _run(cache: str, *arguments: Any) -> tuple[float, str]:
    """Python's seconds and output, with this folder for compiled programs."""
    settings = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    began = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    output = subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | settings).stdout
    return time.perf_counter() - began, output


def _in_starts(measure: str, target: float, cache: str, *arguments: Any) -> Row:
    """A start is timed before and after, since a shared machine's speed drifts."""
    before, seconds, after = (_run(cache, *own)[0] for own in (_START, ("-m", "jaxpomdp", *arguments), _START))
    start = (before + after) / 2
    return against(measure, seconds / start, "at most", target, " starts", f"{seconds:.1f} s; a start is {start:.1f} s")


def reading(model: str) -> dict[str, Any]:
    jp.read_problem(Path(model).with_name(_SMALL_MODELS[0]))  # Importing the reader is no part of it.
    began = time.perf_counter()
    jp.read_problem(model)
    return {"seconds": time.perf_counter() - began}


def rows(data: Path) -> Iterator[Row]:
    table, models = data / "ram" / "stocks.csv", data / "models"
    if not (table.exists() and models.exists()):
        yield Row("Waiting for the commands", "not run: --data must hold ram/stocks.csv and models/")
        return
    for flag, stocks in (("--precautionary", _STOCKS[:2]), ("--no-precautionary", _STOCKS)):
        with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as out:
            for measure, stock, target in stocks:
                yield _in_starts(
                    f"{measure}, {flag}", target, cache, "advise", table, flag, "--stock", stock, "--out", out
                )
    with tempfile.TemporaryDirectory() as cache:
        for name in _SMALL_MODELS:
            yield _in_starts(f"`solve` on a new small model: {name}", 2, cache, "solve", models / name)
    for name, timeout in _TIMEOUTS:
        with tempfile.TemporaryDirectory() as cache:
            seconds, output = _run(cache, "-m", "jaxpomdp", "solve", models / name, "--timeout", timeout, "--json")
        result, allowed = json.loads(output), 1 + in_fresh_process(reading, str(models / name))["seconds"]
        measure = f"`--timeout {timeout}` on {name}, with nothing compiled: late by"
        bounds = f"{result['lower']:.4g} to {result['upper']:.4g}"
        yield against(measure, seconds - timeout, "at most", round(allowed, 1), " s", bounds)
