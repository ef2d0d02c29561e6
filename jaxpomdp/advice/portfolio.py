"""Assessing every stock of a table, in a run that can be stopped and resumed."""

import dataclasses
import itertools
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxpomdp
from jaxpomdp.advice.assessment import Assessment, assess, check_discount, fit_stock, is_worthless
from jaxpomdp.advice.cautions import cautions
from jaxpomdp.advice.index_advice import advise_from_indices
from jaxpomdp.advice.precaution.advise import advise_with_precaution
from jaxpomdp.advice.precaution.options import Precaution
from jaxpomdp.advice.stock_series import StockSeries, check_names, distinct_notes, read_series
from jaxpomdp.ecology.rules import ConstantFraction
from jaxpomdp.errors import InputError
from jaxpomdp.formats.saved import journal
from jaxpomdp.formats.stocks.reader import Source
from jaxpomdp.inference.conditioning import check_conditionable
from jaxpomdp.inference.series import Series, TooShortError
from jaxpomdp.inference.settings import Settings, Timing
from jaxpomdp.numerics import devices, processes, threads
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.problems.models import MDP
from jaxpomdp.simulation.policies import Policy
from jaxpomdp.solvers.api import solve

# The POMDP's policy; the best one for exact counts, applied to the survey; the harvest rate of the maximum
# sustainable yield; and business as usual, the mean harvest rate of the last few records.
POLICIES = ("POMDP", "MDP", "MSY", "BAU")
_BY_DEFAULT = Precaution()
_BAU_RECORDS = 5
_REPLICATES = 500  # A stock's probability of being rebuilt then has a standard error of at most 2.3 percentage points.
_SUMMARY_COLUMNS = [
    *("stock", "sigma_m", "status", "year", "quota", "lower", "upper", "solver", "estimate", "capacity", "msy"),
    *(f"value_{name}" for name in POLICIES),
]
# These follow if any stock's advice is precautionary.
_PRECAUTION_COLUMNS = ["last_quota", "set_by", "b_ratio", "risk", "unfished_risk", "value_q05", "value_q95"]

# One stock's result at one survey error, as plain values. The keys that are filed are part of the folder's format.
Record = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Portfolio:
    """The results for every stock. `rebuilt` and `values` average over the stocks that have a POMDP's advice."""

    summary: pd.DataFrame  # A row for each stock and survey error.
    rebuilt: pd.DataFrame  # The share of stocks rebuilt, by survey error, policy and years ahead.
    values: pd.DataFrame  # Value as a share of the POMDP's, by survey error and policy.
    warnings: list[list[str]]  # For each row of the summary.
    readings: list[str]  # How the table was read.
    options: dict[str, Any]
    reused: int  # Results taken from an earlier run.
    set_aside: int  # Earlier results that are for other data or options.


class _Job(NamedTuple):
    """One stock at one survey error."""

    name: str
    stock: StockSeries
    settings: Settings
    precaution: Precaution
    path: Path  # Where its result is filed.


class _Tables(NamedTuple):
    """The tables of a `Portfolio`."""

    summary: pd.DataFrame
    rebuilt: pd.DataFrame
    values: pd.DataFrame


def _policies(assessment: Assessment) -> dict[str, Policy]:
    problem = assessment.problem
    series = assessment.series
    has_rate = (series.biomass > 0) & ~np.isnan(series.catch)
    harvest_rates = series.catch[has_rate] / series.biomass[has_rate]
    return {
        "POMDP": assessment.solution,
        "MDP": solve(MDP(problem.transition, problem.reward, problem.discount, grids=problem.grids)),
        "MSY": ConstantFraction(assessment.reference.u_msy),
        "BAU": ConstantFraction(harvest_rates[-_BAU_RECORDS:].mean()),
    }


def _index_record(series: Series, settings: Settings) -> Record:
    """The hockey stick's quota, without the retrospective refits. There is no policy to value or project."""
    advice = advise_from_indices("", series, [], settings, peels=0)
    return {
        "status": "ok" if advice.fit.converged else "unconverged",
        "solver": advice.status,
        **{name: getattr(advice, name) for name in ("year", "quota", "estimate", "capacity", "msy", "warnings")},
    }


