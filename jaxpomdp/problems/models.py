"""The MDP and POMDP pytrees, and the checks that turn a user's arrays into them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.problems.grids import Grids, check_grids, fully_observed, index_grid
from jaxpomdp.problems.limits import ChangeLimits
from jaxpomdp.problems.observations import Observation
from jaxpomdp.problems.operators import Dense, Transition
from jaxpomdp.problems.sparse import Sparse

if TYPE_CHECKING:
    from scipy.sparse import sparray


def _as_grids(grids: object, actions: int, states: int, observations: int) -> Grids:
    """A user's grids, with arrays for any lists that were put in them; by default, grids that only count."""
    if grids is None:
        return Grids(index_grid(states), index_grid(actions), index_grid(observations))
    if not isinstance(grids, Grids):
        raise InputError(f"grids is a {type(grids).__name__}; it must be the .grids of another problem")
    values = {kind: getattr(grids, kind) for kind in ("states", "actions", "observations")}
    given = {kind: checks.finite(f"grids.{kind}", own) for kind, own in values.items() if not isinstance(own, Array)}
    return dataclasses.replace(grids, **given)  # type: ignore[arg-type]


def _check_change_limits(limits: ChangeLimits, actions: int, observations: int) -> None:
    if limits.before_start != actions:
        raise InputError(f"change_limits are for {limits.before_start} actions, but the problem has {actions}")
    if limits.waiver is not None and limits.waiver.size != observations:
        raise InputError(f"change_limits are for {limits.waiver.size} observations, but the problem has {observations}")


def _with_names(grids: Grids, names: Mapping[str, Sequence[str]]) -> Grids:
    """Check a user's names for the states, actions or observations, and add them."""
    if not isinstance(names, Mapping):
        raise InputError('names must be a dict, as in {"actions": ["rest", "fish"]}')
    checked = {}
    for kind, given in names.items():
        check_choice("a key of names", kind, ("states", "actions", "observations"))
        checked[kind] = labels = (given,) if isinstance(given, str) else tuple(map(str, given))
        size = getattr(grids, kind).size
        if len(labels) != size or len(set(labels)) != size:
            raise InputError(f"names[{kind!r}] is {list(labels)}; it must hold {size} different names")
    return dataclasses.replace(grids, names=grids.names._replace(**checked))


def _is_scipy_sparse(value: object) -> bool:
    """Tells without importing SciPy, which a dense problem does not need."""
    return hasattr(value, "tocsr")


def _split_by_action(tensor: "sparray") -> list["sparray"]:
    """A sparse array with three axes, as a matrix for each action."""
    if tensor.ndim != 3:
        raise InputError("transition is one sparse matrix; give a list with an S×S matrix for each action")
    actions, states, next_states = tensor.shape
    stacked = tensor.reshape(-1, next_states).tocsr()
    return [stacked[action * states : (action + 1) * states] for action in range(actions)]


def _as_transition(value: object) -> Transition:
    """Check a user's transitions, and wrap them in an operator. An operator is taken as it is."""
    if isinstance(value, Transition):
        return value
    if _is_scipy_sparse(value):
        value = _split_by_action(value)
    if isinstance(value, list | tuple) and any(_is_scipy_sparse(matrix) for matrix in value):
        return Sparse.from_scipy(value)
    tensor = checks.numbers("transition", value)
    if tensor.ndim != 3 or tensor.shape[1] != tensor.shape[2] or tensor.size == 0:
        raise InputError(
            f"transition has shape {tensor.shape}; its axes must be [action, state, next state], so (A, S, S)"
        )
    return Dense(checks.distributions("transition", tensor, "next states"))


def _as_observation(value: object, actions: int, states: int) -> Observation:
    """Check a user's observation probabilities, and wrap them in an operator. Of an operator, check the shape."""
    tensor = value if isinstance(value, Observation) else checks.numbers("observation", value)
    if tensor.shape[:-1] not in ((actions, states), (states,)) or tensor.shape[-1] == 0:
        raise InputError(
            f"observation has shape {tensor.shape}; its axes must be [action, next state, observation], "
            f"so ({actions}, {states}, Z), or ({states}, Z) if the action does not matter"
        )
    if isinstance(tensor, Observation):
        return tensor
    probabilities = checks.distributions("observation", tensor, "observations")
    return Observation(probabilities.reshape(-1, *probabilities.shape[-2:]), actions)


