"""The lower bound: a finite-state controller, rebuilt and certified in each round.

Each node stands for a fixed *belief point*, a belief that the filter really holds. A round

1. backs up every point, to choose an action and a next node for each observation;
2. evaluates that controller, and certifies its value at the start belief;
3. adds points where frequent beliefs lie far from any.

The bound rests on step 2 alone (`_certify`, and the proof in `controller`). Steps 1 and 3 are
heuristic, as is every constant here, since any controller is a real policy.

Two choices keep slow stocks with little noise from oscillating between good and ruinous controllers.
The next node is the one with the nearest point, not the highest value: a vector that wins far from
its point describes behaviour that the node no longer has after its next backup. And actions are
chosen against each point's best vector so far, so that one bad round cannot mislead the next.

Under limits on change a controller that strays cannot get back for years, so a misjudged action
costs far more. There the first controller chooses its actions against the *guide*, the values of a
well informed manager. That needs no evaluation, so it gets all its points before the first round.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics.arrays import argmax, dot, indices, normalise, with_zero_rows
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers.post_decision import backups, choice, regimes, search
from jaxpomdp.solvers.post_decision.belief_points import (
    BeliefPoints,
    Candidates,
    add_points,
    reserved_points,
    sample_successors,
)
from jaxpomdp.solvers.post_decision.controller import Controller, Evaluation, evaluate
from jaxpomdp.solvers.post_decision.model import first_likelihoods, model_count, root_beliefs, stride_of
from jaxpomdp.solvers.post_decision.policy import PostDecisionPolicy


class _Growth(NamedTuple):
    """How a controller gets its nodes, in multiples of `search.BLOCK`. More allow a better policy, and take longer."""

    first: int
    step: int
    steps: int


_USUAL = _Growth(first=64, step=32, steps=4)

_HIDDEN_MODELS = _Growth(first=128, step=128, steps=2)
_WITHIN_LIMITS = _Growth(first=64, step=64, steps=2)  # Beside the reserved nodes.
ELEMENTS_PER_VALUE = 80  # Held at once, for each node and state. Mostly the bases that GMRES keeps.
_LARGEST_STEP = 256  # Once it is `enlarged`, a controller takes steps in proportion, up to this.
_MOST_GUESSES = 192  # Vectors against which actions are chosen. More would seldom change a choice.


class LowerBound(NamedTuple):
    """The lower bound between rounds."""

    points: BeliefPoints
    # Of all rounds' vectors for each node, the best at its point. They come from different controllers
    # and have no margin, so they only guide the search, and are not bounds. They are net of any survey's charge.
    best_vectors: Float[Array, "node state"]
    evaluated_count: Int[Array, ""]  # Nodes from here on are new, and have no vector yet.
    best_policy: PostDecisionPolicy  # The one with the highest bound so far.


def _growth(problem: POMDP) -> _Growth:
    if problem.change_limits is None:
        # Without shifts a node costs several times as much to evaluate.
        return _HIDDEN_MODELS if model_count(problem) > 1 and stride_of(problem) is not None else _USUAL
    return _WITHIN_LIMITS._replace(first=_WITHIN_LIMITS.first + regimes.count(problem) // search.BLOCK * search.BLOCK)


def capacity(problem: POMDP) -> int:
    """The nodes that a controller has room for at first."""
    growth = _growth(problem)
    return growth.first + growth.steps * growth.step


def initialise(problem: POMDP, guide: Float[Array, "regime state"], sample: Candidates) -> LowerBound:
    """No bound yet. Pick the first points from the sample; the first round acts as if `guide` were their value."""
    points = reserved_points(problem, capacity(problem), sample)
    points = add_points(problem, points, sample, _growth(problem).first - regimes.count(problem))
    zeros = jnp.zeros((capacity(problem), problem.observation.shape[2]), jnp.int32)
    controller = Controller(zeros, zeros, points.regime)
    if problem.change_limits is not None:
        points, controller = _follow_guide(problem, guide, points, controller)
    placeholder = PostDecisionPolicy(
        controller=controller,
        vectors=guide[points.regime],
        node_count=jnp.int32(1),
        first_action=jnp.int32(0),
        first_node=jnp.zeros(len(first_likelihoods(problem)), jnp.int32),
        bound=jnp.array(-jnp.inf, guide.dtype),
    )
    return LowerBound(points, placeholder.vectors, evaluated_count=jnp.int32(0), best_policy=placeholder)


def enlarged(lower: LowerBound, nodes: int) -> LowerBound:
    """The same, with room for this many nodes, which later rounds fill."""

    def with_room(by_node: Array) -> Array:
        return jax.device_put(with_zero_rows(np.asarray(by_node), nodes - len(by_node)))

    points, policy = lower.points, lower.best_policy
    return lower._replace(
        points=points._replace(beliefs=with_room(points.beliefs), regime=with_room(points.regime)),
        best_vectors=with_room(lower.best_vectors),
        best_policy=dataclasses.replace(
            policy, controller=jax.tree.map(with_room, policy.controller), vectors=with_room(policy.vectors)
        ),
    )


def _follow_guide(
    problem: POMDP, guide: Float[Array, "regime state"], points: BeliefPoints, controller: Controller
) -> tuple[BeliefPoints, Controller]:
    """Heuristic: all the points, and the controller on them that takes the guide's actions."""
    roots = _roots(problem)

    def grow(step: int, built: tuple[BeliefPoints, Controller]) -> tuple[BeliefPoints, Controller]:
        points, _ = built
        controller = backups.choose_within_limits(problem, points, backups.Guesses(guide, jnp.int32(len(guide))))
        as_guessed = Evaluation(guide[points.regime], margin=jnp.zeros((), guide.dtype))
        return _expand(
            problem, points, _certify(problem, controller, as_guessed, points.node_count, roots), roots
        ), controller

    # The last pass finds no room for more points, so its controller is for all of them.
    return jax.lax.fori_loop(0, _growth(problem).steps + 1, grow, (points, controller))


