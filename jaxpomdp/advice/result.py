"""`Advice`: a quota and its evidence, as users see them."""

import dataclasses
from typing import Any

import pandas as pd

from jaxpomdp.advice.fit import Fit
from jaxpomdp.formats.tables import records
from jaxpomdp.management.brief import Rule
from jaxpomdp.management.mandate import Basis, Mandate
from jaxpomdp.runs.settings import RunRecord

_LONG_TABLES = (
    *("history", "growth", "next_survey", "hindcast", "projections"),
    *("trajectories", "series", "retrospective", "rule", "previous_assessment"),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Advice:
    """A quota and its evidence. Amounts are in the data's units, and values are discounted sums of catch.

    A *risk* is ICES's Prob1: the share of the next 50 years with the stock below the limit. The figures from `risk` to
    `cost_of_limits` come with the limit on risk, and are simulated in 4,000 runs that each keep one draw of the
    posterior. If the fit did not converge, or the model predicts no surplus at any size, the figures that rest on it
    are None. So is the quota, unless its rule needs no fit.

    Attributes:
        stock: The stock's name.
        year: The year of the quota.
        rule: Who decided: a rule's name, or "procedure".
        quota: What may be taken in that year.
        wanted: What the rule would take with no limits.
        last_quota: What the limits on change are shares of.
        set_by: "rule", "limit on rises", "limit on cuts", "limit on risk", "closure" or "failed fit".
        reason: The same, in a sentence.
        status: "precautionary"; "rebuilding" if the stock is probably below the limit; "limited change" if the fit
            has no risks; "no surplus"; or "unconverged". With no limits or only its own, the rule's title, or why the
            POMDP's solver stopped.
        estimate: The stock in that year: the posterior's median or, in the POMDP of a survey, the belief's mean.
        interval: Its 90% interval.
        b_ratio: The estimate of B/Bmsy in that year.
        msy: The maximum sustainable yield: the median or, in that POMDP, that of the mean growth curve.
        capacity: Likewise the carrying capacity.
        observed_range: The least and the greatest past escapement.
        outside_range: Whether the advice takes the stock beyond that.
        lower: The advised policy, as a table on the POMDP's grid, is proven to earn at least this in the fitted model.
            None if there is no proof.
        upper: No policy within the limits earns more than this.
        below_limit: The probability that the stock is below the limit in that year.
        risk: The risk of following the advice.
        worst_risk: ICES's Prob3 for it: the probability of being below the limit in the worst year.
        unfished_risk: The risk with no fishing. The limit on risk is on what `risk` adds to this.
        value: The mean discounted catch of following it.
        value_range: What 90% of the runs earn.
        cost_of_limits: Bounds on the share of the best possible value that the limits take away. It needs the evidence.
        better_survey: Bounds on what halving the survey's error is worth, from the evidence of a survey's POMDP.
        warnings: Reasons for caution, in plain words.
        notes: How the table was read, and what is assumed of future surveys.
        options: The model, the limits and the grid that were used.
        fit: The posterior, or why there is none.
        tables: DataFrames, by the names of the report's CSV files.
    """

    stock: str
    year: int
    rule: str
    quota: float | None
    wanted: float | None
    last_quota: float
    set_by: str
    reason: str
    status: str
    estimate: float | None = None
    interval: tuple[float, float] | None = None
    b_ratio: float | None = None
    msy: float | None = None
    capacity: float | None = None
    observed_range: tuple[float, float] | None = None
    outside_range: bool = False
    lower: float | None = None
    upper: float | None = None
    below_limit: float | None = None
    risk: float | None = None
    worst_risk: float | None = None
    unfished_risk: float | None = None
    value: float | None = None
    value_range: tuple[float, float] | None = None
    cost_of_limits: tuple[float, float] | None = None
    better_survey: tuple[float, float] | None = None
    warnings: list[str]
    notes: list[str]
    options: dict[str, Any]
    fit: Fit = dataclasses.field(repr=False)
    tables: dict[str, pd.DataFrame] = dataclasses.field(repr=False)
    _rule: Rule = dataclasses.field(repr=False)
    _mandate: Mandate = dataclasses.field(repr=False)
    _basis: Basis = dataclasses.field(repr=False)
    _has_evidence: bool = dataclasses.field(repr=False)
    _record: RunRecord = dataclasses.field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The advice as plain values that JSON can hold.

        Returns:
            Every attribute but `fit` and `tables`; and each short table by its name, as a list of rows. The tables that
                go by year, by survey or by escapement are left out.
        """
        figures = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.repr}
        return figures | {name: records(table) for name, table in self.tables.items() if name not in _LONG_TABLES}
