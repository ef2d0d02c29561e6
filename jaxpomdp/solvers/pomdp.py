"""Handing a POMDP to the solver that suits its structure.

The solvers that work on the host are imported only when they are used, since their parts of SciPy are slow to load.
"""

import itertools
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.numerics.compiling import is_staging, jit
from jaxpomdp.problems.models import POMDP, refuse_restricted
from jaxpomdp.problems.observations import MixedObservability, Observation
from jaxpomdp.problems.operators import Dense
from jaxpomdp.problems.two_stage import PostDecision
from jaxpomdp.solvers import anytime, stopping
from jaxpomdp.solvers.anytime import Answer
from jaxpomdp.solvers.general import horizon as finite_horizon
from jaxpomdp.solvers.general import solver as general
from jaxpomdp.solvers.general.structure import find_blocks
from jaxpomdp.solvers.general.views import SingleBlock, View
from jaxpomdp.solvers.policy import SolvedPolicy
from jaxpomdp.solvers.post_decision import solver as post_decision
from jaxpomdp.solvers.stepwise import Stepwise
from jaxpomdp.solvers.stopping import Convergence, Driver, Limits

# Rows within this L1 distance are taken for the same row, printed differently. The bounds are widened to match.
_ROW_TOLERANCE = 1e-9
_FEWEST_STATES = 8  # Smaller problems may have the form by chance, and the general solver closes them.

_single_block = jit()(SingleBlock.of)


def _widening(problem: POMDP, distance: float) -> float:
    """The most that any policy's value can change, if each year's outcome is perturbed by this L1 distance.

    Let p and p' be the two problems' distributions of the next state and observation, given a state and action.
    Each is a transition row times observation rows, so |p − p'|₁ ≤ δ, the sum of the greatest L1 distances
    between transition rows and between observation rows. That sum is `distance`.

    A policy is a rule from past actions and observations to the next action, and is the same rule in both
    problems: a solution keeps the problem that its beliefs are filtered with. Change from p to p' one year at a
    time. The change in year t moves the value by γ^(t+1) times an average of (p − p')·W, where W is the policy's
    value from the next year on. Since p − p' sums to zero, W may be centred, and

        |(p − p')·W|  ≤  δ/2 · span W  ≤  δ/2 · span r/(1 − γ).

    Summed over the years, the values differ by at most γ/2 · δ · span r/(1 − γ)². That holds for every policy, so
    for the optimum too, and both bounds may be moved outwards by it. Leaving out the factor γ/2 errs on the safe
    side, by at least twofold, which also covers the rounding in δ.

    The solver is told of it in `Limits`, and aims at a gap that leaves room. `api` then widens all that it reports.
    """
    return distance * float(np.ptp(np.asarray(problem.reward))) / (1 - float(problem.discount)) ** 2


def _distance_from_form(transition: Float[np.ndarray, "action state next_state"], action: int, stride: int) -> float:
    """The greatest L1 distance of one action's rows from those that the post-decision form would give it."""
    post_state = np.maximum(np.arange(transition.shape[1]) - action * stride, 0)
    return float(np.abs(transition[action] - transition[0, post_state]).sum(1).max())


def _possible_strides(transition: Float[np.ndarray, "action state next_state"]) -> list[int]:
    """The strides k that pass a quick test: action 1 in the top state has the row of action 0, k states lower."""
    actions, states, _ = transition.shape
    strides = np.flatnonzero(np.abs(transition[0, ::-1] - transition[1, -1]).sum(1) <= _ROW_TOLERANCE)
    return strides[(strides > 0) & (strides * (actions - 1) < states)].tolist()


def as_post_decision(problem: POMDP) -> tuple[POMDP, float]:
    """A dense problem in post-decision form if it has it, and the most that this can change any policy's value.

    The form is `transition[a, s] = transition[0, max(s − a·stride, 0)]`, with observations that ignore the action.
    Any other problem comes back as it is. `_widening` derives the change in value.
    """
    actions, states, _ = problem.transition.shape
    if not isinstance(problem.transition, Dense) or isinstance(problem.observation, MixedObservability):
        return problem, 0.0
    transition = np.asarray(problem.transition.table)
    observation = np.asarray(problem.observation.table)
    observation_distance = float(np.abs(observation - observation[:1]).sum(2).max())
    if actions < 2 or states < _FEWEST_STATES or observation_distance > _ROW_TOLERANCE:
        return problem, 0.0

    for stride in _possible_strides(transition):
        if _distance_from_form(transition, 1, stride) > _ROW_TOLERANCE:  # One action is quicker to try than all.
            continue
        transition_distance = max(_distance_from_form(transition, action, stride) for action in range(actions))
        if transition_distance <= _ROW_TOLERANCE:
            operators = (
                PostDecision(problem.transition.table[0], actions, stride),
                Observation(problem.observation.table[:1], actions),
            )
            in_form = eqx.tree_at(lambda pomdp: (pomdp.transition, pomdp.observation), problem, operators)
            return in_form, _widening(problem, observation_distance + transition_distance)
    return problem, 0.0


def working_elements(problem: POMDP) -> int:
    """About how many numbers solving the problem holds at once, if no structure is found in it."""
    if post_decision.applies(problem):
        return post_decision.working_elements(problem)
    return general.working_elements(jax.eval_shape(SingleBlock.of, problem))


