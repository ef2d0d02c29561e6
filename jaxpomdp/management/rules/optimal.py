"""The policy that maximises discounted catch in the fit's POMDP."""

import numpy as np

from jaxpomdp.management.brief import Brief, Recommendation, Rule
from jaxpomdp.management.mandate import Basis
from jaxpomdp.management.planning import limited

# Shares of the accepted risk to plan for. A plan is for a few draws, so its risk over all of them may be higher.
_PLANNED_RISKS = np.array([1, 1 / 2, 1 / 4, 1 / 8])


def _recommend(brief: Brief) -> Recommendation:
    if brief.basis is Basis.SURVEYED:
        return Recommendation(brief.solved.quota * brief.solved.scale)
    outlook = brief.outlook
    policies = [free := limited.best_without_limits(outlook)]
    if brief.mandate.precautionary:
        problem = limited.risk_problem(outlook, **outlook.quota_rules(outlook.is_low))
        policies = limited.best_within(problem, problem.unfished_risk() + brief.mandate.risk * _PLANNED_RISKS)
    return Recommendation(limited.followed(free).first_quota, policies=policies)


RULE = Rule(
    title="POMDP",
    description="The quota comes from the POMDP's policy, which maximises discounted catch in the fitted model.",
    recommend=_recommend,
)
