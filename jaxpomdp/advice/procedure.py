"""What `advise` would say, as a procedure that a closed loop can test."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxpomdp.assessment.api import fit_stock
from jaxpomdp.assessment.posterior import Posterior, Unfitted
from jaxpomdp.assessment.reading import StockSeries, check_names
from jaxpomdp.assessment.series import Index, Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.errors import InputError, check_count
from jaxpomdp.management.closed_loop.conditioning import NoStockError
from jaxpomdp.management.decision import decide
from jaxpomdp.management.limits import SetBy
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.management.procedures.protocol import ReplicateError, records
from jaxpomdp.numerics.threads import in_threads
from jaxpomdp.runs.settings import FORECAST

ByYear = Float[np.ndarray, " year"]


class _Advised(NamedTuple):
    """One replicate's latest advice."""

    quota: float
    posterior: Posterior | None = None  # For the next fit to start from.
    memory: Any = None  # The rule's own.
    converged: bool = True


def _was_emptied(series: Series) -> bool:
    """Whether a catch took all that the last survey found, and no later one tells what was left."""
    surveyed = np.flatnonzero(series.surveyed)
    return bool(surveyed.size and not series.estimable[-1] and series.emptied[surveyed[-1]])


@dataclasses.dataclass(frozen=True)
class RepeatedAdvice:
    """Advice on a stock's real series, as it is continued by each replicate's catches and by one survey or index."""

    settings: FitSettings
    mandate: Mandate
    interval: int
    past: Series
    followed: str  # That survey's or index's column.

    def __post_init__(self) -> None:
        if self.mandate.rule == "rfb":
            raise InputError(
                "the rule rfb needs future lengths, which a fitted stock cannot give; give --without-advice, or test "
                "jp.RbRule(0.95, lengths=True) on an age-structured stock"
            )

    def unconverged(self, memory: list[_Advised]) -> Bool[np.ndarray, " replicate"]:
        """Tell whether the latest fits fell short.

        Args:
            memory: From the latest call.

        Returns:
            A flag for each replicate.
        """
        return np.array([not last.converged for last in memory])

    def __call__(
        self, catch: ArrayLike, index: ArrayLike, memory: list[_Advised] | None
    ) -> tuple[Float[np.ndarray, " replicate"], list[_Advised]]:
        """The quota, and the memory for the next call."""
        catches, indices = (np.asarray(values, float) for values in records(catch, index))

        def advise_one(replicate: int) -> _Advised:
            try:
                return self._advise(catches[replicate], indices[replicate], memory[replicate] if memory else None)
            except InputError as error:
                raise ReplicateError(replicate, str(error)) from error

        # Replicates with the same data share a fit. Those of a real stock all have the same at the first decision.
        first_with_data: dict[bytes, int] = {}
        rows = np.hstack([catches, indices])
        fitted_as = [first_with_data.setdefault(row.tobytes(), replicate) for replicate, row in enumerate(rows)]
        distinct = list(first_with_data.values())
        advice = dict(zip(distinct, in_threads(advise_one, distinct), strict=True))
        by_replicate = [advice[replicate] for replicate in fitted_as]
        return np.array([own.quota for own in by_replicate]), by_replicate

    def _advise(self, catch: ByYear, index: ByYear, last: _Advised | None) -> _Advised:
        for name, values in (("catch", catch), ("index", index)):
            if (invalid := (values < 0) | np.isinf(values)).any():
                raise InputError(f"its {name} has {values[invalid][0]:g}; it must be zero or more, or NaN if unknown")
        series, mandate = self.past.continued(catch, **{self.followed: index}), self.mandate
        if _was_emptied(series):
            return _Advised(0.0)
        if last is not None:
            mandate = dataclasses.replace(mandate, last_quota=last.quota)
        if mandate.is_empirical:
            decision = decide(Unfitted(self.settings, series), mandate, last.memory if last else None)
            return _Advised(decision.quota or 0.0, memory=decision.recommended.memory)
        posterior = fit_stock(series, self.settings, last.posterior if last else None)
        try:
            decision = decide(posterior, mandate, last.memory if last else None)
        except NoStockError:
            return _Advised(0.0, posterior.without_history())
        if decision.set_by is SetBy.FAILED_FIT:
            kept = decision.brief.last_quota if last is None else last.quota
            return _Advised(kept, posterior.without_history(), last.memory if last else None, converged=False)
        return _Advised(decision.quota or 0.0, posterior.without_history(), decision.recommended.memory)


class AdviceProcedure(RepeatedAdvice):
    """A procedure that sets the quota which `advise` would give for each replicate's catches and index.

    Every decision fits every replicate, starting from its last fit, which takes about a processor-second. The limits on
    change are from the procedure's own last quota, which stands if a fit does not converge. The fishery is closed if
    the model has no surplus, or no stock is left. A relative index of exactly zero counts as missing, as it does for
    `advise`.

    Args:
        precautionary: Whether the limits bind the rule, as for `advise`.
        interval: The years that a quota holds.
        absolute: Whether the index is a survey of absolute biomass, in the units of the catch.
        **options: Any of `advise` that its quota depends on: `rule`, `discount`, the limits, and those of the fit.

    Raises:
        InputError: If an option is not valid.
    """

    def __init__(
        self, precautionary: bool | None = True, interval: int = 1, *, absolute: bool = False, **options: Any
    ) -> None:
        check_count("interval", interval)
        deciding = {
            name: options.pop(name) for name in Mandate.__dataclass_fields__.keys() - FORECAST if name in options
        }
        settings = FitSettings.of(**options)
        mandate = Mandate.of(precautionary=precautionary, **deciding).held_for(interval, settings)
        mandate.check_for(settings)
        blank = np.full(1, np.nan)
        no_past = Series(np.ones(1, int), blank, blank, blank, () if absolute else (Index("", blank, blank, blank),))
        check_names({"": StockSeries(no_past, [])}, settings)
        super().__init__(settings, mandate, interval, no_past, "biomass" if absolute else "index")
