"""The protocol of a simulator.

A user writes `reset` and `step` for one replicate. A rollout calls `_reset_all` and `_step_all`, which take a batch.
The environments of problems and of operating models write those two instead, since their arithmetic is laid out for
one.
"""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Key

from jaxpomdp.errors import InputError, check_count
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced, working_dtype
from jaxpomdp.numerics.trees import by_replicate, cast_like, shaped
from jaxpomdp.simulation.actors import Actor, Keys, actor_for


class Step(NamedTuple):
    """What a year of an `Environment` gives.

    Args:
        state: The next state, with the same structure and shapes as the last.
        observation: What the policy sees of it, likewise.
        reward: This year's reward, which is one number.
        done: Whether the run ends here. This year's reward and cost count, and no later ones.
        cost: This year's cost, whose mean `optimise_policy` can hold to a limit. For a risk, it is 1 in a bad year.
    """

    state: Any
    observation: Any
    reward: ArrayLike
    done: ArrayLike = False
    cost: ArrayLike = 0.0


class Environment(eqx.Module):
    """The base of a simulator. Subclass it, declare its parameters as fields, and write both methods in JAX.

    The methods are for one replicate. States and observations are arrays in any structure, without NaN. The keys of a
    dict and the fields of a named tuple become the names in tables and plots.

    A subclass may say which actions it takes, by `low` and `high` or by `actions`. Any other action is then an error.

    Attributes:
        low: The least action: a number, or a list with one for each of its parts.
        high: The greatest.
        actions: If an action is a choice, how many there are. It is then an index, from 0.

    Examples:
        >>> import jaxpomdp as jp
        >>> class Pond(jp.Environment):
        ...     low, high = 0.0, 1.0
        ...     def reset(self, key):
        ...         return 0.5, 0.5
        ...     def step(self, stock, share, key):
        ...         left = (1 - share) * stock
        ...         return jp.Step(state=2 * left, observation=2 * left, reward=share * stock)
        >>> jp.simulate(Pond(), lambda stock: 0.5, years=4, replicates=2).value.tolist()
        [[1.0, 1.0]]
    """

    @abc.abstractmethod
    def reset(self, key: Key[Array, ""]) -> tuple[Any, Any]:
        """Begin a run.

        Args:
            key: A JAX random key.

        Returns:
            The first state, and the first observation.
        """

    @abc.abstractmethod
    def step(self, state: Any, action: Any, key: Key[Array, ""]) -> Step:
        """Simulate a year.

        Args:
            state: From `reset`, or from the year before.
            action: What the policy chose.
            key: A JAX random key. Every policy meets the same one in the same replicate and year.

        Returns:
            The next state and its observation, with this year's reward.
        """

    @property
    def _discount(self) -> ArrayLike:
        """The weight of next year's reward, unless a caller gives one."""
        return 1.0

    @property
    def _numbers_held(self) -> int:
        """About how many `simulate` holds for each year of a run, as its results are put together."""
        first = jax.eval_shape(self._reset_all, jax.ShapeDtypeStruct((1,), jax.eval_shape(jax.random.key, 0).dtype))
        return 3 * (3 + sum(leaf.size for leaf in jax.tree.leaves(first)))

    def _lasting(self, years: int) -> Self:
        """The environment for runs of this length."""
        return self

    def _actor(self, policy: Any, years: int) -> Actor:
        """What follows a policy here. A subclass may take other forms of policy too."""
        return actor_for(policy, years)

    def _reset_all(self, keys: Keys) -> tuple[Any, Any]:
        """Observations, like actions and rewards, have the replicate as their first axis."""

        def first(key: Key[Array, ""]) -> tuple[Any, Any]:
            returned = self.reset(key)
            if not isinstance(returned, tuple | list) or len(returned) != 2:
                raise InputError(f"reset returned a {type(returned).__name__}; it must return (state, observation)")
            return jax.tree.map(jnp.asarray, tuple(returned))

        return jax.vmap(first)(keys)

    def _step_all(self, state: Any, action: Any, keys: Keys) -> Step:
        stepped = jax.vmap(self._checked_step)(state, action, keys)
        return stepped._replace(state=self._kept(state, stepped))

    def _kept(self, state: Any, step: Step) -> Any:
        """A run that ends keeps its last state, which is sound. Beyond it, a NaN could spoil the gradient."""
        return by_replicate(step.done, cast_like(state, step.state), step.state)

    def _checked_step(self, state: Any, action: Any, key: Key[Array, ""]) -> Step:
        if (allowed := action_range(self)) is not None:
            action = shaped("the action", action, allowed.low).astype(allowed.low.dtype)
        step = self.step(state, action, key)
        if not isinstance(step, Step):
            raise InputError(f"step returned a {type(step).__name__}; it must return a jp.Step")
        return Step(
            shaped("the next state", step.state, state),
            jax.tree.map(jnp.asarray, step.observation),
            shaped("the reward", step.reward, 0).astype(working_dtype()),
            shaped("done", step.done, 0).astype(bool),
            shaped("the cost", step.cost, 0).astype(working_dtype()),
        )

    def _refuses(self, action: Any) -> Bool[Array, " replicate"] | bool:
        """Whether each replicate's action is out of range."""
        allowed = action_range(self)
        return False if allowed is None else ~jax.vmap(allowed.holds)(action)

    def _watched(self, step: Step) -> dict[str, Any]:
        """What must hold no NaN, beside the reward and the cost."""
        return {"the next state": step.state, "the next observation": step.observation}

    def _record(self, state: Any, step: Step) -> Any:
        """What `simulate` keeps of a year's state, with the replicate as the first axis."""
        return state


