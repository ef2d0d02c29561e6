"""`policy_table` and `write_policy`: a solution's policy in forms that people and other programs can use."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import write_atomically
from jaxpomdp.formats.models import pomdp_solve
from jaxpomdp.formats.models.policyx import AlphaList, write_alphas
from jaxpomdp.problems.models import refuse_restricted
from jaxpomdp.problems.observations import MixedObservability
from jaxpomdp.problems.policies import ControllerPolicy, TabularPolicy
from jaxpomdp.solvers.graphs.graph import PolicyGraph
from jaxpomdp.solvers.solutions import POMDPSolution

if TYPE_CHECKING:  # pandas is imported only where a table is made, so that a POMDP's policy does not wait for it.
    import pandas as pd

APPL_SUFFIXES = (".policyx", ".policy")


def policy_table(solution: TabularPolicy) -> "pd.DataFrame":
    """An MDP's policy as a lookup table.

    Args:
        solution: The solution of an MDP, from `solve` or `solve_average`.

    Returns:
        A row for each state, with a column for each of its variables and one for the `action`, by name or in its
            own units. With a horizon there is a row for each year and state, and a first column `t`.
    """
    import pandas as pd

    if not isinstance(solution, TabularPolicy):
        raise InputError(f"policy_table takes an MDP's solution, not {type(solution).__name__}")
    policy = np.asarray(solution.policy)
    grids = solution.grids
    year, state = np.divmod(np.arange(policy.size), policy.shape[-1])
    year_column = {"t": year} if policy.ndim == 2 else {}
    return pd.DataFrame(year_column | grids.columns(state) | grids.action.columns(policy.ravel()))


def _distinct_alphas(solution: POMDPSolution, observed_values: int) -> AlphaList:
    """The solution's alpha vectors, each once, as a policy file lists them."""
    alphas = solution._policy.alpha_vectors(solution.problem, observed_values)
    observed, vector = np.divmod(alphas.distinct(), alphas.action.shape[1])
    order = np.lexsort((alphas.action[observed, vector], observed))  # So that a tie goes to the lowest action.
    observed, vector = observed[order], vector[order]
    # In float64, whose shortest spelling reads back as the same number in any precision.
    vectors = alphas.vectors[observed, vector].astype(float)
    return AlphaList(vectors, alphas.action[observed, vector], observed, observed_values)


def _write_lookup_table(solution: TabularPolicy, path: Path) -> Path:
    from jaxpomdp.formats.tables import as_csv

    if path.suffix.lower() in APPL_SUFFIXES:
        raise InputError(f"an MDP's policy is a table, not alpha vectors; write it to {path.with_suffix('.csv')}")
    return write_atomically(path, as_csv(policy_table(solution)))


def _write_graph(graph: PolicyGraph, path: Path) -> Path:
    refuse_restricted(graph.problem, "another solver's policy file", "use jp.save")
    if path.suffix.lower() == ".pg":
        return pomdp_solve.write_pg(path, graph)
    if path.suffix.lower() == ".alpha":
        return pomdp_solve.write_alpha(path, graph)
    raise InputError(f"{path} is no .pg or .alpha file; for other forms of a graph, use jp.draw_graph or jp.save")


def write_policy(solution: POMDPSolution | PolicyGraph | TabularPolicy, path: str | os.PathLike[str]) -> Path:
    """Write a POMDP's solution for APPL, a policy graph for pomdp-solve, or an MDP's table as CSV, atomically.

    Args:
        solution: The solution of a POMDP without a horizon, or of any MDP; or a policy graph.
        path: The file. A POMDP's solution is written in APPL's `.policyx` format, whatever the name. A graph's file
            must end in `.alpha`, for its nodes' values, or in `.pg`, for their links.

    Returns:
        The path of the file.

    Raises:
        InputError: If a POMDP's policy has a horizon, a lag or limits, or an MDP's is given APPL's suffix.
    """
    path = Path(path)
    if isinstance(solution, TabularPolicy):
        return _write_lookup_table(solution, path)
    if isinstance(solution, PolicyGraph):
        return _write_graph(solution, path)
    if isinstance(solution, ControllerPolicy):
        raise InputError("a constrained POMDP's policy is not a set of alpha vectors; use jp.save")
    if not isinstance(solution, POMDPSolution):
        raise InputError(
            f"write_policy takes a solution, and then a path; it was given a {type(solution).__name__} first"
        )
    if solution.horizon < np.inf:
        raise InputError("a .policyx file cannot hold a policy that changes from year to year; use jp.save")
    refuse_restricted(solution.problem, "a .policyx file", "use jp.save")
    if path.suffix.lower() in pomdp_solve.SUFFIXES:
        warnings.warn(
            f"{path} is written in APPL's format; for pomdp-solve's, write jp.policy_graph(solution), or use --graph",
            stacklevel=2,
        )
    observation = solution.problem.observation
    observed_values = observation.groups if isinstance(observation, MixedObservability) else 1
    return write_alphas(path, _distinct_alphas(solution, observed_values))
