"""Transition operators: the tensor T(a, s, s'), stored by its structure.

A new operator needs only `shape`, `rows` and `expect`. The other methods follow from those, and are overridden where
the structure allows something quicker.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import DTypeLike

from jaxpomdp.numerics.arrays import contract, dot, draw, indices
from jaxpomdp.numerics.checks import check_memory
from jaxpomdp.numerics.loops import for_each

# Each of these chooses between two ways to the same answer, so is a matter of speed and memory.
_MOST_ROWS_FOR_EXPLICIT_CHAIN = 1024  # S·A. By default, forming a chain forms the whole tensor first.
_MOST_ACTIONS_IN_ONE_PRODUCT = 16  # That product does A times the arithmetic that is needed.


class Tensor(eqx.Module):
    """Reads as an array of distributions, one for each action and state, which is formed only on request."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int, int]:
        """The shape of the full array, whose first two axes are actions and states."""

    @abc.abstractmethod
    def rows(self, action: Int[Array, "*batch"], state: Int[Array, "*batch"]) -> Float[Array, "*batch outcome"]:
        """Fetch the distributions `self[action, state, :]`.

        Args:
            action: Indices of actions.
            state: Indices of states, which broadcast with the actions.

        Returns:
            The distribution for each pair, along a new last axis.
        """

    def dense(self) -> Float[Array, "action state outcome"]:
        """Form the full array.

        Returns:
            Every probability, in an array of the operator's `shape`.

        Raises:
            InputError: If it would not fit in memory.
        """
        return self[:]

    def __getitem__(self, key: Any) -> Array:
        """Index as in NumPy, forming only the rows that are asked for where the key allows."""
        keys = key if isinstance(key, tuple) else (key,)
        if any(axis_key is Ellipsis or axis_key is None for axis_key in keys):
            return self.dense()[key]
        actions, states, outcomes = self.shape
        every_action, every_state = jnp.meshgrid(indices(actions), indices(states), indexing="ij")
        row_key = keys[:2]
        action, state = every_action[row_key], every_state[row_key]
        check_memory(f"a dense copy of a tensor of shape {self.shape}", action.size * outcomes)
        rows = self.rows(action, state)
        if len(keys) < 3:
            return rows
        outcome_key = keys[2]
        if isinstance(outcome_key, slice | int):
            return rows[..., outcome_key]
        return self.dense()[key]  # An array of indices is paired with those on the other axes, so needs all three.

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.dense(), dtype=dtype)


