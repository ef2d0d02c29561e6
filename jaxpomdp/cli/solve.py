"""`jaxpomdp solve`."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxpomdp as jp
from jaxpomdp.cli import clock, graphs, options, terminal
from jaxpomdp.errors import InputError
from jaxpomdp.numerics.rounding import format_bounds
from jaxpomdp.runs.folders import check_file

if TYPE_CHECKING:
    from jaxpomdp.problems.models import Problem

_SAVED_SUFFIX = ".jaxpomdp"  # Asks for `jp.save`, whose format holds any policy.
_AN_INSTANT = 1e-6  # In seconds. With a timeout of zero, `jp.solve` would wait for a whole round.


@contextlib.contextmanager
def _interruptible() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, so that the step in hand can finish. A second one aborts."""
    interrupted = threading.Event()

    def on_first_interrupt(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        print("Stopping after this step; Ctrl-C again discards the policy.", file=sys.stderr)

    previous_handler = signal.signal(signal.SIGINT, on_first_interrupt)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, previous_handler)


def _read_problem(file: Path, discount: float | None) -> "Problem":
    """The file's problem, with its discount replaced if one is given."""
    import equinox as eqx

    from jaxpomdp.numerics import checks

    problem = jp.read_problem(file)
    if discount is None:
        return problem
    return eqx.tree_at(lambda model: model.discount, problem, checks.discount_factor(discount))


def _policy_suffix(problem: "Problem", horizon: int | None) -> str:
    """The suffix of the format that suits this problem's policy."""
    if isinstance(problem, jp.MDP):
        return ".csv"
    return _SAVED_SUFFIX if horizon else ".policyx"


def _check_output_format(output: Path, policy_suffix: str) -> None:
    """Refuse, before solving, a name with which the policy could not be written afterwards."""
    from jaxpomdp.formats.models.policy_export import APPL_SUFFIXES

    if output.suffix in (policy_suffix, _SAVED_SUFFIX):
        return
    is_for_pomdps = output.suffix.lower() in APPL_SUFFIXES
    if policy_suffix == _SAVED_SUFFIX or (policy_suffix == ".csv" and is_for_pomdps):
        raise InputError(f"APPL's format cannot hold this policy; give --output a name that ends in {policy_suffix}")


def _unused_path(file: Path, suffix: str) -> Path:
    """The first of MODEL.suffix, MODEL-1.suffix, … that is not in the current folder."""
    path = Path(f"{file.stem}{suffix}")
    number = 0
    while os.path.lexists(path):
        number += 1
        path = Path(f"{file.stem}-{number}{suffix}")
    return path


def _measure(problem: "Problem") -> str:
    return "cost" if problem.grids.costs else "value"


def _in_measure(problem: "Problem", lower: float, upper: float) -> tuple[float, float]:
    """Bounds on the value V, as bounds on what the file measures. For a cost, −upper ≤ −V ≤ −lower."""
    if problem.grids.costs:
        return 0.0 - upper, 0.0 - lower  # Negation would print a bound of zero as -0.
    return lower, upper


def _value_bounds(solution: "jp.MDPSolution | jp.POMDPSolution") -> tuple[float, float]:
    """Bounds on the optimal value at the start; for an MDP whose file gives none, on the mean over its states."""
    start = solution.problem.grids.start
    if start is None or not isinstance(solution, jp.MDPSolution):
        lower, upper = solution._bounds
        return float(lower), float(upper)
    # The values v are within `error` of the optimum v* in every state, and the start b is a distribution, so
    #     |b·v − b·v*| ≤ Σ b(s)·|v(s) − v*(s)| ≤ error.
    # Nothing is added for the rounding of the product b·v itself.
    first_year_values = solution.values.reshape(-1, start.size)[0]
    value = float(first_year_values @ start)
    return value - float(solution.error), value + float(solution.error)


def _print_progress(problem: "Problem", start_time: float, lower: float, upper: float, gap_only: bool = False) -> None:
    least, most = format_bounds(*_in_measure(problem, lower, upper), 7)
    bounds = "" if gap_only else f"{_measure(problem)} {least:<12} to {most:<12} "
    print(f"{time.monotonic() - start_time:7.1f} s  {bounds}gap {upper - lower:.3g}", file=sys.stderr)


