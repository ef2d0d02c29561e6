"""Default priors, and the user's replacements.

A stock with only a survey of biomass is fitted in units of its largest biomass. A stock with an index has no such unit,
so is fitted in the data's own.
"""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from jaxpomdp.assessment import knowledge
from jaxpomdp.assessment.prior_text import OFF, Prior, checked_prior
from jaxpomdp.assessment.series import Series
from jaxpomdp.ecology.growth import CURVES, bent
from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.numerics.compiling import jit

Parameters = dict[str, Array]
Priors = dict[str, dist.Distribution]
GivenPriors = Mapping[str, Prior | str]  # For text, see `prior_text`.


class LogNormalPrior(NamedTuple):
    """A default prior. It has no upper limit, so no stock is cut off at one."""

    median: float
    log_sd: float

    def distribution(self) -> dist.Distribution:
        """As numpyro has it."""
        return dist.LogNormal(math.log(self.median), self.log_sd)


class WeibullPrior(NamedTuple):
    """Likewise, but on the log scale its lower tail is long and its upper one short."""

    median: float
    log_sd: float

    def distribution(self) -> dist.Distribution:
        """The logarithm of a Weibull variable of shape k has the standard deviation π/(k·√6)."""
        shape = math.pi / (math.sqrt(6) * self.log_sd)
        return dist.Weibull(self.median / math.log(2) ** (1 / shape), shape)


class ModelPriors(NamedTuple):
    """Every parameter of a model, and any priors on what follows from them."""

    free: Priors
    fixed: dict[str, float]
    derived: Priors  # Of the fishing pressure, and of the status in some years.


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
# `experiments/real_status.py` scores them, and those of the additions, on real stocks.
INDEX_PRIORS: dict[str, LogNormalPrior | WeibullPrior] = {
    "K": LogNormalPrior(2.5, 2.0),
    "sigma_g": LogNormalPrior(0.1, 0.8),
    "depletion": WeibullPrior(0.5, 1.25),  # Any wider, its density would be infinite at zero, and have no mode.
    "tau": LogNormalPrior(0.15, 0.8),
    # Not a parameter, but a function of them and the trajectory: the harvest rate over u_msy, as a geometric mean over
    # the years in which each counts by its catch. Without a prior on it, any flat index is best explained by a huge
    # stock that is hardly fished, and intervals miss the stocks that were depleted before their data begin.
    "mean_u_ratio": LogNormalPrior(1.25, 1.0),
}
FISHING_PRESSURE = "mean_u_ratio"
# What a plain surplus-production model leaves out. A stock with an index has them all, unless one is switched off.
ADDITIONS: dict[str, LogNormalPrior | float] = {
    "density_power": LogNormalPrior(0.5, 0.7),
    "sigma_p": LogNormalPrior(0.8, 0.6),
    "persistence": 0.97,
    "index_power": LogNormalPrior(0.9, 0.3),
    "sigma_c": 0.2,
    "sigma_u": LogNormalPrior(0.15, 0.5),
    "wild_share": 0.02,
}
_BENT_CURVE = "beverton-holt"  # Any other is taken as it is named, unless `density_power` is given a prior.
_OF_EACH_INDEX = ("q", "tau")  # "tau" stands for every index's, and "tau_NAME" for one.
_NEEDING_AN_INDEX = ("depletion", FISHING_PRESSURE, "index_power", "sigma_u")
_SHARES = ("persistence", "wild_share")
_ABOVE_ZERO = ("K", "depletion", "density_power", "index_power")
_STATUS = re.compile(r"b_ratio_(\d+)")
_PRIOR_DRAWS = 4000  # They place a posterior in its prior: 100 of them lie in a tail of 2.5%.


def is_of_indices(name: str) -> bool:
    """Whether only a stock with an index has this parameter."""
    return name in _NEEDING_AN_INDEX or name.partition("_")[0] in _OF_EACH_INDEX


def status_year(name: str) -> int | None:
    """The year of a prior on B/Bmsy, which has a name such as "b_ratio_1990"; None for any other prior."""
    return int(found[1]) if (found := _STATUS.fullmatch(name)) else None


