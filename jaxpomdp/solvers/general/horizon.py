"""Both bounds, for a finite horizon of H years.

Each year t has its own graph nodes, whose beliefs also serve as the belief points of that year's controller nodes. A
round has a forward pass, which adds nodes and is heuristic, and a backward pass, which computes both bounds afresh.

The proofs are by backward induction, so there is no residual to bound, and γ may be 1. Write Q*_t for the optimal
action values in year t. Then Q*_H = 0, each Q*_t is subadditive, and the Bellman equation gives Q*_t from Q*_{t+1}.

- **Corners.** Zero is a corner bound for year H. A fast informed sweep of one for year t + 1, plus η, is one for year t
  (see `informed.fast_informed_sweep`).
- **Nodes.** Zero bounds the action values of year H's nodes. Year t's posteriors are split by the nodes and corners of
  year t + 1, so `sawtooth.backup` turns bounds on Q*_{t+1} into bounds on Q*_t. No split outlives its pass.
- **Vectors.** Let α_H = 0 and α_t = B_t·α_{t+1} − η, where B_t is the backup of year t's controller nodes (see
  `evaluation`). B_t is monotone, so each α_t is at most the true value of following the controller from year t.
- **The start.** The roots are year 0's nodes, and `views.Start` turns either bound at them into one at b₀. That needs
  roots which come before the first action, so blocks that are known only afterwards are not used with a horizon.
"""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics.arrays import dot, indices
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers import point_based, stopping
from jaxpomdp.solvers.general import backups, evaluation, expansion, informed, sawtooth
from jaxpomdp.solvers.general.blocks import Blocks
from jaxpomdp.solvers.general.evaluation import Controller, Vectors
from jaxpomdp.solvers.general.informed import CornerBound
from jaxpomdp.solvers.general.policy import GeneralPolicy
from jaxpomdp.solvers.general.sawtooth import GraphNodes
from jaxpomdp.solvers.general.views import View
from jaxpomdp.solvers.stopping import Convergence, Limits

Tree = TypeVar("Tree")

# All of these are tuned choices, which trade time and memory against the gap. None can make a bound false.
_BATCHES = 8  # Of nodes in each year and block. A round adds at most one.
_MOST_NODES = 1024  # In each year and block.
_SMALLEST_BATCH = 2
_WORK_PER_PASS = 2e10  # Multiplications, to compare every node's posteriors with every node of the next year.
_MOST_ELEMENTS = 2e7  # In one array over all years.
_OPTIMISTIC_SHARE, _CONTROLLER_SHARE = 0.8, 0.2  # Of the forward pass's flow, for each bound's policy.


class YearBounds(NamedTuple):
    """What a backward pass finds for one year's nodes."""

    node_bounds: Float[Array, "block node action"]
    vectors: Vectors
    controller: Controller  # Its links lead to the next year's nodes.
    # How the posteriors were split. These only guide the next forward pass.
    split_node: Int[Array, "action edge node"]
    split_ratio: Float[Array, "action edge node"]
    remainder_probability: Float[Array, "action edge node"]  # Zero if the posterior equals its node.


class YearlyController(NamedTuple):
    """A controller and its vectors, with a first axis of years."""

    vectors: Float[Array, "year block node state"]
    controller: Controller


class State(NamedTuple):
    """The solver between rounds. Every array has a first axis of years."""

    corner_bounds: Float[Array, "year+1 block state action"]
    nodes: GraphNodes  # For H + 1 years. Those of year H are worth zero, and only end the recursion.
    years: YearBounds
    best: YearlyController


def _nodes_per_batch(view: View, horizon: int) -> int:
    """Heuristic: a power of two that keeps a pass and its memory affordable, and holds the roots."""
    blocks, states, actions, edges = view.sizes
    nodes = min(
        _MOST_NODES,
        math.sqrt(_WORK_PER_PASS / (horizon * actions * edges * (states + actions))),
        _MOST_ELEMENTS / (horizon * max(actions * edges, blocks * states)),
    )
    affordable = 2 ** int(math.log2(max(nodes / _BATCHES, _SMALLEST_BATCH)))
    return max(affordable, 2 ** math.ceil(math.log2(view.start.roots_per_block)))


def working_elements(view: View, horizon: int) -> int:
    """About how many numbers a solve holds at once. Each factor is a rough count of the arrays of that size."""
    blocks, states, actions, edges = view.sizes
    nodes = _BATCHES * _nodes_per_batch(view, horizon)
    kept_each_year = nodes * (6 * actions * edges + 6 * blocks * states) + 2 * blocks * states * actions
    temporary = 4 * nodes * edges * (actions**2 + states)
    return horizon * kept_each_year + temporary


def _repeat(tree: Tree, years: int) -> Tree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (years, *leaf.shape)), tree)


def _select(tree: Tree, years: int | slice) -> Tree:
    return jax.tree.map(lambda leaf: leaf[years], tree)


