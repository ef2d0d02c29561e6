"""A finite-state controller as a procedure."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxpomdp.management.procedures import protocol
from jaxpomdp.management.procedures.protocol import BuiltIn, Quota, Record
from jaxpomdp.numerics import checks
from jaxpomdp.problems.policies import ControllerTables

Node = Int[Array, " replicate"]


class FollowedController(BuiltIn):
    """It is asked every year, since its nodes know when a new quota is due. A survey counts as its nearest value."""

    tables: ControllerTables
    quotas: Float[Array, " action"]
    surveys: Float[Array, " observation"]

    interval: ClassVar[int] = 1

    @classmethod
    def constant(cls, quota: float, surveys: ArrayLike) -> Self:
        """With one node and one quota."""
        stay: Any = np.zeros((1, np.size(surveys)), np.int32)
        return cls(ControllerTables(stay, stay), checks.numbers("quota", [quota]), checks.numbers("surveys", surveys))

    @property
    def first_quota(self) -> float:
        """The start reads no survey."""
        return float(self.quotas[self.tables.action[-1, 0]])

    def start(self, replicates: int) -> Node:
        """Each replicate's first node."""
        return jnp.full(replicates, len(self.tables.action) - 1, jnp.int32)

    def decide(self, survey: Float[Array, " replicate"], node: Node) -> tuple[Quota, Node]:
        """The quota and the next node, from the latest survey in hand."""
        action, next_node = map(jnp.asarray, self.tables)
        midpoints = (self.surveys[1:] + self.surveys[:-1]) / 2
        observation = (survey[:, None] > midpoints[None, :]).sum(1, dtype=jnp.int32)
        return jnp.asarray(self.quotas)[action[node, observation]], next_node[node, observation].astype(jnp.int32)

    def __call__(self, catch: Record, index: Record, memory: Node | None) -> tuple[Quota, Node]:
        """The quota, and the memory for the next call."""
        return self.decide(protocol.latest(index), self.start(len(catch)) if memory is None else memory)
