"""The graph of a solution's policy."""

import heapq
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from jaxpomdp.problems.policies import ControllerTables
from jaxpomdp.solvers.graphs.chain import Chain, Graph
from jaxpomdp.solvers.graphs.model import Model
from jaxpomdp.solvers.policy import AlphaVectors

Belief = Float[np.ndarray, " state"]

_TRACINGS = 4  # More seldom find a better graph.


def from_tables(model: Model, tables: ControllerTables) -> Graph:
    """A controller whose action depends on the last observation too. Each pair of an action and a node is a node."""
    action, next_node = (np.asarray(table, int) for table in tables)
    pairs, node_of_pair = np.unique(next_node * model.actions + action, return_inverse=True)
    node_of_pair = node_of_pair.reshape(action.shape)
    row, actions = np.divmod(pairs, model.actions)
    observations_per_root = model.observations // len(model.roots)
    return Graph(actions, node_of_pair[row], node_of_pair[-1, ::observations_per_root])


def _best_vectors(alphas: AlphaVectors, beliefs: Float[np.ndarray, "belief state"]) -> Int[np.ndarray, " belief"]:
    """The highest vector at each belief, counting through the sets in turn. A belief lies within one set's states."""
    sets, count, hidden = alphas.vectors.shape
    by_set = beliefs.reshape(len(beliefs), sets, hidden)
    observed = by_set.sum(2).argmax(1)
    best = [(alphas.vectors[x] @ belief[x]).argmax() for x, belief in zip(observed, by_set, strict=True)]
    return observed * count + np.array(best)


def _trace(model: Model, alphas: AlphaVectors, witnesses: Mapping[int, Belief]) -> tuple[Graph, list[int]]:
    """A node for each vector that is met, and which vector each node is.

    A node links to the vectors that are highest at the posteriors of one belief, its *witness*. That is the one given
    or else the likeliest that has led to it.
    """
    first_vectors = _best_vectors(alphas, model.roots)
    likeliest = dict(zip(first_vectors.tolist(), model.roots, strict=True))
    waiting = [(-belief.sum(), vector) for vector, belief in likeliest.items()]
    heapq.heapify(waiting)
    targets: dict[int, Int[np.ndarray, " observation"]] = {}
    while waiting:
        _, vector = heapq.heappop(waiting)
        if vector in targets:
            continue
        action = alphas.action.flat[vector]
        posteriors = model.posteriors(witnesses.get(vector, likeliest[vector]), action)
        # The node may be entered with other beliefs, so needs a link even where its witness rules an observation out.
        if (is_ruled_out := ~posteriors.any(1)).any():
            own_states = np.arange(model.states) // alphas.vectors.shape[2] == vector // alphas.action.shape[1]
            vague = own_states * np.finfo(float).eps * posteriors.sum() / model.states
            posteriors[is_ruled_out] = model.posteriors(vague, action)[is_ruled_out]
        possible = np.flatnonzero(posteriors.any(1))
        targets[vector] = np.full(model.observations, vector)
        if possible.size:
            targets[vector][possible] = _best_vectors(alphas, posteriors[possible])
        for target, posterior in zip(targets[vector][possible].tolist(), posteriors[possible], strict=True):
            if target not in likeliest or posterior.sum() > likeliest[target].sum():
                likeliest[target] = posterior
                heapq.heappush(waiting, (-posterior.sum(), target))

    vectors = list(targets)
    node_of = np.zeros(alphas.action.size, int)
    node_of[vectors] = np.arange(len(vectors))
    links = node_of[np.stack(list(targets.values()))]
    return Graph(alphas.action.ravel()[vectors].astype(int), links, node_of[first_vectors]), vectors


def from_vectors(model: Model, alphas: AlphaVectors) -> Graph:
    """A graph that acts nearly as alpha vectors do, for a solver that keeps no links.

    Each tracing takes as its witnesses the mean beliefs of the one before, and the best is kept.
    """
    witnesses: dict[int, Belief] = {}
    chains = []
    for _ in range(_TRACINGS):
        graph, vectors = _trace(model, alphas, witnesses)
        chains.append(Chain(model, graph))
        witnesses |= {vector: mass for vector, mass in zip(vectors, chains[-1].occupancy, strict=True) if mass.any()}
        chains = [max(chains, key=lambda chain: chain.value)]
    return chains[0].graph
