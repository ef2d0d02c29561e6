"""Precautionary advice on the stocks of Fischer and others (2021), beside other settings and the POMDP's policy."""

import argparse
import dataclasses
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpomdp as jp
from experiments import common, reference_data, wklife
from jaxpomdp.assessment.models.index_fit import fit_indices
from jaxpomdp.assessment.series import Index, Series
from jaxpomdp.assessment.settings import FitSettings
from jaxpomdp.management.limits import decide
from jaxpomdp.management.mandate import Precaution, RuleShape
from jaxpomdp.management.outlook import Outlook
from jaxpomdp.management.planning import limited as bounds
from jaxpomdp.management.procedures.controller import FollowedController
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.solvers.constrained.trials import with_reward
from jaxpomdp.solvers.post_decision import informed, regimes

ADVICE, CONSTRAINED = "advice", "constrained POMDP"
_INTERVAL = 2
_DISCOUNT = 0.95
_COARSE = bounds.RESOLUTION._replace(stocks=24)  # A closed loop takes hundreds of solves.
# Those of `percentile_rule`, except that K keeps its default, which is the same. The one on fishing pressure is vague.
_OTHER_PRIORS = {
    "r": "lognormal(0.5, 1)",
    "sigma_g": "lognormal(0.1, 0.7)",
    "tau": "lognormal(0.2, 0.5)",
    "depletion": "lognormal(0.3, 0.84)",
    "mean_u_ratio": "lognormal(1, 10)",
}


def rule(outlook: Outlook) -> FollowedController:
    return decide(outlook).controller


def constrained(outlook: Outlook) -> FollowedController:
    """The POMDP's controller within the risk limit, as the report has it, from fewer prices."""
    problem, cost = bounds.plan(outlook, _COARSE, **outlook.quota_rules(outlook.is_low))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No policy")  # The safest is then followed.
        best = jp.solve_constrained(problem, cost, outlook.precaution.risk, max_iterations=2)
    return FollowedController(best._tables(), problem.grids.actions, problem.grids.observations)


@jit()
def _greedy_quota(planned: bounds.Plan, msy: Any, price: Any) -> Any:
    problem = with_reward(planned.problem, jnp.sqrt(planned.problem.reward / msy) - price * planned.cost)
    values = informed.iterate(problem, jnp.zeros((regimes.count(problem), len(problem.start))))
    start_values = informed.q_values(problem, values)[0] @ problem.start
    return problem.grids.actions[jnp.where(regimes.first_allowed(problem), start_values, -jnp.inf).argmax()]


def priced(outlook: Outlook, price: float) -> FollowedController:
    """The POMDP's first quota for the utility √(catch/MSY), less a price on each year below the limit.

    It is the best by the upper bound's values, as the controller's are. That is quick enough to repeat at each refit.
    """
    planned = bounds.plan(outlook, _COARSE, **outlook.quota_rules(outlook.is_low))
    return FollowedController.constant(float(_greedy_quota(planned, outlook.msy, price)), outlook.surveys)


class _Manager(NamedTuple):
    """One replicate's, between years."""

    posterior: Any
    controller: FollowedController
    node: Any
    quota: float


@dataclasses.dataclass(frozen=True)
class Trial:
    """A procedure that refits every so many years, and in between follows the controller that it made then."""

    make_controller: Callable[[Outlook], FollowedController] = rule
    refit_years: int = _INTERVAL
    limit: float = Precaution.limit
    shape: RuleShape = Precaution.shape
    other_priors: bool = False
    interval = 1  # The controller holds each quota for two years, but reads every survey.

    def __call__(self, catch: np.ndarray, index: np.ndarray, memory: Any) -> tuple[np.ndarray, Any]:
        year, earlier = memory or (0, [None] * len(catch))
        managers = [self._manage(year, *own) for own in zip(catch, index, earlier, strict=True)]
        return np.array([manager.quota for manager in managers]), (year + 1, managers)

    def _manage(self, year: int, catch: np.ndarray, index: np.ndarray, last: _Manager | None) -> _Manager:
        if last is None or year % self.refit_years == 0:
            if last is None:
                posterior, last_quota = _first_fit(tuple(catch), index.tobytes(), self.other_priors), None
            else:
                posterior = fit_indices(_series(catch, index), last.posterior.settings, last.posterior)
                last_quota = last.quota
            precaution = Precaution(limit=self.limit, last_quota=last_quota, interval=_INTERVAL, shape=self.shape)
            controller = self.make_controller(Outlook.of(posterior, precaution, _DISCOUNT))
            last = _Manager(posterior, controller, controller.start(1), 0.0)
        quota, node = last.controller.decide(index[~np.isnan(index)][-1:], last.node)
        return last._replace(node=node, quota=float(quota[0]))


def _series(catch: np.ndarray, index: np.ndarray) -> Series:
    blank = np.full(catch.size, np.nan)
    return Series.from_records(np.arange(1, catch.size + 1), blank, catch, indices=[Index("", index, blank, blank)])


@functools.lru_cache(maxsize=256)
def _first_fit(catch: tuple[float, ...], index: bytes, other_priors: bool) -> Any:
    """It is the slowest, and all trials share it."""
    settings = FitSettings(priors=_OTHER_PRIORS if other_priors else None)
    return fit_indices(_series(np.array(catch), np.frombuffer(index)), settings)


def _priced_trial(price: float, limit: float) -> Trial:
    """Cuts are waived at the same stock as for the advice."""
    shape = Precaution.shape._replace(low=Precaution.shape.low * Precaution.limit / limit)
    return Trial(functools.partial(priced, price=price), limit=limit, shape=shape)


