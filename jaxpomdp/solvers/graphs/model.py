"""A POMDP's operators as matrices on the host, in float64."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.observations import MixedObservability, Observation
from jaxpomdp.problems.operators import Transition
from jaxpomdp.problems.sparse import as_scipy
from jaxpomdp.problems.two_stage import TwoStage

Matrix: TypeAlias = np.ndarray | sparse.csr_array

_SMALL_MATRIX = 10_000  # Entries. Up to this, a dense product is faster however many are zero.
_DENSE_SHARE = 0.1  # Of entries that are not zero, above which the same holds.


def _for_products(matrix: sparse.csr_array) -> Matrix:
    """The form in which products with a matrix are faster."""
    entries = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if entries <= _SMALL_MATRIX or matrix.nnz > _DENSE_SHARE * entries else matrix


def _stages(transition: Transition) -> tuple[sparse.csr_array, Matrix | None]:
    """E, with the rows a·S + s, and G, such that T = E·G. Without two stages, E is T and G is None."""
    actions, states, _ = transition.shape
    if not isinstance(transition, TwoStage):
        by_action = np.arange(states * actions).reshape(states, actions).T.ravel()
        return as_scipy(transition)[by_action].astype(float), None
    # A row of E lies on two neighbouring points, so is known from its mean.
    position = np.asarray(transition.at_post_states(jnp.arange(states, dtype=float)), float).T.ravel()
    below = np.clip(position.astype(int), 0, states - 2)
    share = np.clip(position - below, 0, 1)
    entries = np.stack([1 - share, share], 1).ravel(), np.stack([below, below + 1], 1).ravel()
    first_stage = sparse.csr_array((*entries, 2 * np.arange(position.size + 1)), (position.size, states))
    first_stage.eliminate_zeros()
    return first_stage, _for_products(sparse.csr_array(np.asarray(transition.grow(jnp.eye(states)), float)))


def _observation_rows(observation: Observation) -> sparse.csr_array:
    """O, with the rows i·S + s for each slice i of the operator's table."""
    _, states, observations = observation.shape
    table = np.asarray(observation.table, float)
    rows = sparse.csr_array(table.reshape(-1, table.shape[2]))
    if not isinstance(observation, MixedObservability):
        return rows
    group = np.arange(rows.shape[0]) % states // (states // observation.groups)
    return shift_columns(rows, group * table.shape[2], observations)


def shift_columns(rows: sparse.csr_array, shift: Int[np.ndarray, " row"], width: int) -> sparse.csr_array:
    """Move each row's entries to the right by its own number of columns, in a matrix of this width."""
    columns = rows.indices + np.repeat(shift, np.diff(rows.indptr))
    return sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], width))


class Model:
    """The parts of a problem that a graph's value depends on.

    Attributes:
        reward: R, with a row for each action.
        roots: The start belief, split by the value of the fully observed variables.
        first_stage: E, with the rows a·S + s.
        growth: G, or None if E is the whole transition.
        observation_rows: O, with the rows i·S + s for the slice i.
        slice_of: The slice of O that follows each action.
    """

    def __init__(self, problem: POMDP) -> None:
        self.actions, self.states, self.observations = problem.observation.shape
        self.reward = np.asarray(problem.reward, float).T
        self.discount = float(problem.discount)
        self.lagged = problem.observation_lag > 0
        self.roots = np.asarray(problem.observation.split_start(problem.start), float)
        self.first_stage, self.growth = _stages(problem.transition)
        self.observation_rows = _observation_rows(problem.observation)
        slices = len(problem.observation.table)
        self.slice_of = problem.observation._slice_of(np.arange(self.actions))
        blocks = [slice(index * self.states, (index + 1) * self.states) for index in range(self.actions)]
        self._first_stages = [self.first_stage[block] for block in blocks]
        if self.growth is None:
            self._first_stages = [_for_products(matrix) for matrix in self._first_stages]
        self._transposed_stages = [matrix.T for matrix in self._first_stages]  # SciPy is slow to form these.
        self._likelihoods = [_for_products(self.observation_rows[block]) for block in blocks[:slices]]

    def rows_of(self, blocks: Int[np.ndarray, " block"]) -> Int[np.ndarray, " row"]:
        """The rows i·S + s of these actions, slices or nodes i."""
        return (blocks[:, None] * self.states + np.arange(self.states)).ravel()

    def likelihoods(self, action: int) -> Matrix:
        """O(a, s, z), with a row for each state."""
        return self._likelihoods[self.slice_of[action]]

    def predict(self, beliefs: Float[np.ndarray, "belief state"], action: int) -> Float[np.ndarray, "belief state"]:
        """Σ_s b(s)·T(a, s, s')."""
        after_action = (self._transposed_stages[action] @ beliefs.T).T
        return after_action if self.growth is None else after_action @ self.growth

    def expect(self, values: Float[np.ndarray, "node state"], action: int) -> Float[np.ndarray, "node state"]:
        """Σ_s' T(a, s, s')·v(s')."""
        after_action = values.T if self.growth is None else self.growth @ values.T
        return (self._first_stages[action] @ after_action).T

    def when_observed(
        self, beliefs: Float[np.ndarray, "belief state"], action: int
    ) -> Float[np.ndarray, "belief state"]:
        """The beliefs about the state that is observed after this action."""
        return beliefs if self.lagged else self.predict(beliefs, action)

    def posteriors(self, belief: Float[np.ndarray, " state"], action: int) -> Float[np.ndarray, "observation state"]:
        """Next year's belief after each observation. Each sums to that observation's probability."""
        likelihoods = self.likelihoods(action)
        dense = likelihoods if isinstance(likelihoods, np.ndarray) else likelihoods.toarray()
        joint = dense.T * self.when_observed(belief[None], action)
        return self.predict(joint, action) if self.lagged else joint
