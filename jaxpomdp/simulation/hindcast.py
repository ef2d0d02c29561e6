"""Hindcasts: the quotas that policies would have set, given a real series up to each year."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxpomdp.errors import InputError
from jaxpomdp.problems.models import Problem, refuse_restricted
from jaxpomdp.problems.policies import BeliefPolicy
from jaxpomdp.simulation.filter import model_weights
from jaxpomdp.simulation.policies import Policy, by_name, memoryless_actions
from jaxpomdp.simulation.records import check_records, filter_series

if TYPE_CHECKING:
    import pandas as pd


def quota_table(
    problem: Problem, policies: dict[str, Policy], surveys: Float[np.ndarray, " year"], beliefs: dict[str, Any]
) -> dict[str, Float[np.ndarray, " year"]]:
    """Each policy's quotas. One with a memory acts on `beliefs[name]`, with axes [year, state]; others on surveys."""

    def quotas(name: str, policy: Policy) -> np.ndarray:
        if isinstance(policy, BeliefPolicy):
            actions = policy.act(beliefs[name])
            return np.asarray(policy.problem.grids.actions)[np.asarray(actions)]
        actions = memoryless_actions(problem, policy, jnp.asarray(np.nan_to_num(surveys), problem.reward.dtype))
        first_stage = np.atleast_2d(actions)[0]  # A policy with a horizon acts as in its first year.
        return np.where(np.isnan(surveys), np.nan, np.asarray(problem.grids.actions)[first_stage])

    return {name: quotas(name, policy) for name, policy in policies.items()}


def hindcast(
    problem: Problem,
    policies: Policy | Mapping[str, Policy],
    surveys: ArrayLike,
    catches: ArrayLike,
    *,
    years: ArrayLike | None = None,
) -> "pd.DataFrame":
    """The quota that each policy would have set in each year, given the surveys and the real catches so far.

    Args:
        problem: Supplies the quotas to which rules are rounded.
        policies: As for `simulate`. A POMDP's solution filters with its own model, from a uniform belief.
        surveys: Each year's survey in the problem's units; NaN where there was none.
        catches: Each year's catch. After a NaN, or a catch of at least the survey, the filter restarts.
        years: Increasing years, consecutive by default. The filter restarts after a missing year too.

    Returns:
        A table with columns policy, year, survey, catch and quota. A rule's quota is NaN in a year without a survey.
            A policy for hidden models adds `weight_NAME`, each model's weight after that year's survey.

    Raises:
        InputError: If the series differ in length or hold a negative number, or the years do not increase.
    """
    import pandas as pd

    records = check_records(problem, surveys, catches, years)
    named = by_name(policies)
    beliefs, weights = {}, {}
    for name, policy in named.items():
        if isinstance(policy, BeliefPolicy):
            refuse_restricted(policy.problem, "a hindcast", "follow the series with jp.update_belief and .action")
            if policy.problem.grids.names.surveys is not None:
                raise InputError(f"{name} chooses among surveys, and a series does not say which was made each year")
            policy._check_runs_from(policy.problem, jnp.ones_like(policy.problem.start))
            beliefs[name], _ = filter_series(policy.problem, records.surveys, records.usable_catches)
            by_model = np.asarray(model_weights(policy.problem, beliefs[name])).T
            models = policy.problem.grids.names.models or ()
            weights[name] = {f"weight_{model}": by_model[position] for position, model in enumerate(models)}
    tables = [
        pd.DataFrame({"policy": name, **records.columns(), "quota": quotas, **weights.get(name, {})})
        for name, quotas in quota_table(problem, named, records.surveys, beliefs).items()
    ]
    return pd.concat(tables, ignore_index=True)
