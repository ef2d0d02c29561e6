"""What `optimise_policy` returns, and tells its `progress` function."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics.arrays import dot, is_traced
from jaxpomdp.optimisation.warm_start import NEGLIGIBLE_WEIGHT
from jaxpomdp.problems.models import MDP, Problem
from jaxpomdp.simulation.environments import Environment
from jaxpomdp.simulation.problem_environment import ProblemEnvironment
from jaxpomdp.solvers.api import solve

STATUSES = ("converged", "max_steps", "timeout", "interrupted", "infeasible", "invalid")
METHODS = ("gradient", "evolution")


@dataclasses.dataclass(frozen=True)
class SearchProgress:
    """What a `progress` function is told after each round of `optimise_policy`.

    Attributes:
        steps: The number that each start has taken.
        seconds: The time since the search began, compilation included.
        value: The best checkpoint's value. It was chosen for that, so it is a little too high.
        cost: Its cost.
        methods: Those in use: "gradient", "evolution" or both.
    """

    steps: int
    seconds: float
    value: float
    cost: float
    methods: tuple[str, ...]


def _sure_reward(problem: Problem) -> float:
    """What some policy earns at least, in every year and from any state."""
    reward = np.asarray(problem.reward)
    is_restricted = (problem.allowed if isinstance(problem, MDP) else problem.change_limits) is not None
    return float(reward.min() if is_restricted else reward.min(0).max())


def proven_upper_bound(environment: ProblemEnvironment, years: int, discount: float) -> float | None:
    """On any policy's value over these years. None with a first survey, which the solver's bounds do not allow for."""
    problem = eqx.tree_at(lambda own: own.discount, environment.problem, jnp.asarray(discount, environment.start.dtype))
    tail = discount**years
    horizon = years if tail > NEGLIGIBLE_WEIGHT else None
    if isinstance(problem, MDP):
        solution = solve(problem, horizon=horizon)
        upper = dot(environment.start, jnp.atleast_2d(solution.values)[0]) + solution.error
    elif environment.survey_first:
        return None
    else:
        upper = solve(eqx.tree_at(lambda own: own.start, problem, environment.start), horizon=horizon).upper
    # The bound without an end also covers a policy that goes on after its last year, and earns the sure reward in each.
    return float(upper) - (0 if horizon else tail * _sure_reward(problem) / (1 - discount))


class OptimisedPolicy(eqx.Module):
    """What `optimise_policy` returns. Its figures are estimates, from replicates that the search never saw.

    Attributes:
        value: The mean of a run's discounted sum of rewards.
        standard_error: That of `value`.
        cost: The mean cost in a year, with the years weighted by the discount.
        cost_standard_error: That of `cost`.
        start_value: The value of the policy that was given, on the same replicates.
        steps: The number that each start took.
        replicates: The number behind these figures.
    """

    value: Float[Array, ""]
    standard_error: Float[Array, ""]
    cost: Float[Array, ""]
    cost_standard_error: Float[Array, ""]
    start_value: Float[Array, ""]
    steps: Int[Array, ""]
    replicates: int = eqx.field(static=True)
    _code: Int[Array, ""]
    _discount: Float[Array, ""]
    _years: int = eqx.field(static=True)
    # The policy and the environment, with all that is not an array apart, so that a compiled function can return them.
    _arrays: tuple[Any, Any]
    _others: tuple[Any, Any] = eqx.field(static=True)

    @property
    def policy(self) -> Any:
        """The best policy found, of the same kind as the one given."""
        return eqx.combine(self._arrays, self._others)[0]

    @property
    def _environment(self) -> Environment:
        return eqx.combine(self._arrays, self._others)[1]

    @property
    def status(self) -> Any:
        """Why the search ended. Inside `jit` it is the position in this list.

        - "converged": the last fifth of the steps added less than the simulation can measure. The optimum is local.
        - "max_steps": the value was still rising, so more `steps` may help.
        - "timeout": it took fewer steps, to keep the time.
        - "interrupted": the `progress` function raised `StopIteration`.
        - "infeasible": no policy was found within the limit. This is the one with the least cost.
        - "invalid": inside `jit`, the simulator had a fault. Outside, that raises an error.
        """
        return self._code if is_traced(self._code) else STATUSES[int(self._code)]

    @functools.cached_property
    def upper(self) -> float | None:
        """For a problem's environment, a proven bound on any policy's value, whatever its cost; otherwise None.

        The problem is solved when this is first asked for. A POMDP with `survey_first` has none.
        """
        environment = self._environment
        if not isinstance(environment, ProblemEnvironment):
            return None
        return proven_upper_bound(environment, self._years, float(self._discount))

    @property
    def share(self) -> float | None:
        """`value` over `upper`, if that is positive; otherwise None. Sampling error can take it above 1."""
        return float(self.value) / self.upper if self.upper is not None and self.upper > 0 else None

    def __repr__(self) -> str:
        if is_traced(self) or jnp.ndim(self.value):
            return "OptimisedPolicy(traced or batched)"
        value, error, cost, start = jax.device_get((self.value, self.standard_error, self.cost, self.start_value))
        share = "" if self.share is None else f", {self.share:.1%} of the proven upper bound {self.upper:.5g}"
        return (
            f"OptimisedPolicy(value {value:.5g} ± {error:.2g} from {start:.5g}{share}; cost {cost:.3g}; {self.status})"
        )
