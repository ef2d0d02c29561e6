"""Assessing every stock of a table, in a run that can be stopped and resumed."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxpomdp.advice.cautions import cautions
from jaxpomdp.advice.precaution.advise import advise_with_precaution
from jaxpomdp.assessment.reading import check_names, distinct_notes, read_series
from jaxpomdp.assessment.series import Series, TooShortError
from jaxpomdp.assessment.settings import FitSettings, Timing
from jaxpomdp.ecology.rules import ConstantFraction
from jaxpomdp.errors import InputError
from jaxpomdp.formats.stocks.reader import Source
from jaxpomdp.management.closed_loop.conditioning import check_conditionable
from jaxpomdp.management.mandate import Precaution
from jaxpomdp.management.planning.surveyed import SolvedStock, assess, check_discount, fit_stock, is_worthless
from jaxpomdp.management.rules.ices import advise_from_indices
from jaxpomdp.numerics import devices, digests, threads
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.problems.models import MDP
from jaxpomdp.runs.resumable import Done, Filing, Mapped, resumable_map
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
    set_aside: int  # Earlier results that are for other data, options or code.


class _Job(NamedTuple):
    """One stock at one survey error. It holds all that the result depends on."""

    name: str
    series: Series | str  # Or why it could not be read.
    settings: FitSettings
    discount: float
    precaution: Precaution | None  # None if it does not apply to this stock.


class _Tables(NamedTuple):
    """The tables of a `Portfolio`."""

    summary: pd.DataFrame
    rebuilt: pd.DataFrame
    values: pd.DataFrame


def _policies(assessment: SolvedStock) -> dict[str, Policy]:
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


def _index_record(series: Series, settings: FitSettings) -> Record:
    """The hockey stick's quota, without the retrospective refits. There is no policy to value or project."""
    advice = advise_from_indices("", series, [], settings, peels=0)
    return {
        "status": "ok" if advice.fit.converged else "unconverged",
        "solver": advice.status,
        **{name: getattr(advice, name) for name in ("year", "quota", "estimate", "capacity", "msy", "warnings")},
    }


def _precautionary_record(series: Series, settings: FitSettings, discount: float, precaution: Precaution) -> Record:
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


def _compute_record(series: Series, settings: FitSettings, discount: float, precaution: Precaution | None) -> Record:
    """Fit, solve and project one stock."""
    if precaution is not None:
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


def _attempt(job: _Job) -> tuple[Record, bool]:
    """A job's record, and whether it will last. A failure may not, since its cause may be a lack of memory."""
    if isinstance(job.series, str):
        return {"status": "failed", "warnings": [job.series]}, False
    try:
        return _compute_record(job.series, job.settings, job.discount, job.precaution), True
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
    all_settings = [
        FitSettings(growth, survey_error, priors=priors, seed=seed, timing=timing) for survey_error in sigma_m
    ]
    if precaution.wanted:
        check_conditionable(all_settings[0])
    options: dict[str, Any] = {"growth": growth, "discount": discount, "seed": seed}
    options |= {name: value for name, value in (("priors", priors), ("timing", timing)) if value is not None}
    stocks = read_series(data)
    check_names(stocks, all_settings[0])
    jobs = []
    for name, stock in stocks.items():
        applies = not isinstance(stock.series, str) and precaution.applies_to(stock.series)
        jobs += [_Job(name, stock.series, one, discount, precaution if applies else None) for one in all_settings]
    mapped = _run_jobs(jobs, folder, progress)
    records: list[Record] = [
        record | {"stock": job.name, "sigma_m": job.settings.sigma_m, "reading": stocks[job.name].notes}
        for job, record in zip(jobs, mapped.results, strict=True)
    ]
    tables = _tables(records)
    return Portfolio(
        summary=tables.summary,
        rebuilt=tables.rebuilt,
        values=tables.values,
        warnings=[record["warnings"] for record in records],
        readings=distinct_notes(stocks),
        options=options | precaution.limits,
        reused=mapped.reused,
        set_aside=mapped.set_aside,
    )
