"""Advice for every stock of a table, in a run that can be stopped and resumed."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxpomdp.advice.advise import explain
from jaxpomdp.advice.fit import Fit
from jaxpomdp.assessment.reading import check_names, distinct_notes, read_series
from jaxpomdp.assessment.series import Series, TooShortError
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.ecology.rules import ConstantFraction
from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks.reader import Source
from jaxpomdp.management.decision import decide, fit_for
from jaxpomdp.management.mandate import Basis, Mandate
from jaxpomdp.management.planning.surveyed import SolvedStock, is_worthless
from jaxpomdp.numerics import devices, digests, threads
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.problems.models import MDP
from jaxpomdp.runs.resumable import Done, Filing, Mapped, resumable_map
from jaxpomdp.simulation.policies import Policy
from jaxpomdp.solvers.api import solve

# The POMDP's policy; the best one for exact counts, applied to the survey; the harvest rate of the maximum
# sustainable yield; and business as usual, the mean harvest rate of the last few records.
POLICIES = ("POMDP", "MDP", "MSY", "BAU")
_BAU_RECORDS = 5
_REPLICATES = 500  # A stock's probability of being rebuilt then has a standard error of at most 2.3 percentage points.
_SUMMARY_COLUMNS = [
    *("stock", "sigma_m", "status", "year", "quota", "lower", "upper", "solver", "estimate", "capacity", "msy"),
    *(f"value_{name}" for name in POLICIES),
]
# These follow if the advice is precautionary.
_PRECAUTION_COLUMNS = ["last_quota", "set_by", "b_ratio", "risk", "unfished_risk", "value_q05", "value_q95"]

# One stock's result at one survey error, as plain values. The keys that are filed are part of the folder's format.
Record = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Portfolio:
    """The results for every stock. `rebuilt` and `values` average over those that follow a POMDP with no limits."""

    records: list[Record]  # For each stock and survey error.
    readings: list[str]  # How the table was read.
    settings: FitSettings  # At the first survey error.
    mandate: Mandate
    reused: int = 0  # Results taken from an earlier run.
    set_aside: int = 0  # Earlier results that are for other data, options or code.

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each record."""
        columns = _SUMMARY_COLUMNS + _PRECAUTION_COLUMNS * self.mandate.precautionary
        table = pd.DataFrame(self.records, columns=columns).astype({"year": "Int64"})
        return table.assign(notes=[_notes(record) for record in self.records])

    @functools.cached_property
    def rebuilt(self) -> pd.DataFrame:
        """The share of stocks rebuilt, by survey error, policy and years ahead."""
        rows = [
            (record["sigma_m"], policy, years_ahead, share)
            for record in self.records
            for policy, shares in record.get("rebuilt", {}).items()
            for years_ahead, share in enumerate(shares)
        ]
        return _mean_over_stocks(rows, ["sigma_m", "policy", "years_ahead"], "share_rebuilt")

    @functools.cached_property
    def values(self) -> pd.DataFrame:
        """Value as a share of the POMDP's, by survey error and policy."""
        rows = [
            (record["sigma_m"], policy, record[f"value_{policy}"] / record["lower"])
            for record in self.records
            for policy in record.get("rebuilt", {})
            if not is_worthless(record["lower"], record["capacity"])
        ]
        return _mean_over_stocks(rows, ["sigma_m", "policy"], "relative_value")


class _Job(NamedTuple):
    """One stock at one survey error. It holds all that the result depends on."""

    name: str
    series: Series | str  # Or why it could not be read.
    settings: FitSettings
    mandate: Mandate


def _beside_rules(solved: SolvedStock) -> Record:
    """The value of each of `POLICIES`, and its probability of a rebuilt stock in each year."""
    problem, series = solved.problem, solved.series
    has_rate = (series.biomass > 0) & ~np.isnan(series.catch)
    harvest_rates = series.catch[has_rate] / series.biomass[has_rate]
    policies: dict[str, Policy] = {
        "POMDP": solved.solution,
        "MDP": solve(MDP(problem.transition, problem.reward, problem.discount, grids=problem.grids)),
        "MSY": ConstantFraction(solved.reference.u_msy),
        "BAU": ConstantFraction(harvest_rates[-_BAU_RECORDS:].mean()),
    }
    stock = np.asarray(solved.project(policies, _REPLICATES).stock)  # Policy, replicate, year.
    values = {f"value_{name}": solved.result_of(policy).value * solved.scale for name, policy in policies.items()}
    return values | {"rebuilt": dict(zip(policies, (stock >= solved.reference.rebuilt).mean(1).tolist(), strict=True))}


