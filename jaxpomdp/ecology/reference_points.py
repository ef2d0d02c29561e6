"""Reference points: the equilibria of a growth curve f, without noise, that advice is measured against.

Leaving the escapement s every year gives the stock f(s) and the catch f(s) − s. With the discount
γ, the best escapement maximises γ·f(s) − s, since a fish that is left this year pays only next year.

- γ = 1 gives the *maximum sustainable yield* (MSY), at the stock `b_msy` and the harvest rate
  `u_msy`. The rule that `advise` and `portfolio` call "MSY" takes that rate.
- γ < 1 gives the *discounted optimum*, which leaves less and takes a larger share. The rule that
  `standard_rules` calls "MSY" takes that share.

For Beverton-Holt growth with r = 0.1, the first rate is 0.0465, and with γ = 0.95 the second is 0.0707.
"""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.ecology.transitions import Dynamics, Growth, next_stocks
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import working_dtype

# In units of a stock's largest biomass. Neighbours differ by 0.3%, and the range holds any plausible K.
ESCAPEMENTS = np.concatenate([[0], np.geomspace(1e-4, 30, 4000)])
_SEARCH_POINTS = 2000  # Two passes over this many find the best escapement to a millionth of the range.


class Equilibrium(NamedTuple):
    """An escapement that is left every year, and the stock that it grows to."""

    escapement: Float[Array, ""]
    stock: Float[Array, ""]

    @property
    def catch(self) -> Float[Array, ""]:
        """What can be taken every year."""
        return self.stock - self.escapement

    @property
    def harvest_rate(self) -> Float[Array, ""]:
        """The catch as a share of the stock; zero if the stock does not grow."""
        grows = self.stock > self.escapement
        return jnp.where(grows, self.catch / jnp.where(grows, self.stock, 1), 0)


def discounted_optimum(growth: Growth, top: Float[Array, ""], discount: float | Array) -> Equilibrium:
    """The best equilibrium with an escapement in (0, top]. This can be traced."""
    low, high = jnp.zeros_like(top), top
    for _ in range(2):  # The second pass searches between the neighbours of the first one's best point.
        escapement = jnp.linspace(low, high, _SEARCH_POINTS)
        stock = next_stocks(growth, jnp.pad(escapement, (1, 0)))[1:]  # `next_stocks` takes its first point for zero.
        best = jnp.where(escapement > 0, discount * stock - escapement, -np.inf).argmax()
        low, high = escapement[jnp.maximum(best - 1, 0)], escapement[jnp.minimum(best + 1, escapement.size - 1)]
    return Equilibrium(escapement[best], stock[best])


class MaximumYield(NamedTuple):
    """The MSY of each of many curves, with the stock and the harvest rate that give it. Without a surplus, the MSY is
    zero and the others are NaN.
    """

    msy: Float[np.ndarray, " curve"]
    b_msy: Float[np.ndarray, " curve"]
    u_msy: Float[np.ndarray, " curve"]

    @classmethod
    def of_curves(
        cls, size: Float[np.ndarray, "#curve point"], grown: Float[np.ndarray, "curve point"], order: str
    ) -> Self:
        """Of tabulated curves. The stock is the one that is surveyed: f(s) if the harvest comes first, or else s."""
        surplus = np.where(grown > size * (1 + 8 * np.finfo(working_dtype()).eps), grown - size, 0)  # Beyond rounding.
        best = surplus.argmax(1)[:, None]
        msy = np.take_along_axis(surplus, best, 1)[:, 0]
        stock = grown if order == "harvest-first" else np.broadcast_to(size, grown.shape)
        b_msy = np.where(msy > 0, np.take_along_axis(stock, best, 1)[:, 0], np.nan)
        return cls(msy, b_msy, msy / b_msy)


@dataclasses.dataclass(frozen=True)
class ReferencePoints:
    """The reference points of one curve, in units of the stock's largest biomass."""

    capacity: float  # The carrying capacity K: the largest stock that sustains itself.
    msy: float
    b_msy: float  # The stock, before the harvest, that gives the MSY.
    u_msy: float  # The MSY as a share of `b_msy`.
    optimal_escapement: float  # Of the discounted optimum; zero if it pays to take the whole stock.

    @classmethod
    def of_posterior(cls, growth: Dynamics, discount: float) -> Self:
        """Of the mean curve over a fit's draws."""
        stock = np.asarray(growth.outcomes(checks.finite("escapement", ESCAPEMENTS))[0], float).mean(0)
        best = MaximumYield.of_curves(ESCAPEMENTS[None], stock[None], "harvest-first")
        capacity = ESCAPEMENTS[stock >= ESCAPEMENTS].max()
        escapement = ESCAPEMENTS[(discount * stock - ESCAPEMENTS).argmax()]
        return cls(float(capacity), best.msy.item(), best.b_msy.item(), best.u_msy.item(), float(escapement))

    @property
    def has_surplus(self) -> bool:
        """Whether the stock grows at any size, by more than the smallest escapement that was tried."""
        return self.msy > 1e-4

    @property
    def collapsed(self) -> float:
        """A stock below this, a tenth of the carrying capacity, counts as collapsed."""
        return 0.1 * self.capacity

    @property
    def rebuilt(self) -> float:
        """A stock at or above this, 80% of `b_msy`, counts as rebuilt."""
        return 0.8 * self.b_msy
