"""The best single values of a model's parameters. Searches run over its unconstrained points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxpomdp.assessment.models.model import Model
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
_NO_LIKELIHOOD = 1e10  # As a loss. It is finite, so that a line search can step back from it.


class BestFit(NamedTuple):
    """The best end of all searches."""

    point: Float[np.ndarray, " parameter"]  # NaN if no search found a finite likelihood.
    converged: bool  # Whether the gradient there is all but zero.


class _AdamState(NamedTuple):
    """A search by Adam, between steps."""

    point: Float[Array, " parameter"]
    optimiser: optax.OptState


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


@jit("with_prior", work="scalars")
def _loss_and_gradient(model: Model, point: Any, with_prior: bool) -> tuple[Array, Float[Array, " parameter"]]:
    @with_forward_gradient
    def loss(point: Float[Array, " parameter"]) -> Float[Array, ""]:
        terms = model.log_terms(point[:, None])  # With no Jacobian, so the mode is that of the parameters themselves.
        return -jnp.sum(sum(terms.values()) if with_prior else terms["data"])

    return jax.value_and_grad(loss)(point)


def maximise(model: Model, starts: Float[np.ndarray, "start parameter"], with_prior: bool) -> BestFit:
    """Maximise the likelihood within the priors' supports or, `with_prior`, the posterior density.

    The search runs on the host, since a compiled one would hold several copies of the filter's derivative.
    """
    from scipy.optimize import minimize  # Slow to import.

    def loss_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = jax.device_get(_loss_and_gradient(model, point.astype(starts.dtype), with_prior))
        is_finite = np.isfinite(loss + gradient.sum())
        return (float(loss), gradient.astype(float)) if is_finite else (_NO_LIKELIHOOD, np.zeros(point.size))

    # Near a minimum the loss is quadratic, so a line search cannot resolve gradients much below √ε.
    tolerance = 100 * np.finfo(starts.dtype).eps ** 0.5
    options = {"maxiter": _MAX_LBFGS_STEPS, "gtol": tolerance, "ftol": 0}
    ends = [minimize(loss_and_gradient, start, method="L-BFGS-B", jac=True, options=options) for start in starts]
    best = min(ends, key=lambda end: end.fun)
    point = np.where(best.fun < _NO_LIKELIHOOD, best.x, np.nan).astype(starts.dtype)
    return BestFit(point, bool(np.abs(best.jac).max() <= max(_CONVERGED_GRADIENT, tolerance)))
