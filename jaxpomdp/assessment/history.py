"""A stock's past as its fit sees it, draw by draw: its biomass, its reference points, and the fit to each series."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxpomdp.ecology.reference_points import MaximumYield

QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}


def summarised(draws: Float[np.ndarray, "draw ..."]) -> dict[str, Float[np.ndarray, "..."]]:
    """The `QUANTILES` of the draws that are not NaN; NaN if none is."""
    unknown = np.isnan(draws).all(0)  # NumPy would warn of these.
    quantiles = np.nanquantile(np.where(unknown, 0, draws), list(QUANTILES.values()), axis=0)
    return dict(zip(QUANTILES, np.where(unknown, np.nan, quantiles), strict=True))


class SeriesFit(NamedTuple):
    """An index or the survey, beside what the fit makes of it. NaN stands for what is not observed or not known."""

    label: str
    observed: Float[np.ndarray, " year"]
    fitted: Float[np.ndarray, "draw year"]  # The median of an observation, given each draw.
    error: Float[np.ndarray, " year"]  # Its whole standard deviation on the log scale.
    timing: Float[np.ndarray, " year"]
    one_step: Float[np.ndarray, " year"]  # The standardised error of predicting it from all earlier observations.
    wild: Float[np.ndarray, " year"]  # The probability that it is a wild value.

    @property
    def is_wild(self) -> Bool[np.ndarray, " year"]:
        """Whether each value is more likely wild than not."""
        return self.wild > 0.5

    @property
    def residual(self) -> Float[np.ndarray, " year"]:
        """On the log scale, about the posterior median."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(self.observed / summarised(self.fitted)["median"])


class Present(NamedTuple):
    """Each draw's stock as the quota's year begins, with all else that its future depends on."""

    biomass: Float[np.ndarray, " draw"]  # Zero if the draw could not have given the last catch.
    capacity: Float[np.ndarray, " draw"]
    growth: dict[str, Any]  # The curve's parameters.
    unit: float  # Of that curve's stocks, in the data's.
    sigma_g: Float[np.ndarray, " draw"]
    productivity: Float[np.ndarray, " draw"]  # This year's gain in log biomass, beyond the curve's.
    productivity_sd: Float[np.ndarray, " draw"]  # In the long run.
    persistence: Float[np.ndarray, " draw"]
    catchability: Float[np.ndarray, "series draw"]  # At the stock's present size.
    index_power: Float[np.ndarray, "series draw"]
    extra_error: Float[np.ndarray, "series draw"]


class History(NamedTuple):
    """Amounts are in the data's units."""

    year: Int[np.ndarray, " year"]
    catch: Float[np.ndarray, " year"]
    biomass: Float[np.ndarray, "draw year"]  # At the start of the year, before its catch.
    reference: MaximumYield
    series: list[SeriesFit]

    @property
    def observed_years(self) -> Int[np.ndarray, " observed"]:
        """The years in which any series has a value."""
        return self.year[~np.isnan([one.observed for one in self.series]).all(0)]

    @property
    def harvest_rate(self) -> Float[np.ndarray, "draw year"]:
        """The catch as a share of the biomass."""
        with np.errstate(over="ignore"):  # In a draw with next to no stock.
            return self.catch / self.biomass

    @property
    def b_ratio(self) -> Float[np.ndarray, "draw year"]:
        """B/Bmsy."""
        return self.biomass / self.reference.b_msy[:, None]

    @property
    def u_ratio(self) -> Float[np.ndarray, "draw year"]:
        """The harvest rate over u_msy."""
        return self.harvest_rate / self.reference.u_msy[:, None]

    @property
    def status_year(self) -> int:
        """The position of the last year with a catch, and a biomass that is surveyed or can be estimated."""
        return int(np.flatnonzero(~np.isnan(self.harvest_rate[0]))[-1])

    def reference_draws(self) -> dict[str, Float[np.ndarray, " draw"]]:
        """The reference points, and the ratios to them in the status year."""
        ratios = {"b_ratio": self.b_ratio[:, self.status_year], "u_ratio": self.u_ratio[:, self.status_year]}
        return self.reference._asdict() | ratios

    def reference_table(self) -> pd.DataFrame:
        """A row for each of `reference_draws`."""
        draws = self.reference_draws()
        return pd.DataFrame({"quantity": list(draws), **summarised(np.column_stack(list(draws.values())))})

    def trajectory_table(self) -> pd.DataFrame:
        """A row for each quantity and year in which it is known."""
        tables = [
            pd.DataFrame({"quantity": quantity, "year": self.year, **summarised(getattr(self, quantity))})
            for quantity in ("biomass", "harvest_rate", "b_ratio", "u_ratio")
        ]
        return pd.concat(tables).dropna().reset_index(drop=True)

    def fit_table(self) -> pd.DataFrame:
        """A row for each series and year."""
        tables = [
            pd.DataFrame(
                {"series": one.label, "year": self.year, "timing": one.timing, "observed": one.observed}
                | {"error": one.error, **summarised(one.fitted), "residual": one.residual, "one_step": one.one_step}
                | {"wild": one.wild}
            )
            for one in self.series
        ]
        return pd.concat(tables, ignore_index=True)
