"""Default priors, and the user's replacements.

A stock with only a survey of biomass is fitted in units of its largest biomass. A stock with an index has no such unit,
so is fitted in the data's own.
"""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpyro.distributions as dist
from numpyro.distributions.transforms import PowerTransform

from jaxpomdp.assessment.series import Index, Series
from jaxpomdp.errors import InputError, check_choice

Priors = dict[str, dist.Distribution]
GivenPriors = Mapping[
    str, dist.Distribution | float | str
]  # A number fixes its parameter; for text, see `parse_prior`.


class LogNormalPrior(NamedTuple):
    """A default prior. It has no upper limit, so no stock is cut off at one."""

    median: float
    log_sd: float

    def distribution(self, unit: float = 1.0) -> dist.Distribution:
        """With the median multiplied by `unit`."""
        return dist.LogNormal(math.log(self.median * unit), self.log_sd)


class ModelPriors(NamedTuple):
    """Every parameter of a model: those to fit, and those that are held at a value."""

    free: Priors
    fixed: dict[str, float]


_CAPACITY = LogNormalPrior(1.2, 0.7)
_PROCESS_NOISE = LogNormalPrior(0.1, 1.0)
_GP_NOISE = LogNormalPrior(0.05, 1.0)  # Additive, where a curve's is by default a share of the stock.

# Curves that turn chaotic at a high r hold it closer than Beverton-Holt does. A number is a fixed value.
DEFAULT_PRIORS: dict[str, dict[str, LogNormalPrior | float]] = {
    "beverton-holt": {"r": LogNormalPrior(0.5, 1.3), "K": _CAPACITY, "sigma_g": _PROCESS_NOISE},
    "logistic": {"r": LogNormalPrior(0.4, 0.9), "K": _CAPACITY, "sigma_g": _PROCESS_NOISE},
    "ricker": {"r": LogNormalPrior(0.4, 0.9), "K": _CAPACITY, "sigma_g": _PROCESS_NOISE},
    "allen": {"r": LogNormalPrior(1.0, 0.9), "K": _CAPACITY, "C": LogNormalPrior(0.03, 1.2), "sigma_g": _PROCESS_NOISE},
    "myers": {
        "r": LogNormalPrior(2.0, 0.8),
        "K": LogNormalPrior(1.5, 1.0),
        "theta": LogNormalPrior(1.2, 0.3),
        "sigma_g": _PROCESS_NOISE,
    },
    "fox": {"r": LogNormalPrior(0.2, 0.9), "K": _CAPACITY, "sigma_g": _PROCESS_NOISE},
    "pella-tomlinson": {
        "r": LogNormalPrior(0.3, 0.9),
        "K": _CAPACITY,
        "m": LogNormalPrior(1.5, 0.5),
        "sigma_g": _PROCESS_NOISE,
    },
    "gp": {"amplitude": 1 / 8, "length": LogNormalPrior(0.5, 0.5), "sigma_g": _GP_NOISE},
    "gp-curve": {"amplitude": 1 / 8, "length": LogNormalPrior(0.5, 0.5), "sigma_g": _GP_NOISE},
    "gp-bold": {"amplitude": 1 / 4, "length": LogNormalPrior(0.3, 0.5), "sigma_g": _GP_NOISE},
    "custom": {"sigma_g": _PROCESS_NOISE},  # The user gives the priors of the curve itself.
}


# With an index, these replace or join the defaults above. Amounts are in units of `Series.rough_capacity`.
_INDEX_PRIORS = {"K": LogNormalPrior(1.0, 1.0), "sigma_g": LogNormalPrior(0.07, 0.7)}
_EXTRA_ERROR = LogNormalPrior(0.15, 0.8)
_DEPLETION_RANGE = (0.1, 1.1)  # Log-uniform: catches are often recorded only from long after a fishery began.
# Not a parameter, but a function of them and the trajectory: the harvest rate over u_msy, as a geometric mean over the
# years in which each counts by its catch. Without a prior on it, any flat index is best explained by a huge stock that
# is hardly fished, and intervals miss the stocks that were depleted before their data begin.
FISHING_PRESSURE = "mean_u_ratio"
_FISHING_PRESSURE_PRIOR = LogNormalPrior(1.0, 0.7)
_OF_EACH_INDEX = ("q", "tau")  # "tau" stands for every index's, and "tau_NAME" for one.

# Priors that are written as text are always in the data's units.
_FORMS = {
    "lognormal": "lognormal(MEDIAN, LOG_SD)",
    "normal": "normal(MEAN, SD)",  # Cut off at zero, since no parameter is negative.
    "uniform": "uniform(LOW, HIGH)",
    "inverse-gamma": "inverse-gamma(SHAPE, SCALE)",  # Of the parameter's square, as JABBA's priors on variances are.
}
_CALL = re.compile(r"\s*([a-z-]+)\s*\(([^,()]*),([^,()]*)\)\s*")


def is_of_indices(name: str) -> bool:
    """Whether only a stock with an index has this parameter."""
    return name in ("depletion", FISHING_PRESSURE) or name.partition("_")[0] in _OF_EACH_INDEX


def index_parameter_names(indices: Sequence[Index]) -> list[str]:
    """Every name that `is_of_indices` and means something for these."""
    own = [index.own(stem) for index in indices for stem in _OF_EACH_INDEX]
    return list(dict.fromkeys(["depletion", FISHING_PRESSURE, *_OF_EACH_INDEX, *own])) if indices else []


