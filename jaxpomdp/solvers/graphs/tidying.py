"""The smallest form of a graph that acts as it does: no node that cannot be reached, and no two that are equivalent."""

import numpy as np
from jaxtyping import Bool, Int

from jaxpomdp.solvers.graphs.chain import Chain, Graph, label_rows
from jaxpomdp.solvers.graphs.model import Model


def possible_arcs(chain: Chain) -> Bool[np.ndarray, "node observation"]:
    """Which observations can ever be made in each node. There are none in a node that cannot be reached."""
    model, graph = chain.model, chain.graph
    reached = newly_reached = chain.start > 0
    while newly_reached.any():
        newly_reached = (chain.propagate(newly_reached.astype(float)) > 0) & ~reached
        reached = reached | newly_reached
    is_possible = np.zeros(graph.links.shape, bool)
    for action in np.unique(graph.actions):
        nodes = graph.actions == action
        is_possible[nodes] = model.when_observed(reached[nodes].astype(float), action) @ model.likelihoods(action) > 0
    return is_possible


def in_reading_order(graph: Graph) -> Graph:
    """The nodes that the links lead to, numbered as a breadth-first walk from the start meets them."""
    order = list(dict.fromkeys(graph.first_nodes.tolist()))
    place = np.full(graph.size, -1)
    place[order] = np.arange(len(order))
    for node in order:  # The list grows as it is walked.
        targets = graph.links[node]
        for target in dict.fromkeys(targets[place[targets] < 0].tolist()):
            place[target] = len(order)
            order.append(target)
    return graph.keeping(np.array(order), place)


def merge_equivalent(graph: Graph) -> Graph:
    """Merge the nodes that take the same actions after every sequence of observations, by Moore's algorithm."""
    kept, group = label_rows(graph.actions[:, None])
    while True:  # Split each group by the groups that its nodes lead to, until none splits.
        groups = kept.size
        kept, group = label_rows(np.column_stack([group, group[graph.links]]))
        if kept.size == groups:
            return graph.keeping(kept, group)


def _commonest(targets: Int[np.ndarray, " arc"]) -> int:
    return int(np.bincount(targets).argmax())


def _with_plain_defaults(model: Model, graph: Graph) -> Graph:
    """Redirect the arcs that are never followed, so that they keep no node in the graph and set none apart.

    Such an arc goes where that observation most often leads after the same action, or else stays in its node. Either
    way it keeps any limit on the change of action.
    """
    is_possible = possible_arcs(Chain(model, graph))
    links = np.where(is_possible, graph.links, np.arange(graph.size)[:, None])
    for action in np.unique(graph.actions):
        nodes = np.flatnonzero(graph.actions == action)
        for observation in np.flatnonzero(is_possible[nodes].any(0) & ~is_possible[nodes].all(0)):
            is_followed = is_possible[nodes, observation]
            links[nodes[~is_followed], observation] = _commonest(graph.links[nodes[is_followed], observation])
    can_start = model.roots.any(1)
    return Graph(graph.actions, links, np.where(can_start, graph.first_nodes, graph.first_nodes[can_start][0]))


def tidy(model: Model, graph: Graph) -> Graph:
    """The same policy with the fewest nodes that these steps find, in reading order."""
    graph = merge_equivalent(in_reading_order(graph))
    return in_reading_order(merge_equivalent(in_reading_order(_with_plain_defaults(model, graph))))
