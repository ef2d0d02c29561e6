"""Small changes to a graph. All are heuristic, and are judged by solving for the changed graph's value.

If the node n is changed so that its backup is α in place of V[n], then to first order the value rises by
μ[n]·(α − V[n]). That *gain* ranks the changes that are worth trying.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpomdp.solvers.graphs.chain import Chain, Graph, Table
from jaxpomdp.solvers.graphs.model import Model

_NEGLIGIBLE = 1e-11  # A share of the largest value. A smaller gain may be rounding.
_SLIGHT = 1e-6  # Likewise. A round that adds less is the last.
_SINGLE_TRIES = 3  # Of changes to one node, once changing several together has failed.
_SAMPLED_ARCS = 32  # Whose posteriors are backed up, to propose a new node.
_BLOCK_ELEMENTS = 2**22  # Of a backup's products, that are held at once.


class Backups(NamedTuple):
    """The best new node for each of some beliefs, and its value there."""

    actions: Int[np.ndarray, " belief"]
    links: Int[np.ndarray, "belief observation"]
    value: Float[np.ndarray, " belief"]


def negligible(chain: Chain) -> float:
    """The largest difference in value that may be rounding."""
    return _NEGLIGIBLE * float(np.abs(chain.values).max())


def _link_scores(
    model: Model, values: Table, beliefs: Float[np.ndarray, "belief state"], action: int
) -> Float[np.ndarray, "node belief observation"]:
    """τ(b, a, z)·V[m], where τ is the posterior, scaled by its probability."""
    observed = model.when_observed(beliefs, action)
    onward = model.expect(values, action) if model.lagged else values
    products = (onward[:, None, :] * observed[None]).reshape(-1, model.states)
    return (products @ model.likelihoods(action)).reshape(len(values), len(beliefs), -1)


def _back_up_block(model: Model, values: Table, beliefs: Float[np.ndarray, "belief state"]) -> Backups:
    # Q(b, a) = b·R(·, a) + γ Σ_z max_m τ(b, a, z)·V[m].
    future = [_link_scores(model, values, beliefs, action).max(0).sum(1) for action in range(model.actions)]
    q_values = model.reward @ beliefs.T + model.discount * np.stack(future)
    actions = q_values.argmax(0)
    links = np.empty((len(beliefs), model.observations), int)
    for action in np.unique(actions):
        links[actions == action] = _link_scores(model, values, beliefs[actions == action], action).argmax(0)
    return Backups(actions, links, q_values.max(0))


def back_up(model: Model, values: Table, beliefs: Float[np.ndarray, "belief state"]) -> Backups:
    """The action and the links to existing nodes that are best at each belief."""
    step = max(_BLOCK_ELEMENTS // (len(values) * max(model.states, model.observations)), 1)
    blocks = [_back_up_block(model, values, beliefs[first : first + step]) for first in range(0, len(beliefs), step)]
    return Backups(*map(np.concatenate, zip(*blocks, strict=True)))


def _improve_once(chain: Chain) -> Chain | None:
    """A better graph, by giving some nodes the best backup of their mean belief. None if that finds none."""
    model, graph = chain.model, chain.graph
    start_values = model.roots @ chain.values.T
    if start_values.max(1).sum() > chain.value + negligible(chain):
        return Chain(model, graph._replace(first_nodes=start_values.argmax(1)))

    backups = back_up(model, chain.values, chain.occupancy)
    gain = backups.value - (chain.occupancy * chain.values).sum(1)
    ranked = np.argsort(-gain, kind="stable")[: np.count_nonzero(gain > negligible(chain))]
    # Try all the changes, then the better half, and so on; and last a few alone.
    trials = [ranked[: ranked.size >> halvings] for halvings in range(ranked.size.bit_length() - 1)]
    for changed in trials + [ranked[rank : rank + 1] for rank in range(min(_SINGLE_TRIES, ranked.size))]:
        actions, links = graph.actions.copy(), graph.links.copy()
        actions[changed], links[changed] = backups.actions[changed], backups.links[changed]
        trial = Chain(model, Graph(actions, links, graph.first_nodes))
        if trial.value > chain.value + negligible(chain):
            return trial
    return None


def improve(chain: Chain, rounds: int) -> Chain:
    """Change actions and links while that raises the value, for at most so many rounds."""
    for _ in range(rounds):
        if (better := _improve_once(chain)) is None:
            break
        rise, chain = better.value - chain.value, better
        if rise < _SLIGHT * np.abs(chain.values).max():
            break
    return chain


def _with_nodes(graph: Graph, actions: Int[np.ndarray, " new"], links: Int[np.ndarray, "new observation"]) -> Graph:
    return Graph(np.append(graph.actions, actions), np.vstack([graph.links, links]), graph.first_nodes)


def enlarged(chain: Chain, count: int, random: np.random.Generator) -> Graph:
    """The graph with up to `count` new nodes, which nothing leads to yet.

    They are backups of the beliefs that travel along its arcs. Each is chosen for what it would add to the others, if
    every arc that gains by it were redirected.
    """
    model, graph = chain.model, chain.graph
    by_node = [model.posteriors(mass, action) for mass, action in zip(chain.occupancy, graph.actions, strict=True)]
    arcs = np.vstack([model.roots, model.discount * np.concatenate(by_node)])
    flow = arcs.sum(1)
    # The earliest of exponential clocks that run at these rates are a sample without replacement.
    used = np.flatnonzero(flow > np.finfo(float).eps)
    sampled = used[np.argsort(random.exponential(size=used.size) / flow[used])[: _SAMPLED_ARCS * count]]
    backups = back_up(model, chain.values, arcs[sampled])

    padded_values = np.vstack([chain.values, np.zeros((sampled.size, model.states))])
    onward = Chain(model, _with_nodes(graph, backups.actions, backups.links)).expect(padded_values)[graph.size :]
    offered = arcs @ (model.reward[backups.actions] + model.discount * onward).T
    best = (arcs @ chain.values.T).max(1)
    chosen: list[int] = []
    while len(chosen) < count and (gain := np.maximum(offered - best[:, None], 0).sum(0)).max() > negligible(chain):
        chosen.append(int(gain.argmax()))
        best = np.maximum(best, offered[:, chosen[-1]])
    return _with_nodes(graph, backups.actions[chosen], backups.links[chosen])


def restricted(chain: Chain, kept: Int[np.ndarray, " kept"]) -> Graph:
    """Only the `kept` nodes. Each other is replaced by the one that does best from its mean belief."""
    place = (chain.occupancy @ chain.values[kept].T).argmax(1)
    place[kept] = np.arange(kept.size)
    return chain.graph.keeping(kept, place)


def by_least_loss(chain: Chain) -> Int[np.ndarray, " node"]:
    """The nodes, from the one whose replacement by another would lose least, to first order."""
    scores = chain.occupancy @ chain.values.T
    own = scores.diagonal().copy()
    np.fill_diagonal(scores, -np.inf)
    return np.argsort(own - scores.max(1), kind="stable")


def shaken(model: Model, graph: Graph, size: int, random: np.random.Generator) -> Graph:
    """A graph of this size, with a few nodes changed at random, from which `improve` may find another optimum."""
    new = size - graph.size
    actions, links, first_nodes = _with_nodes(graph, np.zeros(new, int), np.zeros((new, model.observations), int))
    changed = random.choice(size, min(random.geometric(0.5), size), replace=False)
    for node in np.union1d(changed, np.arange(graph.size, size)):
        actions[node] = random.integers(model.actions)
        links[node] = random.integers(size, size=model.observations)
        # Some of another node's arcs lead to it, so that it is used.
        links[random.integers(size), random.random(model.observations) < 0.5] = node
    return Graph(actions, links, first_nodes)