def _precautionary_record(series: Series, settings: Settings, discount: float, precaution: Precaution) -> Record:
    """The quota and its bounds, without the evidence."""
    advice = advise_with_precaution("", series, [], settings, discount, precaution, evidence=False)
    figures = ("year", "quota", "lower", "upper", "estimate", "capacity", "msy", "warnings")
    decision = ("last_quota", "set_by", "reason", "b_ratio", "risk", "unfished_risk")
    return {
        "status": "ok" if advice.fit.converged else "unconverged",
        "solver": advice.status,
        **{name: getattr(advice, name) for name in (*figures, *decision)},
        **dict(zip(("value_q05", "value_q95"), advice.value_range, strict=True)),
    }


def _compute_record(series: Series, settings: Settings, discount: float, precaution: Precaution) -> Record:
    """Fit, solve and project one stock."""
    if precaution.applies_to(series):
        return _precautionary_record(series, settings, discount, precaution)
    if series.indices:
        return _index_record(series, settings)
    fitted = fit_stock(series, settings, discount)
    reference = fitted.reference
    if not reference.has_surplus:
        return {"status": "no surplus", "warnings": cautions(fitted)}
    assessment = assess(fitted, fitted.suitable_grid(), discount)
    policies = _policies(assessment)
    stock = np.asarray(assessment.project(policies, _REPLICATES).stock)  # Policy, replicate, year.
    share_rebuilt = (stock >= reference.rebuilt).mean(1)
    amounts = {
        "quota": assessment.quota,
        "lower": assessment.lower,
        "upper": float(assessment.solution.upper),
        "estimate": assessment.estimate.mean,
        "capacity": reference.capacity,
        "msy": reference.msy,
        **{f"value_{name}": assessment.result_of(policy).value for name, policy in policies.items()},
    }
    if not np.isfinite(list(amounts.values())).all():
        raise InputError("the fitted model gives values that are not finite")
    return {
        "status": "ok" if assessment.posterior.converged else "unconverged",
        "year": assessment.quota_year,
        "solver": assessment.solution.status,
        **{name: amount * assessment.scale for name, amount in amounts.items()},
        "warnings": cautions(assessment),
        "rebuilt": dict(zip(policies, share_rebuilt.tolist(), strict=True)),
    }


def _load_or_compute(job: _Job, discount: float) -> tuple[Record, bool]:
    """A job's record, and whether an earlier run had made it."""
    series = job.stock.series
    if isinstance(series, str):
        return {"status": "failed", "warnings": [series]}, False
    if (record := journal.read_entry(job.path)) is not None:
        return record, True
    try:
        record = _compute_record(series, job.settings, discount, job.precaution)
    except InputError as error:
        record = {"status": "too short" if isinstance(error, TooShortError) else "failed", "warnings": [str(error)]}
    except Exception as error:  # It may be temporary, such as a lack of memory, so it is not filed.
        return {"status": "failed", "warnings": [f"{type(error).__name__}: {error}"]}, False
    journal.write_entry(job.path, record)
    return record, False


def _plan_jobs(
    stocks: Mapping[str, StockSeries],
    all_settings: list[Settings],
    precaution: Precaution,
    options: dict[str, Any],
    folder: Path,
) -> list[_Job]:
    """A job for each stock and survey error, with a file that is named after all that its result depends on."""
    jobs = []
    for name, stock in stocks.items():
        series = stock.series
        data = series if isinstance(series, str) else series.as_lists()
        limits = [precaution.limits] if not isinstance(series, str) and precaution.applies_to(series) else []
        for settings in all_settings:
            inputs = [data, options, settings.sigma_m, jaxpomdp.__version__, working_dtype().name, *limits]
            jobs.append(_Job(name, stock, settings, precaution, journal.entry_path(folder, name, inputs)))
    return jobs