def _check_memory(problem: POMDP, elements: int) -> None:
    actions, states, _ = problem.transition.shape
    what = f"solving a problem of {states:,} states and {actions:,} actions"
    checks.check_memory(what, elements, remedy="use coarser grids (quota_stride, survey_stride)")


def _view(problem: POMDP, horizon: int | None, seek_blocks: bool) -> View:
    """The problem as the general solver is to see it, if there is memory for that."""
    blocks = find_blocks(problem, horizon is None) if seek_blocks else None
    view = blocks or _single_block(problem)
    _check_memory(
        problem, finite_horizon.working_elements(view, horizon) if horizon else general.working_elements(view)
    )
    return view


def _host_answers(problem: POMDP, limits: Limits, budget: float | None) -> Iterator[Answer] | None:
    """The rounds of a solver that runs on the host, if the problem suits one."""
    if isinstance(problem.observation, MixedObservability):
        from jaxpomdp.solvers.search import solver as search

        return search.answers(problem, budget) if search.applies(problem) else None
    from jaxpomdp.solvers.small import solver as small

    if (blocks := small.suitable_blocks(problem)) is None:
        return None
    answers = small.answers(problem, blocks, budget)
    if small.is_only_a_trial(blocks):
        return itertools.chain(
            answers, _compiled_answers(problem, limits, budget or 0, None, use_post_decision=False, seek_blocks=True)
        )
    return answers


def _compiled_answers(
    problem: POMDP, limits: Limits, budget: float, horizon: int | None, use_post_decision: bool, seek_blocks: bool
) -> Iterator[Answer]:
    """The rounds of a compiled solver. Without a horizon, it grows as it stalls, until it holds `budget` numbers."""
    if use_post_decision:
        from jaxpomdp.solvers.post_decision import growth as post_decision_growth

        yield from post_decision_growth.answers(problem, limits, budget)
        return
    view = _view(problem, horizon, seek_blocks)
    if horizon is None:
        from jaxpomdp.solvers.general import growth as general_growth

        yield from general_growth.answers(problem, view, limits, budget, seek_blocks)
        return
    step, initial = stopping.in_batches(finite_horizon.step, 1), finite_horizon.initialise(problem, view, horizon)
    for stages, convergence in stopping.rounds(step, view, limits, *initial):
        yield Answer.of(finite_horizon.policy(view, stages.best), convergence)


def _post_decision_policy(solver: Stepwise) -> SolvedPolicy:
    return post_decision.policy(solver.state)


def _horizon_policy(solver: Stepwise) -> SolvedPolicy:
    return finite_horizon.policy(solver.view, solver.state.best)


def _general_policy(solver: Stepwise) -> SolvedPolicy:
    assert isinstance(solver.problem, POMDP)
    return general.policy(solver.problem, solver.view, solver.state.lower.best)


def begin(problem: POMDP, limits: Limits, horizon: int | None, use_post_decision: bool, seek_blocks: bool) -> Stepwise:
    """The first compiled solver that is permitted and applies. It keeps its first size, so can be traced."""
    if use_post_decision and horizon is None and post_decision.applies(problem):
        initial = post_decision.initialise(problem)
        return Stepwise(problem, limits, *initial, post_decision.step, _post_decision_policy, batch=None)
    view = _view(problem, horizon, seek_blocks)
    if horizon is not None:
        stages = finite_horizon.initialise(problem, view, horizon)
        return Stepwise(problem, limits, *stages, finite_horizon.step, _horizon_policy, view=view)
    bounds = general.initialise(problem, view)
    return Stepwise(problem, limits, *bounds, general.step, _general_policy, batch=None, view=view)


def run(
    problem: POMDP, limits: Limits, driver: Driver, horizon: int | None, *, use_post_decision: bool, seek_blocks: bool
) -> tuple[SolvedPolicy, Convergence]:
    """The best policy and its bounds, from the first solver that is permitted and applies."""
    use_post_decision = use_post_decision and horizon is None and post_decision.applies(problem)
    seek_blocks = seek_blocks and not is_traced(problem)
    if use_post_decision:
        _check_memory(problem, post_decision.working_elements(problem))
    else:
        refuse_restricted(problem, "the general solver", "solve what harvest_pomdp made, with no horizon= or method=")

    # A problem that was built from bad values inside `jit` is left to a compiled solver, which marks it invalid.
    can_use_host = not is_staging((problem, limits)) and anytime.is_finite(problem)
    budget, answers = anytime.budget(driver) if can_use_host else None, None
    if can_use_host and seek_blocks and horizon is None and not use_post_decision:
        answers = _host_answers(problem, limits, budget)
    if answers is None and budget is not None:
        answers = _compiled_answers(problem, limits, budget, horizon, use_post_decision, seek_blocks)
        # No blind policy keeps to limits on change. A timeout of zero cannot be kept, and asks for one round.
        if driver.timeout and problem.change_limits is None:
            answers = anytime.after_first_bounds(problem, horizon, answers)
    if answers is not None:
        return driver.follow(anytime.best_so_far(problem, limits, horizon, answers))

    solver = begin(problem, limits, horizon, use_post_decision, seek_blocks).finish(driver)
    return solver.answer, solver.convergence
