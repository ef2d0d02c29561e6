"""Problems as the header and arrays of an archive. `docs/formats.md` lists the keys.

The keys are the stored format, so do not follow the classes' names. In particular, "drifts" and ".drift0", … hold a
`Sparse` operator's `Exogenous` variables, and "groups" marks `MixedObservability`.

Operators nest. Each has a header of its own, and arrays whose names begin with its `prefix`: "transition" for the
outermost, "transition.0" for the first part of a mixture, and so on.
"""

from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpomdp.errors import check_count
from jaxpomdp.formats.saved.archive import Arrays, Header
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.sparse_matrix import SparseMatrix
from jaxpomdp.problems.grids import Grids, Labels, Names, Variable, fully_observed
from jaxpomdp.problems.hidden import BlockDiagonal, block_diagonal
from jaxpomdp.problems.lagged import Lagged
from jaxpomdp.problems.limits import ChangeLimits
from jaxpomdp.problems.mixture import Mixture
from jaxpomdp.problems.models import MDP, POMDP, Problem, is_restricted
from jaxpomdp.problems.observations import MixedObservability, Observation
from jaxpomdp.problems.operators import Dense, Transition
from jaxpomdp.problems.repeated import Repeated
from jaxpomdp.problems.sparse import Exogenous, Sparse
from jaxpomdp.problems.two_stage import Interpolated, PostDecision


def _record_sparse(operator: Sparse, prefix: str, arrays: Arrays) -> Header:
    matrix = operator.matrix.to_scipy(operator.shape[1])
    arrays[prefix] = matrix.data
    arrays[f"{prefix}.indices"] = matrix.indices
    arrays[f"{prefix}.indptr"] = matrix.indptr
    for index, exogenous in enumerate(operator.exogenous):
        arrays[f"{prefix}.drift{index}"] = exogenous.matrix
    if operator.row_index is not None:
        arrays[f"{prefix}.rows"] = operator.row_index
    return {"transition": "sparse", "drifts": [exogenous.stride for exogenous in operator.exogenous]}


def _record_transition(operator: Transition, prefix: str, arrays: Arrays) -> Header:
    """Add an operator's arrays to `arrays`, and return its header."""
    if isinstance(operator, Lagged):
        base = _record_transition(operator.base, prefix, arrays)
        return {"transition": "lagged", "delay": operator.delay, "base": base}
    if isinstance(operator, Repeated):
        base = _record_transition(operator.base, prefix, arrays)
        return {"transition": "repeated", "copies": operator.copies, "base": base}
    if isinstance(operator, Mixture):
        arrays[prefix] = operator.weights
        parts = [_record_transition(part, f"{prefix}.{index}", arrays) for index, part in enumerate(operator.parts)]
        return {"transition": "mixture", "parts": parts}
    if isinstance(operator, BlockDiagonal):
        blocks = [jax.tree.map(itemgetter(model), operator.blocks) for model in range(operator.models)]
        parts = [_record_transition(block, f"{prefix}.{model}", arrays) for model, block in enumerate(blocks)]
        return {"transition": "hidden", "parts": parts}
    if isinstance(operator, Interpolated):
        arrays[prefix] = operator.kernel
        arrays[f"{prefix}.position"] = operator.position
        return {"transition": "interpolated"}
    if isinstance(operator, Sparse):
        return _record_sparse(operator, prefix, arrays)
    if isinstance(operator, PostDecision):
        arrays[prefix] = operator.kernel
        return {"transition": "post-decision", "stride": int(operator.stride)}
    arrays[prefix] = operator.dense()
    return {"transition": "dense"}


def _record_grids(grids: Grids, arrays: Arrays) -> Header:
    """Add the grids' arrays to `arrays`, and return their part of the header."""
    arrays["states"] = grids.states
    arrays["actions"] = grids.actions
    arrays["observations"] = grids.observations
    arrays["clamped"] = grids.clamped
    for index, variable in enumerate(grids.variables):
        arrays[f"variable{index}"] = variable.points
    return {
        "names": grids.names._asdict(),
        "costs": grids.costs,
        "variables": [[variable.name, variable.labels] for variable in grids.variables],
    }


def _record_restrictions(problem: POMDP, arrays: Arrays) -> Header:
    """Add the limits' arrays to `arrays`, and return the header for them and the lag."""
    header: Header = {"observation_lag": problem.observation_lag}
    if (limits := problem.change_limits) is not None:
        arrays |= {"limits.lowest": limits.lowest, "limits.highest": limits.highest, "limits.waiver": limits.waiver}
        header["interval"] = limits.interval
    return header


def record_problem(problem: Problem) -> tuple[Header, Arrays]:
    """What an archive holds for a problem. An optional array that is None is left out."""
    arrays: Arrays = {"reward": problem.reward, "discount": problem.discount}
    header: Header = {"problem": type(problem).__name__}
    header |= _record_transition(problem.transition, "transition", arrays)
    header |= _record_grids(problem.grids, arrays)
    if isinstance(problem, MDP):
        arrays["allowed"] = problem.allowed
        arrays["start"] = problem.grids.start
    else:
        arrays["observation"] = problem.observation.table
        arrays["start"] = problem.start
        if isinstance(problem.observation, MixedObservability):
            header["groups"] = problem.observation.groups
        if is_restricted(problem):
            header |= _record_restrictions(problem, arrays)
    return header, {name: array for name, array in arrays.items() if array is not None}


def _finite(arrays: Arrays, name: str) -> Array:
    return checks.finite(name, arrays[name])


