"""Point-based backups, which propose a controller.

For each point and observation they choose the greedy action, and the node nearest to the belief that it leaves. The
search is heuristic, and in float32, which can cost a little value but cannot spoil the bound. All that the proof asks
is that the tables keep the lag and the limits, as `controller` describes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics import schedule
from jaxpomdp.numerics.arrays import argmax, dot, indices
from jaxpomdp.numerics.loops import for_each
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers import point_based
from jaxpomdp.solvers.post_decision import choice, regimes, search
from jaxpomdp.solvers.post_decision.belief_points import (
    BeliefPoints,
    downweight_extinction,
    next_state_priors,
    proximity_vectors,
)
from jaxpomdp.solvers.post_decision.controller import Controller
from jaxpomdp.solvers.post_decision.model import likelihoods_of, transition_of

_NEGLIGIBLE_PROBABILITY = 1e-10  # On a less likely observation, a node does what node 0 does.
_SEARCH_FRACTION = 0.5  # For `search.best_actions`. Less is faster, and misses the best action more often.


class Guesses(NamedTuple):
    """The value vectors against which actions are chosen. They are not bounds."""

    vectors: Float[Array, "node state"]  # For the first nodes, which include the reserved.
    in_use: Int[Array, ""]  # How many of them.


class _Choices(NamedTuple):
    """A controller's tables while they are filled in, flattened over pairs of a node and an observation."""

    action: Int[Array, " pair"]
    next_node: Int[Array, " pair"]
    q_value: Float[Array, " pair"] | None = None