def check_allowed(value: object, shape: tuple[int, int]) -> Bool[np.ndarray | Array, "state action"]:
    """Check a mask of allowed actions. It comes back as a NumPy array, unless it is traced."""
    mask = checks.numbers("allowed", value)
    checks.check_shape("allowed", mask.shape, shape, "state, action")
    if not is_traced(mask):
        if not np.isin(mask, (0, 1)).all():
            raise InputError("allowed must hold only True and False")
        has_action = mask.any(1)
        if not has_action.all():
            raise InputError(
                f"allowed[{has_action.argmin()}, :] is all False; every state needs at least one allowed action"
            )
    return mask != 0


def as_belief(name: str, value: object, states: int) -> Float[Array, " state"]:
    """Check one distribution over the states."""
    belief = checks.numbers(name, value)
    checks.check_shape(name, belief.shape, (states,), "state")
    return checks.distributions(name, belief, "states")


def _fill_forbidden_rewards(reward: Any, allowed: Bool[np.ndarray | Array, "state action"]) -> Any:
    """Put zero where a forbidden action's reward is not finite. It is never earned, and is often written as -inf."""
    where = jnp.where if is_traced((allowed, reward)) else np.where
    return where(allowed | (abs(reward) < np.inf), reward, 0)


class MDP(eqx.Module):
    """A Markov decision process, in which the state is seen exactly.

    It is an immutable pytree, and can be made inside `jit`, `vmap` and `grad`. There a bad value cannot raise an error,
    so `solve` reports the status "invalid".

    Args:
        transition: `transition[a, s, s']`, the probability of the next state s' after the action a in the state s. Or
            a list with a SciPy sparse matrix for each action; or the `transition` of another problem. A row whose sum
            is within 0.0001 of 1 is normalised.
        reward: `reward[s, a]`, to be maximised.
        discount: The weight of next year's reward, from 0 to 1.
        allowed: `allowed[s, a]` is False for actions that may not be taken, whose rewards then need not be finite. By
            default all are allowed.
        grids: What the indices stand for, as in another problem's `grids`. By default, themselves.

    Attributes:
        transition: The transition probabilities, as an operator that can be indexed like an array.
        reward: `reward[s, a]`.
        discount: The weight of next year's reward.
        allowed: `allowed[s, a]`, or None if every action is allowed.
        grids: What the indices stand for.

    Raises:
        InputError: If the shapes disagree, a row is not a distribution, an allowed action's reward is not finite, the
            discount is out of range, or a state has no allowed action.

    Examples:
        A stock is low or high. Resting it (action 0) lets it recover; fishing (action 1) pays only when it is high.

        >>> import jaxpomdp as jp
        >>> rest = [[0.5, 0.5], [0.0, 1.0]]
        >>> fish = [[1.0, 0.0], [0.7, 0.3]]
        >>> mdp = jp.MDP([rest, fish], reward=[[0.0, 0.0], [0.0, 1.0]], discount=0.9)
        >>> mdp.transition.shape
        (2, 2, 2)
        >>> jp.solve(mdp).policy.tolist()
        [0, 1]
    """

    transition: Transition
    reward: Float[Array, "state action"]
    discount: Float[Array, ""]
    allowed: Bool[Array, "state action"] | None
    grids: Grids

    def __init__(
        self,
        transition: "ArrayLike | Sequence[sparray] | Transition",
        reward: ArrayLike,
        discount: ArrayLike = 0.95,
        allowed: ArrayLike | None = None,
        *,
        grids: Grids | None = None,
    ) -> None:
        self.transition = _as_transition(transition)
        actions, states, _ = self.transition.shape
        rewards = checks.numbers("reward", reward)
        checks.check_shape("reward", rewards.shape, (states, actions), "state, action")
        mask = None if allowed is None else check_allowed(allowed, (states, actions))
        if mask is not None:
            rewards = _fill_forbidden_rewards(rewards, mask)
        self.reward = checks.finite("reward", rewards, "rewards must be finite; forbid an action with allowed=")
        self.discount = checks.discount_factor(discount)
        self.allowed = None if mask is None else jnp.asarray(mask)
        self.grids = fully_observed(_as_grids(grids, actions, states, states))
        check_grids(self.grids, actions, states, states)