def improve(problem: POMDP, lower: LowerBound, accuracy: Float[Array, ""]) -> LowerBound:
    """One round, with values good to about `accuracy`."""
    points, menu = lower.points, choice.menu_of(problem)
    controller = _back_up(menu, lower, accuracy)
    charge = choice.charges_of(menu)[controller.regime][:, None] if choice.is_menu(menu) else 0

    has_vector = (indices(len(points.regime)) < lower.evaluated_count)[:, None]
    guess = jnp.where(has_vector, lower.best_vectors, lower.best_vectors[points.regime])  # Or a reserved node's.
    evaluation = evaluate(problem, controller, guess + charge, accuracy)
    roots = _roots(problem)
    policy = _certify(problem, controller, evaluation, points.node_count, roots)

    # A NaN bound fails this comparison, so is kept, and the solve ends as invalid.
    no_better = policy.bound <= lower.best_policy.bound
    best_policy = jax.tree.map(lambda new, old: jnp.where(no_better, old, new), policy, lower.best_policy)
    net_vectors = evaluation.vectors - charge
    change_at_point = ((net_vectors - lower.best_vectors) * points.beliefs).sum(1, keepdims=True)
    best_vectors = jnp.where(has_vector & (change_at_point < 0), lower.best_vectors, net_vectors)
    may_have_room = problem.change_limits is None or len(points.regime) > capacity(problem)
    return LowerBound(
        points=_expand(problem, points, policy, roots) if may_have_room else points,
        best_vectors=best_vectors,
        evaluated_count=points.node_count,
        best_policy=best_policy,
    )


def _roots(problem: POMDP) -> Float[Array, "action first_observation state"]:
    """The post-decision beliefs after each first action. With a lag, the first survey splits each into parts."""
    first_beliefs = problem.start[None, :] * first_likelihoods(problem)
    return jax.vmap(lambda belief: root_beliefs(problem, belief), out_axes=1)(first_beliefs)


