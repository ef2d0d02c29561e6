"""From a growth curve and its noise to the transition operator of a harvest problem."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpomdp.ecology.binning import bin_outcomes
from jaxpomdp.ecology.noise import Noise, with_scale
from jaxpomdp.errors import InputError
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.loops import for_each, sum_over
from jaxpomdp.problems.operators import Dense, Transition
from jaxpomdp.problems.two_stage import Interpolated, PostDecision

MATRIX_COPIES = 8  # How many matrices of stocks by stocks the memory checks allow for.


class Dynamics(abc.ABC):
    """Growth that brings its own process noise, as an even mixture of draws. A fit is one."""

    @abc.abstractmethod
    def outcomes(self, escapement: Float[Array, " state"]) -> tuple[Float[Array, "draw state"], Noise]:
        """Each draw's next stock before noise, and noise whose scale broadcasts against that."""


Growth = Callable[[Array], ArrayLike] | Dynamics


def check_noise(name: str, noise: object) -> Noise:
    if not isinstance(noise, Noise):
        raise InputError(f"{name} is {noise!r}; it must be a noise such as jp.LogNormal(0.1), or jp.Normal(0) for none")
    if noise.scale.shape != ():
        raise InputError(f"{name} has scales of shape {noise.scale.shape}; it takes one (jp.sweep takes several)")
    return noise


def next_stocks(growth: Growth, stocks: Float[Array, " state"]) -> Float[Array, " state"]:
    """The next stock from each escapement, before noise; for a fit, the average over its draws.

    The first escapement is taken to be zero.
    """
    if isinstance(growth, Dynamics):
        by_draw, _ = growth.outcomes(stocks)
        return by_draw.mean(0)
    if not callable(growth):
        raise InputError(f"growth is {growth!r}; it must be a curve such as jp.Logistic(r, K), a function or a fit")
    next_stock = checks.numbers("growth(stocks)", growth(stocks))
    checks.check_shape("growth(stocks)", next_stock.shape, stocks.shape, "stock")
    # Zero is absorbing whatever the function says, and many curves are 0/0 there.
    if is_traced(next_stock):
        next_stock = next_stock.at[0].set(0)
    else:
        next_stock = np.concatenate([np.zeros(1, next_stock.dtype), next_stock[1:]])
    remedy = "the growth function must give a finite stock at every grid point"
    return checks.finite("growth(stocks)", next_stock, remedy)


def _growth_by_draw(
    growth: Growth, process: Noise | None, stocks: Float[Array, " state"]
) -> tuple[Float[Array, "draw state"], Noise]:
    """Each draw's next stock from each escapement, and the noise around it. A plain curve is a single draw."""
    if isinstance(growth, Dynamics):
        if process is not None:
            raise InputError("a fit brings its own process noise; leave out process=")
        return growth.outcomes(stocks)
    return next_stocks(growth, stocks)[None], check_noise("process", process)


class _Draw(NamedTuple):
    """One draw of growth, at each escapement."""

    next_stock: Float[Array, " state"]
    noise_scale: Float[Array, " state"]


@jit("binning")
def _growth_matrices(
    stocks: Float[Array, " state"],
    next_stock: Float[Array, "draw state"],
    noise: Noise,
    taken_after_growth: Float[Array, " action"],
    binning: str,
) -> Float[Array, "action state next_state"]:
    """For each amount h that is taken after growth, the distribution of f(s) − h, averaged over the draws of f."""
    draws = _Draw(next_stock, jnp.broadcast_to(noise.scale, next_stock.shape))

    def average_over_draws(taken: Float[Array, ""]) -> Float[Array, "state next_state"]:
        @jax.checkpoint  # A gradient recomputes each draw's matrices, in place of storing them all.
        def for_draw(draw: _Draw) -> Float[Array, "state next_state"]:
            centres = jnp.where(stocks > 0, draw.next_stock - taken, 0)
            return bin_outcomes(stocks, centres, with_scale(noise, draw.noise_scale), binning)

        total = sum_over(for_draw, draws)
        return total / total.sum(-1, keepdims=True)

    return for_each(average_over_draws, taken_after_growth, elements=next_stock.size * stocks.size)


def transition_on_grid(
    growth: Growth, process: Noise | None, stocks: Float[Array, " state"], quota_stride: int, binning: str, order: str
) -> Transition:
    """The transitions when the quotas are points of an even grid of stocks."""
    quotas = stocks[::quota_stride]
    matrices = MATRIX_COPIES + (0 if order == "harvest-first" else 2 * quotas.size)
    what = f"a {order} problem of {stocks.size:,} stocks and {quotas.size:,} quotas"
    checks.check_memory(what, stocks.size**2, matrices)
    next_stock, noise = _growth_by_draw(growth, process, stocks)
    if order == "growth-first":
        return Dense(_growth_matrices(stocks, next_stock, noise, quotas, binning))
    # A quota acts only through the escapement, so one matrix serves all: that with nothing taken after growth.
    from_escapement = _growth_matrices(stocks, next_stock, noise, stocks[:1], binning)[0]
    return PostDecision(from_escapement, quotas.size, quota_stride)


@jit(work="brief")
def _positions(
    stocks: Float[Array, " state"], before_harvest: Float[Array, " state"], quotas: Float[Array, " action"]
) -> Float[Array, "action state"]:
    """Where on the grid each quota leaves each stock. What lies beyond either end is put at that end."""
    return jnp.interp(before_harvest[None, :] - quotas[:, None], stocks, jnp.arange(stocks.size, dtype=stocks.dtype))


def interpolated_transition(
    growth: Growth,
    process: Noise | None,
    stocks: Float[Array, " state"],
    quotas: Float[Array, " action"],
    binning: str,
    order: str,
) -> Interpolated:
    """Two stages for any stocks and quotas. If growth comes first, the second stage is the noise alone."""
    checks.check_memory(f"a problem of {stocks.size:,} stocks", stocks.size**2, MATRIX_COPIES)
    next_stock, noise = _growth_by_draw(growth, process, stocks)
    if order == "harvest-first":
        before_harvest, after_harvest = stocks, next_stock
    elif isinstance(growth, Dynamics):
        raise InputError("a growth-first fit cannot be averaged with a lag, limits or quotas=; use fit.hidden_model()")
    else:
        before_harvest, after_harvest = next_stock[0], stocks[None]
    kernel = _growth_matrices(stocks, after_harvest, noise, stocks[:1], binning)[0]
    return Interpolated(kernel, _positions(stocks, before_harvest, quotas))
