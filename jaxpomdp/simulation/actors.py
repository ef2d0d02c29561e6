"""The protocol of a policy, and the *actors* that follow one through a batch of replicates.

A policy is any pytree that can be called as `action, memory = policy(observation, memory)`, for one replicate. `memory`
is None at the first call. A random policy also has an argument `key`. A *rule* takes the observation alone, and gives
the action alone.
"""

import abc
import inspect
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Key

from jaxpomdp.errors import InputError
from jaxpomdp.numerics.trees import cast_like, choose, shaped

Keys = Key[Array, " replicate"]


class Actor(eqx.Module):
    """A policy as a rollout holds it. Only an environment's own actors read its state, for what a manager may know."""

    @abc.abstractmethod
    def begin(self, state: Any, observation: Any, keys: Keys) -> Any:
        """The memory before the first year, with the structure and the types that it keeps."""

    @abc.abstractmethod
    def act(self, year: Int[Array, ""], state: Any, observation: Any, memory: Any, keys: Keys) -> tuple[Any, Any]:
        """Each replicate's action, and the next memory."""

    def notes(self, memory: Any) -> Any:
        """What `simulate` keeps of the memory, once a year's action is chosen."""
        return None


def _arguments(policy: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(policy).parameters
    except (TypeError, ValueError):  # As for some of NumPy's functions.
        return {}


def data_arguments(policy: Any) -> int:
    """1 for a rule, 2 for a policy, and 3 for a closed loop's procedure. They are told by what they must be given."""
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    needed = [
        name
        for name, argument in _arguments(policy).items()
        if argument.kind in positional and name != "key" and (name == "memory" or argument.default is argument.empty)
    ]
    return max(len(needed), 1)


def is_random(policy: Any) -> bool:
    """Whether it asks for a key."""
    return "key" in _arguments(policy)


class _Calling(Actor):
    """The first call has no memory, so is made before the loop over years, and its action is kept for year 0."""

    policy: Any
    is_rule: bool = eqx.field(static=True)
    is_random: bool = eqx.field(static=True)

    def _call(self, observation: Any, memory: Any, key: Key[Array, ""]) -> tuple[Any, Any]:
        chance = {"key": key} if self.is_random else {}
        if self.is_rule:
            returned = self.policy(observation, **chance), None
        else:
            returned = self.policy(observation, memory, **chance)
        if not isinstance(returned, tuple) or len(returned) != 2:
            raise InputError(f"the policy returned a {type(returned).__name__}; it must return (action, memory)")
        action, memory = returned
        return jax.tree.map(jnp.asarray, (jnp.asarray(action) if isinstance(action, list) else action, memory))

    def begin(self, state: Any, observation: Any, keys: Keys) -> Any:
        action, memory = jax.vmap(lambda seen, key: self._call(seen, None, key))(observation, keys)
        later = jax.eval_shape(jax.vmap(self._later_call), observation, (action, memory), keys)
        return cast_like((action, memory), later)

    def _later_call(self, observation: Any, last: tuple[Any, Any], key: Key[Array, ""]) -> tuple[Any, Any]:
        action, memory = self._call(observation, last[1], key)
        return shaped("a later action", action, last[0]), shaped("the policy's next memory", memory, last[1])

    def act(self, year: Int[Array, ""], state: Any, observation: Any, memory: Any, keys: Keys) -> tuple[Any, Any]:
        decided = choose(year == 0, memory, cast_like(jax.vmap(self._later_call)(observation, memory, keys), memory))
        return decided[0], decided

    def notes(self, memory: Any) -> Any:
        return self.policy._notes(memory[1]) if hasattr(self.policy, "_notes") else None


def actor_for(policy: Any, years: int) -> Actor:
    """For a policy or a rule."""
    if not callable(policy) or isinstance(policy, type):
        found = f"the class {policy.__name__}" if isinstance(policy, type) else f"a {type(policy).__name__}"
        raise InputError(f"the policy is {found}; it must be called as action, memory = policy(observation, memory)")
    if data_arguments(policy) > 2:
        raise InputError(
            "a policy takes (observation, memory), and this takes more; a closed loop's procedure needs the "
            "environment of an operating model"
        )
    check_horizon(getattr(policy, "_years", years), years)
    policy = policy._lasting(years) if hasattr(policy, "_lasting") else policy
    return _Calling(policy, is_rule=data_arguments(policy) == 1, is_random=is_random(policy))


def check_horizon(horizon: float, years: int) -> None:
    """Refuse to follow a solution beyond its last year."""
    if years > horizon:
        raise InputError(f"the policy has a horizon of {horizon}; it cannot be simulated for {years} years")
