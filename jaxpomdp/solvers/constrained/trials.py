"""One trial: solve the problem at a price, and evaluate the policy's value and its cost."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics.arrays import dot
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.linear import rounding_allowance
from jaxpomdp.problems.models import MDP, POMDP
from jaxpomdp.solvers import dynamic, first_bounds, pomdp, stopping
from jaxpomdp.solvers.api import check_limits, iterate_mdp
from jaxpomdp.solvers.policy import SolvedPolicy
from jaxpomdp.solvers.stopping import Driver, Limits

# These trade time against the margins, which hold either way. Each is a share of the largest possible total.
_VALUE_ACCURACY = 2e-4
_COST_ACCURACY = 5e-4
_GAP_OVER_ACCURACY = 20  # An evaluation is also this many times finer than the trial's own gap.
_LIMIT_OVER_ACCURACY = 100  # And a cost's, this many times finer than the lowest limit.

AnyProblem = TypeVar("AnyProblem", MDP, POMDP)


class Task(NamedTuple):
    """A constrained problem."""

    problem: Any  # An MDP or a POMDP.
    cost: Float[Array, "state action"]
    limit: Float[Array, " limit"]
    start: Float[Array, " state"]

    @property
    def effective_horizon(self) -> Float[Array, ""]:
        """H."""
        return 1 / (1 - self.problem.discount)

    @property
    def slack(self) -> Float[Array, ""]:
        """Costs this near are equal but for rounding. Without it, no policy could be shown to meet a limit of zero."""
        return 4 * rounding_allowance(self.effective_horizon * jnp.abs(self.cost).max(), self.cost.size)


class Trial(NamedTuple):
    """What one price gave. An infinite price stands for the reward −cost, whose policy is the safest."""

    price: Float[Array, ""]
    priced_upper: Float[Array, ""]  # U(λ).
    policy: Any  # An MDP's actions, or a `SolvedPolicy` whose vectors are for the problem's own reward.
    value: Float[Array, ""]  # At most V.
    cost: Float[Array, ""]  # At least C.
    timed_out: Bool[Array, ""]  # The solve was stopped for lack of time, so this price may have more to give.


def with_reward(problem: AnyProblem, reward: Float[Array, "state action"]) -> AnyProblem:
    """The same problem, with another reward."""
    return eqx.tree_at(lambda tree: tree.reward, problem, reward)


@jit(work="brief")
def _priced_reward(task: Task, price: Float[Array, ""]) -> Float[Array, "state action"]:
    return jnp.where(jnp.isinf(price), -task.cost, task.problem.reward - price * task.cost)


def try_price(task: Task, limits: Limits, price: Float[Array, ""], timeout: float | None = None) -> Trial:
    """Solve at this price. `limits` are for a POMDP's solver; an MDP is solved to the working precision.

    The solve ends after `timeout` seconds, once it has taken a step.
    """
    priced = with_reward(task.problem, _priced_reward(task, price))
    driver = Driver(timeout, None, grows=False)
    if isinstance(priced, MDP):
        answer, convergence = iterate_mdp(priced, check_limits(priced, None, None, None), driver, "policy")
        policy: Any = answer.policy
        priced_upper, value, cost = _evaluate_actions(task, answer)
    else:
        if priced.change_limits is not None:  # Its first controller is complete, and later rounds seldom gain much.
            limits = limits._replace(max_iterations=jnp.ones_like(limits.max_iterations))
        solved, convergence = pomdp.run(priced, limits, driver, None, use_post_decision=True, seek_blocks=False)
        priced_upper = convergence.upper
        policy, value, cost = _evaluate_controller(task, price, solved, convergence.lower, priced_upper)
    return Trial(price, priced_upper, policy, value, cost, convergence.code == stopping.TIMEOUT)


@jit(work="brief")
def quick_trial(task: Task, limits: Limits, price: Float[Array, ""]) -> Trial:
    """A crude trial that takes a fraction of a second, to have in hand at a deadline. A POMDP's policy is blind."""
    problem = task.problem
    priced, saving = with_reward(problem, _priced_reward(task, price)), with_reward(problem, -task.cost)
    if isinstance(problem, MDP):
        answer = dynamic.first_answer(priced, limits)[0].answer
        priced_upper = dot(task.start, answer.values + answer.error)
        policy: Any = answer.policy
        only_its_actions = jax.nn.one_hot(policy, problem.reward.shape[1], dtype=bool)

        def least_total(mdp: MDP) -> Float[Array, ""]:
            following = eqx.tree_at(lambda tree: tree.allowed, mdp, only_its_actions, is_leaf=lambda leaf: leaf is None)
            own = dynamic.first_answer(following, limits)[0].answer
            return dot(task.start, own.values - own.error)

        value, negative_cost = least_total(problem), least_total(saving)
    else:
        bounds = first_bounds.improve(priced)
        priced_upper, first_node = bounds.convergence.upper, bounds.policy.first_nodes(problem)
        policy, for_cost = (
            dataclasses.replace(first_bounds.improve(each).policy, first_node=first_node) for each in (problem, saving)
        )
        value, negative_cost = (dot(task.start, each.start_vector(problem)) for each in (policy, for_cost))
    return Trial(price, priced_upper, policy, value, -negative_cost / task.effective_horizon, jnp.bool_(False))


