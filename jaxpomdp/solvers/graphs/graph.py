"""What `policy_graph` returns."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics import checks
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.policies import ControllerPolicy, ControllerTables
from jaxpomdp.solvers.policy import Record


class PolicyGraph(ControllerPolicy):
    """What `policy_graph` returns: a policy that needs no beliefs. It can be simulated, saved and drawn.

    A manager begins in the node `start`. Each year they take their node's action, and follow the link for what they
    then observe. Nodes are numbered from 0, in the order in which a walk from the start meets them.

    Attributes:
        problem: The problem that the graph is for.
        actions: The index of each node's action.
        links: `links[n, z]` is the node that follows the node n when z is observed.
        possible: `possible[n, z]` is False if the problem rules out observing z in the node n. That link is a default.
        time_shares: The discounted share of years that are spent in each node.
        value: The expected total reward from the start belief. It is exact but for rounding.
        upper: No policy earns more than this. It is None for a graph that was read from a `.pg` file.
    """

    actions: Int[Array, " node"]
    links: Int[Array, "node observation"]
    possible: Bool[Array, "node observation"]
    time_shares: Float[Array, " node"]
    value: Float[Array, ""]
    upper: Float[Array, ""] | None
    _first_nodes: Int[Array, " group"]

    @property
    def start(self) -> int | Int[Array, " group"]:
        """The first node. If it depends on fully observed variables, an array with a node for each of their values."""
        first_nodes = np.asarray(self._first_nodes)
        return int(first_nodes[0]) if (first_nodes == first_nodes[0]).all() else self._first_nodes

    @property
    def loss(self) -> float | None:
        """`upper` less `value`: the most that any policy, of any size, could add."""
        return None if self.upper is None else float(self.upper) - float(self.value)

    @property
    def share(self) -> float | None:
        """`value` over `upper`; if both are negative, the least possible cost over the graph's. Otherwise None."""
        if self.upper is None:
            return None
        value, upper = float(self.value), float(self.upper)
        if value >= 0 and upper > 0:
            return value / upper
        return upper / value if value < 0 and upper <= 0 else None

    def _tables(self) -> ControllerTables:
        first_row = self._first_nodes.repeat(self.links.shape[1] // self._first_nodes.size)
        next_node = jnp.vstack([self.links, first_row])
        return ControllerTables(self.actions[next_node], next_node)

    def _record(self) -> Record:
        """What a saved file holds of the graph, beside its problem."""
        arrays = {
            "graph.actions": self.actions,
            "graph.links": self.links,
            "graph.possible": self.possible,
            "graph.time_shares": self.time_shares,
            "graph.start": self._first_nodes,
            "graph.value": self.value,
        }
        return Record({"graph": True}, arrays if self.upper is None else arrays | {"upper": self.upper})

    @classmethod
    def _restore(cls, problem: POMDP, record: Record) -> Self:
        """The graph in a record. Damage shows as a `KeyError` or a `ValueError`."""
        arrays = record.arrays
        actions, links, first_nodes = arrays["graph.actions"], arrays["graph.links"], arrays["graph.start"]
        action_count, _, observations = problem.observation.shape
        checks.check_shape("graph.links", links.shape, (actions.size, observations), "as saved")
        for indices, size in ((actions, action_count), (links, actions.size), (first_nodes, actions.size)):
            if not 0 <= indices.min() <= indices.max() < size:
                raise ValueError("the graph names a node or an action that does not exist")
        return cls(
            problem=problem,
            actions=jnp.asarray(actions),
            links=jnp.asarray(links),
            possible=jnp.asarray(arrays["graph.possible"], bool),
            time_shares=jnp.asarray(arrays["graph.time_shares"]),
            value=jnp.asarray(arrays["graph.value"]),
            upper=jnp.asarray(arrays["upper"]) if "upper" in arrays else None,
            _first_nodes=jnp.asarray(first_nodes),
        )

    def __repr__(self) -> str:
        return f"PolicyGraph(nodes={len(self.actions)}, value={self.value}, upper={self.upper})"
