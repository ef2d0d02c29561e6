"""A prior on r from what is known of the species: its class of resilience, or its life history.

Both speak of the *surplus rate*: the largest surplus, over the stock that grows it. That is r/2 for the logistic curve,
and is the same thing for any other, whose r has another meaning.
"""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from jaxpomdp.errors import InputError, check_choice

# The logistic curve's r in FishBase's classes (Froese and others, 2017). Each range is taken to hold 95%.
_RESILIENCE = {"very low": (0.015, 0.1), "low": (0.05, 0.5), "medium": (0.2, 0.8), "high": (0.6, 1.5)}
# Fmsy is about 0.87 times the natural mortality M of a bony fish (Zhou and others, 2012). The log-sd is our judgement.
_F_MSY_OVER_M, _LOG_SD = 0.87, 0.45
# M from the greatest age or from growth in centimetres (Then and others, 2015), with the log-sd of its error.
_MORTALITIES: dict[frozenset[str], tuple[Callable[..., float], float]] = {
    frozenset({"m"}): (lambda m: m, 0.0),
    frozenset({"max_age"}): (lambda max_age: 4.899 * max_age**-0.916, 0.32),
    frozenset({"linf", "k"}): (lambda linf, k: 4.118 * k**0.73 * linf**-0.33, 0.6),
}
FORMS = ("resilience(CLASS)", "life-history(m=M)", "life-history(max_age=YEARS)", "life-history(linf=CM, k=K)")
_CALL = re.compile(r"\s*(resilience|life[-_ ]history)\s*\(([^()]*)\)\s*")

_RATES = np.geomspace(1e-3, 1e3, 301)[:, None]  # Values of r, and shares of K, at which a curve is tabulated.
_DEPLETIONS = np.linspace(0.002, 0.998, 499)[None]


class SurplusRate(NamedTuple):
    """A lognormal prior on the surplus rate."""

    median: float
    log_sd: float

    def prior_for_r(self, curve_with: Callable[[Any], Callable[[Any], Any]]) -> dist.Distribution:
        """The lognormal that agrees at one standard deviation either side, for a curve with K = 1."""
        surplus = np.asarray(curve_with(_RATES)(_DEPLETIONS), float) - _DEPLETIONS
        with np.errstate(over="ignore", invalid="ignore"):
            rates = np.fmax.accumulate(surplus.max(1) / _DEPLETIONS[0, surplus.argmax(1)])
        wanted = math.log(self.median) + np.array([-self.log_sd, self.log_sd])
        low, high = np.interp(wanted, np.log(rates), np.log(_RATES[:, 0])).tolist()
        return dist.LogNormal((low + high) / 2, (high - low) / 2)


def _of_life_history(arguments: str) -> SurplusRate:
    pairs = [argument.partition("=") for argument in arguments.split(",")]
    try:
        traits = {name.strip(): float(value) for name, _, value in pairs}
    except ValueError:
        traits = {}
    if frozenset(traits) not in _MORTALITIES or not all(0 < value < math.inf for value in traits.values()):
        raise InputError(f"the life history is {arguments!r}; write {' or '.join(FORMS[1:])}, with numbers above zero")
    mortality, log_sd = _MORTALITIES[frozenset(traits)]
    return SurplusRate(math.expm1(min(_F_MSY_OVER_M * mortality(**traits), 2.0)), math.hypot(_LOG_SD, log_sd))


def parse(text: str) -> SurplusRate | None:
    """None unless the text has one of the `FORMS`."""
    if (call := _CALL.fullmatch(text.lower())) is None:
        return None
    if call[1] != "resilience":
        return _of_life_history(call[2])
    name = re.sub(r"[-_\s]+", " ", call[2]).strip()
    check_choice("class of resilience", name, _RESILIENCE)
    low, high = _RESILIENCE[name]
    return SurplusRate(math.sqrt(low * high) / 2, math.log(high / low) / (2 * 1.96))
