"""`save` and `load`. `docs/formats.md` lists the names in the archive."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpomdp.errors import InputError
from jaxpomdp.formats.saved.archive import POLICY_FORMAT, Arrays, read_archive, write_archive
from jaxpomdp.formats.saved.policies import is_policy, record_policy, restore_policy
from jaxpomdp.formats.saved.stored_problems import record_problem, restore_problem
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.problems.models import MDP, POMDP, Problem
from jaxpomdp.solvers.constrained.solutions import ConstrainedSolution, restore_constrained
from jaxpomdp.solvers.graphs.graph import PolicyGraph
from jaxpomdp.solvers.policy import Record
from jaxpomdp.solvers.solutions import Solution, restore_solution

Item = Problem | Solution | ConstrainedSolution | PolicyGraph


def save(item: Any, path: str | os.PathLike[str]) -> Path:
    """Write a problem, a solution with its problem, or a policy to one file, atomically. `load` reads it back.

    The file is a zip archive of `.npy` arrays and a JSON header. Nothing is pickled.

    Args:
        item: An `MDP` or a `POMDP`, or a solution or a policy graph of one. Save a `Frontier`'s one at a time. Or
            a network, a rule, a procedure or any other policy that is a pytree of numbers.
        path: The file. Its usual suffix is `.jaxpomdp`.

    Returns:
        The path of the file.

    Raises:
        InputError: If the item is a batch, or none of these.

    Examples:
        >>> import jaxpomdp as jp
        >>> transition = [[[0, 1], [0, 1]], [[1, 0], [1, 0]]]  # Resting rebuilds the stock, and fishing depletes it.
        >>> problem = jp.MDP(transition, [[0, 1], [0, 5]], discount=0.9)
        >>> path = jp.save(jp.solve(problem), "stock.jaxpomdp")
        >>> solution = jp.load(path)
        >>> solution.status, solution.policy.tolist()
        ('converged', [0, 1])
    """
    if not isinstance(item, Item):
        if is_policy(item):
            return write_archive(path, *record_policy(item), POLICY_FORMAT)
        raise InputError(
            f"save takes a problem, a solution or a policy with parameters, and then a path; it was given a "
            f"{type(item).__name__} first" + ("; save its .policy" if hasattr(item, "policy") else "")
        )
    problem = item if isinstance(item, MDP | POMDP) else item.problem
    if problem.reward.ndim != 2:
        raise InputError("this is a batch; save one member at a time, as in jax.tree.map(lambda x: x[0], batch)")
    header, arrays = record_problem(problem)
    if not isinstance(item, MDP | POMDP):
        solution_record = item._record()
        header["solution"] = solution_record.header
        arrays |= solution_record.arrays
    return write_archive(path, header, arrays)


def _round_towards(bound: Float[np.ndarray, ""], direction: float) -> Float[np.ndarray, ""]:
    """A bound in the working precision, never nearer to the true value than it was. `direction` is −∞ or ∞.

    Conversion gives one of the two numbers on either side of the bound. If that changed it, one more step in
    `direction` is on the safe side, whichever of the two it was.
    """
    converted = bound.astype(working_dtype())
    return converted if converted == bound else np.nextafter(converted, converted.dtype.type(direction))


def _in_working_precision(arrays: Arrays) -> Arrays:
    """A solution's arrays in JAX's current precision, with bounds that still hold for the problem as it was saved."""
    converted = {
        name: array.astype(working_dtype() if array.dtype.kind == "f" else np.int32, copy=False)
        for name, array in arrays.items()
    }
    for name, direction in {"lower": -np.inf, "upper": np.inf, "least_cost": -np.inf, "cost": np.inf}.items():
        if name in arrays:
            converted[name] = _round_towards(arrays[name], direction)
    if "error" in arrays:
        # An MDP's saved values v are within `error` of the optimum v*. For their converted form ṽ, in every state,
        #     |ṽ − v*| ≤ |v − v*| + |ṽ − v| ≤ error + max |ṽ − v|.
        error = arrays["error"] + np.abs(converted["values"] - arrays["values"]).max()
        converted["error"] = _round_towards(np.asarray(error), np.inf)
    return converted


def _restore_answer(problem: Problem, record: Record) -> Item:
    if "graph" in record.header and isinstance(problem, POMDP):
        return PolicyGraph._restore(problem, record)
    return (restore_constrained if "limit" in record.arrays else restore_solution)(problem, record)


def load(path: str | os.PathLike[str], *, like: Any = None) -> Any:
    """Read a problem, a solution or a policy that `save` wrote, in JAX's current precision.

    If that is narrower than the file's, there is a warning, and a solution's bounds are rounded outwards.

    Args:
        path: The file.
        like: For a policy of your own class, one with the same structure. A file holds no code, only its numbers.

    Returns:
        What was saved.

    Raises:
        InputError: If the file is truncated or damaged, or has a newer format than this version of jaxpomdp.
    """
    header, arrays = read_archive(path)
    try:
        if header["format"] == POLICY_FORMAT:
            item = restore_policy(header, arrays, like, Path(path))
        else:
            item = restore_problem(header, arrays)
            if "solution" in header:
                item = _restore_answer(item, Record(header["solution"], _in_working_precision(arrays)))
    except (KeyError, TypeError, ValueError) as error:
        if header["format"] == POLICY_FORMAT and isinstance(error, InputError):
            raise
        raise InputError(f"{path} is damaged: {error!r}; restore it from a copy") from error
    if any(array.dtype.kind == "f" and array.itemsize > working_dtype().itemsize for array in arrays.values()):
        warnings.warn(
            f"{path} holds float64 and is rounded to float32; call jp.configure() first to keep it whole", stacklevel=2
        )
    return item
