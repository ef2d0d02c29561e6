"""A first sample of the beliefs that a sensible manager holds, from which both bounds start.

The belief filter is simulated under the QMDP policy, which acts as if the manager would be well
informed from next year on. The beliefs become the lower bound's first belief points, and their standard
deviations set the widths of the upper bound's bumps. All of this is heuristic, constants included.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics.arrays import argmax, dot, draw, indices, normalise
from jaxpomdp.numerics.loops import repeat
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers.post_decision import choice, informed, regimes
from jaxpomdp.solvers.post_decision.belief_points import Candidates
from jaxpomdp.solvers.post_decision.bumps import standard_deviations
from jaxpomdp.solvers.post_decision.model import by_model, is_extinct, q_values_of, transition_of

BUMP_LEVELS = 4  # How many widths `_bump_widths` gives.
_REPLICATES = 16
_YEARS = 32
_EFFECTIVE_HORIZONS = 4  # Of value iteration, which leave at most e⁻⁴, about 2%, of its first error.
_MAX_SWEEPS = 400  # Limits that work when γ is near 1.
_EXTINCTION_WEIGHT = 1e-6  # Nearly drops state zero, yet leaves something to normalise if there is nothing else.


class BeliefSample(NamedTuple):
    """What the simulation found."""

    candidates: Candidates  # Their weights are roughly in proportion to their occupancy.
    bump_widths: Float[Array, " level"]  # Standard deviations in states, widest first.


class _Manager(NamedTuple):
    """What each replicate's manager knows when setting a quota."""

    belief: Float[Array, "replicate state"]
    last_action: Int[Array, " replicate"]
    latest_observation: Int[Array, " replicate"]


class _Year(NamedTuple):
    """What is kept of each simulated year."""

    post_decision_belief: Float[Array, "*year replicate state"]
    regime: Int[Array, "*year replicate"]
    standard_deviation: Float[Array, "*year replicate"]  # Of the year's posterior, given the model.
    survival: Float[Array, "*year replicate"]  # That posterior's probability of a state above zero.


def guide_values(problem: POMDP) -> Float[Array, "regime state"]:
    """Roughly, each post-decision state's value to a manager who is well informed."""
    if problem.change_limits is not None:
        zeros = jnp.zeros((regimes.count(problem), len(problem.start)), problem.start.dtype)
        return informed.iterate(problem, informed.iterate(problem, zeros))

    # Value iteration on v(e) = Σ_s G(e, s)·max_a [R(s, a) + γ·v(e(s, a))].
    def sweep(values: Float[Array, " state"]) -> Float[Array, " state"]:
        return transition_of(problem).expect_growth(q_values_of(problem, values).max(1))

    sweeps = jnp.minimum(_EFFECTIVE_HORIZONS / (1 - problem.discount), _MAX_SWEEPS).astype(jnp.int32)
    return repeat(sweeps, sweep, jnp.zeros_like(problem.start))[None]


