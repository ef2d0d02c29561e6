"""pomdp-solve's policy files. Both count from 0, and a pair of them lists the same nodes in the same order.

    .alpha    For each vector, a line with its action, a line with a value for each state, and a blank line.
    .pg       For each node, a line with its number, its action, and the next node for each observation.
              `-` or `X` stands where an observation cannot occur.

As in a `.pomdp` file, `#` begins a comment. Vectors are always of rewards: pomdp-solve negates a file's costs as
it reads them.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import decode, read_limited, write_atomically
from jaxpomdp.formats.models.limits import MAX_BYTES
from jaxpomdp.formats.models.policyx import ACTION_LIMIT, AlphaList
from jaxpomdp.formats.models.spelling import QUOTED_LENGTH, format_numbers, parse_numbers, parse_whole_number
from jaxpomdp.problems.models import POMDP, refuse_restricted
from jaxpomdp.solvers.graphs.api import evaluated
from jaxpomdp.solvers.graphs.chain import Chain, Graph
from jaxpomdp.solvers.graphs.graph import PolicyGraph
from jaxpomdp.solvers.graphs.model import Model

SUFFIXES = (".alpha", ".pg")
_NO_LINK = ("-", "X")


def _lines(path: Path) -> Iterator[tuple[str, list[str]]]:
    """The place and the words of each line that is not blank, without any comment."""
    for number, line in enumerate(decode(read_limited(path, MAX_BYTES)).splitlines(), 1):
        if words := line.partition("#")[0].split():
            yield f"{path}: line {number}", words


def _index(place: str, word: str, kind: str, below: int) -> int:
    index = parse_whole_number(word)
    if index is None or index >= below:
        raise InputError(f"{place}: found {word[:QUOTED_LENGTH]!r}; expected {kind} from 0 to {below - 1}")
    return index


def _vector(place: str, words: list[str], length: int) -> Float[np.ndarray, " state"]:
    vector, invalid = parse_numbers(words)
    if invalid is not None:
        raise InputError(f"{place}: found {words[invalid][:QUOTED_LENGTH]!r}; expected a number")
    if vector.size != length:
        raise InputError(f"{place}: found {vector.size:,} values; expected {length:,}, as in the first vector")
    return vector


def read_alpha(path: Path) -> AlphaList:
    """Read an `.alpha` file."""
    lines = list(_lines(path))
    if not lines or len(lines) % 2:
        raise InputError(f"{path}: found {len(lines):,} lines; expected pairs of an action and a vector's values")
    action = np.array([_index(place, " ".join(words), "an action", ACTION_LIMIT) for place, words in lines[::2]])
    _, first_words = lines[1]
    vectors = np.stack([_vector(place, words, len(first_words)) for place, words in lines[1::2]])
    return AlphaList(vectors, action, observed=np.zeros_like(action), observed_values=1)


def write_alpha(path: Path, graph: PolicyGraph) -> Path:
    """Write an `.alpha` file, with each node's exact value in every state."""
    actions = np.asarray(graph.actions, int)
    nodes = Graph(actions, np.asarray(graph.links, int), np.asarray(graph._first_nodes, int))
    pairs = zip(actions, Chain(Model(graph.problem), nodes).values, strict=True)
    return write_atomically(path, "".join(f"{action}\n{format_numbers(vector)} \n\n" for action, vector in pairs))


def read_pg(path: Path, problem: POMDP | None) -> PolicyGraph:
    """Read a `.pg` file, and evaluate it. The file names no first node, so the best at the start belief is taken."""
    if not isinstance(problem, POMDP):
        raise InputError(f"{path} holds no values, so needs its POMDP: jp.read_policy(path, problem)")
    refuse_restricted(problem, "a .pg file", "use jp.save")
    if not float(problem.discount) < 1:
        raise InputError(f"the discount is 1, so the value of {path} may be infinite; it must be below 1")
    action_count, _, observations = problem.observation.shape
    lines = list(_lines(path))
    if not lines:
        raise InputError(f"{path} is empty; expected a line for each node")

    actions, links, is_linked = [], [], []
    for node, (place, words) in enumerate(lines):
        if len(words) != observations + 2 or parse_whole_number(words[0]) != node:
            raise InputError(
                f"{place}: found {' '.join(words)[:QUOTED_LENGTH]!r}; expected the node {node}, its action, "
                f"and a link for each of the problem's {observations:,} observations"
            )
        actions.append(_index(place, words[1], "an action", action_count))
        kind = "(if pomdp-solve had converged) a node"  # Until then, links number the vectors of the step before.
        links.append([node if word in _NO_LINK else _index(place, word, kind, len(lines)) for word in words[2:]])
        is_linked.append([word not in _NO_LINK for word in words[2:]])

    model = Model(problem)
    nodes = Graph(np.array(actions), np.array(links), np.zeros(len(model.roots), int))
    first_nodes = (model.roots @ Chain(model, nodes).values.T).argmax(1)
    graph = evaluated(problem, model, nodes._replace(first_nodes=first_nodes), upper=None)
    if (is_missing := np.asarray(graph.possible) & ~np.array(is_linked)).any():
        node, observation = np.argwhere(is_missing)[0]
        raise InputError(f"{lines[node][0]}: found no link for the observation {observation}, which can occur there")
    return graph


def write_pg(path: Path, graph: PolicyGraph) -> Path:
    """Write a `.pg` file. Every link is given, since another start belief may make any observation possible."""
    rows = enumerate(zip(graph.actions.tolist(), graph.links.tolist(), strict=True))
    lines = [f"{node} {action}  {' '.join(map(str, links))} \n" for node, (action, links) in rows]
    return write_atomically(path, "".join(lines))
