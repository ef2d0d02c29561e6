"""Rival models of one system, and their weighted average."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.builders.alignment import aligned, reference_grids
from jaxpomdp.errors import InputError
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import contract, is_traced
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.sparse_matrix import SparseMatrix
from jaxpomdp.problems.grids import Grids
from jaxpomdp.problems.mixture import Mixture
from jaxpomdp.problems.models import MDP, POMDP, Problem
from jaxpomdp.problems.operators import Dense, Transition
from jaxpomdp.problems.sparse import Sparse, common_form
from jaxpomdp.problems.two_stage import PostDecision

Models = Sequence[Any] | Mapping[str, Any]  # Problems, in a list or by name.
Tree = TypeVar("Tree")


def same_tables(tables: Any, others: Any) -> bool:
    """Whether two pytrees agree exactly. Traced ones can be compared only in structure."""
    if len({jax.tree.structure(tables), jax.tree.structure(others)}) > 1:
        return False
    return is_traced((tables, others)) or jax.tree.all(jax.tree.map(np.array_equal, tables, others))


def alike(name: str, problem: Any, first: Problem, reference: Grids) -> Any:
    """The problem, aligned with the reference. It must be of the first model's type."""
    if type(problem) is not type(first):
        raise InputError(f"{name} is of type {type(problem).__name__}; it must be a jp.{type(first).__name__}")
    return aligned(name, problem, reference)


def _check_same_terms(name: str, problem: Problem, first: Problem) -> None:
    for field in ("discount", "allowed", "observation_lag", "change_limits"):
        if not same_tables(getattr(problem, field, None), getattr(first, field, None)):  # Each type lacks some.
            raise InputError(f"{name} has another {field} than the first model; it must be the same in all")
    if len({getattr(getattr(each, "observation", None), "groups", None) for each in (problem, first)}) > 1:
        raise InputError(f"{name} has other fully observed variables than the first model; they must be the same")


def check_models(models: Models) -> tuple[tuple[str, ...], list[Any]]:
    """The models' names, by default their positions; and the models, checked against each other and aligned."""
    by_name = dict(enumerate(models)) if isinstance(models, Sequence) else models
    given = list(by_name.values()) if isinstance(by_name, Mapping) else []
    if not given or not isinstance(first := given[0], MDP | POMDP):
        raise InputError("the models must be a list of problems, or a dict of them by name, with at least one")
    reference = reference_grids([problem for problem in given if isinstance(problem, type(first))])
    problems = [alike(f"model {name}", problem, first, reference) for name, problem in by_name.items()]
    for name, problem in zip(by_name, problems, strict=True):
        _check_same_terms(f"model {name}", problem, first)
    return tuple(map(str, by_name)), problems


def model_weights(weights: object, names: tuple[str, ...]) -> Float[Array, " model"]:
    """A probability for each model, from a user's list or dict by name; equal by default."""
    in_order = weights
    if weights is None:
        in_order = np.full(len(names), 1 / len(names))
    elif isinstance(weights, Mapping):
        by_name = {str(name): weight for name, weight in weights.items()}
        if set(by_name) != set(names):
            raise InputError(f"the weights are for {list(weights)}, but the models are {list(names)}")
        in_order = [by_name[name] for name in names]
    probabilities = checks.numbers("weights", in_order)
    checks.check_shape("weights", probabilities.shape, (len(names),), "model")
    return checks.distributions("weights", probabilities, "models")


def _average(weights: Float[Array, " model"], stacked: Tree) -> Tree:
    """The weighted average of an array, or of each array in a pytree, over a first axis of models."""
    return jax.tree.map(lambda leaf: contract("m,m...->...", weights, leaf), stacked)


