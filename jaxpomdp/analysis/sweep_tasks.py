"""What a sweep does with each member: solve the problem that `build` makes, or tabulate its result."""

import collections
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpomdp.analysis.build_functions import as_problem, build_problem, call_build, solve_as_asked
from jaxpomdp.errors import InputError
from jaxpomdp.management.closed_loop.results import ARRAYS_HELD, ClosedLoop
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.optimisation import result as optimised
from jaxpomdp.problems.models import POMDP, Problem
from jaxpomdp.simulation import api as simulation
from jaxpomdp.solvers import api, stopping
from jaxpomdp.solvers.solutions import Solution
from jaxpomdp.solvers.stepwise import Stepwise

SOLVED_COLUMNS = ("lower", "upper", "converged", "status", "simulated", "simulated_se")
_OPTIMISED_COLUMNS = ("value", "standard_error", "cost", "cost_standard_error", "start_value", "status")

Members = dict[str, Float[np.ndarray, " member"]]  # Each parameter's value in each member.
Results = dict[str, Any]  # What a task's `run` gives, for one member or with a leading axis of members.


def parameters_of(members: Members, member: int) -> dict[str, float]:
    """One member's values."""
    return {name: float(values[member]) for name, values in members.items()}


def _each_solution(results: Results) -> tuple[Any, ...]:
    def solution_of(member: int) -> Any:
        return jax.tree.map(lambda array: jnp.asarray(array[member]), results["solution"])

    return tuple(map(solution_of, range(len(results["status"]))))


def _why_runs_fail(build: Callable[..., Any], parameters: dict[str, float]) -> str:
    try:
        call_build(build, parameters)
    except InputError as error:
        return str(error)
    return "its runs are not finite"


