"""The long-run distribution under a memoryless policy."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems import chains
from jaxpomdp.problems.grids import Grids
from jaxpomdp.problems.models import Problem
from jaxpomdp.simulation.exact import policy_by_observation, policy_by_state
from jaxpomdp.simulation.policies import Policy
from jaxpomdp.simulation.problem_environment import Start, start_distribution

if TYPE_CHECKING:
    import pandas as pd


class LongRun(eqx.Module):
    """What `long_run` returns.

    Attributes:
        states: The share of all years spent in each state.
        actions: The share of all years in which each action is taken.
        reward: The mean reward in a year.
        clamped: The share of years in which the next state lay beyond a `grid_mdp`'s grid, and was
            moved to its edge. It is zero for a problem that does not record this.
        converged: Whether the distribution was found to nearly the working precision.
    """

    states: Float[Array, " state"]
    actions: Float[Array, " action"]
    reward: Float[Array, ""]
    clamped: Float[Array, ""]
    converged: Bool[Array, ""]
    _grids: Grids

    def to_frame(self) -> "pd.DataFrame":
        """The distribution over states, as a table.

        Returns:
            A row for each state, with its variables and its `probability`.
        """
        import pandas as pd

        variables = self._grids.columns(np.arange(self.states.size))
        return pd.DataFrame(variables | {"probability": np.asarray(self.states)})


@jit()
def _long_run(
    problem: Problem, by_observation: Float[Array, "observation action"], start: Float[Array, " state"]
) -> LongRun:
    grids = problem.grids
    by_state = policy_by_state(problem, by_observation)
    distribution, converged = chains.limiting_distribution(problem.transition, by_state, start)
    joint = distribution[:, None] * by_state  # Over states and actions.
    clamped = jnp.zeros((), joint.dtype) if grids.clamped is None else (joint * grids.clamped).sum()
    return LongRun(distribution, joint.sum(0), (joint * problem.reward).sum(), clamped, converged, grids)


def long_run(problem: Problem, policy: Policy, *, start: Start = None) -> LongRun:
    """Where a policy without memory spends its time in the long run.

    Args:
        problem: The true model.
        policy: Anything that `evaluate` takes.
        start: As for `simulate`. It matters only if some states can never be left.

    Returns:
        The long-run shares of the states and actions, and the mean reward.

    Raises:
        InputError: If the policy has a memory or a horizon, or the observations depend on the action.
    """
    return _long_run(problem, policy_by_observation(problem, policy), start_distribution(problem, start))
