"""What a drawing of a policy graph says, whatever its format."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxpomdp.numerics.rounding import round_up
from jaxpomdp.problems.grids import Grids
from jaxpomdp.solvers.graphs.graph import PolicyGraph

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")  # XML cannot hold most of these.


class Arc(NamedTuple):
    """All the observations that lead from one node to another."""

    target: int
    label: str


class Sketch(NamedTuple):
    """A graph in words."""

    captions: list[str]
    labels: list[str]  # Of the nodes.
    shades: list[int]  # The same for nodes with the same action, counted from 0.
    arcs: list[list[Arc]]  # That leave each node.
    starts: dict[int, str]  # The first nodes, and when each is first.


def _printable(text: str) -> str:
    return _UNPRINTABLE.sub(" ", text)


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _action_label(grids: Grids, action: int) -> str:
    if grids.names.actions is not None:
        return grids.names.actions[action]
    values = np.asarray(grids.actions)
    if not grids.variables and np.array_equal(values, np.arange(values.size)):
        return f"action {action}"
    quota = f"quota {_number(values[action])}"
    return quota if grids.names.surveys is None else f"{quota}, {grids.names.surveys[grids.survey_of(action)]}"


def _observations_label(grids: Grids, observations: Int[np.ndarray, " observation"]) -> str:
    """Names are listed, and neighbouring numbers become ranges."""
    if grids.names.observations is not None:
        return ", ".join(grids.names.observations[observation] for observation in observations)
    values = np.asarray(grids.observations)
    runs = np.split(observations, np.flatnonzero(np.diff(observations) > 1) + 1)
    ends = [dict.fromkeys([_number(values[run[0]]), _number(values[run[-1]])]) for run in runs]
    return ", ".join(" to ".join(numbers) for numbers in ends)


def _arcs(grids: Grids, links: Int[np.ndarray, " observation"], possible: Int[np.ndarray, " possible"]) -> list[Arc]:
    targets = dict.fromkeys(links[possible].tolist())
    if len(targets) == 1:
        return [Arc(next(iter(targets)), "always")]
    return [Arc(to, _printable(_observations_label(grids, possible[links[possible] == to]))) for to in targets]


def worth(graph: PolicyGraph) -> str:
    """The graph's value and how far from optimal it can be, as sentences. A file of costs is reported in costs."""
    costs = graph.problem.grids.costs
    sign = -1 if costs else 1
    exact = f"Its {'cost' if costs else 'value'} is {sign * float(graph.value) + 0.0:.8g}."
    if graph.upper is None:
        return exact
    share = "" if graph.share is None else f" It reaches {np.floor(graph.share * 1e4) / 100:.2f}% of that bound."
    bound = sign * round_up(float(graph.upper), 8) + 0.0
    return f"{exact} No policy's is {'below' if costs else 'above'} {bound:.8g}.{share}"


def _starts(graph: PolicyGraph) -> dict[int, str]:
    if isinstance(start := graph.start, int):
        return {start: "start"}
    first_nodes = np.asarray(start)
    can_start = np.asarray(graph.problem.observation.split_start(graph.problem.start)).any(1)
    groups = {node: np.flatnonzero(can_start & (first_nodes == node)) for node in np.unique(first_nodes).tolist()}
    return {node: f"start if the observed state is {', '.join(map(str, own))}" for node, own in groups.items()}


def sketch(graph: PolicyGraph) -> Sketch:
    """Arcs that can never be followed are left out."""
    grids = graph.problem.grids
    actions, links, possible = (np.asarray(array) for array in (graph.actions, graph.links, graph.possible))
    shade_of = {action: shade for shade, action in enumerate(dict.fromkeys(actions.tolist()))}
    return Sketch(
        captions=["Take the node's action, then follow the arrow for what is observed.", worth(graph)],
        labels=[f"{node}: {_printable(_action_label(grids, action))}" for node, action in enumerate(actions.tolist())],
        shades=[shade_of[action] for action in actions.tolist()],
        arcs=[_arcs(grids, row, np.flatnonzero(is_possible)) for row, is_possible in zip(links, possible, strict=True)],
        starts=_starts(graph),
    )


def fill(shade: int) -> str:
    """A tint of one of Okabe and Ito's colours, on which black text stays legible."""
    tints = ("#cce3f0", "#f7dfcc", "#ccece3", "#f5e4ed", "#fcf9d0", "#e5e5e5")
    return tints[shade % len(tints)]
