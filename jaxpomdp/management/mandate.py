"""What precautionary advice must keep to, and the shape of its rule."""

import dataclasses
import math
import numbers
from typing import Any, NamedTuple, Self

from jaxpomdp.assessment.series import Series
from jaxpomdp.errors import InputError, check_count
from jaxpomdp.management.closed_loop.operating.surplus_production import LIMIT

_LONGEST_INTERVAL = 10  # The POMDP's size grows in proportion.


class RuleShape(NamedTuple):
    """The constants of the rule, which `rule` defines. `experiments/precautionary.py` tests others in their place."""

    share: float = 0.7  # Of the hockey stick's catch.
    trigger: float = 1.0  # Of Bmsy.
    low: float = 2.0  # Of the limit.
    closing: float = 0.05  # Of the MSY, as are the next two.
    least: float = 0.25
    reopening: float = 0.5


def _check_range(name: str, value: object, is_valid: Any, wanted: str) -> None:
    if not (isinstance(value, numbers.Real) and is_valid(value)):
        raise InputError(f"{name} is {value!r}; it must be {wanted}")


@dataclasses.dataclass(frozen=True)
class Precaution:
    """Checked options, which `advise` documents."""

    wanted: bool | None = None  # None is for stocks with indices only.
    risk: float = 0.05
    limit: float = LIMIT
    max_decrease: float = 0.3
    max_increase: float = 0.2
    last_quota: float | None = None
    interval: int = 1
    shape: RuleShape = RuleShape()  # noqa: RUF009  # It cannot be changed.

    def __post_init__(self) -> None:
        _check_range("risk", self.risk, lambda risk: 0 < risk <= 0.5, "above 0 and at most 0.5 (0.05 for 5%)")
        _check_range("limit", self.limit, lambda limit: 0 < limit <= 1, "a share of Bmsy, above 0 and at most 1")
        _check_range(
            "max_decrease", self.max_decrease, lambda cut: 0 <= cut <= 1, "from 0 to 1 (0.3 for 30%, 1 for no limit)"
        )
        _check_range(
            "max_increase",
            self.max_increase,
            lambda rise: 0 <= rise <= 1 or rise == math.inf,
            "from 0 to 1 (0.2 for 20%), or inf for no limit",
        )
        if self.last_quota is not None:
            _check_range("last_quota", self.last_quota, lambda quota: 0 <= quota < math.inf, "a catch, zero or more")
        check_count("interval", self.interval)
        if self.interval > _LONGEST_INTERVAL:
            raise InputError(f"interval is {self.interval}; a quota may hold for at most {_LONGEST_INTERVAL} years")

    @classmethod
    def of(cls, wanted: bool | None, **options: Any) -> Self:
        """From a user's arguments, where None is the default. Giving any limit asks for precautionary advice."""
        given = {name: value for name, value in options.items() if value is not None}
        if given and wanted is not None and not wanted:
            raise InputError(f"{next(iter(given))} is for precautionary advice, which is turned off; leave one out")
        return cls(True if given else wanted, **given)

    def applies_to(self, series: Series) -> bool:
        """Whether this stock gets precautionary advice."""
        return bool(series.indices if self.wanted is None else self.wanted)

    @property
    def low_level(self) -> float:
        """The share of Bmsy below which a stock is low."""
        return self.shape.low * self.limit

    @property
    def limits(self) -> dict[str, Any]:
        """As plain values that JSON can hold. No limit on rises is None."""
        return {
            "risk": float(self.risk),
            "limit": float(self.limit),
            "max_decrease": float(self.max_decrease),
            "max_increase": float(self.max_increase) if self.max_increase < math.inf else None,
            "interval": int(self.interval),
        }
