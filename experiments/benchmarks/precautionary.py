"""Precautionary advice without its evidence: the fit, the quota and its bounds."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxpomdp as jp
from experiments.benchmarks.measure import Row, against, in_fresh_process, timed

_CASES = {
    "albacore, one index": ("indices/albacore.csv", None),
    "swordfish, seven indices": ("indices/swos.csv", None),
    "North Sea plaice, biomass": ("ram/stocks.csv", "european-plaice-north-sea"),
}


def advise(path: str, stock: str | None) -> dict[str, Any]:
    def once() -> float | None:
        return jp.advise(path, stock=stock, evidence=False).quota

    return {"first": timed(once)[0], "seconds": timed(once)[0]}


def rows(data: Path) -> Iterator[Row]:
    for label, (file, stock) in _CASES.items():
        name = f"Precautionary advice: {label}"
        if not (data / file).exists():
            yield Row(name, "skipped: no reference data")
            continue
        run = in_fresh_process(advise, str(data / file), stock)
        detail = f"{run['first']:.0f} s with compilation; {run['gigabytes']:.1f} GB"
        yield against(name, run["seconds"], "at most", 8, " s", detail)
