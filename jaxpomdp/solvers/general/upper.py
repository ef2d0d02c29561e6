"""The upper bound for an infinite horizon: the informed bounds, then a belief graph that grows where they are loose.

Each graph node's posteriors are split by other nodes (see `sawtooth`), which makes the nodes a small MDP. Sweeps of
that MDP carry every gain round its cycles, and cost far less than splitting. The posteriors where the optimistic
policy, which is greedy on the upper bound, meets the most gap then become nodes.

Every function here keeps four invariants, so the solver may stop at any time:

    (A) corner_bound(s, a)          ≥ Q*(δ_s, a)
    (B) tighter_bound(a, e, s, a')  ≥ Q*(τ(δ_s, a, e), a')
    (C) node_bounds(k, a)           ≥ Q*(b_k, a), for each node k in use
    (D) split.posterior_bounds      ≥ Q*(τ(b_k, a, e), a'), when given *any* node bounds that satisfy (C)

(D) holds up to the rounding of one average, which `sawtooth.backup` allows for.

**Stale splits** are true. Only one batch of nodes is split again at a time, so most splits date from when there were
fewer nodes and looser bounds. But p = λ·b_k + r is a statement about beliefs, which never change; and the numbers that
a split stores bound Q*, which never changes either. An old split is only looser than a new one might be. A node that
has not been split yet has infinite bounds in (D), so a sweep leaves it as it is.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics.arrays import dot, indices
from jaxpomdp.numerics.loops import repeat_while
from jaxpomdp.solvers.general import expansion, informed, sawtooth
from jaxpomdp.solvers.general.informed import CornerBound, TighterBound
from jaxpomdp.solvers.general.sawtooth import GraphNodes, Split
from jaxpomdp.solvers.general.views import View

# All of these are tuned choices, which trade time and memory against the gap. None can make the bound false.
_MOST_NODES, _FEWEST_NODES = 4096, 8  # In a block.
_LARGEST_BATCH, _SMALLEST_BATCH = 128, 8
_MOST_POSTERIOR_BOUNDS = 6e5  # Numbers in `Split.posterior_bounds`, all of which every sweep reads.
_WORK_TO_SPLIT_ALL = 4e9  # Multiplications, to compare every node's posteriors with every node.
_WORK_PER_ROUND = 1e9
_SPLIT_OVERHEAD = 256  # What splitting costs beyond the search, as a number of nodes searched.
_MOST_EXPANSIONS = 8  # In a round.
_SWEEPS = 24  # For each expansion, if γ ≤ 0.95. Above that, more in proportion to 1/(1 − γ), up to `_MOST_SWEEPS`.
_MOST_SWEEPS = 20 * _SWEEPS
_OCCUPANCY_SWEEPS = 12  # For each expansion. They start from the last estimate, so a few are enough.
_CORNER_OCCUPANCY = 0.1  # Shared among the corners, where the roots have about 1.
_UNVISITED_URGENCY = 1e-3  # So that a node which the optimistic policy never visits is still split again in the end.
_PARENT_AGE = 1e9  # Puts the parents of new nodes next in line to be split, after the new nodes themselves.
_GAP_DIVISOR = 20  # At least one part in this many of an inexact posterior's gap is put down to its split.


class GraphSizes(NamedTuple):
    """How large the belief graph may grow, and how fast."""

    capacity: int  # Nodes in a block: first the roots, then any corners, then the posteriors that are added.
    batch_size: int  # Nodes that are split, or searched, at once.
    corner_nodes: int  # In a block. Either every corner is a node, or none is.
    expansions: int  # In a round.


class UpperBound(NamedTuple):
    """The upper bound between rounds."""

    corner_bound: CornerBound
    fast_informed_converged: Bool[Array, ""]
    tighter_bound: TighterBound | None  # None if it is not affordable.
    nodes: GraphNodes
    node_bounds: Float[Array, "block node action"]
    split: Split  # Of every node's posteriors.
    # The last two serve heuristics only.
    age: Float[Array, "block node"]  # Expansions since the node's posteriors were split; infinite if they never were.
    occupancy: Float[Array, "block node"]  # Of the optimistic policy, roughly.


def graph_sizes(view: View) -> GraphSizes:
    """Heuristic: as many nodes as keep a sweep, and splitting them all, affordable."""
    _, states, actions, edges = view.sizes
    work_per_pair = actions * edges * (states + actions)  # To try splitting one node's posteriors by another node.
    affordable = min(
        _MOST_NODES, _MOST_POSTERIOR_BOUNDS / (actions**2 * edges), math.sqrt(_WORK_TO_SPLIT_ALL / work_per_pair)
    )
    # The roots take at most half of the nodes and the corners at most a quarter, which leaves room to grow.
    wanted = max(affordable, _FEWEST_NODES, 2 * view.start.roots_per_block)
    batch_size = 2 ** int(math.log2(min(_LARGEST_BATCH, max(wanted / 4, _SMALLEST_BATCH))))
    capacity = batch_size * math.ceil(wanted / batch_size)
    corner_nodes = states if 4 * states <= capacity else 0
    work_per_expansion = work_per_pair * (capacity + _SPLIT_OVERHEAD) * batch_size
    expansions = int(min(max(_WORK_PER_ROUND / work_per_expansion, 1), _MOST_EXPANSIONS))
    # The scale adds room alone, so that the nodes keep their places when it rises.
    return GraphSizes(view.scale * capacity, batch_size, corner_nodes, expansions)


def _bounds_from_corners(view: View, nodes: GraphNodes, corner_bound: CornerBound) -> Float[Array, "block node action"]:
    """A node's first bounds. By (A) and subadditivity, Q*(b_k, a) ≤ Σ_s b_k(s)·corner_bound(s, a) + η, which is (C)."""
    return dot(nodes.beliefs, corner_bound) + view.allowance(corner_bound)


