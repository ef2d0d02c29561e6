"""`tune_rule`: the best parameters for a harvest control rule.

A rule's exact value is a step function of its parameters, since quotas are rounded to the problem's actions.
Splitting each quota between its two neighbouring actions makes the value continuous, and Adam climbs that. The
best points on its path are then compared with their quotas rounded, as they will be used.

The value reported is exact for the parameters reported. The constants here affect only how good those are, and
whether the search counts as converged.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.ecology.rules import ConstantEscapement, ConstantFraction, ControlRule, HockeyStick
from jaxpomdp.errors import InputError, check_count
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import interpolation_weights, nearest
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems.models import POMDP
from jaxpomdp.simulation.exact import check_evaluable, evaluate, policy_values, start_value
from jaxpomdp.solvers.api import solve
from jaxpomdp.solvers.solutions import POMDPSolution

_BUILT_IN_RULES: tuple[Any, ...] = (ConstantEscapement, ConstantFraction, HockeyStick)

# Each parameter moves in units of its starting size, and the value counts in ratios, so units do not matter.
_SCALE_OF_ZERO = 0.1  # For a parameter that starts at zero.
_LEARNING_RATE = 0.1  # At first. It decays along a cosine, to this share of itself:
_FINAL_RATE_SHARE = 0.01
_ADAM_DECAYS = {"b1": 0.8, "b2": 0.95}  # Shorter memories than Adam's usual, for a short search without noise.
_TINY_VALUE = 1e-30  # Guards the division by a value of zero.
# The candidates for rounding are the best few steps, and about this many more, evenly spaced along the path.
_BEST_CANDIDATES = 4
_SPACED_CANDIDATES = 8
# The search has converged if its last fifth added at most this share to the value, and it was long enough to tell.
_CONVERGED_GAIN = 1e-3
_FEWEST_STEPS = 10

Parameters = dict[str, Array]


@dataclasses.dataclass(frozen=True)
class TunedRule:
    """What `tune_rule` returns.

    Attributes:
        rule: The rule with its best parameters, as a function from surveys to quotas.
        parameters: Those parameters, by name.
        value: The rule's exact value from the start belief.
        share: The ratio of `value` to the POMDP policy's proven value, `lower`; NaN unless that is positive.
        converged: False if the value was still rising when the steps ran out, or there were fewer than ten.
    """

    rule: Callable[[Any], Array]
    parameters: dict[str, float]
    value: float
    share: float
    converged: bool


class _Ascent(NamedTuple):
    """What one step of Adam hands to the next."""

    parameters: Parameters
    optimiser_state: Any


class _Tuned(NamedTuple):
    """The best parameters, and their value with quotas rounded."""

    parameters: Parameters
    value: Float[Array, ""]
    converged: Bool[Array, ""]


def _adam_path(
    objective: Callable[[Parameters], Array], initial: Parameters, floor: Float[Array, ""], steps: int
) -> tuple[Float[Array, " step"], dict[str, Float[Array, " step"]]]:
    """Climb the objective, keeping all parameters at or above `floor`. Give each step's value and parameters."""
    scales = {name: jnp.where(value == 0, _SCALE_OF_ZERO, jnp.abs(value)) for name, value in initial.items()}
    optimiser = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps, _FINAL_RATE_SHARE), **_ADAM_DECAYS)

    def step(ascent: _Ascent, _: None) -> tuple[_Ascent, tuple[Array, Parameters]]:
        parameters = ascent.parameters
        value, gradient = jax.value_and_grad(objective)(parameters)
        loss_gradient = {
            name: jnp.nan_to_num(-gradient[name] * scale / (jnp.abs(value) + _TINY_VALUE))
            for name, scale in scales.items()
        }
        update, optimiser_state = optimiser.update(loss_gradient, ascent.optimiser_state)
        moved = {name: jnp.maximum(parameters[name] + update[name] * scale, floor) for name, scale in scales.items()}
        return _Ascent(moved, optimiser_state), (jnp.nan_to_num(value, nan=-jnp.inf), parameters)

    _, (values, path) = jax.lax.scan(step, _Ascent(initial, optimiser.init(initial)), length=steps)
    return values, path


