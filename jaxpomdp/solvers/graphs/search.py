"""The best graph of a given size that local search finds. To prove one best is NP-hard (Vlassis and others, 2012).

Candidates come from both sides. The solution's own graph is shrunk, which keeps long chains of nodes that pay only when
they are whole. And graphs are grown from a single node, which suits problems with many observations. At each size the
best so far is also shaken at random, and improved again.

The work depends on the problem's size and not on a clock, so the result is repeatable. Each size is searched alike
whatever the limit, so a higher limit does not give a worse graph while sizes go up one at a time.
"""

from collections.abc import Iterator

import numpy as np

from jaxpomdp.solvers.graphs import moves
from jaxpomdp.solvers.graphs.chain import Chain, Graph, elements
from jaxpomdp.solvers.graphs.model import Model
from jaxpomdp.solvers.graphs.tidying import in_reading_order, merge_equivalent

_EVERY_SIZE_UP_TO = 16  # Beyond this, each size is a quarter above the last.
_LARGEST_SEARCHED = 64  # Larger graphs come only from shrinking.
_MOST_ELEMENTS_SHRUNK = 1e8  # A solution's graph that needs more is too slow to start from.
_ROUNDS = 30  # Of improvement, from each starting point.
_QUICK_ROUNDS = 3  # The same, for a larger graph that is on its way to a small one.
_REMOVALS_TRIED = 3
_MOST_SHAKES = 80  # At each size.
_SHAKING_WORK = 3e9  # Multiplications at each size, in one backup of each shaken graph.
_OVERHEAD = 3e5  # The multiplications that take as long as the calls for one action's backup, or one node's equations.


def _compact(chain: Chain) -> Chain:
    return Chain(chain.model, merge_equivalent(in_reading_order(chain.graph)))


def _improved(model: Model, graph: Graph) -> Chain:
    return _compact(moves.improve(Chain(model, graph), _ROUNDS))


def _best(*chains: Chain) -> Chain:
    """The smallest of those that rounding cannot tell from the best."""
    best = max(chains, key=lambda chain: chain.value)
    good = [chain for chain in chains if chain.value >= best.value - moves.negligible(best)]
    return min(good, key=lambda chain: chain.graph.size)


def _shrinking(chain: Chain) -> Iterator[Chain]:
    """Ever smaller graphs, from this one down to a single node."""
    model = chain.model
    yield chain
    while (size := chain.graph.size) > 1:
        if size > _EVERY_SIZE_UP_TO:
            kept = size // 2 if size > _LARGEST_SEARCHED else max(size * 4 // 5, _EVERY_SIZE_UP_TO)
            most_used = np.argsort(-chain.occupancy.sum(1), kind="stable")[:kept]
            smaller = Chain(model, moves.restricted(chain, most_used))
            chain = _compact(moves.improve(smaller, _QUICK_ROUNDS if kept <= _LARGEST_SEARCHED else 0))
        else:
            removals = [np.delete(np.arange(size), node) for node in moves.by_least_loss(chain)[:_REMOVALS_TRIED]]
            smaller = _best(*(Chain(model, moves.restricted(chain, kept)) for kept in removals))
            chain = _improved(model, smaller.graph)
        yield chain


def _sizes(limit: int) -> Iterator[int]:
    size = 1
    while size < limit:
        yield size
        size += 1 if size < _EVERY_SIZE_UP_TO else size // 4
    yield limit


def _shakes(model: Model, size: int) -> int:
    """How many random starting points a size can afford."""
    backup = model.actions * (size**2 * model.states * model.observations + _OVERHEAD)
    equations = size**2 * (model.states**2 + _OVERHEAD)
    return min(int(_SHAKING_WORK / (backup + equations) / 10), _MOST_SHAKES)


def _best_single_node(model: Model) -> Chain:
    links, first_nodes = np.zeros((1, model.observations), int), np.zeros(len(model.roots), int)
    best = Chain(model, Graph(np.array([0]), links, first_nodes))
    for action in range(1, model.actions):
        best = _best(best, Chain(model, Graph(np.array([action]), links, first_nodes)))
    return best


def best_graph(model: Model, full: Graph, max_nodes: int) -> Graph:
    """The best graph found with at most `max_nodes`. `full` is the solution's own."""
    can_shrink = full.size <= max_nodes or elements(model, full) <= _MOST_ELEMENTS_SHRUNK
    shrunk = [chain for chain in _shrinking(Chain(model, full)) if chain.graph.size <= max_nodes] if can_shrink else []
    best = _best_single_node(model)
    for size in list(_sizes(min(max_nodes, _LARGEST_SEARCHED)))[1:]:
        random = np.random.default_rng(size)
        grown = _improved(model, moves.enlarged(best, size - best.graph.size, random))
        best = _best(best, grown, *(chain for chain in shrunk if chain.graph.size <= size))
        for _ in range(_shakes(model, size)):
            best = _best(best, _improved(model, moves.shaken(model, best.graph, size, random)))
    return _best(best, *shrunk).graph