def initialise(view: View, accuracy: Float[Array, ""]) -> UpperBound:
    """The QMDP bound, and a graph of the roots and any corners. (B) and (D) hold because their bounds are infinite."""
    blocks, states, actions, edges = view.sizes
    sizes = graph_sizes(view)
    corner_bound = informed.qmdp_bound(view, accuracy)
    dtype = corner_bound.dtype

    beliefs = view.start.roots
    if sizes.corner_nodes:
        corners = jnp.eye(states, dtype=dtype)[None] * view.valid[..., None].astype(dtype)
        beliefs = jnp.concatenate([beliefs, corners], 1)
    nodes = GraphNodes.starting_with(beliefs, sizes.capacity)

    zeros = jnp.zeros((actions, edges, sizes.capacity), dtype)
    unbounded = jnp.full((*zeros.shape, actions), jnp.inf, dtype)
    use_tighter_bound = informed.can_afford_tighter_bound(view)
    return UpperBound(
        corner_bound=corner_bound,
        fast_informed_converged=jnp.bool_(False),
        tighter_bound=jnp.full((actions, edges, states, actions), jnp.inf, dtype) if use_tighter_bound else None,
        nodes=nodes,
        node_bounds=_bounds_from_corners(view, nodes, corner_bound),
        split=Split(
            node=zeros.astype(jnp.int32),
            ratio=zeros,
            probability=zeros,
            lower_estimate=zeros,
            remainder_bound=unbounded,
            direct_bound=unbounded,
        ),
        age=jnp.where(nodes.in_use(), jnp.inf, 0).astype(dtype),
        occupancy=jnp.zeros((blocks, sizes.capacity), dtype),
    )


def _root_bounds(view: View, upper: UpperBound) -> Float[Array, "block root"]:
    """The roots are the first nodes of each block, so by (C), V*(root) = max_a Q*(root, a) is at most this."""
    return upper.node_bounds[:, : view.start.roots_per_block].max(2)


def bound_at_start(view: View, upper: UpperBound) -> Float[Array, ""]:
    """The upper bound on V*(b₀), which increases with the roots' values (see `views.Start`).

    η is for that last sum. It is sized by the nodes' bounds and the blocks' rewards, so assumes that a reward which
    can be earned only in the first year is not far larger than those, and that the roots are not very many.
    """
    return view.start.value(_root_bounds(view, upper)) + view.allowance(upper.node_bounds)