TRIALS = {
    "other priors": Trial(other_priors=True),
    "limit 0.5": Trial(limit=0.5),
    "whole share": Trial(shape=RuleShape(share=1)),
    "refit every 10 years": Trial(refit_years=10),
    CONSTRAINED: Trial(constrained, refit_years=10),
    "POMDP, price 3 below 0.8": _priced_trial(3.0, 0.8),
    "POMDP, price 7 below 0.8": _priced_trial(7.0, 0.8),
}
PROCEDURES = {
    ADVICE: jp.AdviceProcedure(precautionary=True, interval=_INTERVAL),
    "percentile rule": jp.percentile_rule(),
    **TRIALS,
}


def run_case(truth: jp.AgeStructured, procedure: Any, replicates: int, years: int, seed: int) -> pd.DataFrame:
    """A row for each replicate. The median catch is of them all."""
    runs = jp.closed_loop(truth, {"": procedure}, years=years, replicates=replicates, seed=seed)
    summary, catch = runs.summary().iloc[0], np.asarray(runs.catch[0]) / float(truth.msy)
    return pd.DataFrame(
        {
            "replicate": range(replicates),
            "prob1": (np.asarray(runs.stock[0]) < float(truth.b_lim)).mean(1),
            "mean_catch_over_msy": catch.mean(1),
            "closures": (catch < 0.01).mean(1),
            "catch_over_msy": summary["catch_over_msy"],
            "unconverged": summary["unconverged"],
        }
    )


def overview(results: pd.DataFrame) -> pd.DataFrame:
    """Each procedure's means over the cases; and how it differs from the advice, in the replicates that both have."""
    paired = ["prob1", "mean_catch_over_msy"]
    keys = ["stock", "history", "replicate"]
    advice = results.loc[results["procedure"] == ADVICE, keys + paired]
    both = results.merge(advice, how="left", on=keys, suffixes=("", "_of_advice"))
    for name in paired:
        both[f"{name}_less_advice"] = both[name] - both[f"{name}_of_advice"]
    estimates = [*paired, *(f"{name}_less_advice" for name in paired)]
    by_case = both.groupby(["procedure", "stock", "history"], sort=False)
    means = by_case[[*estimates, "catch_over_msy", "closures", "unconverged"]].mean().groupby(level=0, sort=False)
    variances = (by_case[estimates].sem() ** 2).groupby(level=0, sort=False)
    errors = (variances.mean() / variances.count()) ** 0.5
    return means.mean().join(errors.add_suffix("_se")).assign(cases=means.size()).reset_index()


def _plot(results: pd.DataFrame, path: Path) -> None:
    figure, axes = common.panels(1, 2, "Catch against risk, with a dot for each simulated stock")
    shown = [ADVICE, "percentile rule", CONSTRAINED, "POMDP, price 7 below 0.8"]
    cases = results.groupby(["history", "procedure", "stock"])[["prob1", "mean_catch_over_msy"]].mean().reset_index()
    for panel, history in zip(axes[0], wklife.HISTORIES, strict=True):
        panel.axvline(0.05, color="#999999", linewidth=1, linestyle="--")
        for colour, name in zip(common.COLOURS, shown, strict=False):
            rows = cases[(cases["history"] == history) & (cases["procedure"] == name)]
            panel.plot(rows["prob1"], rows["mean_catch_over_msy"], "o", ms=5, color=colour, label=name)
        panel.set(title=f"After a {history} history", xlabel="Share of years below Blim")
    axes[0, 0].set_ylabel("Mean catch over MSY")
    figure.set_figwidth(9)
    common.save_figure(figure, path)


def study(arguments: argparse.Namespace) -> None:
    (arguments.out / "cases").mkdir(exist_ok=True)
    parts = []
    for seed, stock, history in wklife.chosen_cases(arguments):
        for name in arguments.procedures:
            trials = arguments.constrained if name == CONSTRAINED else arguments.trials
            replicates = trials if name in TRIALS else arguments.replicates
            path = common.case_path(
                arguments.out, f"{stock.stock}-{history}-{name}", stock, replicates, arguments.years, seed
            )
            if not path.exists():  # So that a stopped run can resume.
                print(f"{stock.common_name}, {history} history: {name}", flush=True)
                truth = wklife.operating_model(stock, history)
                common.save_table(
                    run_case(truth, PROCEDURES[name], replicates, arguments.years, seed), path, show=False
                )
            parts.append(pd.read_csv(path).assign(procedure=name, stock=stock.stock, history=history))
    results = pd.concat(parts)
    common.save_table(results, arguments.out / "replicates.csv", show=False)
    common.save_table(overview(results), arguments.out / "overview.csv")
    _plot(results, arguments.out / "trade-off.png")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.precautionary", description=__doc__)
    parser.add_argument("--data", type=Path, default=reference_data.default_folder(), help=reference_data.HELP)
    parser.add_argument("--stocks", nargs="+", help="by their codes, such as pol; by default all")
    parser.add_argument("--procedures", nargs="+", choices=PROCEDURES, default=list(PROCEDURES), metavar="NAME")
    parser.add_argument("--replicates", type=int, default=16, help="of the advice and the percentile rule")
    parser.add_argument("--trials", type=int, default=2, help="replicates of most other procedures")
    parser.add_argument("--constrained", type=int, default=1, help="replicates of the constrained POMDP, the slowest")
    parser.add_argument("--years", type=int, default=50)
    common.run(study, parser, argv)


if __name__ == "__main__":
    main()
