"""Adaptive management, in simulated runs (`adapt`) and on a real series (`replay`)."""

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jaxpomdp.adaptive.updating import check_learnable, myopic_policy, replan, update_weights, weight_columns
from jaxpomdp.builders.alignment import reference_grids
from jaxpomdp.builders.lagging import lagged_grids
from jaxpomdp.builders.mixing import Models, RivalModels, alike, model_weights
from jaxpomdp.errors import InputError, check_count
from jaxpomdp.numerics import checks, schedule
from jaxpomdp.numerics.arrays import dot, nearest
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.derivatives import without_gradient
from jaxpomdp.numerics.loops import for_each
from jaxpomdp.problems.grids import Grids
from jaxpomdp.problems.matching import by_name, matching_points, matching_states
from jaxpomdp.problems.models import MDP
from jaxpomdp.problems.policies import TabularPolicy
from jaxpomdp.simulation.policies import DISCRETE
from jaxpomdp.simulation.problem_environment import Start, start_distribution
from jaxpomdp.simulation.records import check_records, filter_series
from jaxpomdp.simulation.results import variable_columns
from jaxpomdp.simulation.rollouts import SEEDS
from jaxpomdp.solvers.api import working_elements

if TYPE_CHECKING:
    import pandas as pd

# About how many numbers a block of replicates may hold on a CPU, and how many times more on an accelerator.
# They trade memory against the overhead of small blocks.
_BLOCK_ELEMENTS = 4e6
_ACCELERATOR_FACTOR = 64


class Learning(eqx.Module):
    """What `adapt` returns. Arrays have the axes `[replicate, year]`, and are in the problem's units.

    Attributes:
        models: The models' names.
        stock: The true state, before that year's harvest.
        quota: The action taken.
        reward: That year's reward, not discounted.
        weights: The weights on which that year's quota was set, with the axes `[replicate, year, model]`.
        ruled_out: Marks years whose outcome no model with any weight allows; the weights then stay as they were.
        value: The discounted sum of each run's rewards.
        converged: Whether every policy that was followed had converged.
    """

    models: tuple[str, ...] = eqx.field(static=True)
    stock: Float[Array, "replicate year"]
    quota: Float[Array, "replicate year"]
    reward: Float[Array, "replicate year"]
    weights: Float[Array, "replicate year model"]
    ruled_out: Bool[Array, "replicate year"]
    value: Float[Array, " replicate"]
    converged: Bool[Array, ""]
    _grids: Grids

    def to_frame(self) -> "pd.DataFrame":
        """Every run, as one long table.

        Returns:
            A row for each replicate and year, with its stock, quota, reward and ruled_out, and a column
                `weight_NAME` for each model. Several variables and named actions get columns too.
        """
        import pandas as pd

        index = pd.MultiIndex.from_product([range(size) for size in self.stock.shape], names=["replicate", "year"])
        columns = {name: np.ravel(getattr(self, name)) for name in ("stock", "quota", "reward", "ruled_out")}
        columns |= variable_columns(self._grids, self.stock, self.quota)
        return pd.DataFrame(columns | weight_columns(self.models, self.weights), index=index).reset_index()


class _PolicyTable(NamedTuple):
    """Policies that were solved beforehand. With a delay, each action in the queue has an axis."""

    weights: Float[Array, "vector model"]
    actions: Int[Array, "vector state *queue"]


class _Knowledge(NamedTuple):
    """What the manager knows when it sets a quota."""

    lagged_state: Int[Array, " 1+delay"]  # The last state seen, then the actions taken since, the oldest first.
    log_weights: Float[Array, " model"]
    policy: Int[Array, " state"] | None  # Last year's; None if a table is followed.


class _History(NamedTuple):
    """What happened in a year, or in each year of some runs."""

    state: Int[Array, "..."]
    ruled_out: Bool[Array, "..."]
    action: Int[Array, "..."]
    weights: Float[Array, "... model"]
    converged: Bool[Array, "..."]