def _split_batch(view: View, upper: UpperBound, lower_vectors: Float[Array, "block vector state"]) -> UpperBound:
    """Split the posteriors of one batch of nodes afresh, keeping (D).

    The direct bound on a posterior p = τ(b_k, a, e) becomes the least of three, each of which bounds Q*(p, a'):

    - That of the corners alone, by (A).
    - **The kept bound**: what the split that is being replaced gives today, by (C) and (D). It is stored as a plain
      number, which no longer follows its node but stays true. So a poor choice of new node loses nothing gained so far.
    - Σ_s b_k(s)·tighter_bound(a, e, s, a'), by (B) and subadditivity, since p = Σ_s b_k(s)·τ(δ_s, a, e).
    """
    blocks, _, actions, edges = view.sizes
    batch_size = graph_sizes(view).batch_size
    block = indices(blocks)[:, None]

    # Heuristic: first the nodes that were never split, then those that are old and often visited.
    in_use = upper.nodes.in_use()
    urgency = jnp.where(in_use, upper.age * (jnp.sqrt(upper.occupancy) + _UNVISITED_URGENCY), -1)
    _, chosen = jax.lax.top_k(urgency.astype(jnp.float32), batch_size)
    beliefs = upper.nodes.beliefs[block, chosen]
    new = sawtooth.split_posteriors(
        view, beliefs, upper.nodes, upper.node_bounds, upper.corner_bound, lower_vectors, batch_size
    )

    def infinite_if_unused(bounds: Float[Array, "action edge belief next_action"]) -> Array:
        """While nodes are few, the batch includes unused ones, whose beliefs are zero.

        A bound on their posteriors would be false of the belief that later takes the place.
        """
        return jnp.where(in_use[block, chosen][view.source][..., None], bounds, jnp.inf)

    # Where the chosen nodes' posteriors stand in `upper.split`.
    entries = (indices(actions)[:, None, None], indices(edges)[None, :, None], chosen[view.source])
    old: Split = jax.tree.map(lambda field: field[entries], upper.split)
    kept_bound = old.posterior_bounds(view, upper.node_bounds)
    direct_bound = jnp.minimum(new.direct_bound, infinite_if_unused(kept_bound))
    if upper.tighter_bound is not None:
        direct_bound = jnp.minimum(direct_bound, dot(beliefs[view.source], upper.tighter_bound))

    # For (D), both arms of an unused node's `posterior_bounds` must stay infinite.
    direct_bound = infinite_if_unused(direct_bound)
    remainder_bound = jnp.where(jnp.isinf(direct_bound), jnp.inf, new.remainder_bound)
    new = new._replace(direct_bound=direct_bound, remainder_bound=remainder_bound)

    split = jax.tree.map(lambda field, update: field.at[entries].set(update), upper.split, new)
    return upper._replace(split=split, age=(upper.age + 1).at[block, chosen].set(0))


class _GraphIteration(NamedTuple):
    """The state of the sweeps in `_sweep_graph`."""

    sweeps: Int[Array, ""]
    node_bounds: Float[Array, "block node action"]
    still_falling: Bool[Array, ""]


def _sweep_graph(view: View, upper: UpperBound, accuracy: Float[Array, ""]) -> UpperBound:
    """Value iteration on the nodes, with the splits held fixed; then update the corners.

    By (C) and (D), `sawtooth.backup` gives upper bounds on each node's action values, with its own allowance for
    rounding. Taking the minimum with them keeps (C) after every sweep, so no residual has to be bounded.

    **Corner update.** If the corners are nodes, then (C) at the node δ_s says just what (A) says at s. So the corner
    bound may take the minimum with it. That tightens the remainder of every later split.
    """
    scaled_sweeps = _SWEEPS * 0.05 / (1 - view.discount)
    most_sweeps = jnp.clip(scaled_sweeps, _SWEEPS, _MOST_SWEEPS).astype(jnp.int32)

    def unfinished(iteration: _GraphIteration) -> Array:
        return (iteration.sweeps < most_sweeps) & iteration.still_falling

    def sweep(iteration: _GraphIteration) -> _GraphIteration:
        backed_up = sawtooth.backup(view, upper.nodes.beliefs, upper.split, iteration.node_bounds)
        # `fmin` ignores the NaN of 0·∞, which an unsplit node gives if γ = 0.
        node_bounds = jnp.fmin(iteration.node_bounds, backed_up)
        largest_fall = (iteration.node_bounds.max(2) - node_bounds.max(2)).max()
        return _GraphIteration(iteration.sweeps + 1, node_bounds, largest_fall > accuracy * (1 - view.discount))

    initial = _GraphIteration(jnp.int32(0), upper.node_bounds, jnp.bool_(True))
    node_bounds = repeat_while(unfinished, sweep, initial).node_bounds

    corner_bound = upper.corner_bound
    if corner_nodes := graph_sizes(view).corner_nodes:
        first_corner = view.start.roots_per_block
        corner_bound = jnp.minimum(corner_bound, node_bounds[:, first_corner : first_corner + corner_nodes])
    return upper._replace(node_bounds=node_bounds, corner_bound=corner_bound)


