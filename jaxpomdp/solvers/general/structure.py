"""Finding a POMDP's blocks, and laying out its tables by block. This reads values, so never runs inside `jit`.

A controller chooses its next node by edge, and an edge names its target block. That is a real policy only if the
manager can tell the target, so the blocks must have this property:

    From any one block, an action and an observation lead to only one block.

Then an edge says no more and no less than its observation, and the view is the same POMDP. Fully observed variables
have the property because their values are part of the observation. `_discover_blocks` merges states until it holds.

Whether to use blocks at all is a heuristic: wherever a function here returns None, a single block is used instead.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.observations import MixedObservability
from jaxpomdp.problems.sparse import as_scipy
from jaxpomdp.solvers.general.blocks import Blocks
from jaxpomdp.solvers.general.views import Start

_FEWEST_STATES = 128  # Below this, one block is as fast.
_LARGEST_BLOCK_SHARE = 1 / 4  # Of the states. Larger blocks would save little.
_MOST_PADDING = 8  # The padded blocks may hold this many times the problem's states.
_MOST_ENTRIES = 5e7  # In one table, to limit memory.
_MOST_ROOTS = 16  # In a block. Every block sets that many nodes aside, in both bounds.

_UNREACHED = -1  # The block of a state that cannot occur after the first action.


class _Entries(NamedTuple):
    """The nonzero entries of T(a, s, s')·O(a, s', z), with states as the problem numbers them."""

    state: Int[np.ndarray, " entry"]
    action: Int[np.ndarray, " entry"]
    next_state: Int[np.ndarray, " entry"]
    observation: Int[np.ndarray, " entry"]  # Without any fully observed variables, which `next_state` implies.
    probability: Float[np.ndarray, " entry"]

    def leaving(self, states: Bool[np.ndarray, " problem_state"]) -> "_Entries":
        """The entries that start in these states."""
        kept = states[self.state]
        return _Entries(*(column[kept] for column in self))


class _Partition(NamedTuple):
    """Where each of the problem's states stands in the blocks, and the reverse."""

    block: Int[np.ndarray, " problem_state"]
    position: Int[np.ndarray, " problem_state"]  # Within its block.
    states: Int[np.ndarray, "block state"]  # As in `Blocks`.

    @property
    def valid(self) -> Bool[np.ndarray, "block state"]:
        return self.states < len(self.block)


def find_blocks(problem: POMDP, discover: bool) -> Blocks | None:
    """The blocks that the problem declares or, with `discover`, that it turns out to have; if they would help."""
    observation = problem.observation
    states = observation.shape[1]
    if not isinstance(observation, MixedObservability):
        if not discover or states < _FEWEST_STATES:
            return None
        if np.asarray(observation.table).min() > 0:  # No observation rules out any state.
            return None

    blocks = blocks_of_at_most(
        problem, states if isinstance(observation, MixedObservability) else int(_LARGEST_BLOCK_SHARE * states)
    )
    return blocks if blocks is not None and blocks.start.roots_per_block <= _MOST_ROOTS else None


def blocks_of_at_most(problem: POMDP, most_states: int) -> Blocks | None:
    """The declared blocks, or else the finest that can be discovered; unless one has more states than this."""
    observation = problem.observation
    states = observation.shape[1]
    declared_size = states // observation.groups if isinstance(observation, MixedObservability) else 0
    entries = _nonzero_entries(problem) if declared_size <= most_states else None
    if entries is None:
        return None
    block = np.arange(states) // declared_size if declared_size else _discover_blocks(problem, entries, most_states)
    return None if block is None else _build_view(problem, entries, block)


def _nonzero_entries(problem: POMDP) -> _Entries | None:
    """Every possible (state, action, next state, observation), unless there are too many."""
    from scipy import sparse

    actions, states, _ = problem.observation.shape
    transitions = as_scipy(problem.transition).tocoo()
    state, action = np.divmod(transitions.row.astype(np.int64), actions)
    next_state = transitions.col

    table = np.asarray(problem.observation.table)
    observation_rows = sparse.csr_array(table.reshape(-1, table.shape[2]))
    row = problem.observation._slice_of(action) * states + next_state
    if np.diff(observation_rows.indptr)[row].sum() > _MOST_ENTRIES:
        return None
    observations = observation_rows[row].tocoo()
    transition = observations.row
    return _Entries(
        state=state[transition],
        action=action[transition],
        next_state=next_state[transition],
        observation=observations.col,
        probability=transitions.data[transition] * observations.data,
    )


