"""`jaxpomdp doctor`."""

import contextlib
import os
import platform
from typing import Annotated, Any

import typer

import jaxpomdp as jp
from jaxpomdp.cli import options, terminal
from jaxpomdp.errors import check_choice

_FAILED_STATUS = 1


def _installation() -> dict[str, Any]:
    import jax

    from jaxpomdp.numerics import devices, memory, schedule, threads
    from jaxpomdp.numerics.arrays import working_dtype

    settings = jax.config.values
    return {
        "versions": {"jaxpomdp": jp.__version__, "jax": jax.__version__, "python": platform.python_version()},
        "platform": devices.default_device().platform,
        "devices": [device.device_kind for device in devices.local_devices()],
        "device_bytes": memory.limit(),
        "host_cores": threads.cores(),
        "host_bytes": memory.on_host(),
        "precision": working_dtype().name,
        "schedule": schedule.current().name,
        "cache": settings["jax_compilation_cache_dir"] if settings["jax_enable_compilation_cache"] else None,
    }


def _hints(found: dict[str, Any]) -> list[str]:
    from jaxpomdp.numerics import devices, gpus

    hints = []
    if found["platform"] == "cpu" and gpus.visible(os.environ):
        hints.append("This machine has a GPU that JAX does not use. Check JAX_PLATFORMS, or install jaxpomdp[cuda].")
    if found["platform"] == "gpu" and found["precision"] == "float64":
        hints.append("Most GPUs run float64 at a thirtieth of their speed. Compare with JAX_ENABLE_X64=0.")
    if devices.host_cpu() is None:
        hints.append("JAX_PLATFORMS leaves out cpu, so fits must run on the accelerator, which is slow. Add it last.")
    return hints


def _run_checks(names: list[str]) -> list[dict[str, Any]]:
    """Each on the default device, and then on the host's CPU unless that would be the same."""
    from jaxpomdp.analysis import known_answers
    from jaxpomdp.numerics import devices, schedule

    places: dict[str, Any] = {"device": contextlib.nullcontext}
    if devices.host_cpu() is not None and not (devices.is_on_cpu() and schedule.current() is schedule.CPU):
        places["host CPU"] = schedule.on_host
    results = []
    with terminal.stages(len(names) * len(places)) as begin:
        for name in names:
            for place, settings in places.items():
                begin(f"The {name} on the {place}")
                with settings():
                    finding, first, again = known_answers.timed(known_answers.CHECKS[name])
                times = {"first_seconds": first, "again_seconds": again}
                results.append({"check": name, "on": place, **finding._asdict(), **times})
    return results


def _show_installation(found: dict[str, Any]) -> None:
    terminal.say(", ".join(f"{name} {version}" for name, version in found["versions"].items()))
    kinds = ", ".join(f"{found['devices'].count(kind)} × {kind}" for kind in dict.fromkeys(found["devices"]))
    terminal.say(f"Devices: {kinds}, with {found['device_bytes'] / 1e9:.1f} GB")
    terminal.say(f"Host: {found['host_cores']} CPU cores, with {found['host_bytes'] / 1e9:.1f} GB")
    terminal.say(f"Precision: {found['precision']}")
    terminal.say(f"Schedule: {found['schedule']}")
    terminal.say(f"Cache of compiled programs: {found['cache'] or 'none, so every run compiles afresh'}")


def _show_checks(results: list[dict[str, Any]]) -> None:
    def row(result: dict[str, Any]) -> list[str]:
        times = [f"{seconds:.2f}" if seconds else "" for seconds in (result["first_seconds"], result["again_seconds"])]
        verdict = "pass" if result["passed"] else "FAIL"
        return [result["check"], result["on"], verdict, result["found"], result["known"], *times]

    terminal.show_table(["Check", "On", "Result", "Found", "Known", "First, s", "Again, s"], list(map(row, results)))


def doctor(
    checks: Annotated[
        list[str] | None,
        typer.Argument(metavar="[CHECKS]...", help="Any of solve, sweep and gradient; by default all."),
    ] = None,
    json: options.Json = False,
) -> None:
    """Name the devices, precision and cache. Check known answers on the device, and time them beside the host's CPU."""
    jp.configure()
    from jaxpomdp.analysis.known_answers import CHECKS

    for name in checks or []:
        check_choice("check", name, CHECKS)
    found = _installation()
    if not json:
        _show_installation(found)
    results, hints = _run_checks(checks or list(CHECKS)), _hints(found)
    if json:
        terminal.show_json(found | {"checks": results, "hints": hints})
    else:
        _show_checks(results)
        for hint in hints:
            terminal.say(hint, "yellow")
    if not all(result["passed"] for result in results):
        raise typer.Exit(_FAILED_STATUS)
