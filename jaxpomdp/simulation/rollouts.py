"""Monte Carlo replicates of policies.

Each year a run draws a survey of the true state, lets the manager act on it, and draws the next state. A draw
inverts a cumulative distribution at a uniform number, and every policy is given the same numbers, so that
differences between policies have little sampling error.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped, UInt32
from numpy.typing import ArrayLike

from jaxpomdp.errors import InputError, check_count
from jaxpomdp.numerics import checks, schedule
from jaxpomdp.numerics.arrays import dot, draw
from jaxpomdp.numerics.compiling import is_staging, jit
from jaxpomdp.numerics.loops import for_each
from jaxpomdp.numerics.threads import in_threads
from jaxpomdp.problems.grids import Grids, Labels
from jaxpomdp.problems.models import MDP, POMDP, Problem, as_belief
from jaxpomdp.problems.policies import BeliefPolicy, ControllerPolicy
from jaxpomdp.simulation.managers import Prepared, Situation, manager_for, prepare_policy
from jaxpomdp.simulation.policies import Policy, by_name

if TYPE_CHECKING:
    import pandas as pd

# The most replicates that run together. Larger blocks make larger products, but hold more beliefs at once and
# leave fewer blocks to share among cores. Each block has its own key, so changing this changes a seed's runs.
_BLOCK_REPLICATES = 2560
# Roughly, with the scores of its search. It limits the blocks that an accelerator takes at once.
_ARRAYS_PER_BELIEF = 16
SEEDS = 2**31  # A seed is held as an int32.

# A run's first state: its index, a distribution over states, a value for each variable, or None for the default.
Start = ArrayLike | Mapping[str, Any] | None


def variable_columns(grids: Grids, stock: Array, quota: Array) -> dict[str, np.ndarray]:
    """Further columns for a table of runs: each variable if there are several, and the action's name if it has one."""
    columns: dict[str, np.ndarray] = {}
    if len(grids.axes) > 1:  # Then `stock` holds the state's index.
        columns |= grids.columns(np.asarray(stock).astype(int))
    if grids.names.actions is not None:
        columns |= grids.action.columns(grids.action.locate(np.ravel(quota)))
    return columns


