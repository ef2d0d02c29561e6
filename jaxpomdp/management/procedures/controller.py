"""A finite-state controller as a procedure."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.management.procedures import protocol
from jaxpomdp.management.procedures.protocol import BuiltIn, Quota, Record
from jaxpomdp.problems.policies import ControllerTables

Node = Int[Array, " replicate"]


class FollowedController(BuiltIn):
    """It is asked every year, since its nodes know when a new quota is due. A survey counts as its nearest value."""

    tables: ControllerTables
    quotas: Float[Array, " action"]
    surveys: Float[Array, " observation"]

    interval: ClassVar[int] = 1

    @property
    def first_quota(self) -> float:
        """The start reads no survey."""
        return float(self.quotas[self.tables.action[-1, 0]])

    def __call__(self, catch: Record, index: Record, memory: Node | None) -> tuple[Quota, Node]:
        """The quota and the next node, from the latest survey in hand."""
        action, next_node = map(jnp.asarray, self.tables)
        node = jnp.full(len(catch), len(action) - 1, jnp.int32) if memory is None else memory
        midpoints = (self.surveys[1:] + self.surveys[:-1]) / 2
        observation = (protocol.latest(index)[:, None] > midpoints[None, :]).sum(1, dtype=jnp.int32)
        return jnp.asarray(self.quotas)[action[node, observation]], next_node[node, observation].astype(jnp.int32)
