"""Exact evaluation of memoryless policies.

Such a policy takes action a on observation z with probability π(a | z). If the observation's probability O(z | s)
does not depend on the last action, the policy acts in state s with π(a | s) = Σ_z O(z | s)·π(a | z). The states
then form a Markov chain P_π with rewards r_π, whose values solve v = r_π + γ·P_π·v.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.errors import InputError, check_count
from jaxpomdp.numerics.arrays import dot, interpolation_weights, is_traced
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems import chains
from jaxpomdp.problems.models import MDP, POMDP, Problem, refuse_restricted
from jaxpomdp.problems.policies import POMDPPolicy, TabularPolicy
from jaxpomdp.simulation.policies import Policy, lookup_table, rule_quotas


def policy_by_state(
    problem: Problem, by_observation: Float[Array, "observation action"]
) -> Float[Array, "state action"]:
    """π(a | s), from π(a | z)."""
    return by_observation if isinstance(problem, MDP) else dot(problem.observation.table[0], by_observation)


@jit("years")
def policy_values(
    problem: Problem, by_observation: Float[Array, "observation action"], years: int | None = None
) -> Float[Array, " state"]:
    """The value of the policy π(a | z), for ever or over some years."""
    by_state = policy_by_state(problem, by_observation)
    reward = (by_state * problem.reward).sum(1)
    if years is None:
        return chains.discounted_values(problem.transition, by_state, problem.discount, reward)

    def back_up(_: int, later_values: Array) -> Array:
        return reward + problem.discount * (by_state * problem.transition.expect(later_values)).sum(1)

    return jax.lax.fori_loop(0, years, back_up, jnp.zeros_like(reward))


@jit(work="brief")
def start_value(
    problem: POMDP, values: Float[Array, " next_state"], first_action: Int[Array, ""] | None = None
) -> Float[Array, ""]:
    """The value of acting at once from the start belief, if next year's states have these `values`.

    The first action is the best one, unless it is given.
    """
    q_values = dot(problem.start, problem.reward + problem.discount * problem.transition.expect(values))
    return q_values.max() if first_action is None else q_values[first_action]


def check_evaluable(problem: Problem, years: int | None) -> None:
    """Refuse a problem on which a memoryless policy has no exact value by state."""
    refuse_restricted(problem, "exact evaluation", "use jp.simulate")
    if not isinstance(problem, MDP) and not problem.observation.ignores_action:
        raise InputError("exact evaluation needs observations that do not depend on the action; use jp.simulate")
    if years is not None:
        check_count("years", years)
    elif not is_traced(problem.discount) and float(problem.discount) == 1:
        raise InputError("discount is 1, so the total reward may be infinite; give years=, or use jp.long_run")


def split_quotas(problem: Problem, quotas: Float[Array, " observation"]) -> Float[Array, "observation action"]:
    """π(a | z) that shares each quota between the two actions around it, so as to keep its mean."""
    order = jnp.argsort(problem.grids.actions)
    return interpolation_weights(problem.grids.actions[order], quotas)[:, jnp.argsort(order)]


def policy_by_observation(problem: Problem, policy: Policy, split: bool = False) -> Float[Array, "observation action"]:
    """π(a | z), for a policy that is memoryless and the same every year. Any other is refused."""
    check_evaluable(problem, years=1)  # Any discount will do.
    if isinstance(policy, POMDPPolicy):
        raise InputError("a POMDP's policy has a memory, so no exact value by state; use its .lower, or jp.simulate")
    if split and callable(policy) and not isinstance(policy, TabularPolicy):
        if getattr(problem, "allowed", None) is not None:
            raise InputError("this problem forbids some actions, which a split quota could take; leave out split")
        return split_quotas(problem, rule_quotas(policy, problem.grids.observations))
    actions = lookup_table(problem, policy)
    if actions.ndim != 1:
        raise InputError("a policy with a horizon changes from year to year; use its .values, or jp.simulate")
    return jax.nn.one_hot(actions, problem.reward.shape[1], dtype=problem.reward.dtype)


def evaluate(
    problem: Problem, policy: Policy, *, years: int | None = None, split: bool = False
) -> Float[Array, " state"]:
    """The exact expected discounted reward of a policy without memory.

    Args:
        problem: The true model. Every year, the first included, begins with a survey.
        policy: A harvest control rule (a function from surveys to quotas, which are rounded to the
            nearest action), an MDP's solution (applied to the survey as if it were exact), or an
            array with an action index for each observation.
        years: Sum over this many years rather than for ever.
        split: Do not round a rule's quota, but take the action on either side of it, with the chances that keep its
            mean. The value can then be differentiated with respect to the rule.

    Returns:
        The value from each true state.

    Raises:
        InputError: If the policy has a memory or a horizon, the observations depend on the action,
            or the discount is 1 without `years`. Also if the values of a large sparse problem do not
            converge; inside `jit`, `vmap` or `grad` they are then NaN.

    Examples:
        Rest a low stock, and harvest a high one for a reward of 3.

        >>> import jaxpomdp as jp
        >>> transition = [[[0, 1], [0, 1]], [[1, 0], [1, 0]]]
        >>> mdp = jp.MDP(transition, reward=[[0, 1], [0, 3]], discount=0.5)
        >>> [round(value, 6) for value in jp.evaluate(mdp, [0, 1]).tolist()]
        [2.0, 4.0]
    """
    check_evaluable(problem, years)
    values = policy_values(problem, policy_by_observation(problem, policy, split), years)
    if years is None and not is_traced(values) and np.isnan(values).any():
        raise InputError(
            f"the policy's values did not converge at a discount of {float(problem.discount):.10g}; "
            "give years=, or a lower discount"
        )
    return values