def _manage_year(
    models: RivalModels, truth: MDP, table: _PolicyTable | None, known: _Knowledge, uniform: Float[Array, ""]
) -> tuple[_Knowledge, _History]:
    """Set a quota; let the oldest action in the queue move the last state seen; and learn from where it leads."""
    if table is None:
        assert known.policy is not None
        policy, converged = replan(models, known.log_weights, known.policy)
        action = policy[known.lagged_state[0]]
    else:
        policy, converged = None, jnp.bool_(True)
        vector = ((table.weights - jnp.exp(known.log_weights)[None, :]) ** 2).sum(1).argmin()
        action = table.actions[vector, *known.lagged_state]

    state_and_queue = jnp.append(known.lagged_state, action)
    state, oldest_action = state_and_queue[0], state_and_queue[1]  # Without a delay, that is this year's action.
    next_state = truth.transition.sample(oldest_action[None], state[None], uniform[None])[0]
    log_weights, ruled_out = update_weights(known.log_weights, models.probabilities(oldest_action, state, next_state))
    lagged_state = state_and_queue[1:].at[0].set(next_state)  # The next state takes the oldest action's place.
    history = _History(state, ruled_out, action, jnp.exp(known.log_weights), converged)
    return _Knowledge(lagged_state, log_weights, policy), history


def _block_count(problems: list[MDP], truth: MDP, table: _PolicyTable | None, replicates: int) -> int:
    """Into how many blocks the replicates must be cut."""
    if table is None:
        elements = working_elements(problems[0])
    else:
        elements = table.weights.size + truth.transition.terms * len(problems)
    factor = 1 if schedule.current() == schedule.CPU else _ACCELERATOR_FACTOR
    return math.ceil(replicates / max(1, int(_BLOCK_ELEMENTS / elements * factor)))


@jit("years", "replicates")
def _simulate_runs(
    problems: list[MDP],
    truth: MDP,
    table: _PolicyTable | None,
    weights: Float[Array, " model"],
    start: Float[Array, " lagged_state"],
    seed: Int[Array, ""],
    years: int,
    replicates: int,
) -> _History:
    """Every run's history, with the leading axes [replicate, year]. Without a `table`, each year is solved anew."""
    models = RivalModels.of(problems)
    lagged_shape = (start.size,) if table is None else table.actions.shape[1:]
    delay = len(lagged_shape) - 1
    first_policy = None
    if table is None:  # All runs begin with the same weights, so share this solve.
        first_policy, _ = replan(models, jnp.log(weights), myopic_policy(problems[0]))

    def run(uniforms: Float[Array, " draw"]) -> _History:
        first_index = jnp.searchsorted(start.cumsum(), uniforms[0] * start.sum(), side="right")
        lagged_state = jnp.stack(jnp.unravel_index(first_index, lagged_shape)).astype(jnp.int32)
        known = _Knowledge(lagged_state, jnp.log(weights), first_policy)
        _, history = jax.lax.scan(functools.partial(_manage_year, models, truth, table), known, uniforms[1:])
        # A year's state and outcome are seen `delay` turns after its quota was set, so the loop ran that much longer.
        return _History(
            state=history.state[delay:],
            ruled_out=history.ruled_out[delay:],
            action=history.action[:years],
            weights=history.weights[:years],
            converged=history.converged[:years],
        )

    blocks = _block_count(problems, truth, table, replicates)
    draws = 1 + years + delay  # One for the start, and one for each turn.
    uniforms = jax.random.uniform(jax.random.key(seed), (blocks, math.ceil(replicates / blocks), draws), start.dtype)
    # Re-solving in lockstep would take every branch of every run's solver.
    run_block = functools.partial(for_each, run) if table is None else jax.vmap(run)
    by_block = jax.lax.map(run_block, uniforms)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:replicates], by_block)


