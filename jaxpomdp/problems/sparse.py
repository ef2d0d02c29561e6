"""The transition operator for states that lead to few others.

An *exogenous* variable, such as the weather, moves independently of the action and of the other variables. Keeping its
own small matrix apart saves multiplying the length of every row by the number of its outcomes. For a state (x, e),
where e is exogenous with the matrix E,

    T(a, (x, e), (x', e')) = M((x, e), a; (x', e))·E(e, e').

So the sparse matrix M moves x and holds e still, and then E moves e. Each further exogenous variable is another factor.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.errors import InputError
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import contract, draw_and_recycle, indices
from jaxpomdp.numerics.sparse_matrix import SparseMatrix
from jaxpomdp.problems.operators import Dense, Transition

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

# These affect only speed and memory.
_SHORT_ROW = 16  # Entries. `expect_each` fetches such rows for the one action; with longer ones it computes them all.
_DENSE_BLOCK = 10**7  # Entries that `as_scipy` forms at a time.


class Exogenous(eqx.Module):
    """A variable that moves independently of the action and of the rest of the state.

    Attributes:
        matrix: E, the variable's own transition probabilities.
        stride: How far the state's index moves when the variable moves by one point.
    """

    matrix: Float[Array, "point next_point"]
    stride: int = eqx.field(static=True)

    def position(self, state: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
        """The index of the variable's point in each state."""
        return state // self.stride % len(self.matrix)

    def expect(self, values: Float[Array, "*batch state"]) -> Float[Array, "*batch state"]:
        """The expectation of next year's values over this variable, leaving the other variables as they are."""
        return self._multiply(values, "ij")

    def propagate(self, distribution: Float[Array, "*batch state"]) -> Float[Array, "*batch state"]:
        """Move this variable's part of a distribution on by a year."""
        return self._multiply(distribution, "ji")

    def _multiply(self, values: Float[Array, "*batch state"], axes: str) -> Float[Array, "*batch state"]:
        """Multiply by E along this variable's axis. `axes` gives E's subscripts, and the sum is over j."""
        by_point = values.reshape(-1, len(self.matrix), self.stride)
        return contract(f"{axes},ajb->aib", self.matrix, by_point).reshape(values.shape)


def _normalise_rows(rows: "csr_array", actions: int) -> None:
    """Check that each row, in the order s·A + a, is a distribution; and scale it in place to sum to one."""
    invalid_entries = np.flatnonzero(~(rows.data >= 0))  # Negative or NaN.
    if invalid_entries.size:
        entry = invalid_entries[0]
        row = np.searchsorted(rows.indptr, entry, "right") - 1
        state, action = divmod(row, actions)
        name = checks.entry_name("transition", (action, state, rows.indices[entry]))
        raise InputError(f"{name} is {rows.data[entry]:g}; a probability must be between 0 and 1")
    total = rows.sum(1)
    departure = np.abs(total - 1)
    if departure.max() > checks.ROW_TOLERANCE:
        row = departure.argmax()
        state, action = divmod(row, actions)
        name = checks.entry_name("transition", (action, state, ":"))
        raise InputError(f"{name} sums to {total[row]:.6g}; each row over next states must sum to 1")
    rows.data /= np.repeat(total, np.diff(rows.indptr))


