"""The best single values of a model's parameters, with optax. Searches run over its unconstrained points."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from jaxpomdp.assessment.models.model import Model
from jaxpomdp.assessment.priors import Parameters
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.loops import for_each

Loss = Callable[[Float[Array, " parameter"]], Float[Array, ""]]

# Tuned choices, which trade time against the risk of missing the best mode or stopping short of it.
STARTS = 8
_ADAM_STEPS = 200
_ADAM_FIRST_RATE = 0.25  # For a positive parameter, a step of up to about this in its logarithm.
_ADAM_LAST_RATE_SHARE = 0.01
_ADAM_B2 = 0.9  # Below optax's 0.999, so that the huge gradients at a bad start are soon forgotten.
_MAX_LBFGS_STEPS = 300
_CONVERGED_GRADIENT = 1e-3  # A best fit counts as converged with this gradient, even if L-BFGS ran out of steps.


class BestFit(NamedTuple):
    """The best end of all searches."""

    parameters: Parameters  # As one draw; NaN if no search found a finite likelihood.
    converged: Bool[Array, ""]  # Whether the gradient there is all but zero.


class _AdamState(NamedTuple):
    """A search by Adam, between steps."""

    point: Float[Array, " parameter"]
    optimiser: optax.OptState


class _LbfgsState(NamedTuple):
    """A search by L-BFGS, between steps. The loss and gradient are those from before the latest step."""

    point: Float[Array, " parameter"]
    optimiser: optax.OptState
    loss: Float[Array, ""]
    gradient_norm: Float[Array, ""]  # The largest entry's size.


class _Minimum(NamedTuple):
    """Where a search by L-BFGS ended."""

    point: Float[Array, " parameter"]
    loss: Float[Array, ""]  # Infinite if the search failed.
    gradient_norm: Float[Array, ""]


def with_forward_gradient(function: Loss) -> Loss:
    """The same function, whose gradient is computed in forward mode even when `jax.grad` asks for it.

    Forward mode suits few parameters. It also passes through the filter's loop, whose length is not static,
    where reverse mode cannot.
    """

    def value_twice(point: Array) -> tuple[Array, Array]:
        value = function(point)
        return value, value  # `jacfwd` differentiates the first, and passes the second through.

    gradient_and_value = jax.jit(jax.jacfwd(value_twice, has_aux=True))  # Traced once, however often used.

    @jax.custom_jvp
    def wrapped(point: Array) -> Array:
        _, value = gradient_and_value(point)
        return value

    @wrapped.defjvp
    def directional_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (point,), (direction,) = primals, tangents
        gradient, value = gradient_and_value(point)
        return value, (gradient * direction).sum()

    return wrapped


def descend(
    loss: Loss, starts: Float[Array, "start parameter"]
) -> tuple[Float[Array, "start parameter"], Float[Array, " start"]]:
    """The points that Adam reaches from the starts, and their losses before the last step; infinite for a failure."""
    schedule = optax.cosine_decay_schedule(_ADAM_FIRST_RATE, _ADAM_STEPS, _ADAM_LAST_RATE_SHARE)
    adam = optax.adam(schedule, b2=_ADAM_B2)

    def step(state: _AdamState, _: None) -> tuple[_AdamState, Float[Array, ""]]:
        value, gradient = jax.value_and_grad(loss)(state.point)
        update, optimiser = adam.update(jnp.nan_to_num(gradient, posinf=0, neginf=0), state.optimiser)
        return _AdamState(state.point + update, optimiser), value

    def search(start: Float[Array, " parameter"]) -> tuple[Float[Array, " parameter"], Float[Array, ""]]:
        end, losses = jax.lax.scan(step, _AdamState(start, adam.init(start)), length=_ADAM_STEPS)
        return end.point, jnp.where(jnp.isfinite(losses[-1]), losses[-1], jnp.inf)

    return for_each(search, starts)


def _polish(loss: Loss, start: Float[Array, " parameter"], gradient_tolerance: float) -> _Minimum:
    """Run L-BFGS until no entry of the gradient is above the tolerance, or its steps run out."""
    lbfgs = optax.lbfgs()

    def step(state: _LbfgsState) -> _LbfgsState:
        value, gradient = jax.value_and_grad(loss)(state.point)
        update, optimiser = lbfgs.update(
            gradient, state.optimiser, state.point, value=value, grad=gradient, value_fn=loss
        )
        return _LbfgsState(state.point + update, optimiser, value, jnp.abs(gradient).max())

    def unfinished(state: _LbfgsState) -> Bool[Array, ""]:
        steps = optax.tree_utils.tree_get(state.optimiser, "count")
        return (steps < _MAX_LBFGS_STEPS) & (state.gradient_norm > gradient_tolerance)

    infinity = jnp.array(jnp.inf, start.dtype)
    end = jax.lax.while_loop(unfinished, step, _LbfgsState(start, lbfgs.init(start), infinity, infinity))
    succeeded = jnp.isfinite(end.loss + end.point.sum())
    return _Minimum(end.point, jnp.where(succeeded, end.loss, jnp.inf), end.gradient_norm)


@jit("with_prior", work="brief")
def maximise(model: Model, starts: Float[Array, "start parameter"], with_prior: bool) -> BestFit:
    """Maximise the likelihood within the priors' supports or, `with_prior`, the posterior density."""

    @with_forward_gradient
    def loss(point: Float[Array, " parameter"]) -> Float[Array, ""]:
        terms = model.log_terms(point[:, None])  # With no Jacobian, so the mode is that of the parameters themselves.
        return -jnp.sum(sum(terms.values()) if with_prior else terms["data"])

    # Near a minimum the loss is quadratic, so a line search cannot resolve gradients much below √ε.
    gradient_tolerance = 100 * jnp.finfo(starts.dtype).eps ** 0.5
    adam_ends, _ = descend(loss, starts)
    minima = jax.lax.map(lambda start: _polish(loss, start, gradient_tolerance), adam_ends)
    best = minima.loss.argmin()
    point = jnp.where(jnp.isfinite(minima.loss[best]), minima.point[best], jnp.nan)
    converged = minima.gradient_norm[best] <= jnp.maximum(_CONVERGED_GRADIENT, gradient_tolerance)
    return BestFit(model.constrained(point[:, None]), converged)
