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
from jaxpomdp.solvers.stopping import Convergence, Limits, Round

_GROWTH = 2  # Of the room for nodes, each time that the solver stalls.
_HULL_NODES_PER_ROUND = 1000  # Of the solver's. That gives the two about equal time.


def answers(problem: POMDP, view: View, limits: Limits, budget: float, seek_blocks: bool) -> Iterator[Answer]:
    """The solver's rounds, at ever larger sizes while they fit in this many numbers, and between them the hull's."""
    blocks = blocks_of_at_most(problem, hull.MOST_STATES) if seek_blocks and budget else None
    graph = None if blocks is None else hull.HullBound(blocks)
    budget = budget if graph is None else budget / 2
    for state, convergence in _rounds(problem, view, limits, budget):
        answer = Answer.of(solver.policy(problem, view, state.lower.best), convergence)
        yield answer
        if graph is not None:
            most_nodes = _HULL_NODES_PER_ROUND * int(convergence.iterations)
            yield from _hull_answers(graph, view, state, answer, most_nodes, budget)
    if graph is not None:
        yield from _hull_answers(graph, view, state, answer, np.inf, budget)


def _rounds(problem: POMDP, view: View, limits: Limits, budget: float) -> Iterator[Round[solver.State]]:
    state, convergence = solver.initialise(problem, view)
    while True:
        for last in stopping.rounds(solver.step, view, limits, state, convergence):
            yield last
        view = dataclasses.replace(view, scale=_GROWTH * view.scale)
        if solver.working_elements(view) > budget:
            return
        state, convergence = _enlarged(problem, view, *last)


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