class Sparse(Transition):
    """A sparse matrix with a row for each state and action, followed by the moves of any exogenous variables.

    Attributes:
        matrix: M. Row s·A + a is the distribution of the next state, with the exogenous variables held still.
        actions: The number of actions, A.
        exogenous: The variables that then move by their own matrices.
        row_index: If many states and actions share rows, each is stored once, and s and a use the row
            `row_index[s * A + a]`. Otherwise None.
    """

    matrix: SparseMatrix
    actions: int = eqx.field(static=True)
    exogenous: tuple[Exogenous, ...] = ()
    row_index: Int[Array, " state*action"] | None = None

    @classmethod
    def from_scipy(cls, matrices: Sequence["sparray"]) -> Self:
        """Check a user's S×S matrix for each action, and normalise their rows."""
        from scipy import sparse

        actions = len(matrices)
        states = matrices[0].shape[0]
        for action, matrix in enumerate(matrices):
            checks.check_shape(f"transition[{action}]", matrix.shape, (states, states), "state, next state")
        stacked = sparse.vstack([sparse.csr_array(matrix, dtype=float) for matrix in matrices], format="csr")
        # Row a·S + s of the stack becomes row s·A + a.
        rows = stacked[np.arange(actions * states).reshape(-1, states).T.ravel()]
        rows.sum_duplicates()
        rows.eliminate_zeros()
        _normalise_rows(rows, actions)
        return cls(SparseMatrix.from_scipy(rows), actions)

    @property
    def shape(self) -> tuple[int, int, int]:
        pairs = self.matrix.height if self.row_index is None else self.row_index.shape[-1]
        states = pairs // self.actions
        return self.actions, states, states

    @property
    def terms(self) -> int:
        # An expectation is a sum over each exogenous variable in turn, and then one along a row.
        return self.matrix.longest_row + sum(len(variable.matrix) for variable in self.exogenous)

    def entries(
        self, action: Int[Array, "*batch"], state: Int[Array, "*batch"]
    ) -> tuple[Float[Array, "*batch entry"], Int[Array, "*batch entry"]]:
        """The probabilities and indices of the next states, before the exogenous variables move; padded with zeros."""
        row = state * self.actions + action
        return self.matrix.entries(row if self.row_index is None else self.row_index[row])

    def expect(self, values: Float[Array, " next_state"]) -> Float[Array, "state action"]:
        # An expectation works backwards, so takes the exogenous variables first.
        for variable in self.exogenous:
            values = variable.expect(values)
        expectations = self.matrix.times(values)
        if self.row_index is not None:
            expectations = expectations[self.row_index]
        return expectations.reshape(-1, self.actions)

    def rows(self, action: Int[Array, "*batch"], state: Int[Array, "*batch"]) -> Float[Array, "*batch next_state"]:
        probabilities, next_states = self.entries(action, state)
        probabilities = probabilities.reshape(-1, probabilities.shape[-1])
        next_states = next_states.reshape(probabilities.shape)
        rows = jnp.zeros((len(probabilities), self.shape[1]), probabilities.dtype)
        rows = rows.at[indices(len(rows))[:, None], next_states].add(probabilities)
        for variable in self.exogenous:
            rows = variable.propagate(rows)
        return rows.reshape(*jnp.broadcast_shapes(action.shape, state.shape), -1)

    def expect_each(
        self, values: Float[Array, "row next_state"], action: Int[Array, "*#row"]
    ) -> Float[Array, "row state"]:
        if self.exogenous or self.matrix.longest_row > _SHORT_ROW:
            return super().expect_each(values, action)
        probabilities, next_states = self.entries(action.reshape(-1, 1), indices(self.shape[1])[None, :])
        row = indices(len(values))[:, None, None]
        return (probabilities * values[row, next_states]).sum(2)

    def predict(
        self, beliefs: Float[Array, "belief state"], action: Int[Array, "*#belief"]
    ) -> Float[Array, "belief next_state"]:
        _, transposed_expect_each = jax.vjp(lambda values: self.expect_each(values, action), jnp.zeros_like(beliefs))
        (predicted,) = transposed_expect_each(beliefs)
        return predicted

    def probability(
        self, action: Int[Array, "*batch"], state: Int[Array, "*batch"], next_state: Int[Array, "*batch"]
    ) -> Float[Array, "*batch"]:
        probabilities, columns = self.entries(action, state)
        # M's column for a transition is the next state, with each exogenous variable put back where it was.
        column = next_state
        for variable in self.exogenous:
            point, next_point = variable.position(state), variable.position(column)
            probabilities = probabilities * variable.matrix[point, next_point][..., None]
            column = column + (point - next_point) * variable.stride
        return jnp.where(columns == column[..., None], probabilities, 0).sum(-1)

    def sample(
        self, action: Int[Array, " draw"], state: Int[Array, " draw"], uniform: Float[Array, " draw"]
    ) -> Int[Array, " draw"]:
        probabilities, columns = self.entries(action, state)
        entry, uniform = draw_and_recycle(probabilities, uniform)
        next_state = jnp.take_along_axis(columns, entry[..., None], -1)[..., 0]
        for variable in self.exogenous:
            point = variable.position(next_state)
            next_point, uniform = draw_and_recycle(variable.matrix[point], uniform)
            next_state = next_state + (next_point - point) * variable.stride
        return next_state


def _exogenous_as_scipy(variable: Exogenous, states: int) -> "csr_array":
    """The S×S matrix that moves this variable alone: I ⊗ E ⊗ I, with identities for the variables on either side."""
    from scipy import sparse

    earlier_variables = sparse.eye_array(states // variable.stride // len(variable.matrix))
    later_variables = sparse.eye_array(variable.stride)
    from_this_on = sparse.kron(sparse.csr_array(np.asarray(variable.matrix)), later_variables)
    return sparse.kron(earlier_variables, from_this_on, format="csr")


def _rows_as_scipy(operator: Transition) -> "csr_array":
    """`as_scipy` by way of dense rows, a block at a time."""
    from scipy import sparse

    actions, states, _ = operator.shape
    if isinstance(operator, Dense):  # NumPy has nothing to compile.
        return sparse.csr_array(np.asarray(operator.table).swapaxes(0, 1).reshape(-1, states))
    block_count = max(1, actions * states**2 // _DENSE_BLOCK)
    blocks = []
    for row in np.array_split(np.arange(states * actions, dtype=np.int32), block_count):
        dense_rows = operator.rows(jnp.asarray(row % actions), jnp.asarray(row // actions))
        blocks.append(sparse.csr_array(np.asarray(dense_rows)))
    return sparse.vstack(blocks, format="csr")


def as_scipy(operator: Transition) -> "csr_array":
    """Any operator as a SciPy array, whose row s·A + a is `operator[a, s, :]`."""
    if not isinstance(operator, Sparse):
        return _rows_as_scipy(operator)
    states = operator.shape[1]
    rows = operator.matrix.to_scipy(states)
    for variable in operator.exogenous:
        rows = rows @ _exogenous_as_scipy(variable, states)
    return rows if operator.row_index is None else rows[np.asarray(operator.row_index)]


def common_form(operators: Sequence[Transition]) -> tuple[list["csr_array"], tuple[Exogenous, ...]]:
    """Several models' operators as SciPy arrays with the rows s·A + a, and the exogenous variables left out of those.

    The exogenous variables are kept apart only if all the models have exactly the same ones. Otherwise they are
    multiplied in, and none is returned.
    """
    unindexed = [operator for operator in operators if isinstance(operator, Sparse) and operator.row_index is None]
    if len(unindexed) == len(operators) and eqx.tree_equal(*(operator.exogenous for operator in unindexed)):
        return [operator.matrix.to_scipy(operator.shape[1]) for operator in unindexed], unindexed[0].exogenous
    return [as_scipy(operator) for operator in operators], ()
