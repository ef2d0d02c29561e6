"""The transitions of actions that have a second part, such as a survey, which does not move the state."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.problems.operators import Transition


class Repeated(Transition):
    """Offers the A actions of `base` several times over: the action m·A + a moves the state as a does."""

    base: Transition
    copies: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int, int]:
        actions, states, _ = self.base.shape
        return self.copies * actions, states, states

    @property
    def terms(self) -> int:
        return self.base.terms

    def _in_base(self, action: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
        return action % self.base.shape[0]

    def rows(self, action: Int[Array, "*batch"], state: Int[Array, "*batch"]) -> Float[Array, "*batch next_state"]:
        return self.base.rows(self._in_base(action), state)

    def expect(self, values: Float[Array, " next_state"]) -> Float[Array, "state action"]:
        return jnp.tile(self.base.expect(values), (1, self.copies))

    def expect_each(
        self, values: Float[Array, "row next_state"], action: Int[Array, "*#row"]
    ) -> Float[Array, "row state"]:
        return self.base.expect_each(values, self._in_base(action))

    def predict(
        self, beliefs: Float[Array, "belief state"], action: Int[Array, "*#belief"]
    ) -> Float[Array, "belief next_state"]:
        return self.base.predict(beliefs, self._in_base(action))

    def sample(
        self, action: Int[Array, " draw"], state: Int[Array, " draw"], uniform: Float[Array, " draw"]
    ) -> Int[Array, " draw"]:
        return self.base.sample(self._in_base(action), state, uniform)