def choose_freely(
    problem: POMDP, points: BeliefPoints, guesses: Guesses, min_improvement: Float[Array, ""]
) -> Controller:
    """The controller for a problem without limits, where any action may lead to any node. It takes a menu."""
    transition = transition_of(problem)
    likelihoods = likelihoods_of(problem).astype(jnp.float32)
    observations = len(likelihoods)
    tables = search.make_tables(problem, *guesses, jnp.float32)
    proximity = search.in_blocks(proximity_vectors(problem, points).astype(jnp.float32))
    priors = next_state_priors(problem, points).astype(jnp.float32)

    def best_actions(posteriors: Float[Array, "belief state"], sharing: int = 1) -> search.Best:
        pruning = _SEARCH_FRACTION, min_improvement.astype(jnp.float32)
        return search.best_actions(transition, tables, posteriors, *pruning, sharing)

    def action_before_survey(prior: Float[Array, " state"]) -> Int[Array, ""]:
        return best_actions(prior[None, :] * likelihoods, sharing=observations).action[0]

    scores_per_node = observations * problem.reward.shape[1] * len(guesses.vectors)
    lagged_action = (
        for_each(action_before_survey, priors, elements=scores_per_node) if problem.observation_lag else None
    )

    # Node 0 chooses for every observation, since the other nodes fall back on its choices.
    probability = dot(priors, likelihoods.T)
    node = indices(len(priors))[:, None]
    is_searched = (node == 0) | ((probability > _NEGLIGIBLE_PROBABILITY) & (node < points.node_count))
    searched_count = is_searched.sum(dtype=jnp.int32) if schedule.current().prunes else is_searched.size
    chunk_size = search.chunk_size(is_searched.size, max(priors.shape), if_pruning=search.CHUNK)

    # Posteriors with like means want like actions, so sorted chunks need to try few.
    # Means are scaled to stay below 1, the key that sorts the pairs that are not searched to the end.
    scaled_stock = search.scaled_stock(problem, 0.99, jnp.float32)
    means = dot(priors * scaled_stock[None, :], likelihoods.T) / (probability + 1e-30)
    order = search.approximate_argsort(jnp.where(is_searched, means, 1).ravel())

    def choose_for_chunk(chunk: Int[Array, ""], choices: _Choices) -> _Choices:
        # Copies of the last pair fill up the last chunk.
        pairs = order[jnp.minimum(chunk * chunk_size + indices(chunk_size), searched_count - 1)]
        posteriors = priors[pairs // observations] * likelihoods[pairs % observations]
        action, q_value = (
            best_actions(posteriors) if lagged_action is None else (lagged_action[pairs // observations], None)
        )
        successors = downweight_extinction(problem, transition.to_post_states(posteriors, action))
        blocks, _, block_size = proximity.shape
        _, nearest_node = point_based.best_vectors(
            lambda block: dot(successors, proximity[block]), -(-points.node_count // block_size), blocks
        )
        chosen = _Choices(action, nearest_node, None if choices.q_value is None else q_value)
        return jax.tree.map(lambda by_pair, own: by_pair.at[pairs].set(own), choices, chosen)

    def with_fallback(by_pair: Int[Array, " pair"]) -> Int[Array, "node observation"]:
        of_node_zero = by_pair[None, :observations]
        return jnp.where(is_searched, by_pair.reshape(is_searched.shape), of_node_zero)

    zeros = jnp.zeros(order.size, jnp.int32)
    chunk_count = -(-searched_count // chunk_size)
    blank = _Choices(zeros, zeros, zeros.astype(jnp.float32) if choice.is_menu(problem) else None)
    choices = jax.lax.fori_loop(0, chunk_count, choose_for_chunk, blank)
    action = with_fallback(choices.action) if lagged_action is None else lagged_action[:, None].repeat(observations, 1)
    controller = Controller(action, with_fallback(choices.next_node), points.regime)
    return controller if choices.q_value is None else _with_best_surveys(problem, controller, choices.q_value)


def _with_best_surveys(menu: POMDP, on_menu: Controller, q_values: Float[Array, " pair"]) -> Controller:
    """Each node keeps the observations of its best survey, and each action pays for that of the node it leads to."""
    nodes, surveys = len(on_menu.regime), choice.charges_of(menu).size
    survey = argmax(choice.survey_values(menu, q_values.reshape(nodes, -1)))
    quota, next_node = (table.reshape(nodes, surveys, -1)[indices(nodes), survey] for table in on_menu[:2])
    return Controller(survey[next_node] * menu.reward.shape[1] + quota, next_node, survey)


def choose_within_limits(problem: POMDP, points: BeliefPoints, guesses: Guesses) -> Controller:
    """The controller for a problem with limits. A node's regime fixes the action that leads to it.

    So each node has a single alpha vector, and one product scores every pair of an action and a next node.
    """
    transition = transition_of(problem)
    likelihoods = likelihoods_of(problem).astype(jnp.float32)
    observation = indices(len(likelihoods))[None, :]
    actions = problem.reward.shape[1]
    regime_count = regimes.count(problem)
    node = indices(len(points.regime))
    last_action = regimes.parts(problem, points.regime).last_action

    guessed = len(guesses.vectors)
    future = transition.after_actions(guesses.vectors, last_action[:guessed])
    alpha = problem.reward.T[last_action[:guessed]] + problem.discount * future
    alpha = (alpha - alpha.max(0, keepdims=True)).astype(jnp.float32)  # This changes no choice, and rounds less.
    proximity = downweight_extinction(problem, proximity_vectors(problem, points))
    proximity = transition.after_actions(proximity, last_action).astype(jnp.float32)

    def only(is_kept: Bool[Array, "..."], scores: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.where(is_kept, scores, -jnp.inf)

    def choose_for_block(priors: Float[Array, "node state"], regime: Int[Array, " node"]) -> _Choices:
        posteriors = (priors[:, None, :] * likelihoods[None]).reshape(-1, priors.shape[1])
        phase = regimes.parts(problem, regime).phase[:, None]
        scores = only((node[:guessed] < guesses.in_use)[:, None], dot(alpha, posteriors.T))
        by_regime = jax.ops.segment_max(scores, points.regime[:guessed], regime_count).T.reshape(
            len(regime), -1, regime_count
        )
        action = jnp.broadcast_to(indices(actions)[None, None, :], (*by_regime.shape[:2], actions))
        next_regime = regimes.following(problem, phase[:, :, None], action, observation[:, :, None])
        q_values = jnp.take_along_axis(by_regime, next_regime, axis=2)
        if problem.observation_lag:
            q_values = q_values.sum(1, keepdims=True)
        allowed = regimes.allowed(problem, regime)
        action = allowed.clip(argmax(only(allowed.holds(indices(actions)), q_values)))

        next_regime = regimes.following(problem, phase, action, observation).reshape(-1, 1)
        can_follow = (points.regime[None, :] == next_regime) & (node < points.node_count)[None, :]
        return _Choices(action, argmax(only(can_follow, dot(posteriors, proximity.T))).reshape(action.shape))

    priors = next_state_priors(problem, points).astype(jnp.float32).reshape(-1, search.BLOCK, len(problem.start))
    per_block = search.BLOCK * len(likelihoods) * max(node.size, len(problem.start))
    choices = for_each(choose_for_block, priors, points.regime.reshape(-1, search.BLOCK), elements=per_block)
    return Controller(choices.action.reshape(node.size, -1), choices.next_node.reshape(node.size, -1), points.regime)