class Simulation(eqx.Module):
    """What `simulate` returns. Arrays have the axes `[policy, replicate, year]`, and are in the problem's units.

    For a problem made from arrays, `stock`, `survey` and `quota` are the state, observation and
    action indices.

    Attributes:
        policies: The policies' names, in the order of the first axis.
        stock: The true state, before that year's harvest.
        survey: The observation of that state. With a choice of surveys, it is NaN in a year without one.
        quota: The action taken.
        reward: That year's reward, not discounted.
        value: The discounted sum of each run's rewards, with the axes `[policy, replicate]`.
        model: If the true problem hides its model, the position of each replicate's; otherwise None.
        weights: For each policy that was solved with hidden models, by name, the weights that it gave them when it
            set each quota, with the axes `[replicate, year, model]`.
        next_survey: With a choice of surveys, the position of the one that was paid for along with each quota, and
            that gives the next year's `survey`; otherwise None.
    """

    policies: tuple[str, ...] = eqx.field(static=True)
    stock: Float[Array, "policy replicate year"]
    survey: Float[Array, "policy replicate year"]
    quota: Float[Array, "policy replicate year"]
    reward: Float[Array, "policy replicate year"]
    value: Float[Array, "policy replicate"]
    _grids: Grids
    model: Int[Array, " replicate"] | None = None
    weights: dict[str, Float[Array, "replicate year model"]] = eqx.field(default_factory=dict)
    _model_names: tuple[Labels, ...] = eqx.field(static=True, default=())  # For each policy.
    next_survey: Int[Array, "policy replicate year"] | None = None

    def to_frame(self) -> "pd.DataFrame":
        """Every run, as one long table.

        Returns:
            A row for each policy, replicate and year, with its stock, survey, quota and reward.
                Several variables and named actions get columns too, hidden models `model` and `weight_NAME`, and a
                choice of surveys `next_survey`.
        """
        import pandas as pd

        _, replicates, years = self.stock.shape
        axes = [self.policies, range(replicates), range(years)]
        index = pd.MultiIndex.from_product(axes, names=["policy", "replicate", "year"])
        columns = {name: np.ravel(getattr(self, name)) for name in ("stock", "survey", "quota", "reward")}
        columns |= variable_columns(self._grids, self.stock, self.quota) | self._model_columns()
        if self.next_survey is not None:
            columns["next_survey"] = np.array(self._grids.names.surveys)[np.ravel(self.next_survey)]
        return pd.DataFrame(columns, index=index).reset_index()

    def _model_columns(self) -> dict[str, np.ndarray]:
        """A policy that does not weigh a model has NaN for it."""
        columns: dict[str, np.ndarray] = {}
        if self.model is not None:
            true_model = np.array(self._grids.names.models)[np.asarray(self.model)]
            columns["model"] = np.broadcast_to(true_model[None, :, None], self.stock.shape)
        for row, names in enumerate(self._model_names):
            for position, name in enumerate(names or ()):
                column = columns.setdefault(f"weight_{name}", np.full(self.stock.shape, np.nan))
                column[row] = self.weights[self.policies[row]][:, :, position]
        return {name: column.ravel() for name, column in columns.items()}

    def summary(self) -> "pd.DataFrame":
        """Compare the policies.

        Returns:
            A row for each policy, with the mean `value`, its standard error `value_se`, and the share
                of runs that are `extinct`, at stock zero, in their last year.
        """
        import pandas as pd

        value = np.asarray(self.value)
        standard_error = value.std(1) / np.sqrt(max(value.shape[1] - 1, 1))
        extinct = (np.asarray(self.stock)[:, :, -1] == 0).mean(1)
        return pd.DataFrame(
            {"policy": self.policies, "value": value.mean(1), "value_se": standard_error, "extinct": extinct}
        )


class _YearStart(NamedTuple):
    """A block of runs, before a year's survey."""

    state: Int[Array, " replicate"]
    last_action: Int[Array, " replicate"]  # The survey may depend on it. Before the first year it is 0.
    last_observation: Int[Array, " replicate"]
    memory: Any  # The manager's.


class _Trajectories(NamedTuple):
    """What happened in some runs, as indices of the true model."""

    state: Int[Array, "*block year replicate"]
    observation: Int[Array, "*block year replicate"]
    action: Int[Array, "*block year replicate"]
    weights: Float[Array, "*block year replicate model"] | None


@jit("years", "replicates", "survey_first")
def _run_block(
    truth: Problem,
    policy: Prepared,
    start: Float[Array, " state"],
    key_data: UInt32[Array, " word"],
    years: int,
    replicates: int,
    survey_first: bool,
) -> _Trajectories:
    """Run one block of replicates in lockstep."""
    manager = manager_for(policy, truth, survey_first, replicates)
    limits, true_lag = (truth.change_limits, truth.observation_lag) if isinstance(truth, POMDP) else (None, 0)

    def run_year(now: _YearStart, inputs: tuple[Array, Array]) -> tuple[_YearStart, _Trajectories]:
        year, (survey_uniform, transition_uniform) = inputs
        if isinstance(truth, MDP):
            observation = now.state
        else:
            observation = truth.observation.sample(now.last_action, now.state, survey_uniform)
        late = jnp.where(year > 0, now.last_observation, observation)
        allowed = None if limits is None else limits.in_year(year, now.last_action, late if true_lag else observation)
        situation = Situation(year, late if true_lag or manager.lag else observation, allowed)
        memory, action, weights = manager.act(now.memory, situation)
        next_state = truth.transition.sample(action, now.state, transition_uniform)
        return _YearStart(next_state, action, observation, memory), _Trajectories(
            now.state, observation, action, weights
        )

    # Row 0 draws the first state. Each later row has one year's two draws.
    uniforms = jax.random.uniform(jax.random.wrap_key_data(key_data), (years + 1, 2, replicates), start.dtype)
    first_state = draw(start.cumsum()[None, :], uniforms[0, 0])
    zeros = jnp.zeros(replicates, jnp.int32)
    first = _YearStart(first_state, last_action=zeros, last_observation=zeros, memory=manager.memory)
    _, trajectories = jax.lax.scan(run_year, first, (jnp.arange(years, dtype=jnp.int32), uniforms[1:]))
    return trajectories


