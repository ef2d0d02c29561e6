"""`learning_mdp`: the weights of rival models as part of the state.

With the weights w, the next state s' has the probability p = Σ_m w_m·P_m(s' | s, a), and leads to the weights
w_m·P_m(s' | s, a)/p. Those are split among the corners of their cell on the grid of weights.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpomdp.adaptive.simplex import interpolate, weight_vectors, weighted_grids
from jaxpomdp.builders.mixing import Models, check_models
from jaxpomdp.errors import InputError
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.numerics.sparse_matrix import SparseMatrix
from jaxpomdp.problems.models import MDP
from jaxpomdp.problems.sparse import Exogenous, Sparse, common_form
from jaxpomdp.problems.two_stage import PostDecision


class _ModelRows(NamedTuple):
    """The models' transitions, in the parts of a `Sparse` operator."""

    matrices: list[Any]  # A SciPy CSR array for each model, whose rows are distributions of the next state.
    exogenous: tuple[Exogenous, ...]  # These move alike in all models, so teach nothing.
    row_index: Int[np.ndarray, " state*action"] | None  # None if each state and action has a row of its own.


def _model_rows(problems: list[MDP]) -> _ModelRows:
    """Harvest models with the same stride need only a row for each escapement."""
    from scipy.sparse import csr_array

    operators = [problem.transition for problem in problems]
    harvests = [operator for operator in operators if isinstance(operator, PostDecision)]
    if len(harvests) < len(operators) or len({operator.stride for operator in harvests}) > 1:
        matrices, exogenous = common_form(operators)
        return _ModelRows(matrices, exogenous, row_index=None)
    states, actions = problems[0].reward.shape
    escapement = np.maximum(np.arange(states)[:, None] - np.arange(actions) * harvests[0].stride, 0)
    return _ModelRows([csr_array(np.asarray(operator.kernel)) for operator in harvests], (), escapement.ravel())


def _learning_transition(problems: list[MDP], vectors: Float[np.ndarray, "vector model"], steps: int) -> Sparse:
    """The transitions between states `vector * states + state`."""
    from scipy import sparse

    models = len(problems)
    states, actions = problems[0].reward.shape
    matrices, exogenous, model_row_index = _model_rows(problems)
    support = sum(matrices[1:], matrices[0]).tocoo()  # The transitions that any model allows.
    elements = len(vectors) * (support.nnz * models + states * actions)
    what = f"learning over {len(vectors):,} weight vectors"
    checks.check_memory(what, elements, copies=5, remedy="use fewer steps, or coarser grids")
    likelihoods = np.stack([np.asarray(matrix[support.row, support.col], float) for matrix in matrices], axis=1)

    def rows_for(weights: Float[np.ndarray, " model"]) -> Any:
        probability = likelihoods @ weights
        possible = probability > 0
        posteriors = likelihoods[possible] * weights / probability[possible, None]
        corners, shares = interpolate(posteriors, steps)
        entries = (shares * probability[possible, None]).ravel()
        row = np.repeat(support.row[possible], models)
        column = (corners * states + support.col[possible, None]).ravel()
        rows = sparse.csr_array((entries, (row, column)), (support.shape[0], len(vectors) * states))
        rows.eliminate_zeros()
        return rows

    matrix = SparseMatrix.from_scipy(sparse.vstack([rows_for(weights) for weights in vectors], format="csr"), tile=1)
    if model_row_index is None:
        return Sparse(matrix, actions, exogenous, None)
    row_index = np.arange(len(vectors))[:, None] * states + model_row_index
    return Sparse(matrix, actions, exogenous, jnp.asarray(row_index.ravel(), jnp.int32))


def learning_mdp(models: Models, steps: int = 10) -> MDP:
    """The problem of active adaptive management, in which an action is also valued for what it teaches.

    Each next state updates the models' weights by Bayes' rule, and they are split among the
    neighbouring vectors so as to keep their mean.

    Args:
        models: A few MDPs, in a list or a dict by name.
        steps: The weights are held in multiples of 1/steps.

    Returns:
        An MDP whose state is the variable `weights`, and then the models' own state.

    Raises:
        InputError: If the models are not MDPs on one grid, are traced, or give a problem too large for memory.
    """
    names, problems = check_models(models)
    first = problems[0]
    if not isinstance(first, MDP) or is_traced(problems):
        raise InputError("learning_mdp takes MDPs, and must be called outside jit, vmap and grad")
    vectors = weight_vectors(len(names), steps)
    transition = _learning_transition(problems, vectors, steps)
    rewards = np.stack([problem.reward for problem in problems])
    reward = np.tensordot(vectors, rewards, 1).reshape(-1, transition.actions)
    allowed = None if first.allowed is None else np.tile(first.allowed, (len(vectors), 1))
    return MDP(transition, reward, first.discount, allowed, grids=weighted_grids(first.grids, names, vectors))
