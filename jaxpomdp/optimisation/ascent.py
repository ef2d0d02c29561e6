"""One start's climb: Adam on value − price·cost, with the price moving so as to hold the cost to its aim."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, Key

from jaxpomdp.numerics.parameters import Parameters

Point = Float[Array, " parameter"]
Scalar = Float[Array, ""]
GRADIENT, EVOLUTION = 0, 1  # The methods of finding a direction.

_ADAM = optax.scale_by_adam(b1=0.85, b2=0.99)
# A direction is the mean of several groups'. Each is cut to this many times the usual length, so that one gradient that
# explodes cannot undo the climb, while a rare event that matters still counts.
_LONGEST = 10.0
_RECALL = 0.9  # The weight of the past in running means.
# The price's logarithm is a controller with an integral and a proportional part, of the excess cost over its scale.
_PRICE_INTEGRAL, _PRICE_PROPORTIONAL = 0.04, 0.7
_FIRST_PRICE, _PRICE_RANGE = 0.2, (1e-3, 1e3)  # In the value's scale, for each of the cost's.


class Score(NamedTuple):
    """A policy's figures on some replicates. They are NaN if any had a fault."""

    value: Scalar
    value_se: Scalar
    cost: Scalar
    cost_se: Scalar


class Objective(eqx.Module):
    """What is to be maximised over the parameters."""

    parameters: Parameters

    @abc.abstractmethod
    def directions(
        self, method: int, point: Point, price: Scalar | None, reach: Scalar, key: Key[Array, ""]
    ) -> tuple[Float[Array, "group parameter"], Scalar]:
        """Estimates of the gradient of value − price·cost, and one of the cost. `reach` falls from 1 with the rate."""

    @abc.abstractmethod
    def score(self, point: Point) -> Score:
        """On replicates that are the same for every point."""


class Aim(NamedTuple):
    """A limit on the cost, with the sizes by which the value and the cost are judged."""

    limit: Scalar
    value_scale: Scalar
    cost_scale: Scalar


class Climber(NamedTuple):
    """What one step hands to the next."""

    point: Point
    adam: Any
    usual_length: Scalar  # Of a group's direction. Zero until it is known.
    log_price: Scalar
    excess: Scalar  # A running mean of the cost over its aim, in its scale.
    allowance: Scalar  # How far below the limit it aims.

    @classmethod
    def at(cls, point: Point) -> "Climber":
        """With no history."""
        zero = jnp.zeros((), point.dtype)
        return cls(point, _ADAM.init(point), zero, zero + jnp.log(_FIRST_PRICE), zero, zero)

    def price(self, aim: Aim) -> Scalar:
        """Of a unit of cost, in units of value."""
        return jnp.exp(self.log_price + _PRICE_PROPORTIONAL * self.excess) * aim.value_scale / aim.cost_scale


def _mean_direction(directions: Float[Array, "group parameter"], usual_length: Scalar) -> tuple[Point, Scalar]:
    """In units of the usual length, which is updated. A group that is not finite is left out."""
    lengths = jnp.linalg.norm(directions, axis=1)
    counts = jnp.isfinite(lengths) & (lengths > 0)
    first = jnp.nan_to_num(jnp.nanmedian(jnp.where(counts, lengths, jnp.nan)))
    usual = jnp.where(usual_length > 0, usual_length, first)
    cut = jnp.where(counts, jnp.minimum(lengths, _LONGEST * usual), 0)
    total = jnp.where(counts[:, None], directions * (cut / lengths / usual)[:, None], 0).mean(0)
    return total, jnp.where(counts.any(), _RECALL * usual + (1 - _RECALL) * cut.sum() / counts.sum(), usual)


def climb(
    objective: Objective,
    method: int,
    aim: Aim | None,
    climber: Climber,
    rates: Float[Array, " 3"],
    steps: Int[Array, ""],
    key: Key[Array, ""],
) -> Climber:
    """Take steps. `rates` holds the learning rate of the first, that of the last, and the method's highest."""
    first, last, highest = rates

    def step(number: Int[Array, ""], now: Climber) -> Climber:
        rate = first + (last - first) * (number + 1) / steps
        price = None if aim is None else now.price(aim)
        directions, cost = objective.directions(
            method, now.point, price, rate / highest, jax.random.fold_in(key, number)
        )
        direction, usual_length = _mean_direction(directions, now.usual_length)
        move, adam = _ADAM.update(direction, now.adam)
        point = jnp.clip(now.point + rate * move, objective.parameters.low, objective.parameters.high)
        now = now._replace(point=point, adam=adam, usual_length=usual_length)
        if aim is None:
            return now
        excess = jnp.clip(jnp.nan_to_num(cost - aim.limit + now.allowance) / aim.cost_scale, -3, 3)
        log_price = jnp.clip(now.log_price + _PRICE_INTEGRAL * excess, *jnp.log(jnp.array(_PRICE_RANGE)))
        return now._replace(log_price=log_price, excess=_RECALL * now.excess + (1 - _RECALL) * excess)

    return jax.lax.fori_loop(jnp.int32(0), steps, step, climber)
