"""The loop that drives both bounds of a post-decision POMDP.

Each bound is valid after every round, whatever the other has done. So the accuracy asked of a
round, and the rules here for when a bound stops, are heuristic: they trade the gap against time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics import schedule
from jaxpomdp.numerics.arrays import dot
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems.models import POMDP, is_restricted
from jaxpomdp.problems.observations import Observation
from jaxpomdp.problems.repeated import Repeated
from jaxpomdp.problems.two_stage import OneKernel, TwoStage
from jaxpomdp.solvers import point_based, stopping
from jaxpomdp.solvers.post_decision import choice, informed, lookahead, lower, regimes, relaxation, sampling
from jaxpomdp.solvers.post_decision.model import has_long_memory, model_count, root_beliefs, stride_of, survey_count
from jaxpomdp.solvers.post_decision.policy import PostDecisionPolicy
from jaxpomdp.solvers.stopping import Convergence, Limits

_PATIENCE = 2  # The lower bound stops after this many slow rounds in a row.
_UPPER_ROUNDS_TO_TARGET = 25  # The upper bound stops if, at its last round's pace, it would need this many more.
_GAP_OVER_ACCURACY = 50  # Each bound's linear algebra may use up about one part in this many of the target gap.
_FIRST_RELATIVE_GAP = 0.1  # What is expected of hidden models or limits, before there are any bounds.


UpperBound = lookahead.BumpBound | informed.InformedBound


class Activity(NamedTuple):
    """Whether each bound is still worth another round."""

    lower_slow_rounds: Int[Array, ""]  # In a row, up to the last.
    upper_stopped: Bool[Array, ""]


class State(NamedTuple):
    """The solver between rounds."""

    lower: lower.LowerBound
    upper: UpperBound
    value_estimate: Float[Array, ""]  # Of V(b₀), to turn a relative tolerance into an accuracy.
    activity: Activity


def applies(problem: POMDP) -> bool:
    """Whether this solver can take the problem."""
    if isinstance(transition := problem.transition, Repeated):
        has_slice_per_survey = problem.observation.table.shape[-3] == transition.copies
        is_plain = type(problem.observation) is Observation and not is_restricted(problem)
        return isinstance(transition.base, OneKernel) and has_slice_per_survey and is_plain
    return isinstance(transition, TwoStage) and problem.observation.ignores_action


def has_bumps(problem: POMDP) -> bool:
    """Whether the upper bound can be refined by bumps."""
    return stride_of(problem) is not None and problem.change_limits is None


def working_elements(problem: POMDP) -> int:
    """About how many numbers a solve holds at once. The factors allow for copies and temporaries."""
    actions, states, observations = problem.observation.shape
    actions, observations = actions // survey_count(problem), observations * survey_count(problem)  # The menu's.
    models = model_count(problem)
    controller_vectors = lower.ELEMENTS_PER_VALUE * lower.capacity(problem) * states
    # The scores of a search, or the terms of a controller's backup, as far as the schedule holds them at once.
    all_at_once = lower.capacity(problem) * observations * max(actions * lower.capacity(problem), states)
    controller_vectors += min(all_at_once, schedule.current().block_elements)
    if not has_bumps(problem):
        return controller_vectors + (12 * actions * observations + 8 * regimes.count(problem)) * states
    bumps = sampling.BUMP_LEVELS * actions  # A level has about one position for each action.
    bump_weights = 2 * models * relaxation.CAPACITY * observations * bumps
    node_beliefs = 8 * states * (states // models + bumps)
    return bump_weights + node_beliefs + controller_vectors


def initialise(problem: POMDP) -> tuple[State, Convergence]:
    """Sample some beliefs, and set both bounds up. Only for a large controller is that worth compiling well."""
    return (_initialise_large if has_long_memory(problem) else _initialise_small)(problem)


def _initialise(problem: POMDP) -> tuple[State, Convergence]:
    menu = choice.menu_of(problem)
    guide = sampling.guide_values(menu)
    sample = sampling.sample_beliefs(menu, guide)
    root_values = dot(root_beliefs(problem), guide.max(0))
    state = State(
        lower=lower.initialise(problem, guide, sample.candidates),
        upper=lookahead.initialise(menu, guide[0], sample.bump_widths)
        if has_bumps(problem)
        else informed.initialise(guide),
        value_estimate=(dot(problem.start, problem.reward) + problem.discount * root_values).max(),
        activity=Activity(lower_slow_rounds=jnp.int32(0), upper_stopped=jnp.bool_(False)),
    )
    return state, stopping.initial_convergence(problem)


_initialise_small = jit(work="brief")(_initialise)
_initialise_large = jit()(_initialise)


def step(problem: POMDP, limits: Limits, state: State, convergence: Convergence) -> tuple[State, Convergence]:
    """One round of each bound that has not stopped."""
    new_lower, new_upper = point_based.run_concurrently((improve_lower, _improve_upper), problem, limits, state)
    state = state._replace(lower=new_lower, upper=new_upper)
    activity, convergence = _assess_progress(problem, limits, state, convergence)
    return state._replace(value_estimate=new_upper.bound, activity=activity), convergence


def policy(state: State) -> PostDecisionPolicy:
    """The best policy found."""
    return state.lower.best_policy


def _accuracy(problem: POMDP, limits: Limits, state: State) -> Float[Array, ""]:
    gap = point_based.target_gap(problem, limits, state.value_estimate, state.value_estimate)
    if has_long_memory(problem):  # The target is then seldom reached, so it is the present gap that matters.
        present_gap = state.upper.bound - state.lower.best_policy.bound
        gap = jnp.maximum(gap, jnp.minimum(present_gap, _FIRST_RELATIVE_GAP * jnp.abs(state.value_estimate)))
    return gap / _GAP_OVER_ACCURACY


@jit()
def improve_lower(problem: POMDP, limits: Limits, state: State) -> lower.LowerBound:
    def improve() -> lower.LowerBound:
        return lower.improve(problem, state.lower, _accuracy(problem, limits, state))

    return jax.lax.cond(state.activity.lower_slow_rounds < _PATIENCE, improve, lambda: state.lower)


@jit()
def _improve_upper(problem: POMDP, limits: Limits, state: State) -> UpperBound:
    def improve() -> UpperBound:
        menu = choice.menu_of(problem)
        if isinstance(state.upper, informed.InformedBound):
            return informed.improve(menu, state.upper)
        return lookahead.improve(menu, state.upper, _accuracy(problem, limits, state))

    return jax.lax.cond(state.activity.upper_stopped, lambda: state.upper, improve)


@jit(work="brief")
def _assess_progress(
    problem: POMDP, limits: Limits, state: State, previous: Convergence
) -> tuple[Activity, Convergence]:
    """Compare the bounds with the last round's. The solve has stalled once both have stopped."""
    lower_bound = state.lower.best_policy.bound
    upper_bound = state.upper.bound
    gap = upper_bound - lower_bound
    target_gap = point_based.target_gap(problem, limits, lower_bound, upper_bound)

    # The lower bound is the policy itself, so is worth improving even where the gap cannot close.
    # A rise counts if it is a fair share of either the target or the gap; the last term keeps a
    # target near zero from making every rise count.
    worthwhile_rise = jnp.minimum(target_gap / 10, gap / 50) + gap / 1e4
    slow_rounds = state.activity.lower_slow_rounds + 1
    if has_long_memory(problem):  # Rounds cost more, so a controller that has all its nodes gets no second chance.
        worthwhile_rise = gap / 50
        slow_rounds = jnp.where(state.lower.evaluated_count == lower.capacity(problem), _PATIENCE, slow_rounds)
    lower_slow_rounds = jnp.where(lower_bound - previous.lower > worthwhile_rise, 0, slow_rounds)

    # The first round refines nothing, and the second must choose its nodes before any mass flows
    # to bumps. So the upper bound's pace is judged only from the third.
    on_pace = previous.upper - upper_bound > (gap - target_gap) / _UPPER_ROUNDS_TO_TARGET
    worth_continuing = on_pace | (previous.iterations < 2)
    upper_stopped = state.activity.upper_stopped | ~worth_continuing | state.upper.is_full

    stalled = (lower_slow_rounds >= _PATIENCE) & upper_stopped
    convergence = stopping.update_convergence(limits, previous, lower_bound, upper_bound, gap <= target_gap, stalled)
    return Activity(lower_slow_rounds, upper_stopped), convergence