def _checked(name: str, prior: object, unit: float = 1.0) -> dist.Distribution | float:
    """A user's prior. `unit` is the fit's unit for this parameter in the data's, which only text is given in."""
    if isinstance(prior, str):
        return parse_prior(name, prior, unit)
    if isinstance(prior, numbers.Real) and math.isfinite(prior):
        return float(prior)
    if not isinstance(prior, dist.Distribution) or prior.shape() != () or prior.is_discrete:
        raise InputError(
            f"the prior for {name} is {prior!r}; it must be a continuous numpyro distribution of one number, "
            "text such as 'lognormal(0.3, 0.5)', or a fixed value"
        )
    return prior


def _split(chosen: Mapping[str, dist.Distribution | float]) -> ModelPriors:
    fixed = {name: value for name, value in chosen.items() if isinstance(value, float)}
    free = {name: prior for name, prior in chosen.items() if name not in fixed}
    if not free.keys() - {FISHING_PRESSURE}:
        raise InputError("priors= fixes every parameter; leave at least one to be fitted")
    return ModelPriors(free, fixed)


def check_priors(model_name: str, given: GivenPriors) -> None:
    """Refuse what would be wrong for any stock."""
    for name, prior in given.items():
        if model_name != "custom" and not is_of_indices(name):
            check_choice("parameter in priors", name, DEFAULT_PRIORS[model_name])
        _checked(name, prior)
    if model_name == "custom" and set(given) <= {"sigma_g"}:
        raise InputError("a growth curve of your own needs priors=, with a distribution for each of its parameters")


def survey_priors(model_name: str, given: GivenPriors, units: Mapping[str, float]) -> ModelPriors:
    """For a stock with no index. `units` has the fit's unit, in the data's, of each parameter that is an amount."""
    chosen = {
        name: prior.distribution() if isinstance(prior, LogNormalPrior) else prior
        for name, prior in DEFAULT_PRIORS[model_name].items()
    }
    for name, prior in given.items():
        if name in chosen or model_name == "custom":
            chosen[name] = _checked(name, prior, units.get(name, 1.0))
    return _split(chosen)


def index_priors(model_name: str, given: GivenPriors, series: Series) -> ModelPriors:
    """For a stock with indices, in the data's units. A catchability is left out unless the user gives its prior."""
    indices = series.indices
    chosen = {
        name: prior.distribution(series.rough_capacity if name in ("K", "C") else 1.0)
        for name, prior in (DEFAULT_PRIORS[model_name] | _INDEX_PRIORS).items()
        if isinstance(prior, LogNormalPrior)
    }
    chosen["depletion"] = dist.LogUniform(*_DEPLETION_RANGE)
    chosen |= {index.own("tau"): _EXTRA_ERROR.distribution() for index in indices}
    for name, prior in given.items():
        if name.partition("_")[0] not in _OF_EACH_INDEX:
            chosen[name] = _checked(name, prior)
    for index in indices:
        for stem in _OF_EACH_INDEX:
            if (prior := given.get(index.own(stem), given.get(stem))) is not None:
                chosen[index.own(stem)] = _checked(index.own(stem), prior)
    has_scale = "K" in given or series.scale > 0 or any(index.own("q") in chosen for index in indices)
    if not has_scale:
        chosen.setdefault(FISHING_PRESSURE, _FISHING_PRESSURE_PRIOR.distribution())
    priors = _split(chosen)
    if FISHING_PRESSURE in priors.fixed:
        raise InputError(f"{FISHING_PRESSURE} follows from the parameters, so cannot be fixed; give it a distribution")
    for name, value in priors.fixed.items():
        if value < 0 or (value == 0 and name.partition("_")[0] in ("K", "depletion", "q")):
            raise InputError(f"{name} is fixed at {value:g}; it must be above zero")
    return priors


def _number(text: str) -> float:
    """NaN unless it is finite."""
    try:
        value = float(text)
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def parse_prior(name: str, text: str, unit: float = 1.0) -> dist.Distribution | float:
    """The prior of a parameter that is measured in `unit`s of the data's. A bare number is a fixed value."""
    if not math.isnan(fixed := _number(text)):
        return fixed / unit
    call = _CALL.fullmatch(text.lower())
    if call is None or call[1] not in _FORMS:
        raise InputError(
            f"the prior for {name} is {text!r}; it must be a number, a numpyro distribution, "
            f"or one of {', '.join(_FORMS.values())}"
        )
    family, first, second = call[1], _number(call[2]), _number(call[3])

    if family == "uniform":
        if not 0 <= first < second:
            raise InputError(f"the prior for {name} is {text!r}; {_FORMS[family]} needs 0 ≤ LOW < HIGH")
        return dist.Uniform(first / unit, second / unit)
    if not (first > 0 and second > 0):
        raise InputError(f"the prior for {name} is {text!r}; {_FORMS[family]} needs two numbers above zero")
    if family == "lognormal":
        return dist.LogNormal(math.log(first / unit), second)
    if family == "normal":
        return dist.TruncatedNormal(first / unit, second / unit, low=0.0)
    return dist.TransformedDistribution(dist.InverseGamma(first, second / unit**2), PowerTransform(0.5))
