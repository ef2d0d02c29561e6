"""Closed loops on simulated pollack: an empirical rule beside NumPy, one that refits, and ten times the replicates."""

import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxpomdp as jp
from experiments import numpy_loop
from experiments.benchmarks.measure import Row, against, compiled_time, in_fresh_process, timed

POLLACK: dict[str, Any] = {"linf": 85.6, "k": 0.19, "t0": -0.1, "a50": 4.105, "length_weight": (0.0076, 3.069)}
_REPLICATES, _YEARS = 500, 50
_PAIRS = 41


def beside_numpy() -> dict[str, Any]:
    """The two take turns, so that both meet the same load on the machine. Each draws its own random numbers."""
    truth, rule = jp.AgeStructured.from_life_history(**POLLACK), jp.TwoOverThree()
    stock, fishing = numpy_loop.Stock.of(**POLLACK), (float(truth.f_msy), float(truth.f_crash))

    def ours() -> Any:
        return jp.closed_loop(truth, {"2 over 3": rule}, years=_YEARS, replicates=_REPLICATES)

    def theirs() -> Any:
        noise = np.random.default_rng(0).standard_normal((2, numpy_loop.HISTORY_YEARS + _YEARS, _REPLICATES))
        return numpy_loop.run(stock, *fishing, np.exp(0.6 * noise[0]), np.exp(0.2 * noise[1]))

    first, _ = timed(ours)
    pairs = [(timed(ours)[0], timed(theirs)[0]) for _ in range(_PAIRS)]
    seconds, numpy_seconds = map(statistics.median, zip(*pairs, strict=True))
    return {"first": first, "seconds": seconds, "numpy": numpy_seconds}


def alone(rule: str, replicates: int) -> dict[str, Any]:
    """The first run, and a compiled one."""
    truth = jp.AgeStructured.from_life_history(**POLLACK)
    procedures = {rule: jp.TwoOverThree() if rule == "2 over 3" else jp.percentile_rule(interval=1)}

    def run() -> Any:
        return jp.closed_loop(truth, procedures, years=_YEARS, replicates=replicates)

    first, _ = timed(run)
    return {"first": first, "seconds": compiled_time(run, 21) if rule == "2 over 3" else timed(run)[0]}


def rows() -> Iterator[Row]:
    run = in_fresh_process(beside_numpy)
    detail = f"{1e3 * run['seconds']:.0f} ms against {1e3 * run['numpy']:.0f}; {run['first']:.2g} s with compilation"
    measure = f"Closed loop, 2 over 3, {_REPLICATES} replicates of 150 years: speed over NumPy's"
    yield against(measure, run["numpy"] / run["seconds"], "at least", 5, "×", detail)

    for rule, replicates in {"2 over 3": _REPLICATES, "yearly refits": 128}.items():
        few, many = (in_fresh_process(alone, rule, count) for count in (replicates, 10 * replicates))
        if rule == "yearly refits":
            detail = f"{few['first'] / replicates:.2g} s with compilation, for {replicates} replicates"
            measure = f"Closed loop, {rule}: a replicate of {_YEARS} years"
            yield against(measure, few["seconds"] / replicates, "at most", 0.1, " s", detail)
        measure = f"Closed loop, {rule}: {10 * replicates:,} replicates"
        detail = f"{many['seconds']:.2g} s against {few['seconds']:.2g}"
        detail += f"; {many['first'] / few['first']:.2g}× with compilation"
        yield against(f"{measure}, time over a tenth's", many["seconds"] / few["seconds"], "at most", 10, "×", detail)
        yield against(f"{measure}, peak memory", many["gigabytes"], "at most", 4, " GB")
