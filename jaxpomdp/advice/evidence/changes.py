"""The history of advice, and why it has changed.

Last year's run is turned into this year's one step at a time, and the quota is found again after each. The steps'
changes so add up to the whole, but another order would share it out differently.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxpomdp
from jaxpomdp.advice.evidence import Evidence
from jaxpomdp.advice.previous import Previous
from jaxpomdp.assessment.posterior import Posterior, Unfitted
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.errors import InputError
from jaxpomdp.formats.text import exact, list_years
from jaxpomdp.management.decision import Decision, decide, fit_for
from jaxpomdp.management.mandate import Mandate
from jaxpomdp.runs.settings import checksum, is_python_only

LAST_ADVICE, VERSION, REVISED, NEW, SETTINGS = "last advice", "version", "revised data", "new data", "changed settings"


def history(decision: Decision, previous: Previous | None) -> pd.DataFrame:
    """Each year's catch, beside any advice for it."""
    brief = decision.brief
    years = brief.year + np.arange(0 if decision.quota is None else brief.mandate.interval)
    advised = pd.DataFrame({"year": years, "advice": decision.quota or 0.0, "rule": decision.rule.title})
    if previous is not None:
        advised = pd.concat([previous.history[previous.history["year"] < brief.year], advised])
    return pd.DataFrame({"year": brief.data.year, "catch": brief.data.catch}).merge(advised, "outer", "year")


class _Run(NamedTuple):
    """All that a quota depends on."""

    data: pd.DataFrame  # By year.
    settings: FitSettings
    mandate: Mandate

    def has_fit_of(self, other: "_Run") -> bool:
        return not _differing_years(self.data, other.data) and not _changed_options(self.settings, other.settings)

    def is_same_as(self, other: "_Run") -> bool:
        return self.has_fit_of(other) and not _changed_options(self.mandate, other.mandate)


def _by_year(series: Series) -> pd.DataFrame:
    return series.to_frame().set_index("year")


def _as_far_as(new: pd.DataFrame, old: pd.DataFrame) -> pd.DataFrame:
    """The columns that the old table had, each up to its last value there."""
    kept = {name: new[name][new.index <= old[name].last_valid_index()] for name in old if name in new}
    return pd.DataFrame(kept).rename_axis("year")


def _differing_years(first: pd.DataFrame, second: pd.DataFrame) -> list[str]:
    first, second = first.align(second)
    differs = ~np.isclose(first.to_numpy(float), second.to_numpy(float), rtol=1e-9, atol=0, equal_nan=True)
    years = {name: first.index.to_numpy()[rows] for name, rows in zip(first, differs.T, strict=True)}
    return [f"{name} in {list_years(own)}" for name, own in years.items() if own.size]


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        return " and ".join(f"{name} = {_shown(item)}" for name, item in value.items())
    if isinstance(value, float):
        return exact(value, 6)
    return "the default" if value is None else str(value) if isinstance(value, str | int) else type(value).__name__


def _changed_options(old: FitSettings | Mandate, new: FitSettings | Mandate) -> list[str]:
    """The catches that are set beside the advice do not alter it."""
    pairs = {name: (value, getattr(new, name)) for name, value in vars(old).items() if name != "catches"}
    return [
        f"{name} from {_shown(before)} to {_shown(now)}"
        for name, (before, now) in pairs.items()
        if not (before is now or before == now)
    ]


def _replayable(stored: Any, present: Any) -> Any:
    """What only Python can give is taken to be as it is now."""
    if isinstance(stored, Mapping):
        found = {name: _replayable(item, (present or {}).get(name)) for name, item in stored.items()}
        return {name: item for name, item in found.items() if item is not None} or None
    return present if is_python_only(stored) else stored


def _earlier_runs(previous: Previous, present: _Run) -> tuple[_Run, _Run, _Run]:
    """Last year's as it was; with its data as they are now; and this year's with last year's settings."""

    def stored(like: FitSettings | Mandate) -> dict[str, Any]:
        return {name: _replayable(previous.options.get(name), value) for name, value in vars(like).items()}

    if (recorded := previous.options.get("rule_sha256")) and recorded != checksum(previous.options["rule"]):
        raise InputError("the file of last year's rule has changed")
    settings, lasting, own = FitSettings.of(**stored(present.settings)), stored(present.mandate), previous.of_its_year
    yearly = {name: getattr(own, name) for name in ("last_quota", "for_year", "interim_catch", "reference_until")}
    last = _Run(_by_year(previous.data), settings, Mandate.of(**lasting | yearly))
    year = present.mandate.for_year
    timetable = {"for_year": year, "interim_catch": (own if year == previous.year else present.mandate).interim_catch}
    unchanged = previous.continued(Mandate.of(**lasting | timetable), previous.data)
    return last, last._replace(data=_as_far_as(present.data, last.data)), _Run(present.data, settings, unchanged)


