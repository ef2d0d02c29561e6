"""One stock's record, laid out year by year."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxpomdp.errors import InputError

# Dividing by the largest biomass leaves rounding error near the 16th digit, which depends on the user's units.
# A sampler would amplify that into different draws, so it is rounded away.
_DECIMALS = 10
CAPACITY_OVER_CATCH = 8  # Over the largest catch, as JABBA assumes.


class TooShortError(InputError):
    """A series has too few usable years to fit."""


class SurveyPairs(NamedTuple):
    """Surveys in consecutive years, and the catch between them."""

    biomass: Float[np.ndarray, " pair"]
    catch: Float[np.ndarray, " pair"]
    next_biomass: Float[np.ndarray, " pair"]


class Index(NamedTuple):
    """A relative index of abundance, with NaN for what is not known."""

    name: str  # Empty for a table's one unnamed index.
    value: Float[np.ndarray, " year"]
    se: Float[np.ndarray, " year"]  # The standard error of its logarithm.
    timing: Float[np.ndarray, " year"]  # The share of the year that had gone when it was observed.

    def own(self, stem: str) -> str:
        """The name of this index's own parameter or column, such as "q_longline"."""
        return f"{stem}_{self.name}" if self.name else stem

    @property
    def observed(self) -> Bool[np.ndarray, " year"]:
        """Years with a value that has a logarithm."""
        return self.value > 0

    def in_years(self, years: slice) -> "Index":
        """The part in these positions."""
        return Index(self.name, self.value[years], self.se[years], self.timing[years])


