"""`draw_graph`."""

import os
import warnings
from pathlib import Path

from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import write_atomically
from jaxpomdp.formats.graphs.graphviz import to_dot
from jaxpomdp.formats.graphs.sketch import sketch
from jaxpomdp.formats.graphs.svg import to_svg
from jaxpomdp.solvers.graphs.graph import PolicyGraph

DRAWINGS = {".svg": to_svg, ".dot": to_dot, ".gv": to_dot}
_MOST_READABLE_NODES = 100


def draw_graph(graph: PolicyGraph, path: str | os.PathLike[str]) -> Path:
    """Draw a policy graph, with its value, atomically.

    Actions and observations have the problem's names, or else its quotas and survey values. Observations that lead to
    the same node share one arc, and those that cannot occur are left out.

    Args:
        graph: What `policy_graph` returned.
        path: The file: `.svg` for a picture, which needs no other program; or `.dot` or `.gv` for Graphviz's text.

    Returns:
        The path of the file.

    Raises:
        InputError: If the graph is something else, or the suffix is none of those.
    """
    if not isinstance(graph, PolicyGraph):
        raise InputError(f"draw_graph takes what policy_graph returned, not {type(graph).__name__}")
    suffix = Path(path).suffix.lower()
    if suffix not in DRAWINGS:
        raise InputError(f"{path} has the suffix {suffix!r}; a drawing's is one of {', '.join(DRAWINGS)}")
    if len(graph.actions) > _MOST_READABLE_NODES:
        warnings.warn(f"the graph has {len(graph.actions):,} nodes; set a limit to get one that reads", stacklevel=2)
    return write_atomically(path, DRAWINGS[suffix](sketch(graph)))
