"""The tables behind the POMDP of a stock with a survey of biomass, in the user's units."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxpomdp.analysis.sensitivity import derivatives_table
from jaxpomdp.analysis.tuning import tune_rule
from jaxpomdp.assessment.history import summarised
from jaxpomdp.assessment.models.growth_draws import GrowthDraws
from jaxpomdp.ecology.noise import LogNormal, Noise, with_scale
from jaxpomdp.ecology.rules import ConstantEscapement, ConstantFraction, HockeyStick, rules_at
from jaxpomdp.ecology.surveys import survey_operator
from jaxpomdp.ecology.transitions import Dynamics
from jaxpomdp.formats.tables import stacked
from jaxpomdp.management.planning.filtering import survey_likelihoods
from jaxpomdp.management.planning.grid import Grid
from jaxpomdp.management.planning.surveyed import SolvedStock, SurveyedStock, actions_at, is_worthless, solve_repeatably
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems.following import condition
from jaxpomdp.problems.models import POMDP
from jaxpomdp.simulation.hindcast import quota_table
from jaxpomdp.simulation.policies import Policy
from jaxpomdp.simulation.records import quantiles
from jaxpomdp.simulation.results import Simulation

_CURVES_PER_GP_DRAW = 20  # Equally likely curves that stand for one draw's normal distribution of curves.
_NEXT_SURVEY_VALUES = 60  # Enough for a smooth line in the report.
_TUNING_STEPS = 80  # Trades time against how well a rule is tuned. The value reported for it is exact either way.

_compiled_condition = jit(work="brief")(condition)


def compared_policies(solved: SolvedStock) -> dict[str, Policy]:
    """The POMDP's policy, and three standard harvest control rules.

    Constant escapement (CE) aims at the discounted optimum. The other two aim at the undiscounted maximum
    sustainable yield (MSY), which the total allowable catch (TAC) does with a buffer.
    """
    reference = solved.reference
    return {"POMDP": solved.solution, **rules_at(reference.optimal_escapement, reference.u_msy)}


def policies_table(solved: SolvedStock, policies: dict[str, Policy], simulation: Simulation) -> pd.DataFrame:
    """Each policy's quota, value, and its risk of collapse or, for a collapsed stock, its probability of recovery."""
    results = [solved.result_of(policy) for policy in policies.values()]
    table = pd.DataFrame(
        {
            "policy": list(policies),
            "quota": [result.quota * solved.scale for result in results],
            "value": [result.value * solved.scale for result in results],
        }
    )
    future_stock = np.asarray(simulation.stock)[:, :, 1:]  # Policy, replicate, year.
    if solved.is_collapsed:
        return table.assign(recovery_chance=(future_stock >= solved.reference.rebuilt).any(2).mean(1))
    return table.assign(collapse_risk=(future_stock < solved.reference.collapsed).any(2).mean(1))


def projections_table(solved: SolvedStock, simulation: Simulation) -> pd.DataFrame:
    """The stock's median and 90% band, and the mean catch, by policy and year."""
    tables, years = {}, solved.series.quota_year + np.arange(simulation.stock.shape[-1])
    for name, stock, catch in zip(simulation.policies, simulation.stock, simulation.reward, strict=True):
        band = {
            f"stock_{quantile}": values * solved.scale for quantile, values in summarised(np.asarray(stock)).items()
        }
        tables[name] = pd.DataFrame({"year": years, **band, "mean_catch": np.asarray(catch).mean(0) * solved.scale})
    return stacked(tables, "policy")


def data_table(stock: SurveyedStock) -> pd.DataFrame:
    """The data, year by year."""
    series = stock.series
    return pd.DataFrame(
        {"year": series.year, "biomass": series.biomass * stock.scale, "catch": series.catch * stock.scale}
    )


def history_table(solved: SolvedStock) -> pd.DataFrame:
    """The data, beside the filter's estimate from the years up to each."""
    stocks = solved.grid.stocks
    low, high = quantiles(stocks, solved.beliefs, (0.05, 0.95))
    estimates = pd.DataFrame({"estimate": solved.beliefs @ stocks, "estimate_q05": low, "estimate_q95": high})
    estimates.loc[~solved.series.estimable] = np.nan
    return data_table(solved).join(estimates * solved.scale)