class BatchedEnvironment(Environment):
    """An environment that is written for batches. One replicate is a batch of one."""

    def reset(self, key: Key[Array, ""]) -> tuple[Any, Any]:
        state, observation = self._reset_all(key[None])
        return state, jax.tree.map(lambda values: values[0], observation)

    def step(self, state: Any, action: Any, key: Key[Array, ""]) -> Step:
        state, *results = self._step_all(state, jnp.asarray(action)[None], key[None])
        return Step(state, *jax.tree.map(lambda values: values[0], results))

    @property
    def _numbers_held(self) -> int:
        return 16

    def _watched(self, step: Step) -> dict[str, Any]:
        return {}


class ActionRange(NamedTuple):
    """The actions that an environment takes, with both ends included. They are integers for a choice."""

    low: Any
    high: Any

    @property
    def is_choice(self) -> bool:
        """Whether an action is an index."""
        return bool(jnp.issubdtype(self.low.dtype, jnp.integer))

    def holds(self, action: Array) -> Bool[Array, ""]:
        """Whether one replicate's action is in range."""
        action = shaped("the action", action, self.low)
        is_inside = (self.low <= action) & (action <= self.high)
        return (is_inside & (action == jnp.round(action)) if self.is_choice else is_inside).all()

    def __str__(self) -> str:
        return f"{'a whole number ' * self.is_choice}from {self.low.tolist()} to {self.high.tolist()}"


def checked_range(low: Any, high: Any, actions: int | None) -> ActionRange:
    """From either way of giving it."""
    if (low is None) != (high is None) or (low is None) == (actions is None):
        raise InputError("give both low and high for an amount, or else the number of actions for a choice")
    if actions is not None:
        check_count("actions", actions)
        return ActionRange(np.int32(0), np.int32(actions - 1))
    least, most = checks.numbers("low", low), checks.numbers("high", high)
    if least.shape != most.shape or not (is_traced((least, most)) or (least <= most).all()):
        raise InputError(f"low is {low} and high is {high}; they must have one shape, with low at most high")
    return ActionRange(least, most)


def action_range(environment: Environment) -> ActionRange | None:
    """What the environment declares, if anything."""
    low, high, actions = (getattr(environment, name, None) for name in ("low", "high", "actions"))
    return None if low is None and high is None and actions is None else checked_range(low, high, actions)
