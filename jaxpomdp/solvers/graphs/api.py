"""`policy_graph`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.errors import InputError, check_count
from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.numerics.threads import serial_lapack
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers.constrained.solutions import ConstrainedPOMDPSolution
from jaxpomdp.solvers.general.policy import GeneralPolicy
from jaxpomdp.solvers.graphs import extraction, search, tidying
from jaxpomdp.solvers.graphs.chain import Chain, Graph
from jaxpomdp.solvers.graphs.graph import PolicyGraph
from jaxpomdp.solvers.graphs.model import Model
from jaxpomdp.solvers.solutions import POMDPSolution

Source = POMDPSolution | ConstrainedPOMDPSolution | PolicyGraph


def _check(solution: object, max_nodes: int | None) -> None:
    if not isinstance(solution, Source):
        raise InputError(
            f"policy_graph takes a POMDP's solution, not {type(solution).__name__}; an MDP's policy is a policy_table"
        )
    if is_traced(solution) or solution.problem.reward.ndim != 2:
        raise InputError("policy_graph takes one solution at a time, outside jit and vmap")
    if isinstance(solution, POMDPSolution) and solution.horizon < np.inf:
        raise InputError("this policy changes from year to year, so has no graph; solve without a horizon")
    if not isinstance(solution, PolicyGraph) and solution.status == "invalid":
        raise InputError('the solution\'s status is "invalid", so it has no policy')
    if max_nodes is None:
        return
    check_count("max_nodes", max_nodes)
    if isinstance(solution, ConstrainedPOMDPSolution):
        raise InputError("a smaller graph might break this solution's limit on cost; leave out max_nodes")
    if solution.problem.change_limits is not None:
        raise InputError("a smaller graph might break this problem's limits on the quota; leave out max_nodes")


def _own_graph(model: Model, solution: Source) -> Graph:
    """The solution's controller, or a graph of its vectors if it has none."""
    if not isinstance(solution, POMDPSolution):
        return extraction.from_tables(model, solution._tables())
    policy = solution._policy
    if isinstance(policy, GeneralPolicy) and policy.link is None:
        return extraction.from_vectors(model, policy.alpha_vectors(solution.problem, len(model.roots)))
    return extraction.from_tables(model, policy.tables(solution.problem))


def evaluated(problem: POMDP, model: Model, graph: Graph, upper: Float[Array, ""] | None) -> PolicyGraph:
    """A graph with its figures."""
    chain = Chain(model, graph)
    years_in_node = chain.occupancy.sum(1)
    return PolicyGraph(
        problem=problem,
        actions=jnp.asarray(graph.actions.astype(np.int32)),
        links=jnp.asarray(graph.links.astype(np.int32)),
        possible=jnp.asarray(tidying.possible_arcs(chain)),
        time_shares=jnp.asarray(years_in_node / years_in_node.sum()),
        value=jnp.asarray(np.float64(chain.value)),
        upper=upper,
        _first_nodes=jnp.asarray(graph.first_nodes.astype(np.int32)),
    )


def policy_graph(solution: Source, max_nodes: int | None = None) -> PolicyGraph:
    """A POMDP's policy as a graph that a manager can follow by hand, with its exact value.

    Args:
        solution: The solution of a POMDP without a horizon, or another graph.
        max_nodes: Search for the best graph with at most this many nodes. The search is local, so a better one may
            exist, but none adds more than the graph's `loss`. By default the graph is the solution's own controller,
            without the nodes that cannot be reached, and with equivalent nodes merged.

    Returns:
        The graph, with its `value` and its `share` of the solution's upper bound.

    Raises:
        InputError: If the solution is of an MDP or has a horizon, or the graph would not fit in memory. Also if
            `max_nodes` is given with limits on the quota's change or on a cost, which a smaller graph might break.

    Examples:
        A pest arrives unseen. Watching (action 0) may reveal it, and treating (action 1) clears it.

        >>> import jaxpomdp as jp
        >>> transition = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]
        >>> seen = [[1, 0], [0.2, 0.8]]
        >>> problem = jp.POMDP(transition, seen, reward=[[10, 2], [0, -8]], start=[1, 0])
        >>> graph = jp.policy_graph(jp.solve(problem), max_nodes=2)
        >>> graph.actions.tolist(), graph.links[0].tolist()
        ([0, 1], [0, 1])
    """
    _check(solution, max_nodes)
    model = Model(solution.problem)
    with serial_lapack:
        graph = tidying.merge_equivalent(tidying.in_reading_order(_own_graph(model, solution)))
        if max_nodes is not None:
            graph = search.best_graph(model, graph, max_nodes)
        return evaluated(solution.problem, model, tidying.tidy(model, graph), solution.upper)
