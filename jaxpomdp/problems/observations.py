"""Observation operators: the probabilities O(a, s', z)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics.arrays import draw_from_rows, indices
from jaxpomdp.problems.operators import Tensor


class Observation(Tensor):
    """The observation probabilities of a POMDP, as `problem.observation`.

    `observation[a, s', z]` is the probability of observing z when the action a has led to the state s'. It can be
    indexed like an array, and `np.asarray(observation)` gives all of it. The methods take indices as JAX arrays of
    integers, and do not check them.

    Attributes:
        table: The stored probabilities. It has a slice for each action; or one for all, if the action does not matter;
            or one for each survey on offer. Where a file declares fully observed variables, it leaves those out;
            indexing the operator includes them.
        actions: The number of actions.
    """

    table: Float[Array, "slice next_state observation"]
    actions: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of actions, states and observations."""
        states, observations = self.table.shape[-2:]
        return self.actions, states, observations

    @property
    def ignores_action(self) -> bool:
        """Whether one matrix, `table[0]`, is the whole operator for every action."""
        return self.table.shape[-3] == 1

    def _slice_of(self, action: Any) -> Any:
        """The slice of the table that each action uses. Equal runs of actions share one."""
        slices = self.table.shape[-3]
        if slices == 1:  # Zeros that do not depend on the action, so that a `vmap` over actions shares their work.
            return (jnp if isinstance(action, jax.Array) else np).zeros_like(action)
        return action if slices == self.actions else action // (self.actions // slices)

    def _by_action(self) -> Float[Array, "#action next_state observation"]:
        """The table, with one slice or with one for each action."""
        slices = len(self.table)
        return self.table if slices in (1, self.actions) else self.table.repeat(self.actions // slices, axis=0)

    def rows(self, action: Int[Array, "*batch"], state: Int[Array, "*batch"]) -> Float[Array, "*batch observation"]:
        """Fetch distributions of the observation.

        Args:
            action: The actions taken.
            state: The states that they led to.

        Returns:
            The probability of every observation, along a new last axis.
        """
        return self.table[self._slice_of(action), state]

    def likelihood(
        self, action: Int[Array, "*batch"], observation: Int[Array, "*batch"]
    ) -> Float[Array, "*batch next_state"]:
        """Fetch the likelihoods by which Bayes' rule weights a predicted belief.

        Args:
            action: The actions taken.
            observation: What was observed after each.

        Returns:
            The observation's probability in every state, along a new last axis.
        """
        return self.table.swapaxes(1, 2)[self._slice_of(action), observation]

    def sample(
        self, action: Int[Array, " draw"], state: Int[Array, " draw"], uniform: Float[Array, " draw"]
    ) -> Int[Array, " draw"]:
        """Draw observations.

        Args:
            action: The action taken, for each draw.
            state: The state that it led to.
            uniform: A uniform random number, at least 0 and below 1, for each draw.

        Returns:
            The index of each observation.
        """
        _, states, observations = self.table.shape
        return draw_from_rows(self.table.reshape(-1, observations), self._slice_of(action) * states + state, uniform)

    def split_start(self, start: Float[Array, " state"]) -> Float[Array, "group state"]:
        """Split a start belief by what is seen before the first action.

        Args:
            start: The start belief.

        Returns:
            Rows that add up to `start`, one for each value of the fully observed variables. Without such variables
                there is a single row.
        """
        return start[None]

    def start_likelihood(self, observation: Int[Array, " draw"]) -> Float[Array, "draw ..."]:
        """The likelihood of the part of an observation that is seen even before the first action.

        Args:
            observation: Observations of the first state.

        Returns:
            For each, 1 in the states that agree with its fully observed variables and 0 in the rest. Without such
                variables, a single column of ones.
        """
        return jnp.ones((observation.size, 1), self.table.dtype)


class MixedObservability(Observation):
    """Observations of a state that has fully observed variables, which are known from the start on.

    The states lie in `groups` consecutive runs of equal length, one for each value of those variables. The table holds
    the probabilities of a noisy *signal*. With n signals, the observation of the group g and the signal y is g·n + y:

        O(a, s', g·n + y) = table[a, s', y]   if s' is in the group g, and otherwise 0.
    """

    groups: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int, int]:
        states = self.table.shape[-2]
        return self.actions, states, self.groups * self._signals

    @property
    def ignores_action(self) -> bool:
        return False  # Even a single slice lacks the groups, so is not the whole operator.

    @property
    def _signals(self) -> int:
        return self.table.shape[-1]

    def _group_of(self, state: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
        states_per_group = self.shape[1] // self.groups
        return state // states_per_group

    def _membership(self, group: Int[Array, "*batch"]) -> Float[Array, "*batch state"]:
        """1 for the states in each group, and 0 for the rest."""
        group_of_state = self._group_of(indices(self.shape[1])).reshape(*[1] * group.ndim, -1)
        return (group_of_state == group[..., None]).astype(self.table.dtype)

    def rows(self, action: Int[Array, "*batch"], state: Int[Array, "*batch"]) -> Float[Array, "*batch observation"]:
        signal_rows = super().rows(action, state)
        is_group = jax.nn.one_hot(self._group_of(state), self.groups, dtype=signal_rows.dtype)
        joint = is_group[..., None] * signal_rows[..., None, :]
        return joint.reshape(*signal_rows.shape[:-1], -1)

    def likelihood(
        self, action: Int[Array, "*batch"], observation: Int[Array, "*batch"]
    ) -> Float[Array, "*batch next_state"]:
        action, observation = jnp.broadcast_arrays(action, observation)
        group, signal = jnp.divmod(observation, self._signals)
        return super().likelihood(action, signal) * self._membership(group)

    def sample(
        self, action: Int[Array, " draw"], state: Int[Array, " draw"], uniform: Float[Array, " draw"]
    ) -> Int[Array, " draw"]:
        return self._group_of(state) * self._signals + super().sample(action, state, uniform)

    def split_start(self, start: Float[Array, " state"]) -> Float[Array, "group state"]:
        return self._membership(indices(self.groups)) * start[None, :]

    def start_likelihood(self, observation: Int[Array, " draw"]) -> Float[Array, "draw state"]:
        return self._membership(observation // self._signals)