_NOT_FOR_THESE_MODELS = "policy must come from solve_passive, or from solving learning_mdp, for these models"


def _as_table(policy: Any, truth: MDP, models: tuple[str, ...]) -> tuple[_PolicyTable, Grids]:
    """Check a policy over weights. Return it as a table, with the grids of its state and any queue of actions."""
    # Anything else is given the truth's grids, which have no weights, so is refused below.
    grids = policy.grids if isinstance(policy, TabularPolicy) and policy.policy.ndim == 1 else truth.grids
    weights, *lagged_axes = grids.axes
    delay = len(lagged_axes) - len(truth.grids.sizes)
    if weights.points.shape[1:] != (len(models),) or delay < 0:
        raise InputError(_NOT_FOR_THESE_MODELS)
    own = Grids.product(tuple(lagged_axes), grids.actions, grids.names.actions)
    known = lagged_grids(truth.grids, delay) if delay else truth.grids
    if sorted(own.sizes) != sorted(known.sizes):
        raise InputError(_NOT_FOR_THESE_MODELS)

    # The policy may list the models, the states and the actions in other orders.
    by_vector = policy.policy.reshape(len(weights.points), -1)[:, matching_states(own, known)]
    actions = jnp.asarray(matching_points(known.action, own.action), jnp.int32)[by_vector]
    model_order = by_name(weights.labels, models)
    vectors = weights.points if model_order is None else weights.points[:, model_order]
    return _PolicyTable(vectors, actions.reshape(-1, len(truth.reward), *(known.actions.size,) * delay)), known


def adapt(
    models: Models,
    truth: MDP,
    weights: ArrayLike | Mapping[str, float] | None = None,
    *,
    policy: Any = None,
    years: int = 50,
    replicates: int = 100,
    start: Start = None,
    seed: int | Array = 0,
) -> Learning:
    """Simulate adaptive management.

    Each year the manager solves `mix(models, weights)`, starting from last year's policy, acts,
    sees the next state, and updates the weights by Bayes' rule.

    Args:
        models: A list of MDPs, or a dict of them by name.
        truth: The MDP that the runs follow, on the same grid. It need not be among the models.
        weights: The first year's, one for each model; equal by default.
        policy: Follow this instead of re-solving, at its nearest weights. It is the result of
            `solve_passive`, or a solution of `learning_mdp`. If it has a delay, the manager acts
            and learns that much later, and `start` is the last state seen with the actions since.
        years: The length of each run.
        replicates: The number of runs.
        start: The first state, as an index, a distribution or a dict of its variables; uniform by default.
            Indices are the first model's.
        seed: The seed of the random numbers.

    Returns:
        Every run's stocks, quotas, rewards and weights.

    Raises:
        InputError: If the models and the truth are not MDPs on one grid, `policy` is not for them, or the
            discount is 1 without a `policy`.

    Examples:
        The stock is high every year, which one model expects four times as often as the other.

        >>> import jaxpomdp as jp
        >>> def model(high):
        ...     return jp.MDP([[[1 - high, high], [1 - high, high]]], reward=[[0], [1]])
        >>> runs = jp.adapt({"poor": model(0.2), "rich": model(0.8)}, truth=model(1), years=3, replicates=1)
        >>> runs.to_frame()["weight_rich"].round(3).tolist()
        [0.5, 0.8, 0.941]
    """
    names, problems = check_learnable(models, will_solve=policy is None)
    truth = alike("truth", truth, problems[0], reference_grids(problems))
    check_count("years", years)
    check_count("replicates", replicates)
    what = f"{replicates:,} runs of {years:,} years"
    checks.check_memory(what, replicates * years, copies=8 + 2 * len(names), remedy="use fewer")
    table, known_grids = (None, truth.grids) if policy is None else _as_table(policy, truth, names)
    distribution = start_distribution(known_grids, start)
    seed = checks.index("seed", seed, SEEDS)

    first_weights = model_weights(weights, names)
    drawn = eqx.tree_at(lambda own: own.transition, truth, without_gradient(truth.transition, DISCRETE))
    problems, first_weights, distribution = without_gradient((problems, first_weights, distribution), DISCRETE)
    history = _simulate_runs(problems, drawn, table, first_weights, distribution, seed, years, replicates)
    reward = truth.reward[history.state, history.action]
    return Learning(
        models=names,
        stock=truth.grids.states[history.state],
        quota=truth.grids.actions[history.action],
        reward=reward,
        weights=history.weights,
        ruled_out=history.ruled_out,
        value=dot(reward, truth.discount ** jnp.arange(years, dtype=reward.dtype)),
        converged=(history.converged if policy is None else policy.converged).all(),
        _grids=truth.grids,
    )


