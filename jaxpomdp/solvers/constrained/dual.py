"""The upper bound alone, for a post-decision POMDP whose policy comes from elsewhere.

For any price λ ≥ 0, a policy whose cost is within the limit c earns at most U(λ) + λ·c/(1 − γ), where U(λ) bounds the
value of the reward less λ·cost. No controller is built, so this takes a small part of a constrained solve's time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems.models import POMDP
from jaxpomdp.solvers.constrained.trials import with_reward
from jaxpomdp.solvers.post_decision import informed, regimes

# Heuristic. The prices are in units of a year's mean reward at no price, and so suit a cost of about one.
_PRICES = np.append(0, 2.0 ** np.arange(-2, 5))
_ROUNDS = 2


class DualBound(NamedTuple):
    """The lines U(λ) + λ·c/(1 − γ), which each lie above the whole frontier."""

    intercept: Float[Array, " price"]
    slope: Float[Array, " price"]

    def at(self, limit: float) -> float:
        """The most that any policy can earn within this limit."""
        return float(np.min(np.asarray(self.intercept) + np.asarray(self.slope) * limit))


@jit()
def dual_bound(problem: POMDP, cost: Float[Array, "state action"]) -> DualBound:
    """By the fast informed bound. Each price begins from the values of the one before."""

    def at_price(before: tuple[Array, Array], share: Float[Array, ""]) -> tuple[tuple[Array, Array], DualBound]:
        values, unpriced_value = before
        slope = share * jnp.abs(unpriced_value)
        priced = with_reward(problem, problem.reward - slope * (1 - problem.discount) * cost)
        values, bound = jax.lax.fori_loop(
            0, _ROUNDS, lambda _, last: informed.improve(priced, last), informed.initialise(values)
        )
        return (values, jnp.where(share == 0, bound, unpriced_value)), DualBound(bound, slope)

    zeros = jnp.zeros((regimes.count(problem), len(problem.start)), problem.start.dtype)
    return jax.lax.scan(at_price, (zeros, zeros[0, 0]), jnp.asarray(_PRICES, zeros.dtype))[1]