def _reachable(
    entries: _Entries, origins: Int[np.ndarray, " origin"], states: int
) -> Bool[np.ndarray, " problem_state"]:
    """Which states some path leads to from the origins, themselves included."""
    from scipy import sparse
    from scipy.sparse.csgraph import dijkstra

    ends = (entries.state.astype(np.int32), entries.next_state.astype(np.int32))
    graph = sparse.csr_array((entries.probability, ends), (states, states))
    return np.isfinite(dijkstra(graph, indices=origins, unweighted=True, min_only=True))


def _merge_by_key(
    key: Int[np.ndarray, " entry"], state: Int[np.ndarray, " entry"], states: int
) -> Int[np.ndarray, " problem_state"]:
    """The finest partition, numbered from zero, in which the states of entries with equal keys lie together."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    order = np.argsort(key, kind="stable")
    same_as_next = np.flatnonzero(np.diff(key[order]) == 0)
    pairs = (state[order][same_as_next], state[order][same_as_next + 1])
    graph = sparse.coo_array((np.ones(same_as_next.size), pairs), (states, states))
    _, component = connected_components(graph, directed=False)
    return component.astype(np.int64)


def _discover_blocks(problem: POMDP, entries: _Entries, most_states: int) -> Int[np.ndarray, " problem_state"] | None:
    """Each state's block, in the finest partition that holds every belief after the first observation.

    Each state starts as a block of its own. A pass merges the states that one block can reach with one action and
    observation. The start belief counts as one more source, so that each root lies in one block too. Passes only ever
    coarsen the partition, so one that leaves the number of blocks unchanged has merged nothing, and the property holds.
    """
    actions, states, observations = problem.observation.shape
    from_start = entries.leaving(np.asarray(problem.start) > 0)
    reached = _reachable(entries, np.unique(from_start.next_state), states)
    from_reached = entries.leaving(reached)
    action = np.concatenate([from_start.action, from_reached.action])
    observation = np.concatenate([from_start.observation, from_reached.observation])
    next_state = np.concatenate([from_start.next_state, from_reached.next_state])
    start_as_source = np.full(from_start.state.size, states)  # A number that no block has.

    block = np.arange(states)
    while True:
        source = np.concatenate([start_as_source, block[from_reached.state]])
        merged = _merge_by_key((source * actions + action) * observations + observation, next_state, states)
        if np.bincount(merged).max() > most_states:
            return None
        if merged.max() == block.max():
            break
        block = merged

    renumbered = np.full(states, _UNREACHED)
    _, renumbered[reached] = np.unique(merged[reached], return_inverse=True)
    return renumbered


def _rank_in_group(group: Int[np.ndarray, " item"]) -> Int[np.ndarray, " item"]:
    """Each item's position among those of its group."""
    order = np.argsort(group, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(order.size) - np.searchsorted(group[order], group[order])
    return ranks


def _scatter(
    shape: tuple[int, ...], index: tuple[np.ndarray, ...], values: Shaped[np.ndarray, " item"], padding: int = 0
) -> np.ndarray:
    """A table with these values at these indices, in the solver's own type of float or integer."""
    table = np.full(shape, padding, working_dtype() if values.dtype.kind == "f" else np.int32)
    table[index] = values
    return table


def _make_start(
    weighted_roots: Float[np.ndarray, "block root state"],
    first_action: Int[np.ndarray, "block root"],
    first_reward: Float[np.ndarray, " first_action"],
    partition: _Partition,
) -> Start:
    """Separate the roots from their weights. A root of no weight becomes uniform, so that it is still a belief."""
    weight = weighted_roots.sum(2)
    roots = np.where(weight[..., None] > 0, weighted_roots, partition.valid[:, None, :].astype(weighted_roots.dtype))
    return Start(*jax.device_put((roots / roots.sum(2, keepdims=True), weight, first_action, first_reward)))


def _start_within_blocks(problem: POMDP, partition: _Partition) -> Start:
    """The first case of `Start`: declared blocks, which are equal runs of states, and are seen before any action."""
    start = np.asarray(problem.start)
    blocks = len(partition.states)
    dummy_action = np.zeros((blocks, 1), np.int32)
    return _make_start(start.reshape(blocks, 1, -1), dummy_action, np.zeros(1, start.dtype), partition)


def _start_after_first_action(problem: POMDP, entries: _Entries, partition: _Partition) -> Start:
    """The second case of `Start`: a root for each first action a and observation z, which weighted is γ·τ(b₀, a, z)."""
    start = np.asarray(problem.start)
    blocks, block_size = partition.states.shape
    first = entries.leaving(start > 0)
    key = first.action * (first.observation.max() + 1) + first.observation
    _, entry_of_root, root_of_entry = np.unique(key, return_index=True, return_inverse=True)
    root_block = partition.block[first.next_state[entry_of_root]]
    root_in_block = _rank_in_group(root_block)

    weighted_roots = np.zeros((blocks, root_in_block.max() + 1, block_size), start.dtype)
    index = (root_block[root_of_entry], root_in_block[root_of_entry], partition.position[first.next_state])
    np.add.at(weighted_roots, index, float(problem.discount) * start[first.state] * first.probability)
    first_action = _scatter(weighted_roots.shape[:2], (root_block, root_in_block), first.action[entry_of_root])
    return _make_start(weighted_roots, first_action, start @ np.asarray(problem.reward), partition)


def _partition(block: Int[np.ndarray, " problem_state"]) -> _Partition | None:
    """Pad the blocks to one size, unless they are too uneven."""
    states = len(block)
    reached = np.flatnonzero(block != _UNREACHED)
    position = _rank_in_group(block)
    blocks = int(block.max()) + 1
    block_size = int(position[reached].max()) + 1
    if blocks * block_size > _MOST_PADDING * states:
        return None
    members = _scatter((blocks, block_size), (block[reached], position[reached]), reached, padding=states)
    return _Partition(block, position, members)


class _Edges(NamedTuple):
    """Every distinct (action, source, target, observation), in one list for all actions."""

    action: Int[np.ndarray, " listed_edge"]
    source: Int[np.ndarray, " listed_edge"]
    target: Int[np.ndarray, " listed_edge"]
    number: Int[np.ndarray, " listed_edge"]  # Among its action's edges. This is the view's axis `edge`.
    slot: Int[np.ndarray, " listed_edge"]  # Among those of its action that leave its source.
    of_entry: Int[np.ndarray, " entry"]  # The listed edge that each entry lies along.


def _list_edges(entries: _Entries, partition: _Partition) -> _Edges:
    blocks = len(partition.states)
    source = partition.block[entries.state]
    target = partition.block[entries.next_state]
    key = ((entries.action * blocks + source) * blocks + target) * (entries.observation.max() + 1) + entries.observation
    _, entry_of_edge, edge_of_entry = np.unique(key, return_index=True, return_inverse=True)
    action = entries.action[entry_of_edge]
    return _Edges(
        action=action,
        source=source[entry_of_edge],
        target=target[entry_of_edge],
        number=_rank_in_group(action),
        slot=_rank_in_group(action * blocks + source[entry_of_edge]),
        of_entry=edge_of_entry,
    )


def _build_view(problem: POMDP, all_entries: _Entries, block: Int[np.ndarray, " problem_state"]) -> Blocks | None:
    """Lay out the tables that `Blocks` describes, unless they would be too large."""
    partition = _partition(block)
    if partition is None:
        return None
    actions = problem.observation.actions
    blocks, block_size = partition.states.shape
    entries = all_entries.leaving(block != _UNREACHED)
    state = partition.position[entries.state]
    next_state = partition.position[entries.next_state]
    edges = _list_edges(entries, partition)
    empty_edge = int(edges.number.max()) + 1
    edge_count = empty_edge + 1

    outgoing = _rank_in_group(entries.state * actions + entries.action)
    out_index = (outgoing, block[entries.state], entries.action, state)
    out_shape = (outgoing.max() + 1, blocks, actions, block_size)
    incoming = _rank_in_group(edges.of_entry * block_size + next_state)
    in_index = (entries.action, incoming, edges.number[edges.of_entry], next_state)
    in_shape = (actions, incoming.max() + 1, edge_count, block_size)

    if isinstance(problem.observation, MixedObservability):
        start = _start_within_blocks(problem, partition)
    else:
        start = _start_after_first_action(problem, all_entries, partition)
    if max(np.prod(out_shape), np.prod(in_shape)) > _MOST_ENTRIES:
        return None

    slots_shape = (blocks, actions, edges.slot.max() + 1)
    tables = {
        "reward": np.pad(np.asarray(problem.reward), ((0, 1), (0, 0)))[partition.states],  # Padding reads the zero row.
        "valid": partition.valid,
        "source": _scatter((actions, edge_count), (edges.action, edges.number), edges.source),
        "target": _scatter((actions, edge_count), (edges.action, edges.number), edges.target),
        "out_edges": _scatter(slots_shape, (edges.source, edges.action, edges.slot), edges.number, padding=empty_edge),
        "states": partition.states,
        "out_probability": _scatter(out_shape, out_index, entries.probability),
        "out_slot": _scatter(out_shape, out_index, edges.slot[edges.of_entry]),
        "out_next_state": _scatter(out_shape, out_index, next_state),
        "in_probability": _scatter(in_shape, in_index, entries.probability),
        "in_state": _scatter(in_shape, in_index, state),
    }
    return Blocks(discount=problem.discount, start=start, **jax.device_put(tables))
