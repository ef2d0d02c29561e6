"""What `solve_constrained` returns."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics.arrays import dot
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems.models import MDP, POMDP, Problem
from jaxpomdp.problems.policies import ControllerPolicy, ControllerTables, StatePolicy
from jaxpomdp.solvers import dynamic, gradients, stopping
from jaxpomdp.solvers.policy import Record, SolvedPolicy
from jaxpomdp.solvers.solutions import _Solution, restore_policy

_FIGURES = ("limit", "lower", "upper", "cost", "least_cost")


class _Constrained(_Solution):
    """What the solutions of both kinds of problem have."""

    limit: eqx.AbstractVar[Float[Array, ""]]
    lower: eqx.AbstractVar[Float[Array, ""]]
    upper: eqx.AbstractVar[Float[Array, ""]]

    @property
    def feasible(self) -> Bool[Array, ""]:
        """Whether the policy meets the limit. If not, it is the safest that was found."""
        return (self._code != stopping.INFEASIBLE) & (self._code != stopping.INVALID)

    @property
    def _bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def __repr__(self) -> str:
        return self._describe("lower", "upper", "cost", "limit")


class ConstrainedMDPSolution(StatePolicy, _Constrained):
    """What `solve_constrained` returns for an MDP.

    Attributes:
        problem: The problem that was solved.
        policy: The index of the action in each state.
        start: The distribution of the first state, for which the figures hold.
        limit: The limit on cost.
        lower: The policy earns at least this.
        upper: No policy that meets the limit earns more than this, even by acting at random.
        cost: The policy's cost is at most this.
        least_cost: No policy's cost is below this. If it is above the limit, that limit cannot be met.
        iterations: The number of pairs of prices that were tried.
    """

    start: Float[Array, " state"]
    limit: Float[Array, ""]
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    cost: Float[Array, ""]
    least_cost: Float[Array, ""]
    iterations: Int[Array, ""]
    _code: Int[Array, ""]
    _RECORDED = (*_FIGURES, "policy")

    def _record(self) -> Record:
        header, arrays = super()._record()
        return Record(header, arrays | {"constrained_start": self.start})  # "start" is the problem's own.

    @classmethod
    def _restore(cls, problem: Problem, record: Record, **others: Any) -> Self:
        return super()._restore(problem, record, start=jnp.asarray(record.arrays["constrained_start"]))

    def _total_in(self, problem: Problem, known: Float[Array, ""]) -> Float[Array, ""]:
        """The policy's total reward in a problem, which is `known`, with its derivative."""
        assert isinstance(problem, MDP)
        values = dynamic.evaluate_policy(problem, self.policy, dynamic.at_policy(problem.reward, self.policy))
        total = dot(self.start, values)
        return known + (total - jax.lax.stop_gradient(total))

    def _value_in(self, problem: Problem) -> Array:
        return self._total_in(problem, self.lower)


class ConstrainedPOMDPSolution(ControllerPolicy, _Constrained):
    """What `solve_constrained` returns for a POMDP. Its policy follows the observations, and needs no beliefs.

    Attributes:
        problem: The problem that was solved.
        limit: The limit on cost.
        lower: From the start belief, following `next_action` earns at least this in expectation.
        upper: No policy that meets the limit earns more than this, even by acting at random.
        cost: The policy's cost is at most this.
        least_cost: No policy's cost is below this. If it is above the limit, that limit cannot be met.
        iterations: The number of pairs of prices that were tried.
    """

    limit: Float[Array, ""]
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    cost: Float[Array, ""]
    least_cost: Float[Array, ""]
    iterations: Int[Array, ""]
    _code: Int[Array, ""]
    _policy: SolvedPolicy
    _RECORDED = _FIGURES

    @jit(work="brief")
    def _tables(self) -> ControllerTables:
        return self._policy.tables(self.problem)

    def _total_in(self, problem: Problem, known: Float[Array, ""]) -> Float[Array, ""]:
        """The policy's total reward in a problem, which is `known`, with its derivative."""
        assert isinstance(problem, POMDP)
        # Only a derivative reads these vectors. It needs them for this reward, and more finely than the bounds did.
        fixed = jax.lax.stop_gradient(problem)
        policy = self._policy.revalued(fixed, self._policy.vectors, 1e-6 * jnp.abs(fixed.reward).max())
        return gradients.attach_bounds(problem, policy, jnp.stack([known, known]))[0]

    def _value_in(self, problem: Problem) -> Array:
        return self._total_in(problem, self.lower)

    def _record(self) -> Record:
        own, policy = super()._record(), self._policy.record()
        return Record(own.header | policy.header, policy.arrays | own.arrays)

    @classmethod
    def _restore(cls, problem: Problem, record: Record, **others: Any) -> Self:
        return super()._restore(problem, record, _policy=restore_policy(record))


ConstrainedSolution = ConstrainedMDPSolution | ConstrainedPOMDPSolution


def restore_constrained(problem: Problem, record: Record) -> ConstrainedSolution:
    """The solution in a record that has a limit."""
    return (ConstrainedMDPSolution if isinstance(problem, MDP) else ConstrainedPOMDPSolution)._restore(problem, record)


class Frontier(eqx.Module):
    """What `solve_constrained` returns for several limits. `frontier[i]` is the solution for the i-th.

    Attributes:
        limit: The limits, as they were given.
        lower: For each, what its policy earns at least.
        upper: For each, the most that any policy can earn within it.
        cost: For each, the most that its policy costs.
        feasible: For each, whether its policy meets it.
    """

    limit: Float[Array, " limit"]
    lower: Float[Array, " limit"]
    upper: Float[Array, " limit"]
    cost: Float[Array, " limit"]
    feasible: Bool[Array, " limit"]
    _problem: Problem
    _solutions: ConstrainedSolution  # Without their problem, and with a first axis of limits.

    def __len__(self) -> int:
        return len(self.limit)

    def __getitem__(self, position: int) -> ConstrainedSolution:
        """The solution for one limit."""
        if not -len(self) <= position < len(self):
            raise IndexError(f"there is no limit {position}; this frontier has {len(self)}")
        solution = jax.tree.map(lambda array: array[position], self._solutions)
        return dataclasses.replace(solution, problem=self._problem)

    @property
    def status(self) -> str | np.ndarray | Array:
        """Each limit's status, as for a single solution."""
        return self._solutions.status

    def __repr__(self) -> str:
        return f"Frontier(limit={self.limit}, lower={self.lower}, upper={self.upper}, feasible={self.feasible})"
