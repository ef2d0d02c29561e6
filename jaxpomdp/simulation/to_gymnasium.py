"""`to_gymnasium`: an environment for the agents of other libraries."""

from typing import Any

from jaxpomdp.errors import check_count
from jaxpomdp.problems.models import Problem
from jaxpomdp.simulation.api import as_environment
from jaxpomdp.simulation.environments import Environment


def to_gymnasium(environment: Environment | Problem, *, years: int = 100) -> Any:
    """Wrap an environment for Gymnasium. It needs the extra of that name: `pip install 'jaxpomdp[gymnasium]'`.

    An observation is one vector in float32, in the order that a `NeuralPolicy` reads it. An action is a `Box` of the
    environment's `low` and `high`, or `Discrete` for a choice. A problem's is the index of one of its actions. A
    step's `info` holds its `cost`. Rewards are not discounted.

    Args:
        environment: An `Environment` that says which actions it takes, or a problem.
        years: A run is truncated after so many.

    Returns:
        A `gymnasium.Env`.

    Raises:
        InputError: If the environment has no range of actions. Later, for a NaN or an action out of range.
        ImportError: If Gymnasium is not installed.
    """
    check_count("years", years)
    try:
        from jaxpomdp.simulation.gymnasium_environment import GymnasiumEnvironment
    except ModuleNotFoundError as error:
        raise ImportError("to_gymnasium needs Gymnasium; pip install 'jaxpomdp[gymnasium]'") from error
    return GymnasiumEnvironment(as_environment(environment)._lasting(years), int(years))
