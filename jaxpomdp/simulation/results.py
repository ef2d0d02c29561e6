"""What `simulate` returns: a `Simulation` of a problem, or the `Episodes` of any other environment."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpomdp.numerics import trees
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems.grids import Grids, Labels
from jaxpomdp.problems.models import POMDP, Problem
from jaxpomdp.simulation.problem_environment import Indices

if TYPE_CHECKING:
    import pandas as pd


def standard_error(values: Any) -> Any:
    """Of the mean along the last axis."""
    return values.std(-1) / max(values.shape[-1] - 1, 1) ** 0.5


def _long_table(policies: tuple[str, ...], shape: tuple[int, ...], columns: dict[str, Any]) -> "pd.DataFrame":
    import pandas as pd

    rows = pd.MultiIndex.from_product([policies, *map(range, shape[1:])], names=["policy", "replicate", "year"])
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, rows).reset_index()


def _summary(policies: tuple[str, ...], value: Float[Array, "policy replicate"], **columns: Any) -> "pd.DataFrame":
    import pandas as pd

    values = np.asarray(value)
    return pd.DataFrame({"policy": policies, "value": values.mean(1), "value_se": standard_error(values), **columns})


class Episodes(eqx.Module):
    """What `simulate` returns for an environment. Arrays begin with the axes `[policy, replicate, year]`.

    Attributes:
        policies: The policies' names, in the order of the first axis.
        state: The state as each year begins, in its own structure. For an operating model it is the `stock`, with the
            year's `fishing` and `catch`.
        observation: What the policy saw.
        action: What it chose.
        reward: That year's reward, not discounted.
        cost: That year's cost.
        running: False once a run has ended. The reward and the cost are then zero, and the rest means nothing.
        value: The discounted sum of each run's rewards, with the axes `[policy, replicate]`.
        mean_cost: Each run's mean cost in a year, with the years weighted by the discount; likewise.
    """

    policies: tuple[str, ...] = eqx.field(static=True)
    state: PyTree[Array]
    observation: PyTree[Array]
    action: PyTree[Array]
    reward: Float[Array, "policy replicate year"]
    cost: Float[Array, "policy replicate year"]
    running: Bool[Array, "policy replicate year"]
    value: Float[Array, "policy replicate"]
    mean_cost: Float[Array, "policy replicate"]

    def to_frame(self) -> "pd.DataFrame":
        """Every run, as one long table.

        Returns:
            A row for each policy, replicate and year until the run ends. Each number has a column, such as
                `state_adults`, `observation_0`, `action`, `reward` and `cost`.
        """
        columns: dict[str, np.ndarray] = {}
        for name in ("state", "observation", "action", "reward", "cost"):
            columns |= trees.columns(name, getattr(self, name), batch_axes=3)
        return _long_table(self.policies, self.reward.shape, columns)[np.ravel(self.running)].reset_index(drop=True)

    def summary(self) -> "pd.DataFrame":
        """Compare the policies.

        Returns:
            A row for each policy, with the mean `value` and `cost`, their standard errors `value_se` and `cost_se`, and
                the share of runs that `ended` before their last year.
        """
        cost, ended = np.asarray(self.mean_cost), 1 - np.asarray(self.running)[:, :, -1].mean(1)
        return _summary(self.policies, self.value, cost=cost.mean(1), cost_se=standard_error(cost), ended=ended)


def variable_columns(grids: Grids, stock: Array, quota: Array) -> dict[str, np.ndarray]:
    """Further columns for a table of runs: each variable if there are several, and the action's name if it has one."""
    columns: dict[str, np.ndarray] = {}
    if len(grids.axes) > 1:  # Then `stock` holds the state's index.
        columns |= grids.columns(np.asarray(stock).astype(int))
    if grids.names.actions is not None:
        columns |= grids.action.columns(grids.action.locate(np.ravel(quota)))
    return columns


