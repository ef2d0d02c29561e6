"""A POMDP whose model is one of several, fixed and unknown."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.builders.alignment import aligned, reference_grids, same_grid
from jaxpomdp.builders.mixing import Models, model_weights, same_tables
from jaxpomdp.errors import InputError
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.numerics.sparse_matrix import SparseMatrix
from jaxpomdp.problems.grids import Grids, index_grid
from jaxpomdp.problems.hidden import block_diagonal
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.observations import MixedObservability, Observation
from jaxpomdp.problems.operators import Dense, Transition
from jaxpomdp.problems.sparse import Sparse, as_scipy
from jaxpomdp.problems.two_stage import OneKernel


def _check_rival(name: str, problem: Any, first: POMDP) -> None:
    """Refuse a model that does not offer the manager the same terms as the first."""
    if not isinstance(problem, POMDP):
        raise InputError(f"model {name} is of type {type(problem).__name__}; it must be a jp.POMDP")
    if problem.grids.names.models is not None:
        raise InputError(f"model {name} hides models of its own; list them all in one call")
    agreement = {
        "discount": same_grid(problem.discount, first.discount),
        "survey lag": problem.observation_lag == first.observation_lag,
        "limits on the quota": same_tables(problem.change_limits, first.change_limits),
    }
    for what, agrees in agreement.items():
        if not agrees:
            raise InputError(f"model {name} differs from the first in its {what}; it must be the same in all")


def _observation_table(name: str, problem: POMDP) -> Float[Array, "#action state observation"]:
    """All of O, with any fully observed variables as part of the observation."""
    observation = problem.observation
    if not isinstance(observation, MixedObservability):
        return observation._by_action()
    if not is_traced(problem.start) and np.asarray(observation.split_start(problem.start)).any(1).sum() > 1:
        raise InputError(
            f"model {name} starts in one of several values of its fully observed variables; give it a start in one"
        )
    return observation.dense()


def _joint_transition(operators: list[Transition], states: int) -> Transition:
    """The block diagonal. A model with fewer `states` is given more, which lead only to themselves."""
    forms = {(jax.tree.structure(operator), operator.shape) for operator in operators}
    if len(forms) == 1 and isinstance(operators[0], Dense | OneKernel):
        return block_diagonal(jax.tree.map(lambda *leaves: jnp.stack(leaves), *operators), len(operators))
    actions = operators[0].shape[0]

    if any(isinstance(operator, Sparse) for operator in operators) and not is_traced(operators):
        from scipy import sparse

        blocks = []  # Rows are in the order s·A + a.
        for operator in operators:
            blocks += [as_scipy(operator), *[np.ones((actions, 1))] * (states - operator.shape[1])]
        return Sparse(SparseMatrix.from_scipy(sparse.csr_array(sparse.block_diag(blocks))), actions)

    checks.check_memory("the models' transitions", len(operators) * actions * states**2, 2)
    staying = jnp.broadcast_to(jnp.eye(states), (actions, states, states))
    tables = [staying.at[:, : operator.shape[1], : operator.shape[1]].set(operator.dense()) for operator in operators]
    return block_diagonal(Dense(jnp.stack(tables)), len(operators))


def joint_grids(first: Grids, stocks: Float[Array, " state"], names: tuple[str, ...]) -> Grids:
    """The first model's actions and observations, with these values for the states."""
    return Grids(stocks, first.actions, first.observations, names=first.names._replace(states=None, models=names))


def hidden_model(models: Models, weights: Any = None) -> POMDP:
    """The POMDP in which one of several models is true throughout, and the manager does not know which.

    A policy learns the model and the state together, and its value counts what it will learn. `mix`, by contrast, draws
    the model afresh each year.

    The state m·S + s is the state s of the model m, where S is the most states that a model has. Harvest problems keep
    their structure, and may each have their own stocks and catchability. Then `problem.grids.states` holds the stocks.

    Args:
        models: A list of POMDPs, or a dict of them by name. They must have the same actions, observations, discount,
            survey lag and limits on the quota. Names are matched, and take the first model's order.
        weights: The probability of each model, in a list or a dict by name; equal by default.

    Returns:
        A POMDP, whose start belief is each model's own times its weight.

    Raises:
        InputError: If the models differ where they must not, or the weights are not a distribution over them.

    Examples:
        >>> import numpy as np
        >>> import jaxpomdp as jp
        >>> stocks, noise = np.linspace(0, 1.5, 16), jp.LogNormal(0.2)
        >>> rivals = {r: jp.harvest_pomdp(jp.Logistic(r, 1.0), stocks, noise, noise) for r in (0.3, 0.9)}
        >>> problem = jp.hidden_model(rivals, [0.75, 0.25])
        >>> problem.transition.shape, problem.grids.names.models
        ((16, 32, 32), ('0.3', '0.9'))
    """
    by_name = dict(enumerate(models)) if isinstance(models, Sequence) else models
    if not isinstance(by_name, Mapping) or not by_name:
        raise InputError("the models must be a list of POMDPs, or a dict of them by name, with at least one")
    names, problems = tuple(map(str, by_name)), list(by_name.values())
    first = problems[0]
    for name, problem in zip(names, problems, strict=True):
        _check_rival(name, problem, first)
    reference = reference_grids(problems)
    problems = [aligned(f"model {name}", problem, reference, own_states=True) for name, problem in by_name.items()]
    probabilities = model_weights(weights, names)
    states = max(len(problem.start) for problem in problems)

    def join(by_model: Sequence[Array], mode: str = "edge") -> Array:
        """Pad the first axis, of states, and put the models one after another."""
        padding = [[(0, states - len(array))] + [(0, 0)] * (array.ndim - 1) for array in by_model]
        return jnp.concatenate([jnp.pad(array, widths, mode) for array, widths in zip(by_model, padding, strict=True)])

    tables = [_observation_table(name, problem) for name, problem in zip(names, problems, strict=True)]
    slices = max(len(table) for table in tables)  # One, if every model's observations ignore the action.
    table = join([jnp.broadcast_to(table, (slices, *table.shape[1:])).swapaxes(0, 1) for table in tables])
    has_stocks = all(len(problem.grids.variables) == 1 for problem in problems)
    values = join([problem.grids.states for problem in problems]) if has_stocks else index_grid(len(names) * states)
    return POMDP(
        _joint_transition([problem.transition for problem in problems], states),
        Observation(table.swapaxes(0, 1), first.reward.shape[1]),
        join([problem.reward for problem in problems]),
        first.discount,
        join([weight * problem.start for weight, problem in zip(probabilities, problems, strict=True)], "constant"),
        grids=joint_grids(first.grids, values, names),
        observation_lag=first.observation_lag,
        change_limits=first.change_limits,
    )
