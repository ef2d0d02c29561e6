"""What each schedule would cost an accelerator, as counted on any device in float32; see `counting`."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxpomdp as jp
from experiments.benchmarks.batches import sweep_grid
from experiments.benchmarks.closed_loop import POLLACK
from experiments.benchmarks.counting import Counts, count, with_counts
from experiments.benchmarks.headline import GAP
from experiments.benchmarks.measure import Row, against, in_fresh_process
from experiments.models import paradox
from jaxpomdp.analysis import sweep_tasks, sweep_workers
from jaxpomdp.assessment.models.stock_model import stock_model
from jaxpomdp.assessment.samplers.estimate import draw_points, first_proposal
from jaxpomdp.assessment.series import Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.numerics import devices, schedule
from jaxpomdp.solvers import stopping

_MOST_DECISIONS, _MOST_STEPS = 200, 600  # For the headline solve. A sweep may take twice as many.
_SCHEDULES = {each.name: each for each in (schedule.CPU, schedule.ACCELERATOR)}
_FITS_IN_LOCKSTEP = 16

Counted = tuple[Counts, list[list[float]]]  # With each solved problem's lower bound, upper bound and status code.


def _solve(**options: Any) -> Counted:
    solution, counts = count(lambda problem: jp.solve(problem, tolerance=GAP, **options), paradox())
    return counts, [[float(solution.lower), float(solution.upper), float(solution._code)]]


def _sweep() -> Counted:
    """The sweep's own workers, on one device. The host's look at each program's result is one more decision."""
    mesh = np.meshgrid(*sweep_grid(64).values(), indexing="ij")
    members = {name: values.ravel() for name, values in zip(sweep_grid(64), mesh, strict=True)}
    task = sweep_tasks.task_for(paradox, members, {}, simulate=False, keep_solutions=False)
    total = Counts()

    def counting(function: Callable[..., Any]) -> Callable[..., Any]:
        counted = with_counts(function)

        def call(*arguments: Any) -> Any:
            nonlocal total
            results, counts = counted(*arguments)
            total = total.plus(counts).plus(Counts(decisions=1))
            return results

        return call

    layout = sweep_workers.Layout(schedule.current().members_in_lockstep, workers=1)
    (worker,) = sweep_workers.workers_on(devices.default_device(), task, members, iter(range(64)), layout, counting)
    by_member = dict(worker)
    return total, [[float(by_member[member][key]) for key in ("lower", "upper", "status")] for member in range(64)]


def _replicates() -> Counted:
    solution = jp.solve(paradox(), tolerance=GAP)
    return count(lambda policy: jp.simulate(policy.problem, policy, replicates=1000, years=100).value, solution)[1], []


def _closed_loop() -> Counted:
    truth, rule = jp.AgeStructured.from_life_history(**POLLACK), {"2 over 3": jp.TwoOverThree()}
    return count(lambda: jp.closed_loop(truth, rule, years=50, replicates=500).stock)[1], []


def _fits(stocks: int) -> Counted:
    """Simulated stocks, each with 40 years of a fixed harvest rate and a survey of biomass."""
    settings, targets = FitSettings(), []
    for seed in range(stocks):
        growth, survey = np.random.default_rng(seed).lognormal(0, 0.1, (2, 40))
        biomass = [1.0]
        for shock in growth[1:]:
            biomass.append(shock * float(jp.BevertonHolt(0.6, 1.0)(0.8 * biomass[-1])))
        series = Series.from_records(np.arange(40), survey * biomass, 0.2 * np.array(biomass))
        stock = stock_model(series, settings)
        points = stock.model.unconstrained(jax.device_put(stock.prior_draws))
        targets.append((stock.model, first_proposal(np.asarray(points))))
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *targets)
    return count(jax.vmap(lambda target: draw_points(target[0], target[1], 0, 2500.0, 2000)[0]), stacked)[1], []


_WORK: dict[str, Callable[[], Counted]] = {
    "Headline solve": _solve,
    "Sweep of 64": _sweep,
    "General solver, 3 rounds": lambda: _solve(method="general", max_iterations=3),
    "1,000 replicates of 100 years": _replicates,
    "Closed loop, 500 replicates": _closed_loop,
    "One fit": lambda: _fits(1),
    f"{_FITS_IN_LOCKSTEP} fits in lockstep": lambda: _fits(_FITS_IN_LOCKSTEP),
}
_TARGETS = {"Headline solve": 1, "Sweep of 64": 2}


def measure(work: str, name: str) -> dict[str, Any]:
    with schedule.use(_SCHEDULES[name]), jax.enable_x64(False):
        counts, bounds = _WORK[work]()
    return {"counts": counts, "bounds": bounds}


def rows() -> Iterator[Row]:
    for work in _WORK:
        names = ["accelerator"] if "lockstep" in work else list(_SCHEDULES)
        runs = {name: in_fresh_process(measure, work, name) for name in names}
        for name, run in runs.items():
            counts = Counts(*run["counts"])
            arithmetic = (counts.in_products + counts.other_arithmetic) / 1e9
            figures = f"{counts.decisions:,.0f} decisions, {counts.steps:,.0f} steps, {arithmetic:,.3g} GFLOP"
            row = Row(f"{work}, {name} schedule", f"{figures}, {counts.product_share:.0%} in products")
            if name == "accelerator" and work in _TARGETS:
                decisions, steps = _TARGETS[work] * _MOST_DECISIONS, _TARGETS[work] * _MOST_STEPS
                met = counts.decisions <= decisions and counts.steps <= steps
                row = row._replace(target=f"at most {decisions} and {steps:,}", met=met)
            yield row
        if work in _TARGETS:
            lower, upper, code = np.moveaxis(np.array([run["bounds"] for run in runs.values()]), -1, 0)
            overlaps = int((lower.max(0) <= upper.min(0)).sum())
            widest = " and ".join(f"{gap:.4f}" for gap in (upper - lower).max(1))
            yield against(
                f"{work}: brackets that overlap", overlaps, "at least", lower.shape[1], "", f"widest {widest}"
            )
            on_cpu, on_accelerator = code == stopping.CONVERGED
            detail = f"of {on_cpu.sum()}; {on_accelerator.sum()} converge by the accelerator's"
            measure_name = f"{work}: converged only by the CPU schedule"
            yield against(measure_name, int((on_cpu & ~on_accelerator).sum()), "at most", 0, "", detail)
