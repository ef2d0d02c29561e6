"""Default priors, for stocks measured in units of their largest biomass."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpyro.distributions as dist

from jaxpomdp.errors import InputError, check_choice

Priors = dict[str, Any]  # A numpyro distribution for each parameter.

# The median and log-sd of a lognormal, or a fixed value. Lognormals are unbounded, so no stock is
# cut off at a limit. Curves that turn chaotic at a high r hold it closer than Beverton-Holt does.
_SIZE, _PROCESS = (1.2, 0.7), (0.1, 1.0)
DEFAULTS: dict[str | None, dict[str, Any]] = {
    "beverton-holt": {"r": (0.5, 1.3), "K": _SIZE, "sigma_g": _PROCESS},
    "logistic": {"r": (0.4, 0.9), "K": _SIZE, "sigma_g": _PROCESS},
    "ricker": {"r": (0.4, 0.9), "K": _SIZE, "sigma_g": _PROCESS},
    "allen": {"r": (1.0, 0.9), "K": _SIZE, "C": (0.03, 1.2), "sigma_g": _PROCESS},
    "myers": {"r": (2.0, 0.8), "K": (1.5, 1.0), "theta": (1.2, 0.3), "sigma_g": _PROCESS},
    "gp": {"amplitude": 1 / 8, "length": (0.5, 0.5), "sigma_g": (0.05, 1.0)},
    "gp-bold": {"amplitude": 1 / 4, "length": (0.3, 0.5), "sigma_g": (0.05, 1.0)},
    None: {"sigma_g": _PROCESS},
}


def choose(growth: str | None, given: Mapping[str, Any] | None) -> tuple[Priors, dict[str, float]]:
    """The priors and the fixed values: a named model's defaults with the user's replacements."""
    chosen = {
        name: dist.LogNormal(math.log(shape[0]), shape[1]) if isinstance(shape, tuple) else shape
        for name, shape in DEFAULTS[growth].items()
    }
    for name, prior in (given or {}).items():
        if growth is not None:
            check_choice("parameter in priors", name, chosen)
        number = isinstance(prior, numbers.Real) and math.isfinite(prior)
        if not number and (not isinstance(prior, dist.Distribution) or prior.shape() != () or prior.is_discrete):
            raise InputError(
                f"the prior for {name} is {prior!r}; it must be a continuous numpyro distribution of one number, "
                "or a fixed value"
            )
        chosen[name] = prior
    if len(chosen) == 1:
        raise InputError("a growth curve of your own needs priors=, with a distribution for each of its parameters")
    fixed = {name: float(value) for name, value in chosen.items() if isinstance(value, numbers.Real)}
    if len(fixed) == len(chosen):
        raise InputError("priors= fixes every parameter; leave at least one to be fitted")
    return {name: prior for name, prior in chosen.items() if name not in fixed}, fixed
