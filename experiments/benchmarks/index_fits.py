"""Fits to relative indices, beside JABBA's with the same priors."""

import functools
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxpomdp as jp
from experiments.benchmarks.measure import Row, against, in_fresh_process, timed
from experiments.index_cases import CASES, capacity_prior, fit_case

_TARGET_SECONDS = {"albacore": 2, "swos": 6}
_SEEDS = 5
_INDEX_COUNTS = (1, 8, 15, 30)


def ours(name: str, data: str) -> dict[str, Any]:
    """The first fit; and the slowest, and the fewest effective draws, of several more with other seeds."""
    first, _ = timed(lambda: fit_case(name, Path(data)))
    began = time.process_time()
    runs = [timed(functools.partial(fit_case, name, Path(data), seed=seed)) for seed in range(1, _SEEDS + 1)]
    return {
        "first": first,
        "seconds": max(seconds for seconds, _ in runs),
        "processor": (time.process_time() - began) / _SEEDS,
        "ess": min(fit.to_frame()["ess"].min() for _, fit in runs),
    }


def with_indices(count: int) -> dict[str, Any]:
    """The median processor-seconds of compiled fits to the example stock, seen through this many noisy indices."""
    stock, rng = pd.read_csv(Path(jp.__file__).with_name("simulated-stock.csv")), np.random.default_rng(0)
    indices = {f"index_{i}": stock["biomass"] * rng.lognormal(0, 0.15, len(stock)) for i in range(count)}
    table = stock[["year", "catch"]].assign(**indices)
    seconds = []
    for seed in range(_SEEDS + 1):
        began = time.process_time()
        jp.fit(table, seed=seed)
        seconds.append(time.process_time() - began)
    return {"processor": float(np.median(seconds[1:]))}


def jabba(rscript: str, name: str, table: Path) -> tuple[float, float]:
    """Its processor-seconds and its effective draws."""
    case = CASES[name]
    numbers = [*case.r, *capacity_prior(case, pd.read_csv(table)), *case.depletion, case.fixed_error]
    command = [rscript, str(Path(__file__).with_name("jabba.R")), str(table), *map(str, numbers)]
    seconds, ess = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-2:]
    return float(seconds), float(ess)


def rows(data: Path, rscript: str | None) -> Iterator[Row]:
    """`rscript` belongs to an installation of R that has JABBA."""
    seconds_for = {count: in_fresh_process(with_indices, count)["processor"] for count in _INDEX_COUNTS}
    most = max(seconds_for)
    detail = ", ".join(f"{seconds:.2g} processor-seconds for {count}" for count, seconds in seconds_for.items())
    measure = f"Index fit, {most} indices: time over one's"
    yield against(measure, seconds_for[most] / seconds_for[1], "at most", most, "×", detail)

    for name, target in _TARGET_SECONDS.items():
        table = data / "indices" / f"{name}.csv"
        if not table.exists():
            yield Row(f"Index fit, {name}", f"not run: --data must hold indices/{name}.csv")
            continue
        fit = in_fresh_process(ours, name, str(data))
        detail = f"{fit['processor']:.2g} processor-seconds on average; {fit['first']:.2g} s with compilation"
        yield against(f"Index fit, {name}: slowest of {_SEEDS} seeds", fit["seconds"], "at most", target, " s", detail)
        yield against(f"Index fit, {name}: fewest effective draws", fit["ess"], "at least", 1000, "")
        if rscript is None:
            yield Row(f"JABBA, {name}", "not run: see --rscript")
            continue
        seconds, ess = jabba(rscript, name, table)
        compiled, cold = (fit["ess"] / cost / (ess / seconds) for cost in (fit["processor"], fit["first"]))
        yield Row(
            f"JABBA, {name}",
            f"{seconds:.0f} processor-seconds for {ess:.0f} effective draws; ours come {compiled:,.0f}× as fast, "
            f"or {cold:,.0f}× with compilation",
        )
