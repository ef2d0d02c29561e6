"""What `solve` and `solve_average` return."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems.limits import ActionRange
from jaxpomdp.problems.models import MDP, POMDP, Problem
from jaxpomdp.problems.policies import BeliefPolicy, StatePolicy
from jaxpomdp.solvers import gradients, stopping
from jaxpomdp.solvers.general.policy import GeneralPolicy
from jaxpomdp.solvers.policy import Record, SolvedPolicy
from jaxpomdp.solvers.post_decision.policy import PostDecisionPolicy

POLICY_TYPES: tuple[type[SolvedPolicy], ...] = (PostDecisionPolicy, GeneralPolicy)


class _Solution(eqx.Module):
    """What every solution offers: its status, bounds on its value, that value's derivative, and its record."""

    iterations: eqx.AbstractVar[Int[Array, ""]]
    _code: eqx.AbstractVar[Int[Array, ""]]  # The position of the status in `stopping.STATUSES`.
    _RECORDED: ClassVar[tuple[str, ...]]  # The array fields that a saved file holds, each under its own name.

    @property
    def converged(self) -> Array:
        """Whether the answer is as accurate as was asked."""
        return self._code == stopping.CONVERGED

    @property
    def status(self) -> str | np.ndarray | Array:
        """Why the solver stopped, as a string, or an array of strings for a batch.

        One of "converged", "stalled", "max_iterations", "timeout", "invalid", "interrupted", "multichain" and
        "infeasible". Strings cannot be traced, so inside `jit` or `vmap` it is the position in that list, but 8 for
        the last.
        """
        if is_traced(self._code):
            return self._code
        names = np.array(stopping.STATUSES)[np.asarray(self._code)]
        return names if names.ndim else str(names)

    @property
    @abc.abstractmethod
    def _bounds(self) -> tuple[Array, Array]:
        """A lower and an upper bound on the figure that sums the solution up."""

    @abc.abstractmethod
    def _value_in(self, problem: Problem) -> Float[Array, ""]:
        """That figure, with its derivative with respect to `problem`, which is the solved one built again."""

    def _record(self) -> Record:
        """What a saved file holds of the solution, beside its problem."""
        header = {"status": self.status, "iterations": int(self.iterations)}
        return Record(header, {name: getattr(self, name) for name in self._RECORDED})

    @classmethod
    def _restore(cls, problem: Problem, record: Record, **others: Any) -> Self:
        """The solution in a record. `others` are any fields that are not among `_RECORDED`."""
        fields: dict[str, Any] = {"problem": problem}
        fields |= {name: jnp.asarray(record.arrays[name]) for name in cls._RECORDED}
        fields["iterations"] = jnp.int32(record.header["iterations"])
        fields["_code"] = jnp.int32(stopping.STATUSES.index(record.header["status"]))
        return cls(**fields, **others)

    def _describe(self, *names: str) -> str:
        parts = [f"{name}={getattr(self, name)}" for name in (*names, "iterations", "status")]
        return f"{type(self).__name__}({', '.join(parts)})"


class MDPSolution(StatePolicy, _Solution):
    """What `solve` returns for an MDP.

    In every state, `values` and the value of `policy` are both within `error` of the optimum.

    Attributes:
        problem: The problem that was solved.
        policy: The index of the action in each state. With a horizon, row t is for year t.
        values: The value of each state. With a horizon, row t is for year t.
        error: The most by which any state's value, or the policy's, can differ from the optimum.
        iterations: The number of sweeps or policy evaluations.
    """

    values: Float[Array, "*year state"]
    error: Float[Array, ""]
    iterations: Int[Array, ""]
    _code: Int[Array, ""]
    _RECORDED = ("policy", "values", "error")

    @property
    def _bounds(self) -> tuple[Array, Array]:
        """On the mean value in the first year."""
        mean = jnp.atleast_2d(self.values)[0].mean()
        return mean - self.error, mean + self.error

    def _value_in(self, problem: Problem) -> Array:
        assert isinstance(problem, MDP)
        return jnp.atleast_2d(gradients.attach_values(problem, self.policy, self.values))[0].mean()

    def __repr__(self) -> str:
        return self._describe("error")


