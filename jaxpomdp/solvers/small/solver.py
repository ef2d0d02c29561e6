"""The loop over both bounds. Each is guided by the other's state from the round before."""

import math
from collections.abc import Iterator

from jaxpomdp.numerics.threads import serial_lapack
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers.anytime import Answer
from jaxpomdp.solvers.general.blocks import Blocks
from jaxpomdp.solvers.general.structure import blocks_of_at_most
from jaxpomdp.solvers.small import hull
from jaxpomdp.solvers.small.lower import ControllerSearch

# Beyond these, rounds cost enough for the general solver's compiling to pay.
_MOST_STATES, _MOST_POSTERIORS = 64, 128  # The second counts actions times observations.
_MOST_BLOCK_STATES = 16
_NODES_IN_TRIAL = 250  # Blocks too large to suit the hull get only this many, in case the problem is easy.
_NODES_WITHOUT_BUDGET = 2500  # Of the upper bound. The solve stalls once it has more.
_POINTS_FACTOR = 16  # With n of those, a controller has up to this many times √n, so that their rounds cost alike.
_PATIENCE = 5  # The solve stalls after this many rounds in a row that add no node and narrow no gap.


def suitable_blocks(problem: POMDP) -> Blocks | None:
    """The blocks for the upper bound, if the problem suits this solver. It must have no fully observed variables."""
    actions, states, observations = problem.observation.shape
    if states > _MOST_STATES or actions * observations > _MOST_POSTERIORS:
        return None
    return blocks_of_at_most(problem, _MOST_BLOCK_STATES)


def is_only_a_trial(blocks: Blocks) -> bool:
    """Whether the general solver should take over, if a few rounds are not enough."""
    return blocks.sizes.states > hull.MOST_STATES


def answers(problem: POMDP, blocks: Blocks, budget: float | None) -> Iterator[Answer]:
    """Rounds for as long as they fit in this many numbers or, with no budget, up to a fixed size."""
    graph, controllers = hull.HullBound(blocks), ControllerSearch(problem)
    most_nodes = _NODES_IN_TRIAL if is_only_a_trial(blocks) else _NODES_WITHOUT_BUDGET if budget is None else math.inf
    idle_rounds = 0
    while idle_rounds < _PATIENCE:
        nodes, gap = graph.values.size, graph.bound - controllers.bound
        with serial_lapack:
            graph.improve(graph.by_block(controllers.vectors), gap)
            points = graph.most_visited(int(_POINTS_FACTOR * graph.values.size**0.5), len(problem.start))
            controllers.improve(points, graph.bound - controllers.bound)
        yield Answer(controllers.policy, controllers.bound, graph.bound)
        if graph.values.size > most_nodes or graph.elements > (budget or math.inf):
            return
        is_idle = graph.values.size == nodes and graph.bound - controllers.bound > 0.99 * gap
        idle_rounds = idle_rounds + 1 if is_idle else 0
