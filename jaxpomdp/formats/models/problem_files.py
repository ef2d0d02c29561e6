"""`read_problem` and `write_problem`: choosing the format of a model file."""

import os
from pathlib import Path

from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import decode, read_limited, write_atomically
from jaxpomdp.formats.models.limits import MAX_BYTES
from jaxpomdp.formats.models.pomdp_reader import read_pomdp
from jaxpomdp.formats.models.pomdp_writer import pomdp_lines
from jaxpomdp.formats.models.pomdpx_reader import read_pomdpx
from jaxpomdp.formats.models.pomdpx_writer import pomdpx_lines
from jaxpomdp.problems.models import MDP, POMDP, Problem, refuse_restricted

_WRITERS = {".pomdp": pomdp_lines, ".mdp": pomdp_lines, ".pomdpx": pomdpx_lines}
_SNIFFED_BYTES = 1000  # A file's first character is sought among these.


def _begins_as_xml(content: bytes) -> bool:
    """Whether "<" comes first, after any UTF-8 byte-order mark and white space."""
    return content[:_SNIFFED_BYTES].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<")


def read_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a model file in Cassandra's `.pomdp` format or APPL's `.pomdpx`.

    Costs become negative rewards, and rewards that depend on the next state or the observation are averaged.
    `problem.grids.names` has the file's names, in its order.

    Args:
        path: The file. It is read as `.pomdpx` if it has that suffix or begins as XML does.

    Returns:
        A `POMDP`, or an `MDP` if the file has no observations or only fully observed variables.

    Raises:
        InputError: If the file is malformed or too large. The message says what was found and what was expected.

    Examples:
        >>> import pathlib
        >>> import jaxpomdp as jp
        >>> path = pathlib.Path("stock.pomdp")
        >>> _ = path.write_text('''
        ... discount: 0.9
        ... states: low high
        ... actions: rest fish
        ... T: rest : * : high 1.0
        ... T: fish : * : low 1.0
        ... R: fish : high : * 5.0
        ... ''')
        >>> problem = jp.read_problem(path)
        >>> type(problem).__name__, problem.grids.names.actions
        ('MDP', ('rest', 'fish'))
        >>> problem.reward.tolist()
        [[0.0, 0.0], [0.0, 5.0]]
    """
    content = read_limited(Path(path), MAX_BYTES)
    try:
        if Path(path).suffix.lower() == ".pomdpx" or _begins_as_xml(content):
            return read_pomdpx(content)
        return read_pomdp(decode(content))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def check_suffix(path: str | os.PathLike[str]) -> None:
    """Refuse a name that does not say which format to write."""
    if Path(path).suffix.lower() not in _WRITERS:
        raise InputError(f"cannot tell the format of {path}; end its name in .pomdp or .pomdpx")


def _check_expressible(problem: Problem) -> None:
    """Refuse what neither format can hold."""
    if problem.reward.ndim != 2:
        raise InputError("this is a batch of problems; write one at a time")
    refuse_restricted(problem, "a model file", "use jp.save")
    if isinstance(problem, MDP) and problem.allowed is not None and not problem.allowed.all():
        raise InputError("this MDP forbids some actions, which a model file cannot say; use jp.save")


def write_problem(problem: Problem, path: str | os.PathLike[str]) -> Path:
    """Write a problem as a model file for other solvers, at full precision and atomically.

    Names that the format cannot hold are changed, with a warning.

    Args:
        problem: An `MDP` or a `POMDP`.
        path: The file. Its suffix sets the format: `.pomdp` or `.mdp` for Cassandra's, and `.pomdpx` for APPL's.

    Returns:
        The path of the file.

    Raises:
        InputError: If the suffix is unknown, or the problem is a batch or an MDP that forbids some actions.
    """
    if not isinstance(problem, MDP | POMDP):
        raise InputError(
            f"write_problem takes an MDP or a POMDP, and then a path; it was given a {type(problem).__name__} first"
        )
    check_suffix(path)
    _check_expressible(problem)
    lines = _WRITERS[Path(path).suffix.lower()](problem)
    return write_atomically(path, "\n".join(lines) + "\n")
