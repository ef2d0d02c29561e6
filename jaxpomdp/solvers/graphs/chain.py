"""A graph's Markov chain over nodes and states, and the linear equations for its values and its occupancy."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, gmres

from jaxpomdp.numerics import checks
from jaxpomdp.solvers.graphs.model import Matrix, Model, shift_columns

Table = Float[np.ndarray, "node state"]

_MOST_UNKNOWNS_FACTORISED = 400  # Larger systems are solved faster by iteration.
_RELATIVE_RESIDUAL = 1e-13  # Iteration stops here, a little above the rounding error of one step.
_DIRECTIONS = 30  # That GMRES keeps.
_RESTARTS = 20


class Graph(NamedTuple):
    """A controller whose nodes have one action each."""

    actions: Int[np.ndarray, " node"]
    links: Int[np.ndarray, "node observation"]
    first_nodes: Int[np.ndarray, " root"]

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.actions)

    def keeping(self, kept: Int[np.ndarray, " kept"], place: Int[np.ndarray, " node"]) -> "Graph":
        """Only the `kept` nodes. What led to the node n now leads to the one at `place[n]` among them."""
        return Graph(self.actions[kept], place[self.links[kept]], place[self.first_nodes])


def label_rows(rows: Int[np.ndarray, "row column"]) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " row"]]:
    """Where each different row first stands, and which of those each row is."""
    labels: dict[bytes, int] = {}  # Hashing is far quicker than sorting long rows.
    label = np.array([labels.setdefault(row.tobytes(), len(labels)) for row in rows])
    return np.unique(label, return_index=True)[1], label


def _link_probabilities(
    model: Model, actions: Int[np.ndarray, " row"], links: Int[np.ndarray, "row observation"], nodes: int
) -> sparse.csr_array:
    """Σ_z O(aₖ, s, z)·[links[k, z] = m], in the row k·S + s and the column m."""
    likelihoods = model.observation_rows[model.rows_of(model.slice_of[actions])]
    first_arc = np.repeat(np.arange(len(links)) * model.observations, model.states)
    targets = sparse.csr_array((np.ones(links.size), links.ravel(), np.arange(links.size + 1)), (links.size, nodes))
    return shift_columns(likelihoods, first_arc, links.size) @ targets


def _factors(model: Model, graph: Graph) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The matrices A and B in P = A·G·B, where G is growth within each node."""
    states, unknowns = model.states, graph.size * model.states
    if model.lagged:  # A observes and then acts, and nothing is left for B.
        moves = _link_probabilities(model, graph.actions, graph.links, graph.size).tocoo()
        node, state = np.divmod(moves.row, states)
        acting = model.first_stage[graph.actions[node] * states + state]
        adding = sparse.csr_array((moves.data, (moves.row, np.arange(moves.nnz))), (unknowns, moves.nnz))
        return adding @ shift_columns(acting, moves.col * states, unknowns), sparse.eye_array(unknowns, format="csr")

    # A acts and B observes. Nodes that differ only in their action share their rows of B.
    distinct, shared = label_rows(np.column_stack([model.slice_of[graph.actions], graph.links]))
    acting = model.first_stage[model.rows_of(graph.actions)]
    moves = _link_probabilities(model, graph.actions[distinct], graph.links[distinct], graph.size)
    state = np.repeat(np.arange(moves.shape[0]) % states, np.diff(moves.indptr))
    columns = moves.indices.astype(int) * states + state
    observing = sparse.csr_array((moves.data, columns, moves.indptr), (moves.shape[0], unknowns))
    return shift_columns(acting, np.repeat(shared * states, states), moves.shape[0]), observing


def elements(model: Model, graph: Graph) -> float:
    """About how many numbers a graph's `Chain` holds while its equations are solved."""
    distinct, _ = label_rows(np.column_stack([model.slice_of[graph.actions], graph.links]))
    entries_per_slice = model.observation_rows.nnz / (model.slice_of.max() + 1)
    entries_per_action = model.first_stage.nnz / model.actions
    return 6 * distinct.size * entries_per_slice + graph.size * (4 * entries_per_action + _DIRECTIONS * model.states)


