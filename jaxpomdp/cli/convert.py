"""`jaxpomdp convert`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxpomdp as jp
from jaxpomdp.cli import options, terminal
from jaxpomdp.runs.folders import check_file


def convert(
    source: Annotated[Path, typer.Argument(metavar="IN", help="A .pomdp or .pomdpx file.")],
    target: Annotated[Path, typer.Argument(metavar="OUT", help="The file to write; its suffix sets the format.")],
    json: options.Json = False,
) -> None:
    """Convert a model between the .pomdp and .pomdpx formats."""
    check_file("OUT", target, source)
    jp.configure()
    from jaxpomdp.formats.models.problem_files import check_suffix

    check_suffix(target)  # Before reading, which can take long.
    with terminal.warnings_shown() as warnings:
        problem = jp.read_problem(source)
        jp.write_problem(problem, target)
    actions, states, _ = problem.transition.shape
    if json:
        terminal.show_json({"output": str(target), "states": states, "actions": actions, "warnings": warnings})
    else:
        terminal.say(f"Wrote {states:,} states and {actions:,} actions to {target}")
