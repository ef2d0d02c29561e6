"""Going on after the solver has stalled: with room for more nodes, and with few hidden states a better upper bound."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxpomdp.numerics.threads import serial_lapack
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers import stopping
from jaxpomdp.solvers.anytime import Answer
from jaxpomdp.solvers.general import solver
from jaxpomdp.solvers.general.blocks import Blocks
from jaxpomdp.solvers.general.structure import blocks_of_at_most
from jaxpomdp.solvers.general.views import View
from jaxpomdp.solvers.small import hull
from jaxpomdp.solvers.stopping import Convergence, Limits

_GROWTH = 2  # Of the room for nodes, each time that the solver stalls.
_HULL_NODES_PER_NODE = 40  # The solver grows once the hull has this many nodes for each of the controller's.


def answers(problem: POMDP, view: View, limits: Limits, budget: float, seek_blocks: bool) -> Iterator[Answer]:
    """The solver's rounds, at ever larger sizes while they fit in this many numbers."""
    state, convergence = solver.initialise(problem, view)
    graph: hull.HullBound | None = None
    while True:
        for state, convergence in stopping.rounds(solver.step, view, limits, state, convergence):  # noqa: B020
            yield Answer.of(solver.policy(problem, view, state.lower.best), convergence)
        answer = Answer.of(solver.policy(problem, view, state.lower.best), convergence)

        larger = dataclasses.replace(view, scale=_GROWTH * view.scale)
        if view.scale == 1 and seek_blocks and (blocks := blocks_of_at_most(problem, hull.MOST_STATES)):
            graph = hull.HullBound(blocks)
        has_room = solver.working_elements(larger) <= (budget if graph is None else budget / 2)
        if graph is not None:
            most_nodes = _HULL_NODES_PER_NODE * state.lower.occupancy.size if has_room else np.inf
            yield from _hull_answers(graph, view, state, answer, most_nodes, budget / 2)
        if not has_room:
            return
        view = larger
        state, convergence = _enlarged(problem, view, state, convergence)


def _enlarged(
    problem: POMDP, larger: View, state: solver.State, convergence: Convergence
) -> tuple[solver.State, Convergence]:
    """The state at a larger scale, with both bounds awake.

    Nodes keep their places, and the rest are as `initialise` leaves unused ones, so the invariants of `upper` hold.
    """

    def overlaid(unused: Any, old: Any) -> jax.Array:
        array = np.array(unused)
        array[tuple(map(slice, old.shape))] = old
        return jax.device_put(array)

    fresh, _ = solver.initialise(problem, larger)
    state = jax.tree.map(overlaid, fresh, state)._replace(idle=fresh.idle)
    return state, stopping.with_status(convergence, stopping.RUNNING)


def _hull_answers(
    graph: hull.HullBound, view: View, state: solver.State, answer: Answer, most_nodes: float, budget: float
) -> Iterator[Answer]:
    """Rounds of the upper bound alone, until its graph has this many nodes or numbers, or finds no more to add."""
    vectors = np.asarray(state.lower.point_vectors, float)
    if not isinstance(view, Blocks):  # The graph has blocks where the solver has a single one.
        vectors = graph.by_block(vectors[0])
    nodes = 0
    while nodes < graph.values.size < most_nodes and graph.elements <= budget:
        nodes = graph.values.size
        with serial_lapack:
            graph.improve(vectors, min(answer.upper, graph.bound) - answer.lower)
        yield answer._replace(upper=graph.bound)
