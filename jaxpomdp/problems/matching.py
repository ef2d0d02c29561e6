"""Which states, actions and observations of one problem stand for those of another.

Two problems may list the same things in different orders, or on different grids. Points are matched by name where both
have names, and otherwise by value.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Int

from jaxpomdp.errors import InputError
from jaxpomdp.numerics.arrays import is_traced, nearest
from jaxpomdp.problems.grids import Grids, Variable

_NAMES_SHOWN = 8


def listed(names: Sequence[str] | None) -> str:
    """The first few names, for an error."""
    names = names or ()
    return ", ".join([*map(repr, names[:_NAMES_SHOWN]), *["..."] * (len(names) > _NAMES_SHOWN)])


def observation_axis(grids: Grids) -> Variable:
    """The observations, as a variable."""
    return Variable("observation", grids.observations, grids.names.observations)


def only_counts(axis: Variable) -> bool:
    """Whether the points are known to be 0, 1, 2..., and so may stand for nothing but their own order."""
    return not is_traced(axis.points) and np.array_equal(axis.points, np.arange(len(axis.points)))


def by_name(own: Sequence[str] | None, wanted: Sequence[str] | None) -> Int[np.ndarray, " wanted"] | None:
    """Where each wanted name stands among its own; None unless they all do."""
    if own is None or wanted is None or not set(wanted) <= set(own):
        return None
    position = {name: index for index, name in enumerate(own)}
    return np.arange(len(own)) if own == wanted else np.array([position[name] for name in wanted])


def matching_points(own: Variable, wanted: Variable) -> Any:
    """For each wanted point, the index of its own with that name, or else of its nearest."""
    if max(own.points.ndim, wanted.points.ndim) > 1:  # The weights of rival models, whose labels name the models.
        if own.points.shape != wanted.points.shape or own.labels != wanted.labels:
            raise InputError("the policy and the problem weigh other models, or in other steps; they must be the same")
        return np.arange(len(own.points))
    if (positions := by_name(own.labels, wanted.labels)) is not None:
        return positions
    if own.labels and wanted.labels and (only_counts(own) or only_counts(wanted)):
        unknown = next(label for label in wanted.labels if label not in own.labels)
        raise InputError(
            f"the {wanted.name} {unknown!r} is not among {listed(own.labels)}; "
            "a policy and the problem that it is tried on must use the same names"
        )
    return nearest(own.points, wanted.points)


def matching_states(
    own: Grids, wanted: Grids, match: Callable[[Variable, Variable], Any] = matching_points
) -> Int[np.ndarray | Array, " wanted_state"]:
    """For each wanted state, the index of its own that `match` gives in every variable. They must have as many.

    Variables with the same name are paired, and then the others in their order.
    """
    own_names, wanted_names = ([axis.name for axis in grids.axes] for grids in (own, wanted))
    unpaired = (place for place, name in enumerate(own_names) if name not in wanted_names)
    index: Any = np.zeros(1, int)
    for axis in wanted.axes:
        place = own_names.index(axis.name) if axis.name in own_names else next(unpaired)
        stride = math.prod(own.sizes[place + 1 :])
        index = (index[:, None] + stride * match(own.axes[place], axis)[None, :]).ravel()
    return index
