"""The interface of a rule: it is given a `Brief`, and gives a `Recommendation`. It may ignore the limits."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpomdp.assessment.models.record import ObservedSeries
from jaxpomdp.assessment.posterior import Posterior, Unfitted
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.status import Status
from jaxpomdp.errors import InputError
from jaxpomdp.management.closed_loop.conditioning import followed_series
from jaxpomdp.management.forecasts import Outlook
from jaxpomdp.management.formula import Allowed, CatchFormula
from jaxpomdp.management.interim import Start
from jaxpomdp.management.mandate import Basis, Mandate
from jaxpomdp.management.planning.hidden_draws import last_known
from jaxpomdp.management.planning.surveyed import SolvedStock, SurveyedStock
from jaxpomdp.numerics.threads import lazy
from jaxpomdp.solvers.constrained.solutions import ConstrainedPOMDPSolution


class Term(NamedTuple):
    """A line of a rule's arithmetic."""

    symbol: str
    term: str
    working: str  # In earlier lines' symbols, or else where the figure comes from.
    value: float


@dataclasses.dataclass(frozen=True)
class Brief:
    """All that a rule may decide from. The models are made from the posterior when they are first asked for."""

    fit: Posterior | Unfitted
    mandate: Mandate
    memory: Any = None  # In a closed loop, that of the rule's last recommendation.

    @property
    def posterior(self) -> Posterior:
        """For a rule that needs a fit."""
        if isinstance(self.fit, Unfitted):
            raise InputError(self.fit.reason)
        return self.fit

    @property
    def data(self) -> Series:
        """The table, as it was read."""
        return self.fit.data

    @property
    def year(self) -> int:
        """That of the quota."""
        return self.mandate.year_for(self.data)

    @property
    def basis(self) -> Basis:
        """What the quota will be weighed in."""
        return self.mandate.basis_for(self.data, self.fit.settings)

    @property
    def last_quota(self) -> float:
        """By default the last catch."""
        given = self.mandate.last_quota
        return float(last_known(self.data.catch) or 0 if given is None else given)

    @property
    def last_quota_term(self) -> Term:
        """Its line of the arithmetic."""
        return Term(
            "Q", "Last quota", "the last catch" if self.mandate.last_quota is None else "as set", self.last_quota
        )

    @lazy
    def start(self) -> Start:
        """The stock as the quota's year begins."""
        return Start.of(self.posterior, self.mandate)

    @lazy
    def no_forecast(self) -> str | None:
        """Why the fit gives no `start`, if it does not."""
        try:
            _ = self.start
        except InputError as error:
            return str(error)
        return None

    @lazy
    def up_to_quota(self) -> Series:
        """For a procedure, which expects every catch: the data, with the median assumed for each interim year."""
        data, assumed = self.data, self.mandate.interim_catch
        if not (count := self.year - data.quota_year):
            return data
        catches = [np.median(one.catch) for one in self.start.interim] if assumed is None else [assumed] * count
        return data.continued(np.append(data.catch[data.year < data.quota_year], catches))

    @lazy
    def outlook(self) -> Outlook:
        """The stock's possible futures."""
        return Outlook.of(self.posterior, self.mandate, self.last_quota)

    @property
    def followed(self) -> ObservedSeries:
        """The index or survey that a rule reads, if it reads only one."""
        return followed_series(self.data)

    @property
    def status(self) -> Status:
        """Of the futures, or else of the survey's POMDP."""
        if self.basis is not Basis.SURVEYED:
            return self.outlook.status
        estimate, reference = self.solved.estimate, self.solved.reference
        msy, b_msy = reference.msy * self.solved.scale, reference.b_msy
        return Status(estimate.mean / b_msy, msy, reference.u_msy, estimate.low / b_msy)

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
    with_caution: Callable[[float], float] | None = None  # Its quota with a factor for risk; by default, the product.
    explained: Callable[[float], tuple[str, list[Term]]] | None = None  # That quota, in words and line by line.
    allowed: Allowed | None = None  # By its own limits on change, if any. With no `later`, no others may alter it.
    tables: Mapping[str, pd.DataFrame] = {}
    warnings: Sequence[str] = ()
    options: Mapping[str, Any] = {}  # Constants that it has settled, as the advice reports them.
    memory: Any = None
    converged: bool = True  # Of any fit that the rule made itself.


class Rule(NamedTuple):
    """What `rule` chooses."""

    title: str  # The status of its advice, unless the mandate's limits bind it.
    description: str  # A sentence or two for the reader of the advice.
    recommend: Callable[[Brief], Recommendation]
    tables: Mapping[str, str] = {}  # A caption for each table of its recommendation.
    needs_fit: bool = True  # If not, it answers even where the fit fails, so must say what is `allowed`.
    interval: int = 1  # The years that its quota holds, by default.