class AverageSolution(StatePolicy, _Solution):
    """What `solve_average` returns.

    From every state, the best long-run average reward and that of `policy` lie between `lower` and `upper`.

    Attributes:
        problem: The problem that was solved.
        policy: The index of the action in each state.
        gain: The long-run average reward: the midpoint of the bounds.
        lower: The policy's gain is at least this, from every state.
        upper: No policy's gain is above this, from any state.
        gains: Each state's gain. Read it if the status is "multichain", when the gain depends on the start.
        values: The states' relative values.
        iterations: The number of sweeps.
    """

    gain: Float[Array, ""]
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    gains: Float[Array, " state"]
    values: Float[Array, " state"]
    iterations: Int[Array, ""]
    _code: Int[Array, ""]
    _RECORDED = ("policy", "values", "gain", "lower", "upper", "gains")

    @property
    def _bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def _value_in(self, problem: Problem) -> Array:
        assert isinstance(problem, MDP)
        return gradients.attach_gain(problem, self.policy, self.values, self.gain[None])[0]

    def __repr__(self) -> str:
        return self._describe("gain", "lower", "upper")


class POMDPSolution(BeliefPolicy, _Solution):
    """What `solve` returns for a POMDP.

    Attributes:
        problem: The problem that was solved. The policy's beliefs are filtered with it.
        lower: From the start belief, following `action` earns at least this in expectation.
        upper: From the start belief, no policy earns more than this.
        iterations: The number of rounds.
    """

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    iterations: Int[Array, ""]
    _code: Int[Array, ""]
    _policy: SolvedPolicy
    _RECORDED = ("lower", "upper")

    @property
    def horizon(self) -> float:
        """How many years the policy is for; infinity if the problem was solved without a horizon."""
        return self._policy.horizon

    @jit()
    def act(self, beliefs: Float[Array, "belief state"], year: Array | int = 0) -> Int[Array, " belief"]:
        """Choose an action at each belief, without the checks that `action` makes.

        Args:
            beliefs: A distribution over the states in each row. The search runs in their precision.
            year: The year, from 0. It matters only with a horizon.

        Returns:
            The index of each belief's action. With limits on change, it is for the first year.
        """
        if self.problem.change_limits is None:
            return self._act_within(beliefs, year, None)
        return self._act_within(beliefs, 0, self._allowed(0, last_action=None, observation=None))

    @jit()
    def _act_within(
        self, beliefs: Float[Array, "belief state"], year: Array | int, allowed: ActionRange | None
    ) -> Int[Array, " belief"]:
        return self._policy.act(self.problem, beliefs, year, allowed)

    @property
    def _bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def _value_in(self, problem: Problem) -> Array:
        assert isinstance(problem, POMDP)
        return gradients.attach_bounds(problem, self._policy, jnp.stack([self.lower, self.upper]))[0]

    def _record(self) -> Record:
        own, policy = super()._record(), self._policy.record()
        return Record(own.header | policy.header, policy.arrays | own.arrays)

    @classmethod
    def _restore(cls, problem: Problem, record: Record, **others: Any) -> Self:
        return super()._restore(problem, record, _policy=restore_policy(record))

    def __repr__(self) -> str:
        return self._describe("lower", "upper")


Solution = MDPSolution | AverageSolution | POMDPSolution


def restore_policy(record: Record) -> SolvedPolicy:
    """The policy in the record of a POMDP's solution."""
    for policy_type in POLICY_TYPES:
        if (policy := policy_type.restore(record)) is not None:
            return policy
    raise ValueError("the solution has no policy of a known type")


def restore_solution(problem: Problem, record: Record) -> Solution:
    """The solution in a record. Version 1 of the format does not name its type, so that follows from the contents."""
    if isinstance(problem, POMDP):
        return POMDPSolution._restore(problem, record)
    return (AverageSolution if "gain" in record.arrays else MDPSolution)._restore(problem, record)