@dataclasses.dataclass(frozen=True)
class Series:
    """Every year from the first to the last, with NaN for what is not known."""

    year: Int[np.ndarray, " year"]
    biomass: Float[np.ndarray, " year"]  # The survey, before that year's catch.
    catch: Float[np.ndarray, " year"]
    cv: Float[np.ndarray, " year"]  # Each survey's own coefficient of variation.
    indices: tuple[Index, ...] = ()
    catch_cv: Float[np.ndarray, " year"] | None = None  # If the table gives any, as for the next.
    mean_length: Float[np.ndarray, " year"] | None = None  # Of the catch. No fit reads it.

    @classmethod
    def from_records(
        cls,
        year: Int[np.ndarray, " row"],
        biomass: Float[np.ndarray, " row"],
        catch: Float[np.ndarray, " row"],
        cv: Float[np.ndarray, " row"] | None = None,
        indices: Sequence[Index] = (),
        catch_cv: Float[np.ndarray, " row"] | None = None,
        mean_length: Float[np.ndarray, " row"] | None = None,
    ) -> Self:
        """Spread records with distinct years over the calendar. Empty rows at either end are dropped."""
        if cv is None:
            cv = np.full(biomass.shape, np.nan)
        keep = ~np.isnan([biomass, catch, *(index.value for index in indices)]).all(0)
        if not keep.any():  # An empty series still needs its years, to be refused later as too short.
            keep = np.ones_like(keep)
        calendar = np.arange(year[keep].min(), year[keep].max() + 1)

        def by_year(column: Float[np.ndarray, " row"]) -> Float[np.ndarray, " year"]:
            values = np.full(calendar.size, np.nan)
            values[year[keep] - calendar[0]] = column[keep]
            return values

        spread = (
            Index(index.name, by_year(index.value), by_year(index.se), by_year(index.timing)) for index in indices
        )
        optional = (None if one is None or np.isnan(one).all() else by_year(one) for one in (catch_cv, mean_length))
        return cls(calendar, by_year(biomass), by_year(catch), by_year(cv), tuple(spread), *optional)

    @classmethod
    def from_frame(cls, rows: pd.DataFrame) -> Self:
        """From the reader's columns. An index with no value above zero is left out."""

        def column(name: str) -> Float[np.ndarray, " row"]:
            return rows[name].to_numpy(float) if name in rows else np.full(len(rows), np.nan)

        suffixes = [heading.removeprefix("index") for heading in rows.columns[rows.columns.str.match("index($|_)")]]
        indices = [Index(one[1:], *(column(stem + one) for stem in ("index", "se", "timing"))) for one in suffixes]
        observed = [index for index in indices if index.observed.any()]
        year, biomass, catch = rows["year"].to_numpy(), column("biomass"), column("catch")
        return cls.from_records(year, biomass, catch, column("cv"), observed, column("catch_cv"), column("mean_length"))

    def to_frame(self) -> pd.DataFrame:
        """The same columns, without those that are blank."""
        columns = {name: values for name, values in vars(self).items() if name != "indices" and values is not None}
        for index in self.indices:
            columns |= {index.own("index"): index.value, index.own("se"): index.se, index.own("timing"): index.timing}
        return pd.DataFrame(columns).dropna(axis="columns", how="all")

    def in_years(self, years: slice) -> Self:
        """The part in these positions."""
        indices = tuple(index.in_years(years) for index in self.indices)
        optional = (None if one is None else one[years] for one in (self.catch_cv, self.mean_length))
        return type(self)(self.year[years], self.biomass[years], self.catch[years], self.cv[years], indices, *optional)

    def observed_until(self, last_year: int) -> Self:
        """With all its catches, but no survey or index from after this year."""

        def censored(values: Float[np.ndarray, " year"]) -> Float[np.ndarray, " year"]:
            return np.where(self.year <= last_year, values, np.nan)

        indices = tuple(index._replace(value=censored(index.value)) for index in self.indices)
        return dataclasses.replace(self, biomass=censored(self.biomass), indices=indices)

    def without_index(self, name: str) -> Self:
        """It stays in its place with no values, so that the fit needs no new program."""
        blank = np.full(self.year.size, np.nan)
        indices = tuple(index._replace(value=blank) if index.name == name else index for index in self.indices)
        return dataclasses.replace(self, indices=indices)

    def continued(self, catch: Float[np.ndarray, " year"], /, **added: Float[np.ndarray, " year"]) -> Self:
        """With more catches, and more values of any survey or index, by its column. All start in its first year."""
        years = max(self.year.size, catch.size)

        def padded(column: Float[np.ndarray, " year"]) -> Float[np.ndarray, " year"]:
            return np.append(column, np.full(years - column.size, np.nan))

        def filled(known: Float[np.ndarray, " year"], new: Float[np.ndarray, " year"] | None) -> np.ndarray:
            return padded(known) if new is None else np.where(np.isnan(padded(known)), padded(new), padded(known))

        indices = [
            Index(one.name, filled(one.value, added.get(one.own("index"))), padded(one.se), padded(one.timing))
            for one in self.indices
        ]
        biomass, year = filled(self.biomass, added.get("biomass")), self.year[0] + np.arange(years)
        optional = (None if one is None else padded(one) for one in (self.catch_cv, self.mean_length))
        return self.from_records(year, biomass, filled(self.catch, catch), padded(self.cv), indices, *optional)

    def with_timing(self, timing: float | Mapping[str, float]) -> Self:
        """With one timing for every index, or with those of the named ones replaced. "*" names all the others."""

        def timed(index: Index) -> Index:
            share = timing.get(index.name or "index", timing.get("*")) if isinstance(timing, Mapping) else timing
            return index if share is None else index._replace(timing=np.full(self.year.size, float(share)))

        return dataclasses.replace(self, indices=tuple(map(timed, self.indices)))

    def survey_sd(self, sigma_m: float, additive: bool = False) -> Float[np.ndarray, " year"]:
        """Each year's survey error: from its cv, otherwise `sigma_m`. It is lognormal unless `additive`."""
        # A lognormal whose logarithm has standard deviation σ has cv² = exp(σ²) − 1.
        from_cv = self.cv * self.biomass if additive else np.sqrt(np.log1p(self.cv**2))
        return np.where(np.isnan(from_cv), sigma_m, from_cv)

    @property
    def quota_year(self) -> int:
        """The last year if its catch is still open, otherwise the next."""
        return int(self.year[-1]) + int(not np.isnan(self.catch[-1]))

    @property
    def scale(self) -> float:
        """The largest biomass, which is the unit that fits work in."""
        return float(np.nan_to_num(self.biomass).max())

    @property
    def rough_capacity(self) -> float:
        """A guess at the carrying capacity of a stock with indices, in which its default priors are stated."""
        return max(CAPACITY_OVER_CATCH * float(np.nan_to_num(self.catch).max()), self.scale)

    def normalised(self) -> Self:
        """In units of the largest biomass, rounded so that a change of units cannot change a fit's draws."""
        scale = self.scale or 1.0
        biomass = (self.biomass / scale).round(_DECIMALS)
        catch = (self.catch / scale).round(_DECIMALS)
        return dataclasses.replace(self, biomass=biomass, catch=catch)

    @property
    def surveyed(self) -> Bool[np.ndarray, " year"]:
        """Years that have a survey."""
        return ~np.isnan(self.biomass)

    @property
    def emptied(self) -> Bool[np.ndarray, " year"]:
        """Years whose catch is at least their biomass, which no model can follow."""
        return self.catch >= self.biomass

    def survey_pairs(self) -> SurveyPairs:
        """Each pair of consecutive surveys with a known catch between them that leaves some stock."""
        usable = (self.catch < self.biomass)[:-1] & self.surveyed[1:]
        return SurveyPairs(self.biomass[:-1][usable], self.catch[:-1][usable], self.biomass[1:][usable])

    def predictable(self, surveyed: Bool[np.ndarray, " year"]) -> Bool[np.ndarray, " year"]:
        """Whether each year's stock can be predicted from the year before, given which surveys count.

        That needs the earlier year's catch, and its stock from a survey or from a prediction of its own.
        """
        predictable = np.zeros(self.year.size, bool)
        usable_catch = ~np.isnan(self.catch) & ~self.emptied
        for t in range(1, self.year.size):
            predictable[t] = usable_catch[t - 1] and (surveyed[t - 1] or predictable[t - 1])
        return predictable

    @property
    def estimable(self) -> Bool[np.ndarray, " year"]:
        """Years whose stock is surveyed or can be predicted."""
        return self.surveyed | self.predictable(self.surveyed)
