"""Schedules at age from a few life-history parameters, after Fischer, De Oliveira and Kell (2020)."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpomdp.errors import InputError, check_count
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced

_MOST_AGES = 500
_MATURITY_RANGE = 5  # Years from a50, beyond which none or all are mature.
# Years from the peak of selectivity to half of that: below it, and above.
_SELECTIVITY_RISE, NO_DOME = 2, 5000


class AtAge(NamedTuple):
    """The arguments of `AgeStructured` that a life history decides."""

    natural_mortality: Float[np.ndarray, " age"]
    weight: Float[np.ndarray, " age"]
    maturity: Float[np.ndarray, " age"]
    selectivity: Float[np.ndarray, " age"]
    survey_selectivity: Float[np.ndarray, " age"]
    length: Float[np.ndarray, " age"]
    spawning_time: float


class Growth(NamedTuple):
    """The parameters of a life history, as `AgeStructured.from_life_history` names them."""

    linf: Any
    k: Any
    t0: Any
    a50: Any
    length_weight: tuple[Any, Any]

    @property
    def oldest(self) -> Any:
        """The plus group, at which a fish has 95% of its asymptotic length."""
        return -(-(self.t0 + math.log(20) / self.k) // 1)


def _number(name: str, value: object, least: float = 0) -> Any:
    checked = checks.between(name, value, least, np.inf, ends=False)
    return checked if is_traced(checked) else float(checked)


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
    linf: float,
    k: float,
    t0: float,
    a50: float,
    length_weight: tuple[float, float],
    f_ages: tuple[int, int] | None,
    ages: int | None = None,
) -> AtAge:
    """Check a user's life history, and give its schedules."""
    a, b = (_number("length_weight", value) for value in _pair("length_weight", length_weight, "(0.01, 3)"))
    growth = Growth(_number("linf", linf), _number("k", k), _number("t0", t0, -np.inf), _number("a50", a50), (a, b))
    if ages is not None:
        check_count("ages", ages, 2)
    if not is_traced(growth):
        if t0 >= 1:
            raise InputError(f"t0 is {t0:g}; it must be below 1, or a fish of age 1 would have no length")
        oldest = int(growth.oldest)
        if not 2 <= oldest <= _MOST_AGES:
            raise InputError(
                f"k = {k:g} and t0 = {t0:g} give a plus group at age {oldest}; it must be from 2 to {_MOST_AGES}"
            )
        ages = min(oldest, ages or oldest)
        if a50 > ages:
            raise InputError(
                f"a50 is {a50:g}, beyond the plus group at age {ages}; it is an age in years, not a length"
            )
    elif ages is None:
        raise InputError(
            "this life history is traced by JAX, but sets the number of ages; give ages=, or a plain number"
        )
    own = schedules(growth, ages, peak=growth.a50)
    if f_ages is None:
        return own
    return own._replace(selectivity=own.selectivity / own.selectivity[_averaged_ages(f_ages, ages)].mean())


def schedules(growth: Growth, ages: int, peak: Any, dome: Any = NO_DOME) -> AtAge:
    """Any ages beyond the plus group repeat it, which changes nothing. Selectivity is greatest at the age `peak`."""
    linf, k, t0, a50, (a, b) = growth
    xp: Any = jnp if is_traced((growth, peak, dome)) else np
    age = xp.minimum(np.arange(1.0, ages + 1), growth.oldest)
    spawning_time = a50 % 1

    def length(age: Any) -> Any:
        return linf * -xp.expm1(-k * (age - t0))

    def expit(values: Any) -> Any:
        return (1 + xp.tanh(values / 2)) / 2

    # Gislason and others (2010), for lengths in centimetres.
    natural_mortality = math.exp(0.55) * length(age + 0.5) ** -1.61 * linf**1.44 * k

    # 95% are mature one year after a50.
    after_a50 = age + spawning_time - a50
    maturity = xp.where(xp.abs(after_a50) > _MATURITY_RANGE, after_a50 > 0, expit(math.log(19) * after_a50))

    after_peak = age + 0.5 - peak
    selectivity = 2 ** -((after_peak / xp.where(after_peak < 0, _SELECTIVITY_RISE, dome)) ** 2)

    return AtAge(
        natural_mortality=natural_mortality,
        weight=a * length(age + spawning_time) ** b,
        maturity=maturity,
        selectivity=selectivity / selectivity.max(),
        survey_selectivity=expit(age - growth.oldest / 10),
        length=length(age + spawning_time),
        spawning_time=spawning_time,
    )
