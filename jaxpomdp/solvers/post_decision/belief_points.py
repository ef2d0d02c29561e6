"""The beliefs that a controller's nodes stand for: which is nearest to a belief, and where to add more.

Everything here is heuristic. It shapes the controller, whose value is certified afterwards.

The distance between two beliefs is the Euclidean one between their *features*: the cumulative distribution of the
stock and, if models are hidden, their weights. Unlike a distance between the probabilities themselves, it keeps
growing as two narrow beliefs move apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics.arrays import dot, indices, normalise
from jaxpomdp.numerics.doubling import power_sum
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers import point_based
from jaxpomdp.solvers.post_decision import choice, regimes
from jaxpomdp.solvers.post_decision.controller import Controller
from jaxpomdp.solvers.post_decision.model import (
    by_model,
    is_extinct,
    likelihoods_of,
    model_count,
    quota_of,
    stock_index,
    stride_of,
    survey_count,
    transition_of,
)

_CANDIDATES = 512  # Beliefs from which new points are picked. Picking compares every pair of them.
_OCCUPANCY_YEARS = 200  # Sampling needs only a rough occupancy.
_MIN_MISMATCH = 1e-3  # In squared states. Keeps a candidate's weight, 1/mismatch, finite.


class BeliefPoints(NamedTuple):
    """A post-decision belief and a regime for each node. Once added, they never change.

    The first nodes are *reserved*, one for each regime in turn, so that every allowed action has a node to lead to.
    Without limits that is node 0 alone. It then has no memory, and expects every state equally; its row stays zero.
    """

    beliefs: Float[Array, "node state"]
    regime: Int[Array, " node"]
    node_count: Int[Array, ""]  # Nodes in use, including the reserved.


class Candidates(NamedTuple):
    """Post-decision beliefs that might become points, and how much each matters."""

    beliefs: Float[Array, "belief state"]
    regime: Int[Array, " belief"]
    weights: Float[Array, " belief"]


class _Moments(NamedTuple):
    """The mass of unnormalised beliefs, and their mean and standard deviation in states."""

    mass: Float[Array, "..."]
    mean: Float[Array, "..."]
    standard_deviation: Float[Array, "..."]


def reserved_points(problem: POMDP, capacity: int, sample: Candidates) -> BeliefPoints:
    """The reserved nodes alone. With limits, each stands for the sample's mean belief after quotas near its own."""
    reserved = regimes.count(problem)
    regime = jnp.pad(indices(reserved), (0, capacity - reserved))
    beliefs = jnp.zeros((capacity, len(problem.start)), problem.start.dtype)
    if problem.change_limits is not None:
        own_action = regimes.parts(problem, indices(reserved)).last_action
        rungs_apart = jnp.abs(own_action[:, None] - regimes.parts(problem, sample.regime).last_action[None, :])
        weights = jax.nn.softmax(jnp.log(sample.weights + 1e-30)[None, :] - 2 * rungs_apart)
        beliefs = beliefs.at[:reserved].set(dot(weights, sample.beliefs))
    return BeliefPoints(beliefs, regime, jnp.int32(reserved))


def downweight_extinction(problem: POMDP, beliefs: Float[Array, "belief state"]) -> Float[Array, "belief state"]:
    """Nearly drop state zero: what to do next depends on the stock that may still be there.

    A millionth is left, so that a belief that is all at zero still normalises to the point mass there. With a
    choice of surveys nothing is dropped, since a stock that is probably gone is not worth surveying.
    """
    if survey_count(problem) > 1 or choice.is_menu(problem):
        return beliefs
    return beliefs * jnp.where(is_extinct(problem), 1e-6, 1).astype(beliefs.dtype)[None, :]


def next_state_priors(problem: POMDP, points: BeliefPoints) -> Float[Array, "node state"]:
    """Each node's belief about next year's state, before the observation."""
    priors = transition_of(problem).grow(points.beliefs)
    return priors.at[0].set(1 / priors.shape[1]) if problem.change_limits is None else priors


def proximity_vectors(problem: POMDP, points: BeliefPoints) -> Float[Array, "node state"]:
    """Vectors whose product with a belief is largest for the node with the nearest belief point.

    Let F_k be the features of node k's point, and H_e those of δ_e. Entry (k, e) is −‖F_k − H_e‖². A belief q has the
    features F = Σ_e q(e)·H_e, so

        Σ_e q(e)·‖F_k − H_e‖² = ‖F_k − F‖² + a term that is the same for every k.
    """
    features = _features(problem, points.beliefs)
    basis = _point_mass_features(problem)
    proximity = 2 * dot(features, basis.T) - (features**2).sum(1, keepdims=True) - (basis**2).sum(1)[None, :]
    return jnp.where(_has_point(problem, points)[:, None], proximity, -2.0 * _farthest(problem))


def add_points(problem: POMDP, points: BeliefPoints, candidates: Candidates, new_count: int) -> BeliefPoints:
    """Add the candidates that most lower the weighted squared distance to the nearest point, as far as room allows."""
    features = _features(problem, candidates.beliefs)
    distances = point_based.squared_distances(_features(problem, points.beliefs), features)
    can_serve = _has_point(problem, points)[:, None] & (points.regime[:, None] == candidates.regime[None, :])
    to_nearest = jnp.where(can_serve, distances, _farthest(problem)).min(0)
    group = None if problem.change_limits is None else candidates.regime
    chosen = point_based.select_belief_points(features, candidates.weights, to_nearest, new_count, group)
    new_nodes = points.node_count + indices(new_count)
    return BeliefPoints(
        beliefs=points.beliefs.at[new_nodes].set(candidates.beliefs[chosen], mode="drop"),
        regime=points.regime.at[new_nodes].set(candidates.regime[chosen], mode="drop"),
        node_count=jnp.minimum(points.node_count + new_count, len(points.beliefs)),
    )