def _optimistic_occupancy(view: View, upper: UpperBound) -> Float[Array, "block node"]:
    """Heuristic: roughly how often, with discounting, the optimistic policy visits each node of the small MDP."""
    sizes = graph_sizes(view)
    initial = view.start.greedy_weights(_root_bounds(view, upper))
    # Remainders go to the corners. That flow is not tracked, so each corner gets a small fixed share in its place.
    initial = jnp.pad(initial, ((0, 0), (0, sizes.corner_nodes)), constant_values=_CORNER_OCCUPANCY / view.valid.size)
    initial = jnp.pad(initial, ((0, 0), (0, sizes.capacity - initial.shape[1])))

    def sweep(_: int, occupancy: Array) -> Array:
        flow = expansion.greedy_flow(view, occupancy, upper.node_bounds)
        return initial + view.discount * expansion.inflow(view, flow, upper.split.node, upper.split.ratio)

    return jax.lax.fori_loop(0, _OCCUPANCY_SWEEPS, sweep, upper.occupancy)


def _unexplained_gap(
    view: View, upper: UpperBound, lower_vectors: Float[Array, "block vector state"]
) -> Float[Array, "action edge node"]:
    """Heuristic: the part of each posterior's gap that is due to interpolation, and not to the gap at its node."""
    split = upper.split
    node_upper = upper.node_bounds.max(2)
    node_lower = dot(upper.nodes.beliefs.astype(jnp.float32), lower_vectors.mT.astype(jnp.float32)).max(2)
    node_gap = node_upper - node_lower.astype(node_upper.dtype)
    gap = split.posterior_bounds(view, upper.node_bounds).max(3) - split.lower_estimate
    inherited = split.ratio * node_gap[view.target[..., None], split.node]
    return jnp.where(split.is_inexact(), jnp.maximum(gap - inherited, gap / _GAP_DIVISOR), 0)


def _expand(view: View, upper: UpperBound, lower_vectors: Float[Array, "block vector state"]) -> UpperBound:
    """Add nodes. Which ones is a heuristic; each starts with the corners' bound for (C), and unsplit for (D)."""
    sizes = graph_sizes(view)
    occupancy = _optimistic_occupancy(view, upper)
    unexplained_gap = _unexplained_gap(view, upper, lower_vectors)
    priority = expansion.greedy_flow(view, occupancy, upper.node_bounds) * unexplained_gap
    # A third of a batch, so that the next batch to be split has room for the new nodes, their parents, and others.
    most_new = max(sizes.batch_size // 3, 2)
    nodes, candidates = expansion.add_nodes(view, upper.nodes.beliefs, priority, upper.nodes, most_new)

    is_new = nodes.beliefs.any(2) & ~upper.nodes.beliefs.any(2)
    first_bounds = _bounds_from_corners(view, nodes, upper.corner_bound)
    node_bounds = jnp.where(is_new[..., None], first_bounds, upper.node_bounds)

    # A parent gains nothing from a node that equals its posterior until it is split again.
    parent_age = jnp.where(candidates.node < sizes.capacity, _PARENT_AGE, 0).astype(occupancy.dtype)
    age = upper.age.at[candidates.parent_block, candidates.parent].max(parent_age)
    age = jnp.where(is_new, jnp.inf, age)
    return upper._replace(nodes=nodes, node_bounds=node_bounds, age=age, occupancy=occupancy)


def _tighten_informed_bounds(view: View, upper: UpperBound, accuracy: Float[Array, ""]) -> UpperBound:
    """Keep (A) and (B): `informed` tightens any true bounds, including those that corner updates have lowered."""
    corner_bound, converged = jax.lax.cond(
        upper.fast_informed_converged,
        lambda: (upper.corner_bound, upper.fast_informed_converged),
        lambda: informed.fast_informed_bound(view, upper.corner_bound, accuracy),
    )
    tighter_bound = upper.tighter_bound
    if tighter_bound is not None:
        corner_bound, tighter_bound = informed.tighter_informed_bound(view, corner_bound, tighter_bound, accuracy)
    return upper._replace(corner_bound=corner_bound, fast_informed_converged=converged, tighter_bound=tighter_bound)


def improve(
    view: View, upper: UpperBound, lower_vectors: Float[Array, "block vector state"], accuracy: Float[Array, ""]
) -> UpperBound:
    """One round. The lower bound's vectors only guide the search, and need not be true bounds."""
    upper = _tighten_informed_bounds(view, upper, accuracy)

    def split_sweep_and_expand(_: int, upper: UpperBound) -> UpperBound:
        upper = _split_batch(view, upper, lower_vectors)
        upper = _sweep_graph(view, upper, accuracy)
        return _expand(view, upper, lower_vectors)

    # In the first round the lower bound has nothing to guide by yet, so the graph expands only once.
    is_first_round = ~upper.occupancy.any()
    expansions = jnp.where(is_first_round, 1, graph_sizes(view).expansions)
    return jax.lax.fori_loop(0, expansions, split_sweep_and_expand, upper)
