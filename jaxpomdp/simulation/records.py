"""A real series of surveys and catches: its checks, and the beliefs that follow from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.errors import InputError
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import dot, indices, interpolation_weights, nearest, normalise
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems.following import condition
from jaxpomdp.problems.models import MDP, Problem
from jaxpomdp.problems.two_stage import TwoStage
from jaxpomdp.simulation.filter import model_weights


class Records(NamedTuple):
    """A checked series. A survey or catch that is missing is NaN."""

    years: Int[np.ndarray, " year"]
    surveys: Float[np.ndarray, "*replicate year"]
    catches: Float[np.ndarray, "*replicate year"]
    usable_catches: Float[np.ndarray, "*replicate year"]  # NaN also where the next row cannot be predicted.

    def columns(self) -> dict[str, np.ndarray]:
        """One series, as a table's columns."""
        return {"year": self.years, "survey": self.surveys, "catch": self.catches}


def check_records(problem: Problem, surveys: Any, catches: Any, years: Any, *, several: bool = False) -> Records:
    """Check one series or, with `several`, perhaps a row for each of many."""
    if problem.grids.names.surveys is not None:
        raise InputError("a series does not say which survey was made each year; follow it with jp.update_belief")
    surveys = checks.numbers("surveys", surveys)
    catches = checks.numbers("catches", catches)
    if surveys.ndim not in ((1, 2) if several else (1,)) or surveys.size == 0:
        raise InputError(f"surveys has shape {surveys.shape}; it must hold one number for each year")
    years = np.arange(surveys.shape[-1]) if years is None else np.asarray(years)
    checks.check_shape("catches", catches.shape, surveys.shape, "year")
    checks.check_shape("years", years.shape, surveys.shape[-1:], "year")
    for name, series in (("surveys", surveys), ("catches", catches)):
        checks.non_negative(name, np.where(np.isnan(series), 0, series))
    if not (np.diff(years) > 0).all():
        raise InputError(f"year {years[1:][np.diff(years) <= 0][0]} is out of order or repeated; years must increase")

    # A harvest model would take a catch of the whole survey for extinction, which the later years belie.
    is_absolute = np.isin(problem.grids.observations, problem.grids.states).all()  # Not an index.
    took_everything = (catches >= surveys) & (catches > 0) & is_absolute & isinstance(problem.transition, TwoStage)
    before_gap = np.diff(years, append=years[-1] + 1) > 1
    return Records(years, surveys, catches, usable_catches=np.where(before_gap | took_everything, np.nan, catches))


@jit(work="brief")
def filter_likelihoods(
    problem: Problem, likelihoods: Float[Array, "year state"], catches: Float[Array | np.ndarray, " year"]
) -> tuple[Float[Array, "year state"], Float[Array, "year next_state"]]:
    """Each year's belief after its survey, and the one predicted for the year after.

    A year without a survey has a likelihood of 1 everywhere. The filter starts from a uniform belief, and again
    after a catch of NaN. A catch between two quotas is split between them. In an MDP a survey replaces the belief.
    Hidden models start with the problem's weights, and keep what they have when the filter starts again.
    """
    states = likelihoods.shape[1]

    def uniform_given_model(belief: Float[Array, " state"]) -> Float[Array, " state"]:
        if isinstance(problem, MDP) or problem.grids.models == 1:
            return jnp.full_like(belief, 1 / states)
        return normalise(model_weights(problem, belief).repeat(states // problem.grids.models))

    uniform = uniform_given_model(likelihoods[0] if isinstance(problem, MDP) else problem.start)

    def filter_year(prior: Array, record: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        likelihood, catch = record
        state_is_seen = isinstance(problem, MDP) & (likelihood.min() < 1)
        belief, _ = condition(jnp.where(state_is_seen, uniform, prior), likelihood)
        action_weights = interpolation_weights(problem.grids.actions, jnp.nan_to_num(catch))
        weights, actions = jax.lax.top_k(action_weights, min(2, action_weights.size))  # The rest are zero.
        predicted = dot(weights, problem.transition.predict(jnp.stack([belief] * weights.size), actions))
        predicted = jnp.where(jnp.isnan(catch), uniform_given_model(belief), predicted)
        return predicted, (belief, predicted)

    _, beliefs_and_predictions = jax.lax.scan(filter_year, uniform, (likelihoods, jnp.asarray(catches)))
    return beliefs_and_predictions


@jit()
def filter_series(
    problem: Problem, surveys: Float[Array | np.ndarray, " year"], catches: Float[Array | np.ndarray, " year"]
) -> tuple[Float[Array, "year state"], Float[Array, "year observation"]]:
    """Each year's belief, and the distribution of the next survey. A survey between grid points is split."""
    survey_weights = interpolation_weights(problem.grids.observations, jnp.nan_to_num(surveys))
    missing = jnp.isnan(surveys)[:, None]
    if isinstance(problem, MDP):
        return filter_likelihoods(problem, jnp.where(missing, 1, survey_weights), catches)

    observation = problem.observation
    if observation.ignores_action:
        likelihoods = dot(survey_weights, observation.table[0].T)
        beliefs, predicted = filter_likelihoods(problem, jnp.where(missing, 1, likelihoods), catches)
        return beliefs, dot(predicted, observation.table[0])

    def matrix(action: Array) -> Float[Array, "state observation"]:
        states = observation.shape[1]
        return observation.rows(jnp.full(states, action), indices(states))

    def likelihood(year: tuple[Array, Array]) -> Float[Array, " state"]:
        last_action, weights = year
        return dot(matrix(last_action), weights)

    def next_survey(year: tuple[Array, Array]) -> Float[Array, " observation"]:
        action, prediction = year
        return dot(prediction, matrix(action))

    # An observation that depends on the action before it means nothing where that action is unknown.
    actions = nearest(problem.grids.actions, jnp.nan_to_num(catches))
    last_catches = jnp.roll(catches, 1).at[0].set(jnp.nan)
    missing = missing | jnp.isnan(last_catches)[:, None]
    likelihoods = jax.lax.map(likelihood, (jnp.roll(actions, 1), survey_weights))
    beliefs, predicted = filter_likelihoods(problem, jnp.where(missing, 1, likelihoods), catches)
    return beliefs, jax.lax.map(next_survey, (actions, predicted))


def quantiles(
    grid: Float[Array | np.ndarray, " state"],
    beliefs: Float[Array | np.ndarray, "... state"],
    levels: tuple[float, ...],
) -> list[Float[np.ndarray, "..."]]:
    """For each level, the lowest grid point at which each belief's cumulative probability reaches it."""
    cumulative = np.asarray(beliefs).cumsum(-1)
    return [np.asarray(grid)[(cumulative >= level * cumulative[..., -1:]).argmax(-1)] for level in levels]