def _quota(run: _Run, present: _Run, fit: Posterior | Unfitted) -> float | str:
    """Or why it gives none."""
    try:
        series = Series.from_frame(run.data.reset_index())
        if run.mandate.is_empirical:
            fit = Unfitted(run.settings, series)
        elif not run.has_fit_of(present):
            fit = fit_for(series, run.settings, run.mandate)
        quota = decide(fit, run.mandate).quota
    except InputError as error:
        return str(error).partition(";")[0]
    return "a fit gives no quota" if quota is None else quota


def _steps(decision: Decision, previous: Previous) -> Iterator[tuple[str, list[str], Any]]:
    """Each one's cause, what it alters, and the quota after it or why there is none."""
    brief = decision.brief
    present = _Run(_by_year(brief.data), brief.fit.settings, brief.mandate)
    try:
        last, revised, updated = _earlier_runs(previous, present)
    except InputError as error:
        yield from ((REVISED, [], str(error)), (NEW, [], str(error)), (SETTINGS, [], decision.quota))
        return

    quota: Any
    quota, before = previous.quota, last
    if previous.version != jaxpomdp.__version__:
        quota = _quota(last, present, brief.fit)
        yield VERSION, [f"jaxpomdp from {previous.version} to {jaxpomdp.__version__}"], quota
    moved_on = [f"the quota is for {brief.year}, so the rule takes another step from the last advice"] * (
        brief.year > previous.year
    )
    options = _changed_options(updated.settings, present.settings) + _changed_options(updated.mandate, present.mandate)
    for cause, run, altered in (
        (REVISED, revised, _differing_years(last.data, revised.data)),
        (NEW, updated, _differing_years(revised.data, updated.data) + moved_on),
        (SETTINGS, present, options),
    ):
        if run.is_same_as(present):
            quota = decision.quota
        elif not run.is_same_as(before):
            quota = _quota(run, present, brief.fit)
        yield cause, altered, quota
        before = run


def _changes(decision: Decision, previous: Previous) -> pd.DataFrame:
    """A step that gives no quota is taken together with the next."""
    rows, causes, details, obstacle = [(LAST_ADVICE, f"for {previous.year}", previous.quota)], [], [], ""
    for cause, altered, quota in _steps(decision, previous):
        causes.append(cause)
        details += altered
        if isinstance(quota, str):
            obstacle = f"these cannot be told apart, since {quota}"
        else:
            detail = "; ".join(details + [obstacle] * (len(causes) > 1)) or "nothing"
            rows.append((" + ".join(causes), detail, quota))
            causes, details = [], []
    table = pd.DataFrame(rows, columns=["cause", "detail", "quota"])
    return table.assign(change=table["quota"].diff())


def _about_timing(year: int, previous: Previous) -> Iterator[str]:
    last_covered = previous.history["year"].max()
    if previous.year < year <= last_covered:
        yield (
            f"The previous advice holds until {last_covered}. This replaces it early, so applies the rule more often "
            "than was meant."
        )
    if year > last_covered + 1:
        yield f"The last advice on record is for {last_covered}. If there has been any since, give it as --last-quota."


def weigh(decision: Decision, previous: Previous | None, in_full: bool) -> Evidence:
    """The steps need up to three more fits, so are taken only `in_full`."""
    tables, fit = {"advice_history": history(decision, previous)}, decision.brief.fit
    if previous is None:
        return Evidence(tables=tables)
    if isinstance(fit, Posterior):
        tables |= {"previous_assessment": previous.assessment, "trajectories": fit.trajectory_table()}
    if in_full and decision.quota is not None and previous.quota is not None:
        tables["changes"] = _changes(decision, previous)
    return Evidence(tables=tables, warnings=list(_about_timing(decision.brief.year, previous)))
