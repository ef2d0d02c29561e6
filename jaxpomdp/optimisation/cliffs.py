"""The part of a gradient that comes from runs which end early.

A derivative through the simulator holds fixed the year in which each run ends. So it does not see that a step towards a
cliff makes more runs fall. If a run ends when a *margin* m falls below zero, the missing part is

    Σ over years of  (the density of m at zero) · E[∇m · the value that ending would lose | m = 0].

It is estimated from the years that only just survive, with a kernel. So it is only roughly right, which is enough
to find the way. The margin is read from the comparison that gave
`done`, so a user need not state it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array, Bool, Float, Key

from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.simulation.environments import Environment, Step

_NEAREST_SHARE = 0.02  # Of all years. Those with most to lose for their margin set the kernel's width,
_WIDTH = 0.4  # which is this share of their margins' typical change in a year.
_HEIGHT = 0.5  # A kernel that wide sees about twice the value at stake that there is at the cliff itself.
_FAR = 1e30  # The margin of a condition that no parameter can change.
_SIGNS = {"lt": 1, "le": 1, "gt": -1, "ge": -1}
_REARRANGING = ("reshape", "squeeze", "broadcast_in_dim", "concatenate", "stack", "slice")

Margin = Float[Array, "..."] | None  # Of a condition, which holds where this is negative. None if it is not known.


def _least(values: Array, axes: Sequence[int]) -> Array:
    """As `min`, whose own derivative is NaN if XLA works the values out twice and rounds them differently."""
    last = jnp.moveaxis(values, axes, range(-len(axes), 0))
    rows = last.reshape(*last.shape[: values.ndim - len(axes)], -1)
    return jnp.take_along_axis(rows, rows.argmin(-1, keepdims=True), -1)[..., 0]


def _combined(equation: Any, values: list[Array], known: list[Margin]) -> Margin:
    """The margin of an operation's result, from its arguments and their margins."""
    name = equation.primitive.name
    if name in _SIGNS and jnp.issubdtype(values[0].dtype, jnp.floating):
        return (_SIGNS[name] * (values[0] - values[1])).astype(working_dtype())
    if all(margin is None for margin in known):
        return None
    margins = [jnp.where(value, -_FAR, _FAR) if own is None else own for value, own in zip(values, known, strict=True)]
    if name in _REARRANGING:
        return equation.primitive.bind(*margins, **equation.params)
    logic: dict[str, Callable[..., Array]] = {
        "or": lambda one, other: jnp.where(one < other, one, other),
        "and": lambda one, other: jnp.where(one > other, one, other),
        "not": jnp.negative,
        "reduce_or": lambda margin: _least(margin, equation.params["axes"]),
        "reduce_and": lambda margin: -_least(-margin, equation.params["axes"]),
        "convert_element_type": lambda margin: margin,
    }
    return logic[name](*margins) if name in logic else None


def _with_margins(program: ClosedJaxpr, arguments: Sequence[Any], given: Sequence[Margin]) -> tuple[list, list[Margin]]:
    """A traced program's results, and the margins of those that are conditions."""
    jaxpr = program.jaxpr
    variables = [*jaxpr.constvars, *jaxpr.invars, *(result for step in jaxpr.eqns for result in step.outvars)]
    variables = [variable for variable in variables if type(variable).__name__ != "DropVar"]
    exposed = program.replace(jaxpr=jaxpr.replace(outvars=variables))
    values = dict(zip(variables, jaxpr_as_fun(exposed)(*arguments), strict=True))
    margins: dict[Any, Margin] = dict(zip(jaxpr.invars, given, strict=True))

    def read(names: Sequence[Any]) -> tuple[list, list[Margin]]:
        return (
            [jnp.asarray(name.val) if isinstance(name, Literal) else values[name] for name in names],
            [None if isinstance(name, Literal) else margins.get(name) for name in names],
        )

    for equation in jaxpr.eqns:
        if sign := {"reduce_min": 1, "reduce_max": -1}.get(equation.primitive.name):
            (operand,), _ = read(equation.invars)
            if jnp.issubdtype(operand.dtype, jnp.floating):
                values[equation.outvars[0]] = sign * _least(sign * operand, equation.params["axes"])
        if not any(result.aval.dtype == bool for result in equation.outvars):
            continue
        if equation.primitive.name == "jit":  # As many functions of jax.numpy are.
            _, inner = _with_margins(equation.params["jaxpr"], *read(equation.invars))
            margins.update(zip(equation.outvars, inner, strict=True))
        else:
            margins[equation.outvars[0]] = _combined(equation, *read(equation.invars))
    return read(jaxpr.outvars)


