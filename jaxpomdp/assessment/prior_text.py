"""A user's prior, which may be written as text. Text is always in the data's units."""

import math
import numbers
import re
from typing import Any

import numpyro.distributions as dist
from numpyro.distributions.transforms import PowerTransform

from jaxpomdp.assessment import knowledge
from jaxpomdp.errors import InputError

Prior = Any  # A numpyro distribution, a float that fixes its parameter, a `knowledge.SurplusRate`, or `OFF`.
OFF = object()  # Leaves its part out of the model.

_FORMS = {
    "lognormal": "lognormal(MEDIAN, LOG_SD)",
    "normal": "normal(MEAN, SD)",  # Cut off at zero, since no parameter is negative.
    "uniform": "uniform(LOW, HIGH)",
    "inverse-gamma": "inverse-gamma(SHAPE, SCALE)",  # Of the parameter's square, as JABBA's priors on variances are.
}
_CALL = re.compile(r"\s*([a-z-]+)\s*\(([^,()]*),([^,()]*)\)\s*")


def _number(text: str) -> float:
    """NaN unless it is finite."""
    try:
        value = float(text)
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def parse_prior(name: str, text: str, unit: float = 1.0) -> Prior:
    """The prior of a parameter that is measured in `unit`s of the data's. A bare number is a fixed value."""
    if not math.isnan(fixed := _number(text)):
        return fixed / unit
    if text.strip().lower() == "off":
        return OFF
    if known := knowledge.parse(text):
        return known
    call = _CALL.fullmatch(text.lower())
    if call is None or call[1] not in _FORMS:
        raise InputError(
            f"the prior for {name} is {text!r}; it must be a number, a numpyro distribution, "
            f"or one of {', '.join([*_FORMS.values(), *knowledge.FORMS])}"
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


def checked_prior(name: str, prior: object, unit: float = 1.0) -> Prior:
    """`unit` is the fit's unit for this parameter in the data's, which only text is given in."""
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
