"""`Posterior`: one stock's fit, whichever model it is of."""

import dataclasses

import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.assessment.diagnostics.convergence import Diagnostics
from jaxpomdp.assessment.history import History, Present
from jaxpomdp.assessment.models.index_draws import IndexDraws
from jaxpomdp.assessment.models.survey_draws import SurveyDraws
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.ecology.noise import Noise
from jaxpomdp.errors import InputError
from jaxpomdp.numerics.threads import lazy

Draws = dict[str, Float[np.ndarray, "chain draw"]]


@dataclasses.dataclass(frozen=True)
class Posterior:
    """Amounts are in the data's units, and parameters have the user's names, in all but `model`."""

    settings: FitSettings
    series: Series
    draws: Draws
    prior_draws: dict[str, Float[np.ndarray, " draw"]]
    diagnostics: Diagnostics
    model: SurveyDraws | IndexDraws  # The same draws as their model holds them. The rest is worked out from these.

    @property
    def converged(self) -> bool:
        """Whether the diagnostics give no reason to distrust the draws."""
        return self.diagnostics.converged

    @lazy
    def history(self) -> History:
        """The stock's past under each draw."""
        return self.model.history(self.series, self.settings)

    @lazy
    def present(self) -> Present:
        """For a curve with lognormal noise."""
        return self.model.present(self.history, self.settings)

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
        return self.model.outcomes(escapement)
