"""Finite-state controllers for post-decision POMDPs, and why evaluating one gives a lower bound.

A controller's *node* k is its memory after acting. On the next observation z it takes the action
a = `action[k, z]`, and moves to the node k' = `next_node[k, z]`. Its value from node k and
post-decision state e is the solution β* of the linear equations β = Bβ, where the backup B is

    (Bβ)[k](e) = Σ_s G(e, s) Σ_z O(s, z)·(R(s, a) + γ·β[k'](e(s, a))).

Any two such tables make a policy that a manager could follow, given that

- with a lag, a node's action is the same on every observation;
- with a choice of surveys, each node has one, which gives its O, and is entered only by actions that pay for it; and
- with limits on change, each node belongs to a regime, takes only actions allowed there, and moves
  only to nodes of the regime that follows.

No policy beats the optimum. So q·β*[k] ≤ W(q) for every node k and belief q, however the tables
were chosen. B never leaves a model, so hidden models are solved for one at a time.

An iterative solve gives only an approximation β. Let ρ ≥ 0 be such that Bβ ≥ β − ρ everywhere, and
put β⁻ = β − ρ/(1 − γ). The coefficients of β in B are non-negative and sum to γ, so B is a monotone
γ-contraction, and

    Bβ⁻ = Bβ − γ·ρ/(1 − γ) ≥ β − ρ − γ·ρ/(1 − γ) = β⁻.

Hence β⁻ ≤ Bβ⁻ ≤ B²β⁻ ≤ ... → β*. The *certified* vectors β⁻ lie below the controller's value, and
so below W.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics.arrays import in_float32, indices
from jaxpomdp.numerics.linear import fixed_point, rounding_allowance
from jaxpomdp.numerics.loops import sum_over
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers.post_decision import regimes
from jaxpomdp.solvers.post_decision.model import (
    by_model,
    for_each_model,
    has_long_memory,
    join_models,
    quota_of,
    stride_of,
    survey_count,
    transition_of,
)

_ROUGH_DIRECTIONS = 8  # For GMRES in float32. Keeping more costs more time than it saves.


class Controller(NamedTuple):
    """What each node does on each observation."""

    action: Int[Array, "node observation"]
    next_node: Int[Array, "node observation"]
    regime: Int[Array, " node"]


class Evaluation(NamedTuple):
    """A controller's approximate values. The certified vectors are `vectors - margin`."""

    vectors: Float[Array, "node state"]  # β.
    margin: Float[Array, ""]  # ρ/(1 − γ).


def evaluate(
    problem: POMDP, controller: Controller, guess: Float[Array, "node state"], accuracy: Float[Array, ""]
) -> Evaluation:
    """Solve β = Bβ to about `accuracy`. The margin holds whatever the guess, and even if the solve stops short."""
    effective_horizon = 1 / (1 - problem.discount)

    def solve(model: POMDP, own_guess: Float[Array, "node state"], **options: int) -> tuple[Array, Array]:
        expect_growth = transition_of(model).expect_growth
        return fixed_point(
            lambda vectors: model.discount * expect_growth(_future(model, controller, vectors)),
            expect_growth(_rewards(model, controller)),
            own_guess,
            (accuracy / effective_horizon).astype(own_guess.dtype),
            **options,
        )

    def evaluate_model(model: POMDP, own_guess: Float[Array, "node state"]) -> Evaluation:
        if has_long_memory(problem):  # Such solves take many steps, and float32 does most of them in half the time.
            rough, _ = solve(*in_float32((model, own_guess)), directions=_ROUGH_DIRECTIONS)
            own_guess = rough.astype(own_guess.dtype)
        vectors, residual = solve(model, own_guess)
        # The residual is Bβ − β, computed afresh at the returned β. So ρ is its most negative entry,
        # plus what rounding may have hidden in a backup's sums over states and observations.
        _, states, observations = model.observation.shape
        rounding = rounding_allowance(jnp.abs(vectors).max() + jnp.abs(model.reward).max(), states + observations)
        return Evaluation(vectors, margin=(jnp.maximum(-residual.min(), 0) + rounding) * effective_horizon)

    vectors, margins = for_each_model(evaluate_model, problem, by_model(problem, guess))
    return Evaluation(join_models(vectors), margins.max())


def before_survey(
    problem: POMDP, controller: Controller, vectors: Float[Array, "node state"]
) -> Float[Array, "node state"]:
    """The inner sum of B: Σ_z O(s, z)·(R(s, a) + γ·β[k'](e(s, a))), for each node k and state s."""

    def for_model(model: POMDP, own_vectors: Float[Array, "node state"]) -> Float[Array, "node state"]:
        return _rewards(model, controller) + model.discount * _future(model, controller, own_vectors)

    return join_models(for_each_model(for_model, problem, by_model(problem, vectors)))


def back_up(problem: POMDP, controller: Controller, vectors: Float[Array, "node state"]) -> Float[Array, "node state"]:
    """Bβ."""
    return transition_of(problem).expect_growth(before_survey(problem, controller, vectors))


def _rewards(model: POMDP, controller: Controller) -> Float[Array, "node state"]:
    """Σ_z O(s, z)·R(s, a)."""
    return _over_observations(model, controller, model.reward.T.ravel(), controller.action * len(model.start))


def _future(model: POMDP, controller: Controller, vectors: Float[Array, "node state"]) -> Float[Array, "node state"]:
    """Σ_z O(s, z)·β[k'](e(s, a)). Each structure has its own way to lay β[k'](e(·, a)) out as a slice."""
    states = len(model.start)
    after_actions, quota = transition_of(model).after_actions, quota_of(model, controller.action)
    if model.change_limits is not None:  # A node is entered only by its regime's last action.
        entries = after_actions(vectors, regimes.parts(model, controller.regime).last_action)
        offsets = controller.next_node * states
    elif (stride := stride_of(model)) is not None:
        # Put `states` copies of β[k'](0) before each β[k']. Then β[k'](max(s − a·stride, 0)), for all s,
        # is the slice that starts a·stride before β[k'] does. This needs a·stride ≤ states: no quota
        # may lie beyond the grid of stocks.
        entries = jnp.concatenate([jnp.broadcast_to(vectors[:, :1], vectors.shape), vectors], axis=1)
        offsets = (2 * controller.next_node + 1) * states - quota * stride
    else:
        entries = after_actions(vectors[controller.next_node.ravel()], quota.ravel())
        offsets = indices(len(entries)).reshape(controller.action.shape) * states
    return _over_observations(model, controller, entries.ravel(), offsets)


def _over_observations(
    model: POMDP, controller: Controller, entries: Float[Array, " entry"], offsets: Int[Array, "node observation"]
) -> Float[Array, "node state"]:
    """Σ_z O(s, z)·entries[offsets[k, z] + s], for each node k and state s.

    On a CPU, one z at a time with contiguous slices is ten times faster than one large gather.
    """

    def for_observation(node_offsets: Int[Array, " node"], likelihood: Float[Array, "survey state"]) -> Array:
        slices = jax.vmap(lambda offset: jax.lax.dynamic_slice(entries, (offset,), model.start.shape))(node_offsets)
        return slices * (likelihood if survey_count(model) == 1 else likelihood[controller.regime])

    return sum_over(for_observation, offsets.T, model.observation.table.transpose(2, 0, 1))