def _compute_record(series: Series, settings: FitSettings, mandate: Mandate) -> Record:
    """The advice, without its full evidence."""
    posterior = fit_for(series, settings, mandate)
    decision = decide(posterior, mandate)
    advice = explain(Fit({"": posterior}), decision)
    if advice.quota is None:
        return {"status": advice.status, "warnings": advice.warnings}
    record: Record = {"status": "ok", "solver": advice.status}
    names = ["year", "quota", "lower", "upper", "estimate", "capacity", "msy", "warnings"]
    if mandate.precautionary:
        names += ["last_quota", "set_by", "reason", "b_ratio", "risk", "unfished_risk"]
        record["value_q05"], record["value_q95"] = advice.value_range or (None, None)
    elif decision.brief.basis is Basis.SURVEYED:
        record |= _beside_rules(decision.brief.solved)
    record |= {name: getattr(advice, name) for name in names}
    if not np.isfinite([value for value in record.values() if isinstance(value, float)]).all():
        raise InputError("the fitted model gives values that are not finite")
    return record


def _attempt(job: _Job) -> tuple[Record, bool]:
    """A job's record, and whether it will last. A failure may not, since its cause may be a lack of memory."""
    if isinstance(job.series, str):
        return {"status": "failed", "warnings": [job.series]}, False
    try:
        return _compute_record(job.series, job.settings, job.mandate), True
    except TooShortError as error:
        return {"status": "too short", "warnings": [str(error)]}, True
    except Exception as error:
        reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return {"status": "failed", "warnings": [reason]}, False


def _run_jobs(jobs: list[_Job], folder: Path, progress: Callable[[int, int], object]) -> Mapped:
    """Share the jobs among the processes, their devices and their threads."""

    def run_one(index: int, device: devices.Device | None) -> Done:
        with jax.default_device(device):
            return Done(index, *_attempt(jobs[index]))

    def run(waiting: Iterator[int]) -> Iterator[Done]:
        local = devices.local_devices()
        workers = max(threads.workers_by_default(), len(local))
        places = itertools.islice(itertools.cycle(local if len(local) > 1 else [devices.chosen_device()]), workers)
        return threads.merged([map(run_one, waiting, itertools.repeat(device)) for device in places])

    filing = Filing(folder, lambda index: jobs[index].name, jobs.__getitem__)
    return resumable_map(len(jobs), run, filing, progress, f"{digests.of_value(jobs)} {working_dtype()}")


def _mean_over_stocks(rows: Sequence[tuple[Any, ...]], keys: list[str], quantity: str) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=[*keys, quantity]).groupby(keys, sort=False, as_index=False).mean()


def _notes(record: Record) -> str:
    reason = [record["reason"]] if "reason" in record and record["reason"] not in record["warnings"] else []
    return " ".join(reason + (record["warnings"] or ["No warnings."]) + record.get("reading", []))


def run_portfolio(
    data: Source,
    folder: Path,
    all_settings: list[FitSettings],
    mandate: Mandate,
    progress: Callable[[int, int], object],
) -> Portfolio:
    """Advise on each stock with each of the settings, filing every result in `folder` as it is finished."""
    mandate.check_for(all_settings[0])
    stocks = read_series(data)
    check_names(stocks, all_settings[0])
    jobs = [_Job(name, stock.series, settings, mandate) for name, stock in stocks.items() for settings in all_settings]
    mapped = _run_jobs(jobs, folder, progress)
    records: list[Record] = [
        record | {"stock": job.name, "sigma_m": job.settings.sigma_m, "reading": stocks[job.name].notes}
        for job, record in zip(jobs, mapped.results, strict=True)
    ]
    return Portfolio(records, distinct_notes(stocks), all_settings[0], mandate, mapped.reused, mapped.set_aside)
