"""The base classes of solutions: what a simulator or a file writer needs to know of one, without importing a solver."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxpomdp.errors import InputError
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced, nearest
from jaxpomdp.numerics.derivatives import without_gradient
from jaxpomdp.numerics.trees import ShapeError, as_vector, shaped
from jaxpomdp.problems.following import Knowledge, follow
from jaxpomdp.problems.grids import Grids
from jaxpomdp.problems.limits import ActionRange
from jaxpomdp.problems.models import MDP, POMDP, Problem
from jaxpomdp.problems.observations import MixedObservability

_ROUNDED = (
    "a solution rounds its observation to its grid, so has no gradient; take differences with the same seed, or use "
    "jp.optimise_policy with a smooth policy such as jp.NeuralPolicy"
)


class TabularPolicy(eqx.Module):
    """The index of an action for each state or, with a horizon, for each year and state."""

    policy: Int[Array, "*year state"]

    @property
    @abc.abstractmethod
    def grids(self) -> Grids:
        """What the states and actions stand for."""

    @property
    def _years(self) -> float:
        """How many years it can be followed for."""
        return len(self.policy) if self.policy.ndim == 2 else float("inf")

    def __call__(self, observation: Any, memory: Int[Array, ""] | None) -> tuple[Array, Int[Array, ""]]:
        """As a policy: the value of the action at the nearest grid point, and the next year's number.

        The observation is a dict or a named tuple of the variables, or else holds their values in order.
        """
        axes, (policy, observation) = self.grids.axes, without_gradient((self, observation), _ROUNDED)
        named = observation._asdict() if hasattr(observation, "_asdict") else observation
        if isinstance(named, Mapping) and (len(named) > 1 or len(axes) > 1):
            if missing := [axis.name for axis in axes if axis.name not in named]:
                raise ShapeError(f"the observation has {', '.join(named)}; the solution needs {missing[0]}")
            values = [as_vector(named[axis.name]) for axis in axes]
        else:
            values = list(shaped("the observation", as_vector(observation), np.zeros((len(axes), 1))))
        state: Any = 0
        for axis, value in zip(axes, values, strict=True):
            distance = ((axis.points.reshape(len(axis.points), -1) - value[None, :]) ** 2).sum(1)
            state = state * len(axis.points) + distance.argmin()
        year = jnp.int32(0) if memory is None else memory
        by_year = jnp.atleast_2d(policy.policy)
        return self.grids.actions[by_year[jnp.minimum(year, len(by_year) - 1), state]], year + 1

    def _in_year(self, t: int) -> Int[np.ndarray, " state"]:
        """The action in each state in the year `t`, which matters only with a horizon."""
        policy = np.asarray(self.policy)
        if policy.ndim == 2 and not 0 <= t < len(policy):
            raise InputError(f"t is {t}; with this horizon it runs from 0 to {len(policy) - 1}")
        return policy if policy.ndim == 1 else policy[t]

    def at(self, *, t: int = 0, **state: ArrayLike) -> Any:
        """Look up the action at the grid point nearest to a state, as in `at(N=7, P=4)`.

        Args:
            t: The year, counted from 0. It matters only for a solution with a horizon.
            **state: The value of every variable, by name. A problem without named variables has one, called `state`.
                Arrays are broadcast together.

        Returns:
            The action's name if it has one, and otherwise its value, such as a quota. Arrays give an array.

        Raises:
            InputError: If a variable is missing or unknown, or the year is beyond the horizon.
        """
        action_index = self._in_year(t)[self.grids.index(state)]
        action = self.grids.action.columns(action_index)["action"]
        return action if action.ndim else action.item()


class StatePolicy(TabularPolicy):
    """The policy of an MDP."""

    problem: MDP

    @property
    def grids(self) -> Grids:
        """What the states and actions stand for."""
        return self.problem.grids


class POMDPPolicy(eqx.Module):
    """A policy that remembers what it has done and seen, in the terms of `problem`."""

    problem: POMDP

    @property
    def _years(self) -> float:
        """How many years it can be followed for."""
        return float("inf")

    @abc.abstractmethod
    def _choose(self, known: Knowledge, observation: Int[Array, " replicate"]) -> tuple[Array, Array]:
        """Each replicate's action and next node, given this year's belief."""

    def __call__(self, observation: ArrayLike, memory: Knowledge | None) -> tuple[Array, Knowledge]:
        """As a policy: the action's value, and what it then knows. An observation counts as the nearest on its grid.

        The first action is taken from the start belief, without the first observation. With a choice of surveys, the
        action is an index.
        """
        policy, seen = without_gradient(
            (self, shaped("the observation", as_vector(observation), np.zeros(1))), _ROUNDED
        )
        grids = self.problem.grids
        known = Knowledge.at_start(self.problem, 1, isinstance(self, BeliefPolicy)) if memory is None else memory
        known = follow(policy, known, nearest(grids.observations, seen))
        return grids.actions[known.action[0]] if grids.names.surveys is None else known.action[0], known


class BeliefPolicy(POMDPPolicy):
    """A policy that acts on beliefs, which are filtered with `problem`."""

    @property
    def horizon(self) -> float:
        """How many years the policy is for; infinity if it has no horizon."""
        return float("inf")

    @abc.abstractmethod
    def act(self, beliefs: Float[Array, "belief state"], year: Array | int = 0) -> Int[Array, " belief"]:
        """Choose actions without checking the input, as inside a compiled loop. Otherwise use `action`.

        Args:
            beliefs: A distribution over the states in each row. The search is made in their precision.
            year: The year, counted from 0. It matters only for a solution with a horizon.

        Returns:
            The index of an action for each belief.
        """

    def _act_within(
        self, beliefs: Float[Array, "belief state"], year: Array | int, allowed: ActionRange | None
    ) -> Int[Array, " belief"]:
        """As `act`, given each belief's allowed actions if the policy's own problem has limits on change."""
        action = self.act(beliefs, year)
        return action if allowed is None else allowed.clip(action)

    @property
    def _years(self) -> float:
        return self.horizon

    def _choose(self, known: Knowledge, observation: Int[Array, " replicate"]) -> tuple[Array, Array]:
        assert known.belief is not None
        limits, year = self.problem.change_limits, known.years_done
        allowed = None if limits is None else limits.in_year(year, known.action, observation)
        beliefs = known.belief.astype(jnp.float32)  # That can only confuse near ties.
        return self._act_within(beliefs, year, allowed), known.node

    def _check_runs_from(self, truth: Problem, start: Float[Array, " state"]) -> None:
        """Refuse a simulation that could lead where the policy has no action. A solver's has one everywhere."""

    def _allowed(self, t: int, last_action: int | None, observation: int | None) -> ActionRange | None:
        """The range that a user's arguments to `action` give, for every belief."""
        limits = None if self.problem is None else self.problem.change_limits  # A policy file may have no problem.
        if limits is None:
            return None
        if last_action is None and (is_traced(t) or t > 0):
            raise InputError("this problem limits the change of action, so after year 0 it needs last_action=")
        actions, _, observations = self.problem.observation.shape
        last = limits.before_start if last_action is None else checks.index("last_action", last_action, actions)
        waived = observation is not None and limits.is_waived(checks.index("observation", observation, observations))
        return limits.allowed(jnp.reshape(last, 1), t, waived)

    @property
    def _states(self) -> int:
        """The number of states that a belief must cover."""
        return self.problem.transition.shape[1]

    def _checked(self, belief: ArrayLike) -> Float[Array, "*batch state"]:
        """A user's belief or beliefs, checked and normalised."""
        beliefs = checks.numbers("belief", belief)
        if beliefs.shape[-1:] != (self._states,):
            raise InputError(f"belief has shape {beliefs.shape}; its last axis must hold the {self._states} states")
        return checks.distributions("belief", beliefs, "states")

    def action(
        self, belief: ArrayLike, t: int = 0, *, last_action: int | None = None, observation: int | None = None
    ) -> Int[Array, "*batch"]:
        """Choose the action to take at a belief.

        Args:
            belief: A distribution over the states, or an array with such distributions along its last axis.
            t: The year, counted from 0. It matters only with a horizon, or with quotas that last several years.
            last_action: With limits on change, the index of last year's action. In year 0 the problem has it.
            observation: With a waiver, the index of the latest observation. Without one, cuts stay limited.

        Returns:
            The index of the action, or an array with one for each belief. `problem.grids.actions` has their values.

        Raises:
            InputError: If a belief is not a distribution over the states, or the year is out of range.
        """
        if not is_traced(t) and not 0 <= t < self.horizon:
            raise InputError(f"t is {t}; it counts years from 0, and this policy has a horizon of {self.horizon}")
        beliefs = self._checked(belief)
        allowed = self._allowed(t, last_action, observation)
        actions = self._act_within(beliefs.reshape(-1, beliefs.shape[-1]), jnp.int32(t), allowed)
        return actions.reshape(beliefs.shape[:-1])


