"""Surveys of a stock, and the choice among several.

With Q quotas, the action m·Q + q sets the quota q and pays for the survey m, which is made once the stock has grown.
So its result is in hand when the next quota is set.
"""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpomdp.ecology.binning import bin_outcomes
from jaxpomdp.ecology.noise import Noise
from jaxpomdp.ecology.transitions import check_noise
from jaxpomdp.errors import InputError
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems.grids import Grids
from jaxpomdp.problems.models import POMDP, is_restricted
from jaxpomdp.problems.observations import Observation
from jaxpomdp.problems.repeated import Repeated


class Survey(eqx.Module):
    """A survey that `harvest_pomdp` may offer.

    Args:
        error: Its noise, such as `LogNormal(0.2)`; or None to make no survey.
        cost: What it costs each time, in the units of the reward.

    Attributes:
        error: The noise, or None.
        cost: The cost.

    Raises:
        InputError: If the error is not a noise, or the cost is not one number of at least zero.
    """

    error: Noise | None
    cost: Float[Array, ""]

    def __init__(self, error: Noise | None, cost: ArrayLike = 0.0) -> None:
        self.error = None if error is None else check_noise("a survey's error", error)
        self.cost = checks.non_negative("a survey's cost", cost)
        checks.check_shape("a survey's cost", self.cost.shape, (), "one number")


def check_surveys(surveys: Mapping[str, Survey]) -> dict[str, Survey]:
    """The surveys on offer, by name."""
    if not surveys or not all(isinstance(survey, Survey) for survey in surveys.values()):
        example = '{"none": jp.Survey(None), "trawl": jp.Survey(jp.LogNormal(0.2), cost=0.01)}'
        raise InputError(f"survey must be a noise, or a dict with at least one jp.Survey, as in {example}")
    return {str(name): survey for name, survey in surveys.items()}


@jit("binning", work="brief")
def survey_operator(grids: Grids, noise: Noise | None, binning: str, catchability: ArrayLike = 1.0) -> Observation:
    """The distribution of the survey for each stock, which is the same after every action.

    With no survey, every stock gives the first observation, which so tells nothing.
    """
    if noise is None:
        table = jnp.zeros((grids.states.size, grids.observations.size), grids.states.dtype).at[:, 0].set(1)
    else:
        table = bin_outcomes(grids.observations, grids.states * catchability, noise, binning)
    return Observation(table[None], grids.actions.size)


def with_choice(problems: Mapping[str, POMDP]) -> POMDP:
    """The problem of choosing a survey each year, from the problems of always making each one."""
    first, *others = problems.values()
    if not others:
        return first
    if is_restricted(first):
        raise InputError("a choice of surveys cannot be combined with survey_lag, interval or limits on the quota")
    table = jnp.concatenate([problem.observation.table for problem in problems.values()])
    names = first.grids.names._replace(surveys=tuple(problems))
    return POMDP(
        Repeated(first.transition, len(problems)),
        Observation(table, len(problems) * first.grids.actions.size),
        jnp.hstack([problem.reward for problem in problems.values()]),
        first.discount,
        first.start,
        grids=dataclasses.replace(first.grids, actions=jnp.tile(first.grids.actions, len(problems)), names=names),
    )
