"""A choice of surveys, as the upper bound and the heuristics see it.

The problem's action m·Q + a sets the quota a and pays for the survey m. The survey does not move the stock, so it may
as well be chosen once the quota has been, from the post-decision belief. If it costs cₘ, then

    W(q) = max_m { −|q|·cₘ/γ + Σ_{z of m} max_a [b_z·R(·, a) + γ·W(shift_a(b_z))] }.

The cost is paid a year before the rewards that W counts, hence the *charge* cₘ/γ. The *menu* is the problem in that
form: its actions are the quotas, and its observations are those of every survey, side by side.

W is still a maximum over policies of linear functions, and each survey's posteriors still sum to |q|. So the upper
bound's proofs hold as they stand, with this one more maximum in the backup T. The lower bound's proof does not use the
menu: a controller is evaluated in the problem itself.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpomdp.numerics.arrays import argmax, indices
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.observations import Observation
from jaxpomdp.solvers.post_decision.model import likelihoods_of, survey_count, transition_of

_LEAST_DISCOUNT = 1e-3  # That a cost is divided by. A charge that is too low can only raise the upper bound.


class _Menu(Observation):
    """Every survey's observations, side by side. So a row of the table sums to the number of surveys."""

    charges: Float[Array, " survey"]


def menu_of(problem: POMDP) -> POMDP:
    """The menu of a problem with a choice of surveys, or else the problem itself.

    Whatever the problem's rewards are, R(s, a) − cₘ is at least theirs, so no policy earns less in the menu. The two
    are equal if each survey has one cost, as in `harvest_pomdp`.
    """
    if survey_count(problem) == 1:
        return problem
    rewards = problem.reward.reshape(len(problem.start), survey_count(problem), -1)
    mean_rewards = rewards.mean((0, 2))
    costs = mean_rewards.max() - mean_rewards
    charges = costs / jnp.maximum(problem.discount, _LEAST_DISCOUNT)
    parts = (
        transition_of(problem),
        _Menu(likelihoods_of(problem).T[None], rewards.shape[2], charges),
        (rewards + costs[None, :, None]).max(1),
    )
    return eqx.tree_at(lambda pomdp: (pomdp.transition, pomdp.observation, pomdp.reward), problem, parts)


def is_menu(problem: POMDP) -> bool:
    """Whether `menu_of` made this from a problem with a choice."""
    return isinstance(problem.observation, _Menu)


def charges_of(menu: POMDP) -> Float[Array, " survey"]:
    """cₘ/γ for each survey; a single zero if there is no choice."""
    return menu.observation.charges if isinstance(menu.observation, _Menu) else jnp.zeros(1, menu.reward.dtype)


def survey_values(menu: POMDP, terms: Float[Array, "node observation"]) -> Float[Array, "node survey"]:
    """The braces above, from the terms of the sums over z."""
    charges = charges_of(menu)
    return terms.reshape(len(terms), charges.size, -1).sum(2) - charges[None, :]


def best_surveys(
    menu: POMDP, terms: Float[Array, "node observation"]
) -> tuple[Bool[Array, "node observation"], Float[Array, " node"]]:
    """Which observations are those of each node's best survey, and that survey's charge."""
    charges = charges_of(menu)
    survey = argmax(survey_values(menu, terms))
    survey_of_observation = indices(terms.shape[1]) // (terms.shape[1] // charges.size)
    return survey[:, None] == survey_of_observation[None, :], charges[survey]
