"""The stock's problem as a POMDP with the limits of the advice: its best policies, and bounds on any policy's value."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.management.forecasts import SURVEYS, Outlook
from jaxpomdp.management.planning.hidden_draws import Resolution, fitted_problem
from jaxpomdp.management.procedures.controller import FollowedController
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.threads import side_by_side
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers.api import check_limits, prepare
from jaxpomdp.solvers.constrained.api import find_frontier
from jaxpomdp.solvers.constrained.dual import DualBound, dual_bound
from jaxpomdp.solvers.constrained.solutions import ConstrainedPOMDPSolution
from jaxpomdp.solvers.constrained.trials import with_reward
from jaxpomdp.solvers.post_decision.action_tables import ActionTable, least_value

RESOLUTION = Resolution(draws=16, stocks=48, surveys=SURVEYS)
_PRICE_PAIRS = 3  # A limit on work and not on time, so that a run can be repeated exactly.
_FREE_QUOTAS = (1 / 10, 3)  # The least and the most with no limits, of the MSY; unless the stock calls for more span.


class RiskProblem(NamedTuple):
    """A POMDP in which one draw is true, and the cost that its risk limit is on. Its risks are discounted."""

    problem: POMDP
    cost: Float[Array, "state action"]

    def most_risk(self, table: ActionTable) -> float:
        """A bound on that of following the table."""
        negative_cost = least_value(with_reward(self.problem, jnp.negative(self.cost)), table)
        return -float(negative_cost) * (1 - float(self.problem.discount))

    def unfished_risk(self) -> float:
        """Likewise, with no catch."""
        return self.most_risk(ActionTable(0, np.zeros((self.problem.reward.shape[1], SURVEYS), np.int32)))


class Bounds(NamedTuple):
    """For the POMDP's draws."""

    lower: float  # The advised policy earns at least this.
    upper: float  # No policy within the limits earns more.
    risk: float  # The most that the advised policy has.
    unfished_risk: float
    dual: DualBound  # The same as `upper`, for any limit on the whole risk.


def risk_problem(outlook: Outlook, **rules: Any) -> RiskProblem:
    """`rules` are the limits on change. A survey that is over a year late is taken to be just one."""
    fitted = fitted_problem(
        outlook.truth,
        RESOLUTION,
        outlook.mandate.discount,
        min(outlook.lag, 1),
        surveys=checks.finite("surveys", outlook.surveys),
        interval=outlook.mandate.interval,
        **{"quotas": outlook.quotas} | rules,
    )
    is_below = np.broadcast_to((fitted.b_ratio < outlook.mandate.limit)[:, None], fitted.problem.reward.shape)
    return RiskProblem(fitted.problem, checks.finite("cost", is_below))


def best_within(planned: RiskProblem, risks: Any) -> list[Any]:
    """The best policy that is found for each limit on risk, or the safest where none meets it."""
    stopping = check_limits(planned.problem, None, None, _PRICE_PAIRS)
    frontier, _ = find_frontier(*planned, risks, stopping, prepare(planned.problem, stopping, None, None)[1])
    return [frontier[position] for position in range(len(risks))]


def best_without_limits(outlook: Outlook) -> ConstrainedPOMDPSolution:
    """The problem keeps its shapes, and so its compiled programs. Its quotas reach to the whole stock."""
    stock = float(np.median(outlook.draws.biomass))
    least, most = _FREE_QUOTAS[0] * min(outlook.msy, stock), max(_FREE_QUOTAS[1] * outlook.msy, stock)
    quotas = np.append(0, np.geomspace(least, most, outlook.quotas.size - 1))
    free: dict[str, Any] = {"quotas": quotas, "max_decrease": 1, "max_increase": None, "reopening_quota": None}
    return best_within(risk_problem(outlook, **outlook.quota_rules(waived_now=True) | free), [1])[0]


def followed(solution: ConstrainedPOMDPSolution) -> FollowedController:
    """As a procedure."""
    grids: Any = solution.problem.grids
    return FollowedController(solution._tables(), grids.actions, grids.observations)


def bounds(planned: RiskProblem, policy: ActionTable | ConstrainedPOMDPSolution, risk: float) -> Bounds:
    """`risk` is the most that fishing may add. If the policy adds more here, `upper` is for a limit of its own risk."""

    def of_policy() -> tuple[float, float]:
        if isinstance(policy, ActionTable):
            return float(least_value(planned.problem, policy)), planned.most_risk(policy)
        return float(policy.lower), float(policy.cost)

    dual, (value, own_risk), unfished = side_by_side(
        lambda: jax.device_get(dual_bound(*planned)), of_policy, planned.unfished_risk
    )
    return Bounds(
        max(value, 0.0), dual.at(max(unfished + risk, own_risk)), own_risk, unfished, dual
    )  # No catch is negative.
