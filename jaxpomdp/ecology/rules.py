"""Harvest control rules: functions from the latest survey to a quota.

The three standard rules are named CE (constant escapement), MSY (maximum sustainable yield) and
TAC (total allowable catch).
"""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpomdp.ecology.reference_points import discounted_optimum
from jaxpomdp.ecology.transitions import Growth
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.parameters import parameter

_TAC_SHARE = 0.8  # The TAC rule is the MSY rule with a precautionary buffer of 20%.


class ControlRule(eqx.Module):
    """A built-in harvest control rule. Calling it on surveys gives quotas. None of its parameters may be negative."""

    @abc.abstractmethod
    def _quota(self, survey: Array) -> Array:
        """For each survey."""

    def __call__(self, survey: ArrayLike, *memory: None) -> Any:
        """The quota for each survey. Called as a policy, with a memory too, it hands that back."""
        quota = self._quota(jnp.asarray(survey))
        return (quota, *memory) if memory else quota


class ConstantEscapement(ControlRule):
    """The harvest control rule that takes whatever the survey shows above a fixed escapement.

    Args:
        escapement: The stock to leave, in the survey's units.
    """

    escapement: Float[Array, ""] = eqx.field(metadata=parameter(low=0))

    def __init__(self, escapement: ArrayLike) -> None:
        self.escapement = checks.non_negative("escapement", escapement)

    def _quota(self, survey: Array) -> Array:
        return jnp.maximum(survey - self.escapement, 0)


class ConstantFraction(ControlRule):
    """The harvest control rule that takes a fixed fraction of the survey.

    Args:
        fraction: The harvest rate, as a share of the survey.
    """

    fraction: Float[Array, ""] = eqx.field(metadata=parameter(low=0))

    def __init__(self, fraction: ArrayLike) -> None:
        self.fraction = checks.non_negative("fraction", fraction)

    def _quota(self, survey: Array) -> Array:
        return self.fraction * survey


# ICES's hockey stick for a stock that is assessed with a surplus-production model. The first two are shares of Bmsy.
ICES_TRIGGER, ICES_CLOSURE, ICES_PERCENTILE = 0.5, 0.3, 35


def share_of_rate(stock: Any, trigger: Any, limit: Any = 0.0) -> Any:
    """A hockey stick's, which rises evenly from 0 at `limit` to 1 at `trigger`. In NumPy or JAX."""
    xp = stock.__array_namespace__()
    # A jump is a very narrow ramp, so that nothing is divided by zero even if the limit is zero.
    ramp_width = xp.maximum(trigger - limit, 1e-6 * limit + 1e-15)
    return xp.clip((stock - limit) / ramp_width, 0, 1)


class HockeyStick(ControlRule):
    """The harvest control rule whose harvest rate rises evenly from zero at `limit` to `fraction` at `trigger`.

    Args:
        fraction: The full harvest rate, as a share of the survey.
        limit: The survey below which nothing is taken.
        trigger: The survey above which the full rate applies. If it is not above `limit`, the rate jumps at `limit`.
    """

    fraction: Float[Array, ""] = eqx.field(metadata=parameter(low=0))
    limit: Float[Array, ""] = eqx.field(metadata=parameter(low=0))
    trigger: Float[Array, ""] = eqx.field(metadata=parameter(low=0))

    def __init__(self, fraction: ArrayLike, limit: ArrayLike, trigger: ArrayLike) -> None:
        self.fraction = checks.non_negative("fraction", fraction)
        self.limit = checks.non_negative("limit", limit)
        self.trigger = checks.non_negative("trigger", trigger)

    def _quota(self, survey: Array) -> Array:
        return self.fraction * survey * share_of_rate(survey, self.trigger, self.limit)


def rules_at(escapement: ArrayLike, harvest_rate: ArrayLike) -> dict[str, ControlRule]:
    """The rules "CE", "MSY" and "TAC", for the reference points that they aim at."""
    return {
        "CE": ConstantEscapement(escapement),
        "MSY": ConstantFraction(harvest_rate),
        "TAC": ConstantFraction(_TAC_SHARE * harvest_rate),
    }


def standard_rules(growth: Growth, stocks: ArrayLike, discount: ArrayLike = 0.95) -> dict[str, ControlRule]:
    """Three standard harvest control rules for a growth curve or a fit.

    All aim at the *discounted optimum* of the curve f without noise: the escapement `S` that maximises
    `discount·f(s) − s`, where the harvest rate is `F = (f(S) − S)/f(S)`.

    - "CE", constant escapement, leaves `S`.
    - "MSY" takes the fraction `F` of the survey.
    - "TAC", total allowable catch, takes `0.8·F`.

    So this "MSY" gives the classical maximum sustainable yield only with `discount=1`, and otherwise fishes
    harder. The "MSY" of `advise` always takes the classical, undiscounted rate.

    Args:
        growth: A curve such as `Logistic(r, K)`, a function of the escapement, or a fit, whose mean curve is used.
        stocks: The grid of stocks. The search for `S` runs from zero to the largest.
        discount: The weight of next year's catch, from 0 to 1.

    Returns:
        The rules by name, as `simulate` takes them.

    Examples:
        >>> import numpy as np
        >>> import jaxpomdp as jp
        >>> growth, stocks = jp.Logistic(r=0.75, K=1.0), np.linspace(0, 2, 21)
        >>> rules = jp.standard_rules(growth, stocks)
        >>> print(f"CE leaves {rules['CE'].escapement:.3f}, and MSY takes {rules['MSY'].fraction:.3f}")
        CE leaves 0.465, and MSY takes 0.286
        >>> classical = jp.standard_rules(growth, stocks, discount=1)
        >>> print(f"{classical['MSY'].fraction:.3f}")
        0.273
    """
    optimum = discounted_optimum(growth, checks.finite("stocks", stocks).max(), checks.discount_factor(discount))
    return rules_at(optimum.escapement, optimum.harvest_rate)