def _if_it_ended(program: ClosedJaxpr, arguments: Sequence[Any], done: Any) -> list[Any]:
    """A traced program's results, were its variable `done` true."""
    equations = program.jaxpr.eqns
    source, truth = next((one for one in equations if one.outvars == [done]), None), True
    if source is not None and source.primitive.name == "not":  # As in `done = ~alive`, where the reward reads `alive`.
        source, truth = next((one for one in equations if one.outvars == source.invars), None), False
    if source is None:
        return jaxpr_as_fun(program)(*arguments)
    others = [one for one in equations if one is not source]
    inputs = [*program.jaxpr.invars, *source.outvars]
    forced = program.jaxpr.replace(invars=inputs, eqns=others, debug_info=program.jaxpr.debug_info.with_unknown_names())
    return jaxpr_as_fun(program.replace(jaxpr=forced))(*arguments, jnp.full(source.outvars[0].aval.shape, truth))


class Brink(NamedTuple):
    """How far a year was from ending its run, and what it would then have given: perhaps nothing, or a penalty."""

    margin: Float[Array, "..."]
    reward: Float[Array, "..."]
    cost: Float[Array, "..."]


class Measured(Environment):
    """An environment that keeps each year's `Brink` beside its state, and records only that."""

    inner: Environment

    def reset(self, key: Key[Array, ""]) -> tuple[Any, Any]:
        state, observation = self.inner.reset(key)
        return (state, Brink(*jnp.zeros(3))), observation

    def step(self, state: Any, action: Any, key: Key[Array, ""]) -> Step:
        program, shapes = jax.make_jaxpr(self.inner._checked_step, return_shape=True)(state[0], action, key)
        arguments = jax.tree.leaves((state[0], action, key))
        as_step = functools.partial(jax.tree.unflatten, jax.tree.structure(shapes))
        step, margins = map(as_step, _with_margins(program, arguments, [None] * len(arguments)))
        if margins.done is None:
            return step._replace(state=(step.state, Brink(*jnp.array([_FAR, 0, 0]))))
        ended = as_step(_if_it_ended(program, jax.lax.stop_gradient(arguments), as_step(program.jaxpr.outvars).done))
        return step._replace(state=(step.state, Brink(margins.done, ended.reward, ended.cost)))

    def _kept(self, state: Any, step: Step) -> Any:
        return super()._kept(state, step)[0], step.state[1]

    def _record(self, state: Any, step: Step) -> Brink:
        return step.state[1]


def cliff_term(
    margin: Float[Array, "year replicate"],
    is_running: Bool[Array, "year replicate"],
    gain: Float[Array, "year replicate"],
    last_gain: Float[Array, "year replicate"],
) -> Float[Array, " replicate"]:
    """A figure for each run whose derivative is the missing part.

    `gain` is what each year adds to the run's value, and `last_gain` what it would add if it ended the run.
    """
    fixed = jax.lax.stop_gradient
    is_near = is_running & (jnp.abs(margin) < _FAR)
    survives, falls = is_near & (margin > 0), is_near & (margin <= 0)
    margin = jnp.where(is_near, margin, _FAR)
    at_stake = gain.sum(0, keepdims=True) - gain.cumsum(0) + gain - last_gain

    # Years are paired with the next, since one that is near the cliff has often just fallen a long way.
    is_paired = (survives & jnp.roll(is_near, -1, 0).at[-1].set(False)).ravel()
    danger = jnp.where(is_paired, fixed(jnp.abs(at_stake) / margin).ravel(), -1)
    _, nearest = jax.lax.top_k(danger, max(int(_NEAREST_SHARE * margin.size), 1))
    change = jnp.where(is_paired, jnp.abs(jnp.roll(margin, -1, 0) - margin).ravel(), 0)[nearest]
    width = jnp.maximum(_WIDTH * change.mean(), 1 / _FAR)
    pull = jnp.where(survives, _HEIGHT * at_stake * jnp.exp(-margin / width) / width, 0)

    # A policy may step right over a narrow kernel. So a year that falls pulls back too, with a year's gain at stake.
    lost = jnp.maximum(jnp.roll(gain, 1, 0).at[0].set(0) - gain, 0)
    pull += jnp.where(falls, lost / (width - margin), 0)
    return (fixed(pull) * margin).sum(0)