def _back_up(problem: POMDP, lower: LowerBound, accuracy: Float[Array, ""]) -> Controller:
    """Heuristic: a controller on the present points."""
    if problem.change_limits is None:
        # In the first round, vector 0 is the guide.
        guesses = backups.Guesses(lower.best_vectors[:_MOST_GUESSES], jnp.clip(lower.evaluated_count, 1, _MOST_GUESSES))
        # The search may give up an amount which, lost every year, would add up to a hundredth of the accuracy.
        return backups.choose_freely(problem, lower.points, guesses, accuracy * (1 - problem.discount) / 100)

    def against_own_vectors() -> Controller:
        guesses = backups.Guesses(lower.best_vectors, lower.evaluated_count)
        return backups.choose_within_limits(problem, lower.points, guesses)

    return jax.lax.cond(lower.evaluated_count > 0, against_own_vectors, lambda: lower.best_policy.controller)


def _expand(
    problem: POMDP,
    points: BeliefPoints,
    policy: PostDecisionPolicy,
    roots: Float[Array, "action first_observation state"],
) -> BeliefPoints:
    """Heuristic: if there is room, add points among the beliefs that follow the root and the present points."""

    def expand() -> BeliefPoints:
        root = roots[policy.first_action]
        probability = normalise(root.sum(1))
        first_nodes = jnp.zeros_like(points.beliefs[:, 0]).at[policy.first_node].add(probability)
        beliefs, regime, weights = sample_successors(problem, points, policy.controller, first_nodes)
        # The bound is taken at the root, so its likeliest part is a candidate with up to half of all the weight.
        likeliest = argmax(probability)
        candidates = Candidates(
            beliefs.at[0].set(root[likeliest] / probability[likeliest]),
            regime.at[0].set(points.regime[policy.first_node[likeliest]]),
            weights.at[0].set(weights.sum() * probability[likeliest]),
        )
        step = _growth(problem).step * len(points.regime) // capacity(problem)
        return add_points(problem, points, candidates, min(step, _LARGEST_STEP))

    return jax.lax.cond(points.node_count < len(points.regime), expand, lambda: points)


def _certify(
    problem: POMDP,
    controller: Controller,
    evaluation: Evaluation,
    node_count: Int[Array, ""],
    roots: Float[Array, "action first_observation state"],
) -> PostDecisionPolicy:
    """Start the controller in the best way, and bound its value from below.

    Taking the action a and then following the controller from node k earns

        b₀·R(·, a) + γ·shift_a(b₀)·β*[k] ≥ b₀·R(·, a) + γ·shift_a(b₀)·β[k] − γ·margin,

    since β* ≥ β − margin and the root sums to one. The whole margin is subtracted. The spare
    (1 − γ)·margin is at least the allowance for rounding, which covers that in the sums here.

    Each part of a root has its own k.
    """
    vectors, margin = evaluation
    actions, first_observations, states = roots.shape
    action, observation = jnp.meshgrid(indices(actions), indices(first_observations), indexing="ij")
    in_regime = regimes.following(problem, 0, action, observation)[:, :, None] == controller.regime[None, None, :]
    root_values = dot(roots.reshape(-1, states), vectors.T).reshape(in_regime.shape)  # The last axis is of nodes.
    root_values = jnp.where(in_regime & (indices(len(vectors)) < node_count)[None, None, :], root_values, -jnp.inf)
    start_values = dot(problem.start, problem.reward) + problem.discount * root_values.max(2).sum(1)
    start_values = jnp.where(regimes.first_allowed(problem), start_values, -jnp.inf)
    first_action = argmax(start_values)
    return PostDecisionPolicy(
        controller=controller,
        vectors=vectors - margin,
        node_count=node_count,
        first_action=first_action,
        first_node=argmax(root_values[first_action]),
        bound=start_values.max() - margin,
    )
