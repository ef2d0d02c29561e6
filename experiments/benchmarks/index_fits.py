"""Fits to relative indices: by default on real stocks, and beside JABBA's with the same priors."""

import functools
import subprocess
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxpomdp as jp
from experiments.benchmarks.measure import Row, against, in_fresh_process, timed
from experiments.index_cases import CASES, capacity_prior, fit_case

_TARGET_SECONDS = {"albacore": 2, "swos": 6}
_REAL_STOCKS = {"one index": ("ram.csv", "ALBAMED", 2), "six indices": ("ices.csv", "Cod6a", 8)}
_SEEDS = 5
_INDEX_COUNTS = (1, 8, 15, 30)

warnings.filterwarnings("ignore", ".*The data do not inform")  # That is so for most real stocks.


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


def by_default(table: str, stock: str) -> dict[str, Any]:
    """A real stock's first fit, the slowest of several more, and how many programs other lengths of it compile."""
    rows = pd.read_csv(table).query("stock == @stock")
    first, _ = timed(lambda: jp.fit(rows))
    began = time.process_time()
    seconds = max(timed(functools.partial(jp.fit, rows, seed=seed))[0] for seed in range(1, _SEEDS + 1))
    processor, events = (time.process_time() - began) / _SEEDS, list[str]()
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    for years in range(1, _SEEDS + 1):
        jp.fit(rows[years:])
    compiled = sum("backend_compile" in event for event in events)
    return {"first": first, "seconds": seconds, "processor": processor, "compiled": compiled}


def all_stocks(table: str) -> dict[str, Any]:
    """With their reference points, and with compilation."""
    seconds, points = timed(lambda: jp.fit(table).reference_points())
    return {"seconds": seconds, "converged": float(points["median"].notna().mean())}


def _real_stocks(folder: Path) -> Iterator[Row]:
    if not (folder / "ram.csv").exists():
        yield Row("Default fits to real stocks", "not run: --data must hold status/ram.csv and ices.csv")
        return
    for name, (table, stock, target) in _REAL_STOCKS.items():
        fit = in_fresh_process(by_default, str(folder / table), stock)
        detail = f"{fit['processor']:.2g} processor-seconds on average; {fit['first']:.2g} s with compilation"
        yield against(f"Default fit, {name}: slowest of {_SEEDS}", fit["seconds"], "at most", target, " s", detail)
        yield against(f"The same at {_SEEDS} other lengths: programs compiled", fit["compiled"], "at most", 0, "")
    fits = in_fresh_process(all_stocks, str(folder / "ram.csv"))
    detail = f"with compilation; {fits['converged']:.0%} converged"
    yield against("Default fits of 154 stocks", fits["seconds"], "at most", 120, " s", detail)
    yield against("The same: memory", fits["gigabytes"], "at most", 3, " GB")


def jabba(rscript: str, name: str, table: Path) -> tuple[float, float]:
    """Its processor-seconds and its effective draws."""
    case = CASES[name]
    numbers = [*case.r, *capacity_prior(case, pd.read_csv(table)), *case.depletion, case.fixed_error]
    command = [rscript, str(Path(__file__).with_name("jabba.R")), str(table), *map(str, numbers)]
    seconds, ess = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-2:]
    return float(seconds), float(ess)


def rows(data: Path, rscript: str | None) -> Iterator[Row]:
    """`rscript` belongs to an installation of R that has JABBA."""
    yield from _real_stocks(data / "status")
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