def _probabilities(arrays: Arrays, name: str) -> Array:
    """Checked, but not normalised again, so that what was saved comes back to the last bit."""
    checks.distributions(name, arrays[name], "outcomes")
    return _finite(arrays, name)


def _restore_labels(stored: Any) -> Labels:
    """JSON holds a tuple of labels as a list, and None as itself."""
    return stored and tuple(stored)


def _restore_sparse(header: Header, arrays: Arrays, prefix: str, actions: int, states: int) -> Sparse:
    from scipy.sparse import csr_array

    row_starts = arrays[f"{prefix}.indptr"]
    matrix = csr_array((arrays[prefix], arrays[f"{prefix}.indices"], row_starts), (row_starts.size - 1, states))
    matrix.check_format()
    exogenous = tuple(
        Exogenous(_probabilities(arrays, f"{prefix}.drift{index}"), stride)
        for index, stride in enumerate(header["drifts"])
    )
    stored_rows = arrays.get(f"{prefix}.rows")
    row_index = None if stored_rows is None else jnp.asarray(stored_rows, jnp.int32)
    return Sparse(SparseMatrix.from_scipy(matrix), actions, exogenous, row_index)


def _restore_transition(header: Header, arrays: Arrays, prefix: str, actions: int, states: int) -> Transition:
    kind = header["transition"]
    if kind == "lagged":
        base_header, delay = header["base"], header["delay"]
        base_states = states // actions**delay  # A lagged state is a base state with a queue of `delay` actions.
        return Lagged(_restore_transition(base_header, arrays, prefix, actions, base_states), delay)
    if kind == "repeated":
        copies = header["copies"]
        check_count("copies", copies)
        return Repeated(_restore_transition(header["base"], arrays, prefix, actions // copies, states), copies)
    if kind == "sparse":
        return _restore_sparse(header, arrays, prefix, actions, states)
    if kind == "hidden":
        models = len(header["parts"])
        blocks = [
            _restore_transition(part_header, arrays, f"{prefix}.{model}", actions, states // models)
            for model, part_header in enumerate(header["parts"])
        ]
        return block_diagonal(jax.tree.map(lambda *leaves: jnp.stack(leaves), *blocks), models)

    probabilities = _probabilities(arrays, prefix)  # A mixture's weights, or the operator's own table.
    if kind == "mixture":
        parts = tuple(
            _restore_transition(part_header, arrays, f"{prefix}.{index}", actions, states)
            for index, part_header in enumerate(header["parts"])
        )
        return Mixture(parts, probabilities)
    shapes = {"dense": (actions, states, states), "post-decision": (states, states), "interpolated": (states, states)}
    checks.check_shape(prefix, probabilities.shape, shapes[kind], "as saved")
    if kind == "interpolated":
        position = _finite(arrays, f"{prefix}.position")
        checks.check_shape(f"{prefix}.position", position.shape, (actions, states), "as saved")
        return Interpolated(probabilities, position)
    return Dense(probabilities) if kind == "dense" else PostDecision(probabilities, actions, header["stride"])


def _restore_grids(header: Header, arrays: Arrays) -> Grids:
    states = _finite(arrays, "states")
    actions = _finite(arrays, "actions")
    observations = _finite(arrays, "observations")
    variables = tuple(
        Variable(name, _finite(arrays, f"variable{index}"), _restore_labels(labels))
        for index, (name, labels) in enumerate(header.get("variables", ()))
    )
    clamped = _finite(arrays, "clamped") if "clamped" in arrays else None
    names = Names(**{kind: _restore_labels(labels) for kind, labels in header.get("names", {}).items()})
    # A POMDP holds its start itself. Only an MDP's belongs to the grids.
    start = _finite(arrays, "start") if header["problem"] == "MDP" and "start" in arrays else None
    return Grids(states, actions, observations, variables, clamped, names, header.get("costs", False), start)


def _restore_limits(header: Header, arrays: Arrays, actions: int) -> ChangeLimits | None:
    if "interval" not in header:
        return None
    lowest, highest = (jnp.asarray(arrays[f"limits.{end}"], jnp.int32) for end in ("lowest", "highest"))
    checks.check_shape("limits", (*lowest.shape, *highest.shape), (actions + 1, actions + 1), "as saved")
    waiver = jnp.asarray(arrays["limits.waiver"], bool) if "limits.waiver" in arrays else None
    return ChangeLimits(lowest, highest, waiver, header["interval"])


def restore_problem(header: Header, arrays: Arrays) -> Problem:
    """The problem that an archive holds. Damage shows as a `KeyError`, `TypeError` or `ValueError`."""
    states, actions = np.shape(arrays["reward"])
    transition = _restore_transition(header, arrays, "transition", actions, states)
    grids = _restore_grids(header, arrays)  # Put in unchecked, since a file may hold grids that do not fit.
    if header["problem"] == "MDP":
        mdp = MDP(transition, arrays["reward"], arrays["discount"], arrays.get("allowed"))
        return eqx.tree_at(lambda problem: problem.grids, mdp, fully_observed(grids))

    table = _probabilities(arrays, "observation")
    observation = (
        MixedObservability(table, actions, header["groups"]) if "groups" in header else Observation(table, actions)
    )
    problem = POMDP(
        transition,
        observation,
        arrays["reward"],
        arrays["discount"],
        arrays["start"],
        observation_lag=header.get("observation_lag", 0),
        change_limits=_restore_limits(header, arrays, actions),
    )
    # The constructor normalises the start again, which can change its last bits, so put the saved one back.
    return eqx.tree_at(lambda pomdp: (pomdp.start, pomdp.grids), problem, (_probabilities(arrays, "start"), grids))
