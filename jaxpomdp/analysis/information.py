"""What a policy for hidden models earns under each, and what it would be worth to know which is true."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxpomdp.errors import InputError
from jaxpomdp.numerics.rounding import format_bounds
from jaxpomdp.numerics.sparse_matrix import SparseMatrix
from jaxpomdp.numerics.threads import in_threads
from jaxpomdp.problems.grids import Grids, Names
from jaxpomdp.problems.hidden import BlockDiagonal
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.observations import Observation
from jaxpomdp.problems.operators import Transition
from jaxpomdp.problems.sparse import Sparse, as_scipy
from jaxpomdp.simulation.api import simulate
from jaxpomdp.solvers.api import solve
from jaxpomdp.solvers.solutions import POMDPSolution

if TYPE_CHECKING:
    import pandas as pd

_NEGLIGIBLE_WEIGHT = 1e-3  # Simulations run until discounting has cut a year's weight to this.


@dataclasses.dataclass(frozen=True, repr=False)
class ModelValues:
    """What `model_values` returns.

    Attributes:
        lower: Being told the model at the start would add at least this to the best policy's value.
        upper: It would add at most this.
        table: A row for each `model`, with its `weight`; the policy's simulated `value` if that model is true, with the
            standard error `value_se`; and `known_lower` and `known_upper`, which bound the best value for a manager who
            knows it.
    """

    lower: float
    upper: float
    table: "pd.DataFrame"

    def __repr__(self) -> str:
        lower, upper = format_bounds(self.lower, self.upper, 4)
        return f"Knowing the model is worth {lower} to {upper}.\n{self.table!r}"


def years_that_count(problem: POMDP) -> int:
    """How long a simulation must be to miss next to nothing of the discounted total."""
    return int(np.ceil(np.log(_NEGLIGIBLE_WEIGHT) / np.log(max(float(problem.discount), _NEGLIGIBLE_WEIGHT))))


def _block(transition: Transition, model: int, states: slice) -> Transition:
    """One model's own operator, from any that `hidden_model` makes."""
    actions, all_states, _ = transition.shape
    if isinstance(transition, BlockDiagonal):
        return jax.tree.map(lambda array: array[model], transition.blocks)
    if states.stop - states.start == all_states:
        return transition
    rows = as_scipy(transition)[states.start * actions : states.stop * actions, states]
    return Sparse(SparseMatrix.from_scipy(rows), actions)


def _known(problem: POMDP, model: int) -> POMDP:
    """The problem of a manager who knows that this model is true. A model with no weight starts from uniform."""
    size = len(problem.start) // problem.grids.models
    states = slice(model * size, (model + 1) * size)
    start = np.asarray(problem.start)[states]
    grids = problem.grids
    return POMDP(
        _block(problem.transition, model, states),
        Observation(problem.observation.table[:, states], problem.observation.actions),
        problem.reward[states],
        problem.discount,
        start / start.sum() if start.any() else None,
        grids=Grids(grids.states[states], grids.actions, grids.observations, names=Names(surveys=grids.names.surveys)),
        observation_lag=problem.observation_lag,
        change_limits=problem.change_limits,
    )


def model_values(solution: POMDPSolution, *, replicates: int = 1000, seed: int = 0) -> ModelValues:
    """Judge a solution for hidden models under each of them, and bound the value of knowing the model.

    That value is the expected value of perfect information about the model. The state stays as hidden as before.

    Args:
        solution: What `solve` returned for a problem from `hidden_model`.
        replicates: The number of simulated runs under each model.
        seed: The seed of their random numbers.

    Returns:
        The bounds, and a table by model.

    Raises:
        InputError: If the solution is of another kind, or has a horizon.
    """
    import pandas as pd

    if not isinstance(solution, POMDPSolution) or solution.problem.grids.names.models is None:
        raise InputError("model_values takes what solve returned for a problem from hidden_model")
    if solution.horizon < np.inf:
        raise InputError("this solution has a horizon; model_values takes one without")
    problem = solution.problem
    years = years_that_count(problem)

    def row(model: int) -> dict[str, float]:
        truth = _known(problem, model)
        informed = solve(truth)
        runs = simulate(truth, solution, years=years, replicates=replicates, seed=seed).summary()
        figures = {name: float(runs[name].iloc[0]) for name in ("value", "value_se")}
        return figures | {"known_lower": float(informed.lower), "known_upper": float(informed.upper)}

    weights = np.asarray(problem.start, float).reshape(problem.grids.models, -1).sum(1)
    table = pd.DataFrame({"model": problem.grids.names.models, "weight": weights})
    table = table.join(pd.DataFrame(list(in_threads(row, range(weights.size)))))
    # Told the model, the best value is Σ w·Vₘ. Both it and the solution's optimum are known between bounds.
    lower = max(float(weights @ table["known_lower"]) - float(solution.upper), 0.0)
    return ModelValues(lower, float(weights @ table["known_upper"]) - float(solution.lower), table)
