"""`jaxpomdp solve --graph`."""

from pathlib import Path
from typing import Any, NamedTuple

import jaxpomdp as jp
from jaxpomdp.errors import InputError

# The function of the library that writes each kind of file. Fetching one imports JAX, so they are named.
_WRITERS = {
    ".svg": "draw_graph",
    ".dot": "draw_graph",
    ".gv": "draw_graph",
    ".alpha": "write_policy",
    ".pg": "write_policy",
    ".jaxpomdp": "save",
}


class WrittenGraph(NamedTuple):
    """What the command reports of a graph."""

    summary: str
    figures: dict[str, Any]  # For `--json`, in the file's own measure.


def check_options(path: Path | None, max_nodes: int | None, horizon: int | None, output: Path | None) -> None:
    """Refuse, before solving, what would fail afterwards."""
    if path is None:
        if max_nodes is not None:
            raise InputError("--max-nodes limits the graph; give --graph FILE too")
        return
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"--graph is {path}; its name must end in one of {', '.join(_WRITERS)}")
    if horizon is not None:
        raise InputError("with --horizon the policy changes from year to year, so has no graph; leave one of them out")
    if output is not None and output.resolve() == path.resolve():
        raise InputError(f"--graph and --output are both {path}; name two files")


def write(solution: "jp.POMDPSolution", path: Path, max_nodes: int | None) -> WrittenGraph:
    """Find the solution's graph, and write it in the format of this suffix."""
    from jaxpomdp.formats.graphs.sketch import worth

    graph = jp.policy_graph(solution, max_nodes)
    getattr(jp, _WRITERS[path.suffix.lower()])(graph, path)
    nodes = len(graph.actions)
    value = 0.0 - float(graph.value) if graph.problem.grids.costs else float(graph.value)
    figures = {"file": str(path), "nodes": nodes, "value": value, "loss": graph.loss, "share": graph.share}
    return WrittenGraph(f"The graph has {nodes:,} node{'s' * (nodes != 1)}. {worth(graph)}", figures)
