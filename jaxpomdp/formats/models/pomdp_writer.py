"""Writing Cassandra's `.pomdp` format, whose statements `pomdp_parser` describes."""

import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxpomdp.formats.models.overlay import merge_into_wildcards
from jaxpomdp.formats.models.pomdp_parser import TABLE_AXES
from jaxpomdp.formats.models.spelling import format_numbers, legal_names
from jaxpomdp.problems.models import POMDP, Problem
from jaxpomdp.problems.observations import MixedObservability
from jaxpomdp.problems.sparse import as_scipy

# A table is written as whole matrices if more than one cell in this many is not zero. A cell takes one number in a
# matrix, and a line of its own otherwise. The choice affects only the size of the file.
_CELLS_PER_ENTRY = 4

LabelsByKind = Mapping[str, Sequence[str]]  # What the file calls each of its "states", "actions" and "observations".


def _format_decimals(values: ArrayLike) -> str:
    """Numbers between spaces. The format's grammar wants a point in each, so 1e-20 becomes 1.0e-20."""
    return " ".join(word if "." in word else word.replace("e", ".0e") for word in format_numbers(values).split())


def _words(labels: Sequence[str], index: Int[np.ndarray, " entry"]) -> np.ndarray:
    """The label of each index, or * for `overlay.WILDCARD`."""
    return np.array([*labels, "*"], object)[index]


def _matrix_lines(letter: str, table: Float[np.ndarray, "action state outcome"], labels: LabelsByKind) -> Iterator[str]:
    """A matrix for each action, or a single one if all are the same."""
    is_shared = (table == table[:1]).all()
    matrices = [("*", table[0])] if is_shared else zip(labels["actions"], table, strict=True)
    for action, matrix in matrices:
        yield f"{letter}: {action}"
        yield from map(_format_decimals, matrix)


def _probability_lines(
    letter: str, cells: list[Int[np.ndarray, " entry"]], values: Float[np.ndarray, " entry"], labels: LabelsByKind
) -> Iterator[str]:
    """T or O, from the action, state and outcome of each cell that is not zero."""
    kinds = TABLE_AXES[letter]
    shape = [len(labels[kind]) for kind in kinds]
    if values.size > np.prod(shape) / _CELLS_PER_ENTRY:
        table = np.zeros(shape)
        table[tuple(cells)] = values
        yield from _matrix_lines(letter, table, labels)
        return
    cells, values = merge_into_wildcards(cells, values, shape, axes=(0, 1))
    words = [_words(labels[kind], index) for kind, index in zip(kinds, cells, strict=True)]
    for action, state, outcome, value in zip(*words, _format_decimals(values).split(), strict=True):
        yield f"{letter}: {action} : {state} : {outcome} {value}"


def _transition_lines(problem: Problem, labels: LabelsByKind) -> Iterator[str]:
    entries = as_scipy(problem.transition).tocoo()
    state, action = np.divmod(entries.row, len(labels["actions"]))
    return _probability_lines("T", [action, state, entries.col], entries.data.astype(float), labels)


def _observation_lines(problem: POMDP, labels: LabelsByKind) -> Iterator[str]:
    operator = problem.observation
    actions, states, _ = operator.shape
    table = np.broadcast_to(operator._by_action(), (actions, *operator.table.shape[1:]))
    action, next_state, observation = np.nonzero(table)
    probability = table[action, next_state, observation].astype(float)
    if isinstance(operator, MixedObservability):
        # The format has no fully observed variables, so their value x joins the table's own observation z, one of Z,
        # as the observation x·Z + z.
        observed = next_state // (states // operator.groups)
        observation = observation + observed * table.shape[2]
        start_by_observed = np.asarray(problem.start).reshape(operator.groups, -1).sum(1)
        if np.count_nonzero(start_by_observed) > 1:
            warnings.warn(
                "in a .pomdp file the fully observed variables are not seen before the first action", stacklevel=2
            )
    return _probability_lines("O", [action, next_state, observation], probability, labels)


def _reward_lines(problem: Problem, labels: LabelsByKind) -> Iterator[str]:
    table = np.asarray(problem.reward, float).T * (-1 if problem.grids.costs else 1)
    (action, state), values = merge_into_wildcards(list(np.nonzero(table)), table[table != 0], table.shape, axes=(1, 0))
    any_outcome = " : * : *" if isinstance(problem, POMDP) else " : *"
    for action_word, state_word, value in zip(
        _words(labels["actions"], action),
        _words(labels["states"], state),
        _format_decimals(values).split(),
        strict=True,
    ):
        yield f"R: {action_word} : {state_word}{any_outcome} {value}"


def _start_lines(problem: Problem, labels: LabelsByKind) -> Iterator[str]:
    """The format gives a POMDP a start belief, but an MDP only a single first state."""
    if isinstance(problem, POMDP):
        yield f"start: {_format_decimals(problem.start)}"
    elif problem.grids.start is not None:
        first_states = np.flatnonzero(np.asarray(problem.grids.start))
        if first_states.size == 1:
            yield f"start: {labels['states'][first_states[0]]}"
        else:
            warnings.warn("in a .pomdp file an MDP starts in one state, so its spread start is left out", stacklevel=2)


def pomdp_lines(problem: Problem) -> Iterator[str]:
    """The lines of a problem's `.pomdp` file."""
    grids = problem.grids
    actions, states, _ = problem.transition.shape
    sizes = {"states": states, "actions": actions}
    if isinstance(problem, POMDP):
        sizes["observations"] = problem.observation.shape[2]

    yield f"discount: {_format_decimals(problem.discount)}"
    yield f"values: {'cost' if grids.costs else 'reward'}"
    labels: dict[str, Sequence[str]] = {}
    for kind, size in sizes.items():
        names = legal_names(kind, getattr(grids.names, kind))
        labels[kind] = names or [str(index) for index in range(size)]
        yield f"{kind}: {' '.join(names) if names else size}"

    yield from _start_lines(problem, labels)
    yield from _transition_lines(problem, labels)
    if isinstance(problem, POMDP):
        yield from _observation_lines(problem, labels)
    yield from _reward_lines(problem, labels)
