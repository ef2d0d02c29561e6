"""`Posterior`: one stock's fit, whichever model it is of, and the stock's past and present under each draw."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxpomdp.assessment.diagnostics.convergence import Diagnostics
from jaxpomdp.assessment.history import QUANTILES, History, Present, SeriesFit
from jaxpomdp.assessment.models.belief import chance_of_wild
from jaxpomdp.assessment.models.growth_draws import MIXTURE_DRAWS, GrowthDraws
from jaxpomdp.assessment.models.record import SURVEY, ObservedSeries, observed_series
from jaxpomdp.assessment.models.trajectories import Trajectories
from jaxpomdp.assessment.samplers.proposal import Proposal
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.ecology.noise import Noise
from jaxpomdp.errors import InputError
from jaxpomdp.numerics.threads import lazy

Draws = dict[str, Float[np.ndarray, "chain draw"]]


class Unfitted(NamedTuple):
    """A stock that has no posterior. A rule that needs none can still decide from its data."""

    settings: FitSettings
    data: Series
    reason: str = "no fit was needed"

    def __str__(self) -> str:
        return self.reason


@dataclasses.dataclass(frozen=True)
class Posterior:
    """Amounts are in the data's units, and parameters have the user's names, in all but the last four fields."""

    settings: FitSettings
    data: Series  # As they were read.
    series: Series  # The years that were fitted, with any timing that the settings give.
    draws: Draws
    prior_draws: dict[str, Float[np.ndarray, " draw"]]
    diagnostics: Diagnostics
    # The same draws as the model holds them, chain after chain. The rest is worked out from these.
    parameters: dict[str, Float[np.ndarray, " draw"]]  # With the fixed ones.
    growth: GrowthDraws
    trajectories: Trajectories | None  # A Gaussian process has none.
    proposal: Proposal | None  # For a later fit to start from.

    @property
    def converged(self) -> bool:
        """Whether the diagnostics give no reason to distrust the draws."""
        return self.diagnostics.converged

    @lazy
    def history(self) -> History:
        """The stock's past under each draw. With an index, its years end with that of the quota."""
        series, settings, years = self.series, self.settings, self.series.year.size
        if self.trajectories is None:  # The surveys are taken as exact, and the stock is unknown between them.
            reference = self.growth.spaced(MIXTURE_DRAWS).maximum_yield(settings.order, False)
            observed = np.where(series.biomass > 0, series.biomass, np.nan)
            biomass, zero = np.tile(observed, (len(reference.msy), 1)), np.zeros(years)
            survey = SeriesFit(SURVEY, observed, biomass, zero, zero, zero + np.nan, zero)
            return History(series.year, series.catch, biomass, reference, [survey])

        if series.indices:
            years = series.quota_year - series.year[0] + 1
        biomass = self._amounts(self.trajectories.opening[:, :years])

        def extended(values: np.ndarray) -> np.ndarray:
            return np.pad(
                values, [(0, 0)] * (values.ndim - 1) + [(0, years - series.year.size)], constant_values=np.nan
            )

        fits = [self._series_fit(*one) for one in enumerate(observed_series(series, settings.sigma_m))]
        return History(
            year=series.year[0] + np.arange(years),
            catch=extended(series.catch),
            biomass=biomass,
            reference=self.growth.maximum_yield(settings.order, bool(series.indices)),
            series=[SeriesFit(fit.label, *map(extended, fit[1:])) for fit in fits],
        )

    def reference_table(self) -> pd.DataFrame:
        """As the history has it, but with NaN for every figure if the fit did not converge."""
        return self._if_converged(self.history.reference_table())

    def trajectory_table(self) -> pd.DataFrame:
        """Likewise."""
        return self._if_converged(self.history.trajectory_table())

    def _if_converged(self, table: pd.DataFrame) -> pd.DataFrame:
        return table if self.converged else table.assign(**dict.fromkeys(QUANTILES, np.nan))

    def _amounts(self, linked: Float[np.ndarray, "draw year"]) -> Float[np.ndarray, "draw year"]:
        """In the data's units. With no index, they are NaN where no survey leads to them."""
        series, additive = self.series, self.settings.is_additive
        with np.errstate(over="ignore"):
            amounts = self.growth.scale * (linked if additive else np.exp(linked))
        if series.indices:
            return amounts
        surveyed = series.biomass >= 0 if additive else series.biomass > 0
        return np.where((surveyed | series.predictable(surveyed)) & (amounts > 0), amounts, np.nan)

    def _series_fit(self, i: int, one: ObservedSeries) -> SeriesFit:
        drawn = self.trajectories
        assert drawn is not None
        variance = one.se**2 + drawn.tau[i][:, None] ** 2
        stock = drawn.opening[:, :-1]
        if drawn.closing is not None:
            stock = (1 - one.timing) * stock + one.timing * drawn.closing
        bias = variance / 2 * (self.settings.noise == "lognormal")
        fitted = self._amounts(drawn.intercept[i][:, None] + drawn.power[i][:, None] * stock - bias)
        if np.isnan(one.value).all():  # Its catchability is then unknown.
            fitted = np.full_like(fitted, np.nan)
        error, wild = np.sqrt(np.median(variance, 0)), np.zeros(one.value.size)
        if self.settings.is_additive:
            error = self.series.normalised().survey_sd(self.settings.sigma_m, True) * self.series.scale / one.value
        if "wild_share" in self.parameters:
            wild = chance_of_wild(np.log(one.value / fitted), variance, self.parameters["wild_share"][:, None]).mean(0)
        return SeriesFit(one.label, one.value, fitted, error, one.timing, drawn.one_step[:, i], wild)

    @lazy
    def present(self) -> Present:
        """For a curve with lognormal noise."""
        drawn = self.trajectories
        assert drawn is not None
        series, history, parameters = self.series, self.history, self.parameters
        zero = np.zeros(len(history.biomass))
        return Present(
            biomass=history.biomass[:, -1] if series.indices else self._surveyed_present(),
            capacity=parameters["K"] if series.indices else self.growth.capacity(),
            growth={name: values for name, values in self.growth.parameters.items() if name != "sigma_g"},
            unit=self.growth.scale,
            sigma_g=parameters["sigma_g"],
            productivity=drawn.productivity,
            productivity_sd=parameters.get("sigma_p", zero) * np.nan_to_num(history.reference.u_msy),
            persistence=parameters.get("persistence", zero),
            catchability=np.exp(drawn.log_catchability(series.quota_year - series.year[0])),
            index_power=drawn.power,
            extra_error=drawn.tau,
        )

    def _surveyed_present(self) -> Float[np.ndarray, " draw"]:
        """The history ends with the table, so if the last catch is known, the stock is taken through that year.

        That step is exact, unlike the filter's, since no later survey says that the stock outlived the catch.
        """
        assert self.trajectories is not None
        history, settings, sigma_g = self.history, self.settings, self.parameters["sigma_g"]
        biomass, catch = history.biomass[:, -1], history.catch[-1]
        if np.isnan(biomass).all():
            raise InputError(
                f"nothing is known of the stock in {history.year[-1]}: the last survey above zero was in "
                f"{history.observed_years[-1]}, and a catch since then is missing or above the biomass; add a survey "
                "or the missing catches"
            )
        if np.isnan(catch):
            return biomass
        taken_first = catch if settings.order == "harvest-first" else 0.0
        grown = self.growth.grown(np.maximum(biomass - taken_first, 0)[:, None])[:, 0]
        noise = sigma_g * np.random.default_rng([settings.seed, 1]).standard_normal(biomass.size)
        factor = np.exp(self.trajectories.productivity + noise - (settings.noise == "lognormal") * sigma_g**2 / 2)
        return np.maximum(grown - (catch - taken_first), 0) * factor

    def without_history(self) -> "Posterior":
        """A copy that has yet to work it out. Hundreds of histories would fill gigabytes."""
        return dataclasses.replace(self)

    def outcomes(self, escapement: Float[Array, " state"]) -> tuple[Float[Array, "draw state"], Noise]:
        """As for any `Dynamics`, provided that a survey of biomass holds the draws to one scale."""
        if not self.series.scale:
            raise InputError(
                "a fit to relative indices alone cannot stand for growth in a harvest problem, which would redraw the "
                "stock's unknown scale every year; jp.advise gives a quota from it"
            )
        return self.growth.outcomes(escapement)
