"""Growth curves: next year's stock f(s), before noise, given the escapement s that the harvest leaves."""

import abc
import functools
from collections.abc import Callable
from typing import Any, TypeAlias, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpomdp.numerics.checks import non_negative

# What a constructor takes. It is checked, and stored as an array in the working precision.
Parameter: TypeAlias = float | Float[Array, ""]


class Curve(eqx.Module):
    """A curve with a growth rate `r` and a size `K`. Calling it on escapements gives the next stocks."""

    r: Parameter = eqx.field(converter=functools.partial(non_negative, "r"))
    K: Parameter = eqx.field(converter=functools.partial(non_negative, "K", zero=False))

    def __call__(self, escapement: ArrayLike) -> Float[Array, "..."]:
        """The next stock from each escapement, before noise."""
        return self._grow(jnp.asarray(escapement, cast(Array, self.r).dtype))

    @abc.abstractmethod
    def _grow(self, s: Float[Array, "..."]) -> Float[Array, "..."]:
        """f(s)."""

    @classmethod
    def _rescale(cls, parameters: dict[str, Any], factor: float) -> dict[str, Any]:
        """The parameters of the same curve, for stocks that are `factor` times as large."""
        return {name: value * factor if name in ("K", "C") else value for name, value in parameters.items()}


class Logistic(Curve):
    """Logistic growth from the escapement s: `f(s) = s + r·s·(1 − s/K)`.

    Args:
        r: The growth rate of a small stock, which is multiplied by 1 + r each year. Zero or more.
        K: The carrying capacity, in the stock's units. Above zero.
    """

    def _grow(self, s: Float[Array, "..."]) -> Float[Array, "..."]:
        return s + self.r * s * (1 - s / self.K)


class BevertonHolt(Curve):
    """Beverton-Holt growth from the escapement s: `f(s) = (1 + r)·s / (1 + r·s/K)`. It never overshoots K.

    Args:
        r: The growth rate of a small stock, which is multiplied by 1 + r each year. Zero or more.
        K: The carrying capacity, in the stock's units. Above zero.
    """

    def _grow(self, s: Float[Array, "..."]) -> Float[Array, "..."]:
        return (1 + self.r) * s / (1 + self.r * s / self.K)


class Ricker(Curve):
    """Ricker growth from the escapement s: `f(s) = s·exp[r·(1 − s/K)]`.

    Args:
        r: The growth rate of a small stock, which is multiplied by exp(r) each year. Zero or more.
        K: The carrying capacity, in the stock's units. Above zero.
    """

    def _grow(self, s: Float[Array, "..."]) -> Float[Array, "..."]:
        return s * jnp.exp(self.r * (1 - s / self.K))


class Allen(Curve):
    """Ricker growth with an Allee effect: `f(s) = s·exp[r·(1 − s/K)·(s − C)/K]`, for the escapement s.

    Args:
        r: The growth rate. Zero or more.
        K: The carrying capacity, in the stock's units. Above zero.
        C: The tipping point, in the stock's units: a stock below it shrinks. Zero or more.
    """

    C: Parameter = eqx.field(converter=functools.partial(non_negative, "C"))

    def _grow(self, s: Float[Array, "..."]) -> Float[Array, "..."]:
        return s * jnp.exp(self.r * (1 - s / self.K) * (s - self.C) / self.K)


class Myers(Curve):
    """Growth with depensation: `f(s) = r·s^θ / (1 + s^θ/K)`, for the escapement s.

    Args:
        r: The next stock per unit of s^θ, while the stock is small. Zero or more.
        K: The value of s^θ at which the curve reaches half of its ceiling, r·K. It is not the carrying
            capacity. Above zero.
        theta: The exponent θ. If it is above 1, the curve has a tipping point. Above zero.
    """

    theta: Parameter = eqx.field(converter=functools.partial(non_negative, "theta", zero=False))

    def _grow(self, s: Float[Array, "..."]) -> Float[Array, "..."]:
        power = jnp.where(s > 0, jnp.where(s > 0, s, 1) ** self.theta, 0)  # Keeps the gradient finite at zero.
        return self.r * power / (1 + power / self.K)

    @classmethod
    def _rescale(cls, parameters: dict[str, Any], factor: float) -> dict[str, Any]:
        # For the factor c, c·f(s/c) = (r·c/c^θ)·s^θ / (1 + s^θ/(K·c^θ)).
        power = factor ** parameters["theta"]
        return parameters | {"r": parameters["r"] * factor / power, "K": parameters["K"] * power}


def _log_depletion(s: Float[Array, "..."], capacity: Parameter) -> Float[Array, "..."]:
    """log(s/K), or zero for no stock, which keeps the curve and its gradient finite there."""
    return jnp.log(jnp.where(s > 0, s / capacity, 1))


class Fox(Curve):
    """Fox's surplus production from the escapement s: `f(s) = s − r·s·log(s/K)`. The surplus peaks at K/e.

    Args:
        r: The surplus per unit of stock at that peak. Zero or more.
        K: The carrying capacity, in the stock's units. Above zero.
    """

    def _grow(self, s: Float[Array, "..."]) -> Float[Array, "..."]:
        return s - self.r * s * _log_depletion(s, self.K)


class PellaTomlinson(Curve):
    """Surplus production with a shape m: `f(s) = s + r/(m − 1)·s·[1 − (s/K)^(m − 1)]`, for the escapement s.

    The surplus peaks at K·m^(−1/(m − 1)). With m = 2 this is `Logistic`, and with m = 1 it is `Fox`.

    Args:
        r: m times the surplus per unit of stock at that peak. Zero or more.
        K: The carrying capacity, in the stock's units. Above zero.
        m: The shape. Above zero.
    """

    m: Parameter = eqx.field(converter=functools.partial(non_negative, "m", zero=False))

    def _grow(self, s: Float[Array, "..."]) -> Float[Array, "..."]:
        # With L = log(s/K) and z = (m − 1)·L, f(s) = s − r·s·L·(exp(z) − 1)/z. The last factor tends to 1 + z/2.
        log_depletion = _log_depletion(s, self.K)
        z = (self.m - 1) * log_depletion
        factor = jnp.where(z == 0, 1 + z / 2, jnp.expm1(z) / jnp.where(z == 0, 1, z))
        return s - self.r * s * log_depletion * factor


def bent(curve: Callable[..., Callable[[Array], Array]], parameters: dict[str, Any]) -> Callable[[Array], Array]:
    """The curve with these parameters. A "density_power" θ among them bends it, leaving K and a small stock's growth.

    Each fish then grows as it would in a stock of K·(s/K)^θ. Below 1, the surplus peaks at a smaller share of K.
    """
    grow = curve(**{name: value for name, value in parameters.items() if name != "density_power"})
    if "density_power" not in parameters:
        return grow

    def grow_bent(s: Array) -> Array:
        log_ratio = (parameters["density_power"] - 1) * _log_depletion(s, parameters["K"])
        ratio = jnp.exp(jnp.maximum(log_ratio, -30))  # For a stock that is all but gone, it would round to zero.
        return grow(s * ratio) / ratio

    return grow_bent


CURVES: dict[str, type[Curve]] = {
    "beverton-holt": BevertonHolt,
    "logistic": Logistic,
    "ricker": Ricker,
    "allen": Allen,
    "myers": Myers,
    "fox": Fox,
    "pella-tomlinson": PellaTomlinson,
}
