"""`tune_rule`: the best parameters for a harvest control rule, by its exact value.

That value is a step function of the parameters, since quotas are rounded to the problem's actions. Splitting each quota
between its two neighbouring actions makes it continuous, and the optimiser climbs that. Its checkpoints are judged with
their quotas rounded, as they will be used. So the value reported is exact for the parameters reported.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpomdp.ecology.rules import ConstantEscapement, ConstantFraction, ControlRule, HockeyStick
from jaxpomdp.errors import InputError, check_count
from jaxpomdp.numerics import checks, retracing
from jaxpomdp.numerics.arrays import nearest
from jaxpomdp.numerics.parameters import Parameters, count_parameters
from jaxpomdp.optimisation.ascent import GRADIENT, Objective, Point, Scalar, Score
from jaxpomdp.optimisation.search import Plan, Stage, score_of, search
from jaxpomdp.problems.models import POMDP
from jaxpomdp.simulation.exact import check_evaluable, evaluate, policy_values, split_quotas, start_value
from jaxpomdp.solvers.api import solve
from jaxpomdp.solvers.solutions import POMDPSolution

_BUILT_IN_RULES = (ConstantEscapement, ConstantFraction, HockeyStick)
_ONE_STAGE = (Stage(share=1.0, rate=1.0, is_open=True),)
_POINTS_NEARBY, _NEARBY = 32, 0.06  # The second is a share of each parameter's size.


@dataclasses.dataclass(frozen=True)
class TunedRule:
    """What `tune_rule` returns.

    Attributes:
        rule: The rule with its best parameters, as a function from surveys to quotas.
        parameters: Those parameters, by name. A single number is a float.
        value: The rule's exact value from the start belief.
        share: The ratio of `value` to the POMDP policy's proven value, `lower`; NaN unless that is positive.
        converged: False if the value was still rising when the steps ran out, or there were fewer than ten.
    """

    rule: Callable[[Any], Array]
    parameters: dict[str, Any]
    value: float
    share: float
    converged: bool


class _Exact(Objective):
    """The value of acting best at once, and following the rule after that."""

    problem: POMDP

    def _quotas(self, point: Point) -> Float[Array, " observation"]:
        surveys = self.problem.grids.observations
        return jnp.broadcast_to(self.parameters.at(point)(surveys), surveys.shape)

    def _value(self, by_observation: Float[Array, "observation action"]) -> Scalar:
        return start_value(self.problem, policy_values(self.problem, by_observation))

    def directions(self, method: int, point: Point, *_: Any) -> tuple[Float[Array, "1 parameter"], Scalar]:
        gradient = jax.grad(lambda point: self._value(split_quotas(self.problem, self._quotas(point))))(point)
        return jnp.nan_to_num(gradient)[None], jnp.zeros((), point.dtype)

    def score(self, point: Point) -> Score:
        actions, quotas = self.problem.grids.actions, self._quotas(point)
        value = self._value(jax.nn.one_hot(nearest(actions, quotas), actions.size, dtype=actions.dtype))
        return Score(jnp.where(jnp.isfinite(quotas).all(), value, jnp.nan), *jnp.zeros(3, value.dtype))


def _best_nearby(objective: _Exact, point: np.ndarray) -> tuple[Any, float]:
    """Rounding makes the value jagged, so the best point with it lies a little way from the best without."""
    moves = np.random.default_rng(0).uniform(-_NEARBY, _NEARBY, (_POINTS_NEARBY, point.size))
    points: Any = np.vstack([point, point + moves * (1 + np.abs(point))]).astype(point.dtype)
    values = np.nan_to_num([score_of(objective, one).value for one in points], nan=-np.inf)
    return points[values.argmax()], float(values.max())


class _AnyBuiltIn(eqx.Module):
    """One rule of each kind, of which one is used. All kinds thus share one compiled search."""

    rules: tuple[ControlRule, ...]
    used: Int[Array, ""]

    @classmethod
    def of(cls, rule: ControlRule) -> "_AnyBuiltIn":
        rules = (rule if kind is type(rule) else kind(*[1] * len(dataclasses.fields(kind))) for kind in _BUILT_IN_RULES)
        return cls(tuple(rules), jnp.int32(_BUILT_IN_RULES.index(type(rule))))

    def __call__(self, survey: Array) -> Array:
        return jnp.stack([rule(survey) for rule in self.rules])[self.used]


class _WithParameters(eqx.Module):
    function: Callable[..., Array] = eqx.field(static=True)
    parameters: dict[str, Any]

    def __call__(self, survey: Array) -> Array:
        return self.function(survey, **self.parameters)


def _checked(name: str, value: Any) -> Any:
    """Whole numbers become floats, and a list of numbers an array."""

    def is_numbers(node: Any) -> bool:
        return (
            isinstance(node, int | float)
            or eqx.is_array(node)
            or (isinstance(node, list) and all(map(is_numbers, node)))
        )

    return jax.tree.map(lambda node: checks.finite(name, node) if is_numbers(node) else node, value, is_leaf=is_numbers)


def _for_users(value: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.item() if eqx.is_array(leaf) and np.ndim(leaf) == 0 else leaf, value)


def tune_rule(
    problem: POMDP,
    rule: Any,
    parameters: Mapping[str, Any] | None = None,
    *,
    solution: POMDPSolution | None = None,
    steps: int = 120,
) -> TunedRule:
    """Optimise a harvest control rule through its exact evaluation, and compare it with the POMDP's policy.

    The comparison is on the POMDP's terms: the first quota is set at once from the start belief
    (the best one, given that the rule follows), and the rule sets every later one from that
    year's survey. The search is local, so begin from sensible parameters.

    Args:
        problem: A POMDP whose surveys do not depend on the action.
        rule: A built-in rule such as `ConstantEscapement(0.5)`; any other pytree that gives a quota for each survey; or
            a function `rule(survey, **parameters)`.
        parameters: The starting values for such a function. Each is a number, an array or a pytree of them.
        solution: The problem's solution, if it is already at hand.
        steps: The number of Adam steps.

    Returns:
        The tuned rule, its value, and its share of the POMDP policy's.

    Raises:
        InputError: If the problem is not a discounted POMDP whose surveys ignore the action, or
            `parameters` is given with a built-in rule or missing for a function.

    Examples:
        >>> import jaxpomdp as jp
        >>> import numpy as np
        >>> stocks = np.linspace(0, 1.5, 16)
        >>> problem = jp.harvest_pomdp(jp.Logistic(0.8, 1.0), stocks, jp.Normal(0.15), jp.Normal(0.2), discount=0.9)
        >>> tuned = jp.tune_rule(problem, jp.ConstantEscapement(0.8))
        >>> list(tuned.parameters), round(tuned.share, 1)
        (['escapement'], 0.9)
    """
    if not isinstance(problem, POMDP):
        raise InputError("tune_rule takes a POMDP; for exact counts, give harvest_pomdp survey=jp.Normal(0)")
    check_evaluable(problem, None)
    check_count("steps", steps)
    if (
        not callable(rule)
        or (isinstance(rule, ControlRule) and parameters)
        or not (parameters or count_parameters(rule))
    ):
        raise InputError(
            "give either a rule that holds its parameters, such as jp.ConstantEscapement(0.5), or a function and its "
            "parameters"
        )
    start = (
        _WithParameters(rule, {name: _checked(name, value) for name, value in parameters.items()})
        if parameters
        else rule
    )
    if type(rule) in _BUILT_IN_RULES:
        start = _AnyBuiltIn.of(rule)
    else:
        evaluate(problem, start, years=1)  # Names a rule that gives bad quotas.
    objective = _Exact(Parameters.of(start), problem)
    origin: Any = np.zeros(objective.parameters.scale.shape, objective.parameters.scale.dtype)
    with retracing.unchanging(objective):
        standing, _ = search(
            objective, Plan(int(steps), 1, (GRADIENT,), _ONE_STAGE), origin, score_of(objective, origin)
        )
        point, value = _best_nearby(objective, np.asarray(standing.best_point))
    best = objective.parameters.at(point)
    if parameters:
        named = {name: _for_users(best.parameters[name]) for name in parameters}
        best = functools.partial(rule, **named)
    else:
        best = best.rules[int(best.used)] if isinstance(best, _AnyBuiltIn) else best
        leaves = jax.tree.leaves_with_path(eqx.filter(best, eqx.is_inexact_array))
        named = {jax.tree_util.keystr(path, simple=True, separator="."): _for_users(leaf) for path, leaf in leaves}
    pomdp_value = float((solve(problem) if solution is None else solution).lower)
    share = value / pomdp_value if pomdp_value > 0 else float("nan")
    return TunedRule(best, named, value, share, bool(standing.has_converged))