def _beside(members: Members, figures: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A parameter that has the name of a column is kept beside it."""
    return {f"{name}_parameter" if name in figures else name: values for name, values in members.items()} | figures


@dataclasses.dataclass(frozen=True, eq=False)
class Solving:
    """Solving each member's problem."""

    build: Callable[..., Any]
    traced_build: Callable[[dict[str, Array]], Any]
    member_bytes: int  # About how much memory one member takes.
    options: dict[str, Any]
    simulate: bool | Mapping[str, Any]
    keep_solutions: bool
    is_stepwise: bool  # Whether `run` can also be taken in parts: `begin`, the solver's steps, and `finish`.

    def run(self, parameters: dict[str, Array]) -> Results:
        """One member's results, under tracing. Their status is still a code."""
        problem = self.traced_build(parameters)
        return self._results(problem, solve_as_asked(problem, **self.options))

    def begin(self, parameters: dict[str, Array]) -> Stepwise:
        """Its solver, before the first step."""
        options = {name: value for name, value in self.options.items() if value is not None}
        return api.begin(self.traced_build(parameters), **options)

    def finish(self, solver: Stepwise) -> Results:
        """Its results, once that has stopped."""
        return self._results(solver.problem, api.solution_of(solver))

    def _results(self, problem: Problem, solution: Any) -> Results:
        lower, upper = solution._bounds
        results: Results = {"lower": lower, "upper": upper}
        if "cost" in self.options:
            results["policy_cost"] = solution.cost
        if self.simulate:
            simulate_options = {} if self.simulate is True else self.simulate
            values = simulation.simulate(problem, solution, **simulate_options).value[0]
            results["simulated"] = values.mean()
            results["simulated_se"] = values.std() / max(values.size - 1, 1) ** 0.5
        return results | {"status": solution.status, "solution": solution if self.keep_solutions else None}

    def is_invalid(self, results: Results) -> Bool[np.ndarray, "*member"]:
        """Whether the member's problem is not a valid one."""
        return results["status"] == stopping.INVALID

    def why_invalid(self, parameters: dict[str, float]) -> str:
        """Built again outside `jit`, a member's checks can say what is wrong."""
        try:
            solve_as_asked(build_problem(self.build, parameters), **{**self.options, "max_iterations": 1})
        except InputError as error:
            return str(error)
        return "its problem or its value is not finite"

    def columns(self, members: Members, results: Results) -> dict[str, np.ndarray]:
        """The table of all the members."""
        codes = results["status"]
        results = results | {"converged": codes == stopping.CONVERGED, "status": np.array(stopping.STATUSES)[codes]}
        return members | {name: results[name] for name in (*SOLVED_COLUMNS, "policy_cost") if name in results}

    def solutions(self, results: Results) -> tuple[Solution, ...] | None:
        """All the members' solutions, if they were kept."""
        return _each_solution(results) if self.keep_solutions else None


@dataclasses.dataclass(frozen=True, eq=False)
class _Summarising:
    """The same methods, for closed loops."""

    build: Callable[..., Any]
    traced_build: Callable[[dict[str, Array]], Any]
    member_bytes: int
    procedures: tuple[str, ...]

    def run(self, parameters: dict[str, Array]) -> Results:
        return collections.OrderedDict(self.traced_build(parameters).statistics())  # JAX would sort a plain one.

    def is_invalid(self, results: Results) -> Bool[np.ndarray, "*member"]:
        return np.isnan(results["prob1"]).any(-1)

    def why_invalid(self, parameters: dict[str, float]) -> str:
        return _why_runs_fail(self.build, parameters)

    def columns(self, members: Members, results: Results) -> dict[str, np.ndarray]:
        names = {"procedure": np.tile(self.procedures, len(results["prob1"]))}
        summary = names | {name: by_member.ravel() for name, by_member in results.items()}
        return _beside({name: values.repeat(len(self.procedures)) for name, values in members.items()}, summary)

    def solutions(self, results: Results) -> None:
        return None


@dataclasses.dataclass(frozen=True, eq=False)
class _Optimising:
    """The same methods, for `optimise_policy`."""

    build: Callable[..., Any]
    traced_build: Callable[[dict[str, Array]], Any]
    member_bytes: int
    keep_solutions: bool

    def run(self, parameters: dict[str, Array]) -> Results:
        best = self.traced_build(parameters)
        return {name: getattr(best, name) for name in _OPTIMISED_COLUMNS} | {
            "solution": best if self.keep_solutions else None
        }

    def is_invalid(self, results: Results) -> Bool[np.ndarray, "*member"]:
        return results["status"] == optimised.STATUSES.index("invalid")

    def why_invalid(self, parameters: dict[str, float]) -> str:
        return _why_runs_fail(self.build, parameters)

    def columns(self, members: Members, results: Results) -> dict[str, np.ndarray]:
        results = results | {"status": np.array(optimised.STATUSES)[results["status"]]}
        return _beside(members, {name: results[name] for name in _OPTIMISED_COLUMNS})

    def solutions(self, results: Results) -> tuple[Any, ...] | None:
        return _each_solution(results) if self.keep_solutions else None


Task = Solving | _Summarising | _Optimising


def task_for(
    build: Callable[..., Any],
    members: Members,
    options: dict[str, Any],
    simulate: bool | Mapping[str, Any],
    keep_solutions: bool,
) -> Task:
    """Trace `build` to find what it makes, and how large that is."""

    @jax.jit
    def traced_build(parameters: dict[str, Array]) -> Any:
        built = call_build(build, parameters)
        return built if isinstance(built, ClosedLoop | optimised.OptimisedPolicy) else as_problem(built)

    built = traced_build.eval_shape({name: jax.ShapeDtypeStruct((), working_dtype()) for name in members})
    itemsize = working_dtype().itemsize
    if isinstance(built, Problem):
        elements = api.working_elements(built) + 2 * sum(leaf.size for leaf in jax.tree.leaves(built))
        is_stepwise = "cost" not in options and (isinstance(built, POMDP) or options.get("horizon") is None)
        return Solving(build, traced_build, elements * itemsize, options, simulate, keep_solutions, is_stepwise)
    is_loop = isinstance(built, ClosedLoop)
    if given := [*options, *["simulate"] * bool(simulate), *["keep_solutions"] * (keep_solutions and is_loop)]:
        found = "a closed loop" if is_loop else "an optimised policy"
        raise InputError(f"{given[0]} is for a sweep of problems, and build returned {found}")
    if is_loop:
        return _Summarising(build, traced_build, ARRAYS_HELD * built.stock.size * itemsize, built.procedures)
    return _Optimising(build, traced_build, ARRAYS_HELD * built.replicates * built._years * itemsize, keep_solutions)
