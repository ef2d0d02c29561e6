"""Transitions in two stages: the action leaves a *post-decision state*, from which chance draws the next state.

In a harvest the post-decision state e is the escapement, and the second stage is growth:

    T(a, s, s') = Σₑ E(a, s, e)·G(e, s').

Only the kernel G is dense. The first stage E puts all its weight on one grid point, or shares it between two.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.errors import InputError
from jaxpomdp.numerics.arrays import dot, draw_from_rows, indices, take
from jaxpomdp.problems.operators import Transition


class TwoStage(Transition):
    """The products with E and with G, from which those with T follow. There are as many post-states as states."""

    @abc.abstractmethod
    def at_post_states(self, values: Float[Array, " post_state"]) -> Float[Array, "state action"]:
        """Σₑ E(a, s, e)·v(e), for each state and action."""

    @abc.abstractmethod
    def after_actions(
        self, values: Float[Array, "row post_state"], action: Int[Array, " row"]
    ) -> Float[Array, "row state"]:
        """Σₑ E(a, s, e)·v(e), for each row's values and action."""

    @abc.abstractmethod
    def to_post_states(
        self, beliefs: Float[Array, "belief state"], action: Int[Array, " belief"]
    ) -> Float[Array, "belief post_state"]:
        """Σₛ b(s)·E(a, s, e), for each belief and its action. This is the transpose of `after_actions`."""

    @abc.abstractmethod
    def grow(self, beliefs: Float[Array, "*batch post_state"]) -> Float[Array, "*batch next_state"]:
        """Σₑ q(e)·G(e, s')."""

    @abc.abstractmethod
    def expect_growth(self, values: Float[Array, "*batch next_state"]) -> Float[Array, "*batch post_state"]:
        """Σₛ' G(e, s')·v(s')."""

    def expect(self, values: Float[Array, " next_state"]) -> Float[Array, "state action"]:
        return self.at_post_states(self.expect_growth(values))

    def expect_each(
        self, values: Float[Array, "row next_state"], action: Int[Array, "*#row"]
    ) -> Float[Array, "row state"]:
        return self.after_actions(self.expect_growth(values), jnp.broadcast_to(action, len(values)))

    def predict(
        self, beliefs: Float[Array, "belief state"], action: Int[Array, "*#belief"]
    ) -> Float[Array, "belief next_state"]:
        return self.grow(self.to_post_states(beliefs, jnp.broadcast_to(action, len(beliefs))))


class OneKernel(TwoStage):
    """Two stages, with G as a single matrix.

    Attributes:
        kernel: G, the distribution of the next state from each post-decision state.
    """

    kernel: Float[Array, "post_state next_state"]

    def grow(self, beliefs: Float[Array, "*batch post_state"]) -> Float[Array, "*batch next_state"]:
        return dot(beliefs, self.kernel)

    def expect_growth(self, values: Float[Array, "*batch next_state"]) -> Float[Array, "*batch post_state"]:
        return dot(self.kernel, values) if values.ndim == 1 else dot(values, self.kernel.T)


