"""The same decision under other growth models."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxpomdp.advice.evidence import Evidence
from jaxpomdp.assessment.alternatives import USUAL_CURVES, Alternative, other_curves, try_each
from jaxpomdp.assessment.history import summarised
from jaxpomdp.assessment.posterior import Posterior
from jaxpomdp.errors import InputError
from jaxpomdp.management.brief import Brief
from jaxpomdp.management.decision import decide
from jaxpomdp.management.mandate import PROJECTION_YEARS, Basis
from jaxpomdp.management.planning.grid import shared_grid
from jaxpomdp.management.planning.surveyed import SolvedStock, SurveyedStock
from jaxpomdp.numerics.threads import in_threads
from jaxpomdp.simulation.api import simulate
from jaxpomdp.simulation.forecasts import forecast
from jaxpomdp.simulation.policies import Policy

# For a survey's POMDP. Fox and Pella-Tomlinson differ little from the logistic curve, and each costs a compilation.
_RIVALS = ("beverton-holt", "logistic", "ricker", "allen", "myers", "gp")
_REPLICATES = 1000  # The standard error of a simulated risk is then at most 1.6 percentage points.
_RISK_MARGIN = 0.03  # A smaller difference in risk could be sampling error.
_NEGLIGIBLE_WEIGHT = 0.005  # Simulations run until discounting has cut a year's weight to this.
_MAX_YEARS = 600  # Limits their cost. Above a discount of about 0.99, it leaves out more of the value than that.

Result = TypeVar("Result")


def _with_rivals(
    chosen: Posterior, rivals: Mapping[str, Alternative], use: Callable[[Posterior], Result]
) -> tuple[dict[str, Result], list[str]]:
    """What comes of the chosen model and of each rival, and a warning for each that is of no use."""
    results = try_each({chosen.settings.name: chosen, **rivals}, use)
    left_out = [
        f"The comparison leaves out {name}: {why}." for name, why in results.items() if isinstance(why, InputError)
    ]
    return {name: result for name, result in results.items() if not isinstance(result, InputError)}, left_out


def _compare_curves(brief: Brief) -> Evidence:
    """Each curve's quota and status."""

    def row(posterior: Posterior) -> dict[str, Any]:
        draws = posterior.history.reference_draws()
        medians = {name: float(summarised(values)["median"]) for name, values in draws.items()}
        figures = {"quota": decide(posterior, brief.mandate).quota or 0.0, **medians}
        return (figures if posterior.converged else dict.fromkeys(figures, np.nan)) | {"converged": posterior.converged}

    rows, warnings = _with_rivals(brief.posterior, other_curves(brief.posterior, USUAL_CURVES), row)
    return Evidence(tables={"curves": pd.DataFrame({"curve": name} | rows[name] for name in rows)}, warnings=warnings)


def _simulate_under(name: str, truth: SolvedStock, policies: dict[str, Policy]) -> pd.DataFrame:
    """Every policy's simulated value, regret and risk, if the named model is true."""
    years_that_count = math.ceil(math.log(_NEGLIGIBLE_WEIGHT) / math.log(truth.discount))
    years = min(max(PROJECTION_YEARS + 1, years_that_count), _MAX_YEARS)
    seed = truth.posterior.settings.seed
    simulation = simulate(truth.problem, policies, years=years, replicates=_REPLICATES, seed=seed)

    value = np.asarray(simulation.value).mean(1)
    future_stock = np.asarray(simulation.stock)[:, :, 1 : PROJECTION_YEARS + 1]  # Policy, replicate, year.
    below_limit = future_stock < truth.reference.collapsed
    # For a stock that has collapsed already, the risk is that it still has at the end.
    collapsed = below_limit[:, :, -1] if truth.is_collapsed else below_limit.any(2)
    return pd.DataFrame(
        {
            "policy": list(policies),
            "true_model": name,
            "value": value * truth.scale,
            "regret": 1 - value / value.max() if value.max() > 0 else 0.0,
            "collapse_risk": collapsed.mean(1),
        }
    )


def _model_row(name: str, stock: SolvedStock) -> dict[str, Any]:
    """A model's quota, and the mean continuous ranked probability score (CRPS) of its one-step forecasts."""
    scores = forecast(stock.problem, stock.series.biomass, stock.series.catch)
    return {
        "model": name,
        "quota": stock.quota * stock.scale if stock.posterior.converged else np.nan,
        "crps": scores["crps"].mean() * stock.scale,
        "converged": stock.posterior.converged,
    }


def _verdict(models: pd.DataFrame) -> list[str]:
    """A warning, if the policy of the model that forecasts best is clearly riskier than another's."""
    best = models.iloc[int(models["crps"].argmin())]
    safest = models.iloc[int(models["worst_collapse_risk"].argmin())]
    if best["worst_collapse_risk"] <= safest["worst_collapse_risk"] + _RISK_MARGIN:
        return []
    return [
        f"The best-fitting model is not the safest. {best['model']} forecasts this stock best, but if another model is "
        f"true its policy risks collapse in up to {best['worst_collapse_risk']:.0%} of runs, against "
        f"{safest['worst_collapse_risk']:.0%} for the policy of {safest['model']}."
    ]


def _compare_policies(brief: Brief) -> Evidence:
    """Each model's policy under every other, with their default priors. There are no tables if none gives a quota."""

    def with_surplus(posterior: Posterior) -> SurveyedStock:
        stock = SurveyedStock.of(posterior, brief.mandate.discount)
        if not stock.reference.has_surplus:
            raise InputError("it predicts no surplus at any stock size")
        return stock

    fits, warnings = _with_rivals(brief.posterior, other_curves(brief.posterior, _RIVALS, False), with_surplus)
    if not fits:
        return Evidence(warnings=warnings)

    # One model's policy can run in another's problem only if their stocks, quotas and surveys are the same.
    grid = shared_grid([fitted.suitable_grid() for fitted in fits.values()])
    solved = dict(zip(fits, in_threads(lambda name: fits[name].solved(grid), fits), strict=True))
    policies: dict[str, Policy] = {name: stock.solution for name, stock in solved.items()}
    by_true_model = in_threads(lambda name: _simulate_under(name, solved[name], policies), solved)
    comparison = pd.concat(by_true_model, ignore_index=True)

    worst_cases = comparison.groupby("policy")[["regret", "collapse_risk"]].max().add_prefix("worst_")
    models = pd.DataFrame([_model_row(name, stock) for name, stock in solved.items()])
    models = models.join(worst_cases, "model")
    if unconverged := ", ".join(models["model"][~models["converged"]]):
        warnings.append(f"In the comparison, the fit did not converge for {unconverged}, which so has no quota.")
    return Evidence(tables={"models": models, "comparison": comparison}, warnings=_verdict(models) + warnings)


def weigh(brief: Brief) -> Evidence:
    """Only the POMDPs of a survey can share a grid, and so try each other's policies."""
    return _compare_policies(brief) if brief.basis is Basis.SURVEYED else _compare_curves(brief)
