"""Putting one model's states, actions and observations in the order of another's, so that the two can be combined."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.errors import InputError
from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.numerics.sparse_matrix import SparseMatrix
from jaxpomdp.problems.grids import Grids, Names, Variable
from jaxpomdp.problems.matching import by_name, listed, matching_states, observation_axis, only_counts
from jaxpomdp.problems.models import MDP, POMDP, Problem
from jaxpomdp.problems.observations import MixedObservability
from jaxpomdp.problems.operators import Dense, Transition
from jaxpomdp.problems.sparse import Sparse, as_scipy

_GRID_RTOL = 1e-6  # Grids this close count as the same, as when one was computed in float32.
_ONE_GRID = "build them all on one grid (for harvests on different stocks, give each the same quotas= and surveys=)"


class _Order(NamedTuple):
    """For each index of the reference, the model's own."""

    states: Int[np.ndarray, " state"]
    actions: Int[np.ndarray, " action"]
    observations: Int[np.ndarray, " observation"]


def same_grid(grid: Float[Array, "point ..."], other: Float[Array, "point ..."]) -> bool:
    """Whether two grids agree. Traced ones can be compared only in shape."""
    if grid.shape != other.shape:
        return False
    return is_traced((grid, other)) or np.allclose(grid, other, rtol=_GRID_RTOL, atol=0)


def reference_grids(problems: Sequence[Problem]) -> Grids:
    """The first model's grids. Where it has no names, it is taken to have those of the first model that does."""
    by_kind = zip(*(problem.grids.names for problem in problems), strict=True)
    states, actions, observations, *_ = (next(filter(None, names), None) for names in by_kind)
    first = problems[0].grids
    return dataclasses.replace(first, names=Names(states, actions, observations, *first.names[3:]))


def _is_unchanged(order: Int[np.ndarray, " index"]) -> bool:
    return np.array_equal(order, np.arange(order.size))


def _axis_order(name: str, kind: str, own: Variable, reference: Variable) -> Int[np.ndarray, " point"]:
    """The two must have the same points. Those with names may come in any order."""
    order, points = np.arange(len(own.points)), own.points
    if own.labels and reference.labels and own.labels != reference.labels:
        named = by_name(own.labels, reference.labels)
        if named is None or named.size != order.size or points.ndim > 1:
            raise InputError(
                f"{name} has other {kind} than the first model: {listed(own.labels)} for {listed(reference.labels)}; "
                "give them the same names"
            )
        order = named
        points = points if only_counts(own) and only_counts(reference) else points[order]
    if not same_grid(points, reference.points):
        raise InputError(f"{name} has other {kind} than the first model; {_ONE_GRID}")
    return order


def _reordered_transition(transition: Transition, order: _Order) -> Transition:
    if isinstance(transition, Dense) or is_traced(transition):
        return Dense(transition.dense()[np.ix_(order.actions, order.states, order.states)])
    rows = (order.states[:, None] * order.actions.size + order.actions).ravel()
    return Sparse(SparseMatrix.from_scipy(as_scipy(transition)[rows][:, order.states]), order.actions.size)


def _reordered(name: str, problem: Problem, order: _Order, grids: Grids) -> Any:
    def by_state_and_action(table: Any) -> Any:
        return None if table is None else table[np.ix_(order.states, order.actions)]

    start = None if grids.start is None else grids.start[order.states]
    grids = dataclasses.replace(grids, clamped=by_state_and_action(grids.clamped), start=start)
    transition, reward = _reordered_transition(problem.transition, order), by_state_and_action(problem.reward)
    if isinstance(problem, MDP):
        return MDP(transition, reward, problem.discount, by_state_and_action(problem.allowed), grids=grids)

    observation = problem.observation
    has_groups = isinstance(observation, MixedObservability)
    moves_groups = has_groups and not (_is_unchanged(order.states) and _is_unchanged(order.observations))
    if moves_groups or problem.change_limits is not None:
        raise InputError(
            f"{name} lists its names in another order than the first model, and with fully observed variables or "
            "limits on change it cannot be reordered; list them in the same order"
        )
    table = observation.table if len(observation.table) == 1 else observation._by_action()[order.actions]
    table = table if has_groups else jnp.asarray(table)[:, order.states][:, :, order.observations]
    observation = eqx.tree_at(lambda operator: operator.table, observation, table)
    start, lag = problem.start[order.states], problem.observation_lag
    return POMDP(transition, observation, reward, problem.discount, start, grids=grids, observation_lag=lag)


def aligned(name: str, problem: Problem, reference: Grids, *, own_states: bool = False) -> Any:
    """The problem, with its indices in the reference's order. One that has other points or other names is refused.

    With `own_states`, the states are left as they are, and need not be the reference's.
    """
    grids = problem.grids
    if grids.names.surveys != reference.names.surveys:
        raise InputError(f"{name} offers other surveys than the first model; they must be the same in all")
    of_states = grids if own_states else reference
    if len(grids.axes) != len(of_states.axes) or grids.names.models != of_states.names.models:
        raise InputError(f"{name} has other states than the first model; {_ONE_GRID}")

    states = np.asarray(matching_states(grids, of_states, functools.partial(_axis_order, name, "states")))
    actions = _axis_order(name, "actions", grids.action, reference.action)
    observations = states
    if isinstance(problem, POMDP):
        observations = _axis_order(name, "observations", observation_axis(grids), observation_axis(reference))
    order = _Order(states, actions, observations)
    if all(map(_is_unchanged, order)):
        return problem

    in_order = dataclasses.replace(
        grids,
        states=of_states.states,
        variables=of_states.variables,
        actions=reference.actions,
        observations=reference.observations,
        names=reference.names._replace(states=of_states.names.states),
    )
    return _reordered(name, problem, order, in_order)
