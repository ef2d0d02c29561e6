"""The class behind `to_gymnasium`. It is apart because it imports an optional library."""

from typing import Any

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.errors import InputError
from jaxpomdp.numerics.trees import as_vector, shaped
from jaxpomdp.simulation.environments import Environment, action_range
from jaxpomdp.simulation.problem_environment import ProblemEnvironment
from jaxpomdp.simulation.rollouts import SEEDS, describe_fault, first_fault

_LARGEST = float(np.finfo(np.float32).max) / 4  # For a range without an end. Sampling must be able to span it.


class GymnasiumEnvironment(gymnasium.Env):
    """One replicate at a time, with a compiled call for each year."""

    def __init__(self, environment: Environment, years: int) -> None:
        allowed = action_range(environment)
        if allowed is None:
            raise InputError(
                f"{type(environment).__name__} does not say which actions it takes; give its class `low` and `high`, "
                "or the number of `actions`"
            )
        self._environment, self._years, self._runs = environment, years, 0
        self._compiled_reset, self._compiled_step = jax.jit(self._first), jax.jit(self._next)
        if isinstance(environment, ProblemEnvironment):
            self.action_space = gymnasium.spaces.Discrete(environment.action_values.size)
        elif allowed.is_choice:
            self.action_space = gymnasium.spaces.Discrete(int(allowed.high) + 1)
        else:
            low, high = (np.clip(np.ravel(end), -_LARGEST, _LARGEST).astype(np.float32) for end in allowed)
            self.action_space = gymnasium.spaces.Box(low, high)
        _, observation = self._compiled_reset.eval_shape(np.int32(0))
        self.observation_space = gymnasium.spaces.Box(-_LARGEST, _LARGEST, observation.shape, np.float32)

    def _first(self, seed: Int[Array, ""]) -> tuple[Any, Float[Array, " part"]]:
        state, observation = self._environment._reset_all(jax.random.key(seed)[None])
        return state, as_vector(observation).astype(jnp.float32)

    def _next(self, state: Any, action: Array, seed: Int[Array, ""], year: Int[Array, ""]) -> tuple[Any, Array]:
        """All but the state comes as one vector, since each array takes time to fetch."""
        environment, allowed = self._environment, action_range(self._environment)
        assert allowed is not None
        if isinstance(environment, ProblemEnvironment):
            action = environment.action_values[action]
        else:  # Rounding to float32 can take an end of the range beyond itself.
            action = jnp.clip(shaped("the action", action, allowed.low), *allowed)
        step = environment._step_all(state, action[None], jax.random.fold_in(jax.random.key(seed), year)[None])
        fault = first_fault(environment, action[None], step)
        return step.state, as_vector([fault, step.reward, step.cost, step.done, step.observation])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        """Begin another run."""
        super().reset(seed=seed)
        self._seed, self._year = np.int32(self.np_random.integers(SEEDS)), 0
        self._state, observation = self._compiled_reset(self._seed)
        self._observation, self._runs = np.array(observation), self._runs + 1
        return self._observation.copy(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, float]]:
        """Simulate a year."""
        if not self._runs or self._year >= self._years:
            raise gymnasium.error.ResetNeeded("no run is under way; call reset first")
        where, given = f"in year {self._year} of replicate {self._runs - 1}", np.asarray(action)
        if isinstance(self.action_space, gymnasium.spaces.Box):
            given = given.astype(np.float32).ravel()
        if not self.action_space.contains(given):
            raise InputError(f"{where}, the action is {given.tolist()}; it must be in {self.action_space}")
        self._state, results = self._compiled_step(self._state, given, self._seed, np.int32(self._year))
        fault, reward, cost, done, *observation = np.asarray(results).tolist()
        if fault:
            what = describe_fault(self._environment, int(fault), given, self._observation, reward, cost)
            raise InputError(f"{where}, {what}")
        self._year += 1
        if not np.isnan(observation).any():  # A run that has ended may have nothing to observe.
            self._observation = np.array(observation, np.float32)
        is_truncated = self._year >= self._years
        return self._observation.copy(), reward, bool(done) and not is_truncated, is_truncated, {"cost": cost}
