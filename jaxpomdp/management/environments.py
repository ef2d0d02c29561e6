"""`environment`: the simulator of a problem or of an operating model."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from jaxpomdp.errors import InputError, check_choice, check_count
from jaxpomdp.management.closed_loop.environment import StockEnvironment
from jaxpomdp.management.closed_loop.operating.protocol import OperatingModel
from jaxpomdp.management.closed_loop.operating.several import as_truth
from jaxpomdp.management.closed_loop.world import Scenario
from jaxpomdp.problems.models import MDP, POMDP, Problem
from jaxpomdp.simulation.environments import Environment
from jaxpomdp.simulation.problem_environment import ProblemEnvironment

_OF_PROBLEMS = ("start", "survey_first", "last_survey")
_OF_STOCKS = (
    "reward",
    "cost",
    "interval",
    *(name for name in inspect.signature(Scenario.of).parameters if name != "seed"),
)


def environment(
    truth: Problem | OperatingModel | Sequence[OperatingModel] | Mapping[str, OperatingModel], **options: Any
) -> Environment:
    """Make the simulator of a problem or of an operating model, for `simulate`, `optimise_policy` and `to_gymnasium`.

    **A problem's** observation is the value of the survey in hand; or an MDP's state, which is a dict if it has several
    variables. An action is a value too, such as a quota, and is moved to the nearest that the problem allows. With a
    choice of surveys it is an index. A POMDP's first observation is the same in every run, and tells nothing, since its
    bounds are for acting before any survey.

    **An operating model's** observation is the last `catch` and the latest `index`, and its action is the quota. A
    procedure may stand for a policy, and is given the whole record as in `closed_loop`. The reward is the catch over
    the MSY, and the cost is 1 in a year below Blim. So the mean cost is the risk `prob1`.

    Args:
        truth: An MDP or a POMDP; or an operating model, or several, as `closed_loop` takes them.
        **options: For a problem, `start`, `survey_first` and `last_survey`, as for `simulate`. For an operating model,
            those of `closed_loop` from `interval` to `change_after`; and `reward` and `cost`, each a function of a
            `ManagedYear`. Its `years` matter only to a loop of your own, whose run is done after so many.

    Returns:
        The environment.

    Raises:
        InputError: If an option is unknown or not valid.

    Examples:
        >>> import jaxpomdp as jp
        >>> pond = jp.environment(jp.SurplusProduction(jp.Logistic(r=0.4, K=1000), sigma_g=0, history=[0.5] * 30))
        >>> runs = jp.simulate(pond, jp.ConstantCatch(50), years=10, replicates=2)  # Half of the MSY.
        >>> print(f"{runs.value.mean():.1f}")
        5.0
    """
    is_problem = isinstance(truth, MDP | POMDP)
    for name in options:
        check_choice("option", name, _OF_PROBLEMS if is_problem else _OF_STOCKS)
    if isinstance(truth, MDP | POMDP):
        return ProblemEnvironment.of(truth, **options)
    interval, reward, cost = options.pop("interval", 1), options.pop("reward", None), options.pop("cost", None)
    check_count("interval", interval)
    for name, function in {"reward": reward, "cost": cost}.items():
        if not (function is None or callable(function)):
            raise InputError(f"{name} is a {type(function).__name__}; it must be a function of a jp.ManagedYear")
    return StockEnvironment(as_truth(truth), Scenario.of(**options), int(interval), reward, cost)
