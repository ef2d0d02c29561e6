"""The transition operators of a problem whose model is fixed and unknown.

The state m·S + s is the state s of the model m. No transition changes the model, so T is block diagonal. Only the
blocks are stored, and each product is one block's, mapped over the models.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Shaped

from jaxpomdp.numerics.arrays import contract, indices
from jaxpomdp.problems.operators import Transition
from jaxpomdp.problems.two_stage import OneKernel, TwoStage


class BlockDiagonal(Transition):
    """T(a, m·S + s, m·S + s') = Tₘ(a, s, s'), and zero between models.

    Attributes:
        blocks: The models' operators Tₘ, as one whose arrays have a first axis of models.
        models: Their number.
    """

    blocks: Transition
    models: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int, int]:
        actions, states, _ = self.blocks.shape
        return actions, self.models * states, self.models * states

    @property
    def terms(self) -> int:
        return self.blocks.terms

    def _by_model(self, vectors: Shaped[Array, "*batch state"]) -> Shaped[Array, "*batch model state"]:
        return vectors.reshape(*vectors.shape[:-1], self.models, -1)

    def _map_rows(
        self, product: Callable[..., Array], vectors: Float[Array, "row state"], action: Int[Array, "*#row"]
    ) -> Float[Array, "row state"]:
        """Apply `product(block, vectors, action)` to each model's part of the vectors."""
        by_model = jax.vmap(product, (0, 1, None), out_axes=1)(self.blocks, self._by_model(vectors), action)
        return by_model.reshape(vectors.shape)

    def _map_values(
        self, product: Callable[..., Array], values: Float[Array, " state"]
    ) -> Float[Array, "state action"]:
        """Likewise for `product(block, values)`."""
        return jax.vmap(product)(self.blocks, self._by_model(values)).reshape(values.size, -1)

    def _block_rows(self, action: Int[Array, " draw"], state: Int[Array, " draw"]) -> Float[Array, "draw next_state"]:
        """The rows within each state's own block."""
        model, state_in_model = jnp.divmod(state, self.blocks.shape[1])
        in_every_model = jax.vmap(lambda block: block.rows(action, state_in_model))(self.blocks)
        return in_every_model[model, indices(state.size)]

    def expect(self, values: Float[Array, " next_state"]) -> Float[Array, "state action"]:
        return self._map_values(type(self.blocks).expect, values)

    def expect_each(
        self, values: Float[Array, "row next_state"], action: Int[Array, "*#row"]
    ) -> Float[Array, "row state"]:
        return self._map_rows(type(self.blocks).expect_each, values, action)

    def predict(
        self, beliefs: Float[Array, "belief state"], action: Int[Array, "*#belief"]
    ) -> Float[Array, "belief next_state"]:
        return self._map_rows(type(self.blocks).predict, beliefs, action)

    def rows(self, action: Int[Array, "*batch"], state: Int[Array, "*batch"]) -> Float[Array, "*batch next_state"]:
        action, state = jnp.broadcast_arrays(action, state)
        within_block = self._block_rows(action.ravel(), state.ravel())
        is_model = jax.nn.one_hot(state.ravel() // self.blocks.shape[1], self.models, dtype=within_block.dtype)
        return (is_model[:, :, None] * within_block[:, None, :]).reshape(*state.shape, -1)

    def sample(
        self, action: Int[Array, " draw"], state: Int[Array, " draw"], uniform: Float[Array, " draw"]
    ) -> Int[Array, " draw"]:
        model, state_in_model = jnp.divmod(state, self.blocks.shape[1])
        in_every_model = jax.vmap(lambda block: block.sample(action, state_in_model, uniform))(self.blocks)
        return model * self.blocks.shape[1] + in_every_model[model, indices(state.size)]


class HiddenTwoStage(BlockDiagonal, TwoStage):
    """Blocks that each have two stages, as rival harvest models do."""

    blocks: OneKernel

    def at_post_states(self, values: Float[Array, " post_state"]) -> Float[Array, "state action"]:
        return self._map_values(type(self.blocks).at_post_states, values)

    def after_actions(
        self, values: Float[Array, "row post_state"], action: Int[Array, " row"]
    ) -> Float[Array, "row state"]:
        return self._map_rows(type(self.blocks).after_actions, values, action)

    def to_post_states(
        self, beliefs: Float[Array, "belief state"], action: Int[Array, " belief"]
    ) -> Float[Array, "belief post_state"]:
        return self._map_rows(type(self.blocks).to_post_states, beliefs, action)

    def grow(self, beliefs: Float[Array, "*batch post_state"]) -> Float[Array, "*batch next_state"]:
        return contract("...me,mes->...ms", self._by_model(beliefs), self.blocks.kernel).reshape(beliefs.shape)

    def expect_growth(self, values: Float[Array, "*batch next_state"]) -> Float[Array, "*batch post_state"]:
        return contract("...ms,mes->...me", self._by_model(values), self.blocks.kernel).reshape(values.shape)


def block_diagonal(blocks: Transition, models: int) -> Transition:
    """The operator with these blocks, which keeps their two stages if they have them."""
    if models == 1:
        return jax.tree.map(lambda array: array[0], blocks)
    return HiddenTwoStage(blocks, models) if isinstance(blocks, OneKernel) else BlockDiagonal(blocks, models)
