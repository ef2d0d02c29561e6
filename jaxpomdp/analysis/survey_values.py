"""How often a policy makes each survey on offer, and what the choice among them is worth."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxpomdp.analysis.information import years_that_count
from jaxpomdp.errors import InputError
from jaxpomdp.numerics.rounding import format_bounds
from jaxpomdp.problems.models import POMDP
from jaxpomdp.problems.observations import Observation
from jaxpomdp.problems.repeated import Repeated
from jaxpomdp.simulation.api import simulate
from jaxpomdp.solvers.api import solve
from jaxpomdp.solvers.solutions import POMDPSolution

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False)
class SurveyValues:
    """What `survey_values` returns.

    Attributes:
        lower: Choosing a survey each year adds at least this to the best that one survey, made every year, can earn.
        upper: It adds at most this.
        table: A row for each `survey`, with the `share` of simulated years in which the policy makes it, and that
            share's standard error `share_se`; and `always_lower` and `always_upper`, which bound the best value, net of
            its cost, for a manager who must make it every year.
    """

    lower: float
    upper: float
    table: "pd.DataFrame"

    def __repr__(self) -> str:
        lower, upper = format_bounds(self.lower, self.upper, 4)
        return f"Choosing the survey each year is worth {lower} to {upper}.\n{self.table!r}"


def _always(problem: POMDP, survey: int) -> POMDP:
    """The problem of a manager who must make this survey every year."""
    quotas = problem.grids.quotas.size
    actions = slice(survey * quotas, (survey + 1) * quotas)
    transition = problem.transition
    return POMDP(
        transition.base if isinstance(transition, Repeated) else transition[actions],
        Observation(problem.observation.table[problem.observation._slice_of(actions.start)][None], quotas),
        problem.reward[:, actions],
        problem.discount,
        problem.start,
    )


def survey_values(
    solution: POMDPSolution, *, replicates: int = 1000, seed: int = 0, timeout: float | None = None
) -> SurveyValues:
    """Count how often a solution makes each survey, and bound what it is worth to have the choice.

    Runs begin at the start belief, and last until discounting has cut a year's weight to a thousandth.

    Args:
        solution: What `solve` returned for a `harvest_pomdp` with several surveys.
        replicates: The number of simulated runs.
        seed: The seed of their random numbers.
        timeout: Seconds for solving with each survey alone. With it those solves go on tightening, as in `solve`.

    Returns:
        The bounds, and a table by survey.

    Raises:
        InputError: If the solution is of another kind, or has a horizon.
    """
    import pandas as pd

    if not isinstance(solution, POMDPSolution) or (names := solution.problem.grids.names.surveys) is None:
        raise InputError("survey_values takes what solve returned for a harvest_pomdp with several surveys")
    if solution.horizon < np.inf:
        raise InputError("this solution has a horizon; survey_values takes one without")
    problem = solution.problem
    runs = simulate(problem, solution, years=years_that_count(problem), replicates=replicates, seed=seed)
    shares = (np.asarray(runs.next_survey)[0, :, :, None] == np.arange(len(names))).mean(1)  # By replicate and survey.
    fixed = [solve(_always(problem, survey), timeout=timeout) for survey in range(len(names))]
    table = pd.DataFrame(
        {
            "survey": names,
            "share": shares.mean(0),
            "share_se": shares.std(0) / np.sqrt(max(replicates - 1, 1)),
            "always_lower": [float(each.lower) for each in fixed],
            "always_upper": [float(each.upper) for each in fixed],
        }
    )
    # The worth is V − maxₘ Vₘ. Each of these is known between bounds, and a choice cannot do harm.
    lower = max(float(solution.lower) - table["always_upper"].max(), 0.0)
    return SurveyValues(float(lower), float(solution.upper) - float(table["always_lower"].max()), table)
