"""`advise`: read a table, fit it, decide a quota, and weigh the evidence. `reporting` then makes the report."""

import dataclasses
import importlib.resources
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from jaxpomdp.advice.assessment import Assessment
from jaxpomdp.advice.evidence import Evidence, changes, comparison, futures, reasons, scenarios, surveyed
from jaxpomdp.advice.fit import Fit
from jaxpomdp.advice.previous import Previous
from jaxpomdp.advice.result import Advice
from jaxpomdp.assessment.diagnostics.retrospective import PEELS
from jaxpomdp.assessment.posterior import Posterior, Unfitted
from jaxpomdp.assessment.reading import read_one_stock
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.formats.stocks.reader import Source
from jaxpomdp.management.decision import Decision, decide, find_rule, fit_for
from jaxpomdp.management.mandate import Basis, Mandate
from jaxpomdp.management.procedures.protocol import Procedure
from jaxpomdp.numerics import retracing
from jaxpomdp.runs.settings import RunRecord, superseded

_SIMULATED = "No file was given, so this advice is for a simulated stock that comes with jaxpomdp."
_NO_FORECAST = "The quota stands, but its risk is unknown, and there is no forecast: {}."

BeginStage = Callable[[str], object]


def advise(
    data: Source | Fit | None = None,
    rule: str | os.PathLike[str] | Procedure | None = None,
    *,
    stock: str | None = None,
    precautionary: bool | None = None,
    discount: float | None = None,
    risk: float | None = None,
    limit: float | None = None,
    max_decrease: float | None = None,
    max_increase: float | None = None,
    last_quota: float | None = None,
    interval: int | None = None,
    reference_length: float | None = None,
    multiplier: float | None = None,
    trigger: float | None = None,
    reference_until: int | None = None,
    for_year: int | None = None,
    interim_catch: float | None = None,
    catches: Sequence[float] | None = None,
    previous: str | os.PathLike[str] | None = None,
    evidence: bool = True,
    compare: bool = False,
    progress: Callable[[str], object] | None = None,
    **options: Any,
) -> Advice:
    """Give one stock's next quota, within limits on risk and on change, with the evidence for it.

    By default the quota is for the last row's year if its catch is blank, and otherwise for the next. `write_report`
    turns the result into an advice sheet and CSV files.

    Args:
        data: Anything that `read_stocks` takes, or a `Fit`. By default, a simulated stock.
        rule: Who decides: "precautionary"; ICES's "ices" (the hockey stick), "rfb", "rb" or "chr"; "optimal" (the
            POMDP's policy); a procedure as for `closed_loop`; or the path of one from `jaxpomdp tune`. By default it is
            "precautionary". With `precautionary=False` the default is "ices" for a stock with an index, or else
            "optimal". A Gaussian process or additive noise always has "optimal".
        stock: Which stock, if the table or the fit has several.
        precautionary: Whether the limits bind the rule, as they do by default. For a Gaussian process or additive
            noise, only those on change do. The rules rfb, rb and chr have only ICES's own limit on change.
        discount: The weight of next year's catch, above 0 and below 1; by default 0.95.
        risk: The most that fishing may add to the share of the next 50 years below the limit; by default 0.05.
        limit: That limit, as a share of Bmsy; by default 0.3.
        max_decrease: The largest cut, as a share of the last quota, unless the stock is low; by default 0.3.
        max_increase: The largest rise; by default 0.2. `math.inf` is no limit.
        last_quota: The last advice; by default the last catch.
        interval: The years that each quota holds; by default 1, or the rule's own.
        reference_length: For rfb and chr, the `mean_length` that fishing at Fmsy would give.
        multiplier: That of rfb, which needs one, or of rb or chr, where it is by default 0.5.
        trigger: For those three, the index below which the safeguard cuts; by default 1.4 times its lowest value.
        reference_until: The last year of the data that set that trigger and chr's harvest rate. By default it is the
            index's last or, with `previous`, the same as then.
        for_year: The year of the quota, up to five after the default.
        interim_catch: The catch assumed for each year before that one which has none. By default the last harvest rate
            is kept. Without `for_year`, it is of one year.
        catches: More catches for the table of scenarios.
        previous: The folder of last year's report. Its quota is the last quota, and its options hold unless they are
            given here. The evidence then tells why the advice has changed.
        evidence: With False, give only the quota, its bounds and the warnings. That is quicker, but has no report.
        compare: Also give the quota under rival growth models. For a survey's POMDP, try each one's policy under all.
        progress: Called with a few words as each stage begins.
        **options: Any of `fit`: `growth`, `sigma_m`, `noise`, `order`, `priors`, `timing`, `plain`, `method`,
            `chains`, `warmup`, `draws` and `seed`. A `Fit` keeps its own. `sigma_m` is also the error of future
            surveys.

    Returns:
        The advice. Its quota is None if the rule needs a fit, and that did not converge or has no surplus at any size.

    Raises:
        InputError: If the table or an option is not valid, no one stock is chosen, or the rule lacks what it reads: a
            series long enough to fit, a stock in the last year, or lengths.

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
    arguments = locals()
    given = options | {name: arguments[name] for name in (*Mandate.__dataclass_fields__, "stock")}
    earlier = None if previous is None else Previous.read(Path(previous))
    if earlier is not None:
        given = _over(earlier.options, given, [] if isinstance(data, Fit) else [*FitSettings.__dataclass_fields__])
    deciding = {name: given.pop(name, None) for name in Mandate.__dataclass_fields__}
    mandate, stock, options = Mandate.of(**deciding), given.pop("stock", None), given
    begin_stage = progress or (lambda _: None)
    if isinstance(data, Fit):
        fit = data if stock is None else data[stock]
        if isinstance(fit._result, Unfitted) and find_rule(mandate.rule or "precautionary").needs_fit:
            raise InputError(f"{fit.stocks[0]}: {fit._result}")
        for name, value in options.items():
            check_choice("option", name, vars(fit._result.settings))
            if value is not None and value != (own := getattr(fit._result.settings, name)):
                raise InputError(f"{name} is {value!r}, but the fit was made with {own!r}; leave it out, or fit again")
    else:
        fit = ReadStock.read(data, stock, FitSettings.of(**options), mandate).fitted(mandate, begin_stage)
    mandate = earlier.continued(mandate, fit._result.data) if earlier else mandate
    advice = advise_on(fit, mandate, evidence, compare, begin_stage, earlier)
    as_given = {name: deciding[name] for name in ("rule", "interval", "last_quota", "for_year")}
    return dataclasses.replace(advice, _record=advice._record.as_command("advise", **as_given, previous=previous))


def _over(stored: Mapping[str, Any], arguments: Mapping[str, Any], fitting: list[str]) -> dict[str, Any]:
    """The arguments that were given, over last year's options. A prior replaces only the one that it names."""
    given = {name: value for name, value in arguments.items() if value is not None}
    names = {*Mandate.__dataclass_fields__, *fitting, "stock"} - superseded(stored, given)
    kept = {name: value for name, value in stored.items() if name in names}
    return kept | given | ({"priors": kept["priors"] | dict(given.get("priors", {}))} if "priors" in kept else {})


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
        mandate.year_for(series)
        if mandate.is_empirical:
            decide(Unfitted(settings, series), mandate)
        record = RunRecord.of("fit", file=data, stock=stock, **settings.recorded(bool(series.indices)))
        return cls(name, series, [_SIMULATED] * (data is None) + notes, settings, record)

    def fitted(self, mandate: Mandate, begin_stage: BeginStage = lambda _: None) -> Fit:
        """All that the later stages are given."""
        begin_stage("Fitting the growth model")
        return Fit({self.name: fit_for(self.series, self.settings, mandate)}, {self.name: self.notes}, self.record)


