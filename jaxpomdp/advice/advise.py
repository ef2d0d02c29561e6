"""`advise`: read a table, fit it, decide a quota, and weigh the evidence. `reporting` then makes the report."""

import dataclasses
import importlib.resources
import os
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from jaxpomdp.advice.assessment import Assessment
from jaxpomdp.advice.evidence import Evidence, comparison, futures, reasons, surveyed
from jaxpomdp.advice.fit import Fit
from jaxpomdp.advice.result import Advice
from jaxpomdp.assessment.api import fit_stock
from jaxpomdp.assessment.diagnostics.retrospective import PEELS
from jaxpomdp.assessment.reading import read_one_stock
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.formats.stocks.reader import Source
from jaxpomdp.management.decision import Decision, decide, find_rule
from jaxpomdp.management.mandate import Basis, Mandate
from jaxpomdp.management.procedures.protocol import Procedure
from jaxpomdp.numerics import retracing
from jaxpomdp.runs.settings import RunRecord

_SIMULATED = "No file was given, so this advice is for a simulated stock that comes with jaxpomdp."

BeginStage = Callable[[str], object]


def advise(
    data: Source | Fit | None = None,
    rule: str | os.PathLike[str] | Procedure | None = None,
    *,
    stock: str | None = None,
    precautionary: bool | None = True,
    discount: float = 0.95,
    risk: float | None = None,
    limit: float | None = None,
    max_decrease: float | None = None,
    max_increase: float | None = None,
    last_quota: float | None = None,
    interval: int | None = None,
    evidence: bool = True,
    compare: bool = False,
    progress: Callable[[str], object] | None = None,
    **options: Any,
) -> Advice:
    """Give one stock's next quota, within limits on risk and on change, with the evidence for it.

    If the last row's catch is blank, the quota is for that year; otherwise it is for the next, from the predicted
    stock. `write_report` turns the result into a page and CSV files.

    Args:
        data: Anything that `read_stocks` takes, or a `Fit`. By default, a simulated stock.
        rule: Who decides: "precautionary", "ices" (the hockey stick), "optimal" (the POMDP's policy), a procedure as
            for `closed_loop`, or the path of one from `jaxpomdp tune`.
            By default it is "precautionary". With `precautionary=False` the default is "ices" for a
            stock with an index, or else "optimal". A Gaussian process or additive noise always has "optimal".
        stock: Which stock, if the table or the fit has several.
        precautionary: Whether the limits bind the rule. For a Gaussian process or additive noise, only those on change.
        discount: The weight of next year's catch, above 0 and below 1.
        risk: The most that fishing may add to the share of the next 50 years below the limit; by default 0.05.
        limit: That limit, as a share of Bmsy; by default 0.3.
        max_decrease: The largest cut, as a share of the last quota, unless the stock is low; by default 0.3.
        max_increase: The largest rise; by default 0.2. `math.inf` is no limit.
        last_quota: By default the last catch.
        interval: The years that each quota holds; by default 1, or a procedure's own.
        evidence: With False, give only the quota, its bounds and the warnings. That is quicker, but has no report.
        compare: Also give the quota under rival growth models. For a survey's POMDP, try each one's policy under all.
        progress: Called with a few words as each stage begins.
        **options: Any of `fit`: `growth`, `sigma_m`, `noise`, `order`, `priors`, `timing`, `plain`, `method`,
            `chains`, `warmup`, `draws` and `seed`. A `Fit` keeps its own. `sigma_m` is also the error of future
            surveys.

    Returns:
        The advice. Its quota is None if the fit did not converge, or the model predicts no surplus at any stock size.

    Raises:
        InputError: If the table or an option is not valid, no one stock is chosen, the series is too short to fit, or
            nothing is known or left of the stock in its last year.

    Examples:
        >>> import pandas as pd
        >>> import jaxpomdp as jp
        >>> biomass = [1000, 850, 690, 560, 470, 530, 650, 740, 850, 880]
        >>> catch = [200, 250, 250, 200, 50, 20, 20, 20, 50, 50]
        >>> table = pd.DataFrame({"year": range(2010, 2020), "biomass": biomass, "catch": catch})
        >>> advice = jp.advise(table, evidence=False)
        >>> advice.year, advice.status, 35 <= advice.quota <= 60  # Within −30% and +20% of the last catch.
        (2020, 'precautionary', True)
        >>> best = jp.advise(advice.fit, "optimal", precautionary=False, evidence=False)
        >>> best.lower > 0.98 * best.upper  # This policy is proven to be within 2% of the best.
        True
    """
    limits = {"risk": risk, "limit": limit, "max_decrease": max_decrease, "max_increase": max_increase}
    timetable = {"discount": discount, "last_quota": last_quota, "interval": interval}
    mandate = Mandate.of(rule=rule, precautionary=precautionary, **limits, **timetable)
    begin_stage = progress or (lambda _: None)
    if isinstance(data, Fit):
        fit = data if stock is None else data[stock]
        for name, value in options.items():
            check_choice("option", name, vars(fit._posterior.settings))
            if value is not None and value != (own := getattr(fit._posterior.settings, name)):
                raise InputError(f"{name} is {value!r}, but the fit was made with {own!r}; leave it out, or fit again")
    else:
        fit = ReadStock.read(data, stock, FitSettings.of(**options), mandate).fitted(begin_stage)
    advice = advise_on(fit, mandate, evidence, compare, begin_stage)
    return dataclasses.replace(advice, _record=advice._record.as_command("advise", rule=rule))