def _gp_curves(means: Float[np.ndarray, "draw state"], noise: Noise) -> Float[np.ndarray, "curve state"]:
    """Curves whose spread at each escapement is that of a Gaussian process's posterior.

    Each draw gives only a mean curve, and its noise holds both the curve's variance and the process noise.
    At the first escapement, zero, the curve is known exactly, so there it is the process noise alone.
    """
    total_sd = np.asarray(noise.scale)
    curve_sd = np.sqrt(np.maximum(total_sd**2 - total_sd[:, :1] ** 2, 0))
    z_scores = ndtri((np.arange(_CURVES_PER_GP_DRAW) + 0.5) / _CURVES_PER_GP_DRAW)
    return np.concatenate([means + z * curve_sd for z in z_scores])


def growth_table(stock: SurveyedStock, escapements: Float[Array, " state"]) -> pd.DataFrame:
    """The posterior of the growth curve, without process noise, at escapements that start from zero."""
    next_stock, noise = stock.growth.outcomes(escapements)
    curves = np.asarray(next_stock)
    if stock.posterior.settings.is_gp:
        curves = _gp_curves(curves, noise)
    band = {f"next_{quantile}": values for quantile, values in summarised(np.maximum(curves, 0)).items()}
    return pd.DataFrame({"escapement": np.asarray(escapements), **band}) * stock.scale


def _quotas_by_policy(
    solved: SolvedStock,
    policies: dict[str, Policy],
    surveys: Float[np.ndarray, " row"],
    beliefs: Float[np.ndarray, "row state"],
) -> pd.DataFrame:
    """A column of quotas for each policy. The POMDP acts on each row's belief, and the rules on its survey."""
    rules = {name: policy for name, policy in policies.items() if name != "POMDP"}
    rule_quotas = quota_table(solved.problem, rules, surveys, {})
    pomdp_quotas = np.asarray(solved.problem.grids.actions)[actions_at(solved.solution, beliefs)]
    return pd.DataFrame({"survey": surveys, "POMDP": pomdp_quotas, **rule_quotas}) * solved.scale


def hindcast_table(solved: SolvedStock, policies: dict[str, Policy]) -> pd.DataFrame:
    """What each policy would have set in each past year, under today's fit."""
    series = solved.series
    quotas = _quotas_by_policy(solved, policies, series.biomass, solved.beliefs)
    quotas = quotas.assign(year=series.year, catch=series.catch * solved.scale)[series.estimable]
    return quotas.melt(["year", "survey", "catch"], var_name="policy", value_name="quota")


def _plausible_surveys(solved: SolvedStock, prior: Float[Array, " state"]) -> Float[np.ndarray, " row"]:
    """Evenly spaced surveys over 99% of the prior, widened by 2.5 standard deviations of the survey's error."""
    grid = solved.grid
    low, high = quantiles(grid.stocks, prior, (0.005, 0.995))
    error_factor = np.exp(2.5 * solved.sigma_m)
    highest = max(high * error_factor, grid.stocks[10])  # Leaves a range to show even for a stock at zero.
    return np.linspace(low / error_factor, min(highest, grid.stocks[-1]), _NEXT_SURVEY_VALUES)


def next_survey_table(solved: SolvedStock, policies: dict[str, Policy]) -> pd.DataFrame:
    """The quota that the next survey would call for.

    If the quota's year has had its survey, this is for the year after, once the advised quota is taken.
    """
    problem = solved.problem
    prior = problem.start
    year = solved.series.quota_year
    if solved.quota_year_is_surveyed:
        prior = problem.transition.predict(prior[None], jnp.array([solved.action]))[0]
        year += 1
    surveys = _plausible_surveys(solved, prior)
    sigma_m = prior.dtype.type(solved.sigma_m)
    likelihoods = survey_likelihoods(problem.grids.states, surveys.astype(prior.dtype), sigma_m, solved.grid.is_even)
    beliefs = np.asarray(_compiled_condition(prior[None, :], likelihoods)[0])
    quotas = _quotas_by_policy(solved, policies, surveys, beliefs).assign(year=year)
    return quotas.melt(["year", "survey"], var_name="policy", value_name="quota")


