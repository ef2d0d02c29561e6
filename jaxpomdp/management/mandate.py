"""`Mandate`: who is to decide a quota, and within which limits."""

import dataclasses
import enum
import math
import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.errors import InputError, check_choice, check_count
from jaxpomdp.formats.saved.storage import Item, load
from jaxpomdp.management import rules
from jaxpomdp.management.closed_loop.operating.surplus_production import LIMIT
from jaxpomdp.management.formula import ChangeLimit
from jaxpomdp.management.procedures.protocol import Procedure
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.runs.settings import FORECAST, LIMITS, names_a_file

PROJECTION_YEARS = 50  # Those that are reported, and over which the risk of collapse is counted.
_LOW = 2.0  # Of the limit. A stock that may be below this is low, and the limit on its cuts fades.
_LONGEST_INTERVAL = 10  # The POMDP's size grows in proportion.
_MOST_INTERIM_YEARS = 5
_CATCH = (lambda catch: 0 <= catch < math.inf, "a catch, zero or more")
_YEAR = (lambda year: isinstance(year, numbers.Integral), "a year, such as 2027")
_RANGES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "precautionary": (lambda switch: switch in (True, False), "True or False"),
    "discount": (lambda weight: 0 < weight < 1, "above 0 and below 1 (0.95 for a rate of about 5%)"),
    "risk": (lambda risk: 0 < risk <= 0.5, "above 0 and at most 0.5 (0.05 for 5%)"),
    "limit": (lambda limit: 0 < limit <= 1, "a share of Bmsy, above 0 and at most 1"),
    "max_decrease": (lambda cut: 0 <= cut <= 1, "from 0 to 1 (0.3 for 30%, 1 for no limit)"),
    "max_increase": (lambda rise: 0 <= rise <= 1 or rise == math.inf, "from 0 to 1 (0.2 for 20%), or inf for no limit"),
    "last_quota": _CATCH,
    "reference_length": (lambda length: 0 < length < math.inf, "a length above zero, in the units of mean_length"),
    "multiplier": (lambda factor: 0 < factor <= 2, "above 0 and at most 2, such as 0.95"),
    "trigger": (lambda level: 0 < level < math.inf, "a value of the index, above zero"),
    "reference_until": _YEAR,
    "for_year": _YEAR,
    "interim_catch": _CATCH,
}


class Basis(enum.StrEnum):
    """What a quota is weighed in, and so what evidence there is for it."""

    FUTURES = "futures"  # Runs that each keep one draw. The limit on risk needs these.
    SURVEYED = "surveyed"  # The POMDP of a stock with a survey of biomass, whose growth is averaged over the draws.
    ASSESSED = "assessed"  # The assessment alone, with a forecast of one year.


def _check_range(name: str, value: Any, is_valid: Callable[[Any], bool], wanted: str) -> None:
    if not (isinstance(value, numbers.Real) and is_valid(value)):
        raise InputError(f"{name} is {value!r}; it must be {wanted}")


def _saved_procedure(path: Any) -> Procedure:
    if isinstance(saved := load(path), Item):
        raise InputError(
            f"the rule's file, {path}, holds a {type(saved).__name__}; it must hold a procedure, as from tune"
        )
    return saved


