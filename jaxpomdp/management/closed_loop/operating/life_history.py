"""Schedules at age from a few life-history parameters, after Fischer, De Oliveira and Kell (2020)."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from jaxpomdp.errors import InputError, check_count
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced

_MOST_AGES = 500
_MATURITY_RANGE = 5  # Years from a50, beyond which none or all are mature.
_SELECTIVITY_WIDTHS = (2, 5000)  # Years from its peak to half of that: below, and above.


class AtAge(NamedTuple):
    """The arguments of `AgeStructured` that a life history decides."""

    natural_mortality: Float[np.ndarray, " age"]
    weight: Float[np.ndarray, " age"]
    maturity: Float[np.ndarray, " age"]
    selectivity: Float[np.ndarray, " age"]
    survey_selectivity: Float[np.ndarray, " age"]
    length: Float[np.ndarray, " age"]
    spawning_time: float


def _number(name: str, value: object, least: float = 0) -> float:
    if is_traced(value):
        raise InputError(f"{name} is traced by JAX, but a life history sets the number of ages; give a plain number")
    return float(checks.between(name, value, least, np.inf, ends=False))


def _pair(name: str, value: object, example: str) -> tuple[object, object]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise InputError(f"{name} is {value!r}; it must be two numbers, such as {example}")
    return value[0], value[1]


def _averaged_ages(f_ages: object, oldest: int) -> slice:
    first, last = _pair("f_ages", f_ages, "(2, 6)")
    check_count("f_ages[0]", first)
    check_count("f_ages[1]", last)
    assert isinstance(first, int | np.integer) and isinstance(last, int | np.integer)
    if not first <= last <= oldest:
        raise InputError(f"f_ages is {f_ages!r}; it must be a first and a last age, from 1 to the plus group, {oldest}")
    return slice(first - 1, last)


def at_age(
    linf: float, k: float, t0: float, a50: float, length_weight: tuple[float, float], f_ages: tuple[int, int] | None
) -> AtAge:
    """Ages run from 1 to a plus group, at which a fish has 95% of its asymptotic length."""
    linf, k, t0, a50 = _number("linf", linf), _number("k", k), _number("t0", t0, -np.inf), _number("a50", a50)
    a, b = (_number("length_weight", value) for value in _pair("length_weight", length_weight, "(0.01, 3)"))
    if t0 >= 1:
        raise InputError(f"t0 is {t0:g}; it must be below 1, or a fish of age 1 would have no length")
    oldest = math.ceil(t0 + math.log(20) / k)
    if not 2 <= oldest <= _MOST_AGES:
        raise InputError(
            f"k = {k:g} and t0 = {t0:g} give a plus group at age {oldest}; it must be from 2 to {_MOST_AGES}"
        )
    if a50 > oldest:
        raise InputError(f"a50 is {a50:g}, beyond the plus group at age {oldest}; it is an age in years, not a length")
    age = np.arange(1.0, oldest + 1)
    spawning_time = a50 % 1

    def length(age: np.ndarray) -> np.ndarray:
        return linf * -np.expm1(-k * (age - t0))

    # Gislason and others (2010), for lengths in centimetres.
    natural_mortality = math.exp(0.55) * length(age + 0.5) ** -1.61 * linf**1.44 * k

    # 95% are mature one year after a50.
    after_a50 = age + spawning_time - a50
    maturity = np.where(np.abs(after_a50) > _MATURITY_RANGE, after_a50 > 0, expit(math.log(19) * after_a50))

    after_peak = age + 0.5 - a50
    selectivity = 2 ** -((after_peak / np.where(after_peak < 0, *_SELECTIVITY_WIDTHS)) ** 2)
    selectivity /= selectivity.max() if f_ages is None else selectivity[_averaged_ages(f_ages, oldest)].mean()

    return AtAge(
        natural_mortality=natural_mortality,
        weight=a * length(age + spawning_time) ** b,
        maturity=maturity,
        selectivity=selectivity,
        survey_selectivity=expit(age - oldest / 10),
        length=length(age + spawning_time),
        spawning_time=spawning_time,
    )
