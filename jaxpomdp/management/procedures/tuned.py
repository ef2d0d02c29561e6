"""`TunedProcedure`: what `jaxpomdp tune` writes, and applying it to later data."""

import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.assessment.models.record import observed_series
from jaxpomdp.assessment.series import Series
from jaxpomdp.errors import InputError
from jaxpomdp.formats.text import amount, list_years
from jaxpomdp.management.brief import Brief, Recommendation, Rule
from jaxpomdp.management.closed_loop.manager import Manager
from jaxpomdp.management.formula import UNLIMITED
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.management.procedures.protocol import BuiltIn, Procedure, Quota, Record
from jaxpomdp.management.procedures.recurrent import NeuralProcedure
from jaxpomdp.numerics.parameters import parameter

TESTED_SHARE = 0.95  # Of the simulated values in a year, which lie in its tested range.
_REVISED, _UNLIKE = 0.05, 0.3  # A past catch or index that has changed by these shares is revised, or another's.

ByYear = Float[np.ndarray, " year"]


class TunedProcedure(BuiltIn):
    """A procedure for one stock, with the data that it was tuned on and the range of futures in which it was tested.

    `jaxpomdp tune` writes one, and `load` reads it. As the `rule` of `advise` it keeps its own limits and interval.

    Args:
        procedure: The procedure itself.
        title: Its kind, in words.
        series: The table's column that it reads.
        first_year: That of its first quota.
        lag: How many of the last years' indices it does not see.
        limits: Its `max_decrease` and `max_increase`.
        past: The catch and that series, up to the year before the first quota's.
        tested: The least and the most of each, in the central 95% of the simulated runs of each managed year.
    """

    procedure: Procedure = eqx.field(metadata=parameter())
    title: str = eqx.field(static=True)
    series: str = eqx.field(static=True)
    first_year: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    limits: Float[Array, " 2"]
    past: Float[Array, "2 past_year"]
    tested: Float[Array, "2 2 managed_year"]

    @property
    def interval(self) -> int:
        """The years that a quota holds."""
        return getattr(self.procedure, "interval", 1)

    def __call__(self, catch: Record, index: Record, memory: Any) -> tuple[Quota, Any]:
        """The quota, and the memory for the next call."""
        return self.procedure(catch, index, memory)

    def _check_for(self, mandate: Mandate) -> None:
        """Refuse options that it was not tested with."""
        names = ("max_decrease", "max_increase", "interval")
        for name, own in zip(names, [*np.asarray(self.limits).tolist(), self.interval], strict=True):
            if (given := getattr(mandate, name)) != getattr(Mandate, name) and not np.isclose(given, own):
                raise InputError(f"{name} is {given:g}, but the procedure was tuned with {own:g}; leave it out")

    def _as_rule(self) -> Rule:
        description = f"The quota comes from the {self.title} that was tuned for {self.first_year} onwards."
        return Rule("procedure", description, functools.partial(_recommend, self), needs_fit=False)


def _on_calendar(tuned: TunedProcedure, series: Series) -> tuple[np.ndarray, ByYear, ByYear]:
    """The years from the procedure's first on record to that before the quota's, with the table's catch and index."""
    if series.quota_year < tuned.first_year:
        raise InputError(
            f"the table's quota is for {series.quota_year}, but the procedure was tuned on later data, for "
            f"{tuned.first_year} onwards"
        )
    by_label = {one.label: one.value for one in observed_series(series, 0)}
    if tuned.series not in by_label:
        raise InputError(f"the procedure reads {tuned.series}, but the table has only {', '.join(by_label)}")
    years = np.arange(tuned.first_year - tuned.past.shape[1], series.quota_year)
    row = np.where(years >= series.year[0], years - series.year[0], -1)
    return years, np.append(series.catch, np.nan)[row], np.append(by_label[tuned.series], np.nan)[row]


def _reconciled(tuned: TunedProcedure, catch: ByYear, index: ByYear) -> tuple[ByYear, ByYear, list[str]]:
    """With the index on its old scale, which a new standardisation changes; and warnings about revisions."""
    old_catch, old_index = (np.pad(old, (0, catch.size - old.size), constant_values=np.nan) for old in tuned.past)
    in_both, caught = (index > 0) & (old_index > 0), ~np.isnan(catch + old_catch)
    if not in_both.any():
        raise InputError(f"the table has none of the years of {tuned.series} that the procedure was tuned on; add them")
    change = np.log(index / np.where(in_both, old_index, np.nan))[in_both]
    factor, reshaped = np.exp(change.mean()), np.abs(change - change.mean()).mean()
    recaught = np.abs(catch - old_catch)[caught].sum() / max(old_catch[caught].sum(), 1e-30)
    warnings = []
    for name, share in {"catches": recaught, f"values of {tuned.series}": reshaped}.items():
        finding = f"past {name} differ by {share:.0%} from those that the procedure was tuned on"
        if share > _UNLIKE:
            raise InputError(f"the table's {finding}; check the stock and the units, or tune again")
        if share > _REVISED:
            warnings.append(f"The {finding}. Consider tuning again.")
    if abs(factor - 1) > _REVISED:
        warnings.append(f"The past {tuned.series} is {factor:.3g} times what it was, so all of it is divided by that.")
    return np.where(np.isnan(catch), old_catch, catch), np.where(index > 0, index / factor, old_index), warnings


def _outside_tests(tuned: TunedProcedure, years: np.ndarray, catch: ByYear, index: ByYear) -> Iterator[str]:
    """What agencies call exceptional circumstances."""
    past, managed = tuned.past.shape[1], tuned.tested.shape[-1]
    if years.size - past >= managed:
        yield f"The procedure was tested only up to {tuned.first_year + managed - 1}. Tune it again."
    since = slice(past, past + managed)
    for name, values, (least, most) in zip(
        ("catch", tuned.series), (catch, index), np.asarray(tuned.tested), strict=True
    ):
        count = values[since].size
        (outside,) = np.nonzero((values[since] < least[:count]) | (values[since] > most[:count]))
        if outside.size:
            value, low, high = (amount(one[outside[-1]]) for one in (values[since], least, most))
            yield (
                f"The {name} is outside the range that the procedure was tested in, for "
                f"{list_years(years[since][outside])}. In {years[since][outside[-1]]} it is {value}, where "
                f"{TESTED_SHARE:.0%} of the runs had {low} to {high}. Review the procedure."
            )
    due = index.size - 1 - tuned.lag
    if due >= past and np.isnan(index[due]):
        yield f"The procedure was tested with {tuned.series} for every year, but {years[due]} has none."


def _recommend(tuned: TunedProcedure, brief: Brief) -> Recommendation:
    """A network lives through each earlier decision again, for its memory. The others remember only the last quota."""
    tuned._check_for(brief.mandate)
    years, catch, index = _on_calendar(tuned, brief.up_to_quota)
    catch, index, warnings = _reconciled(tuned, catch, index)
    is_network = isinstance(tuned.procedure, NeuralProcedure)
    manager, memory = Manager(tuned.procedure, tuned.interval, tuned.lag), None
    for end in range(years.size, tuned.past.shape[1] - 1, -tuned.interval)[::-1] if is_network else [years.size]:
        record = {"catch": catch[:end, None], "index": index[:end, None]}
        quota, memory, _ = manager.decide(record, memory if is_network else np.array([brief.last_quota]))
    reported = np.where(years < brief.data.quota_year, catch, np.nan)  # An interim catch is only assumed.
    warnings += _outside_tests(tuned, years, reported, index)
    return Recommendation(float(quota[0]), allowed=UNLIMITED, warnings=warnings)
