"""What a problem's indices stand for, in the user's units and names."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import working_dtype

Labels = tuple[str, ...] | None


class Names(NamedTuple):
    """A name for each state, action and observation, hidden model and survey on offer; None where they have none."""

    states: Labels = None
    actions: Labels = None
    observations: Labels = None
    models: Labels = None
    surveys: Labels = None


def index_grid(size: int) -> Float[Array, " point"]:
    """The grid 0 to size − 1, for indices that stand only for themselves."""
    return jnp.asarray(np.arange(size, dtype=working_dtype()))


def _is_text(value: ArrayLike) -> bool:
    """Whether these are strings, or Python objects, which is how a table's column holds strings."""
    return np.asarray(value).dtype.kind in "UO"


class Variable(eqx.Module):
    """One axis of the state.

    Attributes:
        name: What functions, tables and `at` call it.
        points: Its grid. For the weights of rival models, each point is a row with a weight for each model.
        labels: A name for each point, if they have names; for weights, a name for each model.
    """

    name: str = eqx.field(static=True)
    points: Float[Array, " point"] | Float[Array, "point model"]
    labels: Labels = eqx.field(static=True, default=None)

    def locate(self, value: ArrayLike) -> Int[np.ndarray, "..."]:
        """The index of the point nearest to each value, or of the point that each label names."""
        points = np.asarray(self.points)
        value = np.asarray(value)
        if self.labels is not None and _is_text(value):
            for label in np.unique(value):
                check_choice(self.name, str(label), self.labels)
            return np.vectorize(self.labels.index, otypes=[int])(value)
        value = np.asarray(checks.finite(self.name, value))
        if points.ndim == 2:
            checks.check_shape(self.name, value.shape[-1:], points.shape[1:], "model")
            checks.distributions(self.name, value, "models")
            # ‖w − p‖² = ‖w‖² − 2(w·p − ‖p‖²/2), so the point p nearest to w has the largest w·p − ‖p‖²/2.
            return (value @ points.T - (points**2).sum(1) / 2).argmax(-1)
        order = np.argsort(points)
        midpoints = (points[order[1:]] + points[order[:-1]]) / 2
        return order[np.searchsorted(midpoints, value)]

    def columns(self, index: Int[np.ndarray, "..."]) -> dict[str, np.ndarray]:
        """These points as a table's columns: one of labels or numbers, or one for each model's weight."""
        points = np.asarray(self.points)
        if points.ndim == 2:
            return {f"weight_{label}": points[index, model] for model, label in enumerate(self.labels or ())}
        cells = points if self.labels is None else np.array(self.labels)
        return {self.name: cells[index]}


def _warn_beyond_grid(variable: Variable, value: Any, index: Int[np.ndarray, "..."]) -> None:
    """Warn if a value is further from its nearest point, at `index`, than the grid's widest step."""
    points = np.asarray(variable.points)
    if points.ndim != 1 or points.size < 2 or _is_text(value):
        return
    increasing = np.sort(points)
    if (np.abs(points[index] - value) > np.diff(increasing).max()).any():
        extent = f"{increasing[0]:g} to {increasing[-1]:g}"
        # The stack level passes over `Grids.index` and the wrapper that Equinox puts round a method, to their caller.
        warnings.warn(f"{variable.name} lies beyond its grid, {extent}; the edge is used", stacklevel=4)


