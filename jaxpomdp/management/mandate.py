"""`Mandate`: who is to decide a quota, and within which limits."""

import dataclasses
import enum
import math
import numbers
from collections.abc import Callable
from typing import Any, Self

from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.errors import InputError, check_choice, check_count
from jaxpomdp.formats.saved.storage import Item, load
from jaxpomdp.management import rules
from jaxpomdp.management.closed_loop.operating.surplus_production import LIMIT
from jaxpomdp.management.formula import ChangeLimit
from jaxpomdp.management.procedures.protocol import Procedure
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.runs.settings import names_a_file

PROJECTION_YEARS = 50  # Those that are reported, and over which the risk of collapse is counted.
_LOW = 2.0  # Of the limit. A stock that may be below this is low, and the limit on its cuts fades.
_LONGEST_INTERVAL = 10  # The POMDP's size grows in proportion.
_LIMITS = ("risk", "limit", "max_decrease", "max_increase", "interval", "last_quota")
_RANGES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "precautionary": (lambda switch: switch in (True, False), "True or False"),
    "discount": (lambda weight: 0 < weight < 1, "above 0 and below 1 (0.95 for a rate of about 5%)"),
    "risk": (lambda risk: 0 < risk <= 0.5, "above 0 and at most 0.5 (0.05 for 5%)"),
    "limit": (lambda limit: 0 < limit <= 1, "a share of Bmsy, above 0 and at most 1"),
    "max_decrease": (lambda cut: 0 <= cut <= 1, "from 0 to 1 (0.3 for 30%, 1 for no limit)"),
    "max_increase": (lambda rise: 0 <= rise <= 1 or rise == math.inf, "from 0 to 1 (0.2 for 20%), or inf for no limit"),
    "last_quota": (lambda quota: 0 <= quota < math.inf, "a catch, zero or more"),
}


class Basis(enum.StrEnum):
    """What a quota is weighed in, and so what evidence there is for it."""

    FUTURES = "futures"  # Runs that each keep one draw. The limit on risk needs these.
    SURVEYED = "surveyed"  # The POMDP of a stock with a survey of biomass, whose growth is averaged over the draws.
    ASSESSED = "assessed"  # The assessment alone.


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

    @classmethod
    def of(cls, **options: Any) -> Self:
        """From a user's arguments, where None is the default. A procedure may have its own interval."""
        given = {name: value for name, value in options.items() if value is not None}
        if given.get("precautionary", True):
            given.setdefault("interval", getattr(given.get("rule"), "interval", None) or 1)
        return cls(**{name: value.item() if getattr(value, "ndim", 1) == 0 else value for name, value in given.items()})

    def __post_init__(self) -> None:
        if names_a_file("rule", self.rule):
            object.__setattr__(self, "rule", _saved_procedure(self.rule))
            if self.precautionary and self.interval == Mandate.interval:
                object.__setattr__(self, "interval", getattr(self.rule, "interval", None) or 1)
        elif self.rule is not None and not callable(self.rule):
            check_choice("rule", self.rule, rules.names())
        for name, (is_valid, wanted) in _RANGES.items():
            if (value := getattr(self, name)) is not None and not (isinstance(value, numbers.Real) and is_valid(value)):
                raise InputError(f"{name} is {value!r}; it must be {wanted}")
        check_count("interval", self.interval)
        if self.interval > _LONGEST_INTERVAL:
            raise InputError(f"interval is {self.interval}; a quota may hold for at most {_LONGEST_INTERVAL} years")
        if not self.precautionary and (given := self._changed(*_LIMITS)):
            raise InputError(f"{given} is for precautionary advice, which is turned off; leave one out")

    def _changed(self, *names: str) -> str | None:
        """The first of these options that is not at its default."""
        return next((name for name in names if getattr(self, name) != getattr(Mandate, name)), None)

    def check_for(self, settings: FitSettings) -> None:
        """Refuse what a Gaussian process or additive noise cannot give. This needs no fit."""
        if self.rule not in (None, "optimal"):
            settings.check_lognormal_curve("any rule but optimal")
        if given := self._changed("risk", "interval"):
            settings.check_lognormal_curve(f"another {given} than the default")
        if settings.order != "harvest-first":
            settings.check_lognormal_curve(f"advice with the order {settings.order}")

    def held_for(self, interval: int, settings: FitSettings) -> Self:
        """For a closed loop, whose quotas hold for some years even if there is no projection that needs to know."""
        return dataclasses.replace(self, interval=interval) if self.precautionary and not settings.is_additive else self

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
        if self.precautionary:
            return Basis.FUTURES
        can_average = not series.indices and (settings.order, settings.noise) == ("harvest-first", "lognormal")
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
