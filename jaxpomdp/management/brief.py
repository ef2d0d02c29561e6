"""The interface of a rule: it is given a `Brief`, and gives a `Recommendation`. It may ignore the limits."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.management.forecasts import Outlook
from jaxpomdp.management.mandate import Basis, Mandate
from jaxpomdp.management.planning.hidden_draws import last_known
from jaxpomdp.management.planning.surveyed import SolvedStock, SurveyedStock
from jaxpomdp.numerics.threads import lazy
from jaxpomdp.solvers.constrained.solutions import ConstrainedPOMDPSolution

# The catch that a rule would want if the outlook's draws had these B/Bmsy.
CatchFormula = Callable[[Outlook, Float[np.ndarray, "*case draw"]], Float[np.ndarray, "*case"]]


@dataclasses.dataclass(frozen=True)
class Brief:
    """All that a rule may decide from. The models are made from the posterior when they are first asked for."""

    posterior: Posterior
    mandate: Mandate
    memory: Any = None  # In a closed loop, that of the rule's last recommendation.

    @property
    def basis(self) -> Basis:
        """What the quota will be weighed in."""
        return self.mandate.basis_for(self.posterior.series, self.posterior.settings)

    @property
    def last_quota(self) -> float:
        """By default the last catch."""
        given = self.mandate.last_quota
        return float(last_known(self.posterior.series.catch) or 0 if given is None else given)

    @lazy
    def outlook(self) -> Outlook:
        """The stock's possible futures."""
        return Outlook.of(self.posterior, self.mandate, self.last_quota)

    @lazy
    def surveyed(self) -> SurveyedStock:
        """The stock with its growth averaged over the draws."""
        return SurveyedStock.of(self.posterior, self.mandate.discount)

    @lazy
    def solved(self) -> SolvedStock:
        """That stock's POMDP, solved."""
        return self.surveyed.solved()


class Recommendation(NamedTuple):
    """A rule's own quota, before any limit. Only the first field is needed."""

    quota: float
    # How it would go on, which its risk depends on. With neither, the precautionary rule is taken to follow.
    later: CatchFormula | None = None
    policies: Sequence[ConstrainedPOMDPSolution] = ()  # Any that it has planned within the limits, boldest first.
    is_exact: bool = True  # Otherwise the limits round it to a rung of the ladder through the last quota.
    tables: Mapping[str, pd.DataFrame] = {}
    warnings: Sequence[str] = ()
    memory: Any = None
    converged: bool = True  # Of any fit that the rule made itself.


class Rule(NamedTuple):
    """What `rule` chooses."""

    title: str  # The status of its advice when no limit binds it.
    description: str  # A sentence or two for the reader of the advice.
    recommend: Callable[[Brief], Recommendation]
    tables: Mapping[str, str] = {}  # A caption for each table of its recommendation.
    options: Mapping[str, Any] = {}  # Its constants, as the advice reports them.
