"""Limits on how an action may differ from the last one, as on a fishery's quota."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int


class ActionRange(NamedTuple):
    """The actions that may be taken: from `lowest` to `highest`, with both included."""

    lowest: Int[Array, "*batch"]
    highest: Int[Array, "*batch"]

    def clip(self, action: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
        """The allowed action that is nearest to each one."""
        return jnp.clip(action, self.lowest, self.highest)

    def holds(self, action: Int[Array, " action"]) -> Bool[Array, "*batch action"]:
        """Whether each range holds each of these actions."""
        action = action.reshape(*[1] * self.lowest.ndim, -1)
        return (self.lowest[..., None] <= action) & (action <= self.highest[..., None])


class ChangeLimits(eqx.Module):
    """Which actions may follow which. Actions are in increasing order, so those allowed always form a range.

    The tables have an entry for each last action, and then one for the first year, which is called `before_start`.
    Repeating the last action is always allowed.

    Attributes:
        lowest: The lowest action that may follow.
        highest: The highest.
        waiver: The observations that lift the lower limit while they are the latest in hand; or None for no such thing.
        interval: An action is chosen in the first year, and every so many years after it. In between it is repeated.
    """

    lowest: Int[Array, " last_action"]
    highest: Int[Array, " last_action"]
    waiver: Bool[Array, " observation"] | None = None
    interval: int = eqx.field(static=True, default=1)

    @property
    def before_start(self) -> int:
        """What stands for the last action in the first year."""
        return self.lowest.shape[-1] - 1

    @property
    def first_year(self) -> ActionRange:
        """The actions with which a policy may begin."""
        return ActionRange(self.lowest[-1], self.highest[-1])

    def is_waived(self, observation: Int[Array, "*batch"]) -> Bool[Array, "*batch"]:
        """Whether each observation lifts the lower limit."""
        return jnp.zeros(observation.shape, bool) if self.waiver is None else self.waiver[observation]

    def allowed(
        self,
        last_action: Int[Array, "*#batch"],
        year: Int[Array, "*#batch"] | int,
        waived: Bool[Array, "*#batch"] | bool,
    ) -> ActionRange:
        """The actions that may follow each last one. Only the year's remainder on division by the interval matters."""
        is_due = jnp.asarray(year) % self.interval == 0
        lowest = jnp.where(is_due, jnp.where(waived, 0, self.lowest[last_action]), last_action)
        highest = jnp.where(is_due, self.highest[last_action], last_action)
        return ActionRange(*jnp.broadcast_arrays(lowest, highest))

    def in_year(
        self, year: Int[Array, ""], last_action: Int[Array, " run"], latest_observation: Int[Array, " run"]
    ) -> ActionRange:
        """The actions allowed in a year of some runs. In year 0 there is no last action or observation to read."""
        has_begun = year > 0
        last_action = jnp.where(has_begun, last_action, self.before_start)
        return self.allowed(last_action, year, has_begun & self.is_waived(latest_observation))