@jit("horizon")
def initialise(problem: POMDP, view: View, horizon: int) -> tuple[State, Convergence]:
    """The fast informed bound for each year, and the roots as every year's first nodes."""

    def year_before(next_bound: CornerBound, _: None) -> tuple[CornerBound, CornerBound]:
        bound = informed.fast_informed_sweep(view, next_bound) + view.allowance(next_bound)
        return bound, bound

    _, corner_bounds = jax.lax.scan(year_before, jnp.zeros_like(view.reward), length=horizon, reverse=True)
    corner_bounds = jnp.pad(corner_bounds, ((0, 1), (0, 0), (0, 0), (0, 0)))  # Zero for year H.

    capacity = _BATCHES * _nodes_per_batch(view, horizon)
    nodes = GraphNodes.starting_with(view.start.roots, capacity)
    zeros = jnp.zeros((*view.source.shape, capacity), corner_bounds.dtype)
    # These are not bounds. They only give the arrays their shapes, until the first backward pass.
    placeholder = YearBounds(
        node_bounds=jnp.zeros((*nodes.beliefs.shape[:2], view.sizes.actions), corner_bounds.dtype),
        vectors=jnp.zeros_like(nodes.beliefs),
        controller=Controller.blank(view, capacity),
        split_node=zeros.astype(jnp.int32),
        split_ratio=zeros,
        remainder_probability=zeros,
    )
    years = _repeat(placeholder, horizon)
    state = State(corner_bounds, _repeat(nodes, horizon + 1), years, YearlyController(years.vectors, years.controller))
    return state, stopping.initial_convergence(problem, discounted_forever=False)


class _Frontier(NamedTuple):
    """The year that the forward pass has reached."""

    nodes: GraphNodes
    probability: Float[Array, "block node"]  # Of being at each node, roughly.
    is_new: Bool[Array, "block node"]  # Whether the node has yet to be in a backward pass.


def _is_placeholder(remainder_probability: Array, split_ratio: Array) -> Bool[Array, ""]:
    """Whether a year has yet to have a backward pass, after which its splits account for some probability."""
    return remainder_probability.sum() + split_ratio.sum() == 0


def _forward_pass(view: View, state: State, batch_size: int) -> GraphNodes:
    """Heuristic: follow both bounds' policies from the roots, and add the likeliest posteriors that no node equals."""
    actions = view.sizes.actions
    capacity = state.nodes.beliefs.shape[2]

    def advance(
        frontier: _Frontier, inputs: tuple[YearBounds, CornerBound, GraphNodes]
    ) -> tuple[_Frontier, GraphNodes]:
        nodes, probability, is_new = frontier
        year, corner_bound, next_nodes = inputs

        # A new node has no bounds of its own yet, so both policies take the action of the fast informed bound there.
        optimistic_scores = jnp.where(is_new[..., None], dot(nodes.beliefs, corner_bound), year.node_bounds)
        controller_scores = jax.nn.one_hot(year.controller.action, actions, dtype=probability.dtype)
        controller_scores = jnp.where(is_new[..., None], optimistic_scores, controller_scores)
        optimistic_flow = _OPTIMISTIC_SHARE * expansion.greedy_flow(view, probability, optimistic_scores)
        flow = optimistic_flow + _CONTROLLER_SHARE * expansion.greedy_flow(view, probability, controller_scores)

        # A posterior's priority is the flow into its remainder. For a new node, that is the whole posterior.
        edge_probability = jax.lax.map(lambda action: view.posteriors(nodes.beliefs, action).sum(2), indices(actions))
        is_unsplit = is_new[view.source]
        priority = flow * jnp.where(is_unsplit, edge_probability, year.remainder_probability)
        grown, candidates = expansion.add_nodes(view, nodes.beliefs, priority, next_nodes, batch_size)

        # The flow goes on through the old splits, and through the remainders that now have a node.
        arriving = expansion.inflow(view, flow, year.split_node, jnp.where(is_unsplit, 0, year.split_ratio))
        arriving = arriving.at[candidates.block, candidates.node].add(candidates.priority, mode="drop")
        next_is_new = ~next_nodes.in_use() | _is_placeholder(year.remainder_probability, year.split_ratio)
        next_probability = arriving / jnp.maximum(arriving.sum(), 1e-30)  # The floor only avoids 0/0.
        return _Frontier(grown, next_probability, next_is_new), grown

    root_weights = jnp.pad(view.start.weight, ((0, 0), (0, capacity - view.start.roots_per_block)))
    is_first_pass = _is_placeholder(state.years.remainder_probability[0], state.years.split_ratio[0])
    roots = _Frontier(_select(state.nodes, 0), root_weights, jnp.broadcast_to(is_first_pass, root_weights.shape))
    inputs = (state.years, state.corner_bounds[:-1], _select(state.nodes, slice(1, None)))
    _, grown = jax.lax.scan(advance, roots, inputs)
    return jax.tree.map(lambda all_years, later_years: all_years.at[1:].set(later_years), state.nodes, grown)


