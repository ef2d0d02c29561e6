"""The stock as the quota's year begins.

Advice is often for the year after next, so the catch of the *interim year* must be assumed. That catch is never data:
the fit is the same with any, and each of its draws is only taken through it.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.assessment.status import Status
from jaxpomdp.formats.text import amount
from jaxpomdp.management.closed_loop.conditioning import NoStockError, condition
from jaxpomdp.management.closed_loop.operating.fitted import FittedProduction, StockDraw
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.management.planning.hidden_draws import last_known
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.compiling import jit

_REMNANT = 1e-6  # Of the capacity. A draw that would have less keeps this, so that its logarithm is finite.
_MOST_EMPTIED = 0.05  # The share of draws that may fall short of the interim catch without a warning.

ByDraw = Float[np.ndarray, " draw"]


@jit(work="scalars")
def _through_a_year(futures: FittedProduction, catch: Array, normals: Array) -> tuple[StockDraw, Array]:
    """The draws a year later, and what each could give of the catch."""
    noise = jax.tree.map(lambda by_year: by_year[0], futures.noise(futures.draws, normals))
    draws, year = futures.step(futures.draws, catch, jnp.ones((), catch.dtype), noise)
    return draws._replace(biomass=jnp.maximum(draws.biomass, _REMNANT * draws.capacity)), year.catch


class InterimYear(NamedTuple):
    """What is assumed of one."""

    year: int
    biomass: ByDraw  # At its start.
    catch: ByDraw


class Start(NamedTuple):
    """Each draw of a fit, up to the start of the quota's year."""

    truth: FittedProduction  # Its record has no catch or index for an interim year.
    warnings: list[str]
    last_rate: ByDraw  # The harvest rate in the last year that has one. Keeping it is *status-quo fishing*.
    interim: list[InterimYear]

    @classmethod
    def of(cls, posterior: Posterior, mandate: Mandate, index: str | None = None) -> Self:
        """Future surveys are of the series that `condition` chooses."""
        series = posterior.series
        # The fit skips a survey of zero, so would advise as if there had been none.
        if not series.indices and last_known(series.biomass) == 0:
            raise NoStockError(
                f"the last survey, in {series.year[series.surveyed][-1]}, found no stock, so none can be fished; if "
                "that value is missing, leave it blank"
            )
        truth, warnings = condition(posterior, index, limit=mandate.limit)
        last = posterior.history.status_year
        start = cls(truth, warnings, posterior.history.catch[last] / np.asarray(truth.draws.past_biomass)[:, last], [])
        for _ in range(truth.first_year, mandate.year_for(series)):
            start = start._a_year_on(mandate.interim_catch, posterior.settings.seed)
        if len(start.interim) > 1:
            start.warnings.append(f"The catches of {len(start.interim)} years before the quota's are only assumed.")
        return start

    def _a_year_on(self, assumed: float | None, seed: int) -> Self:
        truth, biomass, year = jax.device_get(self.truth), self.biomass, self.truth.first_year
        wanted = self.last_rate * biomass if assumed is None else np.full(biomass.size, assumed)
        normals = np.random.default_rng([seed, 3, len(self.interim)]).standard_normal((3, 1, biomass.size))
        given = checks.numbers("the interim catch", wanted), checks.numbers("noise", normals)
        draws, caught = jax.device_get(_through_a_year(truth._from_now(np.arange(biomass.size)), *given))
        draws = draws._replace(past_biomass=np.column_stack([truth.draws.past_biomass, biomass]))
        catch, index = (np.pad(record, (0, 1), constant_values=np.nan) for record in (truth.catch, truth.index))
        later = jax.device_put(dataclasses.replace(truth, draws=draws, catch=catch, index=index, quota_year=year + 1))
        warnings = list(self.warnings)
        if assumed and (emptied := (caught < 0.999 * assumed).mean()) > _MOST_EMPTIED:
            warnings.append(
                f"The catch that is assumed for {year}, {amount(assumed)}, is more than the stock could give in "
                f"{emptied:.0%} of the fit's draws."
            )
        return type(self)(later, warnings, self.last_rate, [*self.interim, InterimYear(year, biomass, wanted)])

    @property
    def biomass(self) -> ByDraw:
        """At the start of the quota's year, as is the next."""
        return np.asarray(self.truth.draws.biomass)

    @property
    def b_ratio(self) -> ByDraw:
        """B/Bmsy."""
        return self.biomass / np.asarray(self.truth.draws.b_msy)

    @property
    def u_msy(self) -> ByDraw:
        """The harvest rate that gives the MSY."""
        return np.asarray(self.truth.draws.msy) / np.asarray(self.truth.draws.b_msy)

    def status(self, fitted: Status) -> Status:
        """The fit's own is more precise than its draws, so is only moved as they have moved."""
        if not self.interim:
            return fitted
        before, after = np.log(self.interim[0].biomass / np.asarray(self.truth.draws.b_msy)), np.log(self.b_ratio)
        return fitted.moved(float(after.mean() - before.mean()), float(after.var() - before.var()))
