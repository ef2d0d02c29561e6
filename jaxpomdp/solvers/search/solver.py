"""The loop over both bounds, and the policy that the best plans make."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

from jaxpomdp.numerics import memory
from jaxpomdp.numerics.threads import serial_lapack
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.observations import MixedObservability
from jaxpomdp.solvers import first_bounds
from jaxpomdp.solvers.anytime import Answer
from jaxpomdp.solvers.general.policy import GeneralPolicy
from jaxpomdp.solvers.search.lower import PlanSearch
from jaxpomdp.solvers.search.model import BlockModel
from jaxpomdp.solvers.search.upper import BeliefGraph

# With fewer states than these, in a block or in all, the general solver has room for enough nodes.
_FEWEST_HIDDEN_STATES, _FEWEST_STATES = 128, 8192
_SLOW_FALL = 0.01  # As a share of the gap. The first bounds are swept until the upper one falls by less.
_FEWEST_BACKUPS, _NODES_PER_BACKUP = 200, 30  # In a round. The second keeps the two bounds' shares of the time alike.
_ROUNDS_WITHOUT_BUDGET = 80
_ROUNDS_WHEN_FULL = 80  # That the plans may go on without a gain, once the graph has stopped growing.


def applies(problem: POMDP) -> bool:
    """Whether the problem has fully observed variables, and is large enough to need this solver."""
    observation, states = problem.observation, len(problem.start)
    if not isinstance(observation, MixedObservability):
        return False
    return states >= _FEWEST_STATES and states // observation.groups >= _FEWEST_HIDDEN_STATES


def answers(problem: POMDP, budget: float | None) -> Iterator[Answer]:
    """Rounds for as long as they fit in this many numbers or, with no budget, a fixed number of them."""
    first, fall = first_bounds.improve(problem), np.inf
    answer = Answer.of(first.policy, first.convergence)
    while fall > _SLOW_FALL * (answer.upper - answer.lower) > 0:
        yield answer
        first = first_bounds.improve(problem, first)
        fall = answer.upper - float(first.convergence.upper)
        answer = Answer.of(first.policy, first.convergence)
    yield answer

    model = BlockModel(problem)
    blind, corner_bound = model.by_block(np.asarray(first.certified.blind).T), model.by_block(first.certified.observed)
    graph, plans = BeliefGraph(model, corner_bound), PlanSearch(model, blind, corner_bound)
    most_elements = memory.on_host() / 32 if budget is None else budget  # A quarter, at 8 bytes each.
    idle_rounds = 0
    for _ in range(_ROUNDS_WITHOUT_BUDGET) if budget is None else itertools.count():
        if plans.elements > most_elements / 2 or (
            graph.elements > most_elements / 2 and idle_rounds > _ROUNDS_WHEN_FULL
        ):
            return
        with serial_lapack:
            if graph.elements <= most_elements / 2:
                graph.improve(graph.bound - plans.bound)
            backups = max(_FEWEST_BACKUPS, graph.values.size // _NODES_PER_BACKUP)
            plans.improve(graph, graph.bound - plans.bound, backups)
        idle_rounds = 0 if plans.bound > answer.lower else idle_rounds + 1
        if idle_rounds == 0:
            answer = Answer(_policy(problem, model, plans), plans.bound, answer.upper)
        yield answer._replace(upper=graph.bound)


def _policy(problem: POMDP, model: BlockModel, plans: PlanSearch) -> GeneralPolicy:
    """The vectors of the best plans and of all that can follow them, which `lower` shows to be enough."""
    kept = dict.fromkeys(plans.best)  # Unlike a set, it has the same order in every run.
    pending = list(kept)
    while pending:
        successors = [plan for plan in dict.fromkeys(pending.pop().successors) if plan not in kept]
        kept.update(dict.fromkeys(successors))
        pending += successors
    # A blind policy may go on to any block, and every block needs a vector.
    blind_actions = sorted({plan.action for plan in kept if not plan.successors})
    by_block = [[blind[action] for action in blind_actions] for blind in plans.blind]
    for plan in kept:
        if plan.successors:
            by_block[plan.block].append(plan)

    nodes = max(map(len, by_block))
    by_block = [own + own[:1] * (nodes - len(own)) for own in by_block]
    vectors = np.array([[[plan.vector for plan in own] for own in by_block]], problem.reward.dtype)
    action = np.array([[[plan.action for plan in own] for own in by_block]], np.int32)
    states = np.arange(len(problem.start), dtype=np.int32).reshape(model.blocks, -1)
    outside_value = np.array([min(model.reward.min() / (1 - model.discount), vectors.min())], vectors.dtype)
    vectors, action, states, outside_value = jax.device_put((vectors, action, states, outside_value))
    return GeneralPolicy(vectors, action, states=states, outside_value=outside_value)