@jit("blocks", work="brief")
def _block_keys(seed: Int[Array, ""], blocks: int) -> UInt32[Array, "block word"]:
    """A random key for each block, as plain integers, which NumPy can hold."""
    return jax.random.key_data(jax.random.split(jax.random.key(seed), blocks))


def _run_policy(
    truth: Problem,
    policy: Prepared,
    start: Float[Array, " state"],
    seed: Int[Array, ""],
    years: int,
    replicates: int,
    survey_first: bool,
) -> _Trajectories:
    """Run at least `replicates` in equal blocks. Outside `jit`, each core of a CPU takes a block at a time."""
    blocks = math.ceil(replicates / _BLOCK_REPLICATES)
    block_replicates = math.ceil(replicates / blocks)
    keys = _block_keys(seed, blocks)

    def run_block(key_data: Array) -> _Trajectories:
        return _run_block(truth, policy, start, key_data, years, block_replicates, survey_first)

    if is_staging((truth, policy, start, seed)) or schedule.current() != schedule.CPU:
        return for_each(run_block, keys, elements=_ARRAYS_PER_BELIEF * block_replicates * start.size)
    by_block = in_threads(lambda key_data: jax.device_get(run_block(key_data)), np.asarray(keys))
    return jax.tree.map(lambda *arrays: np.stack(arrays), *by_block)


@jit("names", "replicates")
def _in_units(
    truth: Problem, by_policy: list[_Trajectories], names: tuple[str, ...], replicates: int
) -> dict[str, Any]:
    """The arrays of a `Simulation`, from every policy's blocks."""

    def join(blocks: Shaped[Array, "block year replicate ..."]) -> Shaped[Array, "replicate year ..."]:
        by_replicate = blocks.swapaxes(1, 2)
        return by_replicate.reshape(-1, *by_replicate.shape[2:])[:replicates]

    states, observations, actions, weights = zip(*jax.tree.map(join, by_policy), strict=True)
    state, observation, action = jnp.stack(states), jnp.stack(observations), jnp.stack(actions)
    states_per_model = len(truth.reward) // truth.grids.models
    reward = truth.reward[state, action]
    value = dot(reward, truth.discount ** jnp.arange(reward.shape[2], dtype=reward.dtype))
    survey, next_survey = truth.grids.observations[observation], None
    if isinstance(truth, POMDP) and truth.grids.names.surveys is not None:
        table = truth.observation.table
        is_blind = (table == table[:, :1]).all((1, 2))[truth.observation._slice_of(action)]  # All stocks look alike.
        survey = jnp.where(jnp.roll(is_blind, 1, axis=2).at[:, :, 0].set(True), jnp.nan, survey)
        next_survey = truth.grids.survey_of(action)
    return {
        "stock": truth.grids.states[state],
        "survey": survey,
        "next_survey": next_survey,
        "quota": truth.grids.actions[action],
        "reward": reward,
        "value": value,
        "model": None if truth.grids.names.models is None else state[0, :, 0] // states_per_model,
        "weights": {name: weight for name, weight in zip(names, weights, strict=True) if weight is not None},
    }