def is_of_any_curve(name: str) -> bool:
    """Whether a prior means the same whatever the growth curve."""
    return (
        name == "sigma_g"
        or is_of_indices(name)
        or name in ADDITIONS.keys() - {"density_power"}
        or bool(status_year(name))
    )


def of_curve(parameters: Parameters) -> Parameters:
    """Those that `bent` takes. With no index, a user's own curve may have parameters of any name."""
    if "depletion" not in parameters:
        return {name: value for name, value in parameters.items() if is_of_indices(name) or not is_of_any_curve(name)}
    return {name: value for name, value in parameters.items() if not is_of_any_curve(name)}


def index_parameter_names(series: Series) -> list[str]:
    """Every name that `is_of_indices` and means something for this stock."""
    own = [index.own(stem) for index in series.indices for stem in _OF_EACH_INDEX]
    return [*_NEEDING_AN_INDEX, *_OF_EACH_INDEX, *own] if own else []


def check_priors(model_name: str, given: GivenPriors) -> None:
    """Refuse what would be wrong for any stock."""
    for name, text in given.items():
        if model_name != "custom" and not is_of_any_curve(name):
            check_choice("parameter in priors", name, [*DEFAULT_PRIORS[model_name], *ADDITIONS])
        prior = checked_prior(name, text)
        if prior is OFF and (name not in [*ADDITIONS, FISHING_PRESSURE] or name == "persistence"):
            raise InputError(f"{name} cannot be switched off; give it a distribution or a fixed value")
        if isinstance(prior, knowledge.SurplusRate) and (name != "r" or model_name in ("allen", "myers", "custom")):
            raise InputError(
                f"the prior for {name} is {text!r}, which is only for the r of a named curve with no tipping point"
            )
        if isinstance(prior, float) and (name == FISHING_PRESSURE or status_year(name)):
            raise InputError(f"{name} follows from the parameters, so cannot be fixed; give it a distribution")
        if name in _SHARES and prior is not OFF:
            is_share = 0 <= prior < 1 if isinstance(prior, float) else not prior.support(np.array([-1e-3, 1.001])).any()
            if not is_share:
                raise InputError(f"the prior for {name} is {text!r}; it must lie from 0 to below 1")
    if model_name == "custom" and all(name == "sigma_g" or name in ADDITIONS for name in given):
        raise InputError("a growth curve of your own needs priors=, with a distribution for each of its parameters")


def default_priors(model_name: str, series: Series, plain: bool) -> dict[str, LogNormalPrior | WeibullPrior | float]:
    """In the fit's units. An index's error is named for the index, and its catchability has none."""
    defaults: dict[str, LogNormalPrior | WeibullPrior | float] = dict(DEFAULT_PRIORS[model_name])
    if not series.indices:
        return defaults
    defaults |= INDEX_PRIORS | ({} if plain else ADDITIONS)
    if model_name != _BENT_CURVE:
        defaults.pop("density_power", None)
    for name in defaults.keys() & {"K", "C"}:
        amount = defaults[name]
        assert isinstance(amount, LogNormalPrior)
        defaults[name] = amount._replace(median=amount.median * series.rough_capacity)
    extra_error = defaults.pop("tau")
    return defaults | {index.own("tau"): extra_error for index in series.indices}


def _given_for(series: Series, model_name: str, given: GivenPriors) -> dict[str, Prior | str]:
    """Those that this stock has a use for, with an index's own in the place of one for all."""
    if not series.indices:
        return {name: prior for name, prior in given.items() if model_name == "custom" or not is_of_indices(name)}
    own = {name: prior for name, prior in given.items() if name.partition("_")[0] not in _OF_EACH_INDEX}
    for index in series.indices:
        for stem in _OF_EACH_INDEX:
            if (prior := given.get(index.own(stem), given.get(stem))) is not None:
                own[index.own(stem)] = prior
    return own