class PostDecision(OneKernel):
    """An action lowers the state, stopping at zero, and the next state depends only on the result.

    It suits stocks and quotas on one even grid, where

        T(a, s, s') = G(max(s − a·stride, 0), s').

    Attributes:
        actions: The number of actions.
        stride: The number of states by which each action goes below the one before.
    """

    actions: int = eqx.field(static=True)
    stride: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        # Shifts are slices of an array that is padded by one length of the grid, so none may be longer.
        actions, states, _ = self.shape
        if not 0 <= (actions - 1) * self.stride <= states:
            raise InputError(
                f"{actions} actions with a stride of {self.stride} reach beyond the {states} states; "
                "(actions − 1)·stride must lie between 0 and the number of states"
            )

    @property
    def shape(self) -> tuple[int, int, int]:
        states = self.kernel.shape[-1]
        return self.actions, states, states

    @property
    def explicit_chain(self) -> bool:
        return True

    def post_state(self, action: Int[Array, "*batch"], state: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
        """The post-decision state."""
        return jnp.maximum(state - action * self.stride, 0)

    def at_post_states(self, values: Float[Array, " post_state"]) -> Float[Array, "state action"]:
        return gather_below(values, self.actions, self.stride)

    def after_actions(
        self, values: Float[Array, "row post_state"], action: Int[Array, " row"]
    ) -> Float[Array, "row state"]:
        post_state = self.post_state(action[:, None], indices(self.shape[1])[None, :])
        return jnp.take_along_axis(values, post_state, axis=1)

    def to_post_states(
        self, beliefs: Float[Array, "belief state"], action: Int[Array, " belief"]
    ) -> Float[Array, "belief post_state"]:
        return _shift_down(beliefs, action * self.stride)

    def rows(self, action: Int[Array, "*batch"], state: Int[Array, "*batch"]) -> Float[Array, "*batch next_state"]:
        return self.kernel[self.post_state(action, state)]

    def chain(self, policy: Float[Array, "state action"]) -> Float[Array, "state next_state"]:
        state = indices(self.shape[1])[:, None]
        post_state = self.post_state(indices(self.actions)[None, :], state)
        to_post_state = jnp.zeros_like(self.kernel).at[state, post_state].add(policy)
        return dot(to_post_state, self.kernel)

    def sample(
        self, action: Int[Array, " draw"], state: Int[Array, " draw"], uniform: Float[Array, " draw"]
    ) -> Int[Array, " draw"]:
        return draw_from_rows(self.kernel, self.post_state(action, state), uniform)


class Interpolated(OneKernel):
    """Each state and action lead to a position on the grid, which is shared between the two points around it.

    It suits any stocks and any quotas. Sharing keeps the escapement's mean, so no catch is too small to count.

    Attributes:
        position: The post-decision state, as an index that need not be whole: 3.25 is a quarter of the way from 3 to 4.
    """

    position: Float[Array, "action state"]

    @property
    def shape(self) -> tuple[int, int, int]:
        actions, states = self.position.shape[-2:]
        return actions, states, states

    def _neighbours(self, position: Float[Array, "*batch"]) -> tuple[Int[Array, "*batch"], Float[Array, "*batch"]]:
        """The point below each position, and the share that goes to the one above."""
        below = jnp.clip(position.astype(jnp.int32), 0, self.shape[1] - 2)
        return below, position - below

    def at_post_states(self, values: Float[Array, " post_state"]) -> Float[Array, "state action"]:
        below, share = self._neighbours(self.position.T)
        return (1 - share) * values[below] + share * values[below + 1]

    def after_actions(
        self, values: Float[Array, "row post_state"], action: Int[Array, " row"]
    ) -> Float[Array, "row state"]:
        below, share = self._neighbours(self.position[action])
        share = share.astype(values.dtype)
        entry = indices(len(values))[:, None] * values.shape[1] + below
        return (1 - share) * take(values.ravel(), entry) + share * take(values.ravel(), entry + 1)

    def to_post_states(
        self, beliefs: Float[Array, "belief state"], action: Int[Array, " belief"]
    ) -> Float[Array, "belief post_state"]:
        below, share = self._neighbours(self.position[action])
        share = share.astype(beliefs.dtype)
        row = indices(len(beliefs))[:, None]
        return jnp.zeros_like(beliefs).at[row, below].add((1 - share) * beliefs).at[row, below + 1].add(share * beliefs)

    def rows(self, action: Int[Array, "*batch"], state: Int[Array, "*batch"]) -> Float[Array, "*batch next_state"]:
        below, share = self._neighbours(self.position[action, state])
        return (1 - share[..., None]) * self.kernel[below] + share[..., None] * self.kernel[below + 1]


def gather_below(values: Float[Array, " post_state"], actions: int, stride: int) -> Float[Array, "state action"]:
    """`values[max(s - a * stride, 0)]`, for every state s and action a."""
    post_state = jnp.maximum(indices(values.size)[:, None] - indices(actions)[None, :] * stride, 0)
    return values[post_state]


def _shift_down(
    beliefs: Float[Array, "belief state"], steps: Int[Array, " belief"]
) -> Float[Array, "belief post_state"]:
    """Move each belief down by its own number of states. All that reaches or passes zero ends at zero."""
    states = beliefs.shape[-1]
    padded = jnp.pad(beliefs, ((0, 0), (0, states)))
    shifted = jax.vmap(lambda belief, step: jax.lax.dynamic_slice(belief, (step,), (states,)))(padded, steps)
    state = indices(states)[None, :]
    at_zero = jnp.where(state <= steps[:, None], beliefs, 0).sum(-1, keepdims=True)
    return jnp.where(state == 0, at_zero, shifted)