class Simulation(eqx.Module):
    """What `simulate` returns for a problem. Arrays have the axes `[policy, replicate, year]`, in its units.

    For a problem made from arrays, `stock`, `survey` and `quota` are the state, observation and
    action indices.

    Attributes:
        policies: The policies' names, in the order of the first axis.
        stock: The true state, before that year's harvest.
        survey: The observation of that state. With a choice of surveys, it is NaN in a year without one.
        quota: The action taken.
        reward: That year's reward, not discounted.
        value: The discounted sum of each run's rewards, with the axes `[policy, replicate]`.
        model: If the true problem hides its model, the position of each replicate's; otherwise None.
        weights: For each policy that was solved with hidden models, by name, the weights that it gave them when it
            set each quota, with the axes `[replicate, year, model]`.
        next_survey: With a choice of surveys, the position of the one that was paid for along with each quota, and
            that gives the next year's `survey`; otherwise None.
    """

    policies: tuple[str, ...] = eqx.field(static=True)
    stock: Float[Array, "policy replicate year"]
    survey: Float[Array, "policy replicate year"]
    quota: Float[Array, "policy replicate year"]
    reward: Float[Array, "policy replicate year"]
    value: Float[Array, "policy replicate"]
    _grids: Grids
    model: Int[Array, " replicate"] | None = None
    weights: dict[str, Float[Array, "replicate year model"]] = eqx.field(default_factory=dict)
    _model_names: tuple[Labels, ...] = eqx.field(static=True, default=())  # For each policy.
    next_survey: Int[Array, "policy replicate year"] | None = None

    def to_frame(self) -> "pd.DataFrame":
        """Every run, as one long table.

        Returns:
            A row for each policy, replicate and year, with its stock, survey, quota and reward.
                Several variables and named actions get columns too, hidden models `model` and `weight_NAME`, and a
                choice of surveys `next_survey`.
        """
        columns = {name: np.ravel(getattr(self, name)) for name in ("stock", "survey", "quota", "reward")}
        columns |= variable_columns(self._grids, self.stock, self.quota) | self._model_columns()
        if self.next_survey is not None:
            columns["next_survey"] = np.array(self._grids.names.surveys)[np.ravel(self.next_survey)]
        return _long_table(self.policies, self.stock.shape, columns)

    def _model_columns(self) -> dict[str, np.ndarray]:
        """A policy that does not weigh a model has NaN for it."""
        columns: dict[str, np.ndarray] = {}
        if self.model is not None:
            true_model = np.array(self._grids.names.models)[np.asarray(self.model)]
            columns["model"] = np.broadcast_to(true_model[None, :, None], self.stock.shape)
        for row, names in enumerate(self._model_names):
            for position, name in enumerate(names or ()):
                column = columns.setdefault(f"weight_{name}", np.full(self.stock.shape, np.nan))
                column[row] = self.weights[self.policies[row]][:, :, position]
        return {name: column.ravel() for name, column in columns.items()}

    def summary(self) -> "pd.DataFrame":
        """Compare the policies.

        Returns:
            A row for each policy, with the mean `value`, its standard error `value_se`, and the share
                of runs that are `extinct`, at stock zero, in their last year.
        """
        return _summary(self.policies, self.value, extinct=(np.asarray(self.stock)[:, :, -1] == 0).mean(1))


@jit(work="brief")
def in_units(truth: Problem, runs: Indices) -> dict[str, Any]:
    """Those arrays of a `Simulation` that come from the indices."""
    state, observation, action = runs
    states_per_model = len(truth.reward) // truth.grids.models
    survey, next_survey = truth.grids.observations[observation], None
    if isinstance(truth, POMDP) and truth.grids.names.surveys is not None:
        table = truth.observation.table
        is_blind = (table == table[:, :1]).all((1, 2))[truth.observation._slice_of(action)]  # All stocks look alike.
        survey = jnp.where(jnp.roll(is_blind, 1, axis=2).at[:, :, 0].set(True), jnp.nan, survey)
        next_survey = truth.grids.survey_of(action)
    return {
        "stock": truth.grids.states[state],
        "survey": survey,
        "next_survey": next_survey,
        "quota": truth.grids.actions[action],
        "model": None if truth.grids.names.models is None else state[0, :, 0] // states_per_model,
    }
