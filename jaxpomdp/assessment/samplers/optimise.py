"""The best single values of a few named parameters, with optax.

Searches run over *unconstrained* points: vectors of any real numbers, one for each prior in turn, which
`constrain` maps into the priors' supports.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float
from numpyro.distributions import biject_to

from jaxpomdp.assessment.models.likelihood import Likelihood, Parameters
from jaxpomdp.assessment.priors import Priors
from jaxpomdp.numerics.arrays import working_dtype
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.loops import for_each

Loss = Callable[[Float[Array, " parameter"]], Float[Array, ""]]

_PRIOR_DRAWS = 4000  # They place a posterior in its prior: 100 of them lie in a tail of 2.5%.

# Tuned choices, which trade time against the risk of missing the best mode or stopping short of it.
_STARTS = 8
_ADAM_STEPS = 200
_ADAM_FIRST_RATE = 0.25  # For a positive parameter, a step of up to about this in its logarithm.
_ADAM_LAST_RATE_SHARE = 0.01
_ADAM_B2 = 0.9  # Below optax's 0.999, so that the huge gradients at a bad start are soon forgotten.
_MAX_LBFGS_STEPS = 300
_CONVERGED_GRADIENT = 1e-3  # A best fit counts as converged with this gradient, even if L-BFGS ran out of steps.


class PriorPoints(NamedTuple):
    """Draws from the priors, which are the same on every call."""

    draws: dict[str, Float[Array, " draw"]]
    starts: Float[Array, "start parameter"]  # The first few, unconstrained, to start searches from.


class BestFit(NamedTuple):
    """The best end of all searches."""

    parameters: Parameters  # NaN if no search found a finite likelihood.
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


def constrain(priors: Priors, unconstrained: Float[Array, "... parameter"]) -> Parameters:
    """Map unconstrained points into the priors' supports."""
    return {name: biject_to(prior.support)(unconstrained[..., i]) for i, (name, prior) in enumerate(priors.items())}


@jit(work="brief")
def unconstrain(priors: Priors, parameters: Parameters) -> Float[Array, "... parameter"]:
    """The inverse of `constrain`."""
    return jnp.stack([biject_to(prior.support).inv(parameters[name]) for name, prior in priors.items()], axis=-1)


@jit(work="brief")
def prior_points(priors: Priors) -> PriorPoints:
    """Many draws from each prior, and a few points to start searches from."""
    keys = jax.random.split(jax.random.key(0), len(priors))
    draws = {
        name: prior.sample(key, (_PRIOR_DRAWS,)).astype(working_dtype())
        for key, (name, prior) in zip(keys, priors.items(), strict=True)
    }
    return PriorPoints(draws, unconstrain(priors, {name: values[:_STARTS] for name, values in draws.items()}))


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
def maximise(
    likelihood: Likelihood, priors: Priors, starts: Float[Array, "start parameter"], with_prior: bool
) -> BestFit:
    """Maximise the likelihood within the priors' supports or, `with_prior`, the posterior density."""

    @with_forward_gradient
    def loss(unconstrained: Float[Array, " parameter"]) -> Float[Array, ""]:
        # There is no Jacobian term, so the mode is that of the parameters themselves.
        parameters = constrain(priors, unconstrained)
        log_prior = sum(priors[name].log_prob(value) for name, value in parameters.items()) if with_prior else 0
        return -likelihood(parameters) - log_prior

    # Near a minimum the loss is quadratic, so a line search cannot resolve gradients much below √ε.
    gradient_tolerance = 100 * jnp.finfo(starts.dtype).eps ** 0.5
    adam_ends, _ = descend(loss, starts)
    minima = jax.lax.map(lambda start: _polish(loss, start, gradient_tolerance), adam_ends)
    best = minima.loss.argmin()
    point = jnp.where(jnp.isfinite(minima.loss[best]), minima.point[best], jnp.nan)
    converged = minima.gradient_norm[best] <= jnp.maximum(_CONVERGED_GRADIENT, gradient_tolerance)
    return BestFit(constrain(priors, point), converged)