@dataclasses.dataclass(frozen=True)
class Mandate:
    """Checked options, which `advise` documents."""

    rule: str | Procedure | None = None
    precautionary: bool = True
    discount: float = 0.95
    risk: float = 0.05
    limit: float = LIMIT
    max_decrease: float = 0.3
    max_increase: float = 0.2
    last_quota: float | None = None
    interval: int = 1
    reference_length: float | None = None
    multiplier: float | None = None
    trigger: float | None = None
    reference_until: int | None = None
    for_year: int | None = None
    interim_catch: float | None = None
    catches: tuple[float, ...] | None = None

    @classmethod
    def of(cls, **options: Any) -> Self:
        """From a user's arguments, where None is the default. A rule may be a file, and may have its own interval."""
        given = {name: value for name, value in options.items() if value is not None}
        if names_a_file("rule", rule := given.get("rule")):
            rule = given["rule"] = _saved_procedure(rule)
        if given.get("precautionary", True):
            own = rules.named(rule) if isinstance(rule, str) else rule
            given.setdefault("interval", getattr(own, "interval", None) or 1)
        if "catches" in given:
            given["catches"] = tuple(np.ravel(given["catches"]).tolist()) or None
        return cls(**{name: value.item() if getattr(value, "ndim", 1) == 0 else value for name, value in given.items()})

    def __post_init__(self) -> None:
        if self.rule is not None and not callable(self.rule):
            check_choice("rule", self.rule, rules.names())
        for name, valid in _RANGES.items():
            if (value := getattr(self, name)) is not None:
                _check_range(name, value, *valid)
        for catch in self.catches or ():
            _check_range("one of catches", catch, *_CATCH)
        if self.multiplier is not None and self.reference_length is None and not self.is_empirical:
            raise InputError("multiplier is for the rules rfb, rb and chr; choose one with --rule, or leave it out")
        check_count("interval", self.interval)
        if self.interval > _LONGEST_INTERVAL:
            raise InputError(f"interval is {self.interval}; a quota may hold for at most {_LONGEST_INTERVAL} years")
        if not self.precautionary and (given := self._changed(*LIMITS)):
            raise InputError(f"{given} is for precautionary advice, which is turned off; leave one out")

    def _changed(self, *names: str) -> str | None:
        """The first of these options that is not at its default."""
        return next((name for name in names if getattr(self, name) != getattr(Mandate, name)), None)

    def check_for(self, settings: FitSettings) -> None:
        """Refuse what a Gaussian process or additive noise cannot give. This needs no fit."""
        if self.rule not in (None, "optimal"):
            settings.check_lognormal_curve("any rule but optimal")
        if given := self._changed(*FORECAST):
            settings.check_lognormal_curve(f"a forecast, which {given} needs,")
        if given := self._changed("risk", "interval"):
            settings.check_lognormal_curve(f"another {given} than the default")
        if settings.order != "harvest-first":
            settings.check_lognormal_curve(f"advice with the order {settings.order}")

    def held_for(self, interval: int, settings: FitSettings) -> Self:
        """For a closed loop, whose quotas hold for some years even if there is no projection that needs to know."""
        return dataclasses.replace(self, interval=interval) if self.precautionary and not settings.is_additive else self

    @property
    def is_empirical(self) -> bool:
        """Whether the rule is a named one that reads only the table."""
        return isinstance(self.rule, str) and not rules.named(self.rule).needs_fit

    def year_for(self, series: Series) -> int:
        """That of the quota. Any between the table's last catch and it are *interim years*."""
        first = series.quota_year
        year = first + (self.interim_catch is not None) if self.for_year is None else self.for_year
        if not first <= year <= first + _MOST_INTERIM_YEARS:
            raise InputError(
                f"for_year is {year}, but the table's first year with no catch is {first}; it must be from {first} to "
                f"{first + _MOST_INTERIM_YEARS}"
            )
        if year == first and self.interim_catch is not None:
            raise InputError(
                f"interim_catch is given, but no year lies between the table and {year}; leave it out, or take the "
                f"catch of {year - 1} out of the table if it is only assumed"
            )
        return year

    def with_rule(self, name: str) -> Self:
        """For the same year. A multiplier is the chosen rule's if that has one, and otherwise that of rfb."""
        kept = {option: value for option, value in vars(self).items() if option not in ("interval", "multiplier")}
        multiplier = self.multiplier if name == "rfb" and self.reference_length and not self.is_empirical else None
        return self.of(**kept | {"rule": name, "precautionary": True, "multiplier": multiplier})

    def rule_for(self, series: Series, settings: FitSettings) -> str | Procedure:
        """The rule that was asked for, or else the default for this stock."""
        if self.rule is not None:
            return self.rule
        if self.precautionary and not settings.is_additive:
            return "precautionary"
        return "ices" if series.indices else "optimal"

    def basis_for(self, series: Series, settings: FitSettings) -> Basis:
        """This needs no fit, so a run knows at its start which tables it will write."""
        if settings.is_additive:
            return Basis.SURVEYED
        if self.precautionary and not self.is_empirical:
            return Basis.FUTURES
        can_average = not series.indices and (settings.order, settings.noise) == ("harvest-first", "lognormal")
        can_average &= self.year_for(series) == series.quota_year  # Its belief has no interim years.
        return Basis.SURVEYED if can_average and self.rule_for(series, settings) == "optimal" else Basis.ASSESSED

    @property
    def low_level(self) -> float:
        """The share of Bmsy below which a stock is low."""
        return _LOW * self.limit

    @property
    def change_limit(self) -> ChangeLimit:
        """In the working precision."""
        return ChangeLimit(*map(working_dtype().type, (self.max_decrease, self.max_increase, self.low_level)))

    @property
    def limits(self) -> dict[str, Any]:
        """As plain values that JSON can hold. No limit on rises is None."""
        shares = {name: float(getattr(self, name)) for name in ("risk", "limit", "max_decrease", "max_increase")}
        finite = {name: None if share == math.inf else share for name, share in shares.items()}
        return finite | {"interval": int(self.interval)}
