"""The one interface to the policy that a POMDP solver returns.

Each solver keeps its policy in the form that suits it. Solutions, gradients, saved files and policy
files use only the methods below, so a new solver needs no change to them beyond a place in
`solutions.POLICY_TYPES`.
"""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.problems.limits import ActionRange
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.policies import ControllerTables


class Record(NamedTuple):
    """A policy or a solution as plain values. The keys are part of the `.jaxpomdp` format, so can never change."""

    header: dict[str, Any]  # Values that JSON can hold.
    arrays: dict[str, Any]


class AlphaVectors(NamedTuple):
    """A policy as other solvers hold it: at each belief, take the action of the vector with the highest product.

    There is one set for each value of the fully observed variables, or a single set if there are none.
    """

    vectors: Float[np.ndarray, "observed vector hidden"]
    action: Int[np.ndarray, "observed vector"]

    @classmethod
    def from_all_states(
        cls, vectors: Float[np.ndarray, "vector state"], action: Int[np.ndarray, " vector"], observed_values: int
    ) -> Self:
        """Cut vectors over all states into one set for each value of the fully observed variables."""
        by_observed = vectors.reshape(len(vectors), observed_values, -1).swapaxes(0, 1)
        return cls(by_observed, np.tile(action, (observed_values, 1)))

    def distinct(self) -> Int[np.ndarray, " kept"]:
        """Where each different vector first stands, counting through the sets in turn."""
        first: dict[tuple[int, int, bytes], int] = {}  # Hashing is far quicker than sorting long rows.
        for position, (observed, vector) in enumerate(np.ndindex(self.action.shape)):
            key = observed, int(self.action[observed, vector]), self.vectors[observed, vector].tobytes()
            first.setdefault(key, position)
        return np.array(list(first.values()))


class SolvedPolicy(eqx.Module):
    """A policy, with value vectors that are proven not to be too high. It does not hold its problem."""

    vectors: eqx.AbstractVar[Array]

    @property
    def horizon(self) -> float:
        """How many years the policy is for."""
        return float("inf")

    @abc.abstractmethod
    def act(
        self, problem: POMDP, beliefs: Float[Array, "belief state"], year: Array | int, allowed: ActionRange | None
    ) -> Int[Array, " belief"]:
        """The action of the best alpha vector at each belief, searched in the beliefs' own precision.

        `allowed` has each belief's actions if the problem has limits on change, and is otherwise None.
        """

    @abc.abstractmethod
    def tables(self, problem: POMDP) -> ControllerTables:
        """The policy's controller, as a manager would follow it."""

    @abc.abstractmethod
    def start_vector(self, problem: POMDP) -> Float[Array, " state"]:
        """At most what the controller earns from each first state."""

    @abc.abstractmethod
    def revalued(self, problem: POMDP, guess: Array, accuracy: Float[Array, ""]) -> Self:
        """The same controller and start, with certified vectors for a problem that has other rewards.

        `guess` has the shape of `vectors`. The new ones are within about `accuracy` of the controller's values.
        """

    @abc.abstractmethod
    def occupancy(self, problem: POMDP) -> Array:
        """The discounted time that the policy's controller spends in each node and state, from the start belief."""

    @abc.abstractmethod
    def evaluate(self, problem: POMDP, occupancy: Array) -> Float[Array, ""]:
        """The controller's value at the start belief, in a problem near the one that `occupancy` is for.

        If v are the policy's vectors, B is its backup in `problem`, and μ is its occupancy there, then exactly

            V = start·v + μ·(Bv − v).

        Bv − v all but vanishes in the problem that was solved. So holding μ fixed changes V only to
        second order, and the derivative of this function is that of the controller's value.
        """

    @abc.abstractmethod
    def alpha_vectors(self, problem: POMDP, observed_values: int) -> AlphaVectors:
        """The policy for a policy file, given how many values the fully observed variables have."""

    @abc.abstractmethod
    def record(self) -> Record:
        """What a saved file holds of the policy."""

    @classmethod
    @abc.abstractmethod
    def restore(cls, record: Record) -> Self | None:
        """The policy in a solution's record, or None if that holds a policy of another type."""
