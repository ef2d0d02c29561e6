"""The upper bound: a graph of the relaxed manager's beliefs, grown where the optimistic policy goes.

A node k has a belief b_k, and a *branch* c for each of its block's relaxed edges (see `model`). That leads to an
unnormalised belief p_c, and by the Bellman equation and the relaxation,

    Q*(b_k, a) ≤ b_k·R(·, a) + γ Σ_{c of a} V*(p_c).

At first each V*(p_c) is bounded by the corners, as max_a' p_c·q(·, a'). Once the branch is *linked* to a node j, it is
bounded by |p_c|·(v_j + |p_c/|p_c| − b_j|₁·max|V|) instead, since no policy's value changes faster than that with the
belief. The distance is nearly always mere rounding. So if every v_j ≥ V*(b_j), the same holds after a sweep that adds
η.

Which branches are linked is heuristic. It is LAO*, with many expansions at once.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxpomdp.numerics.arrays import largest
from jaxpomdp.solvers.search.model import BlockModel, draw

_FEWEST_LINKS, _LINKS_PER_NODE = 200, 0.15  # That one step adds.
_SWEEPS = 10  # Of the values, and of the occupancy, in a step. Each starts from the last step's.
_TEMPERATURE = 0.02  # As a share of the gap. An action that is this much worse than the best is followed 1/e as often.
_LEAST_FLOW = 1e-9
_FINGERPRINT_DECIMALS = 11


class BeliefGraph:
    """The nodes and links so far. The roots are the first nodes."""

    def __init__(self, model: BlockModel, corner_bound: Float[np.ndarray, "block state action"]) -> None:
        self.model, self.corner_bound = model, corner_bound
        self.direction = np.random.default_rng(0).random(model.states)  # Unequal beliefs almost never agree on it.
        self.node_of: dict[tuple[int, float], int] = {}  # By block and fingerprint.
        self.beliefs: list[Float[np.ndarray, " state"]] = []
        self.block = np.zeros(0, int)
        self.values = np.zeros(0)  # v.
        self.occupancy = np.zeros(0)
        self.constant = np.zeros((model.actions, 0))  # The bound on Q*, less the terms in v.
        # The branches that are not linked, and the links. A branch's place is among those of its block.
        self.open = np.zeros(0, [("node", "i4"), ("action", "i4"), ("place", "i4"), ("mass", "f8"), ("bound", "f8")])
        self.links = np.zeros(0, [("node", "i4"), ("action", "i4"), ("next_node", "i4"), ("mass", "f8")])
        self.moves = sparse.csc_array((len(model.roots),) * 2)  # Of the optimistic policy, by next node and node.
        self._nodes_for(model.root_blocks, model.roots)

    @property
    def bound(self) -> float:
        """On V*(b₀)."""
        return float(self.model.root_weights @ self.values[: len(self.model.roots)] + self.model.allowance)

    @property
    def elements(self) -> int:
        """About how many numbers the graph holds."""
        return self.values.size * (self.model.states + 6 * self.model.actions) + 10 * self.open.size

    def improve(self, gap: float) -> None:
        """Link the branches that the optimistic policy takes most, and sweep."""
        discount, actions, nodes = self.model.discount, self.model.actions, self.values.size
        row = self.links["action"] * nodes + self.links["node"]
        moves = sparse.csr_array(
            (discount * self.links["mass"], (row, self.links["next_node"])), (actions * nodes, nodes)
        )
        for _ in range(_SWEEPS):
            q_values = self.constant + (moves @ self.values).reshape(actions, nodes)
            self.values = np.minimum(self.values, q_values.max(0) + self.model.allowance)

        policy = np.exp((q_values - q_values.max(0)) / (_TEMPERATURE * gap + self.model.allowance + 1e-300))
        policy /= policy.sum(0)
        followed = discount * self.links["mass"] * policy.ravel()[row]
        arrivals = sparse.csr_array((followed, (self.links["next_node"], self.links["node"])), (nodes, nodes))
        self.moves = arrivals.tocsc()
        for _ in range(_SWEEPS):
            self.occupancy = arrivals @ self.occupancy
            self.occupancy[: len(self.model.roots)] += self.model.root_weights
        flow = (policy * self.occupancy)[self.open["action"], self.open["node"]] * self.open["mass"]

        chosen = largest(flow, max(_FEWEST_LINKS, int(_LINKS_PER_NODE * nodes)), _LEAST_FLOW)
        if chosen.size:
            branches, self.open = self.open[chosen], np.delete(self.open, chosen)
            self._link(branches)

    def walk(self, root: int, generator: np.random.Generator) -> list[tuple[int, Float[np.ndarray, " state"]]]:
        """Heuristic: the blocks and beliefs of a run of the optimistic policy, to the edge of the graph."""
        path = [root]
        while True:
            entries = slice(*self.moves.indptr[path[-1] : path[-1] + 2])
            next_node = self.moves.indices[entries]
            weights = self.moves.data[entries] * [node not in path for node in next_node]
            if weights.sum() < _LEAST_FLOW:
                return [(int(self.block[node]), self.beliefs[node]) for node in path]
            path.append(int(next_node[draw(weights, generator)]))

    def _link(self, branches: np.ndarray) -> None:
        """Link each branch to the node that has its belief, adding one if need be."""
        model = self.model
        beliefs, target = np.empty((branches.size, model.states)), np.empty(branches.size, int)
        for block, in_block in _groups(self.block[branches["node"]]):
            edges = model.relaxed_edges(block)
            for place, own in _groups(branches["place"][in_block]):
                own = in_block[own]
                parents = np.stack([self.beliefs[node] for node in branches["node"][own].tolist()], axis=1)
                beliefs[own], target[own] = (edges.operators[place] @ parents).T, edges.target[place]
        beliefs /= branches["mass"][:, None]
        next_node = self._nodes_for(target, beliefs)

        distance = np.abs(beliefs - np.stack([self.beliefs[node] for node in next_node.tolist()])).sum(1)
        change = model.discount * (branches["mass"] * distance * model.largest_value - branches["bound"])
        np.add.at(self.constant, (branches["action"], branches["node"]), change)
        links = _records(self.links, branches["node"], branches["action"], next_node, branches["mass"])
        self.links = np.concatenate([self.links, links])

    def _nodes_for(
        self, block: Int[np.ndarray, " belief"], beliefs: Float[np.ndarray, "belief state"]
    ) -> Int[np.ndarray, " belief"]:
        """The node of each belief. A new one has all its branches open."""
        model, known = self.model, self.values.size
        keys = zip(block.tolist(), (beliefs @ self.direction).round(_FINGERPRINT_DECIMALS).tolist(), strict=True)
        node = np.array([self.node_of.setdefault(key, len(self.node_of)) for key in keys])
        distinct, first = np.unique(node, return_index=True)
        block, beliefs = block[first[distinct >= known]], beliefs[first[distinct >= known]]

        constant, opened = np.empty((model.actions, len(beliefs))), [self.open]
        for own_block, own in _groups(block):
            edges = model.relaxed_edges(own_block)
            successors = edges.successors(beliefs[own].T)
            mass = successors.sum(1)
            bounds = np.empty_like(mass)
            for target, own_edges in _groups(edges.target):
                bounds[own_edges] = (self.corner_bound[target].T @ successors[own_edges]).max(1)
            is_of_action = edges.action == np.arange(model.actions)[:, None]
            constant[:, own] = (beliefs[own] @ model.reward[own_block]).T + model.discount * is_of_action @ bounds
            place, member = np.nonzero(mass > 0)
            columns = known + own[member], edges.action[place], place, mass[place, member], bounds[place, member]
            opened.append(_records(self.open, *columns))

        self.open = np.concatenate(opened)
        self.beliefs.extend(beliefs)
        self.block = np.append(self.block, block)
        self.constant = np.hstack([self.constant, constant])
        self.values = np.append(self.values, constant.max(0) + model.allowance)
        self.occupancy = np.append(self.occupancy, np.zeros(len(beliefs)))
        return node


def _records(like: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    records: Any = np.empty(len(columns[0]), like.dtype)
    for name, column in zip(records.dtype.names, columns, strict=True):
        records[name] = column
    return np.asarray(records)


def _groups(keys: Int[np.ndarray, " item"]) -> list[tuple[int, Int[np.ndarray, " member"]]]:
    """Each distinct key, with the items that have it."""
    order = np.argsort(keys, kind="stable")
    distinct, first = np.unique(keys[order], return_index=True)
    return list(zip(distinct.tolist(), np.split(order, first)[1:], strict=True))
