"""A solve, a sweep and a gradient whose answers are known, to check and time a device.

All are of the fishery in Memarzadeh and Boettiger (2019), "Resolving the measurement uncertainty paradox in ecological
management": logistic growth on 100 stock sizes, with normal errors in growth and survey.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpomdp.analysis.sweeps import sweep
from jaxpomdp.ecology.growth import Logistic
from jaxpomdp.ecology.harvest import harvest_pomdp
from jaxpomdp.ecology.noise import Normal
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers.api import solve

_GAP = 2e-3
_POINT = (0.15, 0.1, 0.75)  # σg, σm and r.
_OPTIMUM_THERE = (3.3453, 3.3474)  # Proven in float64 on a CPU. Every true bracket overlaps it.
_SLOPES_THERE = (-3.71, -2.29, 4.16)  # By central differences.
_SLOPE_RTOL = 0.02
# Theirs, from SARSOP, by σg: the bracket for σm = 0.1, and the value of an exact survey, which no other can exceed.
_PUBLISHED = {0.02: (3.5504, 3.5767), 0.1: (3.4555, 3.4752), 0.15: (3.3395, 3.3568)}
_WITH_EXACT_SURVEY = {0.02: 3.5888, 0.1: 3.5451, 0.15: 3.4762}
_SURVEY_ERRORS = np.arange(1, 11) / 100


class Finding(NamedTuple):
    """What a check computed, beside what is known."""

    passed: bool
    found: str
    known: str


class Timed(NamedTuple):
    """A check that was made twice. The first call compiles."""

    finding: Finding
    first_seconds: float | None
    again_seconds: float | None


def _fishery(sigma_g: Any, sigma_m: Any, r: Any = _POINT[2]) -> POMDP:
    return harvest_pomdp(Logistic(r, 1.0), jnp.linspace(0, 2, 100), Normal(sigma_g), Normal(sigma_m), binning="sarsop")


def _check_solve() -> Finding:
    solution = solve(_fishery(*_POINT), tolerance=_GAP)
    lower, upper = float(solution.lower), float(solution.upper)
    least, most = _OPTIMUM_THERE
    passed = bool(solution.converged) and lower <= most and least <= upper
    return Finding(passed, f"{lower:.4f} to {upper:.4f}, {solution.status}", f"{least} to {most}")


def _check_sweep() -> Finding:
    table = sweep(_fishery, {"sigma_g": list(_PUBLISHED), "sigma_m": _SURVEY_ERRORS}, tolerance=_GAP).to_frame()
    published = table[table["sigma_m"] == _SURVEY_ERRORS[-1]]
    least, most = np.transpose(list(_PUBLISHED.values()))
    inside = int(((least <= published["lower"]) & (published["upper"] <= most)).sum())
    ceiling = np.minimum(table["upper"], table["sigma_g"].map(_WITH_EXACT_SURVEY))
    consistent = int(((published["lower"].min() <= table["upper"]) & (table["lower"] <= ceiling)).sum())
    found, known = (f"{a} inside SARSOP's, {b} in range" for a, b in ((inside, consistent), (len(least), len(table))))
    return Finding(found == known, found, known)


def _check_gradient() -> Finding:
    slopes = np.asarray(jax.grad(lambda point: solve(_fishery(*point), tolerance=_GAP).lower)(jnp.array(_POINT)))
    passed = np.allclose(slopes, _SLOPES_THERE, rtol=_SLOPE_RTOL, atol=0)
    found, known = (", ".join(f"{slope:.2f}" for slope in each) for each in (slopes, _SLOPES_THERE))
    return Finding(passed, found, known)


CHECKS = {"solve": _check_solve, "sweep": _check_sweep, "gradient": _check_gradient}


def timed(check: Callable[[], Finding]) -> Timed:
    """Make a check twice, unless it fails. A device that cannot run it fails it, and does not stop the others."""
    seconds: list[float | None] = [None, None]
    for call in range(2):
        began = time.perf_counter()
        try:
            finding = check()
        except (RuntimeError, ValueError, MemoryError) as error:
            return Timed(Finding(False, f"{type(error).__name__}: {error}", "an answer"), None, None)
        seconds[call] = time.perf_counter() - began
        if not finding.passed:
            break
    return Timed(finding, *seconds)
