"""The kinds of policy that a user may pass, and the table of actions to which each memoryless kind is brought."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.errors import InputError
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced, nearest
from jaxpomdp.numerics.derivatives import without_gradient
from jaxpomdp.problems import matching
from jaxpomdp.problems.grids import Grids, check_grids
from jaxpomdp.problems.models import MDP, Problem
from jaxpomdp.problems.policies import BeliefPolicy, ControllerPolicy, POMDPPolicy, TabularPolicy
from jaxpomdp.simulation.actors import data_arguments, is_random

# A solution; a rule, from survey values to quotas; an action index for each observation; or any policy of `actors`.
Policy = POMDPPolicy | TabularPolicy | Callable[..., Any] | Any

DISCRETE = (
    "a problem's states, surveys and actions are drawn from grids, so a simulation of it has no gradient through them; "
    "differentiate jp.solve(problem).lower or jp.evaluate(problem, rule, split=True), or take differences with the "
    "same seed; jp.optimise_policy needs no gradient"
)
_ROUNDED = (
    "a rule's quotas are rounded to the problem's actions, so have no gradient; differentiate "
    "jp.evaluate(problem, rule, split=True), which shares each between its two neighbours, or use jp.tune_rule"
)


def is_memoryless(policy: Policy) -> bool:
    """Whether the latest observation alone decides its action, so that it can be brought to a table."""
    if isinstance(policy, POMDPPolicy | TabularPolicy):
        return isinstance(policy, TabularPolicy)
    return not callable(policy) or (data_arguments(policy) == 1 and not is_random(policy))


def works_on_grids(policy: Policy) -> bool:
    """Whether it can be followed in a problem's own indices."""
    return isinstance(policy, POMDPPolicy) or is_memoryless(policy)


def by_name(policies: Policy | Mapping[str, Policy]) -> dict[str, Policy]:
    """One policy or several, by name. A single one is called "policy"."""
    policies = policies if isinstance(policies, Mapping) else {"policy": policies}
    if not policies:
        raise InputError("no policies were given; pass one, or a dict of them by name")
    if any(isinstance(policy, BeliefPolicy) and policy.problem is None for policy in policies.values()):
        raise InputError("a policy needs its model to follow beliefs; read it with jp.read_policy(path, problem)")
    return {str(name): policy for name, policy in policies.items()}


def _solution_actions(
    grids: Grids, solution: TabularPolicy, surveys: Float[Array, " survey"]
) -> Int[Array, "*year survey"]:
    """The solution may have other grids, or list its names in another order."""
    solved_on = solution.grids
    if len(solved_on.axes) != len(grids.axes):
        raise InputError(
            f"the policy is for a grid of shape {solved_on.sizes}, and the problem's is {grids.sizes}; "
            "they must have the same variables"
        )
    if (named := matching.by_name(solved_on.axes[0].labels, grids.names.observations)) is not None:
        states = jnp.asarray(named)[nearest(grids.observations, surveys)]  # Each observation is named after a state.
    elif len(grids.axes) > 1 or (solved_on.axes[0].labels and grids.axes[0].labels):
        states = jnp.asarray(matching.matching_states(solved_on, grids))[nearest(grids.states, surveys)]
    else:
        states = nearest(solved_on.states, surveys)
    to_problem_action = jnp.asarray(matching.matching_points(grids.action, solved_on.action), jnp.int32)
    return to_problem_action[solution.policy[..., states]]


def rule_quotas(rule: Any, surveys: Float[Array, " survey"]) -> Float[Array, " survey"]:
    """One quota for all surveys will do only if the rule gives it for each alone, as a constant catch does."""

    def quotas_for(surveys: Array) -> Array:
        return checks.finite("rule(surveys)", rule(surveys), "a rule must give a finite quota for every survey")

    quotas = quotas_for(surveys)
    if quotas.shape == ():
        for_all, quotas = quotas, jnp.stack([quotas_for(survey) for survey in surveys[:, None]])
        if not is_traced(quotas) and (differs := np.asarray(quotas != for_all)).any():
            first = differs.argmax()
            raise InputError(
                f"the rule gives the one quota {for_all:g} for {surveys.size} surveys, but {quotas[first]:g} for the "
                f"survey {surveys[first]:g} alone; it must give one for each (use jnp.maximum, not jnp.max)"
            )
    checks.check_shape("rule(surveys)", quotas.shape, surveys.shape, "survey")
    return quotas


def _listed_actions(grids: Grids, policy: Any, surveys: Float[Array, " survey"]) -> Int[Array, " survey"]:
    """The policy lists an action index for each of the problem's observations."""
    actions = policy if is_traced(policy) else np.asarray(policy)
    if actions.dtype.kind not in "iu":
        raise InputError(
            "a policy must be a solution, a function from surveys to quotas, or an array of action indices"
        )
    checks.check_shape("policy", actions.shape, grids.observations.shape, "observation")
    if not is_traced(actions) and not 0 <= actions.min() <= actions.max() < grids.actions.size:
        raise InputError(
            f"policy holds actions {actions.min()} to {actions.max()}; they run from 0 to {grids.actions.size - 1}"
        )
    return jnp.asarray(actions, jnp.int32)[nearest(grids.observations, surveys)]


def memoryless_actions(
    problem: Problem, policy: Policy, surveys: Float[Array, " survey"]
) -> Int[Array, "*year survey"]:
    """The action that a memoryless policy takes on each survey value, by year if it has a horizon."""
    if not isinstance(problem, MDP):  # A saved problem opens even if its grids do not fit.
        check_grids(problem.grids, *problem.observation.shape)
    if isinstance(policy, ControllerPolicy):
        raise InputError("a graph, like a constrained POMDP's policy, follows its own actions; use jp.simulate")
    if problem.grids.names.surveys is not None and (isinstance(policy, TabularPolicy) or callable(policy)):
        raise InputError("this policy sets a quota but chooses no survey; judge it on a problem with a single survey")
    if isinstance(policy, TabularPolicy):
        return _solution_actions(problem.grids, policy, surveys)
    if not is_memoryless(policy):
        raise InputError("this policy has a memory or is random, so is not a table of actions; use jp.simulate")
    if callable(policy):
        return nearest(problem.grids.actions, without_gradient(rule_quotas(policy, surveys), _ROUNDED))
    return _listed_actions(problem.grids, policy, surveys)


def lookup_table(problem: Problem, policy: Policy) -> Int[Array, "*year observation"]:
    """A memoryless policy, as an action for each of the problem's observations. A forbidden action is refused."""
    actions = memoryless_actions(problem, policy, problem.grids.observations)
    if isinstance(problem, MDP) and problem.allowed is not None and not is_traced((actions, problem.allowed)):
        forbidden = ~np.asarray(problem.allowed)[np.arange(actions.shape[-1]), np.asarray(actions)]
        if forbidden.any():
            index = tuple(np.argwhere(forbidden)[0])
            raise InputError(f"the policy takes action {actions[index]} in state {index[-1]}, where it is not allowed")
    return actions