@jit("quota", "steps", work="brief")
def _climb(
    problem: POMDP, quota: Callable[..., Array], initial: Parameters, floor: Float[Array, ""], steps: int
) -> _Tuned:
    """Tune the parameters of the rule `quota(surveys, **parameters)`, keeping them at or above `floor`."""
    grids = problem.grids

    def quotas(parameters: Parameters) -> Float[Array, " observation"]:
        return jnp.broadcast_to(quota(grids.observations, **parameters), grids.observations.shape)

    def split_value(parameters: Parameters) -> Float[Array, ""]:
        return start_value(problem, policy_values(problem, interpolation_weights(grids.actions, quotas(parameters))))

    split_values, path = _adam_path(split_value, initial, floor, steps)

    def parameters_at(step: Int[Array, ""]) -> Parameters:
        return {name: by_step[step] for name, by_step in path.items()}

    def rounded_value(step: Int[Array, ""]) -> Float[Array, ""]:
        actions = nearest(grids.actions, quotas(parameters_at(step)))
        by_observation = jax.nn.one_hot(actions, grids.actions.size, dtype=split_values.dtype)
        return start_value(problem, policy_values(problem, by_observation))

    # Rounding can reorder steps whose values are close, so several are compared.
    _, best_steps = jax.lax.top_k(split_values, min(steps, _BEST_CANDIDATES))
    spaced_steps = jnp.arange(0, steps, max(steps // _SPACED_CANDIDATES, 1), jnp.int32)
    candidates = jnp.concatenate([best_steps, spaced_steps])
    values = jnp.where(jnp.isfinite(split_values[candidates]), jax.lax.map(rounded_value, candidates), -jnp.inf)
    best_step = candidates[values.argmax()]

    late_gain = split_values.max() - split_values[: max(steps * 4 // 5, 1)].max()
    levelled_off = late_gain <= _CONVERGED_GAIN * jnp.abs(split_values.max())
    return _Tuned(parameters_at(best_step), values.max(), converged=levelled_off & (steps >= _FEWEST_STEPS))


def _parameter_names(rule: Any) -> list[str]:
    """Of a built-in rule, or its class."""
    return [field.name for field in dataclasses.fields(rule)]


def _any_built_in(survey: Array, kind: Float[Array, ""], **parameters: Array) -> Array:
    """The quota of `_BUILT_IN_RULES[kind]`, given all their parameters. They thus share one compiled search."""
    quotas = []
    for rule_type in _BUILT_IN_RULES:
        rule = rule_type(*(parameters[name] for name in _parameter_names(rule_type)))
        quotas.append(rule(survey))
    return jnp.stack(quotas)[kind.astype(jnp.int32)]


def _placeholders(rule_type: type[Any]) -> Parameters:
    """Arguments for `_any_built_in` that select this rule. Those it does not use have no gradient, so never move."""
    values = {name: 1 for built_in in _BUILT_IN_RULES for name in _parameter_names(built_in)}
    values["kind"] = _BUILT_IN_RULES.index(rule_type)
    return {name: checks.finite(name, value) for name, value in values.items()}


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
        rule: A built-in rule such as `ConstantEscapement(0.5)`, or a function `rule(survey, **parameters)`.
        parameters: The starting values for a function of your own.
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
    is_built_in = isinstance(rule, ControlRule)
    if is_built_in == bool(parameters) or not callable(rule):
        raise InputError(
            "give either a built-in rule such as jp.ConstantEscapement(0.5), or a function and its parameters"
        )
    given = parameters or {name: getattr(rule, name) for name in _parameter_names(rule)}
    initial = {name: checks.finite(name, value).reshape(()) for name, value in given.items()}

    rule_type: Any = type(rule)
    floor = checks.numbers("floor", 0 if is_built_in else -jnp.inf)  # A built-in rule refuses negative parameters.
    if rule_type in _BUILT_IN_RULES:
        tuned = _climb(problem, _any_built_in, _placeholders(rule_type) | initial, floor, steps)
    elif is_built_in:
        tuned = _climb(problem, lambda survey, **values: rule_type(**values)(survey), initial, floor, steps)
    else:
        evaluate(problem, functools.partial(rule, **initial), years=1)  # Names a rule that gives bad quotas.
        tuned = _climb(problem, rule, initial, floor, steps)

    best = {name: float(tuned.parameters[name]) for name in initial}
    value = float(tuned.value)
    pomdp_value = float((solve(problem) if solution is None else solution).lower)
    return TunedRule(
        rule=rule_type(**best) if is_built_in else functools.partial(rule, **best),
        parameters=best,
        value=value,
        share=value / pomdp_value if pomdp_value > 0 else float("nan"),
        converged=bool(tuned.converged),
    )
