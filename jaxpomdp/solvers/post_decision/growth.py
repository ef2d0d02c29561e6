"""Going on after the solver has stalled, with a larger controller and a tighter upper bound. All of it is heuristic."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxpomdp.numerics.threads import serial_lapack, side_by_side
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers import stopping
from jaxpomdp.solvers.anytime import Answer
from jaxpomdp.solvers.post_decision import choice, lower, solver
from jaxpomdp.solvers.post_decision.lookahead import BumpBound
from jaxpomdp.solvers.post_decision.model import model_count
from jaxpomdp.solvers.post_decision.tightening import TighteningBound, elements_for
from jaxpomdp.solvers.stopping import Convergence, Limits

# After each of its first rounds, the solver's own bumps are unlikely to close a gap that is this many times the target.
_REACH = (np.inf, 3, 1.2, 1)
_GROWTH = 3  # Of the controller's room. Each size is compiled afresh, so they are far apart.
_UPPER_NODES_PER_NODE = 8  # The controller grows once the upper bound has this many nodes for each of its own.
_SLOW_RISE = 0.01  # As a share of the gap. A full controller rests after a round that gains less.


def _can_tighten(problem: POMDP) -> bool:
    """With hidden models the gap is mostly in being told the model, which no better bumps would mend."""
    return solver.has_bumps(problem) and model_count(problem) == 1


def answers(problem: POMDP, limits: Limits, budget: float) -> Iterator[Answer]:
    """The solver's rounds; and then more, until neither bound can grow within half of this many numbers."""
    menu = choice.menu_of(problem)
    can_tighten = _can_tighten(problem) and elements_for(menu, nodes=sum(menu.reward.shape)) <= budget / 2
    rounds = stopping.rounds(solver.step, problem, limits, *solver.initialise(problem))
    for state, convergence in rounds:
        yield Answer.of(solver.policy(state), convergence)
        if can_tighten and _is_out_of_reach(limits, convergence):
            break
    yield from _grow(problem, limits, state, _tightening(menu, state) if can_tighten else None, budget / 2)


def _is_out_of_reach(limits: Limits, convergence: Convergence) -> bool:
    lower_bound, upper_bound = float(convergence.lower), float(convergence.upper)
    target = max(float(limits.tolerance), float(limits.rtol) * abs(lower_bound))
    return upper_bound - lower_bound > _REACH[min(int(convergence.iterations), len(_REACH)) - 1] * target


def _tightening(problem: POMDP, state: solver.State) -> TighteningBound:
    assert isinstance(state.upper, BumpBound)
    point_mass_values = np.asarray(state.upper.models.values, float)[0, : len(problem.start)]
    with serial_lapack:
        return TighteningBound(problem, point_mass_values, float(state.upper.bound))


def _grow(
    problem: POMDP, limits: Limits, state: solver.State, tightening: TighteningBound | None, budget: float
) -> Iterator[Answer]:
    """Rounds of both bounds, side by side. The controller rests between its sizes."""
    upper_bound, lower_is_resting = float(state.upper.bound), False
    state = state._replace(activity=state.activity._replace(lower_slow_rounds=jax.device_put(np.int32(0))))

    def improve_lower() -> lower.LowerBound:
        return state.lower if lower_is_resting else jax.block_until_ready(solver.improve_lower(problem, limits, state))

    def improve_upper() -> float:
        if tightening is None:
            return upper_bound
        with serial_lapack:
            tightening.improve(upper_bound - float(state.lower.best_policy.bound))
        return tightening.bound

    while True:
        nodes = len(state.lower.best_vectors)
        if tightening is not None and (tightening.is_exhausted or tightening.elements > budget):
            tightening = None
        is_due = tightening is None or tightening.values.size > _UPPER_NODES_PER_NODE * nodes
        has_room = _GROWTH * nodes * len(problem.start) * lower.ELEMENTS_PER_VALUE <= budget
        if lower_is_resting and is_due and has_room:
            state, lower_is_resting = state._replace(lower=lower.enlarged(state.lower, _GROWTH * nodes)), False
        if lower_is_resting and tightening is None:
            return

        before = state.lower
        after, upper_bound = side_by_side(improve_lower, improve_upper)
        state = state._replace(lower=after)
        lower_bound = float(after.best_policy.bound)
        is_slow = lower_bound - float(before.best_policy.bound) <= _SLOW_RISE * (upper_bound - lower_bound)
        lower_is_resting |= is_slow and int(before.evaluated_count) == len(before.best_vectors)
        yield Answer(after.best_policy, lower_bound, upper_bound)