class Grids(eqx.Module):
    """What each state, action and observation index stands for. Every problem has one, as `problem.grids`.

    Solvers work with indices alone. The grids turn them into stocks, quotas and names, for tables, plots and harvest
    control rules. Where indices stand for nothing else, their grid is 0, 1, 2...

    Attributes:
        states: The value of each state, such as a stock size. With several variables, its index.
        actions: The value of each action, such as a quota.
        observations: The value of each observation, such as a survey's estimate. In an MDP, the states.
        variables: The named axes of the state, each with a `name` and its `points`; empty if there are none. The states
            run through every combination of their points, with the last variable changing fastest.
        clamped: `clamped[s, a]` is the probability that the next state lay beyond the grid, and was moved to its edge.
            None if that is not recorded.
        names: Names for the `states`, `actions`, `observations`, hidden `models` and `surveys` on offer: each a tuple
            of strings, or None.
        costs: Whether the problem came from a file of costs. Its rewards are their negatives, and it is reported and
            written as costs again.
        start: The start distribution that an MDP's file gave, if any. A POMDP has its own `start`.
    """

    states: Float[Array, " state"]
    actions: Float[Array, " action"]
    observations: Float[Array, " observation"]
    variables: tuple[Variable, ...] = ()
    clamped: Float[Array, "state action"] | None = None
    names: Names = eqx.field(static=True, default=Names())
    costs: bool = eqx.field(static=True, default=False)
    start: Float[Array, " state"] | None = None

    @classmethod
    def product(
        cls,
        variables: tuple[Variable, ...],
        actions: Float[Array, " action"],
        action_names: Labels,
        clamped: Float[Array, "state action"] | None = None,
    ) -> Self:
        """The grids of an MDP whose states are every combination of the variables' points.

        Args:
            variables: The axes of the state, with the one that changes fastest last.
            actions: The value of each action.
            action_names: The name of each action, or None.
            clamped: The probability, for each state and action, that the next state was moved to the grid's edge.

        Returns:
            Grids whose observations are their states.
        """
        size = math.prod(len(variable.points) for variable in variables)
        states = variables[0].points if len(variables) == 1 else index_grid(size)
        return cls(states, actions, states, variables, clamped, Names(actions=action_names))

    @property
    def axes(self) -> tuple[Variable, ...]:
        """The `variables` or, if there are none, a single one called "state"."""
        return self.variables or (Variable("state", self.states, self.names.states),)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of points of each variable. An array over the states can be given this shape."""
        return tuple(len(axis.points) for axis in self.axes)

    @property
    def models(self) -> int:
        """The number of hidden models, or 1 if there are none. Each has an equal run of the states."""
        return len(self.names.models or [None])

    @property
    def quotas(self) -> Float[Array, " quota"]:
        """The `actions`, each once. With a choice of surveys they are repeated for each survey in turn."""
        return self.actions[: self.actions.size // len(self.names.surveys or [None])]

    def survey_of(self, action: Any) -> Any:
        """Find which survey an action pays for. Its result is in hand when the next action is chosen.

        Args:
            action: An action's index, or an array of them.

        Returns:
            The survey's position in `names.surveys`; 0 if there is no choice.
        """
        return action // (self.actions.size // len(self.names.surveys or [None]))

    @property
    def action(self) -> Variable:
        """The actions, as a variable called "action"."""
        return Variable("action", self.actions, self.names.actions)

    def index(self, values: Mapping[str, Any]) -> Any:
        """Find the state nearest to given values of the variables.

        A value beyond its grid takes the edge, with a warning if it is further off than the grid's widest step.

        Args:
            values: A number or label for each variable, by name. Arrays of them are broadcast together.

        Returns:
            The state's index, or an array of indices.

        Raises:
            InputError: If a variable is missing or unknown, a label is unknown, or a number is not finite.
        """
        names = [axis.name for axis in self.axes]
        for name in values:
            check_choice("variable", name, names)
        if missing := [name for name in names if name not in values]:
            raise InputError(f"no value for {', '.join(missing)}; the state's variables are {', '.join(names)}")
        positions = [axis.locate(values[axis.name]) for axis in self.axes]
        for axis, position in zip(self.axes, positions, strict=True):
            _warn_beyond_grid(axis, values[axis.name], position)
        return np.ravel_multi_index(np.broadcast_arrays(*positions), self.sizes)

    def columns(self, state: ArrayLike) -> dict[str, np.ndarray]:
        """Look up the variables' values in given states.

        Args:
            state: A state's index, or an array of them, which is flattened.

        Returns:
            A table's columns by name, with a row for each state. The weights of rival models have a column
                `weight_NAME` for each model.
        """
        positions = np.unravel_index(np.ravel(state), self.sizes)
        columns: dict[str, np.ndarray] = {}
        for axis, position in zip(self.axes, positions, strict=True):
            columns |= axis.columns(position)
        return columns

    def describe(self, state: int, action: int) -> str:
        """Put a state and an action into words, as for an error message.

        Args:
            state: The state's index.
            action: The action's index.

        Returns:
            Text such as "rain=0, deer=3, action=hard".
        """
        columns = self.columns(state) | self.action.columns(np.array([action]))
        cells = []
        for name, column in columns.items():
            is_label = column.dtype.kind == "U"
            cells.append(f"{name}={column[0]}" if is_label else f"{name}={column[0]:g}")
        return ", ".join(cells)


def fully_observed(grids: Grids) -> Grids:
    """The grids for an MDP, whose observations are its states, whatever they were in the problem that had them."""
    return dataclasses.replace(grids, observations=grids.states, names=grids.names._replace(observations=None))


def check_grids(grids: Grids, actions: int, states: int, observations: int) -> None:
    """Refuse grids that do not have one point, and one name if any, for each of a problem's indices."""
    for kind, size in {"states": states, "actions": actions, "observations": observations}.items():
        points, labels = getattr(grids, kind), getattr(grids.names, kind)
        if np.shape(points) != (size,):
            raise InputError(
                f"grids.{kind} has {np.size(points)} values, but the problem has {size} {kind}; give the value of "
                f"each, as in grids=dataclasses.replace(grids, {kind}=values)"
            )
        if labels is not None and len(labels) != size:
            raise InputError(f"grids.names.{kind} has {len(labels)} names, but the problem has {size} {kind}")
    if math.prod(grids.sizes) != states:
        raise InputError(f"the variables of grids have {grids.sizes} points, but the problem has {states} states")
    if grids.clamped is not None:
        checks.check_shape("grids.clamped", grids.clamped.shape, (states, actions), "state, action")
    if grids.start is not None:
        checks.check_shape("grids.start", grids.start.shape, (states,), "state")
