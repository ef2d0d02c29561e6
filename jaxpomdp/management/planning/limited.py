"""The stock's problem as a POMDP with the same limits, in which the rule's value and the best possible are bounded."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.management.limits import Decision
from jaxpomdp.management.outlook import SURVEYS, Outlook
from jaxpomdp.management.planning.hidden_draws import Resolution, fitted_problem
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.threads import in_threads
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers.constrained.dual import DualBound, dual_bound
from jaxpomdp.solvers.constrained.trials import with_reward
from jaxpomdp.solvers.post_decision.action_tables import least_value

RESOLUTION = Resolution(draws=16, stocks=48, surveys=SURVEYS)


class Plan(NamedTuple):
    """A POMDP in which one draw is true, and the cost that its risk limit is on."""

    problem: POMDP
    cost: Float[Array, "state action"]


class Bounds(NamedTuple):
    """For the POMDP's draws."""

    lower: float  # The rule earns at least this.
    upper: float  # No policy within the limits earns more.
    dual: DualBound  # The same for any limit on risk.


def plan(outlook: Outlook, resolution: Resolution = RESOLUTION, **rules: Any) -> Plan:
    """`rules` are the limits on change. A survey that is over a year late is taken to be just one."""
    fitted = fitted_problem(
        outlook.truth,
        resolution,
        outlook.discount,
        min(outlook.lag, 1),
        surveys=checks.finite("surveys", outlook.surveys),
        interval=outlook.precaution.interval,
        **{"quotas": outlook.quotas} | rules,
    )
    is_below = np.broadcast_to((fitted.b_ratio < outlook.precaution.limit)[:, None], fitted.problem.reward.shape)
    return Plan(fitted.problem, checks.finite("cost", is_below))


def bounds(outlook: Outlook, decision: Decision, planned: Plan) -> Bounds:
    """The rule may exceed the risk limit here, as a rebuilding one does. Its rivals are then allowed as much."""
    problem, cost = planned
    jobs: list[Callable[[], Any]] = [
        lambda: dual_bound(problem, cost),
        lambda: least_value(problem, decision.rule),
        lambda: least_value(with_reward(problem, jnp.negative(cost)), decision.rule),
    ]
    dual, value, negative_cost = in_threads(lambda job: jax.device_get(job()), jobs)
    most_risk = -float(negative_cost) * (1 - outlook.discount)
    lower = max(float(value), 0.0)  # No catch is negative.
    return Bounds(lower, dual.at(max(outlook.precaution.risk, most_risk)), dual)