class _NextYear(NamedTuple):
    """The backward pass's inductive hypothesis: true bounds for the year after the one that it is working on."""

    nodes: GraphNodes
    node_bounds: Float[Array, "block node action"]
    corner_bound: CornerBound
    vectors: Vectors


def _backward_pass(view: View, state: State, batch_size: int) -> YearBounds:
    """Both bounds at every node, by the induction in the module's docstring."""

    def step_back(next_year: _NextYear, inputs: tuple[GraphNodes, CornerBound]) -> tuple[_NextYear, YearBounds]:
        nodes, corner_bound = inputs

        # Heuristic: choose this year's controller nodes.
        batches = sawtooth.batches_for(jnp.maximum(nodes.used.max(), next_year.nodes.used.max()), batch_size)
        unforced = jnp.full(nodes.beliefs.shape[:2], backups.ANY_ACTION, jnp.int32)
        controller = backups.backup(view, nodes.beliefs, next_year.vectors, batch_size, batches, unforced)

        # Lower bound: α_t = B_t·α_{t+1} − η. Unused nodes are included, so every vector is that of a real policy.
        vectors = evaluation.backup_vectors(view, controller.action, controller.link, next_year.vectors)
        vectors = vectors - view.allowance(next_year.vectors)

        # Upper bound: Q*_t(b, a) ≤ b·R(·, a) + γ Σ_e max_a' (the sawtooth bound on Q*_{t+1}(τ(b, a, e), a')) + 2η.
        split = sawtooth.split_posteriors(
            view,
            nodes.beliefs,
            next_year.nodes,
            next_year.node_bounds,
            next_year.corner_bound,
            next_year.vectors,
            batch_size,
        )
        node_bounds = sawtooth.backup(view, nodes.beliefs, split, next_year.node_bounds)

        remainder_probability = jnp.where(split.is_inexact(), split.probability - split.ratio, 0)
        year = YearBounds(node_bounds, vectors, controller, split.node, split.ratio, remainder_probability)
        return _NextYear(nodes, node_bounds, corner_bound, vectors), year

    last_nodes = _select(state.nodes, -1)
    end = _NextYear(
        nodes=last_nodes,
        node_bounds=jnp.zeros_like(state.years.node_bounds[0]),
        corner_bound=state.corner_bounds[-1],
        vectors=jnp.zeros_like(last_nodes.beliefs),
    )
    _, years = jax.lax.scan(step_back, end, (_select(state.nodes, slice(-1)), state.corner_bounds[:-1]), reverse=True)
    return years


def step(view: View, limits: Limits, state: State, convergence: Convergence) -> tuple[State, Convergence]:
    """One pass forward and one back."""
    horizon = len(state.years.vectors)
    batch_size = state.nodes.beliefs.shape[2] // _BATCHES
    nodes_before = state.nodes.used[:-1].sum()
    state = state._replace(nodes=_forward_pass(view, state, batch_size))
    years = _backward_pass(view, state, batch_size)

    # From the roots to b₀, with one more η for that sum.
    allowance = view.allowance(years.node_bounds[0])
    low = view.start.value(view.start.root_values(years.vectors[0])) - allowance
    high = view.start.value(years.node_bounds[0, :, : view.start.roots_per_block].max(2)) + allowance

    # Every round's bounds are true, but a later one may be looser. Keep the best of each, and the policy that earns it.
    is_no_better = low <= convergence.lower
    latest = YearlyController(years.vectors, years.controller)
    best = jax.tree.map(lambda new, old: jnp.where(is_no_better, old, new), latest, state.best)
    low = jnp.maximum(low, convergence.lower)
    high = jnp.minimum(high, convergence.upper)

    converged = high - low <= point_based.target_gap(view, limits, low, high, horizon)
    added_no_nodes = state.nodes.used[:-1].sum() == nodes_before
    stalled = added_no_nodes & (convergence.upper - convergence.lower <= high - low)
    convergence = stopping.update_convergence(limits, convergence, low, high, converged, stalled)
    return state._replace(years=years, best=best), convergence


def _worst_values(view: View, horizon: int) -> Float[Array, " year"]:
    """From each year, the value of the worst reward in every year that is left."""
    return view.reward.min() * (view.discount ** indices(horizon).astype(view.reward.dtype)).cumsum()[::-1]


@jit()
def policy(view: View, best: YearlyController) -> GeneralPolicy:
    """The best controller, as a policy over the problem's own states."""
    vectors, controller = best
    if not isinstance(view, Blocks):
        return GeneralPolicy(vectors, controller.action, finite=True, link=controller.link[:, 0])
    outside_value = jnp.minimum(vectors.min((1, 2, 3)), _worst_values(view, len(vectors)))
    return GeneralPolicy(vectors, controller.action, finite=True, states=view.states, outside_value=outside_value)