class ReadStock(NamedTuple):
    """One stock that has been read, and whose options have been checked before any long work."""

    name: str
    series: Series
    notes: list[str]
    settings: FitSettings
    record: RunRecord

    @classmethod
    def read(cls, data: Source | None, stock: str | None, settings: FitSettings, mandate: Mandate) -> Self:
        """With no table, the simulated stock."""
        mandate.check_for(settings)
        with importlib.resources.as_file(importlib.resources.files("jaxpomdp") / "simulated-stock.csv") as bundled:
            name, series, notes = read_one_stock(bundled if data is None else data, stock, settings)
        find_rule(mandate.rule_for(series, settings))
        record = RunRecord.of("fit", file=data, stock=stock, **settings.recorded(bool(series.indices)))
        return cls(name, series, [_SIMULATED] * (data is None) + notes, settings, record)

    def fitted(self, begin_stage: BeginStage = lambda _: None) -> Fit:
        """All that the later stages are given."""
        begin_stage("Fitting the growth model")
        return Fit({self.name: fit_stock(self.series, self.settings)}, {self.name: self.notes}, self.record)


def advise_on(fit: Fit, mandate: Mandate, in_full: bool, compare: bool, begin_stage: BeginStage) -> Advice:
    """From the fit of one stock."""
    with retracing.unchanging(fit._posterior.settings):  # A user's own curve is traced once, not for each refit.
        begin_stage("Applying the rule")
        decision = decide(fit._posterior, mandate)
        begin_stage("Weighing the evidence")
        return explain(fit, decision, in_full, compare)


def explain(fit: Fit, decision: Decision, in_full: bool = False, compare: bool = False) -> Advice:
    """Put a decision together with its evidence."""
    brief, notes = decision.brief, fit._reading_notes()
    found = Evidence(warnings=[note for note in notes if note == _SIMULATED]).plus(reasons.weigh(decision))
    if decision.course is not None:
        found = found.plus(futures.weigh(decision.course, decision.recommended, in_full))
    if brief.basis is Basis.SURVEYED:
        found = found.plus(surveyed.weigh(decision, in_full))
    else:
        found = found.plus(Assessment.of(fit, PEELS if in_full else 0).as_evidence(decision))
    found = found.plus(reasons.about_quota(decision, found.figures))
    if compare:
        found = found.plus(comparison.weigh(brief))
    return Advice(
        stock=fit.stocks[0],
        **found.figures,
        warnings=list(dict.fromkeys(found.warnings)),
        notes=[note for note in (*notes, *found.notes) if note != _SIMULATED],
        options=dict(found.options),
        fit=fit,
        tables={"posterior": fit._parameter_table(), **found.tables},
        _rule=decision.rule,
        _basis=brief.basis,
        _has_evidence=in_full,
        _record=fit._record.as_command("advise", **vars(brief.mandate), compare=compare),
    )
