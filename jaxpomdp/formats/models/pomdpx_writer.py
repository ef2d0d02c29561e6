"""Writing APPL's `.pomdpx` format, whose tables `pomdpx_tables` describes.

The state is written as a fully observed variable x, a hidden one y, or both. The file calls them "seen" and "hidden",
with `_0` before a step and `_1` after it.
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpomdp.formats.models.overlay import merge_into_wildcards
from jaxpomdp.formats.models.spelling import format_rows, legal_names
from jaxpomdp.problems.grids import Labels
from jaxpomdp.problems.models import MDP, POMDP, Problem
from jaxpomdp.problems.observations import MixedObservability
from jaxpomdp.problems.sparse import as_scipy

# A table is written whole if more than one cell in this many is not zero. A cell takes one number in a whole table,
# and a long <Entry> otherwise. The choice affects only the size of the file.
_CELLS_PER_ENTRY = 20
_INDEPENDENCE_TOLERANCE = 1e-15  # A few float64 epsilons: y is independent of x if only rounding says otherwise.


class _Variable(NamedTuple):
    """A variable as the file declares it."""

    name: str
    size: int
    prefix: str  # Without labels, the values are called by this and their index.
    labels: Labels

    def domain_element(self) -> str:
        if self.labels:
            return f"<ValueEnum>{' '.join(self.labels)}</ValueEnum>"
        return f"<NumValues>{self.size}</NumValues>"

    def words(self, index: Int[np.ndarray, " entry"]) -> np.ndarray:
        """What each index is called, or * for `overlay.WILDCARD`."""
        labels = self.labels or [f"{self.prefix}{value}" for value in range(self.size)]
        return np.array([*labels, "*"], object)[index]

    def at_step(self, step: int) -> "_Variable":
        return self._replace(name=f"{self.name}_{step}")


def _whole_table_entry(tag: str, table: np.ndarray) -> Iterator[str]:
    """One `<Entry>` for a table, with * for each axis but the last along which it is constant."""
    marks = ["-"] * table.ndim
    for axis in range(table.ndim - 1):
        first_slice = table.take([0], axis)
        if (table == first_slice).all():
            table = first_slice
            marks[axis] = "*"
    yield f"<Entry><Instance>{' '.join(marks)}</Instance><{tag}>"
    yield from format_rows(np.asarray(table, float).reshape(-1, table.shape[-1]))
    yield f"</{tag}></Entry>"


def _sparse_table_lines(
    name: str,
    axes: Sequence[_Variable],
    cells: Sequence[Int[np.ndarray, " entry"]],
    values: Float[np.ndarray, " entry"],
) -> Iterator[str]:
    """The table for the variable `name`, from its cells that are not zero.

    If that variable is the last of `axes`, the table is its distribution given the others. Otherwise it is a reward.
    """
    shape = [axis.size for axis in axes]
    is_distribution = name == axes[-1].name
    element, tag = ("CondProb", "ProbTable") if is_distribution else ("Func", "ValueTable")
    parents = [axis.name for axis in axes if axis.name != name]

    yield f'<{element}><Var>{name}</Var><Parent>{" ".join(parents) or "null"}</Parent><Parameter type="TBL">'
    # A table of zeros is written whole too, so that it has an entry.
    if values.size > np.prod(shape, dtype=float) / _CELLS_PER_ENTRY or not values.size:
        table = np.zeros(shape)
        table[tuple(cells)] = values
        yield from _whole_table_entry(tag, table)
    else:
        cells, values = merge_into_wildcards(list(cells), values, shape, axes=range(len(parents))[::-1])
        words_by_axis = [axis.words(index) for axis, index in zip(axes, cells, strict=True)]
        for instance, value in zip(zip(*words_by_axis, strict=True), values.tolist(), strict=True):
            yield f"<Entry><Instance>{' '.join(instance)}</Instance><{tag}>{value!r}</{tag}></Entry>"
    yield f"</Parameter></{element}>"


def _table_lines(name: str, axes: Sequence[_Variable], table: np.ndarray) -> Iterator[str]:
    """The same, from an array of all its cells."""
    table = table.reshape([axis.size for axis in axes]).astype(float)
    return _sparse_table_lines(name, axes, np.nonzero(table), table[table != 0])


def _split_labels(labels: Labels, observed_values: int) -> tuple[Labels, Labels]:
    """Take labels of the form "x_y" apart, into those of the fully observed variable and those of the rest."""
    if observed_values == 1:
        return None, labels
    if labels is None or len(labels) == observed_values:
        return labels, None
    other_values = len(labels) // observed_values
    # Either half may hold underscores of its own, so try each one as the joint.
    for cut in range(1, labels[0].count("_") + 1):
        observed = tuple("_".join(label.split("_")[:cut]) for label in labels[::other_values])
        others = tuple(label[len(observed[0]) + 1 :] for label in labels[:other_values])
        if labels == tuple(f"{first}_{second}" for first in observed for second in others):
            return observed, others
    warnings.warn("the names cannot be shared among the file's variables, so are left out", stacklevel=2)
    return None, None


def _observed_values(problem: Problem) -> int:
    """How many values the fully observed variable has. In an MDP it is the whole state."""
    if isinstance(problem, MDP):
        return problem.transition.shape[1]
    return problem.observation.groups if isinstance(problem.observation, MixedObservability) else 1


def _state_variables(problem: Problem) -> list[_Variable]:
    states = problem.transition.shape[1]
    observed_values = _observed_values(problem)
    observed_labels, hidden_labels = _split_labels(problem.grids.names.states, observed_values)
    observed_labels = legal_names("states", observed_labels)
    hidden_labels = legal_names("states", hidden_labels)
    if isinstance(problem, MDP):  # If it has a single state, that state's label was put with the hidden ones.
        return [_Variable("seen", states, "s", observed_labels or hidden_labels)]
    hidden = _Variable("hidden", states // observed_values, "s", hidden_labels)
    if observed_values == 1:
        return [hidden]
    return [_Variable("seen", observed_values, "s", observed_labels), hidden]


def _observation(problem: Problem) -> tuple[_Variable, Float[np.ndarray, "action next_state observation"]]:
    """The observation variable and its table. APPL needs one even in an MDP, where it has a single value."""
    actions, states, _ = problem.transition.shape
    labels = None
    table = np.ones((1, states, 1))
    if isinstance(problem, POMDP):
        _, labels = _split_labels(problem.grids.names.observations, _observed_values(problem))
        table = np.asarray(problem.observation._by_action())
    variable = _Variable("signal", table.shape[2], "o", legal_names("observations", labels))
    return variable, np.broadcast_to(table, (actions, *table.shape[1:]))


def _transition_lines(
    problem: Problem, action: _Variable, state: list[_Variable], next_state: list[_Variable]
) -> Iterator[str]:
    """One table, or with two variables the factors of P(x', y' | s, a) = P(x' | s, a)·P(y' | s, a, x')."""
    from scipy.sparse import csr_array

    joint = as_scipy(problem.transition).astype(float).tocoo()

    def factor_lines(
        next_axes: list[_Variable], row: np.ndarray, next_cells: list[np.ndarray], probability: np.ndarray
    ) -> Iterator[str]:
        """The distribution of the last of `next_axes`. Each `row` is s·A + a, with A actions."""
        state_cells = np.unravel_index(row // action.size, [variable.size for variable in state])
        cells = [row % action.size, *state_cells, *next_cells]
        return _sparse_table_lines(next_axes[-1].name, [action, *state, *next_axes], cells, probability)

    if len(state) == 1:
        yield from factor_lines(next_state, joint.row, [joint.col], joint.data)
        return

    # A CSR array sums the entries that share a cell, which gives P(x' | s, a) and P(y' | s, a).
    observed_variable, hidden_variable = next_state
    observed, hidden = np.divmod(joint.col, hidden_variable.size)
    observed_marginal = csr_array((joint.data, (joint.row, observed)), (joint.shape[0], observed_variable.size))
    hidden_marginal = csr_array((joint.data, (joint.row, hidden)), (joint.shape[0], hidden_variable.size))
    entries = observed_marginal.tocoo()
    yield from factor_lines([observed_variable], entries.row, [entries.col], entries.data)

    # If the joint distribution is the product of those two, y' does not need x' as a parent.
    observed_probability = observed_marginal[joint.row, observed]
    product = observed_probability * hidden_marginal[joint.row, hidden]
    if np.abs(product - joint.data).max() < _INDEPENDENCE_TOLERANCE:
        entries = hidden_marginal.tocoo()
        yield from factor_lines([hidden_variable], entries.row, [entries.col], entries.data)
        return

    # An x' that cannot occur still needs a distribution of y'. It gets y' = 0 for certain.
    impossible_row, impossible_observed = np.nonzero(observed_marginal.toarray() == 0)
    yield from factor_lines(
        next_state,
        np.append(joint.row, impossible_row),
        [np.append(observed, impossible_observed), np.append(hidden, np.zeros_like(impossible_row))],
        np.append(joint.data / observed_probability, np.ones(impossible_row.size)),
    )


def _start_lines(problem: Problem, state: list[_Variable]) -> Iterator[str]:
    """One table, or with two variables the factors of P(x, y) = P(x)·P(y | x). The default start is uniform."""
    states = problem.transition.shape[1]
    start = problem.grids.start if isinstance(problem, MDP) else problem.start
    joint = np.full(states, 1 / states) if start is None else np.asarray(start, float)
    joint = joint.reshape(state[0].size, -1)
    yield from _table_lines(state[0].name, state[:1], joint.sum(1))
    if len(state) == 1:
        return

    # An x that cannot occur gets the marginal P(y), which keeps y independent of x if it otherwise is.
    hidden = state[1]
    conditional = np.where(joint.any(1, keepdims=True), joint, joint.sum(0))
    conditional = conditional / conditional.sum(1, keepdims=True)
    if np.ptp(conditional, axis=0).max() < _INDEPENDENCE_TOLERANCE:
        yield from _table_lines(hidden.name, [hidden], conditional[0])
    else:
        yield from _table_lines(hidden.name, state, conditional)


def _declaration_lines(state_variables: list[_Variable], action: _Variable, observation: _Variable) -> Iterator[str]:
    for variable in state_variables:
        before, after = variable.at_step(0).name, variable.at_step(1).name
        fully_observed = "true" if variable.name == "seen" else "false"
        yield f'<StateVar vnamePrev="{before}" vnameCurr="{after}" fullyObs="{fully_observed}">'
        yield f"{variable.domain_element()}</StateVar>"
    yield f'<ObsVar vname="{observation.name}">{observation.domain_element()}</ObsVar>'
    yield f'<ActionVar vname="{action.name}">{action.domain_element()}</ActionVar>'
    yield '<RewardVar vname="reward"/>'


def pomdpx_lines(problem: Problem) -> Iterator[str]:
    """The lines of a problem's `.pomdpx` file. The format has no costs, so they are written as negative rewards."""
    state_variables = _state_variables(problem)
    state = [variable.at_step(0) for variable in state_variables]
    next_state = [variable.at_step(1) for variable in state_variables]
    action = _Variable("action", problem.transition.shape[0], "a", legal_names("actions", problem.grids.names.actions))
    observation, observation_table = _observation(problem)
    sections = {
        "Variable": _declaration_lines(state_variables, action, observation),
        "InitialStateBelief": _start_lines(problem, state),
        "StateTransitionFunction": _transition_lines(problem, action, state, next_state),
        "ObsFunction": _table_lines(observation.name, [action, *next_state, observation], observation_table),
        "RewardFunction": _table_lines("reward", [action, *state], np.asarray(problem.reward).T),
    }

    yield '<?xml version="1.0" encoding="ISO-8859-1"?>'
    yield '<pomdpx version="1.0" id="jaxpomdp">'
    yield f"<Discount>{float(problem.discount)!r}</Discount>"
    for tag, lines in sections.items():
        yield f"<{tag}>"
        yield from lines
        yield f"</{tag}>"
    yield "</pomdpx>"
