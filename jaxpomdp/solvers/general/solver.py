"""The loop that drives both bounds, for an infinite horizon.

Each round improves the two side by side, and each is guided by the other's state from the round before. Both are true
after every round, so the accuracies and the tests for progress here are all heuristics.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics.arrays import argmax
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.observations import MixedObservability
from jaxpomdp.solvers import point_based, stopping
from jaxpomdp.solvers.general import informed, lower, upper
from jaxpomdp.solvers.general.blocks import Blocks
from jaxpomdp.solvers.general.evaluation import EvaluatedController
from jaxpomdp.solvers.general.lower import LowerBound
from jaxpomdp.solvers.general.policy import GeneralPolicy, first_step_for
from jaxpomdp.solvers.general.upper import UpperBound
from jaxpomdp.solvers.general.views import View
from jaxpomdp.solvers.stopping import Convergence, Limits

# All of these are tuned choices, which trade time against the final gap.
_LOWER_PATIENCE, _UPPER_PATIENCE = 8, 4  # A bound rests after this many rounds in a row of little gain.
_QMDP_ACCURACY = 1e-5  # As a share of the largest reward.
_TARGET_OVER_ACCURACY = 20  # Inner loops aim this many times finer than the target gap.
_GAP_OVER_ACCURACY = 500  # But a controller is never evaluated more than this many times finer than the present gap.


class IdleRounds(NamedTuple):
    """For each bound, how many rounds in a row have brought little gain."""

    lower: Int[Array, ""]
    upper: Int[Array, ""]


class State(NamedTuple):
    """The solver between rounds."""

    lower: LowerBound
    upper: UpperBound
    idle: IdleRounds


def working_elements(view: View) -> int:
    """About how many numbers a solve holds at once. Each factor is a rough count of the arrays of that size."""
    blocks, states, actions, edges = view.sizes
    graph = upper.graph_sizes(view)
    splits = 6 * actions**2 * edges * graph.capacity
    posteriors = 3 * edges * states * (graph.batch_size + actions)
    vectors = 16 * blocks * states * lower.BATCHES * view.scale * lower.nodes_per_batch(view)
    return splits + posteriors + vectors


@jit()
def initialise(problem: POMDP, view: View) -> tuple[State, Convergence]:
    """Set both bounds up."""
    upper_bound = upper.initialise(view, _QMDP_ACCURACY * jnp.abs(view.reward).max())
    state = State(lower.initialise(view), upper_bound, IdleRounds(jnp.int32(0), jnp.int32(0)))
    return state, stopping.initial_convergence(problem)


def _accuracy(view: View, limits: Limits, state: State, convergence: Convergence) -> Float[Array, ""]:
    """The error at which the inner loops of a round may stop."""
    low = jnp.maximum(convergence.lower, 0)
    return point_based.target_gap(view, limits, low, upper.bound_at_start(view, state.upper)) / _TARGET_OVER_ACCURACY


@jit()
def _improve_lower(view: View, limits: Limits, state: State, convergence: Convergence) -> LowerBound:
    """A round of the lower bound, unless it is resting."""
    gap = jnp.where(convergence.iterations > 0, convergence.upper - convergence.lower, 0)
    accuracy = jnp.maximum(_accuracy(view, limits, state, convergence), gap / _GAP_OVER_ACCURACY)
    # Linking by distance starts well, and can break a deadlock, so every other idle round tries it.
    link_by_distance = (convergence.iterations == 0) | (state.idle.lower % 2 == 1)

    def improve() -> LowerBound:
        corner_bound, graph = state.upper.corner_bound, state.upper.nodes
        return lower.improve(view, state.lower, corner_bound, graph, convergence.iterations, link_by_distance, accuracy)

    return jax.lax.cond(state.idle.lower < _LOWER_PATIENCE, improve, lambda: state.lower)


@jit()
def _improve_upper(view: View, limits: Limits, state: State, convergence: Convergence) -> UpperBound:
    """A round of the upper bound, unless it is resting."""

    def improve() -> UpperBound:
        return upper.improve(view, state.upper, state.lower.point_vectors, _accuracy(view, limits, state, convergence))

    return jax.lax.cond(state.idle.upper < _UPPER_PATIENCE, improve, lambda: state.upper)


@jit(work="brief")
def _assess_progress(
    view: View, limits: Limits, state: State, convergence: Convergence
) -> tuple[IdleRounds, Convergence]:
    """Compare the bounds in `state` with the last round's, in `convergence`. The solver stalls once both rest."""
    low = state.lower.best.bound
    high = upper.bound_at_start(view, state.upper)
    gap = high - low
    target = point_based.target_gap(view, limits, low, high)
    rise = low - convergence.lower
    fall = convergence.upper - high

    # The fractions are tuned. A rise must matter beside the target or the gap, and not be negligible beside the gap.
    lower_is_gaining = rise > jnp.minimum(target / 10, gap / 50) + gap / 1e4
    is_sweeping = ~state.upper.fast_informed_converged & (convergence.iterations < informed.calls_to_converge(view))
    upper_is_gaining = (fall > gap / 300) | is_sweeping
    # Each bound guides the other's search, so a large gain in one wakes the other.
    large_gain = gap / 5
    idle = IdleRounds(
        lower=jnp.where(lower_is_gaining | (fall > large_gain), 0, state.idle.lower + 1),
        upper=jnp.where(upper_is_gaining | (rise > large_gain), 0, state.idle.upper + 1),
    )
    stalled = (idle.lower >= _LOWER_PATIENCE) & (idle.upper >= _UPPER_PATIENCE)
    return idle, stopping.update_convergence(limits, convergence, low, high, gap <= target, stalled)


def step(view: View, limits: Limits, state: State, convergence: Convergence) -> tuple[State, Convergence]:
    """One round of each bound that is not resting."""
    improvements = (_improve_lower, _improve_upper)
    lower_bound, upper_bound = point_based.run_concurrently(improvements, view, limits, state, convergence)
    state = state._replace(lower=lower_bound, upper=upper_bound)
    idle, convergence = _assess_progress(view, limits, state, convergence)
    return state._replace(idle=idle), convergence


@jit(work="brief")
def policy(problem: POMDP, view: View, best: EvaluatedController) -> GeneralPolicy:
    """The best controller, as a policy over the problem's own states."""
    vectors = best.vectors[None]  # One year, which repeats.
    action = best.controller.action[None]
    if not isinstance(view, Blocks):
        return GeneralPolicy(vectors, action, link=best.controller.link)  # The axis of one block serves as the year's.

    outside_value = jnp.minimum(problem.reward.min() / (1 - problem.discount), vectors.min())[None]
    within_blocks = GeneralPolicy(vectors, action, states=view.states, outside_value=outside_value)
    if isinstance(problem.observation, MixedObservability):
        return within_blocks

    # The start belief may span blocks, so it needs a vector of its own, for the first action that gave the bound.
    first_action = argmax(view.start.q_values(view.start.root_values(best.vectors)))
    first_step = first_step_for(problem, within_blocks, first_action)
    return GeneralPolicy(vectors, action, states=view.states, outside_value=outside_value, first_step=first_step)