def advise_on(
    fit: Fit, mandate: Mandate, in_full: bool, compare: bool, begin_stage: BeginStage, previous: Previous | None
) -> Advice:
    """From the fit of one stock."""
    with retracing.unchanging(fit._result.settings):  # A user's own curve is traced once, not for each refit.
        begin_stage("Applying the rule")
        decision = decide(fit._result, mandate)
        begin_stage("Weighing the evidence")
        return explain(fit, decision, in_full, compare, previous)


def _from_the_fit(fit: Fit, decision: Decision, in_full: bool, compare: bool) -> Evidence:
    brief, found = decision.brief, Evidence(tables={"posterior": fit._parameter_table()})
    if decision.course is not None:
        found = found.plus(futures.weigh(decision.course, decision.recommended, in_full))
    if brief.basis is Basis.SURVEYED:
        found = found.plus(surveyed.weigh(decision, in_full))
    else:
        found = found.plus(Assessment.of(fit, PEELS if in_full else 0).as_evidence(decision))
    if decision.quota is not None and (brief.basis is not Basis.SURVEYED or brief.mandate.catches):
        if brief.no_forecast:
            cause = brief.no_forecast if fit.converged else "the fit did not converge"
            found = Evidence(warnings=[_NO_FORECAST.format(cause)]).plus(found)
        elif in_full:
            found = found.plus(scenarios.weigh(decision))
    found = found.plus(reasons.about_quota(decision, found.figures))
    return found.plus(comparison.weigh(brief)) if compare else found


def explain(
    fit: Fit, decision: Decision, in_full: bool = False, compare: bool = False, previous: Previous | None = None
) -> Advice:
    """Put a decision together with its evidence."""
    brief, notes = decision.brief, fit._reading_notes()
    found = Evidence(warnings=[note for note in notes if note == _SIMULATED]).plus(reasons.weigh(decision))
    found = found.plus(changes.weigh(decision, previous, in_full))
    if isinstance(brief.fit, Posterior):
        found = found.plus(_from_the_fit(fit, decision, in_full, compare))
    else:
        found = found.plus(Evidence(warnings=[_NO_FORECAST.format(brief.fit.reason)]))
    has_no_futures = brief.basis is Basis.FUTURES and decision.course is None
    return Advice(
        stock=fit.stocks[0],
        **found.figures,
        warnings=list(dict.fromkeys(found.warnings)),
        notes=[note for note in (*notes, *found.notes) if note != _SIMULATED],
        options=dict(found.options),
        fit=fit,
        tables=dict(found.tables),
        _rule=decision.rule,
        _mandate=brief.mandate,
        _basis=Basis.ASSESSED if has_no_futures else brief.basis,
        _has_evidence=in_full,
        _record=fit._record.as_command("advise", **vars(brief.mandate), compare=compare),
    )