def solve(
    file: Annotated[Path, typer.Argument(help="A .pomdp or .pomdpx file.")],
    tolerance: Annotated[
        float, typer.Option("--tolerance", "--precision", "-p", metavar="X", help="The gap to aim for.")
    ] = 1e-3,
    timeout: Annotated[float | None, typer.Option(min=0, metavar="S", help="Stop after this many seconds.")] = None,
    memory: Annotated[
        float | None, typer.Option(metavar="GB", help="Let the solver grow to this much memory, rather than stall.")
    ] = None,
    horizon: Annotated[int | None, typer.Option(min=1, metavar="T", help="Solve for this many decisions.")] = None,
    discount: Annotated[float | None, typer.Option(metavar="D", help="Replace the file's discount.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="POLICY", help="Write the policy here.")
    ] = None,
    graph: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the policy as a graph: .svg, .dot, .alpha, .pg or .jaxpomdp."),
    ] = None,
    max_nodes: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Search for the best graph with at most this many nodes.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Solve a model file, with bounds on its value. Ctrl-C keeps the best policy so far."""
    start_time = clock.start_time()
    if output is not None:
        check_file("--output", output, file)
    if graph is not None:
        check_file("--graph", graph, file)
    graphs.check_options(graph, max_nodes, horizon, output)
    if memory is not None and not memory > 0:
        raise InputError(f"--memory is {memory:g}; it must be a number of gigabytes above 0")
    jp.configure()
    with terminal.warnings_shown() as warnings:
        problem = _read_problem(file, discount)
    if horizon is None and float(problem.discount) == 1:
        raise InputError("the discount is 1, so the total may be infinite; give --horizon, or --discount below 1")
    if graph is not None and isinstance(problem, jp.MDP):
        raise InputError(f"{file} is an MDP, whose policy is a table; write it with --output, in place of --graph")
    policy_suffix = _policy_suffix(problem, horizon)
    if output is not None:
        _check_output_format(output, policy_suffix)

    with _interruptible() as interrupted:
        # The timeout counts from the start of the command, so includes reading the file.
        seconds_left = None if timeout is None else max(timeout - (time.monotonic() - start_time), _AN_INSTANT)
        # An MDP's bounds lie `error` to either side of its value, so their gap is twice what its solver aims at.
        solver_tolerance = tolerance / 2 if isinstance(problem, jp.MDP) else tolerance
        # An MDP's solver bounds the mean over its states as it goes. Only the gap is also that at a start.
        is_started_mdp = isinstance(problem, jp.MDP) and problem.grids.start is not None

        def show_step(progress: "jp.Progress") -> None:
            _print_progress(problem, start_time, progress.lower, progress.upper, gap_only=is_started_mdp)
            if interrupted.is_set():
                raise StopIteration

        solution = jp.solve(
            problem,
            tolerance=solver_tolerance,
            timeout=seconds_left,
            memory=None if memory is None else memory * 1e9,
            horizon=horizon,
            progress=show_step,
        )
        if solution.status == "invalid":
            raise InputError(f"{file}: the values overflow; scale the rewards down")
        if is_started_mdp:
            _print_progress(problem, start_time, *_value_bounds(solution))
        if output is None and interrupted.is_set():
            output = _unused_path(file, policy_suffix)
        if output is not None:
            write = jp.save if output.suffix == _SAVED_SUFFIX else jp.write_policy
            with terminal.warnings_shown() as output_warnings:
                write(solution, output)
            warnings += output_warnings

    written = None
    if graph is not None and isinstance(solution, jp.POMDPSolution):
        with terminal.warnings_shown() as graph_warnings:
            written = graphs.write(solution, graph, max_nodes)
        warnings += graph_warnings
    measure = _measure(problem)
    lower, upper = _in_measure(problem, *_value_bounds(solution))
    if json:
        terminal.show_json(
            {
                "lower": lower,
                "upper": upper,
                "converged": bool(solution.converged),
                "status": solution.status,
                "measure": measure,
                "seconds": time.monotonic() - start_time,
                "policy": None if output is None else str(output),
                "warnings": warnings,
            }
            | ({} if written is None else {"graph": written.figures})
        )
        return
    least, most = format_bounds(lower, upper, 8)
    terminal.say(f"The optimal {measure} lies between {least} and {most}.", "bold")
    verdict = "Converged." if solution.converged else f"Not converged ({solution.status}); the bounds still hold."
    terminal.say(f"{verdict} The gap is {upper - lower:.3g}, and the tolerance {tolerance:g}.")
    if solution.status == "timeout" and int(solution.iterations) == 0:
        terminal.say("The time ran out before the solver's first round. One longer run keeps it compiled for later.")
    elif solution.status == "stalled" and isinstance(problem, jp.POMDP) and not (timeout or memory or horizon):
        terminal.say("With --timeout or --memory, the solver grows and goes on.")
    if output is not None:
        terminal.say(f"Policy: {output}")
    if written is not None:
        terminal.say(f"{written.summary}\nGraph: {graph}")
