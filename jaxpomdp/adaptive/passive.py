"""`solve_passive`: a policy for every vector of model weights, solved in batches by one compiled program."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.adaptive.pooling import Pool
from jaxpomdp.adaptive.simplex import weight_vectors, weighted_grids
from jaxpomdp.builders.lagging import lagged, lagged_grids
from jaxpomdp.builders.mixing import Models, check_models, mix
from jaxpomdp.errors import InputError, check_count
from jaxpomdp.numerics import checks, memory, schedule
from jaxpomdp.numerics.compiling import compiler_options
from jaxpomdp.numerics.threads import in_threads
from jaxpomdp.problems.grids import Grids
from jaxpomdp.problems.models import MDP
from jaxpomdp.problems.policies import TabularPolicy
from jaxpomdp.solvers.api import solve, solve_average, working_elements

# Value vectors in one sparse product. On a CPU more gain nothing, and wait longer for the slowest member.
_CPU_COLUMNS = 48
_ACCELERATOR_COLUMNS = 256
_BYTES_PER_ELEMENT = 64  # Eight for a float64, so that a batch takes at most an eighth of the memory.


class PassivePolicies(TabularPolicy):
    """What `solve_passive` returns: the best policy for each vector of weights, were they to stay as they are.

    Attributes:
        policy: The index of the action in each state, ordered as in `learning_mdp`, with the weights
            first and then the models' own state.
        weights: The vectors of weights, with the axes `[vector, model]`.
        lower: For each vector, a lower bound on the gain or, with a discount, on the mean value.
        upper: The matching upper bounds.
        converged: For each vector, whether its solution is as accurate as was asked.
    """

    weights: Float[Array, "vector model"]
    lower: Float[Array, " vector"]
    upper: Float[Array, " vector"]
    converged: Bool[Array, " vector"]
    _grids: Grids

    @property
    def grids(self) -> Grids:
        """What the states and actions stand for."""
        return self._grids

    def __repr__(self) -> str:
        return f"PassivePolicies({len(self.weights)} weight vectors, {int(self.converged.sum())} converged)"


class _Solved(NamedTuple):
    """What is kept of the solution for a vector of weights."""

    policy: Int[Array, "*vector state"]
    lower: Float[Array, " *vector"]
    upper: Float[Array, " *vector"]
    converged: Bool[Array, " *vector"]


def _batch_size(model: MDP, queues: int, factorises: bool) -> int:
    """How many vectors to solve in lockstep. Each has a column of values for each of the `queues` of past actions."""
    if factorises and schedule.current() == schedule.CPU:
        return 1  # Batches of factorisations in several threads can deadlock: see `numerics.small_matrices`.
    columns = _CPU_COLUMNS if schedule.current() == schedule.CPU else _ACCELERATOR_COLUMNS
    fit_in_memory = int(memory.limit() / _BYTES_PER_ELEMENT // (working_elements(model) * queues))
    return max(1, min(columns // queues, fit_in_memory))


def _solve_in_batches(
    solve_one: Callable[[list[MDP], Pool | None, Array], _Solved],
    problems: list[MDP],
    pool: Pool | None,
    vectors: Float[np.ndarray, "vector model"],
    batch_size: int,
) -> _Solved:
    """Solve for every vector. The last is repeated to make the batches equal, so that one program serves them all."""
    batch_count = math.ceil(len(vectors) / batch_size)
    padded = np.pad(vectors, ((0, -len(vectors) % batch_count), (0, 0)), mode="edge")
    batches = np.split(checks.numbers("weights", padded), batch_count)
    solve_batch = jax.jit(jax.vmap(solve_one, (None, None, 0)), compiler_options=compiler_options())
    program = solve_batch.lower(problems, pool, batches[0]).compile()
    by_batch = in_threads(lambda batch: jax.device_get(program(problems, pool, batch)), batches)
    return jax.tree.map(lambda *arrays: jnp.asarray(np.concatenate(arrays)[: len(vectors)]), *by_batch)


def solve_passive(
    models: Models, steps: int = 10, *, delay: int = 0, allowed: Any = None, **options: Any
) -> PassivePolicies:
    """Solve the weighted average of the models for every vector of weights in multiples of 1/steps.

    Models with a discount of 1 are solved for their long-run average.

    Args:
        models: A list of MDPs, or a dict of them by name.
        steps: How finely the weights are cut; four models have 286 vectors in tenths.
        delay: Above zero, decide before the state is seen, as in `lagged`.
        allowed: The mask of actions for `lagged`; only with a delay.
        **options: `tolerance`, `rtol` or `max_iterations`, as for `solve`.

    Returns:
        The policies, with bounds for each vector.

    Raises:
        InputError: If the models are not MDPs on one grid, an option is unknown, or the policies cannot fit in memory.
    """
    names, problems = check_models(models)
    check_count("delay", delay, 0)
    first = problems[0]
    if not isinstance(first, MDP):
        raise InputError("solve_passive takes MDPs; for POMDPs, sweep over the weights of jp.mix")
    if (allowed is not None and not delay) or set(options) - {"tolerance", "rtol", "max_iterations"}:
        raise InputError("solve_passive takes tolerance=, rtol= and max_iterations=, and allowed= with a delay")
    vectors = weight_vectors(len(names), steps)
    undiscounted = float(first.discount) == 1
    grids = lagged_grids(first.grids, delay) if delay else first.grids
    what = f"policies for {len(vectors):,} weight vectors"
    checks.check_memory(what, len(vectors) * grids.states.size, copies=4, remedy="use fewer steps")

    def averaged(problems: list[MDP], pool: Pool | None, weights: Float[Array, " model"]) -> MDP:
        mdp = lagged(problems, weights, allowed, delay) if delay else mix(problems, weights)
        return mdp if pool is None else pool.apply_to(mdp)

    def solve_one(problems: list[MDP], pool: Pool | None, weights: Float[Array, " model"]) -> _Solved:
        mdp = averaged(problems, pool, weights)
        solution = solve_average(mdp, **options) if undiscounted else solve(mdp, **options)
        lower, upper = solution._bounds
        return _Solved(solution.policy, lower, upper, solution.converged)

    pool = Pool.of(problems, masked=not delay)  # A manager who sees the state late may take an action it forbids.
    factorises = not undiscounted and jax.eval_shape(averaged, problems, pool, vectors[0]).transition.explicit_chain
    batch_size = _batch_size(first, grids.states.size // first.grids.states.size, factorises)
    solved = _solve_in_batches(solve_one, problems, pool, vectors, batch_size)
    grids = weighted_grids(grids, names, vectors)
    weights = grids.variables[0].points
    return PassivePolicies(solved.policy.ravel(), weights, solved.lower, solved.upper, solved.converged, grids)