@dataclasses.dataclass(frozen=True)
class _ScaledGrowth(Dynamics):
    """Growth f with its surplus multiplied by p, its size by k, and its noise by a third factor.

    The curve becomes s + p·[k·f(s/k) − s]. That applies to every draw of any model, whatever its parameters.
    """

    growth: Dynamics
    surplus_factor: Float[Array, ""]
    size_factor: Float[Array, ""]
    noise_factor: Float[Array, ""]

    def outcomes(self, escapement: Float[Array, " state"]) -> tuple[Float[Array, "draw state"], Noise]:
        unscaled, noise = self.growth.outcomes(escapement / self.size_factor)
        surplus = self.size_factor * unscaled - escapement[None, :]
        next_stock = escapement[None, :] + self.surplus_factor * surplus
        return next_stock, with_scale(noise, noise.scale * self.noise_factor)


class _PerturbedProblem(eqx.Module):
    """Builds a stock's POMDP. Its arrays are not part of the compiled program, so other stocks can share that."""

    growth: GrowthDraws
    grid: Grid
    start: Float[Array, " state"]

    def __call__(self, productivity: Array, K: Array, sigma_g: Array, sigma_m: Array, discount: Array) -> POMDP:
        """`productivity`, `K` and `sigma_g` are factors on the fitted ones."""
        return self.grid.problem(_ScaledGrowth(self.growth, productivity, K, sigma_g), sigma_m, discount, self.start)


def sensitivity_table(solved: SolvedStock) -> pd.DataFrame:
    """The value's derivatives and elasticities, with today's belief held fixed. Whole posteriors are scaled at once."""
    unperturbed = {
        "productivity": 1.0,
        "K": 1.0,
        "sigma_g": 1.0,
        "sigma_m": solved.sigma_m,
        "discount": float(solved.problem.discount),
    }
    build = _PerturbedProblem(solved.growth, solved.grid, solved.problem.start)
    table = derivatives_table(build, unperturbed, solved.solution)

    # Each factor is reported as the amount that it multiplies: the MSY, the capacity and the process noise.
    scale = solved.scale
    sigma_g = solved.sigma_g * (scale if solved.posterior.settings.is_additive else 1)
    units = np.array([solved.reference.msy * scale, solved.reference.capacity * scale, sigma_g, 1, 1])
    table = table.assign(at=table["at"] * units, derivative=table["derivative"] * scale / units)
    return table.fillna({"elasticity": 0.0})[["parameter", "at", "derivative", "elasticity"]]


def value_of_better_survey(solved: SolvedStock) -> tuple[float, float]:
    """Bounds on what halving the error of all future surveys is worth."""
    if solved.sigma_m == 0:
        return 0.0, 0.0
    problem = solved.problem
    better_survey = survey_operator(problem.grids, LogNormal(solved.sigma_m / 2), "linear")
    present = solved.solution
    improved = solve_repeatably(eqx.tree_at(lambda pomdp: pomdp.observation, problem, better_survey))
    # The optimal values satisfy L ≤ V ≤ U now and L′ ≤ V′ ≤ U′ with the better survey, so L′ − U ≤ V′ − V ≤ U′ − L.
    # Each of the four bounds already holds the solver's allowance for rounding.
    least = float(improved.lower - present.upper)
    most = float(improved.upper - present.lower)
    return least * solved.scale, most * solved.scale


def tuned_rules_table(solved: SolvedStock) -> pd.DataFrame:
    """Three simple harvest control rules with their best parameters, best first."""
    reference = solved.reference
    target = max(reference.optimal_escapement, reference.collapsed)
    # The search is local, so each rule starts near the reference points. The hockey stick starts steep, to be
    # like constant escapement, which is typically the best rule for a stock that is counted exactly.
    initial_rules = {
        "constant escapement": ConstantEscapement(target),
        "constant fraction": ConstantFraction(reference.u_msy),
        "hockey stick": HockeyStick(min(2.5 * reference.u_msy, 0.9), limit=0.8 * target, trigger=1.2 * reference.b_msy),
    }
    rows = []
    for name, rule in initial_rules.items():
        tuned = tune_rule(solved.problem, rule, solution=solved.solution, steps=_TUNING_STEPS)
        share = 1.0 if is_worthless(solved.lower, reference.capacity) else tuned.share
        row = {"rule": name, "value": tuned.value * solved.scale, "share": share}
        for parameter, value in tuned.parameters.items():
            row[parameter] = value if parameter == "fraction" else value * solved.scale
        rows.append(row)
    return pd.DataFrame(rows).sort_values("value", ascending=False, kind="stable", ignore_index=True)