def _check_chosen(chosen: Mapping[str, Prior], series: Series) -> None:
    for name, prior in chosen.items():
        if (year := status_year(name)) and year not in series.year:
            raise InputError(f"the prior for {name} is outside the fit's years, {series.year[0]} to {series.year[-1]}")
        if (year or name in ("sigma_p", "density_power")) and "K" not in chosen:
            raise InputError(f"the prior for {name} needs a curve with a carrying capacity K")
        is_checked = isinstance(prior, float) and (series.indices or name in ADDITIONS)
        if is_checked and (prior < 0 or (prior == 0 and (name in _ABOVE_ZERO or name.partition("_")[0] == "q"))):
            raise InputError(f"{name} is fixed at {prior:g}; it must be above zero")


def _widened(prior: Prior, factor: float) -> Prior:
    """With the same median, and the log-sd multiplied. Only lognormal and Weibull priors change."""
    if isinstance(prior, dist.Weibull):
        median = float(prior.scale) * math.log(2) ** (1 / float(prior.concentration))
        return WeibullPrior(median, factor * math.pi / (math.sqrt(6) * float(prior.concentration))).distribution()
    return dist.LogNormal(prior.loc, factor * prior.scale) if isinstance(prior, dist.LogNormal) else prior


def chosen_priors(
    model_name: str, given: GivenPriors, series: Series, plain: bool, units: Mapping[str, float], widening: float = 1.0
) -> ModelPriors:
    """`units` has the fit's unit, in the data's, of each parameter that is an amount. `widening` is for `_widened`."""
    given = _given_for(series, model_name, given)
    defaults = default_priors(model_name, series, plain)
    if series.scale or any(name == "K" or name.partition("_")[0] == "q" for name in given):
        defaults.pop(FISHING_PRESSURE, None)  # Something else tells the stock's scale.
    asked = {name: one if isinstance(one, float) else one.distribution() for name, one in defaults.items()}
    asked |= {name: checked_prior(name, prior, units.get(name, 1.0)) for name, prior in given.items()}
    asked = {name: prior for name, prior in asked.items() if prior is not OFF}
    persistence = asked.pop("persistence", ADDITIONS["persistence"])
    chosen = asked | ({"persistence": persistence} if "sigma_p" in asked else {})
    _check_chosen(chosen, series)
    if isinstance(rate := chosen.get("r"), knowledge.SurplusRate):
        shape: dict[str, float] = {name: _typical(chosen[name]) for name in ("m", "density_power") if name in chosen}
        chosen["r"] = rate.prior_for_r(lambda r: bent(CURVES[model_name], {"r": r, "K": 1.0, **shape}))
    if widening != 1:
        chosen = {name: _widened(prior, widening) for name, prior in chosen.items()}

    fixed = {name: value for name, value in chosen.items() if isinstance(value, float)}
    derived = {name: prior for name, prior in chosen.items() if name == FISHING_PRESSURE or status_year(name)}
    free = {name: prior for name, prior in chosen.items() if name not in fixed and name not in derived}
    if not free:
        raise InputError("priors= fixes every parameter; leave at least one to be fitted")
    return ModelPriors(free, fixed, derived)


@jit(work="brief")
def draw_from(priors: Priors) -> Parameters:
    """Many draws from each prior, which are the same on every call."""
    keys = jax.random.split(jax.random.key(0), len(priors))
    return {
        name: prior.sample(key, (_PRIOR_DRAWS,)).astype(working_dtype())
        for key, (name, prior) in zip(keys, priors.items(), strict=True)
    }


def log_moments(prior: dist.Distribution) -> tuple[float, float]:
    """The mean and standard deviation of the logarithm. The filter can take only a lognormal prior on its states."""
    if isinstance(prior, dist.LogNormal):
        return float(prior.loc), float(prior.scale)
    draws = np.asarray(draw_from({"": prior})[""])
    logs = np.log(draws[draws > 0])
    return float(logs.mean()), float(logs.std())


def _typical(prior: Prior) -> float:
    return prior if isinstance(prior, float) else math.exp(log_moments(prior)[0])
