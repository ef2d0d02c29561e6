"""`Advice`: a quota and its evidence, as users see them."""

import dataclasses
from typing import Any, NamedTuple

import pandas as pd

from jaxpomdp.advice.fit import Fit
from jaxpomdp.formats.tables import records

HOCKEY_STICK = "ICES hockey stick"  # The status of advice that comes from that rule, and not from a solver.
_SHORT_TABLES = (
    *("policies", "posterior", "sensitivity", "tuned_rules", "models", "comparison"),
    *("reference_points", "diagnostics", "catch_forecast", "curves", "catch_options", "frontier", "closed_loop"),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Advice:
    """A quota and its evidence. Amounts are in the data's units, and values are discounted sums of catch.

    If the model predicts no surplus at any size, `status` is "no surplus", and the quota and the
    figures that rest on it are None.

    A stock with a relative index gets `PrecautionaryAdvice`. If that is turned off, `status` is "ICES hockey stick",
    and the quota comes from that rule. It has no bounds, so `lower`, `upper` and `better_survey` are None; `estimate`,
    `msy` and `capacity` are posterior medians.

    Attributes:
        stock: The stock's name.
        year: The year of the quota.
        quota: What the POMDP's policy takes in that year.
        estimate: The mean of the stock in that year.
        interval: Its 90% interval.
        lower: The policy earns at least this, in the fitted model.
        upper: No policy earns more than this.
        status: Why the solver stopped.
        msy: The maximum sustainable yield of the mean growth curve.
        capacity: That curve's carrying capacity.
        better_survey: Bounds on what halving the survey's error is worth.
        observed_range: The least and the greatest escapement in the data.
        outside_range: Whether the advice takes the stock beyond that.
        warnings: Reasons for caution, in plain words.
        notes: How the table was read, and what is assumed of future surveys.
        options: The growth model, survey error, discount, seed and grid that were used.
        fit: The posterior.
        tables: DataFrames by name: policies, posterior, history, growth, next_survey, hindcast,
            projections, sensitivity and tuned_rules; with `compare`, models and comparison. With an index:
            posterior, reference_points, trajectories, series, retrospective, diagnostics and catch_forecast;
            with `compare`, curves.
    """

    stock: str
    year: int
    quota: float | None = None
    estimate: float | None = None
    interval: tuple[float, float] | None = None
    lower: float | None = None
    upper: float | None = None
    status: str
    msy: float | None = None
    capacity: float | None = None
    better_survey: tuple[float, float] | None = None
    observed_range: tuple[float, float]
    outside_range: bool = False
    warnings: list[str]
    notes: list[str] = dataclasses.field(default_factory=list)
    options: dict[str, Any]
    fit: Fit = dataclasses.field(repr=False)
    tables: dict[str, pd.DataFrame] = dataclasses.field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The advice as plain values that JSON can hold.

        Returns:
            Every attribute but `fit` and `tables`; and, each as a list of rows, whichever it has of the tables
                policies, posterior, sensitivity, tuned_rules, models, comparison, reference_points, diagnostics,
                catch_forecast, curves, catch_options, frontier and closed_loop.
        """
        figures = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.repr}
        return figures | {name: records(self.tables[name]) for name in _SHORT_TABLES if name in self.tables}


@dataclasses.dataclass(frozen=True, kw_only=True)
class PrecautionaryAdvice(Advice):
    """A kind of `Advice`, whose quota comes from a harvest control rule within limits on risk and on change.

    A *risk* is the discounted share of future years with the stock below the limit. Risks and `value` are simulated, in
    1,000 runs that each keep one draw of the posterior. The bounds are proven, for 16 draws.

    Attributes:
        stock: The stock's name.
        year: The year of the quota.
        quota: What the rule takes in that year.
        estimate: The median of the stock in that year.
        interval: Its 90% interval.
        lower: The rule earns at least this.
        upper: No policy within the limits earns more than this.
        status: "precautionary", or "rebuilding" if even no fishing cannot meet the risk limit.
        msy: The median of the maximum sustainable yield.
        capacity: The median of the carrying capacity.
        better_survey: Always None.
        observed_range: The least and the greatest past escapement, as estimated.
        outside_range: Always False.
        warnings: Reasons for caution, in plain words.
        notes: How the table was read.
        options: The model, the limits, and which survey is followed with what lag.
        fit: The posterior.
        tables: DataFrames by name: posterior, reference_points, trajectories, series, retrospective and diagnostics.
            The evidence adds catch_options, projections, frontier, rule and closed_loop; and `compare`, curves.
        last_quota: What the limits on change are shares of.
        set_by: "rule", "limit on rises", "limit on cuts", "limit on risk", "closure" or "rebuilding".
        reason: The same, in a sentence.
        b_ratio: The median of B/Bmsy in the year of the quota.
        below_limit: The probability that the stock is below the limit in that year.
        risk: The risk of following the rule.
        unfished_risk: The risk with no fishing.
        value: The rule's mean discounted catch.
        value_range: What 90% of the runs earn.
        cost_of_limits: Bounds on the share of the best possible value that the limits take away. None without evidence.
    """

    last_quota: float
    set_by: str
    reason: str
    b_ratio: float
    below_limit: float
    risk: float
    unfished_risk: float
    value: float
    value_range: tuple[float, float]
    cost_of_limits: tuple[float, float] | None = None


class QuotaFigures(NamedTuple):
    """The fields of `Advice` that are None together, or not at all."""

    quota: float
    estimate: float
    interval: tuple[float, float]
    lower: float
    upper: float
    msy: float
    capacity: float
    better_survey: tuple[float, float]


def quota_figures(advice: Advice) -> QuotaFigures:
    """The figures of advice that is known to have a POMDP's quota, with types that exclude None."""
    assert advice.quota is not None
    return QuotaFigures(*(getattr(advice, name) for name in QuotaFigures._fields))
