"""The upper bound for few hidden states: a growing graph whose posteriors are each split among several nodes.

A sawtooth splits a posterior between one node and the corners, so its error falls only in proportion to the distance
between nodes. With few states in a block, it is cheap to find the best split of all, the lower convex hull:

    p = Σ_k w_k·b_k + r,   w ≥ 0, r ≥ 0,      V*(p) ≤ Σ_k w_k·v_k + Σ_s r(s)·v(δ_s),

whose error falls with the square of that distance. `numerics.packing` gives weights that keep r ≥ 0, and the inequality
is subadditivity. The corners are nodes too, so with the splits held fixed the nodes are an MDP:

    v_k ← max_a [b_k·R(·, a) + γ Σ_e (the bound above at τ(b_k, a, e))] + η.

If every v_k ≥ V*(b_k), that still holds after a sweep. A split is a statement about beliefs, so never goes stale. Which
posteriors are split again, and which become nodes, is heuristic. The graph has no fixed size, so is kept on the host.
"""

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxpomdp.numerics.arrays import largest, with_zero_rows
from jaxpomdp.numerics.linear import host_allowance
from jaxpomdp.numerics.packing import Packing, pack
from jaxpomdp.numerics.threads import in_threads
from jaxpomdp.solvers.general.blocks import Blocks

MOST_STATES = 10  # In a block. With more, the informed bounds of `general` are tighter in the same time.

_CHUNK = 1024  # Posteriors that are split together.
_NEIGHBOURS = 24  # The nearest nodes, among which a posterior is split, beside those of its last split.
_PIVOTS_PER_STATE = 3
_FEWEST_NEW, _GROWTH = 32, 0.15  # Nodes that a step adds; the second is a share of those there are.
_SPLITS_PER_NEW_NODE = 8
_STEPS_PER_ROUND = 3
_ACCURACY = 0.003  # As a share of the gap, at which sweeps stop.
_MOST_SWEEPS = 5000
_OCCUPANCY_SWEEPS = 20  # They start from the last estimate.
_TEMPERATURE = 0.05  # As a share of the gap. An action that is this much worse than the best is followed 1/e as often.
_SAME_BELIEF = 1e-9