def _solve(step: Callable[[Table], Table], constant: Table, discount: float) -> Table:
    """The solution of x = constant + γ·step(x), by iteration."""

    def residual(x: Table) -> Table:
        return constant + discount * step(x) - x

    def left_side(x: Float[np.ndarray, " unknown"]) -> Float[np.ndarray, " unknown"]:
        return x - discount * step(x.reshape(constant.shape)).ravel()

    operator = LinearOperator((constant.size, constant.size), left_side, dtype=float)
    flat, _ = gmres(operator, constant.ravel(), rtol=_RELATIVE_RESIDUAL, restart=_DIRECTIONS, maxiter=_RESTARTS)
    x = flat.reshape(constant.shape)
    # GMRES can stall. The plain iteration is a contraction, so always finishes the work.
    while np.abs(change := residual(x)).max() > _RELATIVE_RESIDUAL * np.abs(x).max():
        x = x + change
    return x


class Chain:
    """A graph in a model. Its values and its occupancy are solved for when they are first read."""

    def __init__(self, model: Model, graph: Graph) -> None:
        self.model, self.graph = model, graph
        if graph.size * model.states > _MOST_UNKNOWNS_FACTORISED:
            what = f"evaluating a graph of {graph.size:,} nodes"
            checks.check_memory(what, elements(model, graph), remedy="ask for fewer, with max_nodes")
        self._before_growth, self._after_growth = _factors(model, graph)

    def _grown(self, flat: Float[np.ndarray, " entry"], growth: Matrix) -> Float[np.ndarray, " entry"]:
        return (flat.reshape(-1, self.model.states) @ growth).ravel()

    def expect(self, values: Table) -> Table:
        """P·V: next year's expected value, in each node and state."""
        flat = self._after_growth @ values.ravel()
        if self.model.growth is not None:
            flat = self._grown(flat, self.model.growth.T)
        return (self._before_growth @ flat).reshape(values.shape)

    def propagate(self, mass: Table) -> Table:
        """μ·P: where this mass is a year later."""
        flat = mass.ravel() @ self._before_growth
        if self.model.growth is not None:
            flat = self._grown(flat, self.model.growth)
        return (flat @ self._after_growth).reshape(mass.shape)

    @property
    def start(self) -> Table:
        """The probability of each node and state in the first year."""
        mass = np.zeros((self.graph.size, self.model.states))
        np.add.at(mass, self.graph.first_nodes, self.model.roots)
        return mass

    @functools.cached_property
    def _factorised(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The LU factors of I − γP, if it is small."""
        states, unknowns = self.model.states, self._before_growth.shape[0]
        if unknowns > _MOST_UNKNOWNS_FACTORISED:
            return None
        after = self._after_growth.toarray()
        if (growth := self.model.growth) is not None:
            after = np.concatenate([growth @ block for block in after.reshape(-1, states, unknowns)])
        return linalg.lu_factor(np.eye(unknowns) - self.model.discount * (self._before_growth @ after))

    @functools.cached_property
    def values(self) -> Table:
        """V = R + γ·P·V."""
        reward = self.model.reward[self.graph.actions]
        if self._factorised is None:
            return _solve(self.expect, reward, self.model.discount)
        return linalg.lu_solve(self._factorised, reward.ravel()).reshape(reward.shape)

    @functools.cached_property
    def occupancy(self) -> Table:
        """μ = start + γ·μ·P."""
        start = self.start
        if self._factorised is None:
            mass = _solve(self.propagate, start, self.model.discount)
        else:
            mass = linalg.lu_solve(self._factorised, start.ravel(), trans=1).reshape(start.shape)
        return np.maximum(mass, 0)  # Rounding can leave a zero slightly negative.

    @functools.cached_property
    def value(self) -> float:
        """The value at the start belief."""
        return float((self.model.roots * self.values[self.graph.first_nodes]).sum())