def start_distribution(problem: Problem | Grids, start: Start) -> Float[Array, " state"]:
    """The distribution of a run's first state. By default it is a POMDP's start belief, or else uniform."""
    grids = problem if isinstance(problem, Grids) else problem.grids
    states, dtype = grids.states.size, grids.states.dtype
    if start is None:
        return problem.start if isinstance(problem, POMDP) else jnp.full(states, 1 / states, dtype)
    given = grids.index(start) if isinstance(start, Mapping) else start
    if np.ndim(given) == 0:
        return jax.nn.one_hot(checks.index("start", given, states), states, dtype=dtype)
    return as_belief("start", given, states)


def simulate(
    problem: Problem,
    policies: Policy | Mapping[str, Policy],
    *,
    years: int = 100,
    replicates: int = 1000,
    start: Start = None,
    survey_first: bool = False,
    last_survey: float | Array | None = None,
    seed: int | Array = 0,
) -> Simulation:
    """Simulate policies on a true model. All policies meet the same random numbers.

    The true model's survey lag and limits on change bind every policy: a quota beyond them is moved to the nearest
    that is allowed.

    Args:
        problem: The true model. It may differ from the one that a policy was solved for, grids included.
        policies: One policy, or a dict of them by name. A POMDP's solution filters with its own
            model from its own start belief. Any other policy that `evaluate` takes acts on the
            latest survey alone.
        years: The length of each run.
        replicates: The number of runs.
        start: The true first state, as an index, a distribution or a dict of its variables; by default
            the problem's start belief.
        survey_first: Let a POMDP's policy see a survey before its first action. Otherwise it acts
            at once, which is what its bounds are for.
        last_survey: The survey in hand, on which the other policies set their first quota.
            Otherwise they get a simulated one.
        seed: The seed of the random numbers.

    Returns:
        Every run's stocks, surveys, quotas and rewards.

    Raises:
        InputError: If a policy does not fit the problem, its horizon is shorter than `years`, or the
            runs cannot fit in memory.

    Examples:
        Resting (action 0) makes the stock high, and harvesting (action 1) low.

        >>> import jaxpomdp as jp
        >>> transition = [[[0, 1], [0, 1]], [[1, 0], [1, 0]]]
        >>> mdp = jp.MDP(transition, reward=[[0, 1], [0, 3]], discount=1)
        >>> runs = jp.simulate(mdp, {"patient": [0, 1], "greedy": [1, 1]}, years=4, replicates=10, start=0)
        >>> runs.stock[0, 0].tolist()
        [0.0, 1.0, 0.0, 1.0]
        >>> runs.summary()["value"].round(6).tolist()
        [6.0, 4.0]
    """
    if not isinstance(problem, MDP | POMDP):
        raise InputError(f"simulate takes the true MDP or POMDP first, not {type(problem).__name__}")
    check_count("years", years)
    check_count("replicates", replicates)
    named = by_name(policies)
    what = f"simulating {replicates:,} replicates of {years:,} years"
    checks.check_memory(what, len(named) * replicates * years, copies=10, remedy="use fewer, in several calls")
    if survey_first and isinstance(problem, POMDP) and problem.observation_lag:
        raise InputError("this problem's surveys come late, so none is in hand at first; leave out survey_first")
    if survey_first and problem.grids.names.surveys is not None:
        raise InputError("this problem's first survey is chosen with the first quota; leave out survey_first")
    distribution = start_distribution(problem, start)
    seed = checks.index("seed", seed, SEEDS)

    by_policy = []
    for policy in named.values():
        prepared = prepare_policy(problem, policy, distribution, years, last_survey)
        by_policy.append(_run_policy(problem, prepared, distribution, seed, years, replicates, survey_first))
    arrays = _in_units(problem, by_policy, tuple(named), replicates)
    model_names = tuple(
        policy.problem.grids.names.models if isinstance(policy, BeliefPolicy | ControllerPolicy) else None
        for policy in named.values()
    )
    return Simulation(policies=tuple(named), **arrays, _grids=problem.grids, _model_names=model_names)