class HullBound:
    """The graph between rounds. The first nodes are every block's corners, and the next its roots."""

    def __init__(self, view: Blocks) -> None:
        self.view = view = jax.device_get(view)
        blocks, states, actions, _ = view.sizes
        self.operators = np.zeros((blocks, actions, view.slots, states, states))  # τ(δ_s, a, e)(s'), by slot.
        _, block, action, state = np.indices(view.out_slot.shape)
        np.add.at(self.operators, (block, action, view.out_slot, state, view.out_next_state), view.out_probability)
        self.target = np.asarray(view.target)[np.arange(actions)[:, None], view.out_edges]  # By block, action and slot.
        self.discount = float(view.discount)
        largest_value = np.abs(np.append(view.reward, view.start.first_reward)).max() / (1 - self.discount)
        # η, for a split and a sum.
        self.allowance = 4 * host_allowance(largest_value, states + view.slots, view.reward.dtype)
        most = (float(view.reward.max()) + self.allowance) / (1 - self.discount)  # No policy earns more.

        self.block = np.zeros(0, int)
        self.beliefs = np.zeros((0, states))
        self.occupancy = np.zeros(0)
        # For each node, action and slot: the posterior, and its split.
        self.posteriors = np.zeros((0, actions, view.slots, states))
        self.split_node = np.zeros(self.posteriors.shape, np.int32)
        self.split_weight = np.zeros(self.posteriors.shape)
        self.nodes_at_split = np.zeros(self.posteriors.shape[:3], np.int32)  # How many there were.
        self.values = np.zeros(0)
        self.flow: Float[np.ndarray, " posterior"] | None = None  # From the last sweeps.
        self.corners = np.arange(blocks * states).reshape(blocks, states)
        self.roots = self.corners.size + np.arange(view.start.weight.size)
        for beliefs in (np.eye(states) * view.valid[:, :, None], np.asarray(view.start.roots)):
            block = np.arange(blocks).repeat(beliefs.shape[1])
            self._add_nodes(block, beliefs.reshape(-1, states), np.full(block.size, most))

    @property
    def bound(self) -> float:
        """On V*(b₀), as in `views.Start`."""
        return float(self._first_q_values().max() + self.allowance)

    @property
    def elements(self) -> int:
        """About how many numbers the next round would hold at once."""
        return int(12 * self.posteriors.size * (1 + _GROWTH) ** _STEPS_PER_ROUND)

    def by_block(self, vectors: Float[np.ndarray, "vector problem_state"]) -> Float[np.ndarray, "block vector state"]:
        """Each block's part of vectors over the problem's own states."""
        return np.pad(vectors, ((0, 0), (0, 1)))[:, self.view.states].swapaxes(0, 1)  # Padding reads the extra zero.

    def most_visited(self, count: int, problem_states: int) -> Float[np.ndarray, "belief problem_state"]:
        """The beliefs that the optimistic policy visits most, over the problem's own states."""
        nodes = largest(self.occupancy * self.is_belief, count)
        beliefs = np.zeros((nodes.size, problem_states + 1))
        np.put_along_axis(beliefs, self.view.states[self.block[nodes]], self.beliefs[nodes], 1)
        return beliefs[:, :-1]

    def improve(self, lower_vectors: Float[np.ndarray, "block vector state"], gap: float) -> None:
        """One round. The lower bound's vectors only guide it."""
        for _ in range(_STEPS_PER_ROUND):
            if self.flow is not None:
                self._expand(self.flow, lower_vectors, max(_FEWEST_NEW, int(_GROWTH * self.values.size)))
            self.flow = self._sweep(gap)

    def _first_q_values(self) -> Float[np.ndarray, " first_action"]:
        start = self.view.start
        later = np.bincount(
            start.first_action.ravel(), start.weight.ravel() * self.values[self.roots], start.first_reward.size
        )
        return start.first_reward + later

    def _add_nodes(self, block: np.ndarray, beliefs: np.ndarray, values: np.ndarray) -> None:
        """The new nodes' posteriors go wholly to the corners at first."""
        posteriors = np.einsum("ns,naest->naet", beliefs, self.operators[block])
        self.posteriors = np.concatenate([self.posteriors, posteriors])
        self.block, self.values = np.append(self.block, block), np.append(self.values, values)
        self.beliefs = np.concatenate([self.beliefs, beliefs])
        self.is_belief = self.beliefs.any(1)  # The corners of padding are not.
        by_node = self.occupancy, self.split_node, self.split_weight, self.nodes_at_split
        self.occupancy, self.split_node, self.split_weight, self.nodes_at_split = (
            with_zero_rows(array, len(block)) for array in by_node
        )

    def _successors(self, posterior: Int[np.ndarray, " posterior"] | slice = slice(None)) -> sparse.csr_array:
        """The weight of each node in each of these posteriors, with the remainder on the corners."""
        states = self.beliefs.shape[1]
        by_posterior = self.posteriors, self.split_node, self.split_weight
        posteriors, node, weight = (array.reshape(-1, states)[posterior] for array in by_posterior)
        first_entries, shape = np.arange(len(posteriors) + 1) * states, (len(posteriors), self.values.size)
        weights = sparse.csr_array((weight.ravel(), node.ravel(), first_entries), shape)
        remainder = np.maximum(posteriors - weights @ self.beliefs, 0)
        corners = self.corners[self.target[self.block].ravel()[posterior]]
        return weights + sparse.csr_array((remainder.ravel(), corners.ravel(), first_entries), shape)

    def _sweep(self, gap: float) -> Float[np.ndarray, " posterior"]:
        """Lower the values. Return how often, with discounting, the optimistic policy takes each posterior's action."""
        nodes, actions, slots = self.nodes_at_split.shape
        successors = self._successors()
        # Sum each action's slots, by joining their rows. Then order the rows by action, for a quick maximum.
        by_action = sparse.csr_array(
            (successors.data, successors.indices, successors.indptr[::slots]), (nodes * actions, nodes)
        )
        moves = self.discount * by_action[np.arange(nodes * actions).reshape(nodes, actions).T.ravel()]
        reward = np.einsum("ns,nsa->an", self.beliefs, self.view.reward[self.block])
        tail_weight = self.discount / (1 - self.discount)
        for _ in range(_MOST_SWEEPS):
            q_values = reward + (moves @ self.values).reshape(actions, nodes)
            swept = q_values.max(0) + self.allowance
            change = (swept - self.values)[self.is_belief]
            # As in `general.informed`, the MDP's optimum is at most the swept values plus γρ/(1 − γ).
            self.values = np.minimum(self.values, swept + tail_weight * min(change.max(), 0))
            if tail_weight * (min(change.max(), 0) - change.min()) <= _ACCURACY * gap:
                break

        policy = np.exp((q_values - q_values.max(0)) / (_TEMPERATURE * gap + self.allowance + 1e-300))
        policy /= policy.sum(0)
        start, arrivals = self.view.start, moves.T
        first_weights = (start.weight * (start.first_action == self._first_q_values().argmax())).ravel()
        for _ in range(_OCCUPANCY_SWEEPS):
            self.occupancy = arrivals @ (policy * self.occupancy).ravel()
            self.occupancy[self.roots] += first_weights
        return (policy * self.occupancy).T.repeat(slots)

    def _expand(self, flow: np.ndarray, lower_vectors: np.ndarray, count: int) -> None:
        """Heuristic: split again the posteriors whose splits cost most, and make nodes of those that still cost most.

        A split's cost is its bound less the lower bound at the posterior, beyond the gaps at its own nodes.
        """
        states = self.beliefs.shape[1]
        posteriors, target = self.posteriors.reshape(-1, states), self.target[self.block].ravel()
        node_lower = _lower_bounds(self.beliefs, self.block, lower_vectors)
        visited = largest(flow * posteriors.sum(1), 2 * _SPLITS_PER_NEW_NODE * count)
        posterior_lower = _lower_bounds(posteriors[visited], target[visited], lower_vectors)

        def costs() -> Float[np.ndarray, " visited"]:
            return flow[visited] * (self._successors(visited) @ node_lower - posterior_lower)

        staleness = 1 - self.nodes_at_split.ravel()[visited] / self.values.size
        self._split(visited[largest(costs() * staleness, _SPLITS_PER_NEW_NODE * count)])

        self._add_posteriors(visited[largest(costs(), count, self.allowance)])

    def _add_posteriors(self, chosen: Int[np.ndarray, " posterior"]) -> None:
        """Make nodes of these, each with the bound that its split gives it."""
        posteriors, target = self.posteriors.reshape(self.nodes_at_split.size, -1), self.target[self.block].ravel()
        probability = posteriors[chosen].sum(1)
        beliefs = posteriors[chosen] / probability[:, None]
        values = (self._successors(chosen) @ self.values) / probability + self.allowance
        keys = np.column_stack([target[chosen], np.rint(beliefs / _SAME_BELIEF)])
        _, distinct, node = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        first_new = self.values.size
        self._add_nodes(target[chosen][distinct], beliefs[distinct], values[distinct])
        # Each of those posteriors is now split by its own node.
        own = self.beliefs[first_new + node.ravel()]
        ratio = np.where(own > 0, posteriors[chosen] / np.where(own > 0, own, 1), np.inf).min(1)
        self._set_splits(chosen, first_new + node.reshape(-1, 1), ratio[:, None] * (1 - 4 * np.finfo(float).eps))
        self._split(np.arange(posteriors.shape[0], self.nodes_at_split.size))

    def _set_splits(self, posterior: np.ndarray, node: np.ndarray, weight: np.ndarray) -> None:
        states = self.beliefs.shape[1]
        for by_posterior, new in ((self.split_node, node), (self.split_weight, weight)):
            by_posterior.reshape(-1, states)[posterior] = np.pad(new, ((0, 0), (0, states - new.shape[1])))
        self.nodes_at_split.ravel()[posterior] = self.values.size

    def _split(self, posterior: Int[np.ndarray, " posterior"]) -> None:
        """Find the best split of each of these posteriors."""
        posterior = posterior[self.posteriors.reshape(self.nodes_at_split.size, -1)[posterior].any(1)]
        target = self.target[self.block].ravel()[posterior]
        for block in np.unique(target):
            self._split_within(block, posterior[target == block])

    def _split_within(self, block: int, posterior: Int[np.ndarray, " posterior"]) -> None:
        from scipy.spatial import KDTree  # It is slow to load, and a solve may never get this far.

        states = self.beliefs.shape[1]
        nodes = np.flatnonzero(self.block == block)
        # Square roots spread out the beliefs near the faces, where a node must be close to fit under another.
        tree = KDTree(np.sqrt(self.beliefs[nodes]))
        # What a node saves for each unit of its weight, against sending that to the corners.
        gains = self.beliefs @ self.values[self.corners[block]] - self.values

        def split_chunk(chunk: np.ndarray) -> Packing:
            posteriors = self.posteriors.reshape(-1, states)[chunk]
            probability = posteriors.sum(1, keepdims=True)
            _, nearest = tree.query(np.sqrt(posteriors / probability), np.arange(min(_NEIGHBOURS, nodes.size)) + 1)
            last = self.split_node.reshape(-1, states)[chunk]
            candidates = np.hstack([nodes[nearest], np.where(self.block[last] == block, last, nodes[0])])
            column, weight = pack(
                posteriors / probability, self.beliefs[candidates], gains[candidates], _PIVOTS_PER_STATE * states
            )
            return Packing(np.take_along_axis(candidates, column, 1), weight * probability)

        chunks = np.array_split(posterior, -(-posterior.size // _CHUNK))
        self._set_splits(posterior, *map(np.concatenate, zip(*in_threads(split_chunk, chunks), strict=True)))


def _lower_bounds(beliefs: np.ndarray, block: np.ndarray, vectors: np.ndarray) -> Float[np.ndarray, " belief"]:
    values = np.empty(len(beliefs))
    for own_block in np.unique(block):
        for own in np.array_split(np.flatnonzero(block == own_block), 1 + len(beliefs) // 1000):
            values[own] = (beliefs[own] @ vectors[own_block].T).max(1)
    return values
