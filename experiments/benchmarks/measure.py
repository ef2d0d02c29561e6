"""Timing, memory, and the rows of the results table."""

import json
import operator
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Row(NamedTuple):
    measure: str
    result: str
    target: str = ""
    met: bool | None = None


def against(measure: str, value: float, relation: str, target: float, unit: str, detail: str = "") -> Row:
    """A row for a figure that should be "at least" or "at most" its target."""
    met = {"at least": operator.ge, "at most": operator.le}[relation](value, target)
    figure = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return Row(
        measure, f"{figure}{unit}" + (f" ({detail})" if detail else ""), f"{relation} {target:,g}{unit}", bool(met)
    )


def machine() -> dict[str, Any]:
    devices = jax.devices()
    precision = "float64" if jax.config.values["jax_enable_x64"] else "float32"
    return {
        "name": f"{len(devices)} × {devices[0].device_kind} ({platform.machine()}), {precision}, JAX {jax.__version__}"
    }


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds for one call, and its result."""
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def compiled_time(function: Callable[[], Any], repeats: int = 5) -> float:
    """The median seconds of several calls, after one that compiles."""
    function()
    return sorted(timed(function)[0] for _ in range(repeats))[repeats // 2]


def peak_gigabytes() -> float:
    """The most host memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def in_fresh_process(
    function: Callable[..., dict[str, Any]], *arguments: Any, python: str = sys.executable
) -> dict[str, Any]:
    """Call a function in a new process with no compilation cache; add its `wall` seconds and `gigabytes`."""
    command = [python, "-m", __name__, function.__module__, function.__name__, json.dumps(arguments)]
    began = time.perf_counter()
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return {**json.loads(output.splitlines()[-1]), "wall": time.perf_counter() - began}


if __name__ == "__main__":
    import importlib

    import jaxpomdp as jp

    jp.configure(cache=False)
    figures = getattr(importlib.import_module(sys.argv[1]), sys.argv[2])(*json.loads(sys.argv[3]))
    print(json.dumps({**figures, "gigabytes": peak_gigabytes()}))