class _Plan(NamedTuple):
    """The weights after a year's survey, and the policy for them."""

    log_weights: Float[Array, " model"]
    policy: Int[Array, " state"]


@jit()
def _replay(
    problems: list[MDP],
    weights: Float[Array, " model"],
    likelihoods: Float[np.ndarray, "year model"],
    states: Int[np.ndarray, " year"],
) -> _History:
    """Each year, learn from the survey, and then set a quota for the state that it shows."""
    models = RivalModels.of(problems)

    def replay_year(plan: _Plan, survey: tuple[Any, Any]) -> tuple[_Plan, _History]:
        likelihood, state = survey
        log_weights, ruled_out = update_weights(plan.log_weights, likelihood)
        policy, converged = replan(models, log_weights, plan.policy)
        return _Plan(log_weights, policy), _History(state, ruled_out, policy[state], jnp.exp(log_weights), converged)

    _, history = jax.lax.scan(replay_year, _Plan(jnp.log(weights), myopic_policy(problems[0])), (likelihoods, states))
    return history


def replay(
    models: Models,
    surveys: ArrayLike,
    catches: ArrayLike,
    weights: ArrayLike | Mapping[str, float] | None = None,
    *,
    years: ArrayLike | None = None,
) -> "pd.DataFrame":
    """The weights that a real series leads to, and the quota that passive adaptive management would have set.

    Args:
        models: A list of MDPs, or a dict of them by name.
        surveys: Each year's survey in the models' units, which counts as exact; NaN where there was none.
        catches: Each year's catch, as for `hindcast`.
        weights: The weights before the series, one for each model; equal by default.
        years: Increasing years, consecutive by default.

    Returns:
        A row for each year. The columns are year, survey, catch, quota (NaN without a survey), ruled_out
            (no model allows that year's survey), converged, and each model's `weight_NAME` after the survey.

    Raises:
        InputError: If the models are not discounted MDPs on one grid, or the series are not as `hindcast` needs.
    """
    import pandas as pd

    names, problems = check_learnable(models, will_solve=True)
    records = check_records(problems[0], surveys, catches, years)
    grids = problems[0].grids
    has_survey = ~np.isnan(records.surveys)
    states = np.asarray(nearest(grids.states, checks.finite("surveys", np.nan_to_num(records.surveys))))

    # A model's likelihood is its forecast, from the year before, of the state that was seen.
    # The first year, and any without a survey, teach nothing.
    forecasts = np.stack(
        [filter_series(problem, records.surveys, records.usable_catches)[1] for problem in problems], axis=2
    )
    likelihoods = np.ones((len(states), len(names)), forecasts.dtype)
    likelihoods[1:] = np.where(has_survey[1:, None], forecasts[np.arange(len(states) - 1), states[1:]], 1)

    history = jax.device_get(_replay(problems, model_weights(weights, names), likelihoods, states))
    quota = np.where(has_survey, np.asarray(grids.actions)[history.action], np.nan)
    columns = records.columns() | {"quota": quota, "ruled_out": history.ruled_out, "converged": history.converged}
    return pd.DataFrame(columns | weight_columns(names, history.weights))
