"""Limits on the yearly change of quota, and the ladder of quotas that suits them.

The limits are shares of the last quota. On an even grid a small quota could not move at all within them, so quotas
stand on a geometric *ladder*, where the same number of rungs is the same share everywhere.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpomdp.errors import InputError, check_choice, check_count
from jaxpomdp.numerics import checks
from jaxpomdp.numerics.arrays import is_traced
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.problems.limits import ChangeLimits

RUNGS = 47  # Beside zero. The number is fixed, so that a sweep can vary the limits.
_WIDEST_STEP = math.log(1.1)  # Between rungs. The ladder then spans a factor of about 70.
_REOPENING_SHARE = 1 / 20  # Of the largest quota: by default, the most that may follow a quota of zero.
_ROUNDING = 16  # In units of ε. A quota this near to a limit is on it.

Number = Float[Array, ""]


class QuotaRules(NamedTuple):
    """The arguments of `harvest_pomdp` that limit the quota. None is no limit."""

    max_decrease: Number | None = None
    max_increase: Number | None = None
    last_quota: Number | None = None
    reopening_quota: Number | None = None
    waive_below: Number | None = None
    last_survey: Number | None = None

    @classmethod
    def checked(cls, **given: ArrayLike | None) -> Self:
        """Any of the fields, from a user."""

        def check(name: str, value: ArrayLike | None) -> Number | None:
            check_choice("option", name, cls._fields)
            return None if value is None else checks.between(name, value, 0, 1 if name == "max_decrease" else math.inf)

        rules = cls(**{name: check(name, value) for name, value in given.items()})
        for name, needs in (("waive_below", "max_decrease"), ("reopening_quota", "max_increase")):
            if getattr(rules, name) is not None and getattr(rules, needs) is None:
                raise InputError(f"{name} has no effect without {needs}; give both or neither")
        return rules

    @property
    def limit_change(self) -> bool:
        """Whether the quota is tied to the last one."""
        return self.max_decrease is not None or self.max_increase is not None


def _ladder_step(rules: QuotaRules) -> Number:
    """The logarithm of the ratio between rungs: one limit is a whole number of rungs, and the other nearly so."""
    increase = jnp.asarray(0.0 if rules.max_increase is None else rules.max_increase)
    decrease = jnp.asarray(0.0 if rules.max_decrease is None else rules.max_decrease)
    reach = jnp.stack([jnp.log1p(increase), -jnp.log1p(-jnp.where(decrease < 1, decrease, 0))])
    reach = jnp.where(reach > 0, reach, _WIDEST_STEP)  # No limit, or no change at all, suits any step.
    # Slightly short steps keep rounding from carrying a rung over a limit.
    steps = reach / jnp.ceil(reach / jnp.minimum(reach.min(), _WIDEST_STEP)) * (1 - 1e3 * jnp.finfo(reach.dtype).eps)
    unused_share = (reach[None, :] % steps[:, None] / reach[None, :]).sum(1)
    return steps[unused_share.argmin()]


@jit("count", work="brief")
def ladder(rules: QuotaRules, largest: Number, count: int = RUNGS) -> Float[Array, " action"]:
    """Zero and `count` quotas, of which the last quota is one.

    They end near `largest`, unless that would leave less than a third of them below the last quota.
    """
    last_quota = 0.0 if rules.last_quota is None else rules.last_quota
    anchor = jnp.where(last_quota > 0, last_quota, largest / 10)
    step = _ladder_step(rules)
    rungs_above = jnp.clip(jnp.round(jnp.log(largest / anchor) / step), 0, 2 * count // 3)
    rungs = anchor * jnp.exp(step * (rungs_above + jnp.arange(1 - count, 1, dtype=step.dtype)))
    return jnp.pad(rungs, (1, 0))


@jit("interval", work="brief")
def _tabulate(
    rules: QuotaRules, quotas: Float[Array, " action"], surveys: Float[Array, " observation"], interval: int
) -> ChangeLimits:
    last = jnp.append(quotas, 0 if rules.last_quota is None else rules.last_quota)  # The first year's comes last.
    least = jnp.zeros_like(last) if rules.max_decrease is None else (1 - rules.max_decrease) * last
    most = jnp.full_like(last, jnp.inf)
    if rules.max_increase is not None:
        by_default = jnp.maximum(_REOPENING_SHARE * quotas[-1], quotas[1])
        reopening = by_default if rules.reopening_quota is None else rules.reopening_quota
        most = jnp.where(last > 0, (1 + rules.max_increase) * last, reopening)
    if rules.last_quota is None:
        most = most.at[-1].set(jnp.inf)
    if rules.waive_below is not None and rules.last_survey is not None:
        least = least.at[-1].multiply(rules.last_survey >= rules.waive_below)

    rounding = _ROUNDING * jnp.finfo(quotas.dtype).eps
    return ChangeLimits(
        lowest=(quotas[None, :] < (1 - rounding) * least[:, None]).sum(1, dtype=jnp.int32),
        highest=(quotas[None, :] <= (1 + rounding) * most[:, None]).sum(1, dtype=jnp.int32) - 1,
        waiver=None if rules.waive_below is None else surveys < rules.waive_below,
        interval=interval,
    )


def change_limits(
    rules: QuotaRules, quotas: Float[Array, " action"], surveys: Float[Array, " observation"], interval: int
) -> ChangeLimits | None:
    """The rules in terms of these quotas' and surveys' indices, or None if they allow everything."""
    check_count("interval", interval)
    if not rules.limit_change and interval == 1:
        return None
    limits = _tabulate(rules, quotas, surveys, int(interval))
    if not is_traced(limits) and limits.first_year.lowest > limits.first_year.highest:
        raise InputError(f"no quota lies within the limits of last_quota={rules.last_quota:g}; add that one to quotas")
    return limits