class ControllerTables(NamedTuple):
    """A finite-state controller. Each year, its node and the latest observation give an action and the next node.

    It starts in the last node. No survey is in hand then, so that row depends only on what is fully observed.
    """

    action: Int[Array, "node observation"]
    next_node: Int[Array, "node observation"]


class ControllerPolicy(POMDPPolicy):
    """A policy that follows a finite-state controller for `problem`, and needs no beliefs."""

    @abc.abstractmethod
    def _tables(self) -> ControllerTables:
        """The controller."""

    def _choose(self, known: Knowledge, observation: Int[Array, " replicate"]) -> tuple[Array, Array]:
        action, next_node = map(jnp.asarray, self._tables())
        return action[known.node, observation], next_node[known.node, observation]

    def next_action(self, observations: Sequence[int] = ()) -> int:
        """Follow the policy through the years so far, and choose the next action.

        Args:
            observations: The index of the observation that followed each action so far; none in the first year. If
                the problem has fully observed variables, an observation of the first state comes before these.

        Returns:
            The index of the action. `problem.grids.actions` has their values.

        Raises:
            InputError: If an index is out of range, or the first state's observation is needed and missing.
        """
        action, next_node = (np.asarray(table) for table in self._tables())
        seen = [int(checks.index("observation", observation, action.shape[1])) for observation in observations]
        if not isinstance(self.problem.observation, MixedObservability):
            seen.insert(0, 0)  # The start does not read it.
        elif not seen:
            raise InputError("this problem has fully observed variables, so needs an observation of the first state")
        node = -1
        for observation in seen[:-1]:
            node = next_node[node, observation]
        return int(action[node, seen[-1]])