def sample_beliefs(problem: POMDP, guide: Float[Array, "regime state"]) -> BeliefSample:
    """Simulate the belief filter from the start belief. The seed is fixed, so a solve is repeatable."""
    transition = transition_of(problem)
    observation_table = problem.observation.table[0]
    states = len(problem.start)
    q_values = informed.q_values(problem, guide).mT
    # There is little to learn from an empty stock, so replicates are kept from extinction. But a controller that
    # chooses its survey needs points where the stock is probably gone, or it would pay to survey it for ever.
    has_choice = choice.is_menu(problem)
    extinction_weight = 1.0 if has_choice else _EXTINCTION_WEIGHT

    def act(manager: _Manager, year: Int[Array, ""]) -> Int[Array, " replicate"]:
        scores = dot(manager.belief, q_values[year % len(q_values)])
        if problem.change_limits is None:
            return argmax(scores)
        allowed = problem.change_limits.in_year(year, manager.last_action, manager.latest_observation)
        return argmax(jnp.where(allowed.holds(indices(scores.shape[1])), scores, -jnp.inf))

    def grow(post_decision: Float[Array, "replicate state"]) -> Float[Array, "replicate state"]:
        return normalise(transition.grow(post_decision) * jnp.where(is_extinct(problem), extinction_weight, 1)[None])

    def survey(prior: Float[Array, "replicate state"], uniform: Float[Array, " replicate"]) -> tuple[Array, Array]:
        """From a menu this draws the survey too, each with the same probability."""
        observation = draw(dot(prior, observation_table).cumsum(1), uniform)
        return observation, normalise(prior * observation_table.T[observation])

    def simulate_year(manager: _Manager, inputs: tuple[Array, Array]) -> tuple[_Manager, _Year]:
        year, uniform = inputs
        action = act(manager, year)
        if problem.observation_lag:
            observation, posterior = survey(manager.belief, uniform)
            post_decision = transition.to_post_states(posterior, action)
            belief = grow(post_decision)
        else:
            post_decision = transition.to_post_states(manager.belief, action)
            observation, posterior = survey(grow(post_decision), uniform)
            belief = posterior
        regime = regimes.following(problem, year, action, observation)
        survival = 1 - by_model(problem, posterior)[:, :, 0].sum(0)
        return _Manager(belief, action, observation), _Year(
            post_decision, regime, _spread(problem, posterior), survival
        )

    uniforms = jnp.asarray(np.random.default_rng(0).random((_YEARS, _REPLICATES)), guide.dtype)
    unread = jnp.zeros(_REPLICATES, jnp.int32)
    start = _Manager(jnp.broadcast_to(problem.start, (_REPLICATES, states)), unread, unread)
    _, years = jax.lax.scan(simulate_year, start, (indices(_YEARS), uniforms))
    occupancy = _year_weights(problem).repeat(_REPLICATES)
    extant_occupancy = occupancy * (years.survival.ravel() + _EXTINCTION_WEIGHT)
    weights = occupancy if has_choice else extant_occupancy
    candidates = Candidates(years.post_decision_belief.reshape(-1, states), years.regime.ravel(), weights)
    return BeliefSample(candidates, _bump_widths(years.standard_deviation.ravel(), extant_occupancy, has_choice))


def _spread(problem: POMDP, beliefs: Float[Array, "belief state"]) -> Float[Array, " belief"]:
    """Each belief's standard deviation given the model, averaged over the models."""
    parts = by_model(problem, beliefs)
    return (jax.vmap(standard_deviations)(parts).T * normalise(parts.sum(2).T)).sum(1)


def _year_weights(problem: POMDP) -> Float[Array, " year"]:
    """γ^year. The later half of the years also share the weight of all those that are not simulated."""
    year = jnp.arange(_YEARS, dtype=problem.start.dtype)
    half = _YEARS // 2
    beyond = problem.discount**_YEARS / (1 - problem.discount)
    return problem.discount**year + jnp.where(year >= half, beyond / half, 0)


def _bump_widths(
    deviations: Float[Array, " belief"], weights: Float[Array, " belief"], several_surveys: bool
) -> Float[Array, " level"]:
    """Widths below the posteriors' standard deviations, since a bump fits only under a belief that is wider.

    Wider bumps reveal less, but fit under fewer posteriors. So the first level is for the widest
    posteriors, the second for typical ones, and the last two for what those leave. Several surveys
    give posteriors of several widths, so more levels are for whole posteriors. The quantiles and factors
    are tuned choices.
    """
    cumulative = dot((deviations[None, :] <= deviations[:, None]).astype(weights.dtype), normalise(weights))

    def quantile(probability: float) -> Float[Array, ""]:
        return jnp.where(cumulative >= probability, deviations, deviations.max()).min()

    if several_surveys:
        return jnp.stack([0.87 * quantile(0.6), 0.87 * quantile(0.35), 0.87 * quantile(0.12), 0.55 * quantile(0.12)])
    wide = quantile(0.9)
    typical = quantile(0.35)
    return jnp.stack([jnp.maximum(0.9 * wide, 0.98 * typical), 0.87 * typical, 0.68 * typical, 0.4 * typical])