def _run_jobs(jobs: list[_Job], discount: float, progress: Callable[[int, int], object]) -> list[Record]:
    """Share the jobs among the processes, their devices and their threads. The records are in the jobs' order."""

    def run(index: int, device: devices.Device | None) -> Record:
        job = jobs[index]
        with jax.default_device(device):
            record, reused = _load_or_compute(job, discount)
        return {
            **record,
            "reading": job.stock.notes,
            "stock": job.name,
            "sigma_m": job.settings.sigma_m,
            "reused": reused,
            "index": index,
        }

    def work(waiting: processes.Jobs) -> bytes:
        local = devices.local_devices()
        workers = max(threads.workers_by_default(), len(local))
        places = itertools.islice(itertools.cycle(local if len(local) > 1 else [devices.chosen_device()]), workers)
        records = []
        for record in threads.merged([map(run, waiting, itertools.repeat(device)) for device in places]):
            records.append(record)
            progress(waiting.count_one_done(), len(jobs))
        return json.dumps(records).encode()

    by_process = processes.share_out(len(jobs), " ".join(job.path.name for job in jobs), work)
    return sorted(itertools.chain(*map(json.loads, by_process)), key=lambda record: record["index"])


def _mean_over_stocks(rows: Sequence[tuple[Any, ...]], keys: list[str], quantity: str) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=[*keys, quantity]).groupby(keys, sort=False, as_index=False).mean()


def _notes(record: Record) -> str:
    reason = [record["reason"]] if "reason" in record and record["reason"] not in record["warnings"] else []
    return " ".join(reason + (record["warnings"] or ["No warnings."]) + record.get("reading", []))


def _tables(records: list[Record]) -> _Tables:
    columns = _SUMMARY_COLUMNS + _PRECAUTION_COLUMNS * any("set_by" in record for record in records)
    summary = pd.DataFrame(records, columns=columns).astype({"year": "Int64"})
    summary["notes"] = [_notes(record) for record in records]
    shares_rebuilt = []
    relative_values = []
    for record in records:
        if "rebuilt" not in record:  # The stock has no advice, or has it from a rule.
            continue
        for policy in POLICIES:
            for years_ahead, share in enumerate(record["rebuilt"][policy]):
                shares_rebuilt.append((record["sigma_m"], policy, years_ahead, share))
            if not is_worthless(record["lower"], record["capacity"]):
                relative_values.append((record["sigma_m"], policy, record[f"value_{policy}"] / record["lower"]))
    return _Tables(
        summary,
        rebuilt=_mean_over_stocks(shares_rebuilt, ["sigma_m", "policy", "years_ahead"], "share_rebuilt"),
        values=_mean_over_stocks(relative_values, ["sigma_m", "policy"], "relative_value"),
    )


def run_portfolio(
    data: Source,
    folder: Path,
    sigma_m: Sequence[float],
    growth: str,
    discount: float,
    seed: int,
    progress: Callable[[int, int], object],
    priors: Mapping[str, str] | None = None,
    timing: Timing | None = None,
    precaution: Precaution = _BY_DEFAULT,
) -> Portfolio:
    """Fit, solve and project each stock at each survey error, filing every result in `folder` as it is finished."""
    check_discount(discount)
    all_settings = [Settings(growth, survey_error, priors=priors, seed=seed, timing=timing) for survey_error in sigma_m]
    if precaution.wanted:
        check_conditionable(all_settings[0])
    options: dict[str, Any] = {"growth": growth, "discount": discount, "seed": seed}
    # Results are filed under the options, so one that is not given must not appear among them.
    options |= {name: value for name, value in (("priors", priors), ("timing", timing)) if value is not None}
    stocks = read_series(data)
    check_names(stocks, all_settings[0])
    jobs = _plan_jobs(stocks, all_settings, precaution, options, folder)
    unused_files = set(folder.glob("*.json")) - {job.path for job in jobs}
    records = _run_jobs(jobs, discount, progress)
    tables = _tables(records)
    return Portfolio(
        summary=tables.summary,
        rebuilt=tables.rebuilt,
        values=tables.values,
        warnings=[record["warnings"] for record in records],
        readings=distinct_notes(stocks),
        options=options | precaution.limits,
        reused=sum(record["reused"] for record in records),
        set_aside=len(unused_files),
    )