def _least_value(mdp: MDP, policy: Int[Array, " state"], start: Float[Array, " state"]) -> Float[Array, ""]:
    """If T_π v ≥ v − ρ, then v_π ≥ v − ρ/(1 − γ). The allowance for rounding is part of ρ."""
    rewards = dynamic.at_policy(mdp.reward, policy)
    values = dynamic.evaluate_policy(mdp, policy, rewards, guess=rewards)
    residual = rewards + mdp.discount * dynamic.at_policy(mdp.transition.expect(values), policy) - values
    rounding = rounding_allowance(jnp.abs(values).max() + jnp.abs(rewards).max(), mdp.transition.terms)
    return dot(start, values) + (residual.min() - rounding) / (1 - mdp.discount)


@jit()
def _evaluate_actions(task: Task, answer: dynamic.Answer) -> tuple[Array, Array, Array]:
    """A trial's upper bound, value and cost."""
    policy = answer.policy
    value = _least_value(task.problem, policy, task.start)
    cost = -_least_value(with_reward(task.problem, -task.cost), policy, task.start) / task.effective_horizon
    return dot(task.start, answer.values + answer.error), value, cost


@jit()
def _revalued(
    problem: POMDP, policy: SolvedPolicy, guess: Array, accuracy: Float[Array, ""]
) -> tuple[SolvedPolicy, Float[Array, ""]]:
    """The policy with certified vectors for this problem's reward, and the least that it earns."""
    revalued = policy.revalued(problem, guess, accuracy)
    return revalued, dot(problem.start, revalued.start_vector(problem))


def _evaluate_controller(
    task: Task, price: Float[Array, ""], policy: SolvedPolicy, lower: Float[Array, ""], upper: Float[Array, ""]
) -> tuple[SolvedPolicy, Array, Array]:
    """A trial's policy, value and cost."""
    value_accuracy, cost_accuracy = _accuracies(task, price, upper - lower)
    is_safest = jnp.isinf(price)
    # The policy's vectors are near those of V − λ·H·C, so each evaluation gives the next a good guess.
    for_cost, negative_cost = _revalued(
        with_reward(task.problem, -task.cost), policy, jnp.where(is_safest, policy.vectors, 0), cost_accuracy
    )
    guess = jnp.where(is_safest, 0, policy.vectors - price * for_cost.vectors)
    for_value, value = _revalued(task.problem, for_cost, guess, value_accuracy)
    return for_value, value, -negative_cost / task.effective_horizon


@jit(work="brief")
def _accuracies(task: Task, price: Float[Array, ""], gap: Float[Array, ""]) -> tuple[Array, Array]:
    """Heuristic: how finely to evaluate the total reward, and the total cost."""
    horizon = task.effective_horizon
    share = jnp.nan_to_num(gap / (horizon * jnp.abs(_priced_reward(task, price)).max())) / _GAP_OVER_ACCURACY
    for_value = jnp.minimum(share, _VALUE_ACCURACY) * jnp.abs(task.problem.reward).max()
    for_cost = jnp.minimum(share, _COST_ACCURACY) * jnp.abs(task.cost).max()
    for_cost = jnp.minimum(for_cost, jnp.abs(task.limit - task.cost.min()).min() / _LIMIT_OVER_ACCURACY)
    return horizon * for_value, horizon * for_cost