class RivalModels(eqx.Module):
    """Models that are laid out to be averaged quickly, as they are each year while their weights are learnt.

    Attributes:
        template: The first model, from which an average takes everything but its transitions and rewards.
        transitions: One operator whose arrays have a first axis of models, if all are dense or post-decision. Those are
            linear in their arrays, so averaging the arrays averages the operators. Otherwise a tuple of operators.
        rewards: Each model's R(s, a).
    """

    template: Problem
    transitions: Transition | tuple[Transition, ...]
    rewards: Float[Array, "model state action"]

    @classmethod
    def of(cls, problems: Sequence[Problem]) -> Self:
        """Lay out models that `check_models` has passed."""
        operators = tuple(problem.transition for problem in problems)
        transitions: Transition | tuple[Transition, ...] = operators
        if all(isinstance(operator, Dense | PostDecision) for operator in operators):
            if len({jax.tree.structure(operator) for operator in operators}) > 1:  # Their types or strides differ.
                operators = tuple(Dense(operator.dense()) for operator in operators)
            transitions = jax.tree.map(lambda *leaves: jnp.stack(leaves), *operators)
        return cls(problems[0], transitions, jnp.stack([problem.reward for problem in problems]))

    def mixed(self, weights: Float[Array, " model"]) -> Any:
        """The first model, with the weighted averages of the transitions and of the rewards in place of its own."""
        if isinstance(self.transitions, tuple):
            transition: Transition = Mixture(self.transitions, weights)
        else:
            transition = _average(weights, self.transitions)
        reward = _average(weights, self.rewards)
        return eqx.tree_at(lambda problem: (problem.transition, problem.reward), self.template, (transition, reward))

    def probabilities(
        self, action: Int[Array, ""], state: Int[Array, ""], next_state: Int[Array, ""]
    ) -> Float[Array, " model"]:
        """Each model's probability of one transition, which is its likelihood once that has been seen."""
        if isinstance(self.transitions, tuple):
            return jnp.stack([operator.probability(action, state, next_state) for operator in self.transitions])
        return jax.vmap(lambda operator: operator.probability(action, state, next_state))(self.transitions)


@jit()
def _average_problems(problems: list[Any], weights: Float[Array, " model"]) -> Any:
    """`mix`, except that sparse operators are left apart in a `Mixture`."""
    mixed = RivalModels.of(problems).mixed(weights)
    if all(problem.grids.clamped is not None for problem in problems):
        clamped = _average(weights, jnp.stack([problem.grids.clamped for problem in problems]))
        mixed = eqx.tree_at(lambda problem: problem.grids.clamped, mixed, clamped)
    if isinstance(mixed, MDP):
        return mixed
    # A table has one slice if its model's observations ignore the action, and otherwise as many as the others.
    observation_tables = jnp.broadcast_arrays(*(problem.observation.table for problem in problems))
    observation_table = _average(weights, jnp.stack(observation_tables))
    start = _average(weights, jnp.stack([problem.start for problem in problems]))
    return eqx.tree_at(lambda problem: (problem.observation.table, problem.start), mixed, (observation_table, start))


def _merge_sparse(operators: list[Sparse], weights: Float[Array, " model"]) -> Sparse:
    """The average as one matrix. Models mostly lead to the same states, so it is far smaller than they are together."""
    matrices, exogenous = common_form(operators)
    average = sum(weight * matrix for weight, matrix in zip(np.asarray(weights), matrices, strict=True) if weight > 0)
    return Sparse(SparseMatrix.from_scipy(average), operators[0].actions, exogenous)


def mix(models: Models, weights: Any = None) -> Any:
    """The weighted average of rival MDPs, or of POMDPs: as if the model were drawn afresh each year.

    Transitions and rewards are averaged, and so are POMDPs' observations and start beliefs.

    Args:
        models: A list of problems, or a dict of them by name, with the same grids, discount and mask. States, actions,
            observations and variables are matched by name if they have names, and take the first model's order.
        weights: One for each model, in a list or a dict by name, summing to 1; equal by default.

    Returns:
        An `MDP` or a `POMDP`, as the models are, on their grids.

    Raises:
        InputError: If the models differ in type, grids, names, discount or mask, or the weights are not a distribution
            over them.

    Examples:
        A low stock recovers in a year with probability 0.2 under one model, and 0.6 under another.

        >>> import jaxpomdp as jp
        >>> def model(recovery):
        ...     rest = [[1 - recovery, recovery], [0.0, 1.0]]
        ...     fish = [[1.0, 0.0], [0.7, 0.3]]
        ...     return jp.MDP([rest, fish], reward=[[0.0, 0.0], [0.0, 1.0]])
        >>> mixed = jp.mix({"slow": model(0.2), "fast": model(0.6)}, {"slow": 0.75, "fast": 0.25})
        >>> round(float(mixed.transition[0, 0, 1]), 2)
        0.3
    """
    names, problems = check_models(models)
    probabilities = model_weights(weights, names)
    mixed = _average_problems(problems, probabilities)
    operators = [problem.transition for problem in problems]
    if is_traced(mixed) or not all(isinstance(operator, Sparse) for operator in operators):
        return mixed
    return eqx.tree_at(lambda problem: problem.transition, mixed, _merge_sparse(operators, probabilities))
