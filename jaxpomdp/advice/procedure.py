"""`AdviceProcedure`: what `advise` would say, as a procedure that a closed loop can test."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxpomdp.advice.bare_quota import BareQuota, bare_quota
from jaxpomdp.assessment.priors import GivenPriors
from jaxpomdp.assessment.reading import StockSeries, check_names
from jaxpomdp.assessment.series import Index, Series
from jaxpomdp.assessment.settings import DEFAULT_SIGMA_M, FitSettings, GrowthModel, Timing
from jaxpomdp.errors import InputError, check_count
from jaxpomdp.management.closed_loop.conditioning import check_conditionable
from jaxpomdp.management.mandate import Precaution
from jaxpomdp.management.planning.surveyed import check_discount
from jaxpomdp.management.procedures.protocol import ReplicateError, records
from jaxpomdp.numerics.threads import in_threads

ByYear = Float[np.ndarray, " year"]


class _Memory(NamedTuple):
    """The latest advice."""

    by_replicate: list[BareQuota]


def _was_emptied(series: Series) -> bool:
    """Whether a catch took all that the last survey found, and no later one tells what was left."""
    surveyed = np.flatnonzero(series.surveyed)
    return bool(surveyed.size and not series.estimable[-1] and series.emptied[surveyed[-1]])


@dataclasses.dataclass(frozen=True)
class AdviceProcedure:
    """A procedure that sets the quota which `advise` would give for each replicate's catches and index.

    Every decision fits every replicate. That takes seconds, except for precautionary advice from an index, where each
    fit after the first starts from the last one's draws and takes a tenth of a second. The limits on change are from
    the procedure's own last quota, and at first from the last catch. The fishery is closed where `advise` has no quota
    to give: if the model has no surplus, or a catch took all that the last survey of biomass found. A relative index of
    exactly zero counts as missing, as it does for `advise`.

    Args:
        precautionary: As for `advise`, so by default True unless the index is absolute.
        interval: The years that a quota holds.
        absolute: Whether the index is a survey of absolute biomass, in the units of the catch.
        risk: For precautionary advice, as for `advise`.
        limit: Likewise.
        max_decrease: Likewise.
        max_increase: Likewise.
        growth: The growth model, as for `advise`.
        sigma_m: The lognormal error that a survey of biomass is taken to have.
        discount: The weight of next year's catch.
        priors: Replacements for the default priors, as for `advise`.
        timing: The share of the year gone when a relative index is taken to be observed.
        seed: The seed of the sampler, which is the same for every fit.

    Raises:
        InputError: If an option is not valid.
    """

    precautionary: bool | None = None
    interval: int = 1
    _: dataclasses.KW_ONLY
    absolute: bool = False
    risk: float | None = None
    limit: float | None = None
    max_decrease: float | None = None
    max_increase: float | None = None
    growth: GrowthModel = "beverton-holt"
    sigma_m: float = DEFAULT_SIGMA_M
    discount: float = 0.95
    priors: GivenPriors | None = None
    timing: Timing | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("interval", self.interval)
        check_discount(self.discount)
        any_table = StockSeries(self._series(np.ones(1), np.ones(1)), [])
        check_names({"": any_table}, self._settings)
        if self._precaution.wanted:
            check_conditionable(self._settings)

    def unconverged(self, memory: _Memory) -> Bool[np.ndarray, " replicate"]:
        """Tell whether the chains of the latest fits fell short.

        Args:
            memory: From the latest call.

        Returns:
            A flag for each replicate.
        """
        return np.array([not advice.converged for advice in memory.by_replicate])

    def __call__(
        self, catch: ArrayLike, index: ArrayLike, memory: _Memory | None
    ) -> tuple[Float[np.ndarray, " replicate"], _Memory]:
        """The quota, and the memory for the next call."""
        catches, indices = (np.asarray(values, float) for values in records(catch, index))

        def advise_one(replicate: int) -> BareQuota:
            try:
                last = None if memory is None else memory.by_replicate[replicate]
                return self._advise(catches[replicate], indices[replicate], last)
            except InputError as error:
                raise ReplicateError(replicate, str(error)) from error

        # Replicates with the same data share a fit. Those of a real stock all have the same at the first decision.
        first_with_data: dict[bytes, int] = {}
        rows = np.hstack([catches, indices])
        fitted_as = [first_with_data.setdefault(row.tobytes(), replicate) for replicate, row in enumerate(rows)]
        distinct = list(first_with_data.values())
        advice = dict(zip(distinct, in_threads(advise_one, distinct), strict=True))
        by_replicate = [advice[replicate] for replicate in fitted_as]
        return np.array([own.quota or 0.0 for own in by_replicate]), _Memory(by_replicate)

    @property
    def _precaution(self) -> Precaution:
        limits = {name: getattr(self, name) for name in ("risk", "limit", "max_decrease", "max_increase")}
        precaution = Precaution.of(self.precautionary, **limits)
        if precaution.applies_to(self._series(np.ones(1), np.ones(1))):
            return dataclasses.replace(precaution, wanted=True, interval=self.interval)
        return precaution

    @property
    def _settings(self) -> FitSettings:
        return FitSettings(self.growth, self.sigma_m, priors=self.priors, seed=self.seed, timing=self.timing)

    def _series(self, catch: ByYear, index: ByYear) -> Series:
        """As read from a table with the columns year, catch, and biomass or index."""
        year, blank = np.arange(1, catch.size + 1), np.full(catch.size, np.nan)
        if self.absolute:
            return Series.from_records(year, index, catch)
        return Series.from_records(year, blank, catch, indices=[Index("", index, blank, blank)])

    def _advise(self, catch: ByYear, index: ByYear, last: BareQuota | None) -> BareQuota:
        for name, values in (("catch", catch), ("index", index)):
            if (invalid := (values < 0) | np.isinf(values)).any():
                raise InputError(f"its {name} has {values[invalid][0]:g}; it must be zero or more, or NaN if unknown")
        series = self._series(catch, index)
        if _was_emptied(series):
            return BareQuota(None, converged=True)
        precaution = dataclasses.replace(self._precaution, last_quota=None if last is None else last.quota or 0.0)
        advice = bare_quota(series, self._settings, self.discount, precaution, last and last.posterior)
        if not np.isfinite(advice.quota or 0.0):
            raise InputError(f"the fit gives a quota of {advice.quota}")
        return advice