class POMDP(eqx.Module):
    """A partially observed Markov decision process, in which the state is known only through noisy observations.

    Each year the manager acts and earns a reward, the state moves, and the new state is observed. Like an `MDP`, it is
    an immutable pytree that can be made inside `jit`, `vmap` and `grad`.

    Args:
        transition: `transition[a, s, s']`, the probability of the next state s' after the action a in the state s. Or
            a list with a SciPy sparse matrix for each action; or the `transition` of another problem.
        observation: `observation[a, s', z]`, the probability of observing z when the action a has led to s'. Or
            `observation[s', z]`, if the action does not matter; or the `observation` of another problem.
        reward: `reward[s, a]`, to be maximised.
        discount: The weight of next year's reward, from 0 to 1.
        start: The belief from which the first action is taken; uniform by default.
        names: Names for any of the "states", "actions" and "observations", as a dict of lists. Tables, graphs and model
            files use them.
        grids: What the indices stand for, as in another problem's `grids`. By default, themselves. For other
            observations, give their values too: `dataclasses.replace(other.grids, observations=values)`.
        observation_lag: As in a problem that `harvest_pomdp` made with a `survey_lag`.
        change_limits: As in a problem that `harvest_pomdp` made with limits on the quota.

    Attributes:
        transition: The transition probabilities, as an operator that can be indexed like an array.
        observation: The observation probabilities, as such an operator. It always has three axes.
        reward: `reward[s, a]`.
        discount: The weight of next year's reward.
        start: The probability of each state when the first action is taken.
        grids: What the indices stand for.
        observation_lag: 1 if each action is followed by an observation of the state that it was taken in; otherwise 0.
        change_limits: Which actions may follow which, or None if any may.

    Raises:
        InputError: If the shapes disagree, a row or the start is not a distribution, a reward is not finite, or the
            discount is out of range. A sum within 0.0001 of 1 is accepted, and normalised.

    Examples:
        A stock is low or high, and a survey tells which four times in five.

        >>> import jaxpomdp as jp
        >>> rest = [[0.5, 0.5], [0.0, 1.0]]
        >>> fish = [[1.0, 0.0], [0.7, 0.3]]
        >>> survey = [[0.8, 0.2], [0.2, 0.8]]
        >>> pomdp = jp.POMDP([rest, fish], survey, reward=[[0.0, 0.0], [0.0, 1.0]], discount=0.9)
        >>> pomdp.observation.shape
        (2, 2, 2)
        >>> pomdp.start.tolist()
        [0.5, 0.5]
    """

    transition: Transition
    observation: Observation
    reward: Float[Array, "state action"]
    discount: Float[Array, ""]
    start: Float[Array, " state"]
    grids: Grids
    observation_lag: int = eqx.field(static=True)
    change_limits: ChangeLimits | None

    def __init__(
        self,
        transition: "ArrayLike | Sequence[sparray] | Transition",
        observation: ArrayLike | Observation,
        reward: ArrayLike,
        discount: ArrayLike = 0.95,
        start: ArrayLike | None = None,
        *,
        names: Mapping[str, Sequence[str]] | None = None,
        grids: Grids | None = None,
        observation_lag: int = 0,
        change_limits: ChangeLimits | None = None,
    ) -> None:
        self.transition = _as_transition(transition)
        actions, states, _ = self.transition.shape
        self.observation = _as_observation(observation, actions, states)
        self.reward = checks.finite("reward", reward)
        checks.check_shape("reward", self.reward.shape, (states, actions), "state, action")
        self.discount = checks.discount_factor(discount)
        self.start = as_belief("start", np.full(states, 1 / states) if start is None else start, states)
        grids = _as_grids(grids, *self.observation.shape)
        self.grids = grids if names is None else _with_names(grids, names)
        check_grids(self.grids, *self.observation.shape)
        if observation_lag not in (0, 1):
            raise InputError(f"the lag is {observation_lag!r} years; it must be 0 or 1")
        if observation_lag and not self.observation.ignores_action:
            raise InputError("the observations depend on the action; with a lag they must not")
        self.observation_lag = int(observation_lag)
        if change_limits is not None:
            _check_change_limits(change_limits, actions, self.observation.shape[2])
        self.change_limits = change_limits


def is_restricted(problem: "Problem") -> bool:
    """Whether a lag or limits on change narrow the manager's choice. The operators alone do not show that."""
    return isinstance(problem, POMDP) and (problem.observation_lag > 0 or problem.change_limits is not None)


def refuse_restricted(problem: "Problem", what: str, remedy: str) -> None:
    """For work that would otherwise ignore a lag or a limit, and so answer for another problem."""
    if is_restricted(problem):
        raise InputError(f"{what} cannot allow for a late survey or for limits on the quota; {remedy}")


Problem = MDP | POMDP