def sample_successors(
    problem: POMDP, points: BeliefPoints, controller: Controller, first_nodes: Float[Array, " node"]
) -> Candidates:
    """The post-decision beliefs that follow the present points, given the probability of starting in each node.

    A node and an observation are drawn in proportion to how often they occur, times the *mismatch*
    between the belief that follows and the point of the node that the controller moves to. The
    weight 1/mismatch undoes the second factor, which only puts candidates where they are needed.
    """
    likelihoods = likelihoods_of(problem)
    _, states, observations = problem.observation.shape
    quota = quota_of(problem, controller.action)
    survey = controller.regime * (survey_count(problem) > 1)
    priors = downweight_extinction(problem, next_state_priors(problem, points))

    # Comparing two moments is enough here, and avoids forming every posterior.
    posterior = jax.tree.map(
        lambda moment: moment.reshape(len(priors), -1, observations)[indices(len(priors)), survey],
        _moments(problem, priors, likelihoods.T),
    )
    point = _moments(problem, downweight_extinction(problem, points.beliefs), jnp.ones(states, priors.dtype))
    mismatch = (
        (_mean_escapement(problem, posterior.mean, quota) - point.mean[controller.next_node]) ** 2
        + (posterior.standard_deviation - point.standard_deviation[controller.next_node]) ** 2
        + _MIN_MISMATCH
    )
    if model_count(problem) > 1:
        joint = dot(by_model(problem, priors), by_model(problem, likelihoods).mT)  # By model, node and observation.
        point_weights = _features(problem, points.beliefs)[:, -len(joint) :]
        weights = _model_scale(problem) * normalise(jnp.moveaxis(joint, 0, -1))
        mismatch += ((weights - point_weights[controller.next_node]) ** 2).sum(2)

    occupancy = _node_occupancy(problem, controller, first_nodes, posterior.mass)
    pairs = point_based.systematic_resample((occupancy[:, None] * posterior.mass * mismatch).ravel(), _CANDIDATES)
    node = pairs // observations
    observation = pairs % observations
    posteriors = normalise(priors[node] * likelihoods[survey[node] * observations + observation])
    successors = transition_of(problem).to_post_states(posteriors, quota[node, observation])
    regime = points.regime[controller.next_node[node, observation]]
    return Candidates(successors, regime, 1 / mismatch[node, observation])


def _mean_escapement(
    problem: POMDP, mean: Float[Array, "node observation"], action: Int[Array, "node observation"]
) -> Float[Array, "node observation"]:
    """Roughly where an action leaves a belief with this mean, in states."""
    if (stride := stride_of(problem)) is not None:
        return jnp.maximum(mean - (action * stride).astype(mean.dtype), 0)
    post_states = by_model(problem, transition_of(problem).at_post_states(stock_index(problem)).T).mean(0)
    state = jnp.round(mean).astype(jnp.int32)
    return post_states[action, state] + mean - state


def _node_occupancy(
    problem: POMDP, controller: Controller, start: Float[Array, " node"], probability: Float[Array, "node observation"]
) -> Float[Array, " node"]:
    """The discounted time spent in each node, if each node's observations have these probabilities."""
    node = indices(len(probability))
    discounted_moves = jnp.zeros((node.size, node.size), probability.dtype)
    discounted_moves = discounted_moves.at[node[:, None], controller.next_node].add(problem.discount * probability)
    return power_sum(lambda occupancy: dot(occupancy, discounted_moves), start, _OCCUPANCY_YEARS)


def _moments(problem: POMDP, beliefs: Float[Array, "belief state"], likelihoods: Float[Array, "state ..."]) -> _Moments:
    """The moments of each belief times each likelihood."""
    state = stock_index(problem)

    def raw_moment(power: int) -> Float[Array, "belief ..."]:
        return dot(beliefs * state[None, :] ** power, likelihoods) + 1e-30  # An impossible observation avoids 0/0.

    mass = raw_moment(0)
    mean = raw_moment(1) / mass
    variance = raw_moment(2) / mass - mean**2
    return _Moments(mass, mean, jnp.sqrt(jnp.maximum(variance, 0)))


def _has_point(problem: POMDP, points: BeliefPoints) -> Bool[Array, " node"]:
    node = indices(len(points.beliefs))
    return ((node > 0) | (problem.change_limits is not None)) & (node < points.node_count)


def _model_scale(problem: POMDP) -> float:
    """What the models' weights are multiplied by, as features. The figures are tuned.

    Limits on change spread the nodes over many regimes, which leaves few to spare for telling models apart.
    """
    if model_count(problem) == 1:
        return 0.0
    return 2.5 if problem.change_limits is None else 1.0


def _farthest(problem: POMDP) -> float:
    """No squared distance exceeds this."""
    return len(problem.start) // model_count(problem) + 2 * _model_scale(problem) ** 2


def _point_mass_features(problem: POMDP) -> Float[Array, "state feature"]:
    """Row e is the features of the point mass δ_e."""
    models, dtype = model_count(problem), problem.start.dtype
    stocks = len(problem.start) // models
    cumulative = (stock_index(problem)[:, None] <= indices(stocks)[None, :]).astype(dtype)
    if models == 1:
        return cumulative
    return jnp.concatenate([cumulative, _model_scale(problem) * jnp.eye(models, dtype=dtype).repeat(stocks, 0)], axis=1)


def _features(problem: POMDP, beliefs: Float[Array, "belief state"]) -> Float[Array, "belief feature"]:
    return dot(normalise(downweight_extinction(problem, beliefs)), _point_mass_features(problem))