class Transition(Tensor):
    """The transition probabilities of a problem, as `problem.transition`.

    `transition[a, s, s']`, or T(a, s, s'), is the probability of the next state s' after the action a in the state s.
    It can be indexed like an array, and `np.asarray(transition)` gives all of it. But a problem stores only what its
    structure needs, which can be far less, so solvers and simulators use the methods below. They take JAX arrays, and
    do not check them.
    """

    @abc.abstractmethod
    def expect(self, values: Float[Array, " next_state"]) -> Float[Array, "state action"]:
        """Take the expectation of next year's values, as in a Bellman backup.

        Args:
            values: A value v(s') for each next state.

        Returns:
            The sum over s' of T(a, s, s')·v(s'), for each state and action.
        """

    @property
    def terms(self) -> int:
        """The most terms that one expectation adds up, which sizes the allowance for rounding."""
        return self.shape[1]

    @property
    def explicit_chain(self) -> bool:
        """Whether a policy is better evaluated by forming its `chain` and factorising that, than by iteration."""
        actions, states, _ = self.shape
        return states * actions <= _MOST_ROWS_FOR_EXPLICIT_CHAIN

    def propagate(self, distribution: Float[Array, "state action"]) -> Float[Array, " next_state"]:
        """Move a distribution over states and actions on by a year. This is the transpose of `expect`.

        Args:
            distribution: A probability, or any weight, μ(s, a) for each state and action.

        Returns:
            The sum over s and a of μ(s, a)·T(a, s, s'), for each next state.
        """
        _, transposed_expect = jax.vjp(self.expect, jnp.zeros_like(distribution[:, 0]))
        (next_distribution,) = transposed_expect(distribution)
        return next_distribution

    def expect_each(
        self, values: Float[Array, "row next_state"], action: Int[Array, "*#row"]
    ) -> Float[Array, "row state"]:
        """Take the expectations of several value vectors, each under its own action.

        Args:
            values: A value vector in each row.
            action: An action for each row, or one for all.

        Returns:
            The sum over s' of T(a, s, s')·v(s'), for each row and state.
        """
        action_of_row = jnp.broadcast_to(action, len(values))
        return jax.vmap(lambda row, row_action: self.expect(row)[:, row_action])(values, action_of_row)

    def predict(
        self, beliefs: Float[Array, "belief state"], action: Int[Array, "*#belief"]
    ) -> Float[Array, "belief next_state"]:
        """Move beliefs on by a year, before any observation. This is the transpose of `expect_each`.

        Args:
            beliefs: A distribution b(s) over the states in each row.
            action: An action for each belief, or one for all.

        Returns:
            The sum over s of b(s)·T(a, s, s'), for each belief and next state.
        """
        is_taken = jax.nn.one_hot(action.reshape(-1), self.shape[0], dtype=beliefs.dtype)
        return jax.vmap(self.propagate)(beliefs[:, :, None] * is_taken[:, None, :])

    def chain(self, policy: Float[Array, "state action"]) -> Float[Array, "state next_state"]:
        """Form the Markov chain that a policy makes.

        Args:
            policy: The probability π(s, a) of taking each action in each state.

        Returns:
            The sum over a of π(s, a)·T(a, s, s'), for each state and next state.
        """
        return contract("sa,ast->st", policy, self.dense())

    def probability(
        self, action: Int[Array, "*batch"], state: Int[Array, "*batch"], next_state: Int[Array, "*batch"]
    ) -> Float[Array, "*batch"]:
        """Fetch single entries.

        Args:
            action: The actions taken.
            state: The states that they were taken in.
            next_state: The states that followed.

        Returns:
            The probability of each of these transitions.
        """
        return jnp.take_along_axis(self.rows(action, state), next_state[..., None], -1)[..., 0]

    def sample(
        self, action: Int[Array, " draw"], state: Int[Array, " draw"], uniform: Float[Array, " draw"]
    ) -> Int[Array, " draw"]:
        """Draw next states.

        Args:
            action: The action taken, for each draw.
            state: The state that it is taken in.
            uniform: A uniform random number, at least 0 and below 1, for each draw.

        Returns:
            The index of each next state.
        """
        return draw(self.rows(action, state).cumsum(-1), uniform)


class Dense(Transition):
    """Stores every probability."""

    table: Float[Array, "action state next_state"]

    @property
    def shape(self) -> tuple[int, int, int]:
        actions, states, _ = self.table.shape[-3:]  # Stacked or batched operators have further axes in front.
        return actions, states, states

    @property
    def explicit_chain(self) -> bool:
        return True

    def rows(self, action: Int[Array, "*batch"], state: Int[Array, "*batch"]) -> Float[Array, "*batch next_state"]:
        return self.table[action, state]

    def dense(self) -> Float[Array, "action state next_state"]:
        return self.table

    def expect(self, values: Float[Array, " next_state"]) -> Float[Array, "state action"]:
        return dot(self.table, values).T

    def _multiply_each(
        self, vectors: Float[Array, "row state"], action: Int[Array, "*#row"], *, forward: bool
    ) -> Float[Array, "row state"]:
        """Multiply each vector by its action's matrix: as bᵀT if `forward`, and otherwise as Tv."""
        matrix_axes = "ij" if forward else "ji"  # The sum is over i.
        if action.ndim == 0:
            return contract(f"ni,{matrix_axes}->nj", vectors, self.table[action])
        if self.shape[0] <= _MOST_ACTIONS_IN_ONE_PRODUCT:
            # One large product is faster than many small ones, even with most of it unused.
            under_every_action = contract(f"ni,a{matrix_axes}->anj", vectors, self.table)
            return under_every_action[action, indices(len(vectors))]

        def multiply_one(vector: Array, vector_action: Array) -> Float[Array, " state"]:
            return contract(f"i,{matrix_axes}->j", vector, self.table[vector_action])

        return for_each(multiply_one, vectors, action, elements=self.shape[1] ** 2)

    def expect_each(
        self, values: Float[Array, "row next_state"], action: Int[Array, "*#row"]
    ) -> Float[Array, "row state"]:
        return self._multiply_each(values, action, forward=False)

    def predict(
        self, beliefs: Float[Array, "belief state"], action: Int[Array, "*#belief"]
    ) -> Float[Array, "belief next_state"]:
        return self._multiply_each(beliefs, action, forward=True)
